"""Hausdorff distances between classes, from each segment's nearest neighbour in every class."""

import numpy as np

from tfpipe.core.arrays import Array


def _unit_rows(values: Array) -> Array:
    """(n, d) with mean 0 and length 1; NaN for a constant row, which correlates with nothing."""
    rows = values.reshape(len(values), -1)
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), np.finfo(rows.dtype).tiny)
    rows -= rows.mean(axis=1, keepdims=True)
    length = np.linalg.norm(rows, axis=1, keepdims=True)
    unit: Array = rows / np.where(length > 0, length, np.nan)
    return unit


def correlation_distances(one: Array, other: Array | None = None) -> Array:
    """1 minus the correlation (n, m) of `one` (n, ...) and `other` (m, ...).

    Without `other`, `one` is compared with itself, and the diagonal is NaN.
    """
    rows = _unit_rows(one)
    distances: Array = np.clip(1 - rows @ (rows if other is None else _unit_rows(other)).T, 0, 2)
    if other is None:
        np.fill_diagonal(distances, np.nan)
    return distances


def nearest(distances: Array, labels: Array, classes: int) -> Array:
    """(n, class): the least of distances (n, m) to each class's columns, or NaN. Merge with `np.fmin`."""
    return np.column_stack(
        [np.fmin.reduce(distances[:, labels == own], axis=1, initial=np.nan) for own in range(classes)]
    )


def hausdorff(neighbours: Array, labels: Array) -> tuple[Array, Array]:
    """From `nearest` (n, class): the Hausdorff distance (class, class), and its form that takes a mean.

    Within a class it is the distance from a member to its nearest fellow.
    """
    largest, mean = np.full((2, neighbours.shape[1], neighbours.shape[1]), np.nan)
    for one, other in np.ndindex(largest.shape):
        own = neighbours[labels == one, other]
        if len(own := own[np.isfinite(own)]):
            largest[one, other], mean[one, other] = own.max(), own.mean()
    return np.maximum(largest, largest.T), np.maximum(mean, mean.T)
