"""The selector and the reducers.

X is (n, point), (n, frequency, time) or (n, channel, frequency, time).
"""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import ArrayCubes, Folding
from tfpipe.core.errors import InputError
from tfpipe.learn.reduce import REDUCERS, Request
from tfpipe.learn.reduce.projections import MatrixProjection
from tfpipe.learn.reduce.scatter import band_correlations
from tfpipe.learn.relevance import MEASURES, Selection, choose, relevance_of


def _as_cubes(values: Array) -> Array:
    if values.ndim > 4:
        raise InputError(f"X has {values.ndim} dimensions. Give (n, channel, frequency, time) at most.")
    if values.ndim == 2:
        return values[:, None, :, None]
    return values[:, None] if values.ndim == 3 else values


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
            raise InputError(f"X has cubes of shape {values.shape[1:]}, but the fit was to {self.shape_}.")
        return values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.target_tags.required = self._supervised
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


class RelevanceSelector(_CubeTransformer):
    """Keep the points, bands or instants that tell the classes apart best.

    Points come out as (n, kept). Bands come out as (n, kept, time), those of all channels together. Instants
    come out with the time axis shortened.

    Parameters
    ----------
    relevance : str
        A measure, such as "uncertainty" or "correlation". "none" keeps everything.
    keep : float
        The fraction to keep.
    select : {"points", "bands", "instants"}
        What is kept or dropped as a whole.
    threshold : float, optional
        Keep only what is at least this relevant.
    prune : float, optional
        Drop a band that correlates by more than this with a more relevant one.
    bins : int
        For the measures that count values in a histogram.

    Attributes
    ----------
    relevance_ : numpy.ndarray
        The relevance of each point.
    support_ : numpy.ndarray
        Which points are kept.

    References
    ----------
    Martínez-Vargas and others, EURASIP Journal on Advances in Signal Processing 2012:219.

    Examples
    --------
    >>> import numpy as np
    >>> from tfpipe.estimators import RelevanceSelector
    >>> X = np.random.default_rng(0).normal(size=(30, 12, 16))  # segment, frequency, time
    >>> y = np.arange(30) % 3
    >>> X[:, 5] += 3 * y[:, None]
    >>> selector = RelevanceSelector("correlation", keep=1 / 12, select="bands").fit(X, y)
    >>> np.flatnonzero(selector.get_support().any(axis=1))
    array([5])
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
        return MEASURES.spelt(str(self.relevance)) not in ("variability", "none")

    def fit(self, X: Any, y: Any = None) -> Self:
        selection = Selection.of(**self.get_params())
        cubes, folding = self._training(X, y)
        if selection.relevance == "none":
            self.relevance_ = np.ones(self.shape_, np.float32)
            self.support_ = np.ones(self.shape_, bool)
            return self
        (relevance,) = relevance_of(cubes, folding, [(0,)], selection.relevance, bins=self.bins)
        correlations = band_correlations(cubes, folding, [(0,)])[0] if selection.prune else None
        self.relevance_ = relevance.reshape(self.shape_)
        mask = choose(relevance, selection, correlations)
        self.support_ = np.broadcast_to(mask, relevance.shape).reshape(self.shape_)
        return self

    def transform(self, X: Any) -> Array:
        values = self._checked(X)
        kept = self.support_
        if self.select == "points" or values.ndim == 2:
            return values[:, kept]
        bands = kept.any(axis=-1)
        instants = kept.reshape(-1, kept.shape[-1]).any(axis=0)
        return (values if bands.all() and self.select == "instants" else values[:, bands])[..., instants]

    def get_support(self, indices: bool = False) -> Array:
        """Which points are kept.

        Parameters
        ----------
        indices : bool
            Give their indices in a flattened sample, and not a mask.

        Returns
        -------
        numpy.ndarray
            A mask of the shape of one sample, or the indices.
        """
        check_is_fitted(self)
        return np.flatnonzero(self.support_) if indices else self.support_.copy()

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the kept points: those of X's columns, or else x0, x1 and so on through a
        flattened sample.

        Parameters
        ----------
        input_features : list of str, optional
            A name for each point.

        Returns
        -------
        numpy.ndarray
            Of strings.
        """
        kept = self.get_support().ravel()
        columns = getattr(self, "feature_names_in_", None)
        if input_features is not None and columns is not None and not np.array_equal(input_features, columns):
            raise InputError("input_features is not equal to feature_names_in_")
        names = columns if input_features is None else input_features
        if names is not None and len(names) != len(kept):
            raise InputError(
                f"input_features should have length equal to the {len(kept)} points, not {len(names)}"
            )
        if names is None:
            return np.array([f"x{n}" for n in np.flatnonzero(kept)], object)
        return np.array(names, object)[kept]


