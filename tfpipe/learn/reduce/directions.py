"""PCA, PLS and LDA directions from small statistics: the last step of every reducer."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from tfpipe.core.arrays import Array

NOISE = 1e-9
"""An eigenvalue below this share of the largest is rounding."""
MOST_PLS = 16
"""PLS components that are fitted when their number is given as a share."""
SUBSPACE = 32
"""The number of vectors in the subspace iteration."""
ITERATIONS = 16


def eigen(scatter: Array, most: int | None = None) -> tuple[Array, Array]:
    """The leading eigenvalues of a scatter matrix, largest first, and their vectors as columns."""
    size = len(scatter)
    if most is not None and most < size // 4:
        subset = (size - most, size - 1)
        values, vectors = scipy.linalg.eigh(scatter, subset_by_index=subset, check_finite=False)
    else:
        values, vectors = scipy.linalg.eigh(scatter, driver="evd", check_finite=False)
    rank = max(1, np.count_nonzero(values > NOISE * values[-1]))
    return np.maximum(values[::-1][:rank], 0)[:most], vectors[:, ::-1][:, :rank][:, :most]


def leading(scatter: Array, asked: Sequence[float], least: int = 1) -> tuple[Array, Array]:
    """As `eigen`, with as many pairs as `count` takes for any of `asked`.

    A few pairs often explain the share. Subspace iteration finds those in a tenth of the time; where it
    would not converge, the matrix is reduced as a whole.
    """
    if len(scatter) >= 4 * SUBSPACE and max(asked) <= SUBSPACE // 2:
        product = scatter @ _probe(len(scatter))
        for _ in range(ITERATIONS):
            basis = np.linalg.qr(product)[0]
            product = scatter @ basis
            values, vectors = eigen(basis.T @ product)
            size = max(count(value, values, np.trace(scatter), least) for value in asked)
            rate = values[-1] / values[size - 1] if len(values) == SUBSPACE else 0
            if size > SUBSPACE // 2 or rate**ITERATIONS > NOISE:
                break
            values = values[:size]
            vectors = vectors[:, :size]
            residual = np.abs(product @ vectors - basis @ vectors * values).max(axis=0)
            if (residual <= NOISE * values + 1e-15 * values[0]).all():
                return values, basis @ vectors
    if len(scatter) >= 4 * SUBSPACE and (pairs := _by_tridiagonal(scatter, asked, least)):
        return pairs
    return eigen(scatter, most_needed(asked))


@lru_cache(maxsize=8)
def _probe(size: int) -> Array:
    return np.random.default_rng(0).standard_normal((size, SUBSPACE))


def _by_tridiagonal(scatter: Array, asked: Sequence[float], least: int) -> tuple[Array, Array] | None:
    """The steps of `eigh`, one by one: first all the values, and then only the vectors that are needed."""
    size = len(scatter)
    packed, diagonal, off_diagonal, scales, _ = lapack.dsytrd(scatter.T, lower=True, lwork=64 * size)
    values, failed = lapack.dsterf(diagonal, off_diagonal)
    values = values[::-1][: max(1, np.count_nonzero(values > NOISE * values[-1]))]
    most = max(count(value, values, np.trace(scatter), least) for value in asked)
    if failed or not values[0] > 0:
        return None
    try:
        _, vectors = scipy.linalg.eigh_tridiagonal(
            diagonal, off_diagonal, select="i", select_range=(size - most, size - 1), lapack_driver="stemr"
        )
    except np.linalg.LinAlgError:
        return None
    vectors[1:] = lapack.dormqr("L", "N", packed[1:, :-1], scales, vectors[1:], 64 * size)[0]
    return values[:most], vectors[:, ::-1]


def leading_of_rows(rows: Array, asked: Sequence[float], least: int = 1) -> tuple[Array, Array]:
    """As `leading` of the scatter `rows.T @ rows`, through the smaller of their two products."""
    if len(rows) >= rows.shape[1] or not rows.any():
        return leading(rows.T @ rows, asked, least)
    values, vectors = leading(rows @ rows.T, asked, least)
    return values, rows.T @ (vectors / np.sqrt(values))


def most_needed(asked: Iterable[float]) -> int | None:
    """The largest count, or None when a share leaves it open."""
    values = list(asked)
    return None if min(values) < 1 else int(max(values))


def most_pls(asked: Iterable[float]) -> int:
    """How many PLS components to fit, for these counts and shares."""
    return max(int(value) if value >= 1 else MOST_PLS for value in asked)


def count(asked: float, explained: Array, total: float, least: int = 1) -> int:
    """How many components give a count, or explain a share of `total`; at most as many as there are.

    A share gives `least` or more: to tell c classes apart, PLS needs c - 1 however weak the last is.
    """
    if asked < 1:
        asked = max(int(np.searchsorted(np.cumsum(explained), asked * total)) + 1, least)
    return min(int(asked), len(explained))


def signs(directions: Array) -> Array:
    """The sign for each column that makes its largest entry positive."""
    return np.where(directions[np.abs(directions).argmax(axis=0), range(directions.shape[1])] < 0, -1, 1)


def pls(scatter: Array, cross: Array, most: int) -> tuple[Array, Array, Array]:
    """Partial least squares from X'X (or its diagonal) and X'Y, by the kernel form of NIPALS.

    Returns the orthonormal weights, the rotations that give the scores, and the sum of squares of Y that
    each component explains.
    """
    size = len(cross)
    weights, rotations, loadings = (np.zeros((size, min(most, size))) for _ in range(3))
    explained: list[float] = []
    start = np.linalg.norm(cross)
    for step in range(min(most, size)):
        if np.linalg.norm(cross) <= 1e-12 * start:
            break
        weight = cross @ np.linalg.eigh(cross.T @ cross)[1][:, -1]
        weight -= weights @ (weights.T @ weight)
        weight /= np.linalg.norm(weight)
        rotation = weight - rotations @ (loadings.T @ weight)
        product = scatter @ rotation if scatter.ndim == 2 else scatter * rotation
        energy = rotation @ product
        if energy <= 0:
            break
        response = cross.T @ rotation / energy
        cross = cross - np.outer(product, response)
        weights[:, step] = weight
        rotations[:, step] = rotation
        loadings[:, step] = product / energy
        explained.append(energy * (response @ response))
    rank = max(1, len(explained))
    return weights[:, :rank], rotations[:, :rank], np.array(explained or [0.0])


def lda(scatter: Array, cross: Array, counts: Array) -> Array:
    """Fisher's directions, scaled to unit variance within classes, from a diagonal X'X and X'Y."""
    present = counts > 0
    whiten = 1 / np.sqrt(np.maximum(scatter, 1e-300))
    between = whiten[:, None] * cross[:, present] / np.sqrt(counts[present])
    vectors, roots, _ = np.linalg.svd(between, full_matrices=False)
    rank = max(1, min(present.sum() - 1, len(scatter)))
    within = np.maximum(1 - roots[:rank] ** 2, 1e-9) / max(counts.sum() - present.sum(), 1)
    directions: Array = whiten[:, None] * vectors[:, :rank] / np.sqrt(within)
    return directions
