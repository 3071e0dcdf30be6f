"""Reducers: projections that are fitted to a training set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from tfpipe.core.cubes import Cubes, Folding, Shape
from tfpipe.core.registry import Registry
from tfpipe.reduce import axes, estimator, matrix, vector
from tfpipe.reduce.request import Fit, Reduction, Request

__all__ = ["REDUCERS", "TRANSFORMERS", "Engine", "Fit", "Reducer", "Reduction", "Request"]


@dataclass(frozen=True)
class Engine:
    """Fits the reducers that share one kind of statistics."""

    fit: Callable[[Cubes, Folding, Sequence[Request[Any]], bool], list[list[Fit]]]
    """The last argument asks for projections that apply to new cubes too."""
    request_bytes: Callable[[Shape, Request[Any]], int]
    selects: str


@dataclass(frozen=True)
class Reducer:
    summary: str
    engine: Engine
    options: type[Reduction]


def _mask_bytes(shape: Shape, request: Request[Any]) -> int:
    return 16 * shape[1] * shape[2] * shape[3]


_POINTS = Engine(vector.fit_points, _mask_bytes, "points")
_VECTOR = Engine(vector.fit_vectors, axes.request_bytes, "points")
_MATRIX = Engine(matrix.fit_matrices, matrix.request_bytes, "bands")
TRANSFORMERS = Engine(estimator.fit_transformers, _mask_bytes, "points")

REDUCERS = Registry(
    "reducer",
    {
        "none": Reducer("the kept points as they are", _POINTS, Reduction),
        "pca": Reducer("vector PCA", _VECTOR, vector.VectorPca),
        "pls": Reducer("vector PLS", _VECTOR, vector.VectorPls),
        "lda": Reducer("Fisher's discriminants of the principal components", _VECTOR, vector.VectorLda),
        "pca2d": Reducer("2D-PCA", _MATRIX, matrix.Pca2d),
        "pls2d": Reducer("2D-PLS", _MATRIX, matrix.Pls2d),
        "fpca": Reducer("functional PCA", _MATRIX, matrix.Functional),
        "fpls": Reducer("functional PLS", _MATRIX, matrix.FunctionalPls),
    },
)
