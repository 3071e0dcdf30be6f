"""The principal axes of the kept points, by whichever of three routes keeps the statistics small.

Few points: their scatter matrix. Few segments: their Gram matrix. Many of both: passes that multiply a thin
matrix by the scatter, whose memory does not depend on the number of segments.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import STATISTICS_BYTES, Cubes, Folding, Shape
from tfpipe.core.moments import gather_moments
from tfpipe.learn.reduce.directions import eigen, most_needed, most_pls
from tfpipe.learn.reduce.request import Origin, Request, split_masks

MOST_POINTS = 1500
MOST_SEGMENTS = 2500
MOST_STREAMED = 96
"""PCA components that the streamed route finds when their number is given as a share."""
OVERSAMPLING = 10
POWER_PASSES = 6


@dataclass(frozen=True, kw_only=True)
class Axes:
    """Orthogonal axes that span what the reducers need of one training set."""

    points: Array
    scatter: Array
    """The sum of squares along each axis, largest first."""
    total: float
    """The sum of squares of all kept points."""
    cross: Array
    """(axis, class): X'Y with class indicators for Y."""
    basis: Array
    """(point, axis); or, by the Gram route, (segment, axis): each axis as a weighted sum of the segments."""
    mean: Array | None = None
    scores: Array | None = None
    """By the Gram route: all segments on the axes."""


def route(shape: Shape) -> str:
    points = shape[1] * shape[2] * shape[3]
    if points <= min(shape[0], MOST_POINTS):
        return "scatter"
    return "gram" if shape[0] <= MOST_SEGMENTS else "streamed"


def request_bytes(shape: Shape, request: Request[Any]) -> int:
    points = shape[1] * shape[2] * shape[3]
    if route(shape) == "streamed":
        return 8 * points * (_streamed_width(request) + 3 * _pls_passes(request))
    return 8 * min(shape[0], points) ** 2


def working_bytes(shape: Shape, reduction: Any, groups: int, classes: int) -> int:
    points = shape[1] * shape[2] * shape[3]
    request = Request((), np.ones(1, bool), [reduction])
    if route(shape) == "scatter":
        return (4 * groups + 24) * points**2
    if route(shape) == "gram":
        return 28 * shape[0] ** 2
    columns = _streamed_width(request) or classes  # of one pass, in five float32 copies
    return points * (20 * columns + 16 * groups * classes)


def find_axes(cubes: Cubes, folding: Folding, requests: Sequence[Request[Any]]) -> Sequence[Axes]:
    masks = [np.broadcast_to(request.mask, cubes.shape[1:]).ravel() for request in requests]
    find = {"scatter": _by_scatter, "gram": _by_gram, "streamed": _by_streaming}[route(cubes.shape)]
    return find(cubes, folding, requests, masks, Origin.near(cubes))


def _most_axes(request: Request[Any]) -> int | None:
    if _pls_passes(request):
        return None
    return most_needed(reduction.components for reduction in request.reductions)


def _by_scatter(
    cubes: Cubes, folding: Folding, requests: Sequence[Request[Any]], masks: list[Array], origin: Origin
) -> list[Axes]:
    trainings = [request.training for request in requests]
    group, member = folding.groups(trainings)
    moments = gather_moments(cubes, folding, trainings)
    products = cubes.total(partial(_point_products, origin, group, member.shape[1]))
    axes = []
    for index, (request, mask) in enumerate(zip(requests, masks, strict=True)):
        counts, offsets, mean = moments.of(index)
        shifted = (mean - origin.centre.ravel())[mask]
        scatter = products[member[index]].sum(axis=0, dtype=float)[np.ix_(mask, mask)] / origin.gain**2
        scatter -= counts.sum() * np.outer(shifted, shifted)
        values, basis = eigen(scatter, _most_axes(request))
        axes.append(
            Axes(
                points=np.flatnonzero(mask),
                scatter=values,
                total=np.trace(scatter),
                cross=basis.T @ (counts * offsets[:, mask].T),
                basis=basis,
                mean=mean[mask],
            )
        )
    return axes


