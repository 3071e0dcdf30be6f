"""What a store remembers: the first look at each recording, and each study's layout and files."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import pandas as pd

from tfpipe.archive import ArchiveSettings, Entry, Layout, RecordInfo, choose_layout, survey
from tfpipe.archive.record_info import READING_VERSION, SURVEY_VERSION
from tfpipe.core.errors import InputError, reason
from tfpipe.core.settings import digest
from tfpipe.segments import SegmentSettings
from tfpipe.segments.channels import standard_name
from tfpipe.store.catalog import RECORD_COLUMNS, ROOT, StudyState, unmerged
from tfpipe.workflow.ingest.portfolio import representations_of
from tfpipe.workflow.job import Job

REPORTED_EVERY = 16
"""Records. Saying how far the survey is takes longer than taking in a result."""


@dataclass(frozen=True)
class KnownFiles:
    """A study's catalogue of files: the parts that still hold, and the rows that they lack."""

    kept: list[str]
    added: pd.DataFrame


def survey_batch(
    archive: ArchiveSettings, segments: SegmentSettings, entries: list[Entry]
) -> list[bytes | str]:
    """The encoded facts of each record, or why it cannot be used."""
    results: list[bytes | str] = []
    for entry in entries:
        try:
            results.append(survey(entry, archive, segments).encode())
        except Exception as error:  # format libraries raise every kind for a bad file
            results.append(reason(error))
    return results


