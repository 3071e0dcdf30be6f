"""Bringing the store up to date with the archive, computing only what it lacks."""

import gc
import json
import platform
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from importlib.metadata import version
from typing import Literal

import numpy as np
import pandas as pd

import tfpipe
from tfpipe.archive import Layout, Listing, RecordInfo
from tfpipe.archive.overview import reading_remarks
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.io.folder import Folder
from tfpipe.io.text import some
from tfpipe.report.summary import Estimate, StudySummary, remarks_of
from tfpipe.report.wording import bad_channels, channel_remarks
from tfpipe.segments.modality import Modality
from tfpipe.segments.quality import VERDICTS, ChannelNorms, unpacked
from tfpipe.store.catalog import among
from tfpipe.store.layout import Group
from tfpipe.store.segments import StoredSegments
from tfpipe.study import Representation, Study
from tfpipe.workflow.ingest.budget import check_disk, check_memory, expected_segments
from tfpipe.workflow.ingest.computing import Computation
from tfpipe.workflow.ingest.job import Job
from tfpipe.workflow.ingest.portfolio import Portfolio, portfolio_of
from tfpipe.workflow.ingest.recomputing import ArchiveCubes
from tfpipe.workflow.ingest.reuse import KEPT_DAYS, Reuse
from tfpipe.workflow.ingest.survey import modality_of, steady_layout, survey_archive, updated_studies

Purpose = Literal["cubes", "features", "comparison"] | Callable[[Layout, Modality | None], Portfolio]
"""With "features" the store also gets those of the study's methods. A "comparison" will then run them. A
function gives a portfolio in place of the study's."""
CHEAP_BYTES = 2**30
"""A run rewrites a representation without its dead rows if it is this small, or a quarter of it is dead."""
YOUNG_OBJECTS = 200_000
LIBRARIES = ("numpy", "scipy", "scikit-learn", "lightgbm", "dask", "xarray", "zarr")


