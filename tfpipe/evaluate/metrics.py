"""Scores of predictions by segment, record and subject, and their 95% intervals with subjects as the unit.

Subjects get random weights, as in Rubin's Bayesian bootstrap. Resampling alone finds no doubt about a rare
class whose few subjects were all right. So the lower end is taken with one more subject who is all wrong, and
the upper end with one who is all right, each of the class where that matters most. For a share of subjects
this is Clopper and Pearson's exact interval.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.evaluate.folds import Design
from tfpipe.learn.decide.decision import LEVELS, Predictions, PredictionsByLevel
from tfpipe.learn.decide.rates import OVERALL, area_influence, confusions, rates, roc_auc
from tfpipe.learn.decide.timeline import mostly_one_label, unit_labels

RESAMPLES = 2000
OVERLAP = 2.0
"""In cross-validation each subject helps to classify the others. At chance that multiplies the variance of a
score by up to about this factor, which falls to 1 as the classes separate."""
AREA_GROUPS = 256
"""For the interval of the ROC area, subjects are resampled in at most this many groups."""
AREA_BINS = 128
"""For the same interval, scores are counted in this many bins."""
PER_CLASS = ("sensitivity", "specificity", "precision")


def _effective_size(score: float, chance: float, overlap: float) -> float:
    """What one subject counts for, in independent trials."""
    skill = float(np.clip(np.nan_to_num((score - chance) / (1 - chance)), 0, 1))
    return 1 / (1 + (overlap - 1) * (1 - skill))


def _extra_subjects(sizes: Array) -> Array:
    """From segment counts (subject, class): those (extra subject, class) of a typical subject per class."""
    typical = np.square(sizes).sum(axis=0) / np.maximum(sizes.sum(axis=0), 1e-300)
    return np.asarray(np.diag(typical)[typical > 0])


def _interval(estimate: float, worse: Array, better: Array) -> list[float]:
    """From scores (extra subject, resample), with the extra subject all wrong and all right."""
    if not np.isfinite(estimate):
        return [np.nan, np.nan]
    low = np.nanpercentile(worse, 2.5, axis=1).min()
    high = np.nanpercentile(better, 97.5, axis=1).max()
    return [float(min(low, estimate)), float(max(high, estimate))]


def rate_intervals(per_subject: Array, overlap: float = OVERLAP) -> dict[str, list[float]]:
    """For each of the OVERALL rates, from counts (subject, true, predicted)."""
    random = np.random.default_rng(0)
    per_subject = per_subject[per_subject.any(axis=(1, 2))]
    distinct, counts = np.unique(per_subject, axis=0, return_counts=True)  # equal ones are drawn together
    estimates = rates(per_subject.sum(axis=0))
    effective = _effective_size(float(estimates["balanced_accuracy"]), 1 / distinct.shape[1], overlap)
    resampled = np.tensordot(random.gamma(counts * effective, size=(RESAMPLES, len(distinct))), distinct, 1)
    weights = random.gamma(effective, size=(RESAMPLES, 1, 1))
    extra = _extra_subjects(per_subject.sum(axis=2))[:, None, :, None]
    right = np.eye(distinct.shape[1])
    wrong = (1 - right) / (len(right) - 1)
    worse, better = (rates(resampled + weights * extra * predicted) for predicted in (wrong, right))
    return {name: _interval(float(estimates[name]), worse[name], better[name]) for name in OVERALL}


def area_interval(subjects: Array, truth: Array, scores: Array) -> list[float]:
    """For the mean ROC area of `scores` (n, class)."""
    random = np.random.default_rng(0)
    estimate = roc_auc(truth, scores)
    if not np.isfinite(estimate):
        return [np.nan, np.nan]
    subjects = np.unique(subjects, return_inverse=True)[1]
    sizes = np.zeros((subjects.max() + 1, scores.shape[1]))
    np.add.at(sizes, (subjects, truth), 1)
    group = random.permutation(len(sizes))[subjects] % AREA_GROUPS
    groups = group.max() + 1
    effective = _effective_size(estimate, 0.5, OVERLAP)
    # The first row weights all groups alike. It gives the error of binning, which is taken off the others.
    weights = np.vstack([np.ones(groups), random.gamma(effective, size=(RESAMPLES, groups))])
    extra = _extra_subjects(sizes)[:, None] * random.gamma(effective, size=(RESAMPLES, 1))
    worse, better = [], []
    for label in np.unique(truth):
        edges = np.quantile(scores[:, label], np.linspace(0, 1, AREA_BINS + 1)[1:-1])
        cells = (group * 2 + (truth == label)) * AREA_BINS + np.searchsorted(edges, scores[:, label])
        counts = np.bincount(cells, minlength=groups * 2 * AREA_BINS).reshape(groups, -1)
        others, members = np.hsplit(weights @ counts, 2)
        inside, outside = members.sum(axis=1), others.sum(axis=1)
        binned = (members * (others.cumsum(axis=1) - others / 2)).sum(axis=1) / (inside * outside)
        exact = roc_auc((truth == label).astype(int), scores[:, [label, label]] * [-1, 1])
        area = np.clip(binned[1:] - binned[0] + exact, 0, 1)
        extra_inside = extra[..., label]
        extra_outside = extra.sum(axis=-1) - extra_inside
        real_share = inside[1:] * outside[1:] / ((inside[1:] + extra_inside) * (outside[1:] + extra_outside))
        worse.append(area * real_share)
        better.append(1 - (1 - area) * real_share)
    return _interval(estimate, np.mean(worse, axis=0), np.mean(better, axis=0))


@dataclass(frozen=True)
class OutOfFoldIndex:
    """Every test of a labelled segment, split after split. Out-of-fold predictions come in this order."""

    design: Design
    table: pd.DataFrame

    @cached_property
    def index(self) -> pd.DataFrame:
        """A row per test: record, subject, start, repeat, fold, split, truth and group."""
        tested = [self.design.tested(split) for split in self.design.splits]
        rows = np.concatenate(tested)
        split = np.repeat(np.arange(len(tested)), list(map(len, tested)))
        repeats = np.array([split.repeat for split in self.design.splits])
        index = self.table.iloc[rows][["record", "subject", "start"]].reset_index(drop=True)
        fold = split - np.searchsorted(repeats, repeats)[split]
        return index.assign(
            repeat=repeats[split],
            fold=fold,
            split=split,
            truth=self.design.labels[rows],
            group=self.design.groups[rows],
        )

    @cached_property
    def levels(self) -> dict[str, tuple[Array, Array]]:
        """For records and subjects, if most have one label: each one's first row, and its label or -1."""
        levels = {}
        truth = self.index["truth"].to_numpy()
        for level in LEVELS[1:]:
            named = np.flatnonzero(self.index[level] != "")
            unit = self.index.iloc[named].groupby(["repeat", level]).ngroup().to_numpy()
            if len(named) and mostly_one_label(unit, truth[named]):
                levels[level] = named[np.unique(unit, return_index=True)[1]], unit_labels(unit, truth[named])
        return levels

    def join(self, decided: Sequence[PredictionsByLevel]) -> PredictionsByLevel:
        """Join the splits' predictions for their held-out segments, and keep those that have a label."""
        joined = {}
        for level in LEVELS:
            scores = np.concatenate([split[level].scores for split in decided])
            predicted = np.concatenate([split[level].predicted for split in decided])
            joined[level] = Predictions(scores[self._has_label], predicted[self._has_label])
        return joined

    @cached_property
    def _has_label(self) -> Array:
        return np.concatenate([self.design.labels[self.design.held_out(s)] >= 0 for s in self.design.splits])

    def confusions(self, by: str, decided: PredictionsByLevel) -> Array:
        """Counts (value, true, predicted), for each value of the column `by` of `index`."""
        truth = self.index["truth"].to_numpy()
        predicted = decided["segment"].predicted
        return confusions(self.index[by].to_numpy(), truth, predicted, len(self.design.classes))

    def per_split(self, decided: PredictionsByLevel) -> Array:
        """The study's metric in each split.

        A split that lacks a class has no such figure, as when one subject is left out. Each split then gets
        what it adds to the pooled metric: its jackknife pseudo-value.
        """
        metric = self.design.metric
        counts = self.confusions("split", decided)
        splits = len(counts)
        tested = counts.sum(axis=2) > 0
        complete = (tested == tested.any(axis=0)).all()
        if metric != "roc_auc":
            if complete:
                return rates(counts)[metric]
            total = counts.sum(axis=0)
            return np.asarray(splits * rates(total)[metric] - (splits - 1) * rates(total - counts)[metric])
        truth = self.index["truth"].to_numpy()
        scores = decided["segment"].scores
        if complete:
            by_split = self.index.groupby("split").indices.values()
            return np.array([roc_auc(truth[rows], scores[rows]) for rows in by_split])
        influence = np.bincount(self.index["split"], area_influence(truth, scores))
        return np.asarray(roc_auc(truth, scores) + splits * influence)

    def measure(self, decided: PredictionsByLevel) -> dict[str, float]:
        """The metrics of all tests together. Rates come with their standard deviation over the splits."""
        classes = self.design.classes
        counts = self.confusions("split", decided)
        overall = rates(counts.sum(axis=0))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # one split has no spread
            spread = {name: np.nanstd(values, axis=0, ddof=1) for name, values in rates(counts).items()}
        metrics: dict[str, Any] = {}
        for name in OVERALL:
            metrics |= {name: overall[name], f"{name}_sd": spread[name]}
        metrics["roc_auc"] = roc_auc(self.index["truth"].to_numpy(), decided["segment"].scores)
        for level, (first, truth) in self.levels.items():
            scores, predicted = (part[first[truth >= 0]] for part in decided[level])
            truth = truth[truth >= 0]
            pooled = rates(confusions(truth * 0, truth, predicted, len(classes))[0])
            metrics |= {f"{level}_{name}": pooled[name] for name in OVERALL}
            metrics[f"{level}_roc_auc"] = roc_auc(truth, scores)
        for number, label in enumerate(classes):
            for name in PER_CLASS:
                metrics[f"{name}_{label}"] = overall[name][number]
                metrics[f"{name}_{label}_sd"] = spread[name][number]
        metrics |= {f"f1_{label}": value for label, value in zip(classes, overall["f1"], strict=True)}
        return {name: float(value) for name, value in metrics.items()}

    def intervals(self, decided: PredictionsByLevel) -> dict[str, list[float]]:
        intervals = rate_intervals(self.confusions("group", decided))
        group, truth = (self.index[column].to_numpy() for column in ("group", "truth"))
        intervals["roc_auc"] = area_interval(group, truth, decided["segment"].scores)
        return {f"{name}_interval": ends for name, ends in intervals.items()}

    def chance(self) -> dict[str, float]:
        """What always naming the commonest class would score."""
        sizes = np.bincount(self.index["truth"])
        metrics = rates(np.outer(sizes, np.arange(len(sizes)) == sizes.argmax()))
        return {name: float(metrics[name]) for name in OVERALL} | {"kappa": 0.0, "roc_auc": 0.5}

    def predictions(self, decided: PredictionsByLevel) -> pd.DataFrame:
        """A row per test, with the label, the predicted class and the scores."""
        table = self.index[["record", "subject", "start", "repeat", "fold"]]
        table = table.assign(**self._columns(self.index["truth"].to_numpy(), *decided["segment"]))
        return table.sort_values(["repeat", "record", "start"], ignore_index=True)

    def by(self, level: str, decided: PredictionsByLevel) -> pd.DataFrame:
        """A row per record or subject: its segments' accuracy, and its prediction if most have one label."""
        is_right = decided["segment"].predicted == self.index["truth"]
        by_unit = is_right.groupby([self.index["repeat"], self.index[level]])
        table = by_unit.agg(segments="size", accuracy="mean").reset_index()
        if level not in self.levels:
            return table
        first, truth = self.levels[level]
        columns = self._columns(truth, *(part[first] for part in decided[level]))
        return table.join(pd.DataFrame(columns, table.index[table[level] != ""]))

    def worst(self, level: str, decided: PredictionsByLevel, most: int) -> list[dict[str, Any]]:
        """The records or subjects with the highest share of errors, each with its commonest error."""
        table = self.index[[level, "truth"]].assign(called=decided["segment"].predicted)
        table = table[table[level] != ""]
        is_wrong = table["truth"] != table["called"]
        shares = is_wrong.groupby(table[level]).agg(["mean", "sum", "size"]).nlargest(most, ["mean", "sum"])
        errors = table[is_wrong & table[level].isin(shares.index)].value_counts()
        worst = []
        for name, _, wrong, size in shares[shares["sum"] > 0].itertuples():
            label, called = (self.design.classes[number] for number in errors[name].idxmax())
            worst.append({"name": name, "segments": size, "errors": wrong, "label": label, "called": called})
        return worst

    def _columns(self, truth: Array, scores: Array, predicted: Array) -> dict[str, Any]:
        classes = self.design.classes
        names = np.array([*classes, ""])
        return {"label": names[truth], "predicted": names[predicted], **score_columns(classes, scores)}


