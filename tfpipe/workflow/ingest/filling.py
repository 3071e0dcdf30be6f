"""The last part of ingestion: a worker transforms buffered segments, pools them, and writes whole shards."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from tfpipe.archive import Layout
from tfpipe.core.arrays import Array
from tfpipe.features.pooling import PooledPart, pool
from tfpipe.features.rounding import rounded_cubes, rounded_features
from tfpipe.store.chunks import Shard, read_rows
from tfpipe.store.layout import BUFFERS, Group
from tfpipe.store.lock import Permit
from tfpipe.study import Representation
from tfpipe.tfr import KINDS
from tfpipe.workflow.ingest.workers import OF_BEATS, BufferSlice

ChunkRow = tuple[int, list[BufferSlice]]
"""The first row to fill, and the slices that fill it and the rest of its chunk."""


def cubes_of(signals: Array, representation: Representation, layout: Layout, group: Group) -> Array:
    """The cubes of `signals` (n, channel, samples), at the precision of the `group`."""
    with np.errstate(over="ignore", invalid="ignore"):
        cubes = representation.plan(layout)(signals)
    return rounded_cubes(cubes, group.attributes["quantity"]) if group.rounded else cubes


@dataclass(frozen=True)
class Filler:
    """Computes shards of one group, and of its feature tables while the cubes are at hand."""

    permit: Permit
    group: Group
    representation: Representation
    layout: Layout
    parts: Sequence[PooledPart]
    """Those whose tables have chunks of their own."""

    def fill_shards(self, shards: list[list[ChunkRow]]) -> list[int]:
        """Compute some of what `split_slices` gives. Returns the rows that are not finite."""
        return [row for chunk_rows in shards for row in self._fill(chunk_rows)]

    def pool_shards(self, firsts: Sequence[int]) -> None:
        """From the stored cubes, for the tables that lack the shards which begin with these rows."""
        group = self.group
        for first in firsts:
            end = min(first + group.shard_segments, group.rows)
            lacking = [part for part in self.parts if group.features[part.key].rows < end]
            shards = [Shard(self.permit.store, group.table(part.key), first) for part in lacking]
            for rows in group.chunks_of_shard(first):
                cubes = read_rows(self.permit.store, group, rows)
                for shard, values in zip(shards, self._pooled(lacking, cubes, _finite(cubes)), strict=True):
                    shard.add(values)
            for shard in shards:
                self.permit.check()
                shard.write(durable=shard.group.rows > first)

    def _fill(self, chunk_rows: list[ChunkRow]) -> list[int]:
        group = self.group
        arrays = [group] * group.has_cubes + [group.table(part.key) for part in self.parts]
        shards = [Shard(self.permit.store, array, chunk_rows[0][0]) for array in arrays]
        overflowing = []
        for first, slices in chunk_rows:
            cubes = self._cubes(slices)
            finite = _finite(cubes) | KINDS[self.representation.kind].from_beats  # those may have gaps
            overflowing += (first + np.flatnonzero(~finite)).tolist()
            tables = self._pooled(self.parts, cubes, finite)
            for shard, values in zip(shards, [cubes] * group.has_cubes + tables, strict=True):
                shard.add(values)
        for shard in shards:
            self.permit.check()
            shard.write()
        return overflowing

    def _cubes(self, slices: list[BufferSlice]) -> Array:
        layout = self.layout
        channels = len(layout.channels)
        if KINDS[self.representation.kind].from_beats:  # the one heart is that of every channel
            rows = self._buffered(slices, OF_BEATS, len(self.group.frequency))
            return np.repeat(rows[:, None, :, None], channels, axis=1)
        signals = self._buffered(slices, "", channels * layout.samples).reshape(-1, channels, layout.samples)
        return cubes_of(signals, self.representation, layout, self.group)

    def _buffered(self, slices: list[BufferSlice], ending: str, width: int) -> Array:
        read = self.permit.store.read
        size = 4 * width
        content = b"".join(
            read(f"{BUFFERS}/{n}{ending}", at * size, (at + count) * size) for n, at, count in slices
        )
        return np.frombuffer(content, "<f4").reshape(-1, width)

    def _pooled(self, parts: Sequence[PooledPart], cubes: Array, finite: Array) -> list[Array]:
        """As (n, 1, feature, 1). Rows that are not finite belong to no live segment, and stay NaN."""
        tables = [np.full((len(cubes), 1, part.width, 1), np.nan, np.float32) for part in parts]
        if parts and finite.any():
            axes = self.group.axes
            with np.errstate(over="ignore", invalid="ignore"):
                pooled = pool(parts, axes, cubes if finite.all() else cubes[finite])
            for table, part, values in zip(tables, parts, pooled, strict=True):
                table[finite, 0, :, 0] = (
                    rounded_features(values, part, axes) if self.group.rounded else values
                )
        return tables


def _finite(cubes: Array) -> Array:
    """Of each cube, and of its bands' sums, which later steps take."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.isfinite(cubes @ np.ones(cubes.shape[-1], np.float32)).all(axis=(1, 2)))


def split_slices(slices: list[BufferSlice], group: Group) -> list[list[ChunkRow]]:
    """The `slices` that are to follow the group's last row, by shard and by chunk row."""
    chunk_rows = _by_chunk_row(slices, group.rows, group.chunks[0])
    return [list(shard) for _, shard in groupby(chunk_rows, lambda each: each[0] // group.shard_segments)]


def _by_chunk_row(slices: list[BufferSlice], first: int, step: int) -> Iterator[ChunkRow]:
    pieces: list[BufferSlice] = []
    row = first
    for name, start, count in slices:
        while count:
            taken = min(count, step - row % step)
            if pieces and pieces[-1][0] == name and sum(pieces[-1][1:]) == start:
                pieces[-1] = (name, pieces[-1][1], pieces[-1][2] + taken)
            else:
                pieces.append((name, start, taken))
            row += taken
            start += taken
            count -= taken
            if row % step == 0:
                yield first, pieces
                first = row
                pieces = []
    if pieces:
        yield first, pieces
