"""The input and the fitted state of a classifier, and the adapter for a user's scikit-learn classifier."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.special import softmax

from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings

T = TypeVar("T")
Fitted = dict[str, Any]
"""A fitted classifier: arrays alone, so that a saved model needs no pickle; or a user's "estimator"."""
OptionsType = TypeVar("OptionsType", bound=Settings)
ESTIMATOR = "estimator"
CACHED_VALUES = 2**17
"""Of a block that several passes go over."""
ROUNDING = 1e-7
"""What float32 products can be wrong by, as a share of their trace."""


@dataclass
class Memo:
    """Work that several classifiers of one training and one test table can share."""

    known: dict[Hashable, Any] = field(default_factory=dict)

    def __call__(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self.known:
            self.known[key] = compute()
        result: T = self.known[key]
        return result


@dataclass(frozen=True)
class Problem(Generic[OptionsType]):
    """`features` (n, d); `labels` (n,) from 0 to `classes` - 1, all present; `weights` (n,) with mean 1."""

    features: Array
    labels: Array
    classes: int
    weights: Array
    options: OptionsType
    memo: Memo
    subjects: Array | None = None
    """(n,) numbers. A classifier that validates on part of its training set leaves out whole subjects."""
    sites: Array | None = None
    """(n,) numbers, if the study names a column of sites."""


def correlation_ratios(problem: Problem[Any]) -> tuple[Array, Array]:
    """For each feature: the share of its variance that lies between the classes, and that variance."""
    features = problem.features
    weights = problem.weights / problem.weights.sum()
    members = np.eye(problem.classes)[problem.labels].T * weights
    shares = members.sum(axis=1, keepdims=True)
    centre = weights.astype(features.dtype) @ features
    means = np.zeros((problem.classes, len(centre)))
    variance = np.zeros(len(centre))
    for rows in row_blocks(len(features), len(centre), CACHED_VALUES):
        centred = features[rows] - centre
        means += (members[:, rows] / shares).astype(features.dtype) @ centred
        variance += weights[rows].astype(features.dtype) @ np.square(centred, out=centred)
    return (shares * np.square(means)).sum(axis=0) / np.where(variance > 0, variance, np.inf), variance


def row_blocks(rows: int, columns: int, values: int) -> list[slice]:
    """Ranges of rows that each hold about so many `values`."""
    step = max(1, values // columns)
    return [slice(start, start + step) for start in range(0, rows, step)]


def fit_estimator(problem: Problem[Any]) -> Fitted:
    """If the estimator takes no sample weights, its scores are multiplied by each class's mean weight."""
    from sklearn.utils.validation import has_fit_parameter

    estimator = problem.options.estimator()
    weights = problem.weights
    factors = np.bincount(problem.labels, weights) / np.bincount(problem.labels)
    if (weights != 1).any() and has_fit_parameter(estimator, "sample_weight"):
        estimator.fit(problem.features, problem.labels, sample_weight=weights)
        factors[:] = 1
    else:
        estimator.fit(problem.features, problem.labels)
    return {ESTIMATOR: estimator, "factors": factors}


def score_estimator(fitted: Fitted, features: Array, memo: Memo) -> Array:
    """Its probabilities; or the softmax of its margins; or 1 for the class that it predicts."""
    estimator = fitted[ESTIMATOR]
    if hasattr(estimator, "predict_proba"):
        scores = estimator.predict_proba(features)
    elif hasattr(estimator, "decision_function"):
        margins = estimator.decision_function(features)
        scores = softmax(np.column_stack([-margins, margins]) if margins.ndim == 1 else margins, axis=1)
    else:
        scores = np.eye(len(fitted["factors"]))[estimator.predict(features)]
    weighted: Array = scores * fitted["factors"]
    return weighted / weighted.sum(axis=1, keepdims=True)  # type: ignore[no-any-return]
