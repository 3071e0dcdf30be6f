"""Rates of a confusion matrix, the area under the ROC curve, and the thresholds that suit a metric.

Where the rows are a sample, `weights` (n,) say how many segments each stands for.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from tfpipe.core.arrays import Array
from tfpipe.core.sampling import draw

OVERALL = ("accuracy", "balanced_accuracy", "macro_f1", "kappa")
"""The rates that sum up all classes."""
OF_POSITIVES = ("prevalence", "sensitivity", "specificity", "precision", "npv")
"""The rates of one class against the rest. `precision` and `npv` are its two predictive values."""
MOST_SEARCHED = 4000
SHIFTS = np.linspace(-2, 2, 11)
GROUPS = 40
"""More subjects than this are left out in groups, for a standard error."""
CAUTION = 2
"""Standard errors by which a gain must pass 0, since the best of many tries is taken."""
SHARPNESS = 4
"""The search counts soft predictions, the probabilities to this power, so that no one segment sways it."""


def rates(confusion: Array) -> dict[str, Array]:
    """From counts (..., true, predicted). NaN where a rate has nothing to count."""
    right = np.diagonal(confusion, axis1=-2, axis2=-1)
    true = confusion.sum(axis=-1)
    predicted = confusion.sum(axis=-2)
    total = true.sum(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        sensitivity = right / true
        f1 = 2 * right / (true + predicted)
        accuracy = right.sum(axis=-1) / total[..., 0]
        by_chance = (true / total * predicted / total).sum(axis=-1)
        return {
            "accuracy": accuracy,
            "balanced_accuracy": np.nansum(sensitivity, axis=-1) / np.count_nonzero(true, axis=-1),
            "macro_f1": np.nansum(f1, axis=-1) / np.count_nonzero(true + predicted, axis=-1),
            "kappa": (accuracy - by_chance) / (1 - by_chance),
            "sensitivity": sensitivity,
            "specificity": (total - true - predicted + right) / (total - true),
            "precision": right / predicted,
            "npv": (total - true - predicted + right) / (total - predicted),
            "prevalence": true / total,
            "f1": f1,
        }


def counted(codes: Array, size: int, weights: Array | None = None) -> Array:
    """How often each of `size` or more numbers is in the `codes` (n,). Whole weights give whole counts."""
    counts = np.bincount(codes, weights, size)
    return counts if weights is None else counts.astype(weights.dtype)


def class_sizes(labels: Array, classes: int, weights: Array | None = None) -> Array:
    """A label below 0 is not counted."""
    return counted(labels + 1, classes + 1, weights)[1:]


def confusions(
    by: Array, truth: Array, predicted: Array, classes: int, weights: Array | None = None
) -> Array:
    """Counts (value of `by`, true, predicted), from three arrays (n,) of numbers from 0."""
    cells = (by * classes + truth) * classes + predicted
    return counted(cells, (by.max() + 1) * classes**2, weights).reshape(-1, classes, classes)


def _placements(member: Array, scores: Array, weights: Array) -> tuple[Array, Array]:
    """DeLong's: the share of the other side that each row is ranked rightly against. Ties count half.

    Also returns each row's share of its own side.
    """
    rank = np.unique(scores, return_inverse=True)[1]
    inside, outside = (np.bincount(rank, weights * side) for side in (member, ~member))
    above = inside.sum() - inside.cumsum() + inside / 2
    below = outside.cumsum() - outside / 2
    placements = np.where(member, below[rank] / outside.sum(), above[rank] / inside.sum())
    return placements, weights / np.where(member, inside.sum(), outside.sum())


def roc_auc(truth: Array, scores: Array, weights: Array | None = None) -> float:
    """The mean over classes of the area under the ROC curve of one class against the rest."""
    weights = np.ones(len(truth)) if weights is None else weights
    labels = np.unique(truth)
    areas = []
    for label in labels if len(labels) > 1 else ():
        member = truth == label
        placements, _ = _placements(member, scores[:, label], weights)
        areas.append(np.average(placements[member], weights=weights[member]))
    return float(np.mean(areas)) if areas else np.nan


def area_influence(truth: Array, scores: Array, weights: Array | None = None) -> Array:
    """What each row (n,) adds to `roc_auc`. The sum is 0."""
    weights = np.ones(len(truth)) if weights is None else weights
    influences = []
    for label in np.unique(truth):
        member = truth == label
        placements, shares = _placements(member, scores[:, label], weights)
        influences.append((placements - placements[member] @ shares[member]) * shares)
    return np.asarray(np.mean(influences, axis=0))


def merit(metric: str, truth: Array, scores: Array, predicted: Array, weights: Array | None = None) -> float:
    """Any of a study's metrics."""
    if metric == "roc_auc":
        return roc_auc(truth, scores, weights)
    counts = confusions(np.zeros_like(truth), truth, predicted, scores.shape[1], weights)
    return float(rates(counts[0])[metric])


