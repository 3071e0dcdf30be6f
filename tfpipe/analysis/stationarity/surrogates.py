"""The index of non-stationarity of Borgnat and others (2010), against phase-randomised surrogates."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from tfpipe.core.arrays import Array
from tfpipe.tfr.windows import taper

RESULTS = ("index", "p", "variance_index")
FEWEST_FRAMES = 16
FLOOR = 1e-6
"""Added to every local spectrum, as a share of the mean level, so that empty bins decide nothing."""
BATCH_SAMPLES = 2**17
"""Of surrogates that are made at once."""


def contrasts(signals: Array, window: int) -> Array:
    """(..., frame): how far each local spectrum is from the mean, in signals (..., samples) of variance 1.

    It is a symmetric Kullback-Leibler divergence. The spectra are not normalised one by one, so a change of
    level counts as well as a change of shape. Frames of `window` samples lie wholly inside the signal.
    """
    hop = max(1, min(window // 4, (signals.shape[-1] - window) // (FEWEST_FRAMES - 1)))
    shape = taper("hann", window + 2)[1:-1]
    shape = (shape / np.linalg.norm(shape)).astype(signals.dtype)
    frames = sliding_window_view(signals, window, axis=-1)[..., ::hop, :] * shape
    local = np.abs(fft.rfft(frames, fft.next_fast_len(window, real=True))) ** 2 + FLOOR
    overall = local.mean(axis=-2, keepdims=True)
    contrast: Array = ((local - overall) * np.log(local / overall)).mean(axis=-1) / overall.mean(axis=-1)
    return contrast.astype(float)


def random_phases(samples: int, count: int, generator: np.random.Generator) -> Array:
    """Factors (count, bin) of magnitude 1 for a real FFT. The bins that must stay real get a sign."""
    angle = generator.random((count, samples // 2 + 1), np.float32) * np.float32(2 * np.pi)
    phases: Array = np.cos(angle) + 1j * np.sin(angle)
    real = [0] if samples % 2 else [0, -1]
    phases[:, real] = np.where(phases[:, real].real < 0, -1, 1)
    return phases


def nonstationarity(signals: Array, window: int, surrogates: int, generator: np.random.Generator) -> Array:
    """The RESULTS (n, 3) of signals (n, samples), which share their random phases; NaN for a constant one.

    `variance_index` is the paper's: the root of the contrast's variance over time, over the surrogates'
    mean. A steady chirp is equally far from its mean spectrum at all times, and that form hardly sees it. So
    `index` adds to each variance the square of what the mean contrast has in excess of the surrogates'.
    Both are about 1 for stationary noise. `p` is the rank of `index` among those of the surrogates.
    """
    samples, results = signals.shape[-1], np.full((len(signals), len(RESULTS)), np.nan)
    centred = signals - signals.mean(axis=-1, keepdims=True, dtype=float)
    spread = centred.std(axis=-1)
    varies = spread > 1e-12 * np.abs(signals).max(axis=-1)
    if not varies.any():
        return results
    standard = (centred[varies] / spread[varies, None]).astype(np.float32)
    magnitudes, step = np.abs(fft.rfft(standard)), max(1, BATCH_SAMPLES // samples)
    found = [contrasts(standard[:, None], window)]
    for first in range(0, surrogates, step):
        phases = random_phases(samples, min(step, surrogates - first), generator)
        found.append(np.array([contrasts(fft.irfft(own * phases, samples), window) for own in magnitudes]))
    contrast = np.concatenate(found, axis=1)  # (signal, itself and then its surrogates, frame)
    variance, level = contrast.var(axis=-1), contrast.mean(axis=-1)
    statistic = variance + np.maximum(level - np.median(level, axis=1, keepdims=True), 0) ** 2
    p = (statistic >= statistic[:, :1]).mean(axis=1)
    results[varies] = np.column_stack([_against_surrogates(statistic), p, _against_surrogates(variance)])
    return results


def _against_surrogates(statistic: Array) -> Array:
    index: Array = np.sqrt(statistic[:, 0] / np.maximum(statistic[:, 1:].mean(axis=1), 1e-300))
    return index
