"""Reducers: projections that are fitted to a training set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from tfpipe.core.cubes import Cubes, Folding, Shape
from tfpipe.core.registry import Registry
from tfpipe.learn.reduce import axes, matrix, spatial, vector
from tfpipe.learn.reduce.request import Fit, Reduction, Request

__all__ = ["REDUCERS", "TRANSFORMERS", "Engine", "Fit", "Reducer", "Reduction", "Request"]


@dataclass(frozen=True)
class Engine:
    """Fits the reducers that share one kind of statistics."""

    fit: Callable[[Cubes, Folding, Sequence[Request[Any]], bool], list[list[Fit]]]
    """The last argument asks for projections that apply to new cubes too."""
    request_bytes: Callable[[Shape, Request[Any]], int]
    """The memory that one request's statistics take."""
    selects: str
    """What a selection keeps by default: "points" or "bands"."""
    working_bytes: Callable[[Shape, Any, int, int], int] = lambda *_: 0
    """The least that one reduction takes in a worker, given the groups of folds and the classes."""
    gathers: bool = False
    """Whether one worker holds the kept points of all segments."""


@dataclass(frozen=True)
class Reducer:
    summary: str
    engine: Engine
    options: type[Reduction]
    pooling: str | None = None
    """The pooling that it always follows."""


def _mask_bytes(shape: Shape, request: Request[Any]) -> int:
    return 16 * shape[1] * shape[2] * shape[3]


_POINTS = Engine(vector.fit_points, _mask_bytes, "points", gathers=True)
_VECTOR = Engine(vector.fit_vectors, axes.request_bytes, "points", working_bytes=axes.working_bytes)
_MATRIX = Engine(matrix.fit_matrices, matrix.request_bytes, "bands", working_bytes=matrix.working_bytes)
_SPATIAL = Engine(spatial.fit_spatial, _mask_bytes, "points", gathers=True)
TRANSFORMERS = Engine(vector.fit_transformers, _mask_bytes, "points", gathers=True)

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
        "tangent": Reducer(
            "covariances in the tangent space at their mean", _SPATIAL, spatial.Tangent, "covariance_matrices"
        ),
        "csp": Reducer("common spatial patterns", _SPATIAL, spatial.SpatialFilters, "covariance_matrices"),
    },
    spellings={
        "pca": "1D-PCA, vector PCA, PCA-1D",
        "pls": "1D-PLS, vector PLS, PLS-1D",
        "pca2d": "2D-PCA, two-dimensional PCA",
        "pls2d": "2D-PLS, two-dimensional PLS",
        "fpca": "functional PCA",
        "fpls": "functional PLS",
    },
)
