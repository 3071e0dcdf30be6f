"""Stored cubes as the numerical code reads them: in one process, or spread over the cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, TypeVar

import numpy as np

from tfpipe.arrays import Array
from tfpipe.cubes import ALL, BLOCK_BYTES, ArrayCubes, Cubes, Job, Project, a_few, add, in_order
from tfpipe.folder import Folder
from tfpipe.pipeline.cluster import Call, Cluster
from tfpipe.store.layout import Group, chunk_runs, read_rows
from tfpipe.view import Lens

T = TypeVar("T")

EVEN_ENOUGH = 0.75
"""The least share of the workers' time that a split by slabs must fill."""


@dataclass
class StoredCubes(Cubes):
    """Segments `index` of `segments`, which lie in the store's `rows`, seen through a lens."""

    store: Folder
    group: Group
    lens: Lens
    segments: int
    index: Array
    rows: Array
    """Rising, so that each chunk is read once."""
    slabs: Sequence[slice]

    @classmethod
    def of(cls, store: Folder, group: Group, lens: Lens, rows: Array) -> "StoredCubes":
        order = np.argsort(rows)
        return cls(
            store, group, lens, len(rows), order, rows[order], [_flat(group, slab) for slab in group.slabs()]
        )

    def __post_init__(self) -> None:
        self.shape = (self.segments, *self.group.cube_shape)

    @property
    def nbytes(self) -> int:
        return self.segments * self.group.cube_bytes

    def _runs(self, most: int) -> list[slice]:
        """Stretches of `rows` that are whole chunk rows, about `most` rows long."""
        return chunk_runs(self.rows, max(1, most // self.group.chunks[0]) * self.group.chunks[0])

    def _read(self, run: slice, rows: slice) -> Array:
        _, channels, bands, times = self.shape
        first, last, _ = rows.indices(channels * bands)
        stored = self.rows[run]
        block = np.empty((len(stored), last - first, times), np.float32)
        for slab in self.group.slabs():
            held = _flat(self.group, slab)
            low, high = max(first, held.start), min(last, held.stop)
            for own in chunk_runs(stored, self.group.chunks[0]) if low < high else ():
                chunk = read_rows(self.store, self.group, stored[own], slab)
                values = chunk.reshape(len(chunk), -1, times)[:, low - held.start : high - held.start]
                self.lens.scaled(values, slice(low, high), out=block[own, low - first : high - first])
        return block

    def blocks(self, rows: slice = ALL) -> Iterator[tuple[Array, Array]]:
        height = len(range(self.shape[1] * self.shape[2])[rows])
        for run in self._runs(BLOCK_BYTES // (4 * height * self.shape[3])):
            yield self.index[run], self._read(run, rows)

    def sample(self) -> Array:
        return a_few(self._read(self._runs(1)[0], ALL))

    def seen(self) -> list[tuple[Array, Array]]:
        """Segment numbers and what the lens makes of their whole cubes."""
        return [
            (self.index[run], self.lens(read_rows(self.store, self.group, self.rows[run])))
            for run in self._runs(1)
        ]

    def load(self) -> ArrayCubes:
        values = np.empty(self.shape, np.float32)
        for run in self._runs(1):
            values[self.index[run]] = self.unfold(self._read(run, ALL))
        return ArrayCubes(values)

    def parts(self, count: int, along: str = "segments") -> list["StoredCubes"]:
        if along == "slabs":
            return [replace(self, slabs=self.slabs[i::count]) for i in range(min(count, len(self.slabs)))]
        runs = self._runs(1)
        shares = np.array_split(np.arange(len(runs)), min(count, len(runs)))
        spans = [slice(runs[share[0]].start, runs[share[-1]].stop) for share in shares]
        return [replace(self, index=self.index[span], rows=self.rows[span]) for span in spans]


def _flat(group: Group, slab: tuple[slice, slice]) -> slice:
    """A slab holds whole channels, or bands of one channel: either way a run of rows."""
    bands = len(group.frequency)
    return slice(slab[0].start * bands + slab[1].start, (slab[0].stop - 1) * bands + slab[1].stop)


class SpreadCubes(Cubes):
    """For the client. Every pass runs on the workers, and only its merged statistics come back."""

    def __init__(self, cluster: Cluster, stored: StoredCubes) -> None:
        self.cluster, self.stored, self.shape, self.slabs = cluster, stored, stored.shape, stored.slabs

    def blocks(self, rows: slice = ALL) -> Iterator[tuple[Array, Array]]:
        raise TypeError("the client does not read cubes; ask for a pass with `total` or `consume`")

    def sample(self) -> Array:
        return self._sample

    @cached_property
    def _sample(self) -> Array:
        return self.cluster.run_all([self.stored.parts(self.shape[0])[0].sample])[0]

    def total(
        self,
        summarise: Callable[[Cubes], Any],
        merge: Callable[[Any, Any], Any] = add,
        along: Literal["segments", "slabs"] = "segments",
    ) -> Any:
        futures = [
            self.cluster.submit(partial(summarise, part))
            for part in self.stored.parts(self.cluster.threads, along)
        ]
        while len(futures) > 1:
            pairs = [futures[i : i + 2] for i in range(0, len(futures), 2)]
            futures = [self.cluster.submit(merge, *pair) if len(pair) == 2 else pair[0] for pair in pairs]
            del pairs
        return futures[0].result()

    def by_slabs(self, function: Callable[[Cubes], T]) -> list[T]:
        """A worker with a slab to itself sends no statistics. That needs slabs enough to keep all busy."""
        slabs, threads = len(self.slabs), self.cluster.threads
        if slabs < EVEN_ENOUGH * threads * -(-slabs // threads):
            return [function(self)]
        return self.cluster.run_all([partial(function, part) for part in self.stored.parts(slabs, "slabs")])

    @property
    def room(self) -> int:
        return self.cluster.memory * self.cluster.threads // 6

    def serve(self, batch: Sequence[Job[T]], prepare: Callable[[], Project] | None) -> list[T]:
        """Features stay on the workers."""
        parts = self.stored.parts(self.cluster.threads)
        passes = [self.cluster.submit(partial(part.project, prepare)) for part in parts] if prepare else []
        calls, place = [], 0
        for features, _, use in batch:
            if callable(features):
                pieces = [self.cluster.submit(partial(_pick, place), each) for each in passes]
                calls.append(Call(partial(_use, use), pieces))
                place += 1
            else:
                calls.append(Call(partial(use, features)))
        del passes
        done = {place: future.result() for place, future in self.cluster.as_done(enumerate(calls))}
        return [done[place] for place in range(len(batch))]


def _pick(place: int, pieces: list[T]) -> T:
    return pieces[place]


def _use(use: Callable[[Array], T], *parts: list[tuple[Array, Array]]) -> T:
    return use(in_order([piece for part in parts for piece in part]))
