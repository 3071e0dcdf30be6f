"""Statistics of the intervals between beats."""

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.segments.rr import LONGEST_INTERVAL
from tfpipe.tfr.heart.statistics import Rows, correlation, fraction, log, median, moments, quantiles, rms

FEWEST_INTERVALS = 5
MOST_COMPARED = 256
"""Sample entropy compares all pairs, so it takes the middle of a longer series."""


def enough(intervals: Array) -> Array:
    """At least FEWEST_INTERVALS `intervals` (n,): a few are repeated, and none count as the slowest pulse."""
    if len(intervals) >= FEWEST_INTERVALS:
        return intervals
    return np.resize(intervals if len(intervals) else LONGEST_INTERVAL, FEWEST_INTERVALS)


def sample_entropy(values: Array, tolerance: float) -> tuple[float, float]:
    """Minus the log of the chance that two `values` (n,) lie within `tolerance`; and of the same chance given
    that the two before them did, which is the sample entropy for a template of one."""
    first = max(0, (len(values) - MOST_COMPARED) // 2)
    values = values[first : first + MOST_COMPARED].astype(np.float32)
    near, count = np.abs(values[:, None] - values) <= tolerance, len(values) - 1
    pairs = count * (count - 1)
    single = (np.count_nonzero(near[:-1, :-1]) - count) / pairs
    double = (np.count_nonzero(near[:-1, :-1] & near[1:, 1:]) - count) / pairs
    return -log(single, 0.01), log(single, 0.01) - log(double, 0.002)


def variability(intervals: Array) -> Rows:
    """The usual time-domain measures of five or more `intervals` (n,) in seconds. Sizes are logarithms."""
    steps, mean = intervals[1:] - intervals[:-1], float(intervals.sum() / len(intervals))
    sizes, sdnn, rmssd = np.abs(steps), rms(intervals - mean), rms(steps)
    along = rms(intervals[1:] + intervals[:-1] - 2 * mean)
    return {
        "mean_interval": log(mean),
        "sdnn": log(sdnn),
        "rmssd": log(rmssd),
        "median_step": log(float(median(sizes))),
        "pnn20": fraction(sizes > 0.02),
        "pnn50": fraction(sizes > 0.05),
        "poincare_ratio": log(rmssd) - log(along),
        "relative_sdnn": log(sdnn) - log(mean),
        "relative_rmssd": log(rmssd) - log(mean),
    }


def irregularity(intervals: Array) -> Rows:
    """What tells fibrillation, ectopic beats and pauses from sinus rhythm, in positive `intervals` (n,)."""
    logs = np.log(intervals)
    relative, steps = logs - median(logs), np.diff(logs)
    rows = variability(intervals) | quantiles("interval", logs) | moments("interval", logs)
    rows |= quantiles("relative_interval", np.arcsinh(relative / 0.05), "min p10 p25 p75 p90 max")
    rows |= quantiles("step", np.log(np.abs(steps) + 0.003)) | moments("step", steps)
    rows |= quantiles("signed_step", np.arcsinh(steps / 0.05), "min max")
    rows["interval_deviation"] = log(float(median(np.abs(relative))))
    rows["turning_points"] = fraction(steps[1:] * steps[:-1] < 0)
    for percent in (5, 15, 30):
        rows[f"short_by_{percent}_percent"] = fraction(relative < np.log(1 - percent / 100)) ** 0.5
        rows[f"long_by_{percent}_percent"] = fraction(relative > np.log(1 + percent / 100)) ** 0.5
    for lag in (1, 2, 3):
        rows[f"interval_autocorrelation_{lag}"] = float(correlation(logs[lag:], logs[:-lag]))
    for lag in (2, 3):
        rows[f"median_step_over_{lag}"] = log(float(median(np.abs(logs[lag:] - logs[:-lag]))))
    for percent in (2, 5):
        spread, entropy = sample_entropy(logs, percent / 100)
        rows |= {f"spread_at_{percent}_percent": spread, f"sample_entropy_at_{percent}_percent": entropy}
    return rows | _shortest_and_longest(relative)


def _shortest_and_longest(relative: Array) -> Rows:
    """The neighbours of the extreme intervals. A premature beat is followed by a pause; a false one splits an
    interval in two; a missed one doubles it. `relative` (n,) is the log of each interval over the median."""
    padded, rows = np.pad(relative, 1), {}
    for name, place in (("shortest", relative.argmin()), ("longest", relative.argmax())):
        before, own, after = padded[place : place + 3]
        rows[f"before_{name}"], rows[f"after_{name}"] = np.arcsinh(before / 0.05), np.arcsinh(after / 0.05)
        rows[f"{name}_with_neighbour"] = np.logaddexp(own, min(before, after))
    early = np.minimum(padded[:-2], padded[2:] - 0.05) - relative
    return rows | quantiles("prematurity", np.arcsinh(early / 0.03), "p90 max")
