"""95% intervals, with subjects as the unit.

Subjects get random weights, as in Rubin's Bayesian bootstrap. Resampling alone finds no doubt about a rare
class whose few subjects were all right. So the lower end is taken with one more subject who is all wrong, and
the upper end with one who is all right, each of the class where that matters most. For a share of subjects
this is Clopper and Pearson's exact interval.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit, logit, stdtrit

from tfpipe.core.arrays import Array
from tfpipe.learn.decide.decision import SMALLEST
from tfpipe.learn.decide.rates import OVERALL, area_influence, rates, roc_auc

RESAMPLES = 2000
OVERLAP = 2.0
"""In cross-validation each subject helps to classify the others. At chance that multiplies the variance of a
score by up to about this factor, which falls to 1 as the classes separate."""
MOST_RESAMPLED = 1024
"""More subjects than this are resampled in so many groups."""
AREA_GROUPS = 256
"""For the interval of the ROC area, subjects are resampled in at most this many groups."""
AREA_BINS = 128
"""For the same interval, scores are counted in this many bins."""
NO_INTERVAL = [np.nan, np.nan]
MOST_STEPS = 25
"""Of Newton's method."""


def _effective_size(score: float, chance: float, overlap: float) -> float:
    """What one subject counts for, in independent trials."""
    skill = float(np.clip(np.nan_to_num((score - chance) / (1 - chance)), 0, 1))
    return 1 / (1 + (overlap - 1) * (1 - skill))


def _typical_sizes(sizes: Array) -> Array:
    """From segment counts (subject, ..., class): those of a typical subject of each class."""
    return np.asarray(np.square(sizes).sum(axis=0) / np.maximum(sizes.sum(axis=0), 1e-300))


def _interval(estimate: Any, worse: Array, better: Array) -> list[float]:
    """From scores (extra subject, resample), with the extra subject all wrong and all right."""
    if not np.isfinite(estimate):
        return NO_INTERVAL
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # kappa has no value with one class
        low = np.nanmin(np.nanpercentile(worse, 2.5, axis=1))
        high = np.nanmax(np.nanpercentile(better, 97.5, axis=1))
    return [float(np.fmin(low, estimate)), float(np.fmax(high, estimate))]


def randomly_weighted(per_subject: Array, effective: float, random: np.random.Generator) -> Array:
    """The sums (resample, ...) over the subjects, of which each counts for `effective` trials on average."""
    distinct, counts = np.unique(per_subject, axis=0, return_counts=True)  # equal ones are drawn together
    if len(distinct) > MOST_RESAMPLED:
        distinct = np.zeros((MOST_RESAMPLED, *per_subject.shape[1:]))
        np.add.at(distinct, random.permutation(len(per_subject)) % MOST_RESAMPLED, per_subject)
        counts = np.ones(MOST_RESAMPLED, int)
    return np.tensordot(random.gamma(counts * effective, size=(RESAMPLES, len(distinct))), distinct, 1)


def _resampled(per_subject: Array, effective: float) -> tuple[Array, Array, Array]:
    """From counts (subject, ..., true, predicted): their sums (resample, ...) with random weights; and what
    each extra subject adds (extra subject, resample, ...) if all wrong, and if all right."""
    random = np.random.default_rng(0)
    resampled = randomly_weighted(per_subject, effective, random)
    sizes = per_subject.sum(axis=-1)
    classes = sizes.shape[-1]
    occurs = sizes.reshape(-1, classes).any(axis=0)
    typical = _typical_sizes(sizes)
    extra = np.array([typical * member for member in np.eye(classes)[occurs]])
    extra = np.einsum("r,e...->er...", random.gamma(effective, size=RESAMPLES), extra)[..., None]
    right = np.eye(classes)
    return resampled, extra * (1 - right) / (classes - 1), extra * right


def rate_intervals(
    per_subject: Array, overlap: float = OVERLAP, names: Sequence[str] = OVERALL
) -> dict[str, list[float]]:
    """From counts (subject, true, predicted). A rate that each class has is taken for the last class."""
    per_subject = per_subject[per_subject.any(axis=(1, 2))]
    estimates = rates(per_subject.sum(axis=0))
    effective = _effective_size(float(estimates["balanced_accuracy"]), 1 / per_subject.shape[1], overlap)
    resampled, *extras = _resampled(per_subject, effective)
    all_rates = [estimates, *(rates(resampled + extra) for extra in extras)]
    return {
        name: _interval(*(each[name] if name in OVERALL else each[name][..., -1] for each in all_rates))
        for name in names
    }


