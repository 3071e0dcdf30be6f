"""Fitted projections: plain arrays, applied to cubes (n, channel, frequency, time) to give features."""

from dataclasses import dataclass

import numpy as np

from tfpipe.arrays import Array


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
        reduced = []
        for channel, basis in enumerate(self.bands):
            kept, used = np.flatnonzero(basis.any(axis=1)), basis.any(axis=0)
            left = np.ascontiguousarray(basis[kept][:, used].T)
            step = max(1, 2**17 // cubes[0, channel].size)  # what is gathered stays in the cache
            pieces = [left @ cubes[i : i + step, channel, kept] for i in range(0, len(cubes), step)]
            reduced.append(np.concatenate(pieces))
        rows = np.concatenate(reduced, axis=1)
        features: Array = (rows.reshape(-1, len(self.times)) @ self.times).reshape(len(cubes), -1)
        return features - self.offset


PROJECTIONS = {"points": Points, "vector": VectorProjection, "matrix": MatrixProjection}
Projection = Points | VectorProjection | MatrixProjection
