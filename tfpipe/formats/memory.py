"""A recording that a program holds in memory."""

from collections.abc import Sequence

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.formats.recording import FrameRange, Recording, adjoining_runs


class MemoryRecording(Recording):
    """`trials` is (trial, channel, sample). One that is not cut has one trial."""

    def __init__(self, trials: Array, sample_rate: float, names: Sequence[str], units: Sequence[str]) -> None:
        self._trials, self.is_trials = trials, len(trials) > 1
        self.describe(names, trials.shape[0] * trials.shape[2], sample_rate, units)

    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        trial, first = divmod(first, self._trials.shape[2])
        return np.asarray(
            self._trials[trial, list(channels), first : last - trial * self._trials.shape[2]], float
        )

    def runs(self) -> list[FrameRange]:
        return adjoining_runs(range(0, self.frames + 1, self._trials.shape[2]), self.frame_rate)
