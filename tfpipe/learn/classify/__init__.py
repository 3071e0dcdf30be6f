"""Classifiers. scikit-learn fits most of ours; each is then kept, and scores, as plain arrays."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, InstanceOf

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.registry import Registry
from tfpipe.core.sampling import draw
from tfpipe.core.settings import Settings, one_of
from tfpipe.learn.classify import kernels, linear, neighbors, trees
from tfpipe.learn.classify.consistent import fit_consistent
from tfpipe.learn.classify.problem import ESTIMATOR, Fitted, Memo, Problem, score_estimator

__all__ = [
    "CLASSIFIERS",
    "Classification",
    "Classifier",
    "ClassifierKeys",
    "Fitted",
    "Memo",
    "fit_classifier",
    "score",
]


@dataclass(frozen=True)
class Classifier:
    summary: str
    fit: Callable[[Problem[Any]], Fitted]
    score: Callable[[Fitted, Array, Memo], Array]
    """Gives (n, class): rows that sum to 1."""
    options: type[Settings] = Settings
    standardize: bool = True
    needs_power: bool = False
    """Whether it reads the features as a distribution of energy."""


_euclidean = partial(neighbors.score_neighbors, neighbors.squared_distances)
_divergent = partial(neighbors.score_neighbors, neighbors.divergences)
_DISTRIBUTIONS: dict[str, Any] = {"standardize": False, "needs_power": True}

CLASSIFIERS = Registry(
    "classifier",
    {
        "knn": Classifier(
            "nearest neighbours",
            neighbors.fit_neighbors,
            _euclidean,
            neighbors.NeighborOptions,
            standardize=False,
        ),
        "kl_knn": Classifier(
            "nearest neighbours by divergence",
            neighbors.fit_neighbors,
            _divergent,
            neighbors.NeighborOptions,
            **_DISTRIBUTIONS,
        ),
        "kl_template": Classifier(
            "nearest class mean by divergence",
            neighbors.fit_templates,
            neighbors.score_templates,
            **_DISTRIBUTIONS,
        ),
        "mlp": Classifier("neural network", linear.fit_network, linear.score_network, linear.NetworkOptions),
        "naive_bayes": Classifier("Gaussian naive Bayes", linear.fit_bayes, linear.score_bayes),
        "tree": Classifier("pruned entropy tree", trees.fit_tree, trees.sum_leaves, trees.TreeOptions),
        "logistic": Classifier(
            "logistic regression", linear.fit_logistic, linear.score_linear, linear.LogisticOptions
        ),
        "lda": Classifier("shrinkage LDA", linear.fit_lda, linear.score_linear),
        "stepwise": Classifier(
            "stepwise LDA by Mahalanobis distance",
            linear.fit_stepwise,
            linear.score_stepwise,
            linear.StepwiseOptions,
        ),
        "ridge": Classifier("ridge regression", linear.fit_ridge, linear.score_linear, linear.RidgeOptions),
        "consistent": Classifier(
            "a discriminant of what holds at every site", fit_consistent, linear.score_linear
        ),
        "svm": Classifier("support vector machine", kernels.fit_svm, kernels.score_svm, kernels.SvmOptions),
        "kernel_ridge": Classifier(
            "ridge regression with a Gaussian kernel",
            kernels.fit_kernel_ridge,
            kernels.score_kernel_ridge,
            kernels.KernelRidgeOptions,
        ),
        "boosted_trees": Classifier(
            "gradient-boosted trees",
            trees.fit_boosted,
            trees.score_boosted,
            trees.BoostingOptions,
            standardize=False,
        ),
    },
    spellings={
        "knn": "k-nearest neighbors, k-nearest neighbours, nearest neighbors, nearest neighbours",
        "mlp": "ANN, neural network",
        "tree": "decision tree",
        "logistic": "logistic regression",
        "stepwise": "stepwise discriminant analysis",
    },
)


class ClassifierKeys(Settings):
    """The keys that every classifier has."""

    classifier: Annotated[str, one_of(CLASSIFIERS)] = "knn"
    class_weight: Literal["none", "balanced"] = "none"
    standardize: bool | None = None
    most_segments: int | None = Field(default=None, ge=2)


class Classification(ClassifierKeys):
    options: InstanceOf[Settings]

    @classmethod
    def of(cls, **keys: Any) -> Self:
        """From a method's keys. Those that the classifier does not use are passed over."""
        common = ClassifierKeys.among(keys)
        return cls(**dict(common), options=CLASSIFIERS.choose(common.classifier, keys).options)


