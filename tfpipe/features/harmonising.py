"""Centring and scaling features within each site, so that a device's colouring drops out. It needs no labels.

Covariance matrices are whitened instead, so that a site's mean becomes the identity.
"""

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.features.context import Context
from tfpipe.features.covariance import of_eigenvalues

MOST_RECORDS = 200
"""A site's standard is taken from so many of its records, evenly spread over their names."""
FEW_RECORDS = 20
"""With fewer, the site's own patients sway its standard."""
LARGEST_SCORE = 10.0
"""Standard deviations. A feature that hardly varies at a site must not swamp the others."""


class RecordMoments:
    """Of one record's features. Segments with a bad channel count only if it has no others."""

    def __init__(self, width: int) -> None:
        self._sums = np.zeros((2, 2, width))
        self._counts = np.zeros(2)

    def add(self, features: Array, bad: Array | None) -> None:
        """`features` (n, width), and which channels (n, channel) are `bad` in them."""
        is_good = np.ones(len(features), bool) if bad is None else ~np.asarray(bad.any(axis=1))
        for side, rows in enumerate((~is_good, is_good)):
            values = features[rows].astype(float)
            self._sums[side] += values.sum(axis=0), np.square(values).sum(axis=0)
            self._counts[side] += len(values)

    def means(self) -> Array:
        """The mean and the mean square (2, width)."""
        side = int(self._counts[1] > 0)
        return np.asarray(self._sums[side] / self._counts[side])


def standard_of(moments: Array, context: Context) -> Array:
    """A site's centre and factor (2, width), from the mean of its records' `moments`."""
    mean, square = moments
    if context.matrices and context.plane:
        whitening = of_eigenvalues(lambda sizes: sizes**-0.5, mean.reshape(-1, *context.plane))
        return np.array([mean, whitening.ravel()], np.float32)
    variance = square - mean**2
    factor = np.where(variance > 1e-10 * square, variance, np.inf) ** -0.5
    return np.array([mean, factor], np.float32)


def harmonised(features: Array, standard: Array, context: Context) -> Array:
    """`features` (n, width) of one site."""
    centre, factor = standard
    if context.matrices and context.plane:
        whitening = factor.reshape(-1, *context.plane).astype(float)
        whitened = whitening @ features.reshape(len(features), -1, *context.plane) @ whitening
        return np.asarray(whitened.reshape(features.shape), np.float32)
    return np.asarray(((features - centre) * factor).clip(-LARGEST_SCORE, LARGEST_SCORE), np.float32)
