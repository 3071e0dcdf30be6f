"""Fitted projections: plain arrays, applied to cubes (n, channel, frequency, time) to give features.

A sweep applies dozens of them to the same cubes. Alone, each is a thin product that waits for memory, so
`together` stacks them into a few wide ones. A single projection is a stack of one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.features.covariance import of_eigenvalues

CACHED_VALUES = 2**20
"""The values of one step, so that its second product finds the first one's result in the cache."""
Stack = Callable[[Array], list[Array]]


@dataclass(frozen=True)
class Points:
    """The kept points as they are."""

    points: Array

    def __call__(self, cubes: Array) -> Array:
        flat = cubes.reshape(len(cubes), -1)
        return flat if len(self.points) == flat.shape[1] else flat.take(self.points, axis=1)


@dataclass(frozen=True)
class VectorProjection:
    """The kept points less their `mean`, times `weights` (point, component)."""

    points: Array
    mean: Array
    weights: Array

    def __call__(self, cubes: Array) -> Array:
        features: Array = (Points(self.points)(cubes) - self.mean) @ self.weights
        return features


@dataclass(frozen=True)
class MatrixProjection:
    """U X V of each channel, less `offset`. Features run over channel, band component and time component."""

    bands: Array
    """(channel, frequency, q): 0 in the rows of dropped bands and the columns that a channel lacks."""
    times: Array
    """(time, p)"""
    offset: Array

    def __call__(self, cubes: Array) -> Array:
        return together([self])(cubes)[0]


@dataclass(frozen=True)
class EstimatorProjection:
    """A user's fitted scikit-learn transformer of the kept points."""

    points: Array
    estimator: Any

    def __call__(self, cubes: Array) -> Array:
        return np.asarray(self.estimator.transform(Points(self.points)(cubes)), np.float32)


def positive_log(values: Array) -> Array:
    """Of eigenvalues or powers (..., d), of which rounding may have left the smallest at or below 0."""
    return np.asarray(np.log(np.maximum(values, 1e-14 * values.max(axis=-1, keepdims=True) + 1e-300)))


@dataclass(frozen=True)
class TangentProjection:
    """Each octave's covariance in the tangent space at a mean, whose inverse root is `whitening`."""

    whitening: Array
    """(octave, channel, channel)"""

    def __call__(self, cubes: Array) -> Array:
        step = max(1, CACHED_VALUES // 4 // cubes[0].size)
        return np.concatenate(
            [self._vectors(cubes[start : start + step]) for start in range(0, len(cubes), step)]
        )

    def _vectors(self, cubes: Array) -> Array:
        logarithms = of_eigenvalues(positive_log, self.whitening @ cubes @ self.whitening)
        rows, columns = np.triu_indices(cubes.shape[-1])
        vectors = logarithms[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2))
        return np.asarray(vectors.reshape(len(cubes), -1), np.float32)


@dataclass(frozen=True)
class FilterProjection:
    """The log power behind each spatial filter, from each octave's covariance."""

    filters: Array
    """(octave, channel, filter)"""

    def __call__(self, cubes: Array) -> Array:
        powers = ((cubes @ self.filters) * self.filters).sum(axis=2)
        return np.asarray(positive_log(powers).reshape(len(cubes), -1), np.float32)


PROJECTIONS = {
    "points": Points,
    "vector": VectorProjection,
    "matrix": MatrixProjection,
    "estimator": EstimatorProjection,
    "tangent": TangentProjection,
    "filters": FilterProjection,
}
Projection = (
    Points | VectorProjection | MatrixProjection | EstimatorProjection | TangentProjection | FilterProjection
)


def together(projections: Sequence[Any]) -> Stack:
    """A function from cubes to the features of each projection, as if each were applied alone."""
    alike: dict[tuple[Callable[[Any], Stack], int], list[int]] = {}
    for index, projection in enumerate(projections):
        alike.setdefault(_stack_key(projection, projections), []).append(index)
    stacks = [(indices, kind([projections[i] for i in indices])) for (kind, _), indices in alike.items()]
    return partial(_apply, stacks)


def _stack_key(projection: Projection, others: Sequence[Projection]) -> tuple[Callable[[Any], Stack], int]:
    """The kind of stack that suits it, and the number of bands or points that it keeps.

    Projections that keep equally many are mostly one method's in several folds, and keep much the same.
    """
    if isinstance(projection, MatrixProjection):
        sharing = sum(isinstance(o, MatrixProjection) and _nested(o.times, projection.times) for o in others)
        time_first = projection.times.shape[1] < max(sharing, 1) * projection.bands.shape[2]
        return _TimeFirst if time_first else _BandsFirst, int(projection.bands.any(axis=2).sum())
    if isinstance(projection, VectorProjection) and len(others) > 1:
        return _VectorStack, len(projection.points)
    return _one_by_one, 0


