"""Statistics of the intervals between beats, as a list or as an RR series that is evenly sampled in time."""

import math

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.features.heart.statistics import (
    Rows,
    correlation,
    fraction,
    log,
    median,
    moments,
    prefixed,
    quantiles,
    rms,
)
from tfpipe.segments.heartbeats import LONGEST_INTERVAL, SHORTEST_INTERVAL
from tfpipe.segments.sounds import autocorrelation

FEWEST_INTERVALS = 5
MOST_COMPARED = 256
"""Sample entropy compares all pairs, so it takes the middle of a longer series."""
BANDS = {
    "ulf": (0.0, 0.01),
    "slow_vlf": (0.01, 0.02),
    "fast_vlf": (0.02, 0.04),
    "lf": (0.04, 0.15),
    "hf": (0.15, 0.4),
    "vhf": (0.4, 1.0),
}  # Hz
STEPS = (2, 5, 12)  # seconds
APNEA_CYCLE = (20, 90)  # seconds
MIDDLE = (30, 90)  # seconds
_LARGEST = 1e6


def padded_intervals(intervals: Array) -> Array:
    """At least FEWEST_INTERVALS `intervals` (n,): a few are repeated, and none count as the slowest pulse."""
    if len(intervals) >= FEWEST_INTERVALS:
        return intervals
    return np.resize(intervals if len(intervals) else LONGEST_INTERVAL, FEWEST_INTERVALS)


