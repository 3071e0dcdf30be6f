"""Reducers of the kept points as one vector: PCA, PLS and LDA, a user's transformer, or none."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Features, Folding, Training
from tfpipe.learn.reduce.axes import Axes, find_axes, route
from tfpipe.learn.reduce.directions import count, lda, most_pls, pls, signs
from tfpipe.learn.reduce.projections import EstimatorProjection, Points, VectorProjection, together
from tfpipe.learn.reduce.request import ComponentOptions, Fit, Origin, Request

Rotations = Iterator[tuple[Array, dict[Any, int]]]
"""Matrices (axis, component), each with the number of its columns that some reductions take."""


class VectorPca(ComponentOptions):
    """The base of the vector reducers: each is a rotation of the principal axes."""

    @classmethod
    def rotations(cls, axes: Axes, reductions: Sequence[Self], counts: Array) -> Rotations:
        """For `reductions` of this class, and a training set with these class `counts`."""
        sizes = {reduction: count(reduction.components, axes.scatter, axes.total) for reduction in reductions}
        yield np.eye(len(axes.scatter), max(sizes.values())), sizes


class VectorLda(VectorPca):
    @classmethod
    def rotations(cls, axes: Axes, reductions: Sequence[Self], counts: Array) -> Rotations:
        # With more axes, the scatter within classes is singular.
        most = counts.sum() - np.count_nonzero(counts)
        for reduction in reductions:
            size = max(1, min(count(reduction.components, axes.scatter, axes.total), most))
            directions = lda(axes.scatter[:size], axes.cross[:size], counts)
            yield np.eye(len(axes.scatter), size) @ directions, {reduction: directions.shape[1]}


class VectorPls(VectorPca):
    supervised = True

    @classmethod
    def rotations(cls, axes: Axes, reductions: Sequence[Self], counts: Array) -> Rotations:
        _, rotations, explained = pls(axes.scatter, axes.cross, most_pls(r.components for r in reductions))
        sizes = {}
        least = int(np.count_nonzero(counts)) - 1
        for reduction in reductions:
            shares = explained[: most_pls([reduction.components])]
            sizes[reduction] = count(reduction.components, shares, shares.sum(), least)
        yield rotations[:, : max(sizes.values())], sizes


def fit_points(
    cubes: Cubes, folding: Folding, requests: Sequence[Request[Any]], portable: bool
) -> list[list[Fit]]:
    """No projection: the kept points are the features."""
    fits = []
    for request in requests:
        points = request.points(cubes.shape)
        columns = dict.fromkeys(request.reductions, np.arange(len(points)))
        fits.append([Fit(Points(points), columns, len(points))])
    return fits


def fit_transformers(
    cubes: Cubes, folding: Folding, requests: Sequence[Request[Any]], portable: bool
) -> list[list[Fit]]:
    """A user's scikit-learn transformers. One worker holds the kept points while they are fitted."""
    consumers = []
    for request in requests:
        points = request.points(cubes.shape)
        consumers.append((Points(points), len(points), partial(_fit_transformer, folding, request, points)))
    return cubes.consume(consumers, together)


def _fit_transformer(folding: Folding, request: Request[Any], points: Array, table: Array) -> list[Fit]:
    rows = folding.rows(request.training)
    fits = []
    for reduction in request.reductions:
        estimator = reduction.estimator().fit(table[rows], folding.labels[rows])
        width = np.shape(estimator.transform(table[:1]))[1]
        fits.append(Fit(EstimatorProjection(points, estimator), {reduction: np.arange(width)}, width))
    return fits


def fit_vectors(
    cubes: Cubes, folding: Folding, requests: Sequence[Request[Any]], portable: bool
) -> list[list[Fit]]:
    """The Gram route gives the features of these segments at once; `portable` asks for projections."""
    owners = []
    searches = []
    streamed = route(cubes.shape) == "streamed"  # there PLS searches another subspace than PCA
    for index, request in enumerate(requests):
        for separate in (False, True):
            if chosen := [r for r in request.reductions if (streamed and r.supervised) == separate]:
                owners.append(index)
                searches.append(replace(request, reductions=chosen))
    fits: list[list[Fit]] = [[] for _ in requests]
    for owner, request, axes in zip(owners, searches, find_axes(cubes, folding, searches), strict=True):
        for rotation, sizes in _rotations(axes, request.reductions, folding.counts(request.training)):
            columns = {reduction: np.arange(size) for reduction, size in sizes.items()}
            features: Features
            if axes.scores is not None and not portable:
                features = axes.scores @ rotation
            else:
                features = _projection(cubes, folding.rows(request.training), axes, rotation)
            fits[owner].append(Fit(features, columns, rotation.shape[1]))
    return fits


def principal_components(
    cubes: Cubes, folding: Folding, trainings: Sequence[Training], most: int
) -> Iterator[tuple[Array, Array]]:
    """For each training set, the leading sums of squares (k,) and their loadings (point, k)."""
    reductions = [VectorPca(components=most)]
    step = 16 if route(cubes.shape) == "gram" and cubes.shape[0] < 1000 else 1
    for start in range(0, len(trainings), step):
        batch = trainings[start : start + step]
        requests = [Request(training, np.ones((1, 1, 1), bool), reductions) for training in batch]
        for training, axes in zip(batch, find_axes(cubes, folding, requests), strict=True):
            rotation = np.eye(len(axes.scatter))[:, :most]
            yield axes.scatter[:most], _projection(cubes, folding.rows(training), axes, rotation).weights


def _rotations(axes: Axes, reductions: Sequence[VectorPca], counts: Array) -> Rotations:
    for kind in dict.fromkeys(type(reduction) for reduction in reductions):
        yield from kind.rotations(axes, [r for r in reductions if type(r) is kind], counts)


def _projection(cubes: Cubes, rows: Array, axes: Axes, rotation: Array) -> VectorProjection:
    weights = axes.basis @ rotation
    mean = axes.mean
    if mean is None:  # the Gram route: one more pass turns weights of segments into weights of points
        origin = Origin.near(cubes)
        mixture = np.column_stack([rows / rows.sum(), weights])
        size = np.maximum(np.abs(mixture).max(axis=0), 1e-300)
        mixed = cubes.total(partial(_mix, origin, (mixture / size).astype(np.float32)))
        mixed = mixed[axes.points] * (size / origin.gain)
        mean = mixed[:, 0] + origin.centre.ravel()[axes.points]
        weights = mixed[:, 1:]
    return VectorProjection(
        axes.points, mean.astype(np.float32), (weights * signs(weights)).astype(np.float32)
    )


def _mix(origin: Origin, mixture: Array, part: Cubes) -> Array:
    """(point, k): the sums of the shifted segments, weighted by `mixture` (segment, k)."""
    total = np.zeros((origin.centre.size, mixture.shape[1]), np.float32)
    for index, block in part.blocks():
        total += origin.shift(block).reshape(len(block), -1).T @ mixture[index]
    return total
