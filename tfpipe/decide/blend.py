"""A calibrated blend of several opinions: a logistic regression on their log odds, with weights above 0."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from tfpipe.core.arrays import Array
from tfpipe.core.sampling import draw

SMALLEST = 1e-4
"""No opinion counts as surer than this."""
MOST_FITTED = 8000
PULL = 0.5
"""Towards the usual weights and no bias, in labelled cases. It keeps a flawless fit finite."""


def log_odds(scores: Array) -> Array:
    """Of scores (..., class) that sum to 1: their logarithms, less the mean of those."""
    logs = np.log(np.asarray(scores, float) + SMALLEST)
    return np.asarray(logs - logs.mean(axis=-1, keepdims=True))


@dataclass(frozen=True)
class Blend:
    weights: Array
    """(opinion,)"""
    bias: Array
    """(class,)"""

    def __call__(self, opinions: Array) -> Array:
        """From log odds (opinion, n, class) to probabilities (n, class)."""
        return np.asarray(softmax(np.tensordot(self.weights, opinions, 1) + self.bias, axis=1))


def fit_blend(opinions: Array, labels: Array, subjects: Array, usual: Array) -> Blend:
    """Fit to log odds (opinion, n, class) and `labels` (n,), of which those below 0 are passed over.

    The weights leave their `usual` proportions as far as the gain from that holds across `subjects` (n,). One
    odd patient with thousands of segments would otherwise set them for everybody.
    """
    rows, stands_for = draw(labels, MOST_FITTED)
    opinions, labels = opinions[:, rows], labels[rows]
    scaled = _regress(np.tensordot(usual, opinions, 1)[None], labels, stands_for, np.ones(1))
    plain = Blend(scaled.weights * usual, scaled.bias)
    if len(usual) == 1:
        return plain
    free = _regress(opinions, labels, stands_for, plain.weights)
    right = [np.log(blend(opinions)[np.arange(len(rows)), labels] + SMALLEST) for blend in (plain, free)]
    subject = np.unique(subjects[rows], return_inverse=True)[1]
    gains, sizes = np.bincount(subject, stands_for * (right[1] - right[0])), np.bincount(subject, stands_for)
    doubt = np.square(gains - gains.sum() * sizes / sizes.sum()).sum()
    trust = max(0.0, 1 - doubt / gains.sum() ** 2) if gains.sum() > 0 else 0.0
    return Blend(
        plain.weights + trust * (free.weights - plain.weights), plain.bias + trust * (free.bias - plain.bias)
    )


def _regress(opinions: Array, labels: Array, stands_for: Array, start: Array) -> Blend:
    from scipy.optimize import minimize

    count, rows, classes = opinions.shape
    values = opinions.swapaxes(1, 2).reshape(count, -1)  # classes first, so that sums over them are quick
    share = stands_for / stands_for.sum()
    targets, origin = np.eye(classes)[:, labels] * share, np.r_[start, np.zeros(classes)]
    pull = PULL / rows * np.r_[np.ones(count), np.full(classes, 0.1)]

    def loss(point: Array) -> tuple[float, Array]:
        logits = (point[:count] @ values).reshape(classes, rows) + point[count:, None]
        logits -= logits.max(axis=0)
        powers = np.exp(logits)
        total = powers.sum(axis=0)
        errors, astray = powers * (share / total) - targets, point - origin
        slope = np.r_[values @ errors.ravel(), errors.sum(axis=1)] + pull * astray
        return share @ np.log(total) - np.vdot(targets, logits) + pull @ astray**2 / 2, slope

    bounds = [(0.01 * weight, None) for weight in start] + [(None, None)] * classes  # keeps the scores' order
    found = minimize(loss, origin, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7).x
    return Blend(found[:count], found[count:])
