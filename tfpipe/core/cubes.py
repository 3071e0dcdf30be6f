"""Cubes that are read block by block, and the folds and training sets of their segments.

Every measure and projection is written as passes over `Cubes`. A pass runs in this process here, and over
a cluster in `tfpipe.workflow.cluster.stored`; the code that asks for it cannot tell the difference.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np

from tfpipe.core.arrays import Array

FEW_FOLDS = 64
"""With more, as when each subject is a fold, a tuple for each training set would grow with their square."""
ALL = slice(None)
BLOCK_BYTES = 2**25
STATISTICS_BYTES = 2**27
"""What the statistics of one pass may take. Larger jobs are split into several passes."""

T = TypeVar("T")
Shape = tuple[int, int, int, int]
Features = Callable[[Array], Array] | Array
"""A function from cubes (n, channel, frequency, time) to features (n, d), or all its results."""
Consumer = tuple[Features, int, Callable[[Array], T]]
"""Features, their number d, and a function that is applied to their table (segment, d)."""
Project = Callable[[Array], list[Array]]
"""From cubes to the features of several consumers."""


@dataclass(frozen=True)
class ManyFolds:
    """The sorted folds `among`, except the fold `without`. It iterates and sorts like their tuple.

    Many sets share one `among`. That is a range if it holds all folds.
    """

    among: range | tuple[int, ...]
    without: int | None = None

    def __iter__(self) -> Iterator[int]:
        return (fold for fold in self.among if fold != self.without)

    def __len__(self) -> int:
        return len(self.among) - (self.without is not None)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        folds = np.arange(len(self.among)) if isinstance(self.among, range) else np.array(self.among)
        return np.asarray(folds if self.without is None else folds[folds != self.without], dtype)

    def __hash__(self) -> int:
        return hash((len(self.among), *self.among[:8], self.without or 0))

    def __lt__(self, other: "Training") -> bool:
        return _precedes(self, other)

    def __gt__(self, other: "Training") -> bool:
        return _precedes(other, self)


Training = tuple[int, ...] | ManyFolds
"""The folds that make up one training set."""


def some_folds(among: range | tuple[int, ...], without: int | None = None) -> Training:
    """The folds `among` except `without`: a plain tuple if they are few, else `ManyFolds`."""
    folds = ManyFolds(among, without)
    return folds if len(among) > FEW_FOLDS else tuple(folds)


def one_of_many(training: Training) -> int | None:
    """The fold that is left out, if the set has all the others of many."""
    return training.without if isinstance(training, ManyFolds) and isinstance(training.among, range) else None


def _precedes(one: Training, other: Training) -> bool:
    """The order of tuples, without going through all folds where each set leaves out just one."""
    first, second = one_of_many(one), one_of_many(other)
    if first is not None and second is not None:
        return first > second
    return next((a < b for a, b in zip(one, other, strict=False) if a != b), len(one) < len(other))


def add(left: Any, right: Any) -> Any:
    """Merge two summaries that add up: arrays, or sequences of such summaries."""
    if isinstance(left, list | tuple):
        return [add(a, b) for a, b in zip(left, right, strict=True)]
    return left + right


class Cubes(ABC):
    """float32 values (segment, channel, frequency, time). Bands are numbered through all channels."""

    shape: Shape
    slabs: Sequence[slice]
    """Ranges of bands that are cheap to read without the others."""

    @abstractmethod
    def blocks(self, band_range: slice = ALL) -> Iterator[tuple[Array, Array]]:
        """Yield segment numbers (n,) and their values (n, band, time), in any order. Do not write to them."""

    def tiles(self, most: int) -> Iterator[slice]:
        """The slabs, each cut evenly into ranges of `most` bands or fewer."""
        for slab in self.slabs:
            height = slab.stop - slab.start
            count = math.ceil(height / max(most, 1))
            step = math.ceil(height / count)
            yield from (
                slice(band, min(band + step, slab.stop)) for band in range(slab.start, slab.stop, step)
            )

    def sample(self) -> Array:
        """A sample (n, band, time) of at most seven segments."""
        return a_few(next(self.blocks())[1])

    def total(
        self,
        summarise: Callable[["Cubes"], Any],
        merge: Callable[[Any, Any], Any] = add,
        along: Literal["segments", "slabs"] = "segments",
    ) -> Any:
        """One pass: summarise parts that each hold some of the segments (or slabs), and merge."""
        return summarise(self)

    def gather(self, band_range: slice = ALL) -> Array:
        """The values (segment, band, time) themselves, for a method that additive statistics cannot serve."""
        return in_order(self.total(partial(_blocks_of, band_range), operator.add))

    def by_slabs(self, function: Callable[["Cubes"], T]) -> list[T]:
        """`function` of parts that each hold all segments of some slabs. It may make passes of its own."""
        return [function(self)]

    @property
    def room(self) -> int:
        """Bytes for the features that one pass makes."""
        return STATISTICS_BYTES

    def consume(self, consumers: Sequence[Consumer[T]], together: Callable[[list[Any]], Project]) -> list[T]:
        """The result of each consumer. One pass serves as many as there is room for, applied `together`."""
        batches: list[list[Consumer[T]]] = []
        batch_bytes = 0
        for consumer in consumers:
            size = 4 * self.shape[0] * consumer[1]
            if not batches or batch_bytes + size > self.room:
                batches.append([])
                batch_bytes = 0
            batches[-1].append(consumer)
            batch_bytes += size
        results: list[T] = []
        for batch in batches:
            functions = [features for features, _, _ in batch if callable(features)]
            results += self.serve(batch, partial(together, functions) if functions else None)
        return results

    def serve(self, batch: Sequence[Consumer[T]], prepare: Callable[[], Project] | None) -> list[T]:
        """One pass of `consume`. `prepare` is None when every consumer brings its table."""
        tables = map(in_order, self.project(prepare) if prepare else ())
        return [use(next(tables) if callable(features) else features) for features, _, use in batch]

    def project(self, prepare: Callable[[], Project]) -> list[list[tuple[Array, Array]]]:
        """For each of the projections, pairs of segment numbers and features."""
        project = prepare()
        by_block = [
            [(index, features) for features in project(self.as_cubes(block))]
            for index, block in self.blocks()
        ]
        return [list(pieces) for pieces in zip(*by_block, strict=True)]

    def as_cubes(self, block: Array) -> Array:
        """A block of all bands, as (n, channel, frequency, time)."""
        return block.reshape(len(block), *self.shape[1:])


def _blocks_of(band_range: slice, part: Cubes) -> list[tuple[Array, Array]]:
    return list(part.blocks(band_range))


def a_few(block: Array) -> Array:
    """At most seven segments of a block, evenly spread."""
    return block[:: max(1, len(block) // 7)][:7]


def in_order(pieces: Sequence[tuple[Array, Array]]) -> Array:
    """Join pairs of segment numbers and values into the values of segments 0, 1, 2 and so on."""
    first = pieces[0][1]
    if len(pieces) == 1 and (np.diff(pieces[0][0]) == 1).all():
        return first
    joined = np.empty((sum(len(index) for index, _ in pieces), *first.shape[1:]), first.dtype)
    for index, values in pieces:
        joined[index] = values
    return joined


class ArrayCubes(Cubes):
    """Cubes in memory. A feature table (segment, d) counts as d bands of one instant."""

    def __init__(self, values: Array) -> None:
        if values.ndim == 2:
            values = values[:, None, :, None]
        segments, channels, bands, times = self.shape = values.shape
        self.values = np.ascontiguousarray(values, np.float32).reshape(segments, channels * bands, times)
        step = max(1, BLOCK_BYTES // (4 * segments * times))
        self.slabs = [slice(i, min(i + step, channels * bands)) for i in range(0, channels * bands, step)]

    def gather(self, band_range: slice = ALL) -> Array:
        return self.values[:, band_range]

    def project(self, prepare: Callable[[], Project]) -> list[list[tuple[Array, Array]]]:
        """Features that are the values themselves come in one piece, which spares a copy of them."""
        table = self.values.reshape(len(self.values), -1)

        def unchanged(piece: Array) -> bool:
            return (
                piece.shape[1:] == table.shape[1:]
                and piece.flags.c_contiguous
                and np.may_share_memory(piece, table)
            )

        return [
            [(np.arange(len(table)), table)] if unchanged(pieces[0][1]) else pieces
            for pieces in super().project(prepare)
        ]

    def blocks(self, band_range: slice = ALL) -> Iterator[tuple[Array, Array]]:
        values = self.values[:, band_range]
        step = max(1, BLOCK_BYTES // values[0].nbytes)
        for start in range(0, len(values), step):
            block = values[start : start + step]
            yield np.arange(start, start + len(block)), block


@dataclass(frozen=True)
class Folding:
    """The fold and the class of each segment, both numbered from 0.

    A segment without a label has the class -1. It is never trained on, but is scored with its fold. One in
    the fold -1 takes no part, and is taken out before anything is fitted.
    """

    fold: Array
    labels: Array
    classes: int
    subjects: Array | None = None
    """The number of each segment's subject, or record, where that is known."""
    sites: Array | None = None
    weights: Array | None = None
    """How many segments of the archive each stands for, if these are a sample."""

    @classmethod
    def whole(cls, labels: Array, classes: int, subjects: Array | None = None) -> "Folding":
        """All segments in one fold, which is the training set (0,)."""
        return cls(np.zeros(len(labels), int), labels, classes, subjects)

    def take(self, rows: Array) -> "Folding":
        known = (None if each is None else each[rows] for each in (self.subjects, self.sites, self.weights))
        return Folding(self.fold[rows], self.labels[rows], self.classes, *known)

    def _within(self, training: Training) -> Array:
        """For each fold, and last for the fold -1, whether the training set holds it."""
        folds = np.asarray(training, int)
        within = np.zeros(max(self.fold.max(initial=0), folds.max(initial=0)) + 2, bool)
        within[folds] = True
        return within

    def rows(self, training: Training) -> Array:
        """Which segments (bool) the training set holds."""
        return np.asarray(self._within(training)[self.fold] & (self.labels >= 0))

    def held_out(self, training: Training) -> Array:
        """Which segments (bool) lie in the other folds."""
        return np.asarray(~self._within(training)[self.fold] & (self.fold >= 0))

    def counts(self, training: Training) -> Array:
        return np.bincount(self.labels[self.rows(training)], minlength=self.classes)

    def groups(self, trainings: Sequence[Training]) -> tuple[Array, Array]:
        """The fewest groups of folds that all the training sets are sums of.

        Returns the group of each segment, -1 where no set holds it, and (set, group) membership.
        """
        folds = np.arange(self.fold.max() + 1)
        member = np.array([self._within(training)[folds] for training in trainings])
        used = member.any(axis=0)
        patterns, inverse = np.unique(member[:, used], axis=1, return_inverse=True)
        group = np.full(len(folds), -1)
        group[used] = inverse.ravel()
        return np.where(self.labels < 0, -1, group[self.fold]), patterns

    def cells(self, group: Array) -> Array:
        """One number for the group and the class of each segment, -1 where it has no group."""
        return np.where(group < 0, -1, group * self.classes + self.labels)
