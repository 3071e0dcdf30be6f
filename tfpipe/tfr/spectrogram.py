"""Spectrograms with one taper (`stft`) or several (`multitaper`)."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, model_validator

from tfpipe.arrays import Array
from tfpipe.errors import InputError
from tfpipe.tfr.grid import Grid, cell_means, group_means
from tfpipe.tfr.plans import Plan, density_plan
from tfpipe.tfr.windows import LengthOptions, WindowName, matched_length, taper, window_length

# Samples in a block of frames: small enough to stay in the processor's cache.
_BLOCK = 2**16

# From the padded signal and the first samples (frames,) of some frames to their spectra (frames, F).
Spectra = Callable[[Array, Array], Array]


class StftOptions(LengthOptions):
    window: WindowName = Field("hann", description="window shape")


class MultitaperOptions(LengthOptions):
    time_bandwidth: float = Field(2.5, ge=1, description="window length times half the bandwidth, NW")
    tapers: int | None = Field(None, ge=1, description="number of Slepian tapers")

    @model_validator(mode="after")
    def _check_tapers(self) -> Self:
        if self.tapers and self.tapers > 2 * self.time_bandwidth:
            raise ValueError(
                f"{self.tapers} tapers leak outside the band. Use at most twice time_bandwidth, or raise it."
            )
        return self


def stft(options: StftOptions, samples: int, sample_rate: float) -> Plan:
    """The squared magnitude of the short-time Fourier transform."""
    grid = Grid.of(options, samples, sample_rate)
    return _spectrogram(grid, taper(options.window, window_length(options, grid, matched_length(grid)))[None])


def multitaper(options: MultitaperOptions, samples: int, sample_rate: float) -> Plan:
    """The mean of the spectrograms under Slepian's tapers."""
    from scipy.signal.windows import dpss

    grid = Grid.of(options, samples, sample_rate)
    shortest = math.floor(2 * options.time_bandwidth) + 1
    length = window_length(options, grid, min(samples, max(matched_length(grid), shortest)))
    if length < shortest:
        raise InputError(
            f"A window of {length} samples is too short for time_bandwidth = {options.time_bandwidth:g}. "
            f"Lower that, or use a window of {shortest} samples or more."
        )
    return _spectrogram(grid, dpss(length, options.time_bandwidth, options.tapers or shortest - 2))


def _spectrogram(grid: Grid, tapers: Array) -> Plan:
    """`tapers` (K, length) are symmetric and antisymmetric in turn."""
    length = tapers.shape[1]
    tapers = tapers * np.sqrt(2 / len(tapers) / np.sum(tapers**2, axis=1, keepdims=True))
    energy = np.sum(tapers**2, axis=0)
    duration = energy.sum() ** 2 / np.sum(energy**2)
    bandwidth = energy.sum() / np.sum(tapers.sum(axis=1) ** 2)

    # Frames half a duration apart miss no click, and frequencies 3/4 of a bandwidth apart miss no tone.
    per_cell = math.ceil(grid.cell / max(1, duration / 2))
    starts = np.floor(grid.instants(per_cell) - (length - 1) / 2 + 0.5).astype(int) + length
    spectra = _band_means(grid, tapers) if grid.step > 0.75 * bandwidth else _at_frequencies(grid, tapers)
    cells = max(1, max(_BLOCK // length, 64) // per_cell)

    def estimate(signal: Array) -> Array:
        padded = np.zeros(grid.samples + 2 * length, np.float32)
        padded[length:-length] = signal
        density = np.empty((len(grid.frequency), grid.times), np.float32)
        for first in range(0, grid.times, cells):
            block = spectra(padded, starts[first * per_cell : (first + cells) * per_cell])
            density[:, first : first + cells] = group_means(block, per_cell).T
        return density

    return density_plan(grid, estimate)


def _at_frequencies(grid: Grid, tapers: Array) -> Spectra:
    """Spectra at exactly the grid's frequencies, as matrix products.

    About the frame's centre, cosines see only its even part and sines its odd part, which halves the work.
    """
    length = tapers.shape[1]
    half = (length + 1) // 2
    offset = np.arange(half) - (length - 1) / 2
    phase = 2 * np.pi * np.outer(offset, grid.cycles)
    waves = np.cos(phase), np.sin(phase)
    halves = tapers[:, :half, None] * np.where(offset == 0, 0.5, 1)[:, None]
    bases = [
        (part, (weights * waves[(part + order) % 2]).astype(np.float32))
        for order, weights in enumerate(halves)
        for part in (0, 1)
    ]

    def spectra(padded: Array, starts: Array) -> Array:
        left = sliding_window_view(padded, half)[starts]
        right = sliding_window_view(padded[::-1].copy(), half)[len(padded) - length - starts]
        parts = left + right, np.subtract(left, right, out=left)
        power = np.zeros((len(starts), len(grid.frequency)), np.float32)
        for part, basis in bases:
            product = parts[part] @ basis
            power += np.square(product, out=product)
        return power

    return spectra


def _band_means(grid: Grid, tapers: Array) -> Spectra:
    """Spectra from a finer FFT, averaged over the band that each of the grid's frequencies stands for."""
    from scipy import fft

    length = tapers.shape[1]
    size = 2 * fft.next_fast_len(length, real=True)
    borders = np.append(grid.cycles - grid.step / 2, grid.cycles[-1] + grid.step / 2)
    means = cell_means(np.clip(borders, 0, 0.5) * size + 0.5, size // 2 + 1)
    tapers = tapers.astype(np.float32)

    def spectra(padded: Array, starts: Array) -> Array:
        frames = sliding_window_view(padded, length)[starts]
        power = sum(np.abs(fft.rfft(frames * weights, size)) ** 2 for weights in tapers)
        return np.asarray(means @ np.transpose(power)).T

    return spectra
