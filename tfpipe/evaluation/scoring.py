"""Scores and intervals from truth, predictions and groups, wherever the predictions came from."""

from typing import Any, NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.evaluation.intervals import (
    area_difference_interval,
    area_interval,
    calibration_line,
    rate_difference_intervals,
    rate_intervals,
)
from tfpipe.learn.decide.rates import OF_POSITIVES, OVERALL, confusions, rates, roc_auc


class Tested(NamedTuple):
    """Segments, records or subjects, with their `truth`, `scores` (n, class) and `predicted` class.

    Those of one `group`, which is a subject as a rule, are not independent.
    """

    group: Array
    truth: Array
    scores: Array
    predicted: Array
    weights: Array | None = None
    """How many each stands for, if they are a sample."""

    def take(self, rows: Array) -> "Tested":
        weights = None if self.weights is None else self.weights[rows]
        return Tested(self.group[rows], self.truth[rows], self.scores[rows], self.predicted[rows], weights)

    def area(self) -> float:
        return roc_auc(self.truth, self.scores, self.weights)

    def area_interval(self, overlap: float) -> list[float]:
        return area_interval(self.group, self.truth, self.scores, overlap, self.weights)

    def one_against_the_rest(self, label: int) -> "Tested":
        """With two classes, of which the second is `label`."""
        scores = np.column_stack([1 - self.scores[:, label].astype(float), self.scores[:, label]])
        return Tested(
            self.group, (self.truth == label) * 1, scores, (self.predicted == label) * 1, self.weights
        )

    def counts(self, groups: int = 0) -> Array:
        """(group, true, predicted), for at least so many `groups`."""
        counts = confusions(self.group, self.truth, self.predicted, self.scores.shape[1], self.weights)
        return np.pad(counts, ((0, max(0, groups - len(counts))), (0, 0), (0, 0)))


def _with_suffix(intervals: dict[str, list[float]]) -> dict[str, Any]:
    return {f"{name}_interval": ends for name, ends in intervals.items()}


def overall_scores(tested: Tested) -> dict[str, float]:
    pooled = rates(tested.counts().sum(axis=0))
    return {name: float(pooled[name]) for name in OVERALL} | {"roc_auc": tested.area()}


def overall_intervals(tested: Tested, overlap: float) -> dict[str, Any]:
    """Of `overall_scores`. `overlap` is 1 for one model, and more for cross-validation."""
    area = tested.area_interval(overlap)
    return _with_suffix(rate_intervals(tested.counts(), overlap) | {"roc_auc": area})


def class_rates(tested: Tested, label: int, overlap: float) -> dict[str, Any]:
    """The prevalence, sensitivity, specificity and predictive values of one class, with their intervals."""
    counts = tested.one_against_the_rest(label).counts()
    pooled = rates(counts.sum(axis=0))
    intervals = rate_intervals(counts, overlap, OF_POSITIVES) | rate_intervals(counts, 1, ["prevalence"])
    return {name: float(pooled[name][1]) for name in OF_POSITIVES} | _with_suffix(intervals)


def diagnostic_accuracy(tested: Tested, label: int, overlap: float) -> dict[str, Any]:
    """What TRIPOD+AI asks for, of one class against the rest."""
    binary = tested.one_against_the_rest(label)
    area = {"roc_auc": binary.area(), "roc_auc_interval": binary.area_interval(overlap)}
    calibration = calibration_line(binary.group, binary.truth, binary.scores[:, 1], overlap, binary.weights)
    return class_rates(tested, label, overlap) | area | calibration


def paired_differences(one: Tested, other: Tested) -> dict[str, Any]:
    """The `overall_scores` of one model less those of another, on the same groups, with their intervals."""
    groups = max(one.group.max(), other.group.max()) + 1
    theirs = overall_scores(other)
    differences = {name: value - theirs[name] for name, value in overall_scores(one).items()}
    intervals = rate_difference_intervals(one.counts(groups), other.counts(groups))
    intervals["roc_auc"] = area_difference_interval(*((*each[:3], each.weights) for each in (one, other)))
    return differences | _with_suffix(intervals)
