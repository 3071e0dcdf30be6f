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


PER_CLASS = ("sensitivity", "specificity", "precision")


@dataclass(frozen=True)
class OutOfFoldIndex:
    """Every test of a segment, split after split. Predictions come in this order."""

    design: Design
    table: pd.DataFrame

    @cached_property
    def index(self) -> pd.DataFrame:
        tested = [self.design.tested(split) for split in self.design.splits]
        rows, split = np.concatenate(tested), np.repeat(np.arange(len(tested)), [len(own) for own in tested])
        repeats = np.array([each.repeat for each in self.design.splits])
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
        """For records and subjects, if most have one label: each one's first trial, and its label or -1."""
        levels, truth = {}, self.index["truth"].to_numpy()
        for level in LEVELS[1:]:
            named = np.flatnonzero(self.index[level] != "")
            unit = self.index.iloc[named].groupby(["repeat", level]).ngroup().to_numpy()
            if len(named) and mostly_one_label(unit, truth[named]):
                levels[level] = named[np.unique(unit, return_index=True)[1]], unit_labels(unit, truth[named])
        return levels

    def join(self, decided: Sequence[PredictionsByLevel]) -> PredictionsByLevel:
        """From the calls for each split's held-out segments, labelled or not."""
        return {
            level: Predictions(
                *(
                    np.concatenate(part)[self._has_label]
                    for part in zip(*(own[level] for own in decided), strict=True)
                )
            )
            for level in LEVELS
        }

    @cached_property
    def _has_label(self) -> Array:
        return np.concatenate([self.design.labels[self.design.held_out(s)] >= 0 for s in self.design.splits])

    def confusions(self, by: str, decided: PredictionsByLevel) -> Array:
        truth, predicted = self.index["truth"].to_numpy(), decided["segment"].predicted
        return confusions(self.index[by].to_numpy(), truth, predicted, len(self.design.classes))

    def per_split(self, decided: PredictionsByLevel) -> Array:
        """The study's metric in each split.

        A split that lacks a class has no such figure, as when one subject is left out. Each split then gets
        what it adds to the pooled metric: its jackknife pseudo-value.
        """
        counts, metric = self.confusions("split", decided), self.design.metric
        tested = counts.sum(axis=2) > 0
        complete = (tested == tested.any(axis=0)).all()
        if metric != "roc_auc":
            whole, splits = counts.sum(axis=0), len(counts)
            if complete:
                return rates(counts)[metric]
            return np.asarray(splits * rates(whole)[metric] - (splits - 1) * rates(whole - counts)[metric])
        truth, scores = self.index["truth"].to_numpy(), decided["segment"].scores
        if complete:
            splits_rows = self.index.groupby("split").indices.values()
            return np.array([roc_auc(truth[own], scores[own]) for own in splits_rows])
        influence = np.bincount(self.index["split"], area_influence(truth, scores))
        return np.asarray(roc_auc(truth, scores) + len(counts) * influence)

    def measure(self, decided: PredictionsByLevel) -> dict[str, float]:
        """Rates over all trials together, each with its standard deviation over the splits."""
        per_split, classes = self.confusions("split", decided), self.design.classes
        overall, each = rates(per_split.sum(axis=0)), rates(per_split)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # one split has no spread
            spread = {name: np.nanstd(values, axis=0, ddof=1) for name, values in each.items()}
        found: dict[str, Any] = {}
        for name in OVERALL:
            found |= {name: overall[name], f"{name}_sd": spread[name]}
        found["roc_auc"] = roc_auc(self.index["truth"].to_numpy(), decided["segment"].scores)
        for level, (first, truth) in self.levels.items():
            scores, predicted = (part[first[truth >= 0]] for part in decided[level])
            truth = truth[truth >= 0]
            pooled = rates(confusions(truth * 0, truth, predicted, len(classes))[0])
            found |= {f"{level}_{name}": pooled[name] for name in OVERALL}
            found[f"{level}_roc_auc"] = roc_auc(truth, scores)
        for place, label in enumerate(classes):
            for name in PER_CLASS:
                found |= {f"{name}_{label}": overall[name][place], f"{name}_{label}_sd": spread[name][place]}
        found |= {f"f1_{label}": value for label, value in zip(classes, overall["f1"], strict=True)}
        return {name: float(value) for name, value in found.items()}

    def intervals(self, decided: PredictionsByLevel) -> dict[str, list[float]]:
        found = rate_intervals(self.confusions("group", decided))
        group, truth = (self.index[column].to_numpy() for column in ("group", "truth"))
        found["roc_auc"] = area_interval(group, truth, decided["segment"].scores)
        return {f"{name}_interval": ends for name, ends in found.items()}

    def chance(self) -> dict[str, float]:
        """What always naming the commonest class would score."""
        sizes = np.bincount(self.index["truth"])
        found = rates(np.outer(sizes, np.arange(len(sizes)) == sizes.argmax()))
        return {name: float(found[name]) for name in OVERALL} | {"kappa": 0.0, "roc_auc": 0.5}

    def predictions(self, decided: PredictionsByLevel) -> pd.DataFrame:
        table = self.index[["record", "subject", "start", "repeat", "fold"]]
        table = table.assign(**self._labelled(self.index["truth"].to_numpy(), *decided["segment"]))
        return table.sort_values(["repeat", "record", "start"], ignore_index=True)

    def by(self, level: str, decided: PredictionsByLevel) -> pd.DataFrame:
        """A row per record or subject: its share of right segments, and its call if most have one label."""
        right = self.index[["repeat", level]].assign(
            right=decided["segment"].predicted == self.index["truth"]
        )
        table = right.groupby(["repeat", level])["right"].agg(segments="size", accuracy="mean").reset_index()
        if level not in self.levels:
            return table
        first, truth = self.levels[level]
        calls = self._labelled(truth, *(part[first] for part in decided[level]))
        return table.join(pd.DataFrame(calls, table.index[table[level] != ""]))

    def worst(self, level: str, decided: PredictionsByLevel, most: int) -> list[dict[str, Any]]:
        """The records or subjects with the highest share of errors, each with its commonest error."""
        table = self.index[[level, "truth"]].assign(called=decided["segment"].predicted)[
            self.index[level] != ""
        ]
        is_wrong = table["truth"] != table["called"]
        shares = is_wrong.groupby(table[level]).agg(["mean", "sum", "size"]).nlargest(most, ["mean", "sum"])
        errors, classes = (
            table[is_wrong & table[level].isin(shares.index)].value_counts(),
            self.design.classes,
        )
        return [
            {"name": name, "segments": size, "errors": wrong}
            | dict(zip(("label", "called"), (classes[own] for own in errors[name].idxmax()), strict=True))
            for name, _, wrong, size in shares[shares["sum"] > 0].itertuples()
        ]

    def _labelled(self, truth: Array, scores: Array, predicted: Array) -> dict[str, Any]:
        names = np.array([*self.design.classes, ""])
        return {"label": names[truth], "predicted": names[predicted]} | score_columns(
            self.design.classes, scores
        )


def score_columns(classes: list[str], scores: Array) -> dict[str, Array]:
    return {f"score_{name}": column for name, column in zip(classes, scores.T, strict=True)}


def reliability(member: Array, scores: Array, bins: int = 10) -> pd.DataFrame:
    """For equal ranges of one class's `scores`: their mean, the share that is of the class, and their
    number."""
    table = pd.DataFrame({"score": scores, "observed": member})
    by_range = table.groupby(np.minimum(scores * bins, bins - 1).astype(int))
    return by_range.mean().assign(segments=by_range.size()).reset_index(drop=True)


def calibration_error(truth: Array, scores: Array) -> float:
    """By how much the highest score differs, on average, from the share of such calls that are right."""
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
