"""Heart rate variability of an RR series that is evenly sampled in time."""

import math

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.segments.rr import LONGEST_INTERVAL, SHORTEST_INTERVAL
from tfpipe.segments.sounds import autocorrelation
from tfpipe.tfr.heart.intervals import enough, sample_entropy, variability
from tfpipe.tfr.heart.statistics import Rows, log, moments, prefixed, quantiles, rms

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


def rr_rows(series: Array, sample_rate: float) -> Rows:
    """The rows of the kind `rhythm` for `series` (samples,) in seconds: of all of it, and of its middle,
    which is what a window's label speaks of when the rest is context."""
    series = np.clip(series, -_LARGEST, _LARGEST)
    centred, beats = series - series.mean(), _by_beat(series, sample_rate)
    rows = variability(beats) | moments("interval", series) | _spectrum(centred, sample_rate)
    rows |= quantiles("deviation", np.arcsinh(centred / 0.02))
    rows |= quantiles("step", np.log(np.abs(np.diff(beats)) + 1e-3), "p25 p75 p90 max")
    rows["sample_entropy"] = sample_entropy(beats - beats[0], 0.2 * float(beats.std()))[1]
    for seconds in STEPS:
        lag = min(max(round(seconds * sample_rate), 1), len(series) - 1)
        steps = series[lag:] - series[:-lag]
        rows |= {f"step_over_{seconds}_s": log(rms(steps))} | moments(f"step_over_{seconds}_s", steps)
    rows |= _cycles(centred, sample_rate)
    for seconds in MIDDLE:
        first = max(0, (len(series) - max(round(seconds * sample_rate), 2)) // 2)
        middle = centred[first : len(series) - first]
        rows |= prefixed(f"middle_{seconds}_s", _stretch(middle, rms(centred), sample_rate))
    half = len(series) // 2
    rows["trend"] = math.asinh(centred[half:].mean() / 0.01)
    rows["trend_of_spread"] = log(float(centred[half:].std())) - log(float(centred[:half].std()))
    return rows


def _by_beat(series: Array, sample_rate: float) -> Array:
    """The series at each beat of a heart that follows it: (beats,) intervals."""
    count = np.cumsum(1 / np.clip(series, SHORTEST_INTERVAL, LONGEST_INTERVAL)) / sample_rate
    return enough(np.interp(np.arange(count[0], count[-1]), count, series))


def _stretch(part: Array, overall: float, sample_rate: float) -> Rows:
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
    step, total, rows = sample_rate / count, log(power.sum(), 1e-7), {}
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
    shares, frequency = band / band.sum(), low + step * np.arange(len(band))
    centroid = shares @ frequency
    near = np.convolve(shares, np.ones(min(2 * round(0.015 / step) + 1, len(band))), "same")
    return {
        "centroid": centroid,
        "bandwidth": math.sqrt(shares @ (frequency - centroid) ** 2),
        "peak": frequency[near.argmax()],
        "peak_fraction": near.max(),
        "entropy": -(shares @ np.log(shares)) / math.log(len(band) + 1),
    }


def _cycles(centred: Array, sample_rate: float) -> Rows:
    """The slow swings of repeated apneas: the deepest trough of the autocorrelation, and its next peak."""
    shortest, longest = (math.ceil(seconds * sample_rate) for seconds in APNEA_CYCLE)
    alike = autocorrelation(centred, longest + 1)
    trough = shortest // 3 + int(alike[shortest // 3 : longest // 2 + 1].argmin())
    peak = trough + int(alike[trough:].argmax())
    return {
        "autocorrelation_trough": alike[trough],
        "autocorrelation_trough_lag": log(trough / sample_rate),
        "autocorrelation_peak": alike[peak],
        "autocorrelation_peak_lag": log(peak / sample_rate),
    }
