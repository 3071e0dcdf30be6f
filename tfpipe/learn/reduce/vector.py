"""Vector PCA, PLS and LDA of the kept points, as rotations of their principal axes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Folding, Training
from tfpipe.learn.reduce.axes import Axes, find_axes, route
from tfpipe.learn.reduce.directions import count, lda, most_pls, pls, signs
from tfpipe.learn.reduce.projections import Points, VectorProjection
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
        most = counts.sum() - np.count_nonzero(
            counts
        )  # with more axes, the scatter within classes is singular
        for reduction in reductions:
            size = max(1, min(count(reduction.components, axes.scatter, axes.total), most))
            directions = lda(axes.scatter[:size], axes.cross[:size], counts)
            yield np.eye(len(axes.scatter), size) @ directions, {reduction: directions.shape[1]}


class VectorPls(VectorPca):
    supervised = True

    @classmethod
    def rotations(cls, axes: Axes, reductions: Sequence[Self], counts: Array) -> Rotations:
        _, rotations, explained = pls(axes.scatter, axes.cross, most_pls(r.components for r in reductions))
        sizes, least = {}, int(np.count_nonzero(counts)) - 1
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
        points = np.flatnonzero(np.broadcast_to(request.mask, cubes.shape[1:]))
        fits.append(
            [Fit(Points(points), dict.fromkeys(request.reductions, np.arange(len(points))), len(points))]
        )
    return fits


def fit_vectors(
    cubes: Cubes, folding: Folding, requests: Sequence[Request[Any]], portable: bool
) -> list[list[Fit]]:
    """The Gram route gives the features of these segments at once; `portable` asks for projections."""
    owners, searches = [], []
    for index, request in enumerate(requests):
        streamed = route(cubes.shape) == "streamed"  # there PLS searches another subspace than PCA
        for apart in (False, True):
            if chosen := [r for r in request.reductions if (streamed and r.supervised) == apart]:
                owners.append(index)
                searches.append(replace(request, reductions=chosen))
    fits: list[list[Fit]] = [[] for _ in requests]
    for owner, request, axes in zip(owners, searches, find_axes(cubes, folding, searches), strict=True):
        for rotation, sizes in _rotations(axes, request.reductions, folding.counts(request.training)):
            columns = {reduction: np.arange(size) for reduction, size in sizes.items()}
            if axes.scores is not None and not portable:
                fits[owner].append(Fit(axes.scores @ rotation, columns, rotation.shape[1]))
            else:
                projection = _projection(cubes, folding.rows(request.training), axes, rotation)
                fits[owner].append(Fit(projection, columns, rotation.shape[1]))
    return fits


def principal_components(
    cubes: Cubes, folding: Folding, trainings: Sequence[Training], most: int
) -> Iterator[tuple[Array, Array]]:
    """For each training set, the leading sums of squares (k,) and their loadings (point, k)."""
    reductions = [VectorPca(components=most)]
    batch = 16 if route(cubes.shape) == "gram" and cubes.shape[0] < 1000 else 1
    for start in range(0, len(trainings), batch):
        some = trainings[start : start + batch]
        requests = [Request(training, np.ones((1, 1, 1), bool), reductions) for training in some]
        for training, axes in zip(some, find_axes(cubes, folding, requests), strict=True):
            rotation = np.eye(len(axes.scatter))[:, :most]
            yield axes.scatter[:most], _projection(cubes, folding.rows(training), axes, rotation).weights


def _rotations(axes: Axes, reductions: Sequence[VectorPca], counts: Array) -> Rotations:
    for kind in dict.fromkeys(type(reduction) for reduction in reductions):
        yield from kind.rotations(axes, [r for r in reductions if type(r) is kind], counts)


def _projection(cubes: Cubes, rows: Array, axes: Axes, rotation: Array) -> VectorProjection:
    weights, mean = axes.basis @ rotation, axes.mean
    if mean is None:
        origin = Origin.near(cubes)
        mixture = np.column_stack([rows / rows.sum(), weights])
        size = np.maximum(np.abs(mixture).max(axis=0), 1e-300)
        mixed = cubes.total(partial(_mix, origin, (mixture / size).astype(np.float32)))
        mixed = mixed[axes.points] * (size / origin.gain)
        mean, weights = mixed[:, 0] + origin.centre.ravel()[axes.points], mixed[:, 1:]
    return VectorProjection(
        axes.points, mean.astype(np.float32), (weights * signs(weights)).astype(np.float32)
    )


def _mix(origin: Origin, mixture: Array, part: Cubes) -> Array:
    total = np.zeros((origin.centre.size, mixture.shape[1]), np.float32)
    for index, block in part.blocks():
        total += origin.shift(block).reshape(len(block), -1).T @ mixture[index]
    return total
