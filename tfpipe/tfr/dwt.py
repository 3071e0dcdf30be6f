"""The discrete wavelet transform as a rectangular array, with a row per level."""

from typing import Literal

import numpy as np
from pydantic import Field, field_validator

from tfpipe.core.arrays import Array
from tfpipe.errors import InputError, suggestion
from tfpipe.tfr.grid import Grid, GridOptions, cell_means
from tfpipe.tfr.plans import Plan

_DEFAULT_LEVELS = 5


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
        hop, columns = 2, _columns(wavelet, levels, samples)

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


def _columns(wavelet: str, levels: int, samples: int) -> Array:
    """The index of the coefficient that is centred nearest to each sample: (levels + 1, samples)."""
    import pywt

    blank = pywt.wavedec(
        np.zeros(4 * pywt.Wavelet(wavelet).dec_len << levels), wavelet, "periodization", levels
    )
    columns, first = [], 0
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
