"""The engine of Cohen's class: the mean of a quadratic distribution over each cell of the grid.

With the analytic signal z, the local autocorrelation R(t, tau) is summed over each time cell for lags >= 0,
and one matrix product takes it to the grid's frequencies. Three things make that exact and cheap:

- Odd lags use z half-way between samples, so that nothing wraps around from 0 Hz to half the sample rate.
- The density is one-sided, C(f) + C(-f), which needs only the real part of R and only cosines.
- A mean over a band of frequencies is a sinc on the lags.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr.grid import Grid
from tfpipe.tfr.kernels import WignerVille
from tfpipe.tfr.plans import Plan, density_plan

# Lags are taken in blocks, and a plan keeps the blocks' tables unless they have more entries than this.
_BLOCK_LAGS = 256
_KEPT_ENTRIES = 2**22
# Lags without weight are added to fill whole vectors of even and of odd lags.
_LAG_MULTIPLE = 32


@dataclass(frozen=True)
class _Block:
    """Some lags, in the order that `cell_sums` wants; `spill` is (offsets, lags) and `basis` (F, lags)."""

    lags: Array
    spill: Array
    basis: Array


def distribution(kernel: WignerVille, samples: int, sample_rate: float) -> Plan:
    """The distribution of the given kernel, in unit^2/Hz; the magnitude if it is complex."""
    grid = Grid.of(kernel, samples, sample_rate)
    lag_weights, time_weights = kernel.lag_weights(grid), kernel.time_weights(grid)
    lag_weights = np.pad(lag_weights, (0, -len(lag_weights) % _LAG_MULTIPLE))
    margin, edges, products = len(lag_weights), grid.edges, kernel.products()
    keep = margin * (len(grid.frequency) + len(time_weights)) <= _KEPT_ENTRIES

    def blocks() -> Iterator[_Block]:
        for first in range(0, margin, _BLOCK_LAGS):
            lags = np.arange(first, min(first + _BLOCK_LAGS, margin))
            if products == "symmetric":
                lags = np.concatenate([lags[::2], lags[1::2]])
            yield _Block(lags, _spill(kernel, time_weights, lags), _basis(grid, lags, lag_weights[lags]))

    kept = cache(lambda: list(blocks()))

    def estimate(signal: Array) -> Array:
        from tfpipe.tfr.lag_products import cell_sums

        analytic = _analytic(signal, margin)
        mirrored = analytic[:, ::-1].copy()

        def part(imaginary: bool) -> Array:
            symmetric = products == "symmetric"
            terms = (
                block.basis
                @ cell_sums(
                    analytic, mirrored, margin, edges, block.lags, block.spill, symmetric, imaginary
                ).T
                for block in (kept() if keep else blocks())
            )
            total: Array = next(terms)
            for term in terms:
                total += term
            return total

        return np.hypot(part(False), part(True)) if products == "complex" else part(False)

    return density_plan(grid, estimate)


def _analytic(signal: Array, margin: int) -> Array:
    """The real and imaginary parts of z(n), then of z(n + 1/2), between zeros: (4, samples + 2 margin)."""
    from scipy import fft

    samples = len(signal)
    spectrum = fft.rfft(signal.astype(np.float32))
    spectrum[1 : (samples + 1) // 2] *= 2
    both = 2 * fft.ifft(spectrum, 2 * samples)[:-1]
    parts = np.zeros((4, samples + 2 * margin), np.float32)
    for row, values in enumerate((both.real[::2], both.imag[::2], both.real[1::2], both.imag[1::2])):
        parts[row, margin : margin + len(values)] = values
    return parts


def _spill(kernel: WignerVille, time_weights: Array, lags: Array) -> Array:
    """What smoothing carries back over a border, for products at each distance from it: (2 reach + 2, lags).

    Row `reach + d` is for the sample that starts d samples before the border.
    """
    reach = len(time_weights) // 2
    offset = np.abs(np.arange(-reach, reach + 1.0))[:, None]
    weights = time_weights[:, None] * kernel.smoothing(offset, np.maximum(lags, 1.0))
    if lags[0] == 0 and not kernel.smooths_power:
        weights[:, :1] = offset == 0
    before = np.vstack([np.zeros(len(lags)), np.cumsum(weights, axis=0) / weights.sum(axis=0)])
    before[reach + 1 :] -= 1
    # Subnormal numbers are slow, and a Gaussian's tail is full of them.
    return np.where(np.abs(before) < 1e-12, 0, before).astype(np.float32)


def _basis(grid: Grid, lags: Array, weights: Array) -> Array:
    """From sums over a time cell (lags,) to the mean density in each frequency cell: (F, lags)."""
    weights = weights * np.where(lags == 0, 1, 2) * np.sinc(grid.step * lags) / grid.cell
    return np.asarray(weights * np.cos(2 * np.pi * np.outer(grid.cycles, lags)), np.float32)