def _nested(one: Array, other: Array) -> bool:
    """Whether the narrower basis is the start of the wider one."""
    width = min(one.shape[1], other.shape[1])
    return bool(one[0, 0] == other[0, 0]) and np.array_equal(one[:, :width], other[:, :width])


def _one_by_one(projections: Sequence[Projection]) -> Stack:
    return lambda cubes: [projection(cubes) for projection in projections]


def _apply(stacks: list[tuple[list[int], Stack]], cubes: Array) -> list[Array]:
    features: dict[int, Array] = {}
    for indices, stack in stacks:
        features.update(zip(indices, stack(cubes), strict=True))
    return [features[index] for index in range(len(features))]


class _VectorStack:
    """One wide projection about a common centre, less an offset for each member's mean."""

    def __init__(self, members: Sequence[VectorProjection]) -> None:
        points = np.unique(np.concatenate([member.points for member in members]))
        self.ends = np.cumsum([member.weights.shape[1] for member in members])
        centre = np.zeros(len(points), np.float32)
        weights = np.zeros((len(points), self.ends[-1]), np.float32)
        positions = [np.searchsorted(points, member.points) for member in members]
        for member, rows, end in zip(members, positions, self.ends, strict=True):
            centre[rows] = member.mean
            weights[rows, end - member.weights.shape[1] : end] = member.weights
        self.whole = VectorProjection(points, centre, weights)
        self.offset = np.concatenate(
            [
                (member.mean - centre[rows]) @ member.weights
                for member, rows in zip(members, positions, strict=True)
            ]
        )

    def __call__(self, cubes: Array) -> list[Array]:
        return np.hsplit(self.whole(cubes) - self.offset, self.ends[:-1])


class _MatrixStack(ABC):
    """The members' bases for one axis go into one product. Each then takes its share to the other axis."""

    def __init__(self, members: Sequence[MatrixProjection]) -> None:
        self.members = members
        any_keeps = np.any([member.bands.any(axis=2) for member in members], axis=0)
        self.kept = [np.flatnonzero(mask) for mask in any_keeps]
        self.lefts = [
            [np.ascontiguousarray(m.bands[channel, kept][:, m.bands[channel].any(axis=0)].T) for m in members]
            for channel, kept in enumerate(self.kept)
        ]
        """By channel and member: (q, kept band)."""

    @abstractmethod
    def _reduce(self, channel: int, values: Array) -> list[Array]:
        """From the kept bands (n, band, time) to each member's (n, q, p)."""

    def __call__(self, cubes: Array) -> list[Array]:
        step = max(1, CACHED_VALUES // cubes[0, 0].size)
        blocks = [self._project(cubes[start : start + step]) for start in range(0, len(cubes), step)]
        return [
            np.concatenate(pieces).reshape(len(cubes), -1) - member.offset
            for member, pieces in zip(self.members, zip(*blocks, strict=True), strict=True)
        ]

    def _project(self, cubes: Array) -> list[Array]:
        """Each member's (n, band components of all channels, p)."""
        channels = []
        for channel, kept in enumerate(self.kept):
            if len(kept) == cubes.shape[2]:
                channels.append(self._reduce(channel, cubes[:, channel]))
            elif len(kept):
                channels.append(self._reduce(channel, cubes[:, channel].take(kept, axis=1)))
        return [np.concatenate(pieces, axis=1) for pieces in zip(*channels, strict=True)]


class _BandsFirst(_MatrixStack):
    def __init__(self, members: Sequence[MatrixProjection]) -> None:
        super().__init__(members)
        self.stacked = [np.vstack(lefts) for lefts in self.lefts]
        self.ends = [np.cumsum([len(left) for left in lefts])[:-1] for lefts in self.lefts]

    def _reduce(self, channel: int, values: Array) -> list[Array]:
        shares = np.split(self.stacked[channel] @ values, self.ends[channel], axis=1)
        return [_times(share, member.times) for member, share in zip(self.members, shares, strict=True)]


class _TimeFirst(_MatrixStack):
    """Functional bases are prefixes of one another, and take the columns of the widest."""

    def __init__(self, members: Sequence[MatrixProjection]) -> None:
        super().__init__(members)
        distinct: dict[int, Array] = {}
        self.columns: dict[int, slice] = {}
        for index, member in sorted(enumerate(members), key=lambda pair: -pair[1].times.shape[1]):
            end = sum(basis.shape[1] for basis in distinct.values())
            start = next((at for at, basis in distinct.items() if _nested(basis, member.times)), end)
            distinct.setdefault(start, member.times)
            self.columns[index] = slice(start, start + member.times.shape[1])
        self.stacked = np.hstack(list(distinct.values()))

    def _reduce(self, channel: int, values: Array) -> list[Array]:
        narrow = _times(values, self.stacked)
        return [left @ narrow[..., self.columns[index]] for index, left in enumerate(self.lefts[channel])]


def _times(rows: Array, basis: Array) -> Array:
    product: Array = rows.reshape(-1, len(basis)) @ basis
    return product.reshape(*rows.shape[:2], basis.shape[1])
