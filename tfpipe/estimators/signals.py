"""The estimators that take signals: X is (segment, channel, sample), (segment, sample), or MNE Epochs."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from tfpipe.api.arguments import segments_of
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.scale import rescale
from tfpipe.core.signals import Signals
from tfpipe.tfr import KINDS, plan
from tfpipe.tfr.plans import row_unit


class _OnSignals(BaseEstimator):  # type: ignore[misc]
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True  # no table of features
        return tags


def _as_rows(X: Any) -> Any:
    """In scikit-learn a table has a segment in each row."""
    return X.to_numpy() if hasattr(X, "columns") else X


class TimeFrequency(TransformerMixin, _OnSignals):  # type: ignore[misc]
    """Turn signals into time-frequency cubes (segment, channel, frequency, time). It learns nothing.

    Parameters
    ----------
    kind : str
        A kind of representation, such as "stft" or "cwt".
    sample_rate : float, optional
        In Hz. MNE Epochs bring their own.
    scale : {"raw", "power", "magnitude", "log"}
        "raw" gives the values of `tfpipe.transform`. A study's methods take "log".
    **options
        The options of that kind, such as `fmax`. A grid search can set them too.

    Attributes
    ----------
    frequencies_ : numpy.ndarray
        In Hz.
    times_ : numpy.ndarray
        In seconds.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.neighbors import KNeighborsClassifier
    >>> from sklearn.pipeline import make_pipeline
    >>> from tfpipe.estimators import PLS2D, TimeFrequency
    >>> X = np.random.default_rng(0).normal(size=(20, 2, 256))  # simulated
    >>> y = np.arange(20) % 2
    >>> X[y == 1] += 2 * np.sin(np.arange(256))
    >>> steps = TimeFrequency("stft", sample_rate=128, scale="log"), PLS2D(2), KNeighborsClassifier(3)
    >>> make_pipeline(*steps).fit(X[:14], y[:14]).score(X[14:], y[14:])
    1.0
    """

    def __init__(
        self, kind: str = "stft", sample_rate: float | None = None, scale: str = "raw", **options: Any
    ) -> None:
        self.kind = kind
        self.sample_rate = sample_rate
        self.scale = scale
        self._options = options

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict(super().get_params(deep)) | self._options

    def set_params(self, **params: Any) -> Self:
        declared = {key: params.pop(key) for key in ("kind", "sample_rate", "scale") if key in params}
        self._options = self._options | params
        super().set_params(**declared)
        return self

    def fit(self, X: Any, y: Any = None) -> Self:
        signals = self._signals(X)
        if self.scale not in ("raw", "power", "magnitude", "log"):
            raise InputError(f"scale is {self.scale!r}. Choose from: raw, power, magnitude, log.")
        self.shape_, self.sample_rate_ = signals.values.shape[1:], signals.sample_rate
        self.n_features_in_ = self.shape_[0]
        self.channels_ = list(signals.channels or (f"ch{n + 1}" for n in range(self.shape_[0])))
        ready = plan(self.kind, self._options, self.shape_[1], signals.sample_rate or 0)
        self.frequencies_, self.times_ = ready.frequency, ready.time + signals.start
        return self

    def _signals(self, X: Any) -> Signals:
        signals = segments_of(_as_rows(X), self.sample_rate)
        if signals.sample_rate is None:
            raise InputError("X brings no sample rate. Give `sample_rate`, in Hz.")
        return signals

    def transform(self, X: Any) -> Array:
        check_is_fitted(self)
        signals = self._signals(X)
        if (signals.values.shape[1:], signals.sample_rate) != (self.shape_, self.sample_rate_):
            raise InputError(
                f"X has segments of shape {signals.values.shape[1:]} at {signals.sample_rate:g} Hz, but "
                "the fit "
                f"was to {self.shape_} at {self.sample_rate_:g} Hz."
            )
        cubes = plan(self.kind, self._options, self.shape_[1], signals.sample_rate or 0)(signals.values)
        scale: Any = self.scale
        return rescale(cubes, scale, KINDS[KINDS.spelt(self.kind)].quantity)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """A name for each point of a flattened cube, such as "O1 10 Hz 0.5 s".

        Parameters
        ----------
        input_features : list of str, optional
            The channels' names.

        Returns
        -------
        numpy.ndarray
            Of strings.
        """
        check_is_fitted(self)
        wording = (
            "{:.6g} Hz"
            if row_unit(KINDS[KINDS.spelt(self.kind)].rows, self.frequencies_) == "Hz"
            else "row {:g}"
        )
        channels, rows = (
            self.channels_ if input_features is None else input_features,
            list(map(wording.format, self.frequencies_)),
        )
        return np.array(
            [f"{name} {row} {time:.6g} s" for name in channels for row in rows for time in self.times_],
            object,
        )


class TimeFrequencyClassifier(ClassifierMixin, _OnSignals):  # type: ignore[misc]
    """The default study as a classifier: its representations, its methods, and their learnt blend.

    Fitting cross-validates the methods within the training data, to blend and calibrate them. Each class
    needs two subjects, or two segments where no subjects are given.

    Parameters
    ----------
    sample_rate : float, optional
        In Hz. MNE Epochs bring their own.
    modality : {"eeg", "ecg", "pcg", "rr", "other"}, optional
        By default it is found from the channels' names or the signals.
    metric : str
        What the thresholds are set for, such as "balanced_accuracy" or "macro_f1".
    segments, representations, methods : dict, optional
        Those tables of a study, in place of the default ones.
    random_state : int
        The seed of the folds.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The labels, sorted.
    model_ : FittedModel
        Which `save` writes for `tfpipe predict`.

    Examples
    --------
    >>> import numpy as np
    >>> from tfpipe.estimators import TimeFrequencyClassifier
    >>> X = np.random.default_rng(0).normal(size=(24, 1, 128))  # simulated
    >>> y = np.arange(24) % 2
    >>> X[y == 1] += 2 * np.sin(np.arange(128))
    >>> classifier = TimeFrequencyClassifier(sample_rate=64).fit(X[:18], y[:18], subjects=np.arange(18) // 6)
    >>> classifier.score(X[18:], y[18:])
    1.0
    """

    def __init__(
        self,
        sample_rate: float | None = None,
        modality: str | None = None,
        metric: str = "auto",
        segments: dict[str, Any] | None = None,
        representations: dict[str, Any] | None = None,
        methods: Any = None,
        random_state: int = 0,
    ) -> None:
        self.sample_rate = sample_rate
        self.modality = modality
        self.metric = metric
        self.segments = segments
        self.representations = representations
        self.methods = methods
        self.random_state = random_state

    def fit(self, X: Any, y: Any, subjects: Any = None) -> Self:
        """Fit to segments and their labels.

        Parameters
        ----------
        X : array or MNE Epochs
            (segment, channel, sample), or (segment, sample).
        y : array-like
            The label of each segment.
        subjects : array-like, optional
            Whose each segment is, so that the blend is learnt on unseen people.
        """
        from tfpipe.api.comparing import fit

        tables = {"segments": self.segments, "representations": self.representations, "methods": self.methods}
        evaluation = {
            "metric": self.metric,
            "seed": self.random_state or 0,
            "nested": False,
            "inner_folds": 3,
        }
        self.model_ = fit(
            _as_rows(X), y, self.sample_rate, subjects, self.modality, tables | {"evaluation": evaluation}
        )
        self.classes_, self.n_features_in_ = np.sort(self.model_.classes_), len(self.model_.channels)
        return self

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        return self.model_.predict(_as_rows(X), self.sample_rate)

    def predict_proba(self, X: Any) -> Array:
        check_is_fitted(self)
        return self.model_.predict_proba(_as_rows(X), self.sample_rate)[:, np.argsort(self.model_.classes_)]