def area_interval(
    subjects: Array, truth: Array, scores: Array, overlap: float = OVERLAP, weights: Array | None = None
) -> list[float]:
    """For the mean ROC area of `scores` (n, class)."""
    random = np.random.default_rng(0)
    estimate = roc_auc(truth, scores, weights)
    if not np.isfinite(estimate):
        return NO_INTERVAL
    subjects = np.unique(subjects, return_inverse=True)[1]
    sizes = np.zeros((subjects.max() + 1, scores.shape[1]))
    np.add.at(sizes, (subjects, truth), 1 if weights is None else weights)
    group = random.permutation(len(sizes))[subjects] % AREA_GROUPS
    groups = group.max() + 1
    effective = _effective_size(estimate, 0.5, overlap)
    # The first row weights all groups alike. It gives the error of binning, which is taken off the others.
    resamples = np.vstack([np.ones(groups), random.gamma(effective, size=(RESAMPLES, groups))])
    extra = np.diag(_typical_sizes(sizes))[sizes.any(axis=0), None] * random.gamma(
        effective, size=(RESAMPLES, 1)
    )
    worse, better = [], []
    for label in np.unique(truth):
        edges = np.quantile(scores[:, label], np.linspace(0, 1, AREA_BINS + 1)[1:-1])
        cells = (group * 2 + (truth == label)) * AREA_BINS + np.searchsorted(edges, scores[:, label])
        counts = np.bincount(cells, weights, groups * 2 * AREA_BINS).reshape(groups, -1)
        others, members = np.hsplit(resamples @ counts, 2)
        inside, outside = members.sum(axis=1), others.sum(axis=1)
        binned = (members * (others.cumsum(axis=1) - others / 2)).sum(axis=1) / (inside * outside)
        exact = roc_auc((truth == label).astype(int), scores[:, [label, label]] * [-1, 1], weights)
        area = np.clip(binned[1:] - binned[0] + exact, 0, 1)
        extra_inside = extra[..., label]
        extra_outside = extra.sum(axis=-1) - extra_inside
        real_share = inside[1:] * outside[1:] / ((inside[1:] + extra_inside) * (outside[1:] + extra_outside))
        worse.append(area * real_share)
        better.append(1 - (1 - area) * real_share)
    return _interval(estimate, np.mean(worse, axis=0), np.mean(better, axis=0))


def rate_difference_intervals(one: Array, other: Array) -> dict[str, list[float]]:
    """For the OVERALL rates of one model less another's, from the same subjects' counts in each.

    A subject has the same weight in both. The extra subject is all right in one, and all wrong in the other.
    """
    pairs = np.stack([one, other], axis=1)
    resampled, worse, better = _resampled(pairs[pairs.any(axis=(1, 2, 3))], 1.0)
    estimates = rates(pairs.sum(axis=0))
    ends = []
    for first, second in ((worse, better), (better, worse)):
        with_extra = np.stack([first[:, :, 0], second[:, :, 1]], axis=2)
        ends.append(rates(resampled + with_extra))
    return {
        name: _interval(float(estimates[name] @ [1, -1]), *(end[name] @ [1, -1] for end in ends))
        for name in OVERALL
    }


def area_difference_interval(one: Sequence[Any], other: Sequence[Any]) -> list[float]:
    """For one model's ROC area less another's, from the (subjects, truth, scores, weights) of each.

    This is DeLong's method with a subject's segments together. It finds no doubt where both are perfect,
    so half a subject of the rarest class is added to each end.
    """
    difference = roc_auc(*one[1:]) - roc_auc(*other[1:])
    if not np.isfinite(difference):
        return NO_INTERVAL
    groups = max(one[0].max(), other[0].max()) + 1
    influences = [np.bincount(group, area_influence(*rest), groups) for group, *rest in (one, other)]
    fewest = _fewest_subjects(one[0], one[1])
    reach = _margin(np.square(influences[0] - influences[1]).sum(), fewest) + 0.5 / fewest
    return [max(difference - reach, -1), min(difference + reach, 1)]


def _fewest_subjects(subjects: Array, truth: Array) -> int:
    """In any class that occurs."""
    return min(len(np.unique(subjects[truth == label])) for label in np.unique(truth))


def _margin(variance: float, subjects: int) -> float:
    """Half of Student's interval, for a variance that was summed over so many subjects."""
    freedom = max(subjects - 1, 1)
    return float(stdtrit(freedom, 0.975) * np.sqrt(variance * subjects / freedom))


def calibration_line(
    subjects: Array, member: Array, scores: Array, overlap: float, weights: Array | None = None
) -> dict[str, Any]:
    """The logistic regression of `member` (n,) on the log odds of `scores` (n,), with intervals.

    The slope is 1 for probabilities, and less for scores that are too extreme. The intercept is fitted with
    the slope held at 1, and is over 0 for scores that are too low.
    """
    odds = logit(np.clip(scores.astype(float), SMALLEST, 1 - SMALLEST))
    ones = np.ones((len(odds), 1))
    weights = np.ones(len(odds)) if weights is None else weights
    fits = {
        "calibration_slope": (np.column_stack([ones, odds]), np.zeros(len(odds))),
        "calibration_intercept": (ones, odds),
    }
    line: dict[str, Any] = {}
    for name, (inputs, offset) in fits.items():
        value, variance = _logistic(subjects, member, inputs, offset, weights)
        margin = _margin(overlap * variance, _fewest_subjects(subjects, member))
        line |= {name: value, f"{name}_interval": [value - margin, value + margin]}
    return line


def _logistic(
    subjects: Array, member: Array, inputs: Array, offset: Array, weights: Array
) -> tuple[float, float]:
    """The last coefficient and its variance. They are NaN where there is no finite fit, as for classes that
    do not overlap. The variance is the model's own, or the sandwich over subjects if that is larger."""

    def loss(line: Array) -> float:
        odds = inputs @ line + offset
        return float(weights @ (np.logaddexp(0, odds) - member * odds))

    line = np.zeros(inputs.shape[1])
    for _ in range(MOST_STEPS):
        fitted = expit(inputs @ line + offset)
        information = (inputs.T * weights * fitted * (1 - fitted)) @ inputs
        if not np.linalg.cond(information) < 1e12:
            break
        inverse = np.linalg.inv(information)
        influence = (weights * (member - fitted))[:, None] * inputs @ inverse
        step = influence.sum(axis=0)
        if np.abs(step).max() < 1e-6:
            sandwich = np.square(np.bincount(subjects, influence[:, -1])).sum()
            return float(line[-1]), float(max(sandwich, inverse[-1, -1]))
        before = loss(line)
        while loss(line + step) > before * (1 + 1e-12):
            step /= 2
        line += step
    return np.nan, np.nan
