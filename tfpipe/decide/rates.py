"""How good some calls are: rates of a confusion matrix, and the area under the ROC curve."""

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array

OVERALL = ("accuracy", "balanced_accuracy", "macro_f1", "kappa")
"""The rates that sum up all classes."""


def rates(confusion: Array) -> dict[str, Array]:
    """From counts (..., true, predicted). NaN where a rate has nothing to count."""
    right = np.diagonal(confusion, axis1=-2, axis2=-1)
    true, called = confusion.sum(axis=-1), confusion.sum(axis=-2)
    total = true.sum(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        sensitivity, f1 = right / true, 2 * right / (true + called)
        accuracy, by_chance = right.sum(axis=-1) / total[..., 0], (true / total * called / total).sum(axis=-1)
        return {
            "accuracy": accuracy,
            "balanced_accuracy": np.nansum(sensitivity, axis=-1) / np.count_nonzero(true, axis=-1),
            "macro_f1": np.nansum(f1, axis=-1) / np.count_nonzero(true + called, axis=-1),
            "kappa": (accuracy - by_chance) / (1 - by_chance),
            "sensitivity": sensitivity,
            "specificity": (total - true - called + right) / (total - true),
            "precision": right / called,
            "f1": f1,
        }


def confusions(by: Array, truth: Array, predicted: Array, classes: int) -> Array:
    """(value of `by`, true, predicted)"""
    cells = (by * classes + truth) * classes + predicted
    return np.bincount(cells, minlength=(by.max() + 1) * classes**2).reshape(-1, classes, classes)


def roc_auc(truth: Array, scores: Array) -> float:
    """The mean over classes of the area under the ROC curve of one class against the rest."""
    ranks, areas = pd.DataFrame(scores).rank().to_numpy(), []
    for label in np.unique(truth):
        members, others = np.count_nonzero(truth == label), np.count_nonzero(truth != label)
        if others:
            areas.append((ranks[truth == label, label].mean() - (members + 1) / 2) / others)
    return float(np.mean(areas)) if areas else np.nan


def area_influence(truth: Array, scores: Array) -> Array:
    """What each segment (n,) adds to `roc_auc`, from DeLong's placements. The sum is 0."""
    influences = []
    for label in np.unique(truth):
        own, member = pd.Series(scores[:, label]), truth == label
        beaten = (own.rank() - own.groupby(member).rank()).to_numpy()  # of the other side
        members, others = member.sum(), (~member).sum()
        placements = np.where(member, beaten / others, 1 - beaten / members)
        influences.append((placements - placements[member].mean()) / np.where(member, members, others))
    return np.asarray(np.mean(influences, axis=0))


def merit(metric: str, truth: Array, scores: Array, predicted: Array) -> float:
    """Any of a study's metrics."""
    if metric == "roc_auc":
        return roc_auc(truth, scores)
    return float(rates(confusions(truth * 0, truth, predicted, scores.shape[1])[0])[metric])
