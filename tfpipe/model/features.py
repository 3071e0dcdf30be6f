"""The features of some recordings' segments, put into the context in which a method sees them.

Held-out folds read their features from the store, and new recordings from a `Spool`. Both go through
`FeatureReader`, so a model scores a new recording as it scored a held-out one.
"""

import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.features.context import BaselineFeatures, Context, RecordFeatures
from tfpipe.learn.decide.timeline import Timeline

SPOOL_MEMORY = 2**24


class FeatureReader:
    """`read` gives the features (n, width) of rising rows of `timeline`.

    With `by_subject`, a subject's records share a baseline. A given `baseline` is that of all records.
    """

    def __init__(
        self,
        read: Callable[[Array], Array],
        context: Context,
        timeline: Timeline,
        *,
        by_subject: bool,
        baseline: BaselineFeatures | None = None,
    ) -> None:
        self.read = read
        self.context = context
        self.timeline = timeline
        self._bounds = np.r_[timeline.firsts, len(timeline.start)]
        self._owners = timeline.subject[timeline.firsts] if by_subject else np.arange(len(timeline.firsts))
        self._given_baseline = baseline
        self._last_baseline: tuple[int, BaselineFeatures | None] = (-1, None)

    def _record(self, record: int) -> RecordFeatures:
        first, end = self._bounds[record : record + 2]
        weights = None if self.timeline.weights is None else self.timeline.weights[first:end]
        return RecordFeatures(self.timeline.start[first:end], partial(self._read_from, first), weights)

    def _read_from(self, first: int, rows: Array) -> Array:
        return self.read(first + rows)

    def baseline(self, record: int) -> BaselineFeatures | None:
        if self._given_baseline:
            return self._given_baseline
        owner = self._owners[record]
        if owner != self._last_baseline[0]:
            sharing = [self._record(other) for other in np.flatnonzero(self._owners == owner).tolist()]
            self._last_baseline = owner, self.context.baseline(sharing)
        return self._last_baseline[1]

    def blocks(self, rows: Array) -> Iterator[Array]:
        """The cubes (n, channel, frequency, time) of the rising `rows`, a few hundred at a time."""
        if self.context.keys.is_alone:
            everything = RecordFeatures(self.timeline.start, self.read)
            yield from (cubes for _, cubes in self.context.blocks(everything, None, rows))
            return
        for run in np.split(rows, np.flatnonzero(np.diff(self.timeline.record[rows])) + 1):
            record = self.timeline.record[run[0]]
            blocks = self.context.blocks(
                self._record(record), self.baseline(record), run - self._bounds[record]
            )
            yield from (cubes for _, cubes in blocks)

    def cubes(self, rows: Array) -> Array:
        """As `blocks`, in one array."""
        cubes = np.empty((len(rows), *self.context.shape), np.float32)
        done = 0
        for block in self.blocks(rows):
            cubes[done : done + len(block)] = block
            done += len(block)
        return cubes


class Spool(tempfile.SpooledTemporaryFile[bytes]):
    """A table of features that grows on disk, so that a long recording takes no more memory than a short."""

    def __init__(self, width: int) -> None:
        super().__init__(SPOOL_MEMORY, prefix="tfpipe-")
        self.width = width

    def append(self, features: Array) -> None:
        self.seek(0, os.SEEK_END)
        self.write(np.asarray(features, np.float32).tobytes())

    def keep(self, rows: int) -> None:
        """Drop all but the first so many rows."""
        self.truncate(4 * self.width * rows)

    def features(self, rows: Array) -> Array:
        """(n, width) of the rising `rows`."""
        pieces = []
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
            self.seek(4 * self.width * int(run[0]))
            pieces.append(np.frombuffer(self.read(4 * self.width * len(run)), np.float32))
        return np.concatenate(pieces).reshape(len(rows), self.width)
