"""Stored features as several training sets see them, read once for all.

A sample is spread over the whole archive, so reading one costs nearly as much as reading everything.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import ArrayCubes, Folding, Training
from tfpipe.workflow.cluster.features import CACHE_BYTES, Read, StoredFeatures

PIECE_SEGMENTS = 1024


class TrainingSets:
    """Each set replaces bad channels in its own way. Where there are none, the sets share their cubes too.

    What a set gets does not depend on which others are here.
    """

    def __init__(self, features: StoredFeatures, folding: Folding, trainings: Sequence[Training]) -> None:
        self._shared = features
        self.folding = folding
        masks = [folding.rows(training) for training in trainings]
        self.features = dict(zip(trainings, features.for_trainings(masks), strict=True))

    def samples(self) -> Iterator[tuple[Training, ArrayCubes, Folding, Array]]:
        """Each set, with what `StoredFeatures.sample` gives. A sample is let go once it is handed out."""
        drawn = {training: self._shared.drawn(self.folding, training) for training in self.features}
        cubes = self._gathered({training: rows for training, (rows, _) in drawn.items()})
        for training, (rows, sample_weight) in drawn.items():
            yield training, ArrayCubes(cubes.pop(training)), self.folding.take(rows), sample_weight

    def held_out(self, trainings: Sequence[Training]) -> Iterator[tuple[Training, Array]]:
        """The cubes that each of some sets lacks, in order and some megabytes at a time."""
        wanted = {training: np.flatnonzero(self.folding.held_out(training)) for training in trainings}
        waiting: dict[Training, list[Array]] = {}
        for training, cubes in self._pieces(wanted):
            waiting.setdefault(training, []).append(cubes)
            if 2 * sum(map(len, waiting[training])) >= self._shared.streamed:
                yield training, np.concatenate(waiting.pop(training))
        for training, pieces in waiting.items():
            yield training, np.concatenate(pieces)

    def _gathered(self, wanted: Mapping[Training, Array]) -> dict[Training, Array]:
        shape = self._shared.context.shape
        gathered = {training: np.empty((len(rows), *shape), np.float32) for training, rows in wanted.items()}
        done = dict.fromkeys(wanted, 0)
        for training, cubes in self._pieces(wanted):
            gathered[training][done[training] : done[training] + len(cubes)] = cubes
            done[training] += len(cubes)
        return gathered

    def _pieces(self, wanted: Mapping[Training, Array]) -> Iterator[tuple[Training, Array]]:
        """The cubes of each set's rising segments, a piece of the timeline at a time."""
        read = _remembering(self._shared.with_bad_channels())
        shared = self._shared.reader(read)
        readers = {training: self.features[training].reader(read) for training in wanted}
        firsts = self._piece_firsts()
        edges = np.r_[firsts, len(self._shared.timeline.start)]
        bounds = {training: np.asarray(rows.searchsorted(edges)) for training, rows in wanted.items()}
        is_affected = {training: self._affected(self.features[training], firsts) for training in wanted}
        for piece, record in enumerate(self._shared.timeline.record[firsts].tolist()):
            alike: dict[Training, Array] = {}
            apart: dict[Training, Array] = {}
            for training, rows in wanted.items():
                if len(some := rows[bounds[training][piece] : bounds[training][piece + 1]]):
                    (apart if is_affected[training][piece] else alike)[training] = some
            for training in apart:  # first, since all read the same segments for it
                readers[training].baseline(record)
            for training, some in apart.items():
                yield training, readers[training].cubes(some)
            if alike:
                union = np.unique(np.concatenate(list(alike.values())))
                cubes = shared.cubes(union)
                for training, some in alike.items():
                    yield training, cubes if len(some) == len(union) else cubes[np.searchsorted(union, some)]

    def _piece_firsts(self) -> Array:
        """A piece fits into the cache of chunks. If segments have a context, it lies within one record."""
        features = self._shared
        count = len(features.timeline.start)
        step = max(1, min(PIECE_SEGMENTS, features.streamed, CACHE_BYTES // (8 * features.context.width)))
        firsts = [0] if features.context.keys.is_alone else features.timeline.firsts.tolist()
        return np.concatenate([np.arange(*record, step) for record in pairwise([*firsts, count])])

    def _affected(self, features: StoredFeatures, firsts: Array) -> Array:
        """Whether a bad channel bears on each piece: directly, or through a baseline or a neighbour."""
        if not features.replaced:
            return np.zeros(len(firsts), bool)
        has_bad = features.replaced[0].any(axis=1)
        if features.context.keys.is_alone:
            return np.asarray(np.logical_or.reduceat(has_bad, firsts))
        owner = features.timeline.subject if features.by_subject else features.timeline.record
        return np.isin(owner[firsts], owner[has_bad])


def _remembering(read: Read) -> Read:
    """The same segments twice in a row are read once."""

    @lru_cache(1)
    def read_once(segments: bytes) -> Array:
        features = read(np.frombuffer(segments, int))
        features.flags.writeable = False
        return features

    return lambda segments: read_once(segments.astype(int).tobytes())
