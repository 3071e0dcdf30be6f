"""95% intervals of scores, with subjects as the unit.

Subjects get random weights, as in Rubin's Bayesian bootstrap. Resampling alone finds no doubt about a rare
class whose few subjects were all right. So the lower end is taken with one more subject who is all wrong, and
the upper end with one who is all right, each of the class where that matters most. For a share of subjects
this is Clopper and Pearson's exact interval.
"""

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.decide.rates import OVERALL, rates, roc_auc

RESAMPLES = 2000
OVERLAP = 2.0
"""In cross-validation each subject helps to classify the others. At chance that multiplies the variance of a
score by up to about this factor, which falls to 1 as the classes separate."""
AREA_GROUPS, AREA_BINS = 256, 128
"""For the ROC area, more subjects are drawn in so many groups, and scores are binned."""


def _worth(score: float, chance: float, overlap: float) -> float:
    """What one subject counts for, in independent trials."""
    skill = float(np.clip(np.nan_to_num((score - chance) / (1 - chance)), 0, 1))
    return 1 / (1 + (overlap - 1) * (1 - skill))


def _further_subjects(sizes: Array) -> Array:
    """Like `sizes` (subject, class): the segments of a usual subject of each class."""
    usual = np.square(sizes).sum(axis=0) / np.maximum(sizes.sum(axis=0), 1e-300)
    return np.asarray(np.diag(usual)[usual > 0])


def _ends(estimate: float, worse: Array, better: Array) -> list[float]:
    """From resampled scores (further subject, resample)."""
    if not np.isfinite(estimate):
        return [np.nan, np.nan]
    low, high = np.nanpercentile(worse, 2.5, axis=1).min(), np.nanpercentile(better, 97.5, axis=1).max()
    return [float(min(low, estimate)), float(max(high, estimate))]


def rate_intervals(per_subject: Array, overlap: float = OVERLAP) -> dict[str, list[float]]:
    """For each of the OVERALL rates, from counts (subject, true, predicted)."""
    per_subject, random = per_subject[per_subject.any(axis=(1, 2))], np.random.default_rng(0)
    kinds, counts = np.unique(per_subject, axis=0, return_counts=True)  # alike subjects are drawn together
    estimates = rates(per_subject.sum(axis=0))
    worth = _worth(float(estimates["balanced_accuracy"]), 1 / kinds.shape[1], overlap)
    resampled = np.tensordot(random.gamma(counts * worth, size=(RESAMPLES, len(kinds))), kinds, 1)
    weights = random.gamma(worth, size=(RESAMPLES, 1, 1))
    further, right = _further_subjects(per_subject.sum(axis=2))[:, None, :, None], np.eye(kinds.shape[1])
    wrong = (1 - right) / (len(right) - 1)
    worse, better = (rates(resampled + weights * further * calls) for calls in (wrong, right))
    return {name: _ends(float(estimates[name]), worse[name], better[name]) for name in OVERALL}


def area_interval(subjects: Array, truth: Array, scores: Array) -> list[float]:
    """For the mean ROC area of `scores` (n, class)."""
    random, estimate = np.random.default_rng(0), roc_auc(truth, scores)
    if not np.isfinite(estimate):
        return [np.nan, np.nan]
    subjects = np.unique(subjects, return_inverse=True)[1]
    sizes = np.zeros((subjects.max() + 1, scores.shape[1]))
    np.add.at(sizes, (subjects, truth), 1)
    group = random.permutation(len(sizes))[subjects] % AREA_GROUPS
    groups, worth = group.max() + 1, _worth(estimate, 0.5, OVERLAP)
    drawn = np.vstack([np.ones(groups), random.gamma(worth, size=(RESAMPLES, groups))])
    further = _further_subjects(sizes)[:, None] * random.gamma(worth, size=(RESAMPLES, 1))
    worse, better = [], []
    for label in np.unique(truth):
        edges = np.quantile(scores[:, label], np.linspace(0, 1, AREA_BINS + 1)[1:-1])
        cells = (group * 2 + (truth == label)) * AREA_BINS + np.searchsorted(edges, scores[:, label])
        counts = np.bincount(cells, minlength=groups * 2 * AREA_BINS).reshape(groups, -1)
        others, members = np.hsplit(drawn @ counts, 2)
        inside, outside = members.sum(axis=1), others.sum(axis=1)
        binned = (members * (others.cumsum(axis=1) - others / 2)).sum(axis=1) / (inside * outside)
        exact = roc_auc((truth == label).astype(int), scores[:, [label, label]] * [-1, 1])
        area = np.clip(binned[1:] - binned[0] + exact, 0, 1)
        more_inside, more_outside = further[..., label], further.sum(axis=-1) - further[..., label]
        old_pairs = inside[1:] * outside[1:] / ((inside[1:] + more_inside) * (outside[1:] + more_outside))
        worse.append(area * old_pairs)
        better.append(1 - (1 - area) * old_pairs)
    return _ends(estimate, np.mean(worse, axis=0), np.mean(better, axis=0))
