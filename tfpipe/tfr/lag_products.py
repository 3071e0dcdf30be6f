"""The compiled loop of Cohen's class: lag products, smoothed and summed over time cells."""

import numpy as np

from tfpipe.arrays import Array
from tfpipe.tfr.compiled import compiled, index


@compiled
def cell_sums(
    analytic: Array,
    mirrored: Array,
    margin: int,
    edges: Array,
    first_lag: int,
    spill: Array,
    symmetric: bool,
    imaginary: bool,
) -> Array:
    """The sums (T, lags) over the cells between `edges`, for the lags from `first_lag` on.

    Wigner's (`symmetric`) products come with the even lags first, Rihaczek's in order.

    Smoothing moves part of each product over the borders near it. So a cell's smoothed sum is its plain sum,
    plus what enters over its right border, less what leaves over its left: work is done per border, not per
    sample, and no energy is lost between cells. `mirrored` is `analytic` backwards, so all loops run forwards.
    """
    cells, lags, reach = len(edges) - 1, spill.shape[1], len(spill) // 2 - 1
    length = analytic.shape[1]
    sums = np.zeros((cells, lags), np.float32)
    flux = np.zeros((cells + 1 if reach else 0, lags), np.float32)
    row = np.empty(lags, np.float32)
    # Wigner's products vanish within half their lag of either end.
    skipped = first_lag // 2 if symmetric else 0
    cell = border = 0
    for sample in range(skipped, length - 2 * margin - skipped):
        here = sample + margin
        if symmetric:
            _wigner_row(analytic, mirrored, here + skipped, length - 1 - here + skipped, row)
        else:
            _rihaczek_row(analytic, mirrored, here, first_lag, imaginary, row)

        while edges[cell + 1] <= sample:
            cell += 1
        for into in range(cell, cells):
            share = np.float32(min(sample + 1, edges[into + 1]) - max(sample, edges[into]))
            if share <= 0:
                break
            for lag in range(lags):
                sums[index(into), lag] += share * row[lag]

        while int(edges[border]) < sample - reach:
            border += 1
        for near in range(border, len(flux)):
            whole = int(edges[near])
            if whole > sample + reach:
                break
            fraction = np.float32(edges[near] - whole)
            at = whole - sample + reach
            for lag in range(lags):
                low, high = spill[index(at), lag], spill[index(at + 1), lag]
                flux[index(near), lag] += (low + fraction * (high - low)) * row[lag]

    for cell in range(len(flux) - 1):
        for lag in range(lags):
            sums[cell, lag] += flux[cell + 1, lag] - flux[cell, lag]
    return sums


@compiled
def _wigner_row(analytic: Array, mirrored: Array, ahead: int, behind: int, row: Array) -> None:
    """Re z(t + tau/2) z*(t - tau/2)."""
    half = len(row) // 2
    for odd in range(2):
        for step in range(half):
            late, early = index(ahead + step), index(behind + odd + step)
            row[index(odd * half + step)] = (
                analytic[2 * odd, late] * mirrored[2 * odd, early]
                + analytic[2 * odd + 1, late] * mirrored[2 * odd + 1, early]
            )


@compiled
def _rihaczek_row(
    analytic: Array, mirrored: Array, here: int, first_lag: int, imaginary: bool, row: Array
) -> None:
    """The real or the imaginary part of z(t) (z*(t - tau) + z*(t + tau)) / 2."""
    real, imag = analytic[0, here] * np.float32(0.5), analytic[1, here] * np.float32(0.5)
    if imaginary:
        real, imag = imag, -real
    ahead, behind = here + first_lag, analytic.shape[1] - 1 - here + first_lag
    for step in range(len(row)):
        late, early = index(ahead + step), index(behind + step)
        row[step] = real * (analytic[0, late] + mirrored[0, early]) + imag * (
            analytic[1, late] + mirrored[1, early]
        )