def fit_classifier(
    settings: Classification,
    features: Array,
    labels: Array,
    memo: Memo | None = None,
    sample_weight: Array | None = None,
    subjects: Array | None = None,
    sites: Array | None = None,
) -> Fitted:
    """Fit to features (n, d) and class numbers (n,). Share `memo` between calls on the same features.

    In a sample, `sample_weight` (n,) is the number of training segments that each one stands for.
    """
    entry = CLASSIFIERS[settings.classifier]
    memo = memo or Memo()
    if (most := settings.most_segments) and len(labels) > most:
        rows, sample_weight = draw(labels, most, sample_weight)
        features = memo(("drawn", most), partial(np.take, features, rows, 0))
        labels = labels[rows]
        subjects = None if subjects is None else subjects[rows]
        sites = None if sites is None else sites[rows]
        memo = memo(("of the drawn", most), Memo)
    present, labels = np.unique(labels, return_inverse=True)
    if len(present) < 2:
        raise InputError("a training set holds one class only. Add subjects to the other classes.")
    if not memo("finite", lambda: np.isfinite(features).all()):
        raise InputError('the features overflow. Use scale = "log", or a smaller unit.')
    fitted: Fitted = {"classes": present}
    standardize = entry.standardize if settings.standardize is None else settings.standardize
    if standardize:
        fitted |= memo("standard", lambda: _fit_scaler(features))
    features, memo = _prepare("training", fitted, features, memo)
    weights = np.ones(len(labels)) if sample_weight is None else sample_weight / sample_weight.mean()
    if settings.class_weight == "balanced":
        weights = weights * (len(labels) / (len(present) * np.bincount(labels, weights))[labels])
    problem = Problem(
        features=features,
        labels=labels,
        classes=len(present),
        weights=weights,
        options=settings.options,
        memo=memo,
        subjects=subjects,
        sites=sites,
    )
    with warnings.catch_warnings():
        # The limit on iterations is part of the method. Naming the warning's class would import scikit-learn.
        warnings.filterwarnings("ignore", "lbfgs failed to converge")
        return fitted | entry.fit(problem)


def score(classifier: str, fitted: Fitted, features: Array, classes: int, memo: Memo | None = None) -> Array:
    """Scores (n, classes) that sum to 1. A class that the training set lacked scores 0."""
    scores = np.zeros((len(features), classes))
    # A saved estimator scores without its registration.
    scorer = score_estimator if ESTIMATOR in fitted else CLASSIFIERS[classifier].score
    scores[:, fitted["classes"]] = scorer(fitted, *_prepare("test", fitted, features, memo or Memo()))
    return scores


def _fit_scaler(features: Array) -> Fitted:
    """The mean of each column of features (n, d), and 1 over its standard deviation: 0 if it is constant."""
    centre = features.mean(axis=0, dtype=float)
    squares = np.zeros(features.shape[1])
    blocks = -(-features.size // 2**17)  # NumPy would copy the whole table as float64
    for block in np.array_split(features, blocks):
        deviations = block - centre
        squares += np.einsum("nd,nd->d", deviations, deviations)
    spread = np.sqrt(squares / len(features))
    factor = 1 / np.where(spread > 1e-6 * np.abs(centre), spread, np.inf)
    return {"centre": centre.astype(features.dtype), "factor": factor.astype(features.dtype)}


def _prepare(role: str, fitted: Fitted, features: Array, memo: Memo) -> tuple[Array, Memo]:
    """The features, standardised if the fit was; and the memo for work on those."""
    if "centre" not in fitted:
        return features, memo

    def standardised() -> Array:
        values: Array = features - fitted["centre"]
        values *= fitted["factor"]
        return values

    key = fitted["centre"].tobytes()  # classifiers that drew other segments standardise otherwise
    return memo((role, key), standardised), memo(("standardised", key), Memo)
