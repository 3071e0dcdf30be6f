"""Linear classifiers, stepwise LDA among them; naive Bayes; and a network with one hidden layer."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field
from scipy.linalg import eigh
from scipy.special import fdtrc, softmax

from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings
from tfpipe.learn.classify.problem import ROUNDING, Fitted, Memo, Problem

PENALTIES = np.logspace(-2, 5, 15)
PENALTY_FOLDS = 5
SWAMPING = 500
"""A penalty of this many times the rounding of float32 products makes those precise enough."""
TOLERANCE = 1e-3
"""A feature may enter while the chosen ones leave this share of its scatter within classes unexplained."""
LEAST_SCATTER = 1e-10
"""Within classes, as a share of the total. It lets a feature that is constant in each class be used."""


class LogisticOptions(Settings):
    c: float = Field(default=1.0, gt=0)


class RidgeOptions(Settings):
    alpha: float | None = Field(default=None, gt=0)


class NetworkOptions(RidgeOptions):
    hidden: int | None = Field(default=None, ge=1)


def linear_weights(coefficients: Array, intercepts: Array) -> Fitted:
    """From scikit-learn's `coef_` and `intercept_`, which have one row for two classes."""
    coefficients = np.atleast_2d(coefficients)
    intercepts = np.atleast_1d(intercepts)
    if len(coefficients) == 1:
        coefficients = np.vstack([-coefficients, coefficients]) / 2
        intercepts = np.hstack([-intercepts, intercepts]) / 2
    return {"weights": coefficients.T.astype(float), "bias": intercepts.astype(float)}


def score_linear(fitted: Fitted, features: Array, memo: Memo) -> Array:
    scores: Array = softmax(features @ fitted["weights"] + fitted["bias"], axis=1)
    return scores


def priors(problem: Problem[Any]) -> Array:
    shares: Array = np.bincount(problem.labels, problem.weights) / problem.weights.sum()
    return shares


def fit_logistic(problem: Problem[LogisticOptions]) -> Fitted:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(C=problem.options.c, max_iter=500)
    model.fit(problem.features, problem.labels, problem.weights)
    return linear_weights(model.coef_, model.intercept_)


def fit_lda(problem: Problem[Any]) -> Fitted:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    model = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto", priors=priors(problem))
    model.fit(problem.features.astype(float), problem.labels)
    return linear_weights(model.coef_, model.intercept_)


def fit_ridge(problem: Problem[RidgeOptions]) -> Fitted:
    alpha = problem.options.alpha
    subjects = problem.subjects
    if alpha is None and subjects is not None and 1 < len(np.unique(subjects)) < len(subjects):
        alpha = penalty_for_new_subjects(problem, subjects)
    if alpha is not None and len(problem.labels) > problem.features.shape[1]:
        return _ridge_from_sums(problem, alpha)
    from sklearn.linear_model import RidgeClassifier, RidgeClassifierCV

    model = RidgeClassifierCV(PENALTIES) if alpha is None else RidgeClassifier(alpha)
    model.fit(problem.features.astype(float), problem.labels, problem.weights)
    return linear_weights(4 * model.coef_, 4 * model.intercept_)  # a fitted 1 or -1 then scores about 98%


def penalty_for_new_subjects(problem: Problem[RidgeOptions], subjects: Array) -> float:
    """The penalty with the least squared error on subjects who are left out, a fold of them at a time.

    Leaving out single segments would reward recognising the person, and so too small a penalty.
    """
    return float(PENALTIES[held_out_errors(problem, subjects).argmin()])


def held_out_errors(problem: Problem[RidgeOptions], subjects: Array) -> Array:
    """For each of PENALTIES. One decomposition serves all penalties and all folds.

    With H the hat matrix of a fit to everything, a fold's held-out residuals are those of that fit times the
    inverse of its own block of I - H.
    """
    fold = np.unique(subjects, return_inverse=True)[1] % PENALTY_FOLDS
    roots = np.sqrt(problem.weights[:, None])
    shares = problem.weights / problem.weights.sum()
    targets = 2 * np.eye(problem.classes)[problem.labels] - 1
    response = (targets - shares @ targets) * roots
    table = problem.features.astype(float)
    table -= shares @ table
    table *= roots
    if len(table) < table.shape[1]:
        eigenvalues, components = eigh(table @ table.T, driver="evd", overwrite_a=True)
        components *= np.sqrt(eigenvalues.clip(0))
    else:
        eigenvalues, directions = eigh(table.T @ table, driver="evd", overwrite_a=True)
        components = table @ directions
    del table
    projected = components.T @ response
    errors = np.zeros(len(PENALTIES))
    for rows in (np.flatnonzero(fold == number) for number in range(fold.max() + 1)):
        block = np.hstack([components[rows], np.sqrt(shares[rows, None]), response[rows]])
        if len(block) > block.shape[1]:  # rotating a fold's rows changes no squared error
            block = np.asarray(np.linalg.qr(block, mode="r"))
        of_fold, intercept, wanted = np.hsplit(block, [len(eigenvalues), len(eigenvalues) + 1])
        for index, penalty in enumerate(PENALTIES):
            inverse = 1 / (eigenvalues.clip(0) + penalty)
            residuals = wanted - of_fold @ (projected * inverse[:, None])
            factor = np.hstack([of_fold * np.sqrt(inverse), intercept])
            errors[index] += np.square(
                np.linalg.solve(np.eye(len(block)) - factor @ factor.T, residuals)
            ).sum()
    return errors