def called(probabilities: Array, offsets: Array | None) -> Array:
    """The predicted classes (n,), with `offsets` (class,) added to the log `probabilities` (n, class)."""
    return np.asarray((probabilities if offsets is None else probabilities * np.exp(offsets)).argmax(axis=1))


def balancing(labels: Array, classes: int, weights: Array | None = None) -> Array:
    """The offsets that make up for the classes' sizes."""
    sizes = class_sizes(labels, classes, weights)
    return np.asarray(np.log(sizes.max() / np.where(sizes, sizes, sizes.max())))


def fit_offsets(
    metric: str,
    probabilities: Array,
    labels: Array,
    subjects: Array,
    start: Array,
    weights: Array | None = None,
) -> Array:
    """For calibrated `probabilities` (n, class). Accuracy and balanced accuracy need no search.

    The search leaves `start` for the largest gain less CAUTION standard errors over `subjects` (n,).
    """
    classes = probabilities.shape[1]
    if metric in ("balanced_accuracy", "roc_auc"):
        return balancing(labels, classes, weights)
    if metric == "accuracy":
        return np.zeros(classes)
    rows, sample_weight = draw(labels, MOST_SEARCHED, weights)
    group = np.unique(subjects[rows], return_inverse=True)[1] % GROUPS
    groups = group.max() + 1
    sharp = probabilities[rows].T ** SHARPNESS
    cells = csr_array(
        (sample_weight, (group * classes + labels[rows], np.arange(len(rows)))), (groups * classes, len(rows))
    )

    def merits(offsets: Array) -> Array:
        """The metric of all segments, and then without each group."""
        shares = sharp * np.exp(SHARPNESS * (offsets - offsets.max()))[:, None]
        counts = (cells @ (shares / shares.sum(axis=0)).T).reshape(groups, classes, classes)
        return np.nan_to_num(rates(counts.sum(axis=0) - np.r_[0 * counts[:1], counts])[metric])

    def sure_gain(offsets: Array) -> float:
        gain = merits(offsets) - before
        error = np.sqrt((groups - 1) * gain[1:].var())  # jackknife
        return float(gain[0] - CAUTION * error - 1e-4 * np.square(offsets - start).sum())

    before = merits(start)
    best = max((start, np.zeros(classes)), key=sure_gain)
    rarest_first = np.argsort(class_sizes(labels, classes, weights))
    for scale in (1, 0.4):
        for label in rarest_first[:1] if classes == 2 else rarest_first:
            best = max(best + scale * SHIFTS[:, None] * np.eye(classes)[label], key=sure_gain)
    return best


class OperatingPoint(NamedTuple):
    """The class `label` is to be called with at least this `value` of its sensitivity or specificity."""

    label: int
    rate: Literal["sensitivity", "specificity"]
    value: float

    def offsets(
        self, probabilities: Array, labels: Array, offsets: Array, weights: Array | None = None
    ) -> Array:
        """`offsets` (class,) with that of `label` set anew, from out-of-fold `probabilities` (n, class).

        If the k-th worst of n cases is just called rightly, a new one fails with a chance of k / (n + 1).
        """
        logs = np.log(np.maximum(probabilities, 1e-300))
        margins = logs[:, self.label] - np.delete(logs + offsets, self.label, axis=1).max(axis=1)
        sign = 1 if self.rate == "sensitivity" else -1
        cases = np.flatnonzero((labels >= 0) & ((labels == self.label) == (sign > 0)))
        if not len(cases):
            return offsets
        cases = cases[np.argsort(sign * margins[cases])]
        ranks = np.cumsum(np.ones(len(cases)) if weights is None else weights[cases] / weights[cases].mean())
        may_fail = np.searchsorted(ranks, (1 - self.value) * (len(cases) + 1) + 1e-9)
        worst = sign * margins[cases[max(int(may_fail), 1) - 1]]
        # Half-way to the next case of any class: that costs nothing, and leaves room where classes lie apart.
        lower = sign * margins[(labels >= 0) & (sign * margins < worst)]
        threshold = (worst + lower.max()) / 2 if len(lower) else worst - 1e-6
        return np.where(np.arange(len(offsets)) == self.label, -sign * threshold, offsets)
