"""The support vector machine, with a Gaussian kernel."""

from itertools import combinations

import numpy as np
from pydantic import Field
from scipy.special import expit

from tfpipe.classify.neighbors import squared_distances
from tfpipe.classify.problem import Fitted, Memo, Problem
from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings

MOST_PRECOMPUTED = 4000
"""Up to this many segments, one matrix product gives the kernel far faster than libsvm's loops."""


class SvmOptions(Settings):
    c: float = Field(default=1.0, gt=0)
    gamma: float = Field(default=1.0, gt=0)


def fit_svm(problem: Problem[SvmOptions]) -> Fitted:
    from sklearn.svm import SVC

    features, options = problem.features, problem.options
    gamma = options.gamma / (float(features.var(axis=0, dtype=float).sum()) or 1.0)
    if len(features) <= MOST_PRECOMPUTED:
        distances = problem.memo("distances", lambda: squared_distances(features)(features))
        model = SVC(C=options.c, kernel="precomputed").fit(
            np.exp(-gamma * distances), problem.labels, problem.weights
        )
    else:
        model = SVC(C=options.c, gamma=gamma).fit(features, problem.labels, problem.weights)
    sign = -1 if problem.classes == 2 else 1  # scikit-learn turns the two-class machine round
    owner = problem.labels[model.support_]
    coefficients = [
        (owner == first) * model.dual_coef_[second - 1] + (owner == second) * model.dual_coef_[first]
        for first, second in combinations(range(problem.classes), 2)
    ]
    return {
        "support": features[model.support_],
        "coefficients": sign * np.transpose(coefficients),
        "bias": sign * model.intercept_,
        "gamma": np.array(gamma),
    }


def score_svm(fitted: Fitted, features: Array, memo: Memo) -> Array:
    """Each pair of classes has a machine. Their margins are coupled into one score per class."""
    to, step = squared_distances(fitted["support"]), max(1, 2**23 // len(fitted["support"]))
    pieces = [features[start : start + step] for start in range(0, len(features), step)]
    margins = np.vstack([np.exp(-fitted["gamma"] * to(rows)) @ fitted["coefficients"] for rows in pieces])
    classes = len(fitted["classes"])
    wins = np.ones((len(features), classes, classes))
    first, second = np.triu_indices(classes, 1)
    wins[:, first, second] = expit(np.clip(3 * (margins + fitted["bias"]), -30, 30))
    wins[:, second, first] = 1 - wins[:, first, second]
    scores = 1 / ((1 / wins).sum(axis=2) - (classes - 1))
    shares: Array = scores / scores.sum(axis=1, keepdims=True)
    return shares
