"""Bringing the store up to date with the archive, computing only what it lacks."""

import gc
import json
import math
import platform
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial
from importlib.metadata import version
from typing import Literal

import pandas as pd

import tfpipe
from tfpipe.archive import Entry, Layout, Listing, RecordInfo
from tfpipe.archive.overview import reading_remarks
from tfpipe.core.errors import InputError
from tfpipe.io.folder import Folder
from tfpipe.io.text import some
from tfpipe.report.summary import Estimate, StudySummary, Timing, remarks_of
from tfpipe.report.wording import bad_channels, channel_remarks
from tfpipe.segments.modality import Modality
from tfpipe.store.catalog import among, live
from tfpipe.store.damage import drop_damaged
from tfpipe.store.layout import Group
from tfpipe.store.segments import StoredSegments
from tfpipe.study import Representation, Study
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.cluster.inline import run_batches
from tfpipe.workflow.ingest.budget import check_disk, check_memory, expected_segments
from tfpipe.workflow.ingest.computing import Computation
from tfpipe.workflow.ingest.duration import comparison_seconds, expected_seconds, ingestion_seconds
from tfpipe.workflow.ingest.job import Job
from tfpipe.workflow.ingest.portfolio import Portfolio, portfolio_of
from tfpipe.workflow.ingest.quality import count_verdicts
from tfpipe.workflow.ingest.reuse import KEPT_DAYS, Reuse
from tfpipe.workflow.ingest.survey import (
    EmptyRecords,
    modality_of,
    steady_layout,
    survey_archive,
    updated_studies,
)

