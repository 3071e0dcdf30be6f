"""Stored features in their context, as a worker reads them: some segments at a time, never all at once."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import ArrayCubes, Folding, Training
from tfpipe.core.sampling import draw, evenly
from tfpipe.features.context import BaselineFeatures, Context, RecordFeatures
from tfpipe.features.reference import Reference, reference_of, typical_of, without_channels
from tfpipe.io.folder import Folder
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.segments.quality import ChannelNorms
from tfpipe.store.layout import Group, chunk_runs, read_chunk, read_rows
from tfpipe.study.inputs import MethodInput

CACHE_BYTES = 2**25
"""Of chunks that are kept, since a record is read for its baseline and then again."""
STREAMED_BYTES = 2**24
REFERENCE_SEGMENTS, REFERENCE_VALUES = 256, 2**23


@dataclass(frozen=True)
class StoredFeatures:
    """The segments of `timeline`, which lie in these `rows` of each representation."""

    store: Folder
    groups: Mapping[str, Group]
    rows: Mapping[str, Array]
    sources: Mapping[str, MethodInput]
    context: Context
    timeline: Timeline
    by_subject: bool
    """Whether a subject's records share a baseline."""
    most: int
    """The segments in a training sample."""
    quality: Array | None = None
    """(segment, channel), if any channel has to be replaced."""
    replaced: tuple[Array, Array] | None = None
    """Which those are (segment, channel), and the typical features of one training set."""

    @property
    def fit_whole(self) -> bool:
        """Whether all training sets can share one table of all segments."""
        return len(self.timeline.start) <= self.most and self.quality is None

    def weighted(self, weights: Mapping[str, Array]) -> "StoredFeatures":
        """With the band weights of a stationary part, which come by representation."""
        sources = {name: replace(source, weights=weights.get(name)) for name, source in self.sources.items()}
        return replace(self, sources=sources)

    def reference(self, training: Array, most: int = REFERENCE_SEGMENTS) -> Reference:
        """From a few of the segments `training` (bool), whose channels are all good if there are such."""
        rows = np.flatnonzero(training)
        if self.quality is not None:
            good = ~ChannelNorms.of(self.quality[rows]).replaceable(self.quality[rows]).any(axis=1)
            rows = rows[good] if good.any() else rows
        rows = rows[evenly(len(rows), min(most, max(16, REFERENCE_VALUES // self.context.width)))]
        return reference_of(_FeatureReader(self).read(0, rows), self.context.matrices)

    def centre(self, training: Array) -> Array:
        """The typical cube of a few of the segments `training` (bool), in its context."""
        rows = np.flatnonzero(training)
        most = min(REFERENCE_SEGMENTS // 4, max(16, REFERENCE_VALUES // self.context.size))
        return typical_of(_FeatureReader(self).cubes(rows[evenly(len(rows), most)]), self.context.matrices)

    def summed_up(self, name: str, segments: Array, function: Callable[[Array], Array]) -> Array:
        """`function` of the stored cubes of some `segments` in one representation, a chunk at a time."""
        group, rows = self.groups[name], self.rows[name][segments]
        return np.concatenate(
            [function(read_rows(self.store, group, rows[run])) for run in chunk_runs(rows, group.chunks[0])]
        )

    def for_training(self, training: Array) -> "StoredFeatures":
        """With the bad channels replaced, from what the segments `training` (bool) alone are like."""
        if self.quality is None:
            return self
        bad = ChannelNorms.of(self.quality[training]).replaceable(self.quality)
        return replace(self, replaced=(bad, self.reference(training, REFERENCE_SEGMENTS // 4)["typical"]))

    def load(self) -> ArrayCubes:
        return ArrayCubes(_FeatureReader(self).cubes(np.arange(len(self.timeline.start))))

    def sample(self, folding: Folding, training: Training) -> tuple[ArrayCubes, Folding, Array]:
        """A draw from one training set: its cubes, their folds and labels, and what each stands for."""
        drawn, sample_weight = draw(np.where(folding.rows(training), folding.labels, -1), self.most)
        return ArrayCubes(_FeatureReader(self).cubes(drawn)), folding.take(drawn), sample_weight

    def stream(self, wanted: Array) -> Iterator[Array]:
        """The cubes of the rising segments `wanted`, some megabytes at a time."""
        reader, step = _FeatureReader(self), max(1, STREAMED_BYTES // (4 * self.context.size))
        return (reader.cubes(wanted[start : start + step]) for start in range(0, len(wanted), step))


class _FeatureReader:
    def __init__(self, stored: StoredFeatures) -> None:
        self.stored, timeline = stored, stored.timeline
        self.ends = np.r_[timeline.firsts, len(timeline.start)]
        self.owners = (
            timeline.subject[timeline.firsts] if stored.by_subject else np.arange(len(timeline.firsts))
        )
        self.last: tuple[int, BaselineFeatures | None] = (-1, None)
        self.columns: list[tuple[str, int, Callable[[Array], Array]]] = []
        cached = CACHE_BYTES // (4 * stored.context.width)
        for name, source in stored.sources.items():
            group = stored.groups[name]
            if source.is_stored:
                for part in source.parts:
                    table = group.table(part.key)
                    chunk = lru_cache(max(2, cached // group.chunks[0]))(partial(_chunk, stored.store, table))
                    self.columns.append((name, part.width, partial(_from_table, chunk, group.chunks[0])))
            else:
                self.columns.append((name, source.width, partial(_from_cubes, stored.store, group, source)))

    def read(self, first: int, places: Array) -> Array:
        values, column = np.empty((len(places), self.stored.context.width), np.float32), 0
        for name, width, read in self.columns:
            rows = self.stored.rows[name][first + places]
            for run in chunk_runs(rows, self.stored.groups[name].chunks[0]):
                values[run, column : column + width] = read(rows[run])
            column += width
        if self.stored.replaced:
            bad, typical = self.stored.replaced
            return without_channels(values, bad[first + places], typical, self.stored.context)
        return values

    def _record(self, number: int) -> RecordFeatures:
        first, end = self.ends[number : number + 2]
        return RecordFeatures(self.stored.timeline.start[first:end], partial(self.read, first))

    def _baseline(self, number: int) -> BaselineFeatures | None:
        owner = self.owners[number]
        if owner != self.last[0]:
            sharing = np.flatnonzero(self.owners == owner).tolist() if self.stored.by_subject else [number]
            self.last = owner, self.stored.context.baseline([self._record(each) for each in sharing])
        return self.last[1]

    def cubes(self, wanted: Array) -> Array:
        context, timeline = self.stored.context, self.stored.timeline
        cubes, done = np.empty((len(wanted), *context.shape), np.float32), 0
        for own in (
            [wanted]
            if context.keys.is_alone
            else np.split(wanted, np.flatnonzero(np.diff(timeline.record[wanted])) + 1)
        ):
            if context.keys.is_alone:
                blocks = context.blocks(RecordFeatures(timeline.start, partial(self.read, 0)), None, own)
            else:
                number = timeline.record[own[0]]
                blocks = context.blocks(self._record(number), self._baseline(number), own - self.ends[number])
            for _, block in blocks:
                cubes[done : done + len(block)] = block
                done += len(block)
        return cubes


def _chunk(store: Folder, table: Group, chunk_row: int) -> Array:
    return read_chunk(store, table, chunk_row, next(table.slabs()))[:, 0, :, 0]


def _from_table(chunk: Callable[[int], Array], step: int, rows: Array) -> Array:
    first = rows[0] % step
    return np.asarray(
        chunk(rows[0] // step)[slice(first, first + len(rows)) if (np.diff(rows) == 1).all() else rows % step]
    )


def _from_cubes(store: Folder, group: Group, source: MethodInput, rows: Array) -> Array:
    return source(read_rows(store, group, rows))
