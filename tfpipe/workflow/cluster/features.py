"""Stored features in their context, as a worker reads them: some segments at a time, never all at once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import ArrayCubes, Folding, Training
from tfpipe.core.sampling import draw, evenly
from tfpipe.features.context import Context
from tfpipe.features.harmonising import MOST_RECORDS, RecordMoments, harmonised, standard_of
from tfpipe.features.reference import Reference, reference_of, typical_of, without_channels
from tfpipe.io.folder import Folder
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.model.features import FeatureReader
from tfpipe.segments.quality import ChannelNorms
from tfpipe.store.chunks import read_chunk, read_rows
from tfpipe.store.layout import Group, chunk_runs
from tfpipe.study.inputs import MethodInput

CACHE_BYTES = 2**25
"""Of chunks that are kept, since a record is read for its baseline and then again."""
STREAMED_BYTES = 2**24
REFERENCE_SEGMENTS, REFERENCE_VALUES = 256, 2**23
Read = Callable[[Array], Array]
"""From rising segments to their features (n, width)."""


class _Columns(NamedTuple):
    """Some neighbouring features. `read` gives them (n, width) for rows that share a chunk."""

    representation: str
    width: int
    read: Callable[[Array], Array]


@dataclass(frozen=True, kw_only=True)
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
    sites: Array | None = None
    """The number of each segment's site, if the study harmonises."""
    standards: Array | None = None
    """(site, 2, width)"""

    @property
    def fit_whole(self) -> bool:
        """Whether all training sets can share one table of all segments."""
        return len(self.timeline.start) <= self.most and self.quality is None

    def weighted(self, weights: Mapping[str, Array]) -> "StoredFeatures":
        """With the band weights of a stationary part, which come by representation."""
        sources = {name: replace(source, weights=weights.get(name)) for name, source in self.sources.items()}
        return replace(self, sources=sources)

    def reference(self, training: Array) -> Reference:
        """From a few of the segments `training` (bool), whose channels are all good if there are such."""
        rows = self._reference_rows(training, self._bad_channels(training))
        return reference_of(self.reader().read(rows), self.context.matrices)

    def _reference_rows(self, training: Array, bad: Array | None) -> Array:
        good = training if bad is None else training & ~bad.any(axis=1)
        rows = np.flatnonzero(good if good.any() else training)
        most = min(REFERENCE_SEGMENTS, max(16, REFERENCE_VALUES // self.context.width))
        return rows[evenly(len(rows), most)]

    def _bad_channels(self, training: Array) -> Array | None:
        """(segment, channel), by the standards of the segments `training` (bool)."""
        if self.quality is None:
            return None
        return ChannelNorms.of(self.quality[training]).replaceable(self.quality)

    def centre(self, training: Array) -> Array:
        """The typical cube of a few of the segments `training` (bool), in its context."""
        rows = np.flatnonzero(training)
        most = min(REFERENCE_SEGMENTS // 4, max(16, REFERENCE_VALUES // self.context.size))
        return typical_of(self.reader().cubes(rows[evenly(len(rows), most)]), self.context.matrices)

    def for_training(self, training: Array) -> "StoredFeatures":
        """With the bad channels replaced, from what the segments `training` (bool) alone are like."""
        return self.for_trainings([training])[0]

    def for_trainings(self, trainings: Sequence[Array]) -> list["StoredFeatures"]:
        """`for_training` of each, from one pass over the store."""
        masks = [bad for training in trainings if (bad := self._bad_channels(training)) is not None]
        if not masks:
            return [self] * len(trainings)
        rows = list(map(self._reference_rows, trainings, masks))
        needed = np.unique(np.concatenate(rows))
        features = self.with_bad_channels()(needed)
        typical = (
            typical_of(features[np.searchsorted(needed, some)], self.context.matrices) for some in rows
        )
        return [replace(self, replaced=replaced) for replaced in zip(masks, typical, strict=True)]

    def site_standard(self, site: int) -> Array:
        """(2, width), from the features as they are stored."""
        read = replace(self, standards=None).with_bad_channels()
        bad = self._bad_channels(np.ones(len(self.timeline.start), bool))
        firsts = self.timeline.firsts
        ends = np.r_[firsts[1:], len(self.timeline.start)]
        records = np.flatnonzero(np.asarray(self.sites)[firsts] == site)
        records = records[evenly(len(records), MOST_RECORDS)]
        step = max(1, STREAMED_BYTES // (4 * self.context.width))
        total = np.zeros((2, self.context.width))
        for record in records:
            moments = RecordMoments(self.context.width)
            for first in range(firsts[record], ends[record], step):
                rows = np.arange(first, min(first + step, ends[record]))
                moments.add(read(rows), None if bad is None else bad[rows])
            total += moments.means()
        return standard_of(total / len(records), self.context)

    def corrected(self, features: Array, segments: Array) -> Array:
        """The stored `features` (n, width) of some `segments`: harmonised, and with bad channels replaced."""
        return self._replacing(self._harmonised(features, segments), segments)

    def _harmonised(self, features: Array, segments: Array) -> Array:
        if self.sites is not None and self.standards is not None:
            sites = self.sites[segments]
            for site in np.unique(sites):
                features[sites == site] = harmonised(
                    features[sites == site], self.standards[site], self.context
                )
        return features

    def _replacing(self, features: Array, segments: Array) -> Array:
        if self.replaced:
            bad, typical = self.replaced
            return without_channels(features, bad[segments], typical, self.context)
        return features

    def load(self) -> ArrayCubes:
        return ArrayCubes(self.reader().cubes(np.arange(len(self.timeline.start))))

    def sample(self, folding: Folding, training: Training) -> tuple[ArrayCubes, Folding, Array]:
        """A draw from one training set: its cubes, their folds and labels, and their sample weights."""
        drawn, sample_weight = self.drawn(folding, training)
        return ArrayCubes(self.reader().cubes(drawn)), folding.take(drawn), sample_weight

    def drawn(self, folding: Folding, training: Training) -> tuple[Array, Array]:
        """The segments of `sample`, and their weights."""
        return draw(np.where(folding.rows(training), folding.labels, -1), self.most, folding.weights)

    @property
    def streamed(self) -> int:
        """The segments in a block of `stream`."""
        return max(1, STREAMED_BYTES // (4 * self.context.size))

    def stream(self, wanted: Array) -> Iterator[Array]:
        """The cubes of the rising segments `wanted`, some megabytes at a time."""
        reader = self.reader()
        step = self.streamed
        return (reader.cubes(wanted[start : start + step]) for start in range(0, len(wanted), step))

    def reader(self, with_bad_channels: Read | None = None) -> FeatureReader:
        """The readers of several training sets may share one `with_bad_channels`, and so its cache."""
        read = with_bad_channels or self.with_bad_channels()
        return FeatureReader(
            lambda segments: self._replacing(read(segments), segments),
            self.context,
            self.timeline,
            by_subject=self.by_subject,
        )

    def with_bad_channels(self) -> Read:
        """Reads what is the same for all training sets. It has a cache of chunks to itself."""
        columns: list[_Columns] = []
        cached_rows = CACHE_BYTES // (4 * self.context.width)
        for name, source in self.sources.items():
            group = self.groups[name]
            if not source.is_stored:
                columns.append(_Columns(name, source.width, partial(_from_cubes, self.store, group, source)))
                continue
            for part in source.parts:
                cache = lru_cache(max(2, cached_rows // group.chunks[0]))
                chunk = cache(partial(_chunk, self.store, group.table(part.key)))
                columns.append(_Columns(name, part.width, partial(_from_table, chunk, group.chunks[0])))
        return partial(self._read, columns)

    def _read(self, columns: list[_Columns], segments: Array) -> Array:
        features = np.empty((len(segments), self.context.width), np.float32)
        first = 0
        for name, width, read in columns:
            rows = self.rows[name][segments]
            for run in chunk_runs(rows, self.groups[name].chunks[0]):
                features[run, first : first + width] = read(rows[run])
            first += width
        return self._harmonised(features, segments)


def _chunk(store: Folder, table: Group, chunk_row: int) -> Array:
    return read_chunk(store, table, chunk_row, table.slabs[0])[:, 0, :, 0]


def _from_table(chunk: Callable[[int], Array], step: int, rows: Array) -> Array:
    first = rows[0] % step
    return np.asarray(
        chunk(rows[0] // step)[slice(first, first + len(rows)) if (np.diff(rows) == 1).all() else rows % step]
    )


def _from_cubes(store: Folder, group: Group, source: MethodInput, rows: Array) -> Array:
    return source(read_rows(store, group, rows))
