"""Wavelet transforms: Morlet's `cwt`, its `synchrosqueezed` form, and the discrete `dwt`.

Daubechies, Lu and Wu (2011), "Synchrosqueezed wavelet transforms: an empirical mode decomposition-like tool",
Applied and Computational Harmonic Analysis 30(2). They move the complex coefficients. Moving their power
instead keeps energy, and so gives a density that does not depend on the grid's step.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.tfr._kernels.wavelet_banks import REACH, Band, Bank, banks_of, wavelet_plan
from tfpipe.tfr.grid import DEFAULT_FREQS, Grid, GridOptions, cell_means
from tfpipe.tfr.plans import Plan

_PER_OCTAVE = 6
_BLOCK = 2**17
"""Rows share a number of bins in groups of about this many output points. The values depend on it."""
_SQUEEZED_PER_OCTAVE = 16
_MARGIN = 2
"""Wavelets beyond the grid are added while they lie within this many standard deviations of it."""
_DEFAULT_LEVELS = 5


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


def wavelet_grid(
    options: CwtOptions, samples: int, sample_rate: float, per_octave: int
) -> tuple[Grid, Array]:
    """The grid, and the standard deviation (F,) of each wavelet's spectrum, in cycles per sample."""
    grid = Grid.of(options, samples, sample_rate)
    if options.spacing != "linear" and options.fmin != 0:
        fmax = grid.frequency[-1]
        fmin = options.fmin or min(options.cycles * sample_rate / samples, fmax / 4)
        count = options.freqs or min(DEFAULT_FREQS, math.ceil(per_octave * math.log2(fmax / fmin)) + 1)
        grid = replace(grid, frequency=np.geomspace(fmin, fmax, count))
    return grid, wavelet_width(options, samples, grid.cycles, np.gradient(grid.cycles))


def wavelet_width(options: CwtOptions, samples: int, centre: ArrayLike, step: ArrayLike) -> Array:
    """A wavelet is widened where it would leave a gap to its neighbours, or outlast the signal."""
    return np.asarray(
        np.maximum(np.divide(centre, options.cycles), np.maximum(np.multiply(0.7, step), 1 / samples))
    )


def cwt(options: CwtOptions, samples: int, sample_rate: float) -> Plan:
    """The scalogram, scaled so that white noise has the same density, in unit^2/Hz, in every row."""
    grid, widths = wavelet_grid(options, samples, sample_rate, _PER_OCTAVE)

    def prepare() -> Callable[[Array, Array], None]:
        from tfpipe.tfr._kernels.wavelets import bank_tables, cell_power, cell_tables

        banks = list(banks_of(grid, widths))
        bands = dict(band for bank in banks for band in _bands(bank, grid.cycles, widths))
        tables = bank_tables(banks, [bands[row] for row in range(len(widths))])
        return partial(cell_power, *tables, cell_tables([bank.means for bank in banks]), sample_rate)

    return wavelet_plan(grid, prepare)


def _bands(bank: Bank, centres: Array, widths: Array) -> Iterator[tuple[int, Band]]:
    """Each of the bank's rows, with its band."""
    groups = min(len(bank.rows), math.ceil(len(bank.rows) * bank.points / _BLOCK))
    for rows in np.array_split(bank.rows, groups):
        bins = min(bank.points, math.ceil(2 * REACH * widths[rows].max() * bank.size))
        starts = np.rint(centres[rows] * bank.size - (bins - 1) / 2).astype(int)
        distance = (starts[:, None] + np.arange(bins)) / bank.size - centres[rows, None]
        # The spectrum of a sampled wavelet repeats at the sample rate.
        gains = sum(np.exp(-0.5 * ((distance + turn) / widths[rows, None]) ** 2) for turn in (-1, 0, 1))
        scales = np.sqrt(2 / bank.size / np.sum(np.square(gains), axis=1))
        for row, start, gain, scale in zip(rows, starts, np.asarray(gains), scales, strict=True):
            first, last = np.flatnonzero(gain >= 1e-9)[[0, -1]]
            yield row, (start + first, scale * gain[first : last + 1])


