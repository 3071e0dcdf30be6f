"""What a store remembers: the first look at each recording, and each study's layout, modality and files."""

import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain

import pandas as pd

import tfpipe
from tfpipe.archive import Entry, Layout, RecordInfo, choose_layout
from tfpipe.archive.cutting import NO_SEGMENT
from tfpipe.archive.record_info import READING_VERSION, SURVEY_VERSION
from tfpipe.core.errors import InputError
from tfpipe.core.sampling import evenly
from tfpipe.core.settings import digest
from tfpipe.segments.channels import standard_name
from tfpipe.segments.modality import Modality, find_modality, named_modality
from tfpipe.store.catalog import RECORD_COLUMNS, StudyState, unmerged
from tfpipe.store.parquet import write_parquet
from tfpipe.workflow.cluster.client import KILLER
from tfpipe.workflow.ingest.job import DAY, Job
from tfpipe.workflow.ingest.workers import middles_of, survey_records

REPORTED_EVERY = 16
"""Records. Saying how far the survey is takes longer than taking in a result."""
LOOKED_AT = 12
"""The records that tell the modality."""
TO_CHANGE = (
    "To change it, set `channels` in [archive], or `resample` or `length` in [segments]; or use a new store."
)


@dataclass(frozen=True)
class KnownFiles:
    """A study's catalogue of files: the parts that still hold, and the rows that they lack."""

    kept: list[str]
    added: pd.DataFrame
    unreadable: tuple[str, ...]


def survey_archive(job: Job) -> tuple[dict[str, RecordInfo], dict[str, str], KnownFiles]:
    """Each record's info or else its reason, and what the study's catalogue of files is to hold.

    Records that the classes leave out keep their info while their files stay the same.
    """
    study, listing, state = job.study, job.listing, job.contents.state
    recipe = digest(
        READING_VERSION, SURVEY_VERSION, study.archive.reading(), study.archive.aliases, study.segments
    )
    entries = {entry.name: entry for entry in (*listing.entries, *listing.left_out)}
    keys = {name: f"{recipe}:{entry.signature}" for name, entry in entries.items()}

    def still_true(catalog: pd.DataFrame) -> dict[str, str]:
        rows = catalog[["record", "key", "facts"]].to_numpy(object).tolist()
        return {record: text for record, key, text in rows if keys.get(record) == key}

    texts: dict[str, str] = {}
    kept: dict[str, dict[str, str]] = {}
    before = state.studies.get(job.identity)
    catalogs = before.catalogs if before else []
    for name in catalogs:
        catalog = job.contents.records(name)
        current = still_true(catalog)
        texts |= current
        if 0 < len(current) == len(catalog):
            kept[name] = current
    for name in state.file_catalogs.difference(catalogs):
        if len(texts) < len(keys):
            texts |= still_true(job.contents.records(name))

    skipped = {}
    unknown = [entry for entry in listing.entries if entry.name not in texts]
    look = partial(survey_records, study.archive, study.segments)
    failed = set(before.unreadable if before else ())
    again = [entry for entry in unknown if digest(keys[entry.name]) in failed] if failed else []
    new = [entry for entry in unknown if digest(keys[entry.name]) not in failed] if failed else unknown
    results = chain(
        zip(again, look(again), strict=True),
        job.cluster.each_record(look, new, [entry.size for entry in new]),
    )
    for done, (entry, result) in enumerate(results, 1):
        if isinstance(result, str):
            skipped[entry.name] = result
        else:
            texts[entry.name] = result.decode()
        if done % REPORTED_EVERY == 1 or done == len(unknown):
            job.cluster.progress("Reading headers", done, len(unknown))

    sizes = [len(part) for part in kept.values()]
    if sum(sizes) < len(texts):
        kept = dict(list(kept.items())[: unmerged([*sizes, len(texts) - sum(sizes)])])
    added = [
        (name, entries[name].path, keys[name], texts[name])
        for name in sorted(set(texts).difference(*kept.values()))
    ]
    unreadable = tuple(sorted(digest(keys[name]) for name, why in skipped.items() if why != KILLER))
    files = KnownFiles(list(kept), pd.DataFrame(added, columns=list(RECORD_COLUMNS), dtype=str), unreadable)
    return {record: RecordInfo.decode(text) for record, text in texts.items()}, skipped, files


def _stored_layout(job: Job) -> Layout | None:
    """The layout of the cubes that the store has for these very settings."""
    state = job.contents.state
    archive = job.study.archive
    filled = {name: group for name, group in state.groups.items() if group.rows}
    for _, study in sorted(state.studies.items(), key=lambda item: item[0] != job.identity):
        if study.key == job.layout_key and filled.keys() & study.groups:
            return Layout.model_validate(study.layout)
    wanted = archive.reading(), job.study.segments.model_dump(mode="json"), "\n".join(archive.files)
    for group in () if state.studies else filled.values():  # a store of format 1 names no studies
        if (group.settings["reading"], group.settings["segments"], group.pattern) == wanted:
            return Layout.model_validate(group.settings["layout"])
    return None


