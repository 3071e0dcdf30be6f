"""Classifiers with a Gaussian kernel: the support vector machine, and kernel ridge regression."""

from functools import partial
from itertools import combinations

import numpy as np
from pydantic import Field
from scipy.special import expit, softmax

from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings
from tfpipe.learn.classify.neighbors import squared_distances, squared_distances_among
from tfpipe.learn.classify.problem import ROUNDING, Fitted, Memo, Problem, correlation_ratios, row_blocks

MOST_PRECOMPUTED = 4000
"""Up to this many segments, one matrix product gives the kernel far faster than libsvm's loops."""
DEFAULT_ALPHA = 0.1
BLOCK = 2**22
"""The values of the kernel that are made at once."""
MOST_SHARED = 2**25
"""Up to this many distances are kept for the next classifier of the same features."""


class SvmOptions(Settings):
    c: float = Field(default=1.0, gt=0)
    gamma: float = Field(default=1.0, gt=0)


def fit_svm(problem: Problem[SvmOptions]) -> Fitted:
    from sklearn.svm import SVC

    features = problem.features
    options = problem.options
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
    to_support = squared_distances(fitted["support"])
    blocks = row_blocks(len(features), len(fitted["support"]), 2 * BLOCK)
    kernels = (np.exp(-fitted["gamma"] * to_support(features[rows])) for rows in blocks)
    margins = np.vstack([kernel @ fitted["coefficients"] for kernel in kernels])
    classes = len(fitted["classes"])
    wins = np.ones((len(features), classes, classes))
    first, second = np.triu_indices(classes, 1)
    wins[:, first, second] = expit(np.clip(3 * (margins + fitted["bias"]), -30, 30))
    wins[:, second, first] = 1 - wins[:, first, second]
    scores = 1 / ((1 / wins).sum(axis=2) - (classes - 1))
    shares: Array = scores / scores.sum(axis=1, keepdims=True)
    return shares


class KernelRidgeOptions(Settings):
    alpha: float | None = Field(default=None, gt=0)
    gamma: float = Field(default=1.0, gt=0)
    emphasis: float = Field(default=1.0, ge=0, le=4)
    landmarks: int = Field(default=2000, ge=2)


def fit_kernel_ridge(problem: Problem[KernelRidgeOptions]) -> Fitted:
    """Exact up to `landmarks` segments. Beyond, only that many carry a coefficient (Nyström's method)."""
    options = problem.options
    features = problem.features
    key = ("kernel ridge", options.emphasis, options.landmarks, problem.weights.tobytes())
    memo = problem.memo(key, Memo)
    gains = memo("gains", lambda: _gains(problem))
    chosen = _landmarks(problem.labels, options.landmarks)
    centres = memo("centres", lambda: np.multiply(features[chosen], gains, dtype=np.float32))
    among_centres = memo("among centres", lambda: squared_distances_among(centres))
    gram = _kernel(among_centres, options.gamma).astype(float)
    targets = np.eye(problem.classes)[problem.labels]
    alpha = options.alpha or DEFAULT_ALPHA
    if len(chosen) == len(features):
        gram[np.diag_indices(len(gram))] += alpha / problem.weights
        solved = np.linalg.solve(gram, np.column_stack([targets, np.ones(len(gram))]))
        bias = solved[:, :-1].sum(axis=0) / solved[:, -1].sum()
        coefficients = solved[:, :-1] - solved[:, -1:] * bias
    else:
        to_centres = memo("to centres", lambda: squared_distances(centres, np.float32))
        others = np.setdiff1d(np.arange(len(features)), chosen)

        def distances(rows: Array) -> Array:
            return among_centres if rows is chosen else to_centres(features[rows] * gains)

        blocks = [others[rows] for rows in row_blocks(len(others), max(centres.shape), BLOCK)]
        kernel_mean = gram.mean(axis=0).astype(np.float32)
        shares = problem.weights @ targets / len(targets)
        products = np.zeros((len(chosen) + 1 + problem.classes,) * 2)
        for number, rows in enumerate([chosen, *blocks]):
            find = partial(distances, rows)
            squared = memo(number, find) if len(features) * len(chosen) <= MOST_SHARED else find()
            kernel = _kernel(squared, options.gamma)
            kernel -= kernel_mean  # so that float32 keeps what varies
            table = np.hstack([kernel, np.ones((len(kernel), 1)), targets[rows] - shares], dtype=np.float32)
            table *= np.sqrt(problem.weights[rows, None], dtype=np.float32)
            products += table.T @ table
        size = len(chosen)
        gram *= alpha
        gram[np.diag_indices(size)] += ROUNDING * (np.trace(products[:size, :size]) + size * alpha)
        products[:size, :size] += gram
        solved = np.linalg.solve(products[: size + 1, : size + 1], products[: size + 1, size + 1 :])
        coefficients = solved[:size]
        bias = solved[size] + shares - kernel_mean @ solved[:size]
    return {
        "gains": gains,
        "centres": centres,
        "coefficients": coefficients,
        "bias": bias,
        "gamma": np.array(options.gamma),
    }


def score_kernel_ridge(fitted: Fitted, features: Array, memo: Memo) -> Array:
    """The softmax is scaled so that a fitted 1 against a fitted 0 scores 98%."""
    to_centres = squared_distances(fitted["centres"], np.float32)
    values = [
        _kernel(to_centres(features[rows] * fitted["gains"]), float(fitted["gamma"])) @ fitted["coefficients"]
        for rows in row_blocks(len(features), max(fitted["centres"].shape), BLOCK)
    ]
    scores: Array = softmax(4 * (np.vstack(values) + fitted["bias"]), axis=1)
    return scores


def _gains(problem: Problem[KernelRidgeOptions]) -> Array:
    """Factors (d,): each feature's correlation ratio to the power `emphasis`, for a total variance of 1."""
    explained, variance = correlation_ratios(problem)
    gains = (explained + 1e-12) ** (problem.options.emphasis / 2)
    scaled: Array = (gains / (np.sqrt(gains**2 @ variance) or 1.0)).astype(np.float32)
    return scaled


def _landmarks(labels: Array, most: int) -> Array:
    """Rising row numbers: drawn with a fixed seed, and equally many of each class as far as it has them."""
    shuffled = np.random.default_rng(0).permutation(len(labels))
    rank = np.empty(len(labels), int)
    for label, count in enumerate(np.bincount(labels)):
        rank[shuffled[labels[shuffled] == label]] = np.arange(count)
    return np.sort(np.argsort(rank, kind="stable")[:most])


def _kernel(distances: Array, gamma: float) -> Array:
    kernel: Array = distances * np.float32(-gamma)
    np.clip(kernel, -30, 0, out=kernel)  # products of smaller values are subnormal, and slow
    np.exp(kernel, out=kernel)
    return kernel
