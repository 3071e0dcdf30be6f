"""The stationary and the non-stationary part of signals and of their representations."""

from collections.abc import Iterator, Sequence

import numpy as np

from tfpipe.core.arrays import Array

PARTS = ("stationary", "nonstationary")


def versions(weightings: Sequence[str]) -> list[tuple[str, str]]:
    """(weighting, part) of the whole, and then of both parts under each weighting."""
    return [("", "whole"), *((weighting, part) for weighting in weightings for part in PARTS)]


def split_signals(signals: Array, sample_rate: float, frequency: Array, weights: Array, window: int) -> Array:
    """The parts (weighting, part, ..., channel, samples) of signals (..., channel, samples), which add up.

    `weights` (weighting, channel, frequency) are the gains of the stationary part on the complex short-time
    Fourier transform, under a Hann window of `window` samples. Beyond `frequency` (Hz) the nearest weight
    holds. The mean is stationary.
    """
    from scipy.fft import next_fast_len
    from scipy.signal import ShortTimeFFT, get_window

    size = next_fast_len(2 * window, real=True)
    transform = ShortTimeFFT(get_window("hann", window), max(1, window // 4), sample_rate, mfft=size)
    gains = np.apply_along_axis(lambda own: np.interp(transform.f, frequency, own), -1, weights)
    mean = signals.mean(axis=-1, keepdims=True, dtype=float)
    # With a padded FFT, SciPy takes two dimensions at most.
    spectra = transform.stft((signals - mean).reshape(-1, signals.shape[-1]), padding="even")
    spectra = spectra.reshape(*signals.shape[:-1], *spectra.shape[1:])
    stationary = mean + np.array(
        [transform.istft(spectra * gain[..., None], k1=signals.shape[-1]) for gain in gains]
    )
    return np.stack([stationary, signals - stationary], axis=1)


def split_cubes(cubes: Array, weights: Array) -> Iterator[Array]:
    """Both parts of cubes (n, channel, frequency, time) under each weighting in turn."""
    for own in weights:
        for share in (own, 1 - own):
            yield cubes * share[..., None].astype(np.float32)