def sample_entropy(values: Array, tolerance: float) -> tuple[float, float]:
    """Minus the log of the chance that two `values` (n,) lie within `tolerance`; and of the same chance given
    that the two before them did, which is the sample entropy for a template of one."""
    first = max(0, (len(values) - MOST_COMPARED) // 2)
    values = values[first : first + MOST_COMPARED].astype(np.float32)
    near = np.abs(values[:, None] - values) <= tolerance
    count = len(values) - 1
    pairs = count * (count - 1)
    single = (np.count_nonzero(near[:-1, :-1]) - count) / pairs
    double = (np.count_nonzero(near[:-1, :-1] & near[1:, 1:]) - count) / pairs
    return -log(single, 0.01), log(single, 0.01) - log(double, 0.002)


def variability(intervals: Array) -> Rows:
    """The usual time-domain measures of five or more `intervals` (n,) in seconds. Sizes are logarithms."""
    steps = intervals[1:] - intervals[:-1]
    mean = float(intervals.sum() / len(intervals))
    sizes = np.abs(steps)
    sdnn = rms(intervals - mean)
    rmssd = rms(steps)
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
    relative = logs - median(logs)
    steps = np.diff(logs)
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
    padded = np.pad(relative, 1)
    rows = {}
    for name, index in (("shortest", relative.argmin()), ("longest", relative.argmax())):
        before, extreme, after = padded[index : index + 3]
        rows[f"before_{name}"] = np.arcsinh(before / 0.05)
        rows[f"after_{name}"] = np.arcsinh(after / 0.05)
        rows[f"{name}_with_neighbour"] = np.logaddexp(extreme, min(before, after))
    early = np.minimum(padded[:-2], padded[2:] - 0.05) - relative
    return rows | quantiles("prematurity", np.arcsinh(early / 0.03), "p90 max")


def rr_rows(series: Array, sample_rate: float) -> Rows:
    """The rows of the kind `rhythm` for `series` (samples,) in seconds: of all of it, and of its middle,
    to which a window's label refers when the rest is context."""
    series = np.clip(series, -_LARGEST, _LARGEST)
    centred = series - series.mean()
    beats = _intervals_of_series(series, sample_rate)
    rows = variability(beats) | moments("interval", series) | _spectrum(centred, sample_rate)
    rows |= quantiles("deviation", np.arcsinh(centred / 0.02))
    rows |= quantiles("step", np.log(np.abs(np.diff(beats)) + 1e-3), "p25 p75 p90 max")
    rows["sample_entropy"] = sample_entropy(beats - beats[0], 0.2 * float(beats.std()))[1]
    for seconds in STEPS:
        lag = min(max(round(seconds * sample_rate), 1), len(series) - 1)
        steps = series[lag:] - series[:-lag]
        rows |= {f"step_over_{seconds}_s": log(rms(steps))} | moments(f"step_over_{seconds}_s", steps)
    rows |= _apnea_cycles(centred, sample_rate)
    for seconds in MIDDLE:
        first = max(0, (len(series) - max(round(seconds * sample_rate), 2)) // 2)
        middle = centred[first : len(series) - first]
        rows |= prefixed(f"middle_{seconds}_s", _middle_rows(middle, rms(centred), sample_rate))
    half = len(series) // 2
    rows["trend"] = math.asinh(centred[half:].mean() / 0.01)
    rows["trend_of_spread"] = log(float(centred[half:].std())) - log(float(centred[:half].std()))
    return rows


def _intervals_of_series(series: Array, sample_rate: float) -> Array:
    """The series at each beat of a heart that follows it: (beats,) intervals."""
    count = np.cumsum(1 / np.clip(series, SHORTEST_INTERVAL, LONGEST_INTERVAL)) / sample_rate
    return padded_intervals(np.interp(np.arange(count[0], count[-1]), count, series))


def _middle_rows(part: Array, overall: float, sample_rate: float) -> Rows:
    """A `part` (samples,) of a centred series whose standard deviation is `overall`."""
    lag = min(max(round(sample_rate), 1), len(part) - 1)
    level = float(part.sum() / len(part))
    spread = rms(part - level)
    return {
        "level": math.asinh(level / 0.01),
        "lowest": math.asinh(part.min() / 0.02),
        "highest": math.asinh(part.max() / 0.02),
        "spread": log(spread),
        "relative_spread": log(spread) - log(overall),
        "step": log(rms(part[lag:] - part[:-lag])),
    }


def _spectrum(centred: Array, sample_rate: float) -> Rows:
    """Log powers in s^2 under a Hann window, and the shape of the spectrum in the bands LF and HF."""
    count = len(centred)
    window = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2
    power = np.abs(np.fft.rfft(centred * window)) ** 2 * (2 / count / (window @ window))
    step = sample_rate / count
    total = log(power.sum(), 1e-7)
    rows = {}
    for name, (low, high) in BANDS.items():
        first = math.ceil(low / step)
        band = power[first : math.ceil(high / step)]
        rows[f"{name}_power"] = log(band.sum(), 1e-7)
        rows[f"{name}_fraction"] = rows[f"{name}_power"] - total
        if name in ("lf", "hf"):
            rows |= prefixed(name, _peak(np.append(band, 0) + 1e-14, first * step, step))
    return rows | {"lf_over_hf": rows["lf_power"] - rows["hf_power"]}


def _peak(band: Array, low: float, step: float) -> Rows:
    """Of powers (bins,) from `low` Hz on, `step` Hz apart. Regular breathing makes a narrow peak."""
    shares = band / band.sum()
    frequency = low + step * np.arange(len(band))
    centroid = shares @ frequency
    near = np.convolve(shares, np.ones(min(2 * round(0.015 / step) + 1, len(band))), "same")
    return {
        "centroid": centroid,
        "bandwidth": math.sqrt(shares @ (frequency - centroid) ** 2),
        "peak": frequency[near.argmax()],
        "peak_fraction": near.max(),
        "entropy": -(shares @ np.log(shares)) / math.log(len(band) + 1),
    }


def _apnea_cycles(centred: Array, sample_rate: float) -> Rows:
    """The slow swings of repeated apneas: the deepest trough of the autocorrelation, and its next peak."""
    shortest, longest = (math.ceil(seconds * sample_rate) for seconds in APNEA_CYCLE)
    correlations = autocorrelation(centred, longest + 1)
    trough = shortest // 3 + int(correlations[shortest // 3 : longest // 2 + 1].argmin())
    peak = trough + int(correlations[trough:].argmax())
    return {
        "autocorrelation_trough": correlations[trough],
        "autocorrelation_trough_lag": log(trough / sample_rate),
        "autocorrelation_peak": correlations[peak],
        "autocorrelation_peak_lag": log(peak / sample_rate),
    }
