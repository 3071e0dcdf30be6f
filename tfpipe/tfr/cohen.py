"""Cohen's class: its twelve kernels, and the mean of a quadratic distribution over each cell of the grid.

A kernel is a weight on each lag, times a smoothing over time that may depend on the lag. Lags and time
offsets are in samples. The kernels in the docstrings are written over Doppler frequency v and lag tau.

With the analytic signal z, the local autocorrelation R(t, tau) is summed over each time cell for lags >= 0,
and one matrix product takes it to the grid's frequencies. Three things make that exact and cheap:

- Odd lags use z half-way between samples, so that nothing wraps around from 0 Hz to half the sample rate.
- The density is one-sided, C(f) + C(-f), which needs only the real part of R and only cosines.
- A mean over a band of frequencies is a sinc on the lags.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, reduce
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from tfpipe.core.arrays import Array
from tfpipe.tfr.grid import (
    SHORTEST_WINDOW,
    Grid,
    GridOptions,
    LengthOptions,
    WindowName,
    matched_length,
    taper,
    window_length,
)
from tfpipe.tfr.plans import Plan, density_plan

# Lags are taken in blocks, and a plan keeps the blocks' tables unless they have more entries than this.
_BLOCK_LAGS = 256
_KEPT_ENTRIES = 2**22
# Lags without weight are added to fill whole vectors of even and of odd lags.
_LAG_MULTIPLE = 32


class WignerVille(GridOptions):
    """The kernel 1, and the base of the others."""

    # Whether lag 0, the instantaneous power, is smoothed too. If not, the time marginal holds.
    smooths_power: ClassVar[bool] = False

    def products(self) -> Literal["symmetric", "real", "complex"]:
        """Wigner's products z(t + tau/2) z*(t - tau/2), or Rihaczek's z(t) z*(t - tau), real or complex."""
        return "symmetric"

    def lag_weights(self, grid: Grid) -> Array:
        """The weights of the lags 0, 1, ...; later lags count for nothing."""
        return np.ones(grid.samples)

    def time_weights(self, grid: Grid) -> Array:
        """The window (odd length) that bounds the smoothing over time."""
        return np.ones(1)

    def smoothing(self, offset: Array, lag: Array) -> Array:
        """Weights, up to a factor per lag, at time offsets >= 0 and lags >= 1; the two broadcast."""
        return np.ones_like(offset * lag)


class MargenauHill(WignerVille):
    """cos(pi v tau)"""

    def products(self) -> Literal["real", "complex"]:
        return "real"


class Rihaczek(WignerVille):
    """exp(i pi v tau)"""

    def products(self) -> Literal["complex"]:
        return "complex"


class PseudoWignerVille(LengthOptions, WignerVille):
    """h(tau)"""

    window: WindowName = Field("hamming", description="shape of the window over lags")

    def lag_weights(self, grid: Grid) -> Array:
        length = window_length(self, grid, matched_length(grid) // 2)
        return taper(self.window, 2 * length - 1)[length - 1 :]


class PseudoMargenauHill(PseudoWignerVille, MargenauHill):
    """h(tau) cos(pi v tau)"""


class _TwoWindows(PseudoWignerVille):
    """A kernel that is cut by a window over time as well as by one over lags."""

    time_window: WindowName = Field("hamming", description="shape of the window over time")
    time_window_samples: int | None = Field(None, ge=SHORTEST_WINDOW, description="its length, samples")
    time_window_seconds: float | None = Field(None, gt=0, description="its length, seconds")

    def time_weights(self, grid: Grid) -> Array:
        length = window_length(self, grid, len(self.lag_weights(grid)) // 2, "time_window")
        return taper(self.time_window, length | 1)


class SmoothedWignerVille(_TwoWindows):
    """h(tau) G(v)"""

    smooths_power: ClassVar[bool] = True


def _cone(offset: Array, lag: Array) -> Array:
    """The share of each sample that lies within half the lag of the centre."""
    return np.asarray(np.clip((lag + 1) / 2 - offset, 0, 1))


class BornJordan(_TwoWindows):
    """sin(pi v tau) / (pi v tau)"""

    def smoothing(self, offset: Array, lag: Array) -> Array:
        return _cone(offset, lag)


class ZhaoAtlasMarks(PseudoWignerVille):
    """h(tau) sin(pi v tau) / (pi v tau): only the cone bounds the smoothing over time."""

    def time_weights(self, grid: Grid) -> Array:
        return np.ones(len(self.lag_weights(grid)) | 1)

    def smoothing(self, offset: Array, lag: Array) -> Array:
        return _cone(offset, lag)


class ReducedInterference(_TwoWindows):
    """The Fourier transform of a Hamming window of unit length, at v tau."""

    def smoothing(self, offset: Array, lag: Array) -> Array:
        hamming = 0.54 + 0.46 * np.cos(2 * np.pi * np.minimum(offset / lag, 0.5))
        return np.asarray(_cone(offset, lag) * hamming)


class ChoiWilliams(_TwoWindows):
    """exp(-(pi v tau)^2 / (2 sigma^2))"""

    sigma: float = Field(1.0, gt=0, description="width of the kernel; less removes more cross-terms")

    def smoothing(self, offset: Array, lag: Array) -> Array:
        return np.asarray(np.exp(-2 * (self.sigma * offset / lag) ** 2))


class Butterworth(_TwoWindows):
    """1 / (1 + (v tau / sigma)^(2 order))"""

    sigma: float = Field(0.3, gt=0, description="v tau at which the kernel is one half")
    order: int = Field(1, ge=1, le=16, description="steepness of the kernel's edge")

    def smoothing(self, offset: Array, lag: Array) -> Array:
        # The inverse Fourier transform, by the residues at the poles in the left half-plane.
        poles = 1j * np.exp(1j * np.pi * (np.arange(self.order) + 0.5) / self.order)
        distance = 2 * np.pi * self.sigma * offset / lag
        return np.asarray(sum(-pole * np.exp(pole * distance) for pole in poles)).real


class GeneralizedRectangular(_TwoWindows):
    """1 where |v| |tau|^alpha <= sigma, and 0 elsewhere."""

    sigma: float = Field(0.5, gt=0, description="v tau^alpha at the kernel's edge")
    alpha: float = Field(1.0, gt=0, le=8, description="dissymmetry between lag and Doppler frequency")

    def smoothing(self, offset: Array, lag: Array) -> Array:
        return np.asarray(np.sinc(2 * np.minimum(self.sigma / lag**self.alpha, 0.5) * offset))


@dataclass(frozen=True)
class _Block:
    """Some lags, in the order that `cell_sums` wants; `spill` is (offsets, lags) and `basis` (F, lags)."""

    lags: Array
    spill: Array
    basis: Array


def distribution(kernel: WignerVille, samples: int, sample_rate: float) -> Plan:
    """The distribution of the given kernel, in unit^2/Hz; the magnitude if it is complex."""
    grid = Grid.of(kernel, samples, sample_rate)
    lag_weights = kernel.lag_weights(grid)
    time_weights = kernel.time_weights(grid)
    lag_weights = np.pad(lag_weights, (0, -len(lag_weights) % _LAG_MULTIPLE))
    margin = len(lag_weights)
    edges = grid.edges
    products = kernel.products()
    fits_in_cache = margin * (len(grid.frequency) + len(time_weights)) <= _KEPT_ENTRIES

    def blocks() -> Iterator[_Block]:
        for first in range(0, margin, _BLOCK_LAGS):
            lags = np.arange(first, min(first + _BLOCK_LAGS, margin))
            if products == "symmetric":
                lags = np.concatenate([lags[::2], lags[1::2]])
            yield _Block(lags, _spill(kernel, time_weights, lags), _basis(grid, lags, lag_weights[lags]))

    cached_blocks = cache(lambda: list(blocks()))

    def estimate(signal: Array) -> Array:
        from tfpipe.tfr._kernels.cohen import cell_sums

        analytic = _analytic(signal, margin)
        mirrored = analytic[:, ::-1].copy()

        def block_density(block: _Block, imaginary: bool) -> Array:
            sums = cell_sums(
                analytic,
                mirrored,
                margin=margin,
                edges=edges,
                lags=block.lags,
                spill=block.spill,
                symmetric=products == "symmetric",
                imaginary=imaginary,
            )
            return np.asarray(block.basis @ sums.T)

        def part(imaginary: bool) -> Array:
            terms = (
                block_density(block, imaginary) for block in (cached_blocks() if fits_in_cache else blocks())
            )
            return np.asarray(reduce(operator.iadd, terms))

        real = part(imaginary=False)
        return np.hypot(real, part(imaginary=True)) if products == "complex" else real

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
