"""Features of single beats: their timing, and their time course stretched to one cardiac cycle."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.segments.heartbeats import LONGEST_INTERVAL

NEAR, FAR, BACKGROUND = 11, 121, 601
"""Intervals in the running medians over some seconds, two minutes, and about ten minutes.

The last outlasts most runs of tachycardia, whose beats are early only beside it.
"""
INTERVALS = (
    "interval before, over the background",
    "interval after, over the background",
    "interval before, over the local rhythm",
    "interval after, over the one before",
    "prematurity, over the background's spread",
    "prematurity, over the irregularity",
    "irregularity",
)
LEAST_SPREAD = 0.01


def beat_intervals(starts: Array) -> Array:
    """float32 (beat, INTERVALS) of beats at rising `starts` in seconds. A gap counts as a usual interval.

    All are on a log scale, and none follows the person's heart rate.
    """
    known, logs = _log_intervals(starts)
    if not len(known):
        return np.zeros((len(starts), len(INTERVALS)), np.float32)
    at_beats = partial(_at_beats, len(starts), known)
    local = at_beats(logs, NEAR)
    background = at_beats(logs, BACKGROUND)
    spread = at_beats(np.abs(logs - _running_median(logs, BACKGROUND)), BACKGROUND) + LEAST_SPREAD
    irregularity = at_beats(np.abs(np.diff(logs, prepend=logs[0])), FAR) + LEAST_SPREAD
    before, after = local.copy(), local.copy()
    before[known + 1] = logs
    after[known] = logs
    early = before - background
    columns = [early, after - background, before - local, after - before]
    columns += [np.arcsinh(early / spread), np.arcsinh(early / irregularity), np.log(irregularity)]
    return np.column_stack(columns).astype(np.float32)


def cycle_lengths(starts: Array, usual: float) -> Array:
    """The local rhythm's interval at each beat, in seconds. A lone beat has the `usual` one."""
    known, logs = _log_intervals(starts)
    return np.exp(_at_beats(len(starts), known, logs, NEAR)) if len(known) else np.full(len(starts), usual)


def _log_intervals(starts: Array) -> tuple[Array, Array]:
    """The beats that another follows without a gap, and the log of the seconds until then."""
    steps = np.diff(starts)
    known = np.flatnonzero((steps > 0) & (steps <= LONGEST_INTERVAL))
    return known, np.log(steps[known])


def _at_beats(beats: int, known: Array, values: Array, size: int) -> Array:
    return np.asarray(np.interp(np.arange(beats), known + 0.5, _running_median(values, size)))


def _running_median(values: Array, size: int) -> Array:
    from scipy.ndimage import median_filter

    padded = np.pad(values, size // 2, mode="reflect")  # SciPy's own modes fail on short input
    return np.asarray(median_filter(padded, size)[size // 2 : -(size // 2)])


@dataclass(frozen=True)
class CycleStretch:
    """For beats that last `seconds`, from `before` their mark."""

    pictures: Sequence[tuple[slice, int]]
    """Where the flat features hold rows that run over time, and the cells in a row."""
    seconds: float
    before: float

    def __call__(self, features: Array, cycles: Array) -> Array:
        """`features` (n, d) with each row stretched to the beat's `cycles` (n,) seconds, less its mean."""
        result = features.copy()
        for columns, cells in self.pictures:
            rows = features[:, columns].reshape(len(features), -1, cells)
            mark = self.before / self.seconds * cells
            positions = mark + (np.arange(cells) + 0.5 - mark) * cycles[:, None] / self.seconds - 0.5
            weights = np.maximum(
                1 - np.abs(np.clip(positions, 0, cells - 1)[:, None] - np.arange(cells)[:, None]), 0
            )
            stretched = rows @ weights.astype(np.float32)
            result[:, columns] = (stretched - stretched.mean(axis=2, keepdims=True)).reshape(
                len(features), -1
            )
        return result
