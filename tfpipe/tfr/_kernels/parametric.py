"""The compiled loops of `tar` and `tarma`: Kalman's filter and smoother, and the spectra of ARMA models.

The model is x(t) = h(t) . a(t) + e(t), where h(t) holds past samples and past residuals, and the second
difference of each coefficient in a(t) is white noise. The state is the coefficients and their slopes, so a
transition is only additions. Variances are in units of the variance of e.
"""

from typing import Any, NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr._kernels.vectors import compiled, index, load, store, zeros

# The prior variance of each coefficient: loose, even for a signal that is almost free of noise.
PRIOR_VARIANCE = 1e3

LANES = 4
_PAIR = 2 * LANES
TIME_LANES = 16


class Filtered(NamedTuple):
    """Per sample: the regressors h, the gain, and the prediction's error and that error's variance.

    The coefficients are padded to whole vectors with ones whose regressor is always zero.
    """

    regressors: Array
    gains: Array
    errors: Array
    variances: Array


@compiled
def run_filter(signal: Array, order: int, ma_order: int, ratio: float, start: int) -> Filtered:
    """Filter signal[start:], with `start` >= `order`. `ratio` is the variance of the second differences."""
    count = -(-(order + ma_order) // LANES) * LANES
    steps = len(signal) - start
    size = 2 * count
    regressors = np.zeros((steps, count))
    gains = np.empty((steps, size))
    errors = np.empty(steps)
    variances = np.empty(steps)
    state = np.zeros(size)
    cross = np.empty(size)
    covariance = np.zeros((size, size))
    for row in range(count):
        covariance[row, row] = PRIOR_VARIANCE
        covariance[count + row, count + row] = np.sqrt(ratio)

    for step in range(steps):
        for lag in range(order):
            regressors[step, lag] = signal[index(start + step - 1 - lag)]
        for lag in range(min(ma_order, step)):
            regressors[step, order + lag] = errors[step - 1 - lag] / variances[step - 1 - lag]

        for column in range(0, size, _PAIR):
            total = zeros(cross, _PAIR)
            for row in range(count):
                total += regressors[step, row] * load(covariance, row * size + column, _PAIR)
            store(cross, column, total)
        error = signal[start + step]
        variance = 1.0
        for row in range(count):
            error -= regressors[step, row] * state[row]
            variance += regressors[step, row] * cross[row]
        errors[step] = error
        variances[step] = variance
        for column in range(0, size, LANES):
            gain = (1 / variance) * load(cross, column, LANES)
            store(gains, step * size + column, gain)
            store(state, column, load(state, column, LANES) + error * gain)

        # The update and the transition in one pass over the covariance's four blocks, [[a, b], [c, d]].
        for column in range(0, count, LANES):
            store(state, column, load(state, column, LANES) + load(state, count + column, LANES))
            left, right = load(cross, column, LANES), load(cross, count + column, LANES)
            for row in range(count):
                level, slope = gains[step, row], gains[step, index(count + row)]
                upper = row * size + column
                lower = upper + count * size
                a = load(covariance, upper, LANES) - level * left
                b = load(covariance, upper + count, LANES) - level * right
                c = load(covariance, lower, LANES) - slope * left
                d = load(covariance, lower + count, LANES) - slope * right
                store(covariance, upper, (a + c) + (b + d))
                store(covariance, upper + count, b + d)
                store(covariance, lower, c + d)
                store(covariance, lower + count, d)
        for row in range(count, size):
            covariance[index(row), index(row)] += ratio
    return Filtered(regressors, gains, errors, variances)


@compiled
def smooth(filtered: Filtered, ratio: float) -> Array:
    """The coefficients (steps, count) given the whole signal. No covariance is stored or inverted."""
    regressors, gains, errors, variances = filtered
    steps, count = regressors.shape
    on_level, on_slope = np.zeros(count), np.zeros(count)
    # Backwards, this takes the disturbances of the slopes; forwards, they give way to the coefficients.
    path = np.empty((steps, count))
    for step in range(steps - 1, -1, -1):
        surprise = errors[step] / variances[step]
        for row in range(count):
            path[step, row] = ratio * on_slope[row]
            on_slope[row] += on_level[row]
            surprise -= gains[step, row] * on_level[row] + gains[step, index(count + row)] * on_slope[row]
        for row in range(count):
            on_level[row] += regressors[step, row] * surprise

    level, slope = PRIOR_VARIANCE * on_level, np.sqrt(ratio) * on_slope
    for step in range(steps):
        for row in range(count):
            disturbance = path[step, row]
            path[step, row] = level[row]
            level[row] += slope[row]
            slope[row] += disturbance
    return path


@compiled
def mean_spectra(coefficients: Array, order: int, variance: Array, phasors: Array) -> Array:
    """The one-sided density (F, T), averaged over each cell's instants and points.

    `coefficients` is (instants, T, count), the autoregressive ones first, and `variance` (instants, T).
    `phasors` (F, points, delays, 2) holds the cosine and the sine of each delay from 1 on.
    """
    instants, times, count = coefficients.shape
    density = np.empty((len(phasors), times), np.float32)
    block = np.zeros((count, TIME_LANES))
    scale = np.zeros(TIME_LANES)
    sums = np.empty((len(phasors), TIME_LANES))
    for first in range(0, times, TIME_LANES):
        width = min(TIME_LANES, times - first)
        sums[:] = 0
        for instant in range(instants):
            for lane in range(width):
                scale[lane] = 2 * variance[instant, first + lane] / (instants * phasors.shape[1])
                for row in range(count):
                    block[row, lane] = coefficients[instant, first + lane, row] * (-1 if row < order else 1)
            for row in range(phasors.shape[0]):
                total = load(sums, row * TIME_LANES, TIME_LANES)
                for point in range(phasors.shape[1]):
                    numerator = load(scale, 0, TIME_LANES) * _squared_gain(
                        block, order, count, phasors, row, point
                    )
                    total += numerator / _squared_gain(block, 0, order, phasors, row, point)
                store(sums, row * TIME_LANES, total)
        for row in range(len(phasors)):
            for lane in range(width):
                density[row, index(first + lane)] = sums[row, lane]
    return density


@compiled
def _squared_gain(block: Array, start: int, stop: int, phasors: Array, row: int, point: int) -> Any:
    """Of the polynomials 1 + block[start] z + block[start + 1] z^2 + ..., on the unit circle."""
    imag = zeros(block, TIME_LANES)
    real = 1 + imag
    for delay in range(stop - start):
        values = load(block, (start + delay) * TIME_LANES, TIME_LANES)
        real += phasors[row, point, delay, 0] * values
        imag += phasors[row, point, delay, 1] * values
    return real * real + imag * imag
