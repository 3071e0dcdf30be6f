"""Heart-rate variability, as the Task Force of 1996 defines it. docs/guides/queries.md lists the measures."""

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.features.bands import band_weights
from tfpipe.segments.conditioning import array_reader
from tfpipe.segments.heartbeats import LOWEST_RATE, plausible, r_peaks, rr_series

UNITS = {
    "heart_rate": "1/min",
    "mean_nn": "ms",
    "sdnn": "ms",
    "rmssd": "ms",
    "pnn50": "%",
    "sd1": "ms",
    "sd2": "ms",
    "lf": "ms^2",
    "hf": "ms^2",
    "lf_hf": "1",
    "lf_nu": "%",
    "hf_nu": "%",
    "intervals": "1",
    "artefacts": "1",
}
BANDS = {"lf": (0.04, 0.15), "hf": (0.15, 0.4)}  # Hz
SERIES_RATE = 4.0  # Hz
LONGEST_WINDOW = 256  # seconds
FEWEST_CYCLES = 2  # of a band's lowest frequency
TOLERANCE = 0.3


def variability(times: Array, intervals: Array, good: Array) -> Array:
    """The measures of UNITS, from `intervals` (n,) that end at `times` (n,), both in seconds.

    Only the `good` ones count, and only differences between good neighbours. With too few, a measure is NaN.
    """
    measures = dict.fromkeys(UNITS, np.nan) | {
        "intervals": good.sum(),
        "artefacts": (np.isfinite(intervals) & ~good).sum(),
    }
    normal = 1000 * intervals[good]
    if len(normal):
        measures |= {"heart_rate": 60_000 / normal.mean(), "mean_nn": normal.mean()}
    adjoining = good[1:] & good[:-1] & (np.diff(times) < 1.5 * intervals[1:])
    if adjoining.sum() > 1:
        before, after = 1000 * intervals[:-1][adjoining], 1000 * intervals[1:][adjoining]
        measures |= {
            "sdnn": normal.std(ddof=1),
            "rmssd": np.sqrt(np.square(after - before).mean()),
            "pnn50": 100 * np.mean(np.abs(after - before).round(6) > 50),
            "sd1": (after - before).std(ddof=1) / np.sqrt(2),
            "sd2": (after + before).std(ddof=1) / np.sqrt(2),
        }
        measures |= _spectral(times[good], intervals[good])
    return np.array(list(measures.values()), np.float32)


def _spectral(times: Array, intervals: Array) -> dict[str, float]:
    """The powers in BANDS, in ms^2, and their ratios: those that the series is long enough to show."""
    from scipy.signal import periodogram

    seconds = times[-1] - times[0]
    clock = times[0] + np.arange(int(seconds * SERIES_RATE) + 1) / SERIES_RATE
    if seconds * BANDS["hf"][0] < FEWEST_CYCLES or intervals.sum() < 0.8 * seconds:
        return {}
    series = 1000 * rr_series(times, intervals, clock, tolerance=0, max_gap=np.inf)
    window = int(np.clip(len(series) // 2, min(len(series), 60 * SERIES_RATE), LONGEST_WINDOW * SERIES_RATE))
    # Welch's method, with windows that reach both ends. A fixed step would leave out up to half a window.
    starts = np.linspace(0, len(series) - window, int(np.ceil(2 * len(series) / window)) - 1).astype(int)
    frequency, periodograms = periodogram(
        series[starts[:, None] + np.arange(window)], SERIES_RATE, "hann", 4 * window
    )
    density = periodograms.mean(axis=0)
    powers = {
        name: float(density @ band_weights(frequency, *band))
        for name, band in BANDS.items()
        if seconds * band[0] >= FEWEST_CYCLES
    }
    if "lf" in powers and powers["hf"] > 0:
        lf, hf = powers["lf"], powers["hf"]
        powers |= {"lf_hf": lf / hf, "lf_nu": 100 * lf / (lf + hf), "hf_nu": 100 * hf / (lf + hf)}
    return powers


def of_ecg(signal: Array, sample_rate: float, tolerance: float = TOLERANCE) -> Array:
    """The measures of UNITS, from the R peaks of `signal` (samples,)."""
    is_usable = sample_rate >= LOWEST_RATE and len(signal) > sample_rate
    times = r_peaks(array_reader(np.asarray(signal, float)[None], sample_rate)) if is_usable else np.empty(0)
    return variability(times[1:], np.diff(times), plausible(np.diff(times), tolerance))
