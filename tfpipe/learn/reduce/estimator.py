"""A user's scikit-learn transformer as a reducer. One worker holds the kept points while it is fitted."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Folding
from tfpipe.learn.reduce.projections import EstimatorProjection, Points, together
from tfpipe.learn.reduce.request import Fit, Request


def fit_transformers(
    cubes: Cubes, folding: Folding, requests: Sequence[Request[Any]], portable: bool
) -> list[list[Fit]]:
    kept = [np.flatnonzero(np.broadcast_to(request.mask, cubes.shape[1:])) for request in requests]
    consumers = [
        (Points(points), len(points), partial(_fit, folding, request, points))
        for request, points in zip(requests, kept, strict=True)
    ]
    return cubes.consume(consumers, together)


def _fit(folding: Folding, request: Request[Any], points: Array, table: Array) -> list[Fit]:
    rows, fits = folding.rows(request.training), []
    for reduction in request.reductions:
        estimator = reduction.estimator().fit(table[rows], folding.labels[rows])
        width = np.shape(estimator.transform(table[:1]))[1]
        fits.append(Fit(EstimatorProjection(points, estimator), {reduction: np.arange(width)}, width))
    return fits
