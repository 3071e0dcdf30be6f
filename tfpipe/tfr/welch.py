"""Welch's power spectral density (`psd`)."""

import math

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr.grid import Grid, cell_means
from tfpipe.tfr.plans import Plan
from tfpipe.tfr.spectrogram import StftOptions, stft
from tfpipe.tfr.windows import taper, window_length

WINDOW_SECONDS, MOST_SAMPLES = 2, 4096
SLOW_RATE, SLOW_SAMPLES = 32, 256
"""Below this rate, as for an RR series, the window has this many samples."""


def psd(options: StftOptions, samples: int, sample_rate: float) -> Plan:
    """The mean periodogram of frames that lie in the signal, overlap by half, and each lose their mean."""
    from scipy.fft import rfft

    usual = min(WINDOW_SECONDS * sample_rate, MOST_SAMPLES) if sample_rate >= SLOW_RATE else SLOW_SAMPLES
    length = window_length(options, Grid.of(options, samples, sample_rate), int(min(usual, samples)) // 2 * 2)
    low, high = options.limits(sample_rate)
    settled = {
        "freqs": options.freqs or max(2, round((high - low) * length / sample_rate) + 1),
        "times": options.times or 1,
        "window_samples": length,
        "window_seconds": None,
    }
    options = options.model_copy(update=settled)
    grid = Grid.of(options, samples, sample_rate)
    if grid.times > 1:
        return stft(options, samples, sample_rate)
    starts = np.linspace(0, samples - length, math.ceil(2 * (samples - length) / length) + 1).round()
    window = taper(options.window, length + 1)[:-1]  # periodic, as is usual for spectra
    window = (window * np.sqrt(2 / (np.sum(window**2) * len(starts) * sample_rate))).astype(np.float32)
    bins = length // 2 + 1
    edges = np.r_[grid.cycles - grid.step / 2, grid.cycles[-1] + grid.step / 2] * length + 0.5
    to_grid = cell_means(np.clip(edges, 0, bins), bins)

    is_on_bins = len(grid.frequency) == bins and np.allclose(edges, np.arange(bins + 1))

    def compute(signal: Array) -> Array:
        rows = signal.reshape(-1, samples)
        centred = np.subtract(rows, rows[:, :1], out=np.empty(rows.shape, np.float32), casting="same_kind")
        squares = np.zeros((len(rows), 2 * bins), np.float32)
        for start in starts.astype(int):
            frame = centred[:, start : start + length]
            frame = frame - frame.mean(axis=1, keepdims=True)
            frame *= window
            parts = rfft(frame).view(np.float32)
            squares += np.square(parts, out=parts)
        power = squares[:, ::2] + squares[:, 1::2]
        return np.reshape(power if is_on_bins else (to_grid @ power.T).T, (*signal.shape[:-1], -1, 1))

    return Plan(grid.frequency, grid.time, "unit^2/Hz", samples, compute, max(1, 2**16 // length))