def _point_products(origin: Origin, group: Array, groups: int, part: Cubes) -> Array:
    """(group, point, point): the sums of outer products of the shifted segments."""
    products = np.zeros((groups, origin.centre.size, origin.centre.size), np.float32)
    for index, block in part.blocks():
        shifted = origin.shift(block).reshape(len(block), -1)
        for number, total in enumerate(products):
            values = shifted[group[index] == number]
            total += values.T @ values
    return products


def _by_gram(
    cubes: Cubes, folding: Folding, requests: Sequence[Request[Any]], masks: list[Array], origin: Origin
) -> list[Axes]:
    pieces, held, rests = split_masks(masks, [request.family for request in requests])
    grams = cubes.total(partial(_gram_products, origin, pieces + rests), along="slabs")
    axes = []
    for index, request in enumerate(requests):
        rows = folding.rows(request.training)
        terms = [grams[number] for number in (*held[index], len(pieces) + index) if grams[number].size]
        gram = np.sum([term[:, rows] for term in terms], axis=0, dtype=float) / origin.gain**2
        gram -= gram[rows].mean(axis=0)
        gram -= gram.mean(axis=1, keepdims=True)
        values, vectors = eigen(gram[rows], _most_axes(request))
        rank = max(1, rows.sum() - 1)
        values = values[:rank]
        vectors = vectors[:, :rank]
        basis = np.zeros((len(rows), len(values)))
        basis[rows] = (vectors - vectors.mean(axis=0)) / np.sqrt(np.where(values > 0, values, np.inf))
        scores = basis * values  # of the training set, since those are eigenvectors
        scores[~rows] = gram[~rows] @ basis[rows]
        axes.append(
            Axes(
                points=np.flatnonzero(masks[index]),
                scatter=values,
                total=np.trace(gram[rows]),
                cross=scores[rows].T @ np.eye(folding.classes)[folding.labels[rows]],
                basis=basis,
                scores=scores,
            )
        )
    return axes