def steady_layout(
    job: Job, infos: Mapping[str, RecordInfo]
) -> tuple[Layout, list[tuple[str, str]], list[str]]:
    """As `choose_layout`, but a store keeps its layout. The last part warns if the archive has drifted."""
    archive, segments = job.study.archive, job.study.segments
    stored = _stored_layout(job)
    if stored is None:
        return *choose_layout(infos, archive, segments), []
    try:
        layout, misfits = choose_layout(infos, archive, segments, stored)
    except InputError as error:
        raise InputError(f"{error} The store keeps its layout: {stored.describe()}. {TO_CHANGE}") from None
    commonest = layout
    with suppress(InputError):
        commonest = choose_layout(infos, archive.model_copy(update={"classes": {}}), segments)[0]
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


def modality_of(job: Job, layout: Layout, entries: list[Entry]) -> tuple[Modality | None, list[str]]:
    """What the signals are, where that matters; and a note if it is a guess.

    The store remembers a guess, so that a new recording cannot change the portfolio overnight.
    """
    study = job.study
    if study.archive.modality or study.declared():
        return study.archive.modality, []
    if layout.rr:
        return "rr", []
    named = named_modality(layout.channels)
    key = digest(study.archive.files, study.archive.reading(), study.segments, layout.channels)
    modality = named or job.contents.state.modalities.get(key)
    if modality is None:
        few = [entries[index] for index in evenly(len(entries), LOOKED_AT)]
        look = partial(middles_of, study.archive, study.segments, layout)
        middles = {entry.name: middle for entry, middle in job.cluster.each_record(look, few, [1] * len(few))}
        signals = [middle for _, middle in sorted(middles.items()) if not isinstance(middle, str)]
        modality = job.cluster.run_all([partial(find_modality, (), signals, layout.sample_rate)])[0]
        if signals and not job.dry_run:
            job.writer.commit(modalities={key: modality})
    evidence = "the channels' names" if named else "the signals"
    note = (
        f"The modality was found to be {modality}, from {evidence}. `modality` in [archive] overrules that."
    )
    return modality, [note]


def needed_by_others(job: Job) -> dict[str, str]:
    """The records that are there, and that only another study takes; each with that study's name."""
    listing = job.listing
    needed: dict[str, str] = {}
    if sharing := [study for study in job.other_studies().values() if study.root == job.study.archive.root]:
        taken = {entry.name for entry in (*listing.entries, *listing.left_out)} | dict(listing.skipped).keys()
        present = set(listing.paths)
        for study in sharing:
            files = job.contents.records(*study.catalogs)[["record", "file"]].to_numpy(object).tolist()
            needed |= {
                record: study.name for record, file in files if file in present and record not in taken
            }
    return needed


class EmptyRecords:
    """Those that were cut and gave no segment. They would give none again, so they are not cut again."""

    def __init__(self, job: Job, layout: Layout, infos: Mapping[str, RecordInfo]) -> None:
        self.job = job
        self.infos = infos
        self._recipe = digest(tfpipe.__version__, job.layout_key, layout)

    def _key(self, record: str) -> str:
        return digest(self._recipe, self.infos[record].content)

    def known(self, records: Iterable[str]) -> dict[str, str]:
        """The reason of each of the `records` that is one of them."""
        study = self.job.contents.state.studies.get(self.job.identity)
        if not (study and study.without_segments):
            return {}
        return {name: why for name in records if (why := study.without_segments.get(self._key(name)))}

    def remember(self, skipped: Mapping[str, str]) -> None:
        studies = self.job.writer.state.studies
        study = studies[self.job.identity]
        empty = {self._key(name): why for name, why in skipped.items() if why.startswith(NO_SEGMENT)}
        if empty != study.without_segments:
            changed = study.model_copy(update={"without_segments": empty})
            self.job.writer.commit(studies=studies | {self.job.identity: changed})


def updated_studies(
    job: Job, layout: Layout, groups: list[str], dropped: list[str], files: KnownFiles
) -> dict[str, StudyState] | None:
    """The store's studies after this run, if they change."""
    before = job.writer.state.studies.get(job.identity)
    now = time.time()
    added = [write_parquet(job.store, files.added)] if len(files.added) else []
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
        dropped=tuple(dropped),
        unreadable=files.unreadable,
        without_segments=before.without_segments if before else {},
    )
    studies = job.other_studies() | {job.identity: study}
    return None if studies == job.writer.state.studies else studies