def synchrosqueezed(options: CwtOptions, samples: int, sample_rate: float) -> Plan:
    """The energy that is moved into each cell, over the cell's area."""
    grid, widths = wavelet_grid(options, samples, sample_rate, _SQUEEZED_PER_OCTAVE)
    on_grid = np.column_stack([grid.cycles, widths, np.diff(grid.borders)])
    below, above = (list(_margin_wavelets(options, grid, side)) for side in (-1, 1))
    wavelets = np.array([*below[::-1], *on_grid, *above])

    def prepare() -> Callable[[Array, Array], None]:
        from tfpipe.tfr._kernels.wavelets import band_lookup, bank_tables, cell_entries, squeezed_power

        banks = list(banks_of(grid, wavelets[:, 1]))
        bank_of = {row: bank for bank in banks for row in bank.rows}
        sizes = np.array([bank_of[row].size for row in range(len(wavelets))])
        probes = np.interp(np.arange(8 * len(on_grid) + 1) / 8, np.arange(len(on_grid) + 1), grid.borders)
        coverage = probes, np.asarray(sum(_gains(probes, *wavelet) ** 2 for wavelet in wavelets))
        bands = [_squeezed_band(bank_of[row], wavelet, coverage) for row, wavelet in enumerate(wavelets)]
        middles = np.array([(first + len(gains) // 2, 1) for first, gains in bands]) / sizes[:, None]
        return partial(
            squeezed_power,
            *bank_tables(banks, bands),
            middles.astype(np.float32),
            cell_entries([bank.means for bank in banks]),
            band_lookup(grid.borders),
            grid.bandwidths * sample_rate,
        )

    return wavelet_plan(grid, prepare)


def _margin_wavelets(options: CwtOptions, grid: Grid, side: int) -> Iterator[tuple[float, float, float]]:
    """The centre, width and span of each wavelet below (`side` -1) or above (1) the grid, outwards.

    Part of the power of a tone in the grid's first or last bands lies under them.
    """
    borders = grid.borders[::side]
    border = borders[-1]
    step = abs(borders[-1] - borders[-2])
    end = np.clip(borders[-1], 0, 0.5)
    while True:
        span = max(step, float(wavelet_width(options, grid.samples, border, 0)) / 2)
        centre = border + side * span / 2
        width = float(wavelet_width(options, grid.samples, centre, span))
        if abs(centre - end) > _MARGIN * width:
            return
        yield centre, width, span
        border += side * span


def _squeezed_band(bank: Bank, wavelet: Array, coverage: tuple[Array, Array]) -> Band:
    """A wavelet's band, from 0 to half the sample rate only: a tone would beat with its mirror image.

    `coverage` holds frequencies, and the sum of all wavelets' squared gains there. That sum is near 1, and is
    divided out so that every tone keeps its power.
    """
    centre, width, _ = wavelet
    first = max(0, math.ceil((centre - REACH * width) * bank.size))
    last = min(bank.size // 2, math.floor((centre + REACH * width) * bank.size), first + bank.points - 1)
    frequency = np.arange(first, last + 1) / bank.size
    sides = np.where(frequency % 0.5 == 0, 1, 2)
    return first, _gains(frequency, *wavelet) * np.sqrt(sides / np.interp(frequency, *coverage)) / bank.size


def _gains(frequency: Array, centre: float, width: float, span: float) -> Array:
    """A Gaussian whose square has the area `span`."""
    return np.asarray(
        np.exp(-0.5 * ((frequency - centre) / width) ** 2) * np.sqrt(span / (np.sqrt(np.pi) * width))
    )


class DwtOptions(GridOptions):
    wavelet: str = Field("db4", description="a discrete wavelet of PyWavelets")
    levels: int | None = Field(None, ge=1, description="number of detail levels")
    output: Literal["coefficients", "reconstruction"] = Field("coefficients", description="what a row holds")

    @field_validator("wavelet")
    @classmethod
    def _check_wavelet(cls, name: str) -> str:
        import pywt

        known = pywt.wavelist(kind="discrete")
        if name.lower() not in known:
            raise ValueError(f"unknown wavelet '{name}'. {suggestion(name, known)}")
        return name.lower()


def dwt(options: DwtOptions, samples: int, sample_rate: float) -> Plan:
    """The approximation, then the details from coarse to fine, in the signal's unit."""
    import pywt

    wavelet = options.wavelet
    deepest = pywt.dwt_max_level(samples, wavelet)
    levels = options.levels or max(1, min(_DEFAULT_LEVELS, deepest))
    if levels > deepest:
        raise InputError(
            f"The signal ({samples} samples) is shorter than the wavelet {wavelet} at level {levels}. "
            "Lower levels, or use longer segments."
        )
    borders = np.append(0, sample_rate / 2 ** np.arange(levels + 1, 0, -1))
    fmin, fmax = options.limits(sample_rate)
    rows = np.flatnonzero((borders[1:] > fmin) & (borders[:-1] < fmax))
    frequency = (borders[rows] + borders[rows + 1]) / 2

    if options.output == "coefficients":
        hop = 2
        columns = _nearest_coefficients(wavelet, levels, samples)

        def decompose(signal: Array) -> Array:
            return np.concatenate(pywt.wavedec(signal, wavelet, "periodization", levels))[columns[rows]]
    else:
        hop = 1

        def decompose(signal: Array) -> Array:
            return np.array(pywt.mra(signal, wavelet, levels, transform="dwt", mode="symmetric"))[rows]

    native = (np.arange(0, samples, hop) + (hop - 1) / 2) / sample_rate
    if options.times is None or options.times >= len(native):
        return Plan(frequency, native, "unit", samples, lambda signal: decompose(signal)[:, ::hop])
    grid = Grid(samples, sample_rate, frequency, options.times)
    means = cell_means(grid.edges, samples)
    return Plan(
        frequency, grid.time, "unit", samples, lambda signal: np.sqrt(means @ decompose(signal).T ** 2).T
    )


def _nearest_coefficients(wavelet: str, levels: int, samples: int) -> Array:
    """The index of the coefficient that is centred nearest to each sample: (levels + 1, samples)."""
    import pywt

    blank = pywt.wavedec(
        np.zeros(4 * pywt.Wavelet(wavelet).dec_len << levels), wavelet, "periodization", levels
    )
    columns = []
    first = 0
    for coefficients, span in zip(blank, 2 ** np.append(levels, np.arange(levels, 0, -1)), strict=True):
        # Few wavelets are symmetric, so a level runs early or late. One coefficient's waveform shows it.
        middle = len(coefficients) // 2
        coefficients[middle] = 1
        energy = pywt.waverec(blank, wavelet, "periodization") ** 2
        coefficients[middle] = 0
        lead = round(middle + 0.5 - np.average(np.arange(len(energy)) + 0.5, weights=energy) / span)
        count = -(-samples // span)
        columns.append(first + (np.arange(samples) // span + lead) % count)
        first += count
    return np.array(columns)