def try_a_few(job: Job) -> None:
    """Before a first run starts anything: fail now if a few records that agree show the study cannot work."""
    entries, study = job.listing.entries, job.study
    few = entries[:: max(1, len(entries) // 8)]
    if job.store.exists(ROOT) or not few or sum(entry.size for entry in few) > 2**26:
        return
    looks = survey_batch(study.archive, study.segments, few)
    facts = [RecordInfo.decode(found) for found in looks if isinstance(found, bytes)]
    if len(facts) == len(few) and len({(found.channels, found.unbroken) for found in facts}) == 1:
        archive = study.archive.model_copy(update={"classes": {}})  # a rare event need not be among the few
        named = {entry.name: found for entry, found in zip(few, facts, strict=True)}
        representations_of(study, choose_layout(named, archive, study.segments)[0], archive.modality)


def survey_archive(job: Job) -> tuple[dict[str, RecordInfo], dict[str, str], KnownFiles]:
    """RecordInfo by record, reasons by record, and what the study's catalogue of files is to hold.

    Records that the classes leave out keep their facts while their files stay the same.
    """
    study, listing, state = job.study, job.listing, job.contents.state
    recipe = digest(
        READING_VERSION, SURVEY_VERSION, study.archive.reading(), study.archive.aliases, study.segments
    )
    entries = {entry.name: entry for entry in (*listing.entries, *listing.left_out)}
    keys = {name: f"{recipe}:{entry.signature}" for name, entry in entries.items()}

    def still_true(records: pd.DataFrame) -> dict[str, str]:
        rows = records[["record", "key", "facts"]].to_numpy(object).tolist()
        return {record: text for record, key, text in rows if keys.get(record) == key}

    own = state.studies[job.identity].catalogs if job.identity in state.studies else []
    texts, kept = dict[str, str](), dict[str, dict[str, str]]()
    for name in own:
        texts |= (true := still_true(part := job.contents.records(name)))
        if 0 < len(true) == len(part):
            kept[name] = true
    for other in state.file_catalogs.difference(own):
        texts |= still_true(job.contents.records(other)) if len(texts) < len(keys) else {}
    unknown, skipped = [entry for entry in listing.entries if entry.name not in texts], {}
    look = partial(survey_batch, study.archive, study.segments)
    for done, (entry, found) in enumerate(
        job.cluster.each_record(look, unknown, [e.size for e in unknown]), 1
    ):
        if isinstance(found, str):
            skipped[entry.name] = found
        else:
            texts[entry.name] = found.decode()
        if done % REPORTED_EVERY == 1 or done == len(unknown):
            job.cluster.progress("Reading headers", done, len(unknown))
    facts = {record: RecordInfo.decode(text) for record, text in texts.items()}
    sizes = [len(part) for part in kept.values()]
    if sum(sizes) < len(texts):
        kept = dict(list(kept.items())[: unmerged([*sizes, len(texts) - sum(sizes)])])
    names = sorted(set(texts).difference(*kept.values()))
    columns = names, [entries[n].path for n in names], [keys[n] for n in names], [texts[n] for n in names]
    added = pd.DataFrame(dict(zip(RECORD_COLUMNS, columns, strict=True)), dtype=str)
    return facts, skipped, KnownFiles(list(kept), added)


DAY = 86_400
FORGOTTEN_DAYS = 90
"""A study that has not run for so long no longer keeps records in the store."""
TO_CHANGE = (
    "To change it, set `channels` in [archive], or `resample` or `length` in [segments]; or use a new store."
)


def other_studies(job: Job) -> dict[str, StudyState]:
    return {
        identity: study
        for identity, study in job.contents.state.studies.items()
        if identity != job.identity and study.last_run > time.time() - FORGOTTEN_DAYS * DAY
    }


def _stored_layout(job: Job) -> Layout | None:
    """The layout of the cubes that the store has for these very settings."""
    state, archive = job.contents.state, job.study.archive
    filled = {name: group for name, group in state.groups.items() if group.rows}
    for _, study in sorted(state.studies.items(), key=lambda item: item[0] != job.identity):
        if study.key == job.layout_key and filled.keys() & study.groups:
            return Layout.model_validate(study.layout)
    wanted = archive.reading(), job.study.segments.model_dump(mode="json"), "\n".join(archive.files)
    for group in () if state.studies else filled.values():  # a store of version 0.1 names no studies
        if (group.settings["reading"], group.settings["segments"], group.pattern) == wanted:
            return Layout.model_validate(group.settings["layout"])
    return None


def steady_layout(
    job: Job, facts: Mapping[str, RecordInfo]
) -> tuple[Layout, list[tuple[str, str]], list[str]]:
    """As `choose_layout`, but a store keeps its layout. The last part warns if the archive has drifted."""
    archive, segments, stored = job.study.archive, job.study.segments, _stored_layout(job)
    if stored is None:
        return *choose_layout(facts, archive, segments), []
    try:
        layout, misfits = choose_layout(facts, archive, segments, stored)
    except InputError as error:
        raise InputError(f"{error} The store keeps its layout: {stored.describe()}. {TO_CHANGE}") from None
    commonest = layout
    with suppress(InputError):
        commonest = choose_layout(facts, archive.model_copy(update={"classes": {}}), segments)[0]
    if _shape(commonest) == _shape(layout):
        return layout, misfits, []
    warning = (
        f"The archive has drifted from the store's layout, which is kept: {layout.describe()}. The commonest "
        f"is now {commonest.describe()}. Records that do not fit are skipped ({len(misfits):,}). {TO_CHANGE}"
    )
    return layout, misfits, [warning]


def _shape(layout: Layout) -> object:
    """Another order or name of the channels, or another unit, costs no record anything."""
    return set(map(standard_name, layout.channels)), layout.sample_rate, layout.samples


def needed_by_others(job: Job) -> dict[str, str]:
    """The records that are there, and that only another study takes; each with that study's name."""
    listing, needed = job.listing, dict[str, str]()
    if sharing := [study for study in other_studies(job).values() if study.root == job.study.archive.root]:
        taken = {entry.name for entry in (*listing.entries, *listing.left_out)} | dict(listing.skipped).keys()
        present = set(listing.paths)
        for study in sharing:
            files = job.contents.records(*study.catalogs)[["record", "file"]].to_numpy(object).tolist()
            needed |= {
                record: study.name for record, file in files if file in present and record not in taken
            }
    return needed


def updated_studies(
    job: Job, layout: Layout, groups: list[str], files: KnownFiles
) -> dict[str, StudyState] | None:
    """The store's studies after this run, if they change."""
    before, now = job.writer.state.studies.get(job.identity), time.time()
    added = [job.writer.put_catalog(files.added)] if len(files.added) else []
    first, *additions = [*files.kept, *added] or [""]
    study = StudyState(
        name=job.name,
        root=job.study.archive.root,
        key=job.layout_key,
        layout=layout.model_dump(mode="json"),
        groups=tuple(groups),
        last_run=before.last_run if before and before.last_run > now - 7 * DAY else now,
        records=first,
        additions=tuple(additions),
    )
    studies = other_studies(job) | {job.identity: study}
    return None if studies == job.writer.state.studies else studies
