"""The R peaks of an ECG, and the evenly sampled RR series that beats give."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.segments.conditioning import SampleReader, band_pass
from tfpipe.segments.quality import bridge

LOWEST_RATE = 50.0  # Hz
QRS_SECONDS = 0.1
REFRACTORY_SECONDS = 0.22
T_WAVE_SECONDS = 0.36
BLOCK_SECONDS = 2.0  # holds a beat at any rate above 30 a minute
SEARCH_BACK_THRESHOLD = 0.2  # where a beat is overdue
PIECE_BLOCKS = 150
MARGIN_BLOCKS = 10
SHORTEST_INTERVAL = 0.2  # seconds: 300 beats a minute
LONGEST_INTERVAL = 2.5  # seconds: 24 beats a minute
NEIGHBOURS = 11  # intervals in the median that an interval is compared with


class PeakDetector(NamedTuple):
    """The band of the QRS complex in Hz, and the fraction of the local QRS height that a beat must pass."""

    band: tuple[float, float]
    threshold: float


DETECTORS = {1: PeakDetector((7.0, 22.0), 0.4), 2: PeakDetector((5.0, 22.0), 0.3)}
"""By version. The first misses many wide, ventricular beats; models that were trained on it still need it."""
DETECTOR_VERSION = max(DETECTORS)


def r_peaks(ecg: SampleReader, version: int = DETECTOR_VERSION) -> Array:
    """Seconds of the R peaks of a one-channel source of either polarity, read five minutes at a time."""
    block = round(BLOCK_SECONDS * ecg.sample_rate)
    piece = PIECE_BLOCKS * block
    margin = MARGIN_BLOCKS * block
    all_peaks = [np.empty(0)]
    for first in range(0, ecg.samples if ecg.samples >= block else 0, piece):
        low = max(0, first - margin)
        samples, _ = bridge(ecg.read(low, min(ecg.samples, first + piece + margin)), 0)
        peaks = low + _detect(samples[0], ecg.sample_rate, block, DETECTORS[version])
        all_peaks.append(peaks[(peaks >= first) & (peaks < first + piece)])
    return np.unique(np.concatenate(all_peaks)) / ecg.sample_rate


def _detect(ecg: Array, rate: float, block: int, detector: PeakDetector) -> Array:
    """Positions of the R peaks in `ecg` (n,), in samples and their fractions."""
    from scipy import ndimage, signal

    band = band_pass(ecg, rate, *detector.band)
    energy = ndimage.uniform_filter1d(np.gradient(band) ** 2, round(QRS_SECONDS * rate))
    envelope = np.sqrt(np.maximum(energy, 0))
    tallest = np.maximum.reduceat(envelope, np.arange(0, len(ecg), block))
    level = ndimage.median_filter(tallest, 7, mode="mirror")
    # A lead that has come off leaves only noise, in which no beats are to be found.
    level = np.maximum(level, max(0.1 * np.quantile(level, 0.9), 1e-9 * np.abs(ecg).max(), 1e-300))
    candidates, _ = signal.find_peaks(envelope, distance=round(REFRACTORY_SECONDS * rate))
    heights = envelope[candidates] / level[candidates // block]
    beats = candidates[_select_beats(candidates / rate, heights, detector.threshold)]
    return _refine_peaks(ecg, beats, rate) if len(beats) else np.empty(0)


def _select_beats(times: Array, heights: Array, threshold: float) -> Array:
    """Which candidates are beats: tall ones that are no T wave, and lower ones where a beat is overdue."""
    from scipy.ndimage import median_filter

    chosen = heights > threshold
    tall = np.flatnonzero(chosen)
    close = np.diff(times[tall]) < T_WAVE_SECONDS
    ratio = heights[tall[1:]] / heights[tall[:-1]]
    chosen[tall[1:][close & (ratio < 0.6)]] = False
    chosen[tall[:-1][close & (ratio > 1 / 0.6)]] = False
    beats = np.flatnonzero(chosen)
    local_intervals = median_filter(np.diff(times[beats]), 9, mode="mirror")
    for (one, other), interval in zip(pairwise(beats), local_intervals, strict=True):
        if times[other] - times[one] > 1.6 * interval:
            between = np.arange(one + 1, other)
            clearance = np.minimum(times[between] - times[one], times[other] - times[between])
            between = between[(clearance > 0.6 * interval) & (heights[between] > SEARCH_BACK_THRESHOLD)]
            if len(between):
                chosen[between[heights[between].argmax()]] = True
    return chosen


def _refine_peaks(ecg: Array, beats: Array, rate: float) -> Array:
    """The peak of each complex in fractional samples, on the side to which most of them point."""
    clean = band_pass(ecg, rate, 1.0, 40.0)
    reach = round(0.75 * QRS_SECONDS * rate)
    around = np.clip(beats[:, None] + np.arange(-reach, reach + 1), 1, len(ecg) - 2)
    # An R wave is preferred to an S wave of about its size, so that the choice holds from piece to piece.
    if np.median(-clean[around].min(axis=1)) > 1.5 * np.median(clean[around].max(axis=1)):
        clean = -clean
    tips = around[np.arange(len(beats)), clean[around].argmax(axis=1)]
    left, middle, right = clean[tips - 1], clean[tips], clean[tips + 1]
    curvature = np.minimum(left - 2 * middle + right, -1e-300)
    return np.asarray(tips + np.clip((left - right) / 2, curvature / 2, -curvature / 2) / curvature)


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
    times = times[good]
    intervals = intervals[good]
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
