"""The beats of a heart sound: how loud each phase of the cycle is, and how the beats differ."""

import math
from itertools import pairwise

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.features.heart.intervals import padded_intervals, variability
from tfpipe.features.heart.statistics import Rows, correlation, dissimilarity, log, median, moments, quantiles
from tfpipe.segments.conditioning import HIGHEST, band_pass
from tfpipe.segments.sounds import FRAME_RATE, SOUND_BAND, Cycles, find_cycles, frame_power

BEFORE, AFTER = 0.08, 0.72  # seconds from the first heart sound
LAGS = np.arange(-round(BEFORE * FRAME_RATE), round(AFTER * FRAME_RATE)) / FRAME_RATE
BAND_EDGES = (25, 50, 100, 200, 400)  # Hz
PHASES = {
    "s1": (-0.1, 0.1),
    "early_systole": (0.25, 0.42),
    "mid_systole": (0.42, 0.6),
    "late_systole": (0.6, 0.78),
    "s2": (0.9, 1.1),
    "early_diastole": (1.25, 1.42),
    "mid_diastole": (1.42, 1.6),
    "late_diastole": (1.6, 1.78),
}
"""The first sound is at 0, the second at 1, and the next first sound at 2."""
_POINTS = 5  # in a phase


def at_times(frames: Array, times: Array) -> Array:
    """A series (frames,) at FRAME_RATE, interpolated at `times` (...) in seconds."""
    return np.asarray(np.interp(times * FRAME_RATE, np.arange(len(frames)), frames))


def median_envelope(sound: Array, sample_rate: float) -> Array:
    """The median (LAGS,) of the beats' envelopes. That of their waveforms would cancel."""
    power = frame_power(band_pass(sound, sample_rate, *SOUND_BAND), sample_rate)
    return np.sqrt(median(at_times(power, find_cycles(sound, sample_rate).first_sounds[:, None] + LAGS)))


def _phase_times(cycles: Cycles) -> Array:
    """Seconds (beats, PHASES, _POINTS). Diastole takes up the changes in the length of the cycle."""
    starts = cycles.first_sounds
    lengths = np.append(np.diff(starts), cycles.cycle)
    if len(starts) > 1:
        starts = starts[:-1]
        lengths = lengths[:-1]
    phases = np.array([np.linspace(*limits, _POINTS) for limits in PHASES.values()])
    diastoles = (lengths - cycles.systole)[:, None, None]
    offsets = np.minimum(phases, 1) * cycles.systole + np.maximum(phases - 1, 0) * diastoles
    return np.asarray(starts[:, None, None] + offsets)


def pcg_rows(sound: Array, sample_rate: float) -> Rows:
    """The rows of the kind `rhythm` for a heart `sound` (samples,) of about unit size."""
    cycles = find_cycles(sound, sample_rate)
    times = _phase_times(cycles)
    rows = variability(padded_intervals(np.diff(cycles.first_sounds))) | {
        "cycle": math.log(cycles.cycle),
        "systole": math.log(cycles.systole),
        "systole_fraction": cycles.systole / cycles.cycle,
        "periodicity": cycles.periodicity,
    }
    filtered = band_pass(sound, sample_rate, *SOUND_BAND)
    power = frame_power(filtered, sample_rate)
    levels = np.log(at_times(power, times).mean(axis=2) + 1e-12)
    reference = float(median(levels[:, [0, 4]].mean(axis=1)))
    envelopes = np.sqrt(at_times(power, times)).reshape(len(times), -1)
    correlations = correlation(envelopes, median(envelopes))
    rows |= quantiles("unlikeness", dissimilarity(correlations), "p10 median p90") | moments(
        "signal", filtered
    )
    for name, spread in zip(PHASES, median(np.abs(levels - median(levels))), strict=True):
        rows[f"{name}_variation"] = log(spread, 0.01)
    for low, high in pairwise(BAND_EDGES):
        if low < HIGHEST * sample_rate:
            power = frame_power(band_pass(sound, sample_rate, low, high), sample_rate)
            levels = np.log(at_times(power, times).mean(axis=2) + 1e-12)
            rows |= _band_rows(f"{low}_to_{high}_hz", levels - reference)
    return rows


def _band_rows(band: str, levels: Array) -> Rows:
    """From the log power (beats, PHASES) in a band, relative to that of the two heart sounds."""
    rows = {f"{name}_{band}": level for name, level in zip(PHASES, median(levels), strict=True)}
    systole, diastole = levels[:, 1:4], levels[:, 5:]
    quiet = diastole.mean(axis=1)
    for name, level in zip(list(PHASES)[:5], median(levels[:, :5] - quiet[:, None]), strict=True):
        rows[f"{name}_over_diastole_{band}"] = level
    murmur = systole.mean(axis=1) - quiet
    rows |= quantiles(f"systole_over_diastole_{band}", murmur, "p25 median p75")
    # This one holds even if the two sounds have been taken for one another.
    rows[f"phase_contrast_{band}"] = float(abs(median(murmur)))
    return rows


def compares_bands(row: str) -> bool:
    """Whether a row sets one band's level against all bands', which a stethoscope's colouring changes."""
    return row.endswith("_hz") and "_over_diastole_" not in row and not row.startswith("phase_contrast")
