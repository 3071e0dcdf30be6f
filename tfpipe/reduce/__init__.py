"""Reducers: projections that are fitted to a training set, and poolings that learn nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tfpipe.cubes import Cubes, Folding, Shape
from tfpipe.reduce import axes, matrix, vector
from tfpipe.reduce.pooling import POOLINGS, PoolingOptions, pool
from tfpipe.reduce.request import Fit, Reduction, Request

__all__ = ["POOLINGS", "REDUCERS", "Engine", "Fit", "PoolingOptions", "Reduction", "Request", "pool"]


@dataclass(frozen=True)
class Engine:
    """Fits the reducers that share one kind of statistics."""

    fit: Callable[[Cubes, Folding, Sequence[Request], bool], list[list[Fit]]]
    """The last argument asks for projections that apply to new cubes too."""
    request_bytes: Callable[[Shape, Request], int]
    selects: str


@dataclass(frozen=True)
class Reducer:
    summary: str
    engine: Engine
    uses: tuple[str, ...]


_POINTS = Engine(vector.fit_points, lambda shape, _: 16 * shape[1] * shape[2] * shape[3], "points")
_VECTOR = Engine(vector.fit_vectors, axes.request_bytes, "points")
_MATRIX = Engine(matrix.fit_matrices, matrix.request_bytes, "bands")
_BOTH = ("components", "time_components")

REDUCERS = {
    "none": Reducer("the kept points as they are", _POINTS, ()),
    "pca": Reducer("vector PCA", _VECTOR, ("components",)),
    "pls": Reducer("vector PLS", _VECTOR, ("components",)),
    "lda": Reducer("Fisher's discriminants of the principal components", _VECTOR, ("components",)),
    "pca2d": Reducer("2D-PCA", _MATRIX, _BOTH),
    "pls2d": Reducer("2D-PLS", _MATRIX, (*_BOTH, "pls_target")),
    "fpca": Reducer("functional PCA", _MATRIX, (*_BOTH, "basis", "truncation")),
    "fpls": Reducer("functional PLS", _MATRIX, (*_BOTH, "basis", "truncation", "pls_target")),
}
