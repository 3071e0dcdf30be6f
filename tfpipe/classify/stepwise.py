"""Linear discriminant analysis of features that are chosen step by step, by Mahalanobis distance."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import fdtrc

from tfpipe.classify.linear import priors, score_linear
from tfpipe.classify.problem import Fitted, Memo, Problem
from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings

TOLERANCE = 1e-3
"""A feature may enter while the chosen ones leave this share of its scatter within classes unexplained."""
LEAST_SCATTER = 1e-10
"""Within classes, as a share of the total. It lets a feature that is constant in each class be used."""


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
        self.residuals, self.freedom = centred, len(labels) - len(means)
        self.within = np.einsum("nd,nd->d", centred, centred) + LEAST_SCATTER
        self.between = means * np.sqrt(np.bincount(labels))[:, None]
        self.gaps = np.array([one - other for one, other in combinations(means, 2)])

    def gains(self, chosen: list[int], candidates: slice | list[int]) -> tuple[Array, Array]:
        """If each candidate joined the chosen: the p of its partial F (1 if it may not), and the distance."""
        ridge = LEAST_SCATTER * np.eye(len(chosen))
        rows = self.residuals[:, chosen].T
        own, cross = rows @ rows.T + ridge, rows @ self.residuals[:, candidates]
        slopes = np.linalg.solve(own, cross)
        within = self.within[candidates] - (cross * slopes).sum(axis=0)
        allowed = self.varies[candidates] & (within > TOLERANCE * self.within[candidates])
        within = np.where(allowed, within, 1.0)
        known = self.between[:, chosen]
        cross = cross + known.T @ self.between[:, candidates]
        total = 1 + LEAST_SCATTER - (cross * np.linalg.solve(own + known.T @ known, cross)).sum(axis=0)
        above, below = len(self.between) - 1, self.freedom - len(chosen)
        p = fdtrc(above, below, np.maximum(total / within - 1, 0) * below / above)
        gaps = self.gaps[:, chosen]
        so_far = (gaps * np.linalg.solve(own, gaps.T).T).sum(axis=1, keepdims=True)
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
    scatter, chosen, steps = _Scatter(features, labels), list[int](), list[Step]()
    seen = set[frozenset[int]]()
    while len(chosen) < min(most, scatter.freedom - 1) and frozenset(chosen) not in seen:
        seen.add(frozenset(chosen))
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
