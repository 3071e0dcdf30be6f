"""Classifiers. scikit-learn fits most of them; each is then kept, and scores, as plain arrays."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np

from tfpipe.arrays import Array
from tfpipe.classify import kernel_ridge, kernels, linear, neighbors, stepwise, trees
from tfpipe.classify.problem import ClassifierOptions, Memo, Problem, State
from tfpipe.errors import InputError
from tfpipe.settings import one_of

__all__ = ["CLASSIFIERS", "Classification", "Memo", "State", "fit_classifier", "score"]


@dataclass(frozen=True)
class Classifier:
    summary: str
    fit: Callable[[Problem], State]
    score: Callable[[State, Array, Memo], Array]
    """Gives (n, class): rows that sum to 1."""
    uses: tuple[str, ...] = ()
    standardize: bool = True
    needs_power: bool = False
    """Whether it reads the features as a distribution of energy."""


_euclidean = partial(neighbors.score_neighbors, neighbors.squared_distances)
_divergent = partial(neighbors.score_neighbors, neighbors.divergences)

CLASSIFIERS = {
    "knn": Classifier("nearest neighbours", neighbors.fit_neighbors, _euclidean, ("neighbors",), False),
    "kl_knn": Classifier(
        "nearest neighbours by divergence", neighbors.fit_neighbors, _divergent, ("neighbors",), False, True
    ),
    "kl_template": Classifier(
        "nearest class mean by divergence",
        neighbors.fit_templates,
        neighbors.score_templates,
        (),
        False,
        True,
    ),
    "mlp": Classifier("neural network", linear.fit_network, linear.score_network, ("hidden", "alpha")),
    "naive_bayes": Classifier("Gaussian naive Bayes", linear.fit_bayes, linear.score_bayes),
    "tree": Classifier("pruned entropy tree", trees.fit_tree, trees.sum_leaves, ("pruning",)),
    "logistic": Classifier("logistic regression", linear.fit_logistic, linear.score_linear, ("c",)),
    "lda": Classifier("shrinkage LDA", linear.fit_lda, linear.score_linear),
    "stepwise": Classifier(
        "stepwise LDA by Mahalanobis distance",
        stepwise.fit_stepwise,
        stepwise.score_stepwise,
        ("p_enter", "p_remove", "max_features"),
    ),
    "ridge": Classifier("ridge regression", linear.fit_ridge, linear.score_linear, ("alpha",)),
    "svm": Classifier("support vector machine", kernels.fit_svm, kernels.score_svm, ("c", "gamma")),
    "kernel_ridge": Classifier(
        "ridge regression with a Gaussian kernel",
        kernel_ridge.fit_kernel_ridge,
        kernel_ridge.score_kernel_ridge,
        ("alpha", "gamma", "emphasis", "landmarks"),
    ),
    "boosted_trees": Classifier("gradient-boosted trees", trees.fit_boosted, trees.score_boosted, ("trees",)),
}


class Classification(ClassifierOptions):
    classifier: Annotated[str, one_of(CLASSIFIERS)] = "knn"


def fit_classifier(
    settings: Classification, features: Array, labels: Array, memo: Memo | None = None
) -> State:
    """Fit to features (n, d) and class numbers (n,). Share `memo` between calls on the same features."""
    entry, memo = CLASSIFIERS[settings.classifier], memo or Memo()
    present, labels = np.unique(labels, return_inverse=True)
    if len(present) < 2:
        raise InputError("a training set holds one class only. Add subjects to the other classes.")
    if not memo("finite", lambda: np.isfinite(features).all()):
        raise InputError('the features overflow. Use scale = "log", or a smaller unit.')
    state = {"classes": present}
    if entry.standardize if settings.standardize is None else settings.standardize:
        state |= memo("standard", lambda: _standard(features))
    features, memo = _prepare("training", state, features, memo)
    balanced = len(labels) / (len(present) * np.bincount(labels))[labels]
    weights = balanced if settings.class_weight == "balanced" else np.ones(len(labels))
    with warnings.catch_warnings():
        # The limit on iterations is part of the method. Naming the warning's class would import scikit-learn.
        warnings.filterwarnings("ignore", "lbfgs failed to converge")
        return state | entry.fit(Problem(features, labels, len(present), weights, settings, memo))


def score(classifier: str, state: State, features: Array, classes: int, memo: Memo | None = None) -> Array:
    """Scores (n, classes) that sum to 1. A class that the training set lacked scores 0."""
    scores = np.zeros((len(features), classes))
    scores[:, state["classes"]] = CLASSIFIERS[classifier].score(
        state, *_prepare("test", state, features, memo or Memo())
    )
    return scores


def _standard(features: Array) -> State:
    centre, spread = features.mean(axis=0, dtype=float), features.std(axis=0, dtype=float)
    factor = 1 / np.where(spread > 1e-6 * np.abs(centre), spread, np.inf)
    return {"centre": centre.astype(features.dtype), "factor": factor.astype(features.dtype)}


def _prepare(role: str, state: State, features: Array, memo: Memo) -> tuple[Array, Memo]:
    if "centre" not in state:
        return features, memo
    return memo(role, lambda: (features - state["centre"]) * state["factor"]), memo("standardised", Memo)
