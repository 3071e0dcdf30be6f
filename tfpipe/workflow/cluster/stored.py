"""Stored cubes as the numerical code reads them: in one process, or spread over the cluster."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, TypeVar

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import ALL, BLOCK_BYTES, ArrayCubes, Consumer, Cubes, Project, a_few, add, in_order
from tfpipe.io.folder import Folder
from tfpipe.store.chunks import read_rows
from tfpipe.store.layout import Group, chunk_runs
from tfpipe.study.inputs import MethodInput
from tfpipe.workflow.cluster.client import Call, Cluster
from tfpipe.workflow.cluster.features import StoredFeatures

T = TypeVar("T")

EVEN_ENOUGH = 0.75
"""Work is split by slabs only if that keeps the workers busy for at least this share of the time."""


@dataclass(kw_only=True)
class StoredCubes(Cubes):
    """The cubes in the store's `rows`, as a method sees them. They are the segments `index` of `segments`."""

    store: Folder
    group: Group
    method_input: MethodInput
    segments: int
    index: Array
    rows: Array
    """Rising, so that each chunk is read once."""
    slabs: Sequence[slice]
    """The ranges of bands, counted through all channels, that the store's chunks hold."""
    as_features: StoredFeatures | None = None
    """The same cubes, if they have to be harmonised or have bad channels. It knows how to correct them."""

    @classmethod
    def of(cls, store: Folder, group: Group, method_input: MethodInput, rows: Array) -> "StoredCubes":
        order = np.argsort(rows)
        return cls(
            store=store,
            group=group,
            method_input=method_input,
            segments=len(rows),
            index=order,
            rows=rows[order],
            slabs=[_band_range(group, slab) for slab in group.slabs],
        )

    def __post_init__(self) -> None:
        self.shape = (self.segments, *self.group.cube_shape)

    @property
    def nbytes(self) -> int:
        return self.segments * self.group.cube_bytes

    def weighted(self, weights: Mapping[str, Array]) -> "StoredCubes":
        """With the band weights of a stationary part, which come by representation."""
        method_input = replace(self.method_input, weights=weights.get(self.group.name))
        return replace(
            self,
            method_input=method_input,
            as_features=self.as_features and self.as_features.weighted(weights),
        )

    @property
    def has_bad_channels(self) -> bool:
        return self.as_features is not None and self.as_features.quality is not None

    def for_training(self, training: Array) -> "StoredCubes":
        """With the bad channels replaced, from what the segments `training` (bool) alone are like."""
        return replace(self, as_features=self.as_features and self.as_features.for_training(training))

    def _stretches(self, most: int) -> list[slice]:
        """Stretches of `rows` that are whole chunk rows, about `most` rows long."""
        return chunk_runs(self.rows, max(1, most // self.group.chunks[0]) * self.group.chunks[0])

    def _read(self, stretch: slice, band_range: slice) -> Array:
        """The values (segment, band, time) of a stretch of `rows`. A correction needs all the bands."""
        if not self.as_features:
            return self._scaled(stretch, band_range)
        block = self._scaled(stretch, ALL)
        corrected = self.as_features.corrected(block.reshape(len(block), -1), self.index[stretch])
        return np.ascontiguousarray(corrected.reshape(block.shape)[:, band_range])

    def _scaled(self, stretch: slice, band_range: slice) -> Array:
        _, channels, bands, times = self.shape
        first, last, _ = band_range.indices(channels * bands)
        stored = self.rows[stretch]
        block = np.empty((len(stored), last - first, times), np.float32)
        for slab in self.group.slabs:
            held = _band_range(self.group, slab)
            low, high = max(first, held.start), min(last, held.stop)
            if low >= high:
                continue
            for run in chunk_runs(stored, self.group.chunks[0]):
                chunk = read_rows(self.store, self.group, stored[run], slab)
                values = chunk.reshape(len(chunk), -1, times)[:, low - held.start : high - held.start]
                self.method_input.scaled(values, slice(low, high), out=block[run, low - first : high - first])
        return block

    def blocks(self, band_range: slice = ALL) -> Iterator[tuple[Array, Array]]:
        height = len(range(self.shape[1] * self.shape[2])[ALL if self.as_features else band_range])
        for stretch in self._stretches(BLOCK_BYTES // (4 * height * self.shape[3])):
            yield self.index[stretch], self._read(stretch, band_range)

    def sample(self) -> Array:
        return a_few(self._read(self._stretches(1)[0], ALL))

    def load(self) -> ArrayCubes:
        values = np.empty(self.shape, np.float32)
        for stretch in self._stretches(1):
            values[self.index[stretch]] = self.as_cubes(self._read(stretch, ALL))
        return ArrayCubes(values)

    def parts(self, count: int, along: str = "segments") -> list["StoredCubes"]:
        if along == "slabs":
            return [replace(self, slabs=self.slabs[i::count]) for i in range(min(count, len(self.slabs)))]
        stretches = self._stretches(1)
        shares = np.array_split(np.arange(len(stretches)), min(count, len(stretches)))
        spans = [slice(stretches[share[0]].start, stretches[share[-1]].stop) for share in shares]
        return [replace(self, index=self.index[span], rows=self.rows[span]) for span in spans]


def _band_range(group: Group, slab: tuple[slice, slice]) -> slice:
    """A slab holds whole channels, or bands of one channel: either way a range of bands."""
    bands = len(group.frequency)
    return slice(slab[0].start * bands + slab[1].start, (slab[0].stop - 1) * bands + slab[1].stop)


class SpreadCubes(Cubes):
    """For the client. Every pass runs on the workers, and only its merged statistics come back."""

    def __init__(self, cluster: Cluster, stored: StoredCubes) -> None:
        self.cluster = cluster
        self.stored = stored
        self.shape = stored.shape
        self.slabs = stored.slabs

    def weighted(self, weights: Mapping[str, Array]) -> "SpreadCubes":
        return SpreadCubes(self.cluster, self.stored.weighted(weights)) if weights else self

    def for_training(self, training: Array) -> "SpreadCubes":
        if not self.stored.has_bad_channels:
            return self
        return SpreadCubes(
            self.cluster, self.cluster.run_all([partial(self.stored.for_training, training)])[0]
        )

    def blocks(self, band_range: slice = ALL) -> Iterator[tuple[Array, Array]]:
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
        return merged(self.cluster, futures, merge).result()

    def by_slabs(self, function: Callable[[Cubes], T]) -> list[T]:
        """A worker with a slab to itself sends no statistics. That needs slabs enough to keep all busy."""
        slabs = len(self.slabs)
        threads = self.cluster.threads
        if slabs < EVEN_ENOUGH * threads * -(-slabs // threads):
            return [function(self)]
        return self.cluster.run_all([partial(function, part) for part in self.stored.parts(slabs, "slabs")])

    @property
    def room(self) -> int:
        return self.cluster.memory * self.cluster.threads // 6

    def serve(self, batch: Sequence[Consumer[T]], prepare: Callable[[], Project] | None) -> list[T]:
        """Project on the workers, and give each consumer its features there."""
        parts = self.stored.parts(self.cluster.threads)
        passes = [self.cluster.submit(partial(part.project, prepare)) for part in parts] if prepare else []
        calls = []
        projected = 0
        for features, _, use in batch:
            if callable(features):
                pieces = [self.cluster.submit(partial(_pick, projected), future) for future in passes]
                calls.append(Call(partial(_use, use), pieces))
                projected += 1
            else:
                calls.append(Call(partial(use, features)))
        del passes
        done = {index: future.result() for index, future in self.cluster.as_done(enumerate(calls))}
        return [done[index] for index in range(len(batch))]


def merged(cluster: Cluster, futures: list[Any], merge: Callable[[Any, Any], Any]) -> Any:
    """The future of all results, merged in pairs on the workers. It empties the list, which frees them."""
    while len(futures) > 1:
        pairs = [futures[i : i + 2] for i in range(0, len(futures), 2)]
        futures[:] = [cluster.submit(merge, *pair) if len(pair) == 2 else pair[0] for pair in pairs]
        del pairs
    return futures.pop()


def _pick(index: int, pieces: list[T]) -> T:
    return pieces[index]


def _use(use: Callable[[Array], T], *parts: list[tuple[Array, Array]]) -> T:
    return use(in_order([piece for part in parts for piece in part]))