@dataclass(frozen=True, kw_only=True)
class Ingested:
    """A study's segments in the store: all that the later steps know of the archive."""

    study: Study
    listing: Listing
    infos: Mapping[str, RecordInfo]
    skipped: dict[str, str]
    """The reason of each record that cannot be used."""
    portfolio: Portfolio
    store: Folder
    groups: Mapping[str, Group]
    catalogs: dict[str, pd.DataFrame]
    """The study's segments in each representation, all in one order: by record and start."""
    summary: StudySummary
    """Of the ingestion. `summary_of` adds what depends on the segments that a command uses."""

    @property
    def layout(self) -> Layout:
        return self.portfolio.layout

    @property
    def representations(self) -> dict[str, Representation]:
        return self.portfolio.representations

    @property
    def table(self) -> pd.DataFrame:
        return next(iter(self.catalogs.values()))

    @cached_property
    def records(self) -> pd.DataFrame:
        """A row for each, by name: record, subject, the archive's columns, `_content` and `_segments`."""
        table = self.table
        of_segments = ["start", "label", "_row", "_dropped", "_sketch", "_quality", "_absent"]
        records = table.drop(columns=of_segments).drop_duplicates("record", ignore_index=True)
        return records.assign(_segments=records["record"].map(table["record"].value_counts()))

    @property
    def segments(self) -> StoredSegments:
        return StoredSegments(self.store, {name: self.groups[name] for name in self.representations})

    def archive_cubes(self, name: str) -> ArchiveCubes:
        """A function for a worker, from a record's `Entry` and some starts to their cubes in `name`."""
        return ArchiveCubes(
            archive=self.study.archive,
            segments=self.study.segments,
            layout=self.layout,
            representation=self.representations[name],
            group=self.groups[name],
        )

    @cached_property
    def quality(self) -> Array:
        """(segment, channel), from whichever group knows it: those of store format 1 do not."""
        columns = [catalog["_quality"].tolist() for catalog in self.catalogs.values()]
        return unpacked(map(max, zip(*columns, strict=True)), len(self.layout.channels))

    def summary_of(self, used: pd.Series | None = None, of_bad_channels: str = "") -> StudySummary:
        """`used` counts the segments of each record that the command went on to use, where those are not all.

        `of_bad_channels` is a sentence on what the command does about them.
        """
        stored = self.records.set_index("record")["_segments"]
        used = stored if used is None else used[used > 0]
        unused = stored.index.difference(used.index)
        unlabelled = dict.fromkeys(unused, "It has no label. Its cubes are in the store.")
        summary = self.summary.as_written()
        summary.records = len(used)
        summary.segments = int(used.sum())
        summary.skipped = remarks_of(self.skipped | unlabelled)
        summary.dropped_segments = self._dropped()
        if left := int(stored.sum() - used.sum()):
            summary.dropped_segments["unlabelled"] = left
        summary.bad_channels = bad_channels(self._verdict_counts(), self.layout.channels)
        notes, warnings = channel_remarks(summary.bad_channels, of_bad_channels)
        summary.notes += notes
        summary.warnings += warnings
        return summary

    def _dropped(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for text, records in self.table.drop_duplicates("record")["_dropped"].value_counts().items():
            counts.update({why: records * count for why, count in json.loads(text).items()})
        return dict(counts)

    def _verdict_counts(self) -> dict[str, Array]:
        """(channel, verdict) of each record that has a bad channel."""
        verdicts = ChannelNorms.of(self.quality).verdicts(self.quality)
        record, names = pd.factorize(self.table["record"])
        firsts = np.flatnonzero(np.diff(record, prepend=-1))
        counts = [np.add.reduceat(verdicts == code, firsts, dtype=np.int32) for code in range(len(VERDICTS))]
        by_record = np.stack(counts, axis=-1)
        return {names[number]: by_record[number] for number in np.unique(record[verdicts.any(axis=1)])}


class _Ingestion:
    """Making one reads the new files' headers and plans the work. `carry_out` does it.

    Outside a dry run, planning already commits two things: a guessed modality, and the dropping of damage.
    """

    def __init__(self, job: Job, purpose: Purpose) -> None:
        self.job = job
        study, listing = job.study, job.listing
        self.infos, self.skipped, self.files = survey_archive(job)
        self.skipped |= dict(listing.skipped)
        usable = {entry.name: self.infos[entry.name] for entry in listing.entries if entry.name in self.infos}
        _require_some(usable, self.skipped)
        layout, misfits, drift_warnings = steady_layout(job, usable)
        self.skipped |= dict(misfits)
        self.wanted = [entry for entry in listing.entries if entry.name not in self.skipped]
        self.modality, modality_notes = modality_of(job, layout, self.wanted)
        if callable(purpose):
            self.portfolio = purpose(layout, self.modality)
        else:
            self.portfolio = portfolio_of(study, layout, self.modality, with_methods=purpose != "cubes")
        memory = 0
        if purpose == "comparison":
            memory = check_memory(study, self.portfolio, self.wanted, self.infos, job.cluster.memory)
        if not job.dry_run:
            job.writer.drop_damaged()
        self.reuse = Reuse(job, self.portfolio, self.infos, self.skipped)
        self.work = Computation(self.reuse, self.skipped)
        self.missing = self.work.lacking(self.wanted)
        disk = check_disk(job.store, study.segments, self.work.bytes_to_add(self.missing))
        self.estimate = Estimate(disk_mb=disk // 10**6, worker_mb=memory // 10**6)
        sharing_notes, sharing_warnings = self.reuse.remarks()
        fitting = {entry.name: self.infos[entry.name] for entry in self.wanted}
        reading_notes, reading_warnings = reading_remarks(fitting, layout, study.archive, study.segments)
        self.notes = job.notes + listing.notes + reading_notes + modality_notes + sharing_notes
        self.warnings = listing.warnings + reading_warnings + drift_warnings + sharing_warnings

    def carry_out(self) -> set[str]:
        """Returns the records whose features were pooled."""
        writer, work = self.job.writer, self.work
        changes = self.reuse.changes()
        studies = updated_studies(self.job, self.portfolio.layout, list(work.groups), self.files)
        if changes or studies:
            writer.commit(changes, studies)
        work.start_fresh_groups()
        pooled = work.pool_stored_cubes()
        work.compute(self.missing)
        for name, held in work.held.items():
            pooled |= {entry.name for entry in self.missing if work.parts[name] and entry.name not in held}
            if (group := writer.state.groups.get(name)) and group.dead:
                is_small = (group.rows - group.dead) * group.cube_bytes <= CHEAP_BYTES
                if is_small or 4 * group.dead >= group.rows:
                    writer.compact(name, self.job.cluster.run_all)
        if writer.undeleted:
            self.warnings.append(
                f"The store refused to delete its old files ({min(writer.undeleted.values())}). "
                "Allow deleting, and run `tfpipe store compact`."
            )
        return pooled

    def records(self) -> set[str]:
        """Those that have not turned out to be unusable."""
        records = {entry.name for entry in self.wanted} - self.skipped.keys()
        _require_some(records, self.skipped)
        return records

    def _absent(self, listed: set[str]) -> dict[str, str]:
        """The records whose cubes are kept though they are not `listed`, each with the day that it left."""
        absent = {}
        for _, catalog in self.reuse.groups.values():
            rows = catalog[catalog["_absent"] > 0].drop_duplicates("record")
            for name, since in zip(rows["record"].tolist(), rows["_absent"].tolist(), strict=True):
                if name not in listed:
                    absent[name] = date.fromtimestamp(since).isoformat()
        return absent

    def summary(self) -> StudySummary:
        """What the run has done to the store, or a dry run would. It counts no segments."""
        job, records = self.job, self.records()
        listed = records | {entry.name for entry in job.listing.left_out}
        absent = self._absent(listed)
        removed = sorted(self.reuse.unclaimed - listed)
        computed = sum(entry.name in records for entry in self.missing)
        settings = job.study.model_dump(
            mode="json", exclude_defaults=True, exclude={"archive": {"study_folder"}}
        )
        settings["representations"] = {
            name: {"kind": representation.kind, **representation.options}
            for name, representation in self.portfolio.representations.items()
        }
        versions = {"tfpipe": tfpipe.__version__, "python": platform.python_version()}
        summary = StudySummary(
            study=job.name,
            command=job.runner.command,
            records=len(records),
            segments=0,
            computed=computed,
            reused=len(records) - computed,
            removed=len(removed),
            absent=[{"record": name, "since": day} for name, day in sorted(absent.items())],
            skipped=remarks_of(self.skipped),
            dropped_segments={},
            notes=list(self.notes),
            warnings=list(self.warnings),
            layout=self.portfolio.layout.model_dump(mode="json"),
            modality=self.modality,
            estimate=self.estimate,
            out=job.out.url,
            store=job.store.url,
            settings=settings,
            versions=versions | {name: version(name) for name in LIBRARIES},
        )
        keeping = (
            f"Their cubes stay for {KEPT_DAYS} days, or until `tfpipe store compact`, in case they return."
        )
        if removed:
            summary.warnings.append(
                f"Records that have gone or cannot be used ({len(removed):,}): {some(removed)}. {keeping}"
            )
        if earlier := sorted(absent.keys() - set(removed)):
            summary.notes.append(
                f"Records that are still absent ({len(earlier):,}): {some(earlier)}. {keeping}"
            )
        return summary


@contextmanager
def _rarely_collecting() -> Iterator[None]:
    """Each record makes a dozen lasting objects, which Python would search for cycles again and again."""
    thresholds = gc.get_threshold()
    if is_raised := 0 < thresholds[0] < YOUNG_OBJECTS:
        gc.set_threshold(YOUNG_OBJECTS, *thresholds[1:])
    try:
        yield
    finally:
        if is_raised:
            gc.set_threshold(*thresholds)


@_rarely_collecting()
def ingest(job: Job, purpose: Purpose = "cubes") -> Ingested:
    ingestion = _Ingestion(job, purpose)
    job.runner.log.say(f"{len(ingestion.missing):,} of {len(ingestion.wanted):,} records are to be computed")
    pooled = ingestion.carry_out()
    records = ingestion.records()
    summary = ingestion.summary()
    summary.features_computed = len(pooled & records)
    summary.history = job.runner.history
    catalogs = {name: job.writer.catalogs[name] for name in ingestion.portfolio.representations}
    return Ingested(
        study=job.study,
        listing=job.listing,
        infos=ingestion.infos,
        skipped=ingestion.skipped,
        portfolio=ingestion.portfolio,
        store=job.store,
        groups=job.writer.state.groups,
        catalogs={
            name: table[among(table["record"], records)].reset_index(drop=True)
            for name, table in catalogs.items()
        },
        summary=summary,
    )


def rehearse(job: Job, purpose: Purpose) -> StudySummary:
    """What `ingest` would do, and about how many segments there would be."""
    ingestion = _Ingestion(job, purpose)
    layout = ingestion.portfolio.layout
    summary = ingestion.summary()
    summary.segments = sum(
        expected_segments(job.study, layout, ingestion.infos[n]) for n in ingestion.records()
    )
    summary.dry_run = True
    return summary


def _require_some(records: Collection[str], skipped: dict[str, str]) -> None:
    if not records:
        why = Counter(skipped.values()).most_common(1)[0][0] if skipped else "Check [archive.classes]."
        example = next((f"{name}: " for name in sorted(skipped) if skipped[name] == why), "")
        raise InputError(f"no recording can be used. {example}{why}")
