"""Classifiers whose scores are a linear function of the features; and naive Bayes and the network."""

from typing import Any

import numpy as np
from pydantic import Field
from scipy.special import softmax

from tfpipe.classify.problem import Fitted, Memo, Problem
from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings

PENALTIES = np.logspace(-2, 5, 15)
PENALTY_FOLDS = 5


class LogisticOptions(Settings):
    c: float = Field(default=1.0, gt=0)


class RidgeOptions(Settings):
    alpha: float | None = Field(default=None, gt=0)


class NetworkOptions(RidgeOptions):
    hidden: int | None = Field(default=None, ge=1)


def linear_weights(coefficients: Array, intercepts: Array) -> Fitted:
    """From scikit-learn's `coef_` and `intercept_`, which have one row for two classes."""
    coefficients, intercepts = np.atleast_2d(coefficients), np.atleast_1d(intercepts)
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
    alpha, subjects = problem.options.alpha, problem.subjects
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
    fold = np.unique(subjects, return_inverse=True)[1] % PENALTY_FOLDS
    targets, errors = 2 * np.eye(problem.classes)[problem.labels] - 1, np.zeros(len(PENALTIES))
    for held_out in (fold == number for number in range(fold.max() + 1)):
        weights = problem.weights[~held_out]
        roots, shares = np.sqrt(weights[:, None]), weights / weights.sum()
        known, offset = problem.features[~held_out].astype(float), shares @ targets[~held_out]
        centre, wanted = shares @ known, (targets[~held_out] - offset) * roots
        known -= centre
        known *= roots
        unseen = problem.features[held_out] - centre
        if len(known) < known.shape[1]:
            sizes, directions = np.linalg.eigh(known @ known.T)
            unseen = unseen @ known.T
        else:
            sizes, directions = np.linalg.eigh(known.T @ known)
            wanted = known.T @ wanted
        unseen, wanted = unseen @ directions, directions.T @ wanted
        for place, penalty in enumerate(PENALTIES):
            predicted = offset + unseen @ (wanted / (sizes.clip(0) + penalty)[:, None])
            errors[place] += problem.weights[held_out] @ np.square(predicted - targets[held_out]).sum(axis=1)
    return float(PENALTIES[errors.argmin()])


def _ridge_from_sums(problem: Problem[RidgeOptions], alpha: float) -> Fitted:
    """The normal equations, block by block. scikit-learn would hold six times the float32 table."""
    features, weights, shares = problem.features, problem.weights, priors(problem)
    blocks = [slice(start, start + 1024) for start in range(0, len(features), 1024)]
    centre = sum(weights[rows] @ features[rows] for rows in blocks) / weights.sum()
    targets = 2 * (np.eye(problem.classes)[problem.labels] - shares) * np.sqrt(weights[:, None])
    scatter, cross = alpha * np.eye(features.shape[1]), np.zeros((features.shape[1], problem.classes))
    for rows in blocks:
        centred = (features[rows] - centre) * np.sqrt(weights[rows, None])
        scatter += centred.T @ centred
        cross += centred.T @ targets[rows]
    coefficients = np.linalg.solve(scatter, cross).T
    own = slice(1, None) if problem.classes == 2 else slice(None)
    return linear_weights(4 * coefficients[own], 4 * (2 * shares - 1 - coefficients @ centre)[own])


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
