"""Bringing the store up to date with the archive, computing only what it lacks."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from tfpipe.archive import Entry, Facts, Layout, choose_layout, label_segments
from tfpipe.cluster.client import Call, tapering
from tfpipe.core.settings import digest
from tfpipe.errors import InputError
from tfpipe.features.pooling import PooledPart
from tfpipe.pipeline.ingest.budget import Estimate, check_disk, check_memory, expected_segments
from tfpipe.pipeline.ingest.portfolio import Portfolio, modality_of, portfolio_of
from tfpipe.pipeline.ingest.survey import READING_VERSION, survey_archive, try_a_few
from tfpipe.pipeline.ingest.workers import BufferSlice, CutRecord, Filler, cut_records, split_slices
from tfpipe.pipeline.job import Job
from tfpipe.segments.modality import Modality
from tfpipe.store.layout import Group, choose_chunks
from tfpipe.store.writer import empty_catalog
from tfpipe.study import Representation
from tfpipe.tfr import KINDS

WAVE_BYTES = 2**29
"""Per worker: the cubes computed between two commits, and so the most that a crash can undo."""
CHUNK_ROWS_PER_TASK = 16
CHEAP_BYTES = 2**30
"""A run rewrites a representation without its dead rows if it is this small, or a quarter of it is dead."""
OWN_COLUMNS = ["record", "start", "_row", "_content", "_dropped", "_sketch"]


@dataclass(frozen=True)
class Ingested:
    portfolio: Portfolio
    modality: Modality | None
    catalogs: dict[str, pd.DataFrame]
    """The study's segments in each representation, all in one order: by record and start."""
    facts: dict[str, Facts]
    computed: int
    features_computed: int
    """Records whose features were pooled in this run, from new cubes or from stored ones."""
    estimate: Estimate
    skipped: dict[str, str]
    notes: list[str]

    @property
    def layout(self) -> Layout:
        return self.portfolio.layout

    @property
    def representations(self) -> dict[str, Representation]:
        return self.portfolio.representations

    @property
    def table(self) -> pd.DataFrame:
        return next(iter(self.catalogs.values()))

    @property
    def dropped(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for text, records in self.table.drop_duplicates("record")["_dropped"].value_counts().items():
            counts.update({why: records * count for why, count in json.loads(text).items()})
        return dict(counts)


def ingest(job: Job, purpose: Literal["cubes", "features", "comparison"] = "cubes") -> Ingested:
    """With "features" the store also gets those of the study's methods. A "comparison" will then run them."""
    try_a_few(job)
    facts, skipped, records = survey_archive(job)
    skipped |= dict(job.listing.skipped)
    usable = {entry.name: facts[entry.name] for entry in job.listing.entries if entry.name in facts}
    _require_some(usable, skipped)
    layout, misfits = choose_layout(usable, job.study.archive, job.study.segments)
    skipped |= dict(misfits)
    wanted = [entry for entry in job.listing.entries if entry.name not in skipped]
    modality, notes = modality_of(job, layout, wanted)
    portfolio = portfolio_of(job.study, layout, modality, with_methods=purpose != "cubes")
    memory = check_memory(job, portfolio, wanted, facts) if purpose == "comparison" else 0
    work = _Ingestion(job, portfolio, facts, skipped)
    work.keep_what_is_current(records)
    missing = [entry for entry in wanted if any(entry.name not in held for held in work.held.values())]
    disk = check_disk(job, work.bytes_to_add(missing))
    pooled = work.pool_stored_cubes()
    work.compute(missing)
    pooled |= {
        e.name for name, held in work.held.items() if work.parts[name] for e in missing if e.name not in held
    }
    for name, group in list(job.writer.state.groups.items()):
        worthwhile = group.live * group.cube_bytes <= CHEAP_BYTES or 4 * group.live <= 3 * group.rows
        if name in work.representations and group.live < group.rows and worthwhile:
            job.writer.compact(name, job.cluster.run_all)
    names = {entry.name for entry in wanted} - set(skipped)
    _require_some(names, skipped)
    catalogs = {name: job.writer.catalogs[name] for name in work.representations}
    catalogs = {
        name: table[table["record"].isin(names)].reset_index(drop=True) for name, table in catalogs.items()
    }
    computed = sum(entry.name in names for entry in missing)
    counts, notes = (computed, len(pooled & names)), job.listing.notes + notes
    return Ingested(portfolio, modality, catalogs, facts, *counts, Estimate(disk, memory), skipped, notes)


def _require_some(records: object, skipped: dict[str, str]) -> None:
    if not records:
        why = Counter(skipped.values()).most_common(1)[0][0] if skipped else "Check [archive.classes]."
        example = next((f"{name}: " for name in sorted(skipped) if skipped[name] == why), "")
        raise InputError(f"no recording can be used. {example}{why}")


class _Ingestion:
    def __init__(
        self, job: Job, portfolio: Portfolio, facts: dict[str, Facts], skipped: dict[str, str]
    ) -> None:
        self.job, self.layout, self.representations = job, portfolio.layout, portfolio.representations
        self.parts = portfolio.stored_parts()
        self.facts, self.skipped, self.writer = facts, skipped, job.writer
        self.entries = {entry.name: entry for entry in (*job.listing.entries, *job.listing.left_out)}
        self.columns = sorted(
            {key for entry in self.entries.values() for key in entry.columns} - {"label", "subject"}
        )
        self.columns = [key for key in self.columns if key not in OWN_COLUMNS and not key.startswith("_")]
        self.groups: dict[str, tuple[Group, pd.DataFrame]] = {}
        self.held: dict[str, set[str]] = {}

    def keep_what_is_current(self, records: pd.DataFrame | None) -> None:
        """Commit the rows that still hold, under today's names and labels. Nothing is computed."""
        self.writer.drop_damaged()
        pattern, changes = "\n".join(self.job.study.archive.files), {}
        for name in self.representations:
            declared, stored = self._declare(name, pattern), self.writer.state.groups.get(name)
            if stored and stored.recipe == declared.recipe:
                catalog = self._describe(self._claim(self.writer.catalogs[name]))
                self.groups[name] = stored.model_copy(update={"pattern": pattern}), catalog
                if not _same(catalog, self.writer.catalogs[name]):
                    changes[name] = self.groups[name]
            else:
                chunks = choose_chunks(
                    declared.cube_shape,
                    len(self.layout.channels) * self.layout.samples,
                    self.job.cluster.memory,
                )
                fresh = self.writer.next_generation(declared.model_copy(update={"chunks": chunks}))
                self.groups[name] = fresh, self._describe(empty_catalog())
            self.held[name] = set(self.groups[name][1]["record"].tolist())
        for name, group in self.writer.state.groups.items():  # other studies' views of the same files
            if name not in self.representations and group.pattern == pattern:
                catalog = self.writer.catalogs[name]
                if not (present := catalog["record"].isin({*self.entries, *self.skipped})).all():
                    changes[name] = group, catalog[present]
        if changes or records is not None:
            self.writer.commit(changes, records)

    def _declare(self, name: str, pattern: str) -> Group:
        study, representation = self.job.study, self.representations[name]
        kind, plan = KINDS[representation.kind], representation.plan(self.layout)
        settings = {
            "kind": representation.kind,
            "version": kind.version,
            "options": representation.settings.model_dump(mode="json"),
            "reading": study.archive.reading(),
            "segments": study.segments.model_dump(mode="json"),
            "layout": self.layout.as_stored(),
        }
        return Group(
            name=name,
            recipe=digest(READING_VERSION, settings),
            settings=settings,
            pattern=pattern,
            attributes=representation.attributes(self.layout),
            channels=self.layout.channels,
            frequency=tuple(plan.frequency),
            time=tuple(plan.time),
            chunks=(1, 1, 1, 1),
        )

    def _claim(self, catalog: pd.DataFrame) -> pd.DataFrame:
        """The rows whose content the archive still has. A moved or renamed file takes its rows along."""
        contents = {name: found.content for name, found in self.facts.items() if name not in self.skipped}
        owners = dict(zip(catalog["record"].tolist(), catalog["_content"].tolist(), strict=True))
        names = {name: name for name, content in owners.items() if contents.get(name) == content}
        spare: dict[str, list[str]] = {}
        for name in sorted(owners.keys() - names.keys(), reverse=True):
            spare.setdefault(owners[name], []).append(name)
        for name in sorted(contents.keys() - names.keys()):
            if spare.get(contents[name]):
                names[spare[contents[name]].pop()] = name
        kept = catalog[catalog["record"].isin(names)]
        renamed = kept.assign(record=pd.array([names[name] for name in kept["record"].tolist()], str))
        return renamed.sort_values(["record", "start", "_row"], ignore_index=True)

    def _describe(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows, with the label, subject and other columns that the archive gives them today."""
        archive, entries = self.job.study.archive, [self.entries[name] for name in rows["record"].tolist()]
        columns = {
            key: [entry.columns.get(key) or "" for entry in entries]
            for key in ("label", "subject", *self.columns)
        }
        if archive.events:
            starts = rows["start"].to_numpy()
            for name, places in rows.groupby("record").indices.items():
                labels = label_segments(
                    self.entries[name], self.facts[name], archive, self.layout, starts[places]
                )
                for place, label in zip(places, labels, strict=True):
                    columns["label"][place] = label or ""
        return pd.concat([rows[OWN_COLUMNS], pd.DataFrame(columns, rows.index, dtype=str)], axis=1)

    def _segments(self, entry: Entry) -> int:
        return expected_segments(self.job.study, self.layout, self.facts[entry.name])

    def _segment_bytes(self, name: str) -> int:
        return self.groups[name][0].cube_bytes + 4 * sum(part.width for part in self.parts[name])

    def _bytes(self, entry: Entry) -> int:
        """Roughly what a record's segments, cubes and features take."""
        stored = sum(self._segment_bytes(name) for name in self.groups if entry.name not in self.held[name])
        return self._segments(entry) * (stored + 4 * len(self.layout.channels) * self.layout.samples)

    def bytes_to_add(self, missing: list[Entry]) -> dict[str, int]:
        """By representation: the cubes and features that the store lacks."""
        added = {}
        for name, (group, _) in self.groups.items():
            segments = sum(self._segments(entry) for entry in missing if entry.name not in self.held[name])
            behind = sum(part.width * (group.rows - _table_rows(group, part)) for part in self.parts[name])
            added[name] = segments * self._segment_bytes(name) + 4 * behind
        return added

    def pool_stored_cubes(self) -> set[str]:
        """Give each group the study's feature tables, up to its last row. Returns the records that gained."""
        gained, cluster = set(), self.job.cluster
        for name, parts in self.parts.items():
            group, catalog = self.groups[name]
            new = {
                part.key: self.writer.new_table(part.names(group.axes))
                for part in parts
                if part.key not in group.features
            }
            group = group.model_copy(update={"features": group.features | new})
            first = min((_table_rows(group, part) for part in parts), default=group.rows)
            lacking = range(first // group.chunks[0], group.chunk_rows) if first < group.rows else range(0)
            batches = (
                tapering(lacking, [1] * len(lacking), CHUNK_ROWS_PER_TASK, cluster.threads) if lacking else ()
            )
            calls = (
                (len(some), Call(partial(self._filler(group).pool_chunk_rows, some))) for some in batches
            )
            done = 0
            for count, future in cluster.as_done(calls):
                future.result()
                cluster.progress(f"Pooling {name}", done := done + count, len(lacking))
            gained |= set(catalog["record"][catalog["_row"] >= first].tolist())
            self.groups[name] = group.with_feature_rows({part.key: group.rows for part in parts}), catalog
            if lacking:
                self.writer.commit({name: self.groups[name]})
        return gained

    def _filler(self, group: Group) -> Filler:
        return Filler(
            self.writer.permit, group, self.representations[group.name], self.layout, self.parts[group.name]
        )

    def _waves(self, entries: list[Entry]) -> Iterator[list[Entry]]:
        """A commit rewrites the catalogue, so waves grow with what is done: the total cost stays linear."""
        wave: list[Entry] = []
        held = done = 0
        for entry in entries:
            wave.append(entry)
            held += self._bytes(entry)
            if len(wave) >= self.job.cluster.threads and held >= max(
                WAVE_BYTES * self.job.cluster.threads, done // 4
            ):
                yield wave
                wave, held, done = [], 0, done + held
        if wave:
            yield wave

    def compute(self, entries: list[Entry]) -> None:
        study, cluster, done = self.job.study, self.job.cluster, 0.0
        cut_batch = partial(cut_records, self.writer.permit, study.archive, study.segments, self.layout)
        for wave in self._waves(entries):
            cluster.progress("Computing cubes", done, len(entries))
            buffered: dict[str, CutRecord] = {}
            for entry, result in cluster.each_record(cut_batch, wave, [entry.size for entry in wave]):
                if isinstance(result, str):
                    self.skipped[entry.name] = result
                else:
                    buffered[entry.name] = result
            added, calls = {}, []
            for name, (group, _) in self.groups.items():
                own = {
                    record: buffered[record] for record in sorted(buffered) if record not in self.held[name]
                }
                added[name] = self._new_rows(own, group.rows)
                slices = [piece for record in own.values() for piece in record.slices]
                calls += [(name, call) for call in self._fills(group, slices)]
            for count, (name, future) in enumerate(cluster.as_done(calls), 1):
                if rows := future.result():
                    for record in added[name]["record"][added[name]["_row"].isin(rows)]:
                        self.skipped[record] = (
                            f"Its '{name}' cube overflows. Check the signal's unit and range."
                        )
                cluster.progress("Computing cubes", done + len(wave) * count / len(calls), len(entries))
            changes = {}
            for name, rows in added.items():
                if len(rows):
                    group, catalog = self.groups[name]
                    good = self._describe(rows[~rows["record"].isin(self.skipped)].reset_index(drop=True))
                    grown = group.model_copy(update={"rows": group.rows + len(rows)})
                    grown = grown.with_feature_rows({part.key: grown.rows for part in self.parts[name]})
                    changes[name] = grown, pd.concat([catalog, good], ignore_index=True)
            self.groups |= changes
            if changes:
                self.writer.commit(changes)
            self.writer.clear_buffers()
            done += len(wave)

    def _fills(self, group: Group, slices: list[BufferSlice]) -> Iterator[Call]:
        chunk_rows = list(split_slices(slices, group.rows, group.chunks[0]))
        for some in tapering(
            chunk_rows, [1] * len(chunk_rows), CHUNK_ROWS_PER_TASK, self.job.cluster.threads
        ):
            yield Call(partial(self._filler(group).fill_chunk_rows, some))

    def _new_rows(self, buffered: dict[str, CutRecord], first: int) -> pd.DataFrame:
        counts = np.array([len(record.starts) for record in buffered.values()], int)
        per_record = {
            "record": list(buffered),
            "_content": [self.facts[name].content for name in buffered],
            "_dropped": [json.dumps(record.dropped, sort_keys=True) for record in buffered.values()],
        }
        return pd.DataFrame(
            {key: np.repeat(np.array(values, object), counts) for key, values in per_record.items()},
            dtype=str,
        ).assign(
            start=np.array([start for record in buffered.values() for start in record.starts], float),
            _sketch=pd.Series(
                [sketch for record in buffered.values() for sketch in record.sketches], dtype=object
            ),
            _row=first + np.arange(counts.sum()),
        )


def _table_rows(group: Group, part: PooledPart) -> int:
    return group.features[part.key].rows if part.key in group.features else 0


def _same(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    return set(one) == set(other) and all(one[column].tolist() == other[column].tolist() for column in one)
