"""Computing the cubes and the features that the store lacks, in waves that each end in a commit."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from tfpipe.archive import Entry
from tfpipe.core.arrays import Array
from tfpipe.features.pooling import PooledPart
from tfpipe.store.catalog import among, live
from tfpipe.store.layout import Group
from tfpipe.tfr import KINDS
from tfpipe.workflow.cluster.client import Call, tapering
from tfpipe.workflow.ingest.budget import expected_segments
from tfpipe.workflow.ingest.reuse import Reuse
from tfpipe.workflow.ingest.workers import BufferSlice, CutRecord, Filler, cut_records, split_slices

WAVE_BYTES = 2**29
"""Per worker: the cubes computed before a run's first commit. A later wave is as large as all before it."""
LARGEST_WAVE = 8
"""Times the first: the most that a crash can undo."""
CHUNK_ROWS_PER_TASK = 64


class Computation:
    """A record that turns out to be unusable is added to `skipped`."""

    def __init__(self, reuse: Reuse, skipped: dict[str, str]) -> None:
        self.reuse = reuse
        self.skipped = skipped
        self.job = reuse.job
        self.layout = reuse.portfolio.layout
        self.representations = reuse.portfolio.representations
        self.parts = reuse.portfolio.stored_parts()
        self.groups = {name: group for name, (group, _) in reuse.groups.items()}
        self.held = {
            name: set(live(catalog)["record"].tolist()) for name, (_, catalog) in reuse.groups.items()
        }

    def start_fresh_groups(self) -> None:
        for name in self.reuse.fresh:
            self.groups[name] = self.job.writer.next_generation(self.groups[name])

    def lacking(self, entries: list[Entry]) -> list[Entry]:
        """Those that some group does not hold."""
        everywhere = set.intersection(*self.held.values())
        return [entry for entry in entries if entry.name not in everywhere]

    def _segments(self, entries: list[Entry]) -> Array:
        infos = (self.reuse.infos[entry.name] for entry in entries)
        return np.array([expected_segments(self.job.study, self.layout, info) for info in infos], int)

    def _segment_bytes(self, name: str, entries: list[Entry]) -> Array:
        """What a segment of each record adds to a group, with its features."""
        held = self.held[name]
        size = self.groups[name].cube_bytes + 4 * sum(part.width for part in self.parts[name])
        return np.array([0 if entry.name in held else size for entry in entries], int)

    def bytes_to_add(self, missing: list[Entry]) -> dict[str, int]:
        """By representation: the cubes and features that the store lacks."""
        added = {}
        segments = self._segments(missing)
        for name, group in self.groups.items():
            behind = sum(part.width * (group.rows - _table_rows(group, part)) for part in self.parts[name])
            added[name] = int(segments @ self._segment_bytes(name, missing)) + 4 * behind
        return added

    def pool_stored_cubes(self) -> set[str]:
        """Give each group the study's feature tables, up to its last row. Returns the records that gained."""
        gained = set()
        cluster = self.job.cluster
        for name, parts in self.parts.items():
            group = self.groups[name]
            _, catalog = self.reuse.groups[name]
            new = {
                part.key: self.job.writer.new_table(part.names(group.axes))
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
                done += count
                cluster.progress(f"Pooling {name}", done, len(lacking))
            gained |= set(catalog["record"][catalog["_row"] >= first].tolist())
            self.groups[name] = group.with_feature_rows({part.key: group.rows for part in parts})
            if lacking:
                self.job.writer.commit({name: (self.groups[name], catalog)})
        return gained

    def _filler(self, group: Group) -> Filler:
        return Filler(
            self.job.writer.permit,
            group,
            self.representations[group.name],
            self.layout,
            self.parts[group.name],
        )

    def _waves(self, entries: list[Entry]) -> Iterator[list[Entry]]:
        """Workers wait for each other at the end of a wave, so waves grow with what is done."""
        signal = 4 * len(self.layout.channels) * self.layout.samples
        stored = sum(self._segment_bytes(name, entries) for name in self.groups)
        ends = np.cumsum(self._segments(entries) * (stored + signal))
        first = 0
        while first < len(entries):
            threads = self.job.cluster.threads
            done = ends[first - 1] if first else 0
            size = np.clip(done, WAVE_BYTES * threads, LARGEST_WAVE * WAVE_BYTES * threads)
            end = max(int(np.searchsorted(ends, done + size)) + 1, first + threads)
            yield entries[first:end]
            first = end

    def compute(self, entries: list[Entry]) -> None:
        study, cluster = self.job.study, self.job.cluster
        done = 0
        needs_beats = any(KINDS[each.kind].from_beats for each in self.representations.values())
        cut_batch = partial(
            cut_records, self.job.writer.permit, study.archive, study.segments, self.layout, needs_beats
        )
        for wave in self._waves(entries):
            cluster.progress("Computing cubes", done, len(entries))
            buffered: dict[str, CutRecord] = {}
            for entry, result in cluster.each_record(cut_batch, wave, [entry.size for entry in wave]):
                if isinstance(result, str):
                    self.skipped[entry.name] = result
                else:
                    buffered[entry.name] = result
            added = {}
            calls = []
            for name, group in self.groups.items():
                lacking = {
                    record: buffered[record] for record in sorted(buffered) if record not in self.held[name]
                }
                added[name] = self._new_rows(lacking, group.rows)
                slices = [piece for record in lacking.values() for piece in record.slices]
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
                    good = rows[~among(rows["record"], self.skipped)].reset_index(drop=True)
                    grown = self.groups[name].model_copy(update={"rows": self.groups[name].rows + len(rows)})
                    grown = grown.with_feature_rows({part.key: grown.rows for part in self.parts[name]})
                    self.groups[name] = grown
                    changes[name] = grown, self.reuse.describe(good)
            if changes:
                self.job.writer.append(changes)
            self.job.writer.clear_buffers()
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
            "_content": [self.reuse.infos[name].content for name in buffered],
            "_dropped": [record.dropped for record in buffered.values()],
        }
        return pd.DataFrame(
            {key: np.repeat(np.array(values, object), counts) for key, values in per_record.items()},
            dtype=str,
        ).assign(
            start=np.array([start for record in buffered.values() for start in record.starts], float),
            _sketch=pd.Series(
                [sketch for record in buffered.values() for sketch in record.sketches], dtype=object
            ),
            _quality=pd.Series([row for record in buffered.values() for row in record.quality], dtype=object),
            _absent=0.0,
            _row=first + np.arange(counts.sum()),
        )


def _table_rows(group: Group, part: PooledPart) -> int:
    return group.features[part.key].rows if part.key in group.features else 0
