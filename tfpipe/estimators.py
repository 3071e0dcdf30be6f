"""tfpipe's selectors and reducers as scikit-learn estimators, for arrays in memory.

They run the code that a study runs. X is (n, point), (n, frequency, time) or (n, channel, frequency, time).
"""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import ArrayCubes, Folding
from tfpipe.reduce import REDUCERS, Request
from tfpipe.reduce.scatter import band_correlations
from tfpipe.relevance import Selection, choose, relevance_of

__all__ = ["PCA", "PCA2D", "PLS", "PLS2D", "FunctionalPCA", "FunctionalPLS", "RelevanceSelector"]


def _as_cubes(values: Array) -> Array:
    if values.ndim > 4:
        raise ValueError(f"X has {values.ndim} dimensions. Give (n, channel, frequency, time) at most.")
    return values[:, None, :, None] if values.ndim == 2 else values[:, None] if values.ndim == 3 else values


class _CubeTransformer(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    _supervised = True

    def _training(self, X: Any, y: Any) -> tuple[ArrayCubes, Folding]:
        if self._supervised:
            X, y = validate_data(self, X, y, allow_nd=True, dtype=np.float32, ensure_min_samples=2)
            check_classification_targets(y)
            self.classes_, labels = np.unique(y, return_inverse=True)
        else:
            X = validate_data(self, X, allow_nd=True, dtype=np.float32, ensure_min_samples=2)
            labels = np.zeros(len(X), int)
        self.shape_ = X.shape[1:]
        return ArrayCubes(_as_cubes(X)), Folding.whole(labels, labels.max() + 1)

    def _checked(self, X: Any) -> Array:
        check_is_fitted(self)
        values: Array = validate_data(self, X, allow_nd=True, dtype=np.float32, reset=False)
        if values.shape[1:] != self.shape_:
            raise ValueError(f"X has cubes of shape {values.shape[1:]}, but the fit was to {self.shape_}.")
        return values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.target_tags.required = self._supervised
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


class RelevanceSelector(_CubeTransformer):
    """Keeps the most relevant points, bands or instants. The arguments are the study file's keys.

    Points come out as (n, kept). Bands come out as (n, kept, time), those of all channels together, and
    instants with the time axis shortened. `relevance_` is the map, and `support_` marks what is kept.
    """

    def __init__(
        self,
        relevance: str = "uncertainty",
        keep: float = 0.5,
        select: str = "points",
        threshold: float | None = None,
        prune: float | None = None,
        bins: int = 10,
    ) -> None:
        self.relevance = relevance
        self.keep = keep
        self.select = select
        self.threshold = threshold
        self.prune = prune
        self.bins = bins

    @property
    def _supervised(self) -> bool:  # type: ignore[override]
        return self.relevance != "variability"

    def fit(self, X: Any, y: Any = None) -> Self:
        selection, (cubes, folding) = Selection.of(**self.get_params()), self._training(X, y)
        (relevance,) = relevance_of(cubes, folding, [(0,)], selection.relevance, bins=self.bins)
        correlations = band_correlations(cubes, folding, [(0,)])[0] if selection.prune else None
        self.relevance_ = relevance.reshape(self.shape_)
        self.support_ = np.broadcast_to(choose(relevance, selection, correlations), relevance.shape).reshape(
            self.shape_
        )
        return self

    def transform(self, X: Any) -> Array:
        values, kept = self._checked(X), self.support_
        if self.select == "points" or values.ndim == 2:
            return values[:, kept]
        bands, instants = kept.any(axis=-1), kept.reshape(-1, kept.shape[-1]).any(axis=0)
        return (values if bands.all() and self.select == "instants" else values[:, bands])[..., instants]


class _Reducer(_CubeTransformer):
    _name: str

    def fit(self, X: Any, y: Any = None) -> Self:
        reduction, (cubes, folding) = (
            REDUCERS[self._name].options.parse(self.get_params()),
            self._training(X, y),
        )
        request = Request((0,), np.ones((1, 1, 1), bool), [reduction])
        self.projection_: Any = (
            REDUCERS[self._name].engine.fit(cubes, folding, [request], True)[0][0].features
        )
        return self

    def transform(self, X: Any) -> Array:
        cubes = _as_cubes(self._checked(X))
        features: Array = self.projection_(cubes)
        return features


class PCA(_Reducer):
    """Vector PCA. `components` is a count, or a share of the variance."""

    _name, _supervised = "pca", False

    def __init__(self, components: float = 0.95) -> None:
        self.components = components


class PLS(PCA):
    """Vector PLS on class indicators. A share is one of what the components can explain of the classes."""

    _name, _supervised = "pls", True


class PCA2D(_Reducer):
    """2D-PCA: `components` over the bands of each channel, by `time_components` (by default as many)."""

    _name, _supervised = "pca2d", False

    def __init__(self, components: float = 0.95, time_components: float | None = None) -> None:
        self.components = components
        self.time_components = time_components


class PLS2D(_Reducer):
    """2D-PLS, against the classes' whole mean "matrices", or their "means" over the other axis."""

    _name = "pls2d"

    def __init__(
        self, components: float = 0.95, time_components: float | None = None, pls_target: str = "matrices"
    ) -> None:
        self.components = components
        self.time_components = time_components
        self.pls_target = pls_target


class FunctionalPCA(_Reducer):
    """PCA over the bands, of each band's coefficients on a truncated "cosine" or "polynomial" basis."""

    _name, _supervised = "fpca", False

    def __init__(
        self,
        components: float = 0.95,
        time_components: float | None = None,
        basis: str = "cosine",
        truncation: float = 0.005,
    ) -> None:
        self.components = components
        self.time_components = time_components
        self.basis = basis
        self.truncation = truncation


class FunctionalPLS(FunctionalPCA):
    """As `FunctionalPCA`, with the band basis of 2D-PLS."""

    _name, _supervised = "fpls", True