def score_columns(classes: list[str], scores: Array) -> dict[str, Array]:
    return {f"score_{name}": column for name, column in zip(classes, scores.T, strict=True)}


def reliability(member: Array, scores: Array, bins: int = 10) -> pd.DataFrame:
    """A row per bin of one class's `scores` (n,): the mean score, the share of members, and the count."""
    table = pd.DataFrame({"score": scores, "observed": member})
    by_range = table.groupby(np.minimum(scores * bins, bins - 1).astype(int))
    return by_range.mean().assign(segments=by_range.size()).reset_index(drop=True)


def calibration_error(truth: Array, scores: Array) -> float:
    """The expected calibration error: how far the highest of `scores` (n, class) is from the accuracy."""
    table = reliability(scores.argmax(axis=1) == truth, scores.max(axis=1))
    return float(np.average((table["score"] - table["observed"]).abs(), weights=table["segments"]))


def curves(member: Array, scores: Array) -> tuple[Array, Array, Array]:
    """1 - specificity, sensitivity and precision, from the highest threshold on `scores` to the lowest.

    scikit-learn has these too, but importing it would add a second to every report.
    """
    order = np.argsort(-scores, kind="stable")
    last = np.flatnonzero(np.diff(scores[order], append=-np.inf))
    right = np.cumsum(member[order])[last]
    wrong = last + 1 - right
    return np.r_[0, wrong / wrong[-1]], np.r_[0, right / right[-1]], np.r_[1, right / (last + 1)]
