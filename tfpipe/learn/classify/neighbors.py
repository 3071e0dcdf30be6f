"""Nearest neighbours and nearest template, by Euclidean or symmetric Kullback-Leibler distance."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from pydantic import Field
from scipy.special import softmax

from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings
from tfpipe.learn.classify.problem import Fitted, Memo, Problem

RANKED = 32
"""At least this many neighbours are found, so that one search serves a sweep of `neighbors`."""
Distance = Callable[[Array], Callable[[Array], Array]]


class NeighborOptions(Settings):
    neighbors: int = Field(default=3, ge=1)


def squared_distances(reference: Array, dtype: DTypeLike = float) -> Callable[[Array], Array]:
    """A function from rows (m, d) to their squared distances (m, n) to the `reference` rows, in `dtype`."""
    centre = reference.mean(axis=0, dtype=float).astype(dtype)
    reference = reference - centre
    norms = np.einsum("nd,nd->n", reference, reference)
    reference *= -2

    def distances_to(rows: Array) -> Array:
        rows = rows - centre
        distances: Array = rows @ reference.T
        distances += norms
        distances += np.einsum("md,md->m", rows, rows)[:, None]
        return distances

    return distances_to


def squared_distances_among(rows: Array) -> Array:
    """(n, n), of `rows` (n, d). A symmetric product takes half the time."""
    centred = rows - rows.mean(axis=0)
    distances: Array = centred @ centred.T
    norms = distances.diagonal().copy()
    distances *= -2
    distances += norms
    distances += norms[:, None]
    return distances


def _distributions(features: Array) -> Array:
    """Absolute values that sum to 1, with a millionth spread evenly so that no point is 0."""
    mass = np.abs(features, dtype=np.float32)
    mass /= np.maximum(mass.sum(axis=1, keepdims=True), np.finfo(np.float32).tiny)
    shares: Array = mass + np.float32(1e-6 / mass.shape[1])
    return shares


def divergences(reference: Array) -> Callable[[Array], Array]:
    """As `squared_distances`, for the sum of (p - q)(log p - log q)."""
    q = _distributions(reference)
    log_q = np.log(q * q.shape[1])
    q_log_q = (q * log_q).sum(axis=1)

    def distances_to(rows: Array) -> Array:
        p = _distributions(rows)
        log_p = np.log(p * p.shape[1])
        distances: Array = q_log_q + (p * log_p).sum(axis=1, keepdims=True) - p @ log_q.T - log_p @ q.T
        return distances

    return distances_to


def fit_neighbors(problem: Problem[NeighborOptions]) -> Fitted:
    votes = np.eye(problem.classes)[problem.labels] * problem.weights[:, None]
    neighbors = np.array(min(problem.options.neighbors, len(votes)))
    return {"known": problem.features, "votes": votes, "neighbors": neighbors}


def _nearest(distance: Distance, reference: Array, rows: Array, most: int) -> Array:
    """(row, most): the indices of the nearest `reference` rows, nearest first."""
    distances_to = distance(reference)
    step = max(1, 2**23 // len(reference))
    nearest = []
    for start in range(0, len(rows), step):
        distances = distances_to(rows[start : start + step])
        candidates = np.sort(np.argpartition(distances, most - 1, axis=1)[:, :most], axis=1)
        order = np.argsort(np.take_along_axis(distances, candidates, axis=1), axis=1, kind="stable")
        nearest.append(np.take_along_axis(candidates, order, axis=1))
    return np.concatenate(nearest)


def score_neighbors(distance: Distance, fitted: Fitted, features: Array, memo: Memo) -> Array:
    """Shares of the vote. A tie goes to the class of the nearer neighbour, whatever the classes' names."""
    neighbors = int(fitted["neighbors"])
    most = min(max(neighbors, RANKED), len(fitted["known"]))
    nearest = memo((distance, most), partial(_nearest, distance, fitted["known"], features, most))
    tie_break = 1 + 1e-4 * 0.5 ** np.arange(neighbors)
    votes = np.einsum("mkc,k->mc", fitted["votes"][nearest[:, :neighbors]], tie_break)
    shares: Array = votes / votes.sum(axis=1, keepdims=True)
    return shares


def fit_templates(problem: Problem[Any]) -> Fitted:
    shares = _distributions(problem.features)
    return {"templates": np.array([shares[problem.labels == c].mean(axis=0) for c in range(problem.classes)])}


def score_templates(fitted: Fitted, features: Array, memo: Memo) -> Array:
    scores: Array = softmax(-divergences(fitted["templates"])(features).astype(float), axis=1)
    return scores
