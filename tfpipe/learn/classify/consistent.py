"""A linear classifier that trusts a feature as far as its class difference is the same at every site."""

from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.learn.classify.problem import Fitted, Problem


def random_effects(effects: Array, variances: Array) -> tuple[Array, Array]:
    """DerSimonian and Laird's meta-analysis of `effects` (site, feature) with those `variances` (site, 1).

    Returns each feature's mean effect and its variance, which grows with the sites' disagreement.
    """
    precisions = 1 / variances
    between = np.zeros(effects.shape[1])
    if len(effects) > 1:
        fixed = (precisions * effects).sum(axis=0) / precisions.sum()
        excess = (precisions * np.square(effects - fixed)).sum(axis=0) - (len(effects) - 1)
        between = np.maximum(excess, 0) / (precisions.sum() - np.square(precisions).sum() / precisions.sum())
    weights = 1 / (variances + between)
    return (weights * effects).sum(axis=0) / weights.sum(axis=0), 1 / weights.sum(axis=0)


def _direction(problem: Problem[Any], member: Array) -> Array:
    """The features' weights (d,) for the class `member` (bool) against the rest."""
    count = len(member)
    subjects = np.arange(count) if problem.subjects is None else problem.subjects
    sites = np.zeros(count, int) if problem.sites is None else problem.sites
    with_both = [sites == site for site in np.intersect1d(sites[member], sites[~member])]
    effects = []
    variances = []
    for at_site in with_both or [np.ones(count, bool)]:
        sides = at_site & member, at_site & ~member
        inside, outside = (np.average(problem.features[side], 0, problem.weights[side]) for side in sides)
        effects.append(inside - outside)
        variances.append([sum(1 / len(np.unique(subjects[side])) for side in sides)])
    effect, variance = random_effects(np.array(effects), np.array(variances))
    return np.asarray(effect / variance)


def fit_consistent(problem: Problem[Any]) -> Fitted:
    """Each class gets one direction, and least squares on those gives the scores, as in `kernel_ridge`."""
    members = np.eye(problem.classes, dtype=bool)[problem.labels]
    directions = np.transpose([_direction(problem, member) for member in members.T])
    projected = problem.features @ directions
    root = np.sqrt(problem.weights)[:, None]
    inputs = np.column_stack([projected, np.ones(len(projected))])
    solved = np.linalg.lstsq(inputs * root, members * root, rcond=1e-9)[0]
    return {"weights": 4 * directions @ solved[:-1], "bias": 4 * solved[-1]}
