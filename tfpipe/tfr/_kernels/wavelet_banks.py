"""Wavelets in banks: those of a bank share one FFT of the signal, and the instants of their outputs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr.grid import Grid, cell_means
from tfpipe.tfr.plans import Plan

Band = tuple[int, Array]
"""A wavelet's first FFT bin, and its gains from there on."""

REACH = 4.5
"""A Gaussian is cut this many standard deviations from its centre."""
_STACK = 2**16
"""Signals are stacked until they hold this many samples, or their cubes twice as many values."""


@dataclass(frozen=True)
class Bank:
    """The wavelets `rows`, whose outputs are taken at `points` instants in `size` samples.

    The sparse matrix `means` (T, points) averages the outputs' power over cells.
    """

    rows: Array
    size: int
    points: int
    means: Any


def banks_of(grid: Grid, widths: Array) -> Iterator[Bank]:
    """Group wavelets by their outputs' stride. `widths` are standard deviations, in cycles per sample."""
    from scipy.fft import next_fast_len

    durations = 1 / (2 * np.pi * widths)
    # Power is interpolated linearly between strides: they must be short beside the wavelet or the cell, and
    # never so long that the band does not fit in the inverse FFT.
    longest = np.clip(grid.cell / 6, 0.2 * durations, 1 / (2 * REACH * widths))
    strides = 2 ** np.floor(np.log2(np.maximum(longest, 1))).astype(int)
    for stride in map(int, np.unique(strides)):
        rows = np.flatnonzero(strides == stride)
        padded = grid.samples + stride + REACH * durations[rows].max()
        points = next_fast_len(math.ceil(padded / stride), real=True)
        means = cell_means(grid.edges, grid.samples) @ _interpolation(grid.samples, stride, points)
        yield Bank(rows, points * stride, points, means)


def wavelet_plan(grid: Grid, prepare: Callable[[], Callable[[Array, Array], None]]) -> Plan:
    """The plan of a power density whose compiled loop comes from `prepare`, when it is first needed.

    The loop takes float64 signals (n, samples), and fills the densities (n, F, T). It also does the work of
    `density_plan`, whose passes would cost as much as a short transform.
    """
    shape = (len(grid.frequency), grid.times)
    cached_loop = cache(prepare)

    def compute(signal: Array) -> Array:
        signals = np.ascontiguousarray(signal, np.float64).reshape(-1, grid.samples)
        density = np.empty((len(signals), *shape), np.float32)
        cached_loop()(signals, density)
        return density.reshape(*signal.shape[:-1], *shape)

    stack = max(1, min(_STACK // grid.samples, 2 * _STACK // math.prod(shape)))
    return Plan(grid.frequency, grid.time, "unit^2/Hz", grid.samples, compute, stack=stack, fresh=True)


def _interpolation(samples: int, stride: int, points: int) -> Any:
    """The sparse matrix (samples, points) that interpolates linearly between every `stride`th sample."""
    from scipy.sparse import csr_array

    sample = np.arange(samples)
    before = sample // stride
    beyond = sample % stride / stride
    weights = np.append(1 - beyond, beyond).astype(np.float32)
    return csr_array((weights, (np.tile(sample, 2), np.append(before, before + 1))), shape=(samples, points))
