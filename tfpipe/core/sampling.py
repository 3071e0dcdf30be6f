"""Bounded samples of segments. They are evenly spread, so they need no seed and reach every recording."""

import numpy as np

from tfpipe.core.arrays import Array


def evenly(count: int, most: int) -> Array:
    """At most `most` of the indices 0 to `count` - 1, evenly spread."""
    return np.arange(count) if count <= most else ((np.arange(most) + 0.5) * count / most).astype(int)


def draw(labels: Array, most: int) -> tuple[Array, Array]:
    """At most `most` sorted indices into `labels` (n,), and their sample weights.

    Rare classes stay whole, and the others share the rest equally. A label below 0 is never drawn.
    """
    sizes = np.bincount(labels[labels >= 0])
    sample_weight = np.zeros(len(labels))
    for done, label in enumerate(np.argsort(sizes, kind="stable")):
        chosen = np.flatnonzero(labels == label)[evenly(sizes[label], max(1, most // (len(sizes) - done)))]
        sample_weight[chosen] = sizes[label] / max(len(chosen), 1)
        most -= len(chosen)
    rows = np.flatnonzero(sample_weight)
    return rows, sample_weight[rows]