def _gram_products(origin: Origin, pieces: list[Array], part: Cubes) -> list[Array]:
    """For each piece (rising indices of points), the inner products (segment, segment) over its points."""
    segments, _, _, times = part.shape
    grams = [np.zeros((segments, segments) if len(piece) else 0, np.float32) for piece in pieces]
    for slab in part.tiles(STATISTICS_BYTES // (4 * segments * times)):
        start, stop = slab.start * times, slab.stop * times
        shifted = np.empty((segments, stop - start), np.float32)
        for index, block in part.blocks(slab):
            shifted[index] = origin.shift(block, slab).reshape(len(block), -1)
        for piece, gram in zip(pieces, grams, strict=True):
            inside = piece[np.searchsorted(piece, start) : np.searchsorted(piece, stop)] - start
            if len(inside):
                values = shifted if len(inside) == stop - start else shifted.take(inside, 1, mode="clip")
                gram += values @ values.T
    return grams


def _pls_passes(request: Request[Any]) -> int:
    asked = [reduction.components for reduction in request.reductions if reduction.supervised]
    return most_pls(asked) if asked else 0


def _streamed_width(request: Request[Any]) -> int:
    asked = [reduction.components for reduction in request.reductions if not reduction.supervised]
    return (most_needed(asked) or MOST_STREAMED) + OVERSAMPLING if asked else 0


def _by_streaming(
    cubes: Cubes, folding: Folding, requests: Sequence[Request[Any]], masks: list[Array], origin: Origin
) -> list[Axes]:
    """Subspace iteration for PCA. For PLS, block Lanczos from X'Y: k passes span its first k weights."""
    moments = gather_moments(cubes, folding, [request.training for request in requests])
    searches = []
    for index, (request, mask) in enumerate(zip(requests, masks, strict=True)):
        counts, offsets, mean = moments.of(index)
        total = moments.spread(index, mean)[mask].sum()
        cross = counts * offsets[:, mask].T
        searches.append(_Search(request, np.flatnonzero(mask), cross=cross, mean=mean[mask], total=total))
    while active := [search for search in searches if search.probe.shape[1]]:
        probes = [(folding.rows(search.request.training), *search.dense_probe(origin)) for search in active]
        products = cubes.total(partial(_scatter_times, origin, probes))
        for search, product in zip(active, products, strict=True):
            search.advance(product[search.points].astype(float) / origin.gain**2)
    return [search.axes() for search in searches]


class _Search:
    """The growing subspace of one request. `probe` is what the next pass multiplies by the scatter."""

    def __init__(self, request: Request[Any], points: Array, cross: Array, mean: Array, total: float) -> None:
        self.request = request
        self.points = points
        self.cross = cross
        self.mean = mean
        self.total = total
        self.supervised = _pls_passes(request) > 0
        self.passes = _pls_passes(request) or POWER_PASSES
        self.basis = np.zeros((len(points), 0))
        self.products = np.zeros((len(points), 0))
        noise = np.random.default_rng(0).standard_normal((len(points), _streamed_width(request)))
        self.probe = _orthonormal(cross if self.supervised else noise)

    def dense_probe(self, origin: Origin) -> tuple[Array, Array]:
        """The scores (k,) of the shifted mean, and the probe (point, k) with 0 at the dropped points."""
        dense = np.zeros((origin.centre.size, self.probe.shape[1]), np.float32)
        dense[self.points] = self.probe
        mean = self.mean - origin.centre.ravel()[self.points]
        return (origin.gain * mean @ self.probe).astype(np.float32), dense

    def advance(self, product: Array) -> None:
        """Take the scatter times the probe, and choose the next probe. An empty one ends the search."""
        self.passes -= 1
        if self.supervised:
            self.basis = np.hstack([self.basis, self.probe])
            self.products = np.hstack([self.products, product])
            for _ in range(2):  # orthogonalising once leaves rounding errors
                product = product - self.basis @ (self.basis.T @ product)
            product = product[:, : len(self.points) - self.basis.shape[1]]
        else:
            self.basis = self.probe
            self.products = product
        self.probe = _orthonormal(product) if self.passes and product.size else product[:, :0]

    def axes(self) -> Axes:
        small = self.basis.T @ self.products
        values, vectors = eigen((small + small.T) / 2)
        basis = self.basis @ vectors
        return Axes(
            points=self.points,
            scatter=values,
            total=self.total,
            cross=basis.T @ self.cross,
            basis=basis,
            mean=self.mean,
        )


def _orthonormal(columns: Array) -> Array:
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-13 * values[-1]
    if not kept.any():
        return np.eye(len(columns), 1)
    rough = columns @ (vectors[:, kept] / np.sqrt(values[kept]))
    basis: Array = rough @ np.linalg.inv(np.linalg.cholesky(rough.T @ rough)).T
    return basis


def _scatter_times(origin: Origin, probes: list[tuple[Array, Array, Array]], part: Cubes) -> list[Array]:
    """X'(X W - mean W) over each set's rows. The scores sum to 0, so X needs no centring on the left."""
    rows, offsets, matrices = zip(*probes, strict=True)
    widths = [probe.shape[1] for probe in matrices]
    probe = np.hstack(matrices)
    offset = np.concatenate(offsets)
    member = np.array(rows)
    total = np.zeros(probe.shape[::-1], np.float32)
    for index, block in part.blocks():
        shifted = origin.shift(block).reshape(len(block), -1)
        scores = (shifted @ probe - offset) * np.repeat(member[:, index].T, widths, axis=1)
        total += scores.T @ shifted
    return np.hsplit(total.T, np.cumsum(widths)[:-1])