def _ridge_from_sums(problem: Problem[RidgeOptions], alpha: float) -> Fitted:
    """The normal equations, block by block. scikit-learn would hold six times the float32 table."""
    features = problem.features
    weights = problem.weights
    shares = priors(problem)
    blocks = [slice(start, start + 1024) for start in range(0, len(features), 1024)]
    centre = sum(weights[rows] @ features[rows] for rows in blocks) / weights.sum()
    squares = weights @ np.einsum("nd,nd->n", features, features)
    dtype = features.dtype if alpha > SWAMPING * ROUNDING * squares else np.dtype(float)
    roots = np.sqrt(weights[:, None])
    targets = 2 * (np.eye(problem.classes)[problem.labels] - shares) * roots
    scatter = alpha * np.eye(features.shape[1])
    cross = np.zeros((features.shape[1], problem.classes))
    for rows in blocks:
        centred = features[rows] - centre.astype(dtype)
        centred *= roots[rows].astype(dtype)
        scatter += centred.T @ centred
        cross += centred.T @ targets[rows].astype(dtype)
    coefficients = np.linalg.solve(scatter, cross).T
    kept = slice(1, None) if problem.classes == 2 else slice(None)
    return linear_weights(4 * coefficients[kept], 4 * (2 * shares - 1 - coefficients @ centre)[kept])


def fit_bayes(problem: Problem[Any]) -> Fitted:
    from sklearn.naive_bayes import GaussianNB

    model = GaussianNB(priors=priors(problem)).fit(problem.features.astype(float), problem.labels)
    return {"means": model.theta_, "variances": np.maximum(model.var_, 1e-200), "priors": model.class_prior_}


def score_bayes(fitted: Fitted, features: Array, memo: Memo) -> Array:
    misfit = [
        ((features - mean) ** 2 / variance + np.log(variance)).sum(axis=1)
        for mean, variance in zip(fitted["means"], fitted["variances"], strict=True)
    ]
    scores: Array = softmax(np.log(fitted["priors"]) - np.transpose(misfit) / 2, axis=1)
    return scores


def fit_network(problem: Problem[NetworkOptions]) -> Fitted:
    """One hidden layer of tanh units: five per input by default, as in Tzallas (2009), and 200 at most."""
    from sklearn.neural_network import MLPClassifier

    hidden = problem.options.hidden or min(5 * problem.features.shape[1], 200)
    model = MLPClassifier(
        (hidden,), "tanh", solver="lbfgs", alpha=problem.options.alpha or 0.1, max_iter=300, random_state=0
    )
    model.fit(problem.features.astype(float), problem.labels, problem.weights)
    output = linear_weights(model.coefs_[1].T, model.intercepts_[1])
    return {"hidden_weights": model.coefs_[0], "hidden_bias": model.intercepts_[0], **output}


def score_network(fitted: Fitted, features: Array, memo: Memo) -> Array:
    return score_linear(fitted, np.tanh(features @ fitted["hidden_weights"] + fitted["hidden_bias"]), memo)


class StepwiseOptions(Settings):
    p_enter: float = Field(default=0.05, gt=0, lt=1)
    p_remove: float = Field(default=0.1, gt=0, le=1)
    max_features: int = Field(default=20, ge=1)


class Step(NamedTuple):
    """`p` is that of the partial F test. `distance` is the squared one between the two closest classes."""

    feature: int
    entered: bool
    p: float
    distance: float


def class_means(features: Array, labels: Array) -> Array:
    """(class, d) from features (n, d) and class numbers (n,), all of which occur."""
    return np.array([features[labels == label].mean(axis=0) for label in range(labels.max() + 1)])


