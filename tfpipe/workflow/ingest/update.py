"""Bringing the store up to date with the archive, computing only what it lacks."""

import gc
import json
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Literal

import pandas as pd

from tfpipe.archive import Layout, RecordInfo
from tfpipe.archive.overview import reading_remarks
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.io.text import some
from tfpipe.segments.modality import Modality
from tfpipe.segments.quality import unpacked
from tfpipe.store.catalog import among
from tfpipe.study import Representation
from tfpipe.workflow.ingest.budget import Estimate, check_disk, check_memory, expected_segments
from tfpipe.workflow.ingest.computing import Computation
from tfpipe.workflow.ingest.portfolio import Portfolio, modality_of, portfolio_of
from tfpipe.workflow.ingest.reuse import KEPT_DAYS, Reuse
from tfpipe.workflow.ingest.survey import steady_layout, survey_archive, try_a_few, updated_studies
from tfpipe.workflow.job import Job

Purpose = Literal["cubes", "features", "comparison"] | Callable[[Layout, Modality | None], Portfolio]
"""With "features" the store also gets those of the study's methods. A "comparison" will then run them. A
function gives a portfolio in place of the study's."""
CHEAP_BYTES = 2**30
"""A run rewrites a representation without its dead rows if it is this small, or a quarter of it is dead."""
YOUNG_OBJECTS = 200_000


@dataclass(frozen=True)
class Update:
    """What a run does to the store, or a dry run would."""

    portfolio: Portfolio
    modality: Modality | None
    facts: dict[str, RecordInfo]
    records: set[str]
    computed: int
    removed: list[str]
    """Records that leave the store's results and queries with this run."""
    absent: dict[str, str]
    """These and the earlier ones whose cubes are still kept, each with the day on which it left."""
    estimate: Estimate
    skipped: dict[str, str]
    notes: list[str]
    warnings: list[str]

    @property
    def layout(self) -> Layout:
        return self.portfolio.layout

    @property
    def representations(self) -> dict[str, Representation]:
        return self.portfolio.representations


