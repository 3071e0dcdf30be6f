"""A short fingerprint of each segment, by which copies of a recording are found."""

import numpy as np
import scipy.fft

from tfpipe.core.arrays import Array

SKETCH = 128
_NEIGHBOURS = 8


def sketches(signals: Array) -> Array:
    """int8 (n, SKETCH) of signals (n, channel, samples), alike for copies of a signal.

    They hold the fine structure of the first channel's periodogram. That is random, so it differs between
    recordings however alike their spectra are. It survives a gain, a filter, some noise and a small shift.
    """
    size = scipy.fft.prev_fast_len(min(signals.shape[-1], 8192), real=True)
    first = signals[:, 0, :size] - signals[:, 0, :size].mean(axis=1, keepdims=True)
    first /= np.maximum(np.abs(first).max(axis=1, keepdims=True), np.finfo(np.float32).tiny)
    bins = size // 2 // _NEIGHBOURS * _NEIGHBOURS
    if bins < SKETCH // 2:  # too short to tell a copy from chance
        return np.zeros((len(signals), SKETCH), np.int8)
    spectrum = scipy.fft.rfft(first * np.hanning(size).astype(np.float32) ** 0.5)[:, 1 : bins + 1]
    magnitude = np.abs(spectrum).reshape(len(first), -1, _NEIGHBOURS)
    level = magnitude.mean(axis=2, keepdims=True)
    # Bands far below the signal's level count for less: there a copy's own noise decides.
    fine = (magnitude - level) / (level + 0.05 * level.mean(axis=1, keepdims=True) + 1e-30)
    fine = fine.reshape(len(first), -1)
    fine *= np.random.default_rng(0).choice(np.array([-1, 1], np.float32), bins)
    summed = np.pad(fine, ((0, 0), (0, -bins % SKETCH))).reshape(len(fine), -1, SKETCH).sum(axis=1)
    scaled: Array = np.round(127 * summed / np.maximum(np.abs(summed).max(axis=1, keepdims=True), 1e-30))
    return scaled.astype(np.int8)


def coherence(one: Array, other: Array) -> float:
    """From 0 to 1: how well the phases of two signals (samples,) agree, at the best lag and polarity.

    Every frequency that they hold counts alike, so it is not enough that both repeat at one rate.
    """
    size = 2 * len(one)
    taper = np.hanning(len(one)) ** 0.5
    first, second = (
        scipy.fft.rfft((signal - signal.mean(dtype=float)) * taper, size) for signal in (one, other)
    )
    cross = first * second.conj()
    phases = cross / (np.abs(cross) + (0.3 * np.sqrt(np.abs(cross)).mean()) ** 2 + 1e-300)
    return float(np.abs(scipy.fft.irfft(phases)).max() * size / 2 / (np.abs(phases).sum() + 1e-300))