class _Reducer(ClassNamePrefixFeaturesOutMixin, _CubeTransformer):  # type: ignore[misc]
    _name: str

    def fit(self, X: Any, y: Any = None) -> Self:
        reduction = REDUCERS[self._name].options.parse(self.get_params())
        cubes, folding = self._training(X, y)
        request = Request((0,), np.ones((1, 1, 1), bool), [reduction])
        fitted: Any = REDUCERS[self._name].engine.fit(cubes, folding, [request], True)[0][0]
        self.projection_ = fitted.features
        self._n_features_out = self.projection_(cubes.as_cubes(cubes.sample()[:1])).shape[1]
        return self

    @property
    def n_components_(self) -> int:
        """The number of features that come out."""
        check_is_fitted(self)
        return int(self._n_features_out)

    @property
    def components_(self) -> Array:
        """(component, point) of a vector reducer. Of a 2D or functional one, (channel, component,
        frequency)."""
        check_is_fitted(self)
        if isinstance(self.projection_, MatrixProjection):
            return self.projection_.bands.swapaxes(1, 2)
        return np.asarray(self.projection_.weights.T)

    @property
    def time_components_(self) -> Array:
        """(component, time) of a 2D or functional reducer."""
        check_is_fitted(self)
        return np.asarray(self.projection_.times.T)

    def transform(self, X: Any) -> Array:
        cubes = _as_cubes(self._checked(X))
        features: Array = self.projection_(cubes)
        return features


class PCA(_Reducer):
    """Principal components of the flattened cubes.

    Parameters
    ----------
    components : int or float
        How many to keep. A fraction below 1 keeps the fewest that explain that fraction of the variance.

    Attributes
    ----------
    components_ : numpy.ndarray
        (component, point), through a flattened sample.
    n_components_ : int
        The number of features that come out.

    Examples
    --------
    >>> import numpy as np
    >>> from tfpipe.estimators import PCA
    >>> X = np.random.default_rng(0).normal(size=(30, 12, 16))  # segment, frequency, time
    >>> y = np.arange(30) % 3
    >>> PCA(4).fit_transform(X, y).shape
    (30, 4)
    """

    _name = "pca"
    _supervised = False

    def __init__(self, components: float = 0.95) -> None:
        self.components = components


class PLS(PCA):
    """Partial least squares of the flattened cubes, against the classes.

    Parameters
    ----------
    components : int or float
        How many to keep. A fraction below 1 keeps the fewest that explain that fraction of the class
        variance.

    Attributes
    ----------
    components_ : numpy.ndarray
        (component, point), through a flattened sample.
    n_components_ : int
        The number of features that come out.

    Examples
    --------
    >>> import numpy as np
    >>> from tfpipe.estimators import PLS
    >>> X = np.random.default_rng(0).normal(size=(30, 12, 16))  # segment, frequency, time
    >>> y = np.arange(30) % 3
    >>> PLS(2).fit_transform(X, y).shape
    (30, 2)
    """

    _name = "pls"
    _supervised = True


