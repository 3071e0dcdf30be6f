"""The compiled loop that turns ARMA coefficients into spectra. Each lane of a vector holds an instant."""

from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr.compiled import compiled, index, load, store, zeros

LANES = 16


@compiled
def mean_spectra(coefficients: Array, order: int, variance: Array, waves: Array) -> Array:
    """The one-sided density (F, T), averaged over each cell's instants and points.

    `coefficients` is (instants, T, count), the autoregressive ones first, and `variance` (instants, T).
    `waves` (F, points, delays, 2) holds the cosine and the sine of each delay from 1 on.
    """
    instants, times, count = coefficients.shape
    density = np.empty((len(waves), times), np.float32)
    block, scale = np.zeros((count, LANES)), np.zeros(LANES)
    sums = np.empty((len(waves), LANES))
    for first in range(0, times, LANES):
        width = min(LANES, times - first)
        sums[:] = 0
        for instant in range(instants):
            for lane in range(width):
                scale[lane] = 2 * variance[instant, first + lane] / (instants * waves.shape[1])
                for row in range(count):
                    block[row, lane] = coefficients[instant, first + lane, row] * (-1 if row < order else 1)
            for row in range(waves.shape[0]):
                total = load(sums, row * LANES, LANES)
                for point in range(waves.shape[1]):
                    above = load(scale, 0, LANES) * _squared_gain(block, order, count, waves, row, point)
                    total += above / _squared_gain(block, 0, order, waves, row, point)
                store(sums, row * LANES, total)
        for row in range(len(waves)):
            for lane in range(width):
                density[row, index(first + lane)] = sums[row, lane]
    return density


@compiled
def _squared_gain(block: Array, start: int, stop: int, waves: Array, row: int, point: int) -> Any:
    """Of the polynomials 1 + block[start] z + block[start + 1] z^2 + ..., on the unit circle."""
    imag = zeros(block, LANES)
    real = 1 + imag
    for delay in range(stop - start):
        values = load(block, (start + delay) * LANES, LANES)
        real += waves[row, point, delay, 0] * values
        imag += waves[row, point, delay, 1] * values
    return real * real + imag * imag
