"""The continuous wavelet transform with Morlet's wavelet, as power averaged over each time cell."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tfpipe.core.arrays import Array
from tfpipe.tfr.grid import DEFAULT_FREQS, Grid, GridOptions, cell_means
from tfpipe.tfr.plans import Plan, density_plan

_PER_OCTAVE = 6
# A Gaussian is cut this many standard deviations from its centre.
_REACH = 4.5
_BLOCK = 2**17


class CwtOptions(GridOptions):
    spacing: Literal["log", "linear"] | None = Field(None, description="log, unless fmin is 0")
    cycles: float = Field(
        6.0, ge=3, description="a wavelet's frequency over its spectrum's standard deviation"
    )

    @model_validator(mode="after")
    def _check_spacing(self) -> Self:
        if self.spacing == "log" and self.fmin == 0:
            raise ValueError("log spacing cannot start at 0 Hz. Raise fmin, or set spacing to 'linear'.")
        return self


@dataclass(frozen=True)
class _Bank:
    """Wavelets whose output is taken at every `stride`th of `size` samples.

    `gains` (rows, 2 * bins), each given twice, begin at the FFT bins `starts`. `weights` (T, width) average
    the output's power over cells, from the points `firsts` (T,) on.
    """

    rows: Array
    size: int
    stride: int
    starts: Array
    gains: Array
    firsts: Array
    weights: Array


def cwt(options: CwtOptions, samples: int, sample_rate: float) -> Plan:
    """The scalogram, scaled so that white noise has the same density, in unit^2/Hz, in every row."""
    grid = Grid.of(options, samples, sample_rate)
    if options.spacing != "linear" and options.fmin != 0:
        fmax = grid.frequency[-1]
        fmin = options.fmin or min(options.cycles * sample_rate / samples, fmax / 4)
        count = options.freqs or min(DEFAULT_FREQS, math.ceil(_PER_OCTAVE * math.log2(fmax / fmin)) + 1)
        grid = replace(grid, frequency=np.geomspace(fmin, fmax, count))
    # A wavelet is widened where it would leave a gap to its neighbours, or outlast the signal.
    widths = np.maximum(grid.cycles / options.cycles, np.maximum(0.7 * np.gradient(grid.cycles), 1 / samples))
    banks = cache(lambda: _banks(grid, widths))

    def estimate(signal: Array) -> Array:
        from scipy import fft

        from tfpipe.tfr.filter_bank import band_spectra, cell_power

        sizes = {bank.size for bank in banks()}
        single = np.zeros((signal.size // samples, max(sizes)), np.float32)
        single[:, :samples] = signal
        spectra = {size: fft.rfft(single[:, :size]) for size in sizes}
        density = np.empty((len(single), len(grid.frequency), grid.times), np.float32)
        for bank in banks():
            # Moving a band down to bin 0 changes only the phase of its output.
            points = bank.size // bank.stride
            bands = band_spectra(spectra[bank.size], bank.size, bank.starts, bank.gains, points)
            outputs = fft.ifft(bands, norm="forward", overwrite_x=True)
            cell_power(outputs, bank.firsts, bank.weights, bank.rows, density)
        return density.reshape(*signal.shape[:-1], *density.shape[1:])

    return density_plan(grid, estimate, max(1, 7 * _BLOCK // (samples * len(grid.frequency))))


def _banks(grid: Grid, widths: Array) -> list[_Bank]:
    """Group the wavelets by stride. `widths` (F,) are standard deviations, in cycles per sample."""
    from scipy import fft

    durations = 1 / (2 * np.pi * widths)
    # Power is interpolated linearly between strides: they must be short beside the wavelet or the cell, and
    # never so long that the band does not fit in the inverse FFT.
    longest = np.clip(grid.cell / 6, 0.2 * durations, 1 / (2 * _REACH * widths))
    strides = 2 ** np.floor(np.log2(np.maximum(longest, 1))).astype(int)
    banks = []
    for stride in map(int, np.unique(strides)):
        members = np.flatnonzero(strides == stride)
        padded = grid.samples + stride + _REACH * durations[members].max()
        points = fft.next_fast_len(math.ceil(padded / stride), real=True)
        size = points * stride
        means = cell_means(grid.edges, grid.samples) @ _interpolation(grid.samples, stride, points)
        firsts, weights = _banded(means)
        for rows in np.array_split(members, min(len(members), math.ceil(len(members) * points / _BLOCK))):
            bins = min(points, math.ceil(2 * _REACH * widths[rows].max() * size))
            starts = np.rint(grid.cycles[rows] * size - (bins - 1) / 2).astype(int)
            distance = (starts[:, None] + np.arange(bins)) / size - grid.cycles[rows, None]
            # The spectrum of a sampled wavelet repeats at the sample rate.
            gains = sum(np.exp(-0.5 * ((distance + turn) / widths[rows, None]) ** 2) for turn in (-1, 0, 1))
            gains = np.where(gains < 1e-9, 0, gains)
            gains *= np.sqrt(2 / size / np.sum(gains**2, axis=1, keepdims=True))
            twice = gains.astype(np.float32).repeat(2, axis=1)
            banks.append(_Bank(rows, size, stride, starts, twice, firsts, weights))
    return banks


def _banded(means: Any) -> tuple[Array, Array]:
    """A sparse matrix (T, points) as the first columns (T,) and the values (T, width) of equal runs."""
    entries, points = means.tocoo(), means.shape[1]
    firsts = np.minimum.reduceat(means.indices, means.indptr[:-1]).astype(np.intp)
    needed = int(np.max(entries.col - firsts[entries.row])) + 1
    width = min(points, 8 * math.ceil(needed / 8))  # whole vectors
    firsts = np.minimum(firsts, points - width)
    weights = np.zeros((len(firsts), width), np.float32)
    weights[entries.row, entries.col - firsts[entries.row]] = entries.data
    return firsts, weights


def _interpolation(samples: int, stride: int, points: int) -> Any:
    """The sparse matrix (samples, points) that interpolates linearly between every `stride`th sample."""
    from scipy.sparse import csr_array

    sample = np.arange(samples)
    before, beyond = sample // stride, sample % stride / stride
    weights = np.append(1 - beyond, beyond).astype(np.float32)
    return csr_array((weights, (np.tile(sample, 2), np.append(before, before + 1))), shape=(samples, points))
