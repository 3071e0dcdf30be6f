"""Bounded samples of segments. They are evenly spread, so they need no seed and reach every recording."""

import numpy as np

from tfpipe.core.arrays import Array


def evenly(count: int, most: int) -> Array:
    """At most `most` of the indices 0 to `count` - 1, evenly spread."""
    return np.arange(count) if count <= most else ((np.arange(most) + 0.5) * count / most).astype(int)


def evenly_by_weight(weights: Array, most: int) -> Array:
    """As `evenly`, of what the rows with these `weights` (n,) stand for. An index may come several times."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, evenly(round(ends[-1]), most), side="right")


def draw(labels: Array, most: int, weights: Array | None = None) -> tuple[Array, Array]:
    """At most `most` sorted indices into `labels` (n,), and their sample weights.

    Rare classes stay whole, and the others share the rest equally. A label below 0 is never drawn.
    `weights` (n,) are those of rows that are a sample already.
    """
    sizes = np.bincount(labels[labels >= 0])
    sample_weight = np.zeros(len(labels))
    for done, label in enumerate(np.argsort(sizes, kind="stable")):
        chosen = np.flatnonzero(labels == label)[evenly(sizes[label], max(1, most // (len(sizes) - done)))]
        sample_weight[chosen] = sizes[label] / max(len(chosen), 1)
        most -= len(chosen)
    rows = np.flatnonzero(sample_weight)
    return rows, sample_weight[rows] if weights is None else sample_weight[rows] * weights[rows]
