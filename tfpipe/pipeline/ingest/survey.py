"""The first look at each recording. The store remembers it, so an unchanged file is not opened again."""

from functools import partial

import pandas as pd

from tfpipe.archive import ArchiveSettings, Entry, Facts, choose_layout, survey
from tfpipe.core.settings import digest
from tfpipe.errors import reason
from tfpipe.pipeline.ingest.portfolio import representations_of
from tfpipe.pipeline.job import Job
from tfpipe.segments import SegmentSettings
from tfpipe.store.catalog import ROOT

READING_VERSION = 1
"""Raise it when the same file and settings give other samples or facts than before."""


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
    facts = [Facts.decode(found) for found in looks if isinstance(found, bytes)]
    if len(facts) == len(few) and len({(found.channels, found.unbroken) for found in facts}) == 1:
        archive = study.archive.model_copy(update={"classes": {}})  # a rare event need not be among the few
        named = {entry.name: found for entry, found in zip(few, facts, strict=True)}
        representations_of(study, choose_layout(named, archive, study.segments)[0], archive.modality)


def survey_archive(job: Job) -> tuple[dict[str, Facts], dict[str, str], pd.DataFrame | None]:
    """Facts by record, reasons by record, and the store's new catalogue of records if it has changed.

    Records that the classes leave out keep their facts while their files stay the same.
    """
    study, listing, stored = job.study, job.listing, job.writer.records()
    recipe = digest(READING_VERSION, study.archive.reading(), study.segments)
    keys = {entry.name: f"{recipe}:{entry.signature}" for entry in (*listing.entries, *listing.left_out)}
    rows = [] if stored is None else stored[["record", "key", "facts"]].to_numpy(object).tolist()
    texts = {record: text for record, key, text in rows if keys.get(record) == key}
    facts = {record: Facts.decode(text) for record, text in texts.items()}
    changed = len(texts) < len(rows)
    unknown, skipped = [entry for entry in listing.entries if entry.name not in facts], {}
    look = partial(survey_batch, study.archive, study.segments)
    for done, (entry, found) in enumerate(
        job.cluster.each_record(look, unknown, [e.size for e in unknown]), 1
    ):
        if isinstance(found, str):
            skipped[entry.name] = found
        else:
            facts[entry.name], texts[entry.name], changed = Facts.decode(found), found.decode(), True
        job.cluster.progress("Reading headers", done, len(unknown))
    catalog = [(record, keys[record], texts[record]) for record in sorted(texts)] if changed else None
    return (
        facts,
        skipped,
        None if catalog is None else pd.DataFrame(catalog, columns=["record", "key", "facts"], dtype=str),
    )