class PCA2D(_Reducer):
    """Two-dimensional PCA, with one basis over the bands of each channel and one over time.

    Parameters
    ----------
    components : int or float
        How many to keep. A fraction below 1 keeps the fewest that explain that fraction of the variance.
    time_components : int or float, optional
        The same along time. By default as `components`.

    Attributes
    ----------
    components_ : numpy.ndarray
        (channel, component, frequency): the basis over the bands.
    time_components_ : numpy.ndarray
        (component, time): the basis over time.
    n_components_ : int
        The number of features that come out.

    Examples
    --------
    >>> import numpy as np
    >>> from tfpipe.estimators import PCA2D
    >>> X = np.random.default_rng(0).normal(size=(30, 12, 16))  # segment, frequency, time
    >>> y = np.arange(30) % 3
    >>> PCA2D(3, 2).fit_transform(X, y).shape
    (30, 6)
    """

    _name = "pca2d"
    _supervised = False

    def __init__(self, components: float = 0.95, time_components: float | None = None) -> None:
        self.components = components
        self.time_components = time_components


class PLS2D(_Reducer):
    """Two-dimensional PLS, against the classes.

    Parameters
    ----------
    components : int or float
        How many to keep. A fraction below 1 keeps the fewest that explain that fraction of the class
        variance.
    time_components : int or float, optional
        The same along time. By default as `components`.
    pls_target : {"matrices", "means"}
        Whether each basis sees the classes' whole mean cubes, or only their means over the other axis.

    Attributes
    ----------
    components_ : numpy.ndarray
        (channel, component, frequency): the basis over the bands.
    time_components_ : numpy.ndarray
        (component, time): the basis over time.
    n_components_ : int
        The number of features that come out.

    Examples
    --------
    >>> import numpy as np
    >>> from tfpipe.estimators import PLS2D
    >>> X = np.random.default_rng(0).normal(size=(30, 12, 16))  # segment, frequency, time
    >>> y = np.arange(30) % 3
    >>> PLS2D(3, 2).fit_transform(X, y).shape
    (30, 6)
    """

    _name = "pls2d"

    def __init__(
        self, components: float = 0.95, time_components: float | None = None, pls_target: str = "matrices"
    ) -> None:
        self.components = components
        self.time_components = time_components
        self.pls_target = pls_target


class FunctionalPCA(_Reducer):
    """PCA over the bands, of each band's coefficients on a basis of smooth functions of time.

    Parameters
    ----------
    components : int or float
        How many to keep. A fraction below 1 keeps the fewest that explain that fraction of the variance.
    time_components : int or float, optional
        How many basis functions to keep, in place of `truncation`.
    basis : {"cosine", "polynomial"}
        The functions of time on which each band is expanded.
    truncation : float
        The expansion ends where a coefficient has less than this fraction of the power of the largest.

    Attributes
    ----------
    components_ : numpy.ndarray
        (channel, component, frequency): the basis over the bands.
    time_components_ : numpy.ndarray
        (component, time): the basis over time.
    n_components_ : int
        The number of features that come out.

    Examples
    --------
    >>> import numpy as np
    >>> from tfpipe.estimators import FunctionalPCA
    >>> X = np.random.default_rng(0).normal(size=(30, 12, 16))  # segment, frequency, time
    >>> y = np.arange(30) % 3
    >>> FunctionalPCA(3, 4).fit_transform(X, y).shape
    (30, 12)
    """

    _name = "fpca"
    _supervised = False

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
    """As `FunctionalPCA`, with the basis over the bands that 2D-PLS finds.

    Parameters
    ----------
    components : int or float
        How many to keep. A fraction below 1 keeps the fewest that explain that fraction of the class
        variance.
    time_components : int or float, optional
        How many basis functions to keep, in place of `truncation`.
    basis : {"cosine", "polynomial"}
        The functions of time on which each band is expanded.
    truncation : float
        The expansion ends where a coefficient has less than this fraction of the power of the largest.

    Attributes
    ----------
    components_ : numpy.ndarray
        (channel, component, frequency): the basis over the bands.
    time_components_ : numpy.ndarray
        (component, time): the basis over time.
    n_components_ : int
        The number of features that come out.

    Examples
    --------
    >>> import numpy as np
    >>> from tfpipe.estimators import FunctionalPLS
    >>> X = np.random.default_rng(0).normal(size=(30, 12, 16))  # segment, frequency, time
    >>> y = np.arange(30) % 3
    >>> FunctionalPLS(3, 4).fit_transform(X, y).shape
    (30, 12)
    """

    _name = "fpls"
    _supervised = True