Purpose = Literal["cubes", "features", "comparison"] | Callable[[Layout, Modality | None], Portfolio]
"""With "features" the store also gets those of the study's methods. A "comparison" will then run them. A
function gives a portfolio in place of the study's."""
CHEAP_BYTES = 2**30
"""A run rewrites a representation without its dead rows if it is this small, or a quarter of it is dead.
The few that a growing recording leaves each night count only towards the quarter."""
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
    records: pd.DataFrame
    """A row for each, by name: record, subject, the archive's columns, `_content`, `_dropped` and the
    number of its `_segments`."""
    cluster: Cluster
    summary: StudySummary
    """Of the ingestion. `summary_of` adds what depends on the segments that a command uses."""

    @property
    def layout(self) -> Layout:
        return self.portfolio.layout

    @property
    def representations(self) -> dict[str, Representation]:
        return self.portfolio.representations

    @cached_property
    def entries(self) -> dict[str, Entry]:
        return {entry.name: entry for entry in self.listing.entries}

    @property
    def segments(self) -> StoredSegments:
        return StoredSegments(self.store, {name: self.groups[name] for name in self.representations})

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
        verdicts = count_verdicts(self.segments, stored, partial(run_batches, self.cluster))
        summary.bad_channels = bad_channels(verdicts, self.layout.channels)
        notes, warnings = channel_remarks(summary.bad_channels, of_bad_channels)
        summary.notes += notes
        summary.warnings += warnings
        return summary

    def _dropped(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for text, records in self.records["_dropped"].value_counts().items():
            counts.update({why: records * count for why, count in json.loads(text).items()})
        return dict(counts)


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
            drop_damaged(job.writer)
        self.reuse = Reuse(job, self.portfolio, self.infos, self.skipped)
        self.work = Computation(self.reuse, self.skipped)
        self.empty = EmptyRecords(job, layout, self.infos)
        lacking = self.work.lacking(self.wanted)
        self.skipped |= self.empty.known(entry.name for entry in lacking)
        self.missing = [entry for entry in lacking if entry.name not in self.skipped]
        added = self.work.bytes_to_add(self.missing)
        disk = check_disk(job.store, study.segments, self.work.groups, added)
        samples = int(self.work.segments(self.missing).sum()) * len(layout.channels) * layout.samples
        self.modelled_seconds = ingestion_seconds(
            records=len(self.missing),
            samples=samples * sum(map(bool, added.values())),
            stored=sum(added.values()) // 4,
            threads=job.cluster.threads if any(added.values()) else 1,
        )
        self.estimate = Estimate(disk_mb=disk // 10**6, worker_mb=memory // 10**6)
        self.store_notes, self.store_warnings = self.reuse.remarks()
        fitting = {entry.name: self.infos[entry.name] for entry in self.wanted}
        reading_notes, reading_warnings = reading_remarks(fitting, layout, study.archive, study.segments)
        self.notes = job.notes + listing.notes + reading_notes + modality_notes
        self.warnings = listing.warnings + reading_warnings + drift_warnings

    def carry_out(self) -> set[str]:
        """Returns the records whose features were pooled."""
        writer, work = self.job.writer, self.work
        changes = work.relabel()
        dropped = sorted(self.reuse.dropped)
        studies = updated_studies(self.job, self.portfolio.layout, list(work.groups), dropped, self.files)
        if changes or studies:
            writer.commit(changes, studies)
        work.start_fresh_groups()
        pooled = work.pool_stored_cubes()
        work.compute(self.missing)
        self.empty.remember(self.skipped)
        for name, held in work.held.items():
            pooled |= {entry.name for entry in self.missing if work.parts[name] and entry.name not in held}
            if (group := writer.state.groups.get(name)) and group.dead:
                is_small = (group.rows - group.dead) * group.cube_bytes <= CHEAP_BYTES
                if (is_small and group.dead > group.recut) or 4 * group.dead >= group.rows:
                    writer.compact(name, self.job.cluster.run_all)
        if writer.undeleted:
            self.store_warnings.append(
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
        notes = list(self.store_notes)
        warnings = list(self.store_warnings)
        if removed:
            warnings.append(
                f"Records that have gone or cannot be used ({len(removed):,}): {some(removed)}. {keeping}"
            )
        if earlier := sorted(absent.keys() - set(removed)):
            notes.append(f"Records that are still absent ({len(earlier):,}): {some(earlier)}. {keeping}")
        summary.notes += notes
        summary.warnings += warnings
        summary.of_the_store = notes + warnings
        return summary

    def result(self, summary: StudySummary, groups: Mapping[str, Group], records: pd.DataFrame) -> Ingested:
        return Ingested(
            study=self.job.study,
            listing=self.job.listing,
            infos=self.infos,
            skipped=self.skipped,
            portfolio=self.portfolio,
            store=self.job.store,
            groups=groups,
            records=records,
            cluster=self.job.cluster,
            summary=summary,
        )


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
    started = time.monotonic()
    ingestion = _Ingestion(job, purpose)
    job.runner.log.say(f"{len(ingestion.missing):,} of {len(ingestion.wanted):,} records are to be computed")
    pooled = ingestion.carry_out()
    records = ingestion.records()
    summary = ingestion.summary()
    summary.features_computed = len(pooled & records)
    summary.grown = len(ingestion.work.grown)
    summary.history = job.runner.history
    summary.timing = {}
    if summary.computed:
        seconds = time.monotonic() - started
        summary.timing["ingestion"] = Timing(
            measured=round(seconds, 2), modelled=round(ingestion.modelled_seconds, 2)
        )
    catalog = live(job.writer.catalogs[next(iter(ingestion.portfolio.representations))])
    ranges = catalog[among(catalog["record"], records)]
    columns = [name for name in ranges if name != "label" and not name.startswith("_")]
    table = ranges[[*columns, "_content", "_dropped"]].drop_duplicates("record", ignore_index=True)
    sizes = ranges.groupby("record", sort=False)["_count"].sum().to_numpy()
    return ingestion.result(summary, job.writer.state.groups, table.assign(_segments=sizes))


def rehearse(
    job: Job, purpose: Purpose, has_results: Callable[[Ingested], bool] | None = None
) -> StudySummary:
    """What `ingest` would do, about how many segments there would be, and how long the run would take.

    `has_results` says whether a comparison would be spared.
    """
    ingestion = _Ingestion(job, purpose)
    portfolio = ingestion.portfolio
    summary = ingestion.summary()
    infos = (ingestion.infos[name] for name in ingestion.records())
    segments = sum(expected_segments(job.study, portfolio.layout, info) for info in infos)
    modelled = {"ingestion": ingestion.modelled_seconds}
    if has_results and not has_results(ingestion.result(summary, ingestion.work.groups, pd.DataFrame())):
        modelled["comparison"] = comparison_seconds(job.study, portfolio, segments, job.cluster.threads)
    seconds, summary.estimate.earlier_runs = expected_seconds(job.out, modelled)
    summary.estimate.seconds = math.ceil(seconds) + 1
    summary.segments = segments
    summary.dry_run = True
    return summary


def _require_some(records: Collection[str], skipped: dict[str, str]) -> None:
    if not records:
        why = Counter(skipped.values()).most_common(1)[0][0] if skipped else "Check [archive.classes]."
        example = next((f"{name}: " for name in sorted(skipped) if skipped[name] == why), "")
        raise InputError(f"no recording can be used. {example}{why}")
