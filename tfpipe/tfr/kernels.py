"""The twelve kernels of Cohen's class, each as the options that shape it.

A kernel is a weight on each lag, times a smoothing over time that may depend on the lag. Lags and time
offsets are in samples. The kernels in the docstrings are written over Doppler frequency v and lag tau.
"""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from tfpipe.core.arrays import Array
from tfpipe.tfr.grid import Grid, GridOptions
from tfpipe.tfr.windows import (
    SHORTEST_WINDOW,
    LengthOptions,
    WindowName,
    matched_length,
    taper,
    window_length,
)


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
