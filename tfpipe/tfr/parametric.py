"""Spectra of time-varying autoregressive models: `tar`, and `tarma` with a moving average."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.tfr.grid import Grid, LengthOptions, WindowName, cell_means, taper, window_length
from tfpipe.tfr.plans import Plan, density_plan

HIGHEST_ORDER = 20
RATIOS = tuple(10.0**power for power in range(-14, -1))

_SAMPLES_PER_COEFFICIENT = 4
# Spectra are taken at least this often, in samples, and at least this densely, in points per cycle and order.
_HOP = 16
_POINTS_PER_ORDER = 40


class TarOptions(LengthOptions):
    order: Annotated[int, Field(ge=1, le=100)] | Literal["auto"] = Field(
        12, description="autoregressive order"
    )
    variance_ratio: Annotated[float, Field(gt=0, le=1)] | Literal["auto"] = Field(
        1e-6, description="how fast the coefficients may change"
    )
    window: WindowName = Field("hann", description="shape of the window that smooths the residual variance")


class TarmaOptions(TarOptions):
    ma_order: int = Field(2, ge=1, le=100, description="order of the moving average")


def log_likelihood(signal: Array, order: int, ma_order: int, ratio: float, start: int) -> float:
    """Of signal[start:], up to a constant, at the most likely residual variance."""
    from tfpipe.tfr._kernels.parametric import run_filter

    _, _, errors, variances = run_filter(signal, order, ma_order, ratio, start)
    residual = np.mean(errors**2 / variances) + np.finfo(float).tiny
    return float(-0.5 * (np.log(variances).sum() + len(errors) * np.log(residual)))


def choose_model(signal: Array, order: int | str, ma_order: int, ratio: float | str) -> tuple[int, float]:
    """The order and the variance ratio for a signal of unit variance; by likelihood where "auto"."""

    def best_ratio(order: int) -> float:
        if not isinstance(ratio, str):
            return ratio
        return max(RATIOS, key=lambda value: log_likelihood(signal, order, ma_order, value, order))

    if isinstance(order, str):
        highest = min(HIGHEST_ORDER, len(signal) // _SAMPLES_PER_COEFFICIENT - ma_order)
        trial_ratio = best_ratio((highest + 1) // 2)
        curve = np.maximum.accumulate(
            [
                log_likelihood(signal, candidate, ma_order, trial_ratio, highest)
                for candidate in range(1, highest + 1)
            ]
        )
        # The elbow is the point that stands highest above the chord.
        order = 1 + int(np.argmax(curve - np.linspace(curve[0], curve[-1], highest)))
    return order, best_ratio(order)


def model_spectrum(options: TarOptions, samples: int, sample_rate: float) -> Plan:
    """The spectrum that the model would have if it stayed as it is at each instant, in unit^2/Hz."""
    grid = Grid.of(options, samples, sample_rate)
    ma_order = options.ma_order if isinstance(options, TarmaOptions) else 0
    lowest_order, highest_order = (
        (1, HIGHEST_ORDER) if options.order == "auto" else (options.order, options.order)
    )
    needed = _SAMPLES_PER_COEFFICIENT * (lowest_order + ma_order)
    if samples < needed:
        raise InputError(
            f"The signal ({samples} samples) is shorter than the {needed} samples that a model of this order "
            "needs. Lower the order, or use longer segments."
        )
    window = taper(options.window, window_length(options, grid, min(64, samples // 4)) | 1)

    def smoothed(values: Array) -> Array:
        return np.convolve(values, window)[len(window) // 2 :][:samples]

    coverage = smoothed(np.ones(samples))
    per_cell = math.ceil(grid.cell / _HOP)
    to_instants = cell_means(np.linspace(0, samples, grid.times * per_cell + 1), samples)
    per_band = math.ceil(grid.step * _POINTS_PER_ORDER * highest_order)
    phase = 2 * np.pi * np.outer(grid.points(per_band), np.arange(1, max(highest_order, ma_order) + 1))
    phasors = np.stack([np.cos(phase), np.sin(phase)], axis=-1).reshape(len(grid.frequency), per_band, -1, 2)
    instants = np.rint(grid.instants(per_cell)).astype(int).reshape(grid.times, per_cell).T

    def estimate(signal: Array) -> Array:
        from tfpipe.tfr._kernels.parametric import mean_spectra, run_filter, smooth

        order, ratio = choose_model(signal, options.order, ma_order, options.variance_ratio)
        filtered = run_filter(signal, order, ma_order, ratio, order)
        # The first samples are not predicted; they borrow from those that follow.
        residual = filtered.errors**2 / filtered.variances
        variance = to_instants @ (smoothed(np.append(residual[:order], residual)) / coverage)
        coefficients = smooth(filtered, ratio)[np.maximum(instants - order, 0), : order + ma_order]
        return mean_spectra(coefficients, order, variance.reshape(grid.times, per_cell).T.copy(), phasors)

    return density_plan(grid, estimate)
