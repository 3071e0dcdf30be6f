"""A user's scikit-learn classifier."""

from typing import Any

import numpy as np
from scipy.special import softmax

from tfpipe.classify.problem import Fitted, Memo, Problem
from tfpipe.core.arrays import Array

ESTIMATOR = "estimator"


def fit_estimator(problem: Problem[Any]) -> Fitted:
    """One that takes no weights has its scores multiplied by each class's mean weight instead."""
    from sklearn.utils.validation import has_fit_parameter

    estimator, weights = problem.options.estimator(), problem.weights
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