@dataclass(frozen=True)
class Ingested(Update):
    catalogs: dict[str, pd.DataFrame]
    """The study's segments in each representation, all in one order: by record and start."""
    features_computed: int
    """Records whose features were pooled in this run, from new cubes or from stored ones."""

    @property
    def table(self) -> pd.DataFrame:
        return next(iter(self.catalogs.values()))

    @property
    def dropped(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for text, records in self.table.drop_duplicates("record")["_dropped"].value_counts().items():
            counts.update({why: records * count for why, count in json.loads(text).items()})
        return dict(counts)

    @cached_property
    def quality(self) -> Array:
        """(segment, channel), from whichever group knows it: those that version 0.1 filled do not."""
        columns = [catalog["_quality"].tolist() for catalog in self.catalogs.values()]
        return unpacked(map(max, zip(*columns, strict=True)), len(self.layout.channels))


class _Ingestion:
    """Making one reads the new files' headers and plans the work. `carry_out` does it."""

    def __init__(self, job: Job, purpose: Purpose) -> None:
        try_a_few(job)
        self.job = job
        self.facts, self.skipped, self.files = survey_archive(job)
        facts, skipped = self.facts, self.skipped
        skipped |= dict(job.listing.skipped)
        usable = {entry.name: facts[entry.name] for entry in job.listing.entries if entry.name in facts}
        _require_some(usable, skipped)
        layout, misfits, drift = steady_layout(job, usable)
        skipped |= dict(misfits)
        self.wanted = [entry for entry in job.listing.entries if entry.name not in skipped]
        self.modality, guess = modality_of(job, layout, self.wanted)
        self.portfolio = (
            purpose(layout, self.modality)
            if callable(purpose)
            else portfolio_of(job.study, layout, self.modality, with_methods=purpose != "cubes")
        )
        memory = check_memory(job, self.portfolio, self.wanted, facts) if purpose == "comparison" else 0
        if not job.options.dry_run:
            job.writer.drop_damaged()
        self.reuse = Reuse(job, self.portfolio, facts, skipped)
        self.work = Computation(self.reuse, skipped)
        self.missing = self.work.lacking(self.wanted)
        self.estimate = Estimate(check_disk(job, self.work.bytes_to_add(self.missing)), memory)
        notes, warnings = self.reuse.remarks()
        fitting = {entry.name: facts[entry.name] for entry in self.wanted}
        read, doubts = reading_remarks(fitting, layout, job.study.archive, job.study.segments)
        self.notes = job.notes + job.listing.notes + read + guess + notes
        self.warnings = job.listing.warnings + doubts + drift + warnings

    def carry_out(self) -> set[str]:
        """Returns the records whose features were pooled."""
        job, writer, work = self.job, self.job.writer, self.work
        changes = self.reuse.changes()
        studies = updated_studies(job, self.portfolio.layout, list(work.groups), self.files)
        if changes or studies:
            writer.commit(changes, studies)
        work.start_fresh_groups()
        pooled = work.pool_stored_cubes()
        work.compute(self.missing)
        for name, held in work.held.items():
            pooled |= {entry.name for entry in self.missing if work.parts[name] and entry.name not in held}
            if (group := writer.state.groups.get(name)) and group.dead:
                small = (group.rows - group.dead) * group.cube_bytes <= CHEAP_BYTES
                if small or 4 * group.dead >= group.rows:
                    writer.compact(name, job.cluster.run_all)
        if writer.undeleted:
            self.warnings.append(
                f"The store refused to delete its old files ({min(writer.undeleted.values())}). "
                "Allow deleting, and run `tfpipe store compact`."
            )
        return pooled

    def update(self) -> Update:
        records = {entry.name for entry in self.wanted} - self.skipped.keys()
        _require_some(records, self.skipped)
        listed, absent = records | {entry.name for entry in self.job.listing.left_out}, dict[str, str]()
        for _, catalog in self.reuse.groups.values():
            rows = catalog[catalog["_absent"] > 0].drop_duplicates("record")
            since = zip(rows["record"].tolist(), rows["_absent"].tolist(), strict=True)
            absent |= {
                name: date.fromtimestamp(when).isoformat() for name, when in since if name not in listed
            }
        removed, notes, warnings = (
            sorted(self.reuse.unclaimed - listed),
            list(self.notes),
            list(self.warnings),
        )
        keeping = (
            f"Their cubes stay for {KEPT_DAYS} days, or until `tfpipe store compact`, in case they return."
        )
        if removed:
            warnings.append(
                f"Records that have gone or cannot be used ({len(removed):,}): {some(removed)}. {keeping}"
            )
        if earlier := sorted(absent.keys() - set(removed)):
            notes.append(f"Records that are still absent ({len(earlier):,}): {some(earlier)}. {keeping}")
        computed = sum(entry.name in records for entry in self.missing)
        counts = records, computed, removed, absent
        return Update(
            self.portfolio, self.modality, self.facts, *counts, self.estimate, self.skipped, notes, warnings
        )


@contextmanager
def _rarely_collecting() -> Iterator[None]:
    """Each record makes a dozen lasting objects, which Python would search for cycles again and again."""
    usual = gc.get_threshold()
    if raised := 0 < usual[0] < YOUNG_OBJECTS:
        gc.set_threshold(YOUNG_OBJECTS, *usual[1:])
    try:
        yield
    finally:
        if raised:
            gc.set_threshold(*usual)


@_rarely_collecting()
def ingest(job: Job, purpose: Purpose = "cubes") -> Ingested:
    ingestion = _Ingestion(job, purpose)
    job.log.say(f"{len(ingestion.missing):,} of {len(ingestion.wanted):,} records are to be computed")
    pooled = ingestion.carry_out()
    update = ingestion.update()
    catalogs = {name: job.writer.catalogs[name] for name in update.representations}
    catalogs = {
        name: table[among(table["record"], update.records)].reset_index(drop=True)
        for name, table in catalogs.items()
    }
    return Ingested(**vars(update), catalogs=catalogs, features_computed=len(pooled & update.records))


def rehearse(job: Job, purpose: Purpose) -> tuple[Update, int]:
    """What `ingest` would do, and about how many segments there would be."""
    update = _Ingestion(job, purpose).update()
    return update, sum(expected_segments(job.study, update.layout, update.facts[n]) for n in update.records)


def _require_some(records: Collection[str], skipped: dict[str, str]) -> None:
    if not records:
        why = Counter(skipped.values()).most_common(1)[0][0] if skipped else "Check [archive.classes]."
        example = next((f"{name}: " for name in sorted(skipped) if skipped[name] == why), "")
        raise InputError(f"no recording can be used. {example}{why}")
