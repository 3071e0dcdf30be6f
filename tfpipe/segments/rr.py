"""An RR series that is evenly sampled in time, from beats that are not."""

import numpy as np

from tfpipe.core.arrays import Array

SHORTEST_INTERVAL, LONGEST_INTERVAL = 0.2, 2.5  # seconds: 300 and 24 beats a minute
NEIGHBOURS = 11


def plausible(intervals: Array, tolerance: float) -> Array:
    """A mask of the `intervals` (seconds) that a heart can make and that lie within the share `tolerance`
    of the median of their neighbours. A missed beat, a false one and an ectopic one all fail this."""
    from scipy.ndimage import median_filter

    good: Array = (intervals >= SHORTEST_INTERVAL) & (intervals <= LONGEST_INTERVAL)
    if tolerance and good.any():
        typical = median_filter(intervals[good], NEIGHBOURS, mode="mirror")
        good[good] = np.abs(intervals[good] - typical) <= tolerance * typical
    return good


def rr_series(
    times: Array, intervals: Array, clock: Array, *, tolerance: float = 0.3, max_gap: float = 5.0
) -> Array:
    """The interval in seconds at each instant of `clock`; NaN where over `max_gap` seconds are unknown.

    `intervals` (beats,) end at `times` (beats,), which increase. A cubic spline joins neighbouring
    intervals. A straight line replaces artefacts, since a spline would swing out across them.
    """
    from scipy.interpolate import CubicSpline

    good = plausible(intervals, tolerance)
    times, intervals = times[good], intervals[good]
    if len(times) < 2:
        return np.full(len(clock), np.nan)
    unknown = np.concatenate([[times[0] - intervals[0]], np.diff(times) - intervals[1:], [0.0]])
    unknown[-1] = clock[-1] - times[-1]
    unknown[1:-1][unknown[1:-1] < SHORTEST_INTERVAL / 2] = 0
    following = np.searchsorted(times, clock)
    series: Array = np.interp(clock, times, intervals)
    joined = (unknown[following] == 0) & (following > 0) & (following < len(times))
    series[joined] = CubicSpline(times, intervals, bc_type="natural")(clock[joined])
    series[unknown[following] > max_gap] = np.nan
    return series
