"""The compiled loop of Cohen's class: lag products, smoothed and summed over time cells.

Each lane of a vector holds a lag.
"""

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr._kernels.vectors import compiled, load, store, zeros

LANES = 16


@compiled
def cell_sums(
    analytic: Array,
    mirrored: Array,
    margin: int,
    edges: Array,
    lags: Array,
    spill: Array,
    symmetric: bool,
    imaginary: bool,
) -> Array:
    """The sums (T, lags) over the cells between `edges`.

    `analytic` (4, margin + samples + margin) holds the real and imaginary parts of z(n) and of z(n + 1/2),
    and `mirrored` the same backwards. Within a vector, `lags` rise by 2 for Wigner's (`symmetric`) products
    and by 1 for Rihaczek's.

    Smoothing moves part of each product over the borders near it. So a cell's smoothed sum is its plain sum,
    plus what enters over its right border, less what leaves over its left: the work is per border, not per
    sample, and no energy is lost between cells.
    """
    samples = analytic.shape[1] - 2 * margin
    reach = len(spill) // 2 - 1
    sums = np.empty((len(edges) - 1, len(lags)), np.float32)
    products = np.zeros((samples + 1, LANES), np.float32)
    for column in range(0, len(lags), LANES):
        if symmetric:
            _wigner(analytic, mirrored, margin, lags[column], products)
        else:
            _rihaczek(analytic, mirrored, margin, lags[column], imaginary, products)
        leaving = zeros(sums, LANES)
        for border in range(len(edges)):
            whole = int(edges[border])
            fraction = edges[border] - whole
            entering = fraction * load(products, whole * LANES, LANES)
            if reach:
                before = after = zeros(sums, LANES)
                for sample in range(max(whole - reach, 0), min(whole + reach + 1, samples)):
                    product = load(products, sample * LANES, LANES)
                    at = (whole - sample + reach) * len(lags) + column
                    before += product * load(spill, at, LANES)
                    after += product * load(spill, at + len(lags), LANES)
                entering += before + fraction * (after - before)
            if border:
                plain = zeros(sums, LANES)
                for sample in range(int(edges[border - 1]), whole):
                    plain += load(products, sample * LANES, LANES)
                store(sums, (border - 1) * len(lags) + column, plain + (entering - leaving))
            leaving = entering
    return sums


@compiled
def _wigner(analytic: Array, mirrored: Array, margin: int, lag: int, products: Array) -> None:
    """Re z(t + tau/2) z*(t - tau/2)"""
    length = analytic.shape[1]
    odd = lag % 2
    ahead = 2 * odd * length + margin + lag // 2
    behind = 2 * odd * length + length - 1 - margin + lag // 2 + odd
    for sample in range(len(products) - 1):
        late, early = ahead + sample, behind - sample
        real = load(analytic, late, LANES) * load(mirrored, early, LANES)
        imag = load(analytic, late + length, LANES) * load(mirrored, early + length, LANES)
        store(products, sample * LANES, real + imag)


@compiled
def _rihaczek(
    analytic: Array, mirrored: Array, margin: int, lag: int, imaginary: bool, products: Array
) -> None:
    """The real or the imaginary part of z(t) (z*(t - tau) + z*(t + tau)) / 2"""
    length = analytic.shape[1]
    for sample in range(len(products) - 1):
        here = margin + sample
        late, early = here + lag, length - 1 - here + lag
        real = load(analytic, late, LANES) + load(mirrored, early, LANES)
        imag = load(analytic, late + length, LANES) + load(mirrored, early + length, LANES)
        if imaginary:
            product = analytic[1, here] * real - analytic[0, here] * imag
        else:
            product = analytic[0, here] * real + analytic[1, here] * imag
        store(products, sample * LANES, 0.5 * product)