class _Scatter:
    """The scatter of standardised features, kept as residuals: no d x d matrix is ever made."""

    def __init__(self, features: Array, labels: Array) -> None:
        centred = features - features.mean(axis=0, dtype=float)
        size = np.linalg.norm(centred, axis=0)
        self.varies = size > 1e-9 * np.abs(features).max(axis=0)
        centred /= np.where(self.varies, size, np.inf)
        means = class_means(centred, labels)
        centred -= means[labels]
        self.residuals = centred
        self.freedom = len(labels) - len(means)
        self.within = np.einsum("nd,nd->d", centred, centred) + LEAST_SCATTER
        self.between = means * np.sqrt(np.bincount(labels))[:, None]
        self.gaps = np.array([one - other for one, other in combinations(means, 2)])

    def gains(self, chosen: list[int], candidates: slice | list[int]) -> tuple[Array, Array]:
        """If each candidate joined the chosen: the p of its partial F (1 if it may not), and the distance."""
        ridge = LEAST_SCATTER * np.eye(len(chosen))
        rows = self.residuals[:, chosen].T
        chosen_within = rows @ rows.T + ridge
        cross = rows @ self.residuals[:, candidates]
        slopes = np.linalg.solve(chosen_within, cross)
        within = self.within[candidates] - (cross * slopes).sum(axis=0)
        allowed = self.varies[candidates] & (within > TOLERANCE * self.within[candidates])
        within = np.where(allowed, within, 1.0)
        chosen_between = self.between[:, chosen]
        cross = cross + chosen_between.T @ self.between[:, candidates]
        chosen_total = chosen_within + chosen_between.T @ chosen_between
        total = 1 + LEAST_SCATTER - (cross * np.linalg.solve(chosen_total, cross)).sum(axis=0)
        df_between = len(self.between) - 1
        df_within = self.freedom - len(chosen)
        p = fdtrc(df_between, df_within, np.maximum(total / within - 1, 0) * df_within / df_between)
        gaps = self.gaps[:, chosen]
        so_far = (gaps * np.linalg.solve(chosen_within, gaps.T).T).sum(axis=1, keepdims=True)
        distances = so_far + (self.gaps[:, candidates] - gaps @ slopes) ** 2 / within
        return np.where(allowed, p, 1.0), self.freedom * distances.min(axis=0)

    def distance(self, chosen: list[int]) -> float:
        return float(self.gains(chosen[:-1], chosen[-1:])[1][0])


def select(
    features: Array, labels: Array, p_enter: float, p_remove: float, most: int
) -> tuple[list[int], list[Step]]:
    """The chosen columns of features (n, d), and the steps that led to them.

    Of the features whose partial F has p < `p_enter`, the one that most parts the two closest classes
    enters. A chosen one leaves once its p exceeds both limits.
    """
    scatter = _Scatter(features, labels)
    chosen = list[int]()
    steps = list[Step]()
    visited = set[frozenset[int]]()
    while len(chosen) < min(most, scatter.freedom - 1) and frozenset(chosen) not in visited:
        visited.add(frozenset(chosen))
        p, distances = scatter.gains(chosen, slice(None))
        p[chosen] = 1.0
        if not (p < p_enter).any():
            break
        best = int(np.where(p < p_enter, distances, -1).argmax())
        chosen.append(best)
        steps.append(Step(best, True, float(p[best]), float(distances[best])))
        while len(chosen) > 1:
            p = np.hstack([scatter.gains([c for c in chosen if c != one], [one])[0] for one in chosen])
            if p.max() <= max(p_remove, p_enter):
                break
            worst = chosen.pop(int(p.argmax()))
            steps.append(Step(worst, False, float(p.max()), scatter.distance(chosen)))
    return chosen, steps


def within_scatter(features: Array, labels: Array) -> Array:
    """The sums of squares and products (d, d) about the class means, kept invertible."""
    residuals = features - class_means(features, labels)[labels]
    total = len(features) * features.var(axis=0)
    scatter: Array = residuals.T @ residuals + np.diag(np.where(total > 0, LEAST_SCATTER * total, 1.0))
    return scatter


def linear_rule(features: Array, labels: Array, shares: Array) -> Fitted:
    """Fisher's classification functions of features (n, d), for the prior `shares` (class,). d may be 0."""
    centre = features.mean(axis=0)
    means = class_means(features, labels) - centre
    weights = np.linalg.solve(within_scatter(features, labels), means.T) * (len(labels) - len(means))
    return {"weights": weights, "bias": np.log(shares) - ((centre + means / 2) * weights.T).sum(axis=1)}


def fit_stepwise(problem: Problem[StepwiseOptions]) -> Fitted:
    """If no feature enters, the scores are the priors."""
    options = problem.options
    chosen, _ = select(
        problem.features, problem.labels, options.p_enter, options.p_remove, options.max_features
    )
    rule = linear_rule(problem.features[:, chosen].astype(float), problem.labels, priors(problem))
    return rule | {"chosen": np.array(chosen, int)}


def score_stepwise(fitted: Fitted, features: Array, memo: Memo) -> Array:
    return score_linear(fitted, features[:, fitted["chosen"]], memo)
