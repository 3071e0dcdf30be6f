"""Stored cubes as the numerical code reads them: in one process, or spread over the cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Literal, TypeVar

import numpy as np

from tfpipe.arrays import Array
from tfpipe.cubes import ALL, BLOCK_BYTES, ArrayCubes, Cubes, Features, add, in_order
from tfpipe.folder import Folder
from tfpipe.pipeline.cluster import Call, Cluster
from tfpipe.store.layout import Group, read_rows
from tfpipe.view import Lens

T = TypeVar("T")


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
        step = max(1, most // self.group.chunks[0]) * self.group.chunks[0]
        ends = [0, *(np.flatnonzero(np.diff(self.rows // step)) + 1), len(self.rows)]
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def _read(self, run: slice, rows: slice, see: Callable[[Array, slice], Array]) -> Array:
        _, channels, bands, times = self.shape
        first, last, _ = rows.indices(channels * bands)
        stored = self.rows[run]
        block = np.empty((len(stored), last - first, times), np.float32)
        ends = [0, *(np.flatnonzero(np.diff(stored // self.group.chunks[0])) + 1), len(stored)]
        for slab in self.group.slabs():
            held = _flat(self.group, slab)
            low, high = max(first, held.start), min(last, held.stop)
            for start, stop in pairwise(ends) if low < high else ():
                chunk = read_rows(self.store, self.group, stored[start:stop], slab).reshape(
                    stop - start, -1, times
                )
                block[start:stop, low - first : high - first] = see(
                    chunk[:, low - held.start : high - held.start], slice(low, high)
                )
        return block

    def blocks(self, rows: slice = ALL) -> Iterator[tuple[Array, Array]]:
        height = len(range(self.shape[1] * self.shape[2])[rows])
        for run in self._runs(BLOCK_BYTES // (4 * height * self.shape[3])):
            yield self.index[run], self._read(run, rows, self.lens.scaled)

    def sample(self) -> Array:
        return self._read(self._runs(1)[0], ALL, self.lens.scaled)

    def seen(self) -> list[tuple[Array, Array]]:
        """Segment numbers and what the lens makes of their whole cubes."""
        return [
            (self.index[run], self.lens(read_rows(self.store, self.group, self.rows[run])))
            for run in self._runs(1)
        ]

    def load(self) -> ArrayCubes:
        values = np.empty(self.shape, np.float32)
        for run in self._runs(1):
            values[self.index[run]] = self.unfold(self._read(run, ALL, self.lens.scaled))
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
        return self.cluster.run_all([partial(_few, self.stored.parts(self.shape[0])[0])])[0]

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

    def consume(self, jobs: Sequence[tuple[Features, int, Callable[[Array], T]]]) -> list[T]:
        """One pass serves as many projections as the workers have room for. Features stay on the workers."""
        room = self.cluster.memory * self.cluster.threads // 6
        batches: list[list[tuple[Features, int, Callable[[Array], T]]]] = [[]]
        for job in jobs:
            if batches[-1] and 4 * self.shape[0] * sum(width for _, width, _ in [*batches[-1], job]) > room:
                batches.append([])
            batches[-1].append(job)
        results: list[T] = []
        for batch in batches:
            projections = [features for features, _, _ in batch if callable(features)]
            parts = self.stored.parts(self.cluster.threads) if projections else []
            passes = [self.cluster.submit(partial(_project, projections, part)) for part in parts]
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
            results += [done[place] for place in range(len(batch))]
        return results


def _few(part: StoredCubes) -> Array:
    sample = part.sample()
    return sample[:: max(1, len(sample) // 7)][:7]


def _project(
    projections: list[Callable[[Array], Array]], part: StoredCubes
) -> list[list[tuple[Array, Array]]]:
    pieces: list[list[tuple[Array, Array]]] = [[] for _ in projections]
    for index, block in part.blocks():
        for own, projection in zip(pieces, projections, strict=True):
            own.append((index, projection(part.unfold(block))))
    return pieces


def _pick(place: int, pieces: list[T]) -> T:
    return pieces[place]


def _use(use: Callable[[Array], T], *parts: list[tuple[Array, Array]]) -> T:
    return use(in_order([piece for part in parts for piece in part]))
