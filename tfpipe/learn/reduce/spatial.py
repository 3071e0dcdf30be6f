"""Reducers of covariance matrices (n, octave, channel, channel): spatial filters, and the tangent space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from pydantic import Field

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Folding
from tfpipe.core.sampling import evenly
from tfpipe.features.covariance import of_eigenvalues
from tfpipe.learn.reduce.directions import signs
from tfpipe.learn.reduce.projections import FilterProjection, TangentProjection, positive_log
from tfpipe.learn.reduce.request import Fit, Reduction, Request

MEAN_SEGMENTS = 256
"""The Riemannian mean is taken of this many training segments at most, evenly spread."""
TOLERANCE = 1e-3
MOST_STEPS = 50


class Tangent(Reduction):
    def fit(self, matrices: Array, labels: Array) -> TangentProjection:
        sample = matrices[evenly(len(matrices), MEAN_SEGMENTS)].astype(float)
        means = np.array([riemannian_mean(octave) for octave in sample.swapaxes(0, 1)])
        return TangentProjection(of_eigenvalues(lambda sizes: sizes**-0.5, means))


class SpatialFilters(Reduction):
    """Common spatial patterns. With more than two classes, each is set against the others."""

    filters: int = Field(default=4, ge=1)

    def fit(self, matrices: Array, labels: Array) -> FilterProjection:
        means = np.array([matrices[labels == label].mean(axis=0, dtype=float) for label in np.unique(labels)])
        return FilterProjection(np.array([self._of_octave(octave) for octave in means.swapaxes(0, 1)]))

    def _of_octave(self, means: Array) -> Array:
        """From the classes' mean covariances to filters (channel, filter) of length 1."""
        by_class = []
        for mean in means[1:] if len(means) == 2 else means:
            others = (means.sum(axis=0) - mean) / max(len(means) - 1, 1)
            shares, filters = scipy.linalg.eigh(mean, mean + others)
            by_class.append(filters[:, np.argsort(-np.abs(shares - 0.5))[: self.filters]])
        joined = np.hstack(by_class)
        return np.asarray(joined * signs(joined) / np.linalg.norm(joined, axis=0))


def riemannian_mean(matrices: Array) -> Array:
    """Of positive definite `matrices` (n, d, d), by gradient descent from the log-Euclidean mean."""
    mean = of_eigenvalues(np.exp, of_eigenvalues(positive_log, matrices).mean(axis=0))
    rate = 1.0
    last = np.inf
    for _ in range(MOST_STEPS):
        root = of_eigenvalues(np.sqrt, mean)
        inverse = np.linalg.inv(root)
        gradient = of_eigenvalues(positive_log, inverse @ matrices @ inverse).mean(axis=0)
        size = float(np.linalg.norm(gradient))
        if size >= 0.7 * last:  # widely spread matrices make it overshoot
            rate *= 0.7
        last = size
        mean = root @ of_eigenvalues(np.exp, rate * gradient) @ root
        if size < TOLERANCE:
            break
    return mean


def fit_spatial(
    cubes: Cubes, folding: Folding, requests: Sequence[Request[Any]], portable: bool
) -> list[list[Fit]]:
    matrices = cubes.as_cubes(cubes.gather())
    fits: list[list[Fit]] = []
    for request in requests:
        rows = folding.rows(request.training)
        training = matrices if rows.all() else matrices[rows]
        fits.append([])
        for reduction in dict.fromkeys(request.reductions):
            projection = reduction.fit(training, folding.labels[rows])
            width = projection(matrices[:1]).shape[1]
            fits[-1].append(Fit(projection, {reduction: np.arange(width)}, width))
    return fits
