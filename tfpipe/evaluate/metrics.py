"""Scores of out-of-fold predictions: per segment, record and subject, with their spread."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.evaluate.folds import Design

RESAMPLES = 2000
PER_CLASS = ("sensitivity", "specificity", "precision")


def rates(confusion: Array) -> dict[str, Array]:
    """From counts (..., true, predicted). NaN where a rate has nothing to count."""
    right = np.diagonal(confusion, axis1=-2, axis2=-1)
    true, called = confusion.sum(axis=-1), confusion.sum(axis=-2)
    total = true.sum(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        sensitivity = right / true
        return {
            "accuracy": right.sum(axis=-1) / total[..., 0],
            "balanced_accuracy": np.nansum(sensitivity, axis=-1) / np.count_nonzero(true, axis=-1),
            "sensitivity": sensitivity,
            "specificity": (total - true - called + right) / (total - true),
            "precision": right / called,
        }


def confusions(by: Array, truth: Array, predicted: Array, classes: int) -> Array:
    """(value of `by`, true, predicted)"""
    cells = (by * classes + truth) * classes + predicted
    return np.bincount(cells, minlength=(by.max() + 1) * classes**2).reshape(-1, classes, classes)


@dataclass(frozen=True)
class Trials:
    """Every test of a segment, split after split. Scores (trial, class) come in this order."""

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
    def levels(self) -> dict[str, Array]:
        """For records and subjects, where each has one label: the number of each trial's one, per repeat."""
        levels = {}
        for level in ("record", "subject"):
            if (self.index[level] != "").all() and self.index.groupby(level)["truth"].nunique().max() == 1:
                levels[level] = self.index.groupby(["repeat", level]).ngroup().to_numpy()
        return levels

    def pooled(self, level: str, scores: Array) -> tuple[Array, Array, Array]:
        """The first trial, the class and the mean scores of each record or subject."""
        number = self.levels[level]
        first = np.unique(number, return_index=True)[1]
        means = (
            np.transpose([np.bincount(number, column) for column in scores.T]) / np.bincount(number)[:, None]
        )
        return first, self.index["truth"].to_numpy()[first], means

    def confusions(self, by: str, scores: Array) -> Array:
        truth = self.index["truth"].to_numpy()
        return confusions(self.index[by].to_numpy(), truth, scores.argmax(axis=1), scores.shape[1])

    def measure(self, scores: Array) -> dict[str, float]:
        """Rates over all trials together, each with its standard deviation over the splits."""
        per_split = self.confusions("split", scores)
        overall, each = rates(per_split.sum(axis=0)), rates(per_split)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # one split has no spread
            spread = {name: np.nanstd(values, axis=0, ddof=1) for name, values in each.items()}
        found: dict[str, Any] = {}
        for name in ("accuracy", "balanced_accuracy"):
            found |= {name: overall[name], f"{name}_sd": spread[name]}
        found["roc_auc"] = np.asarray(roc_auc(self.index["truth"].to_numpy(), scores))
        for level in self.levels:
            _, truth, means = self.pooled(level, scores)
            pooled = rates(confusions(truth * 0, truth, means.argmax(axis=1), scores.shape[1])[0])
            found |= {f"{level}_{name}": pooled[name] for name in ("accuracy", "balanced_accuracy")}
        for place, label in enumerate(self.design.classes):
            for name in PER_CLASS:
                found |= {f"{name}_{label}": overall[name][place], f"{name}_{label}_sd": spread[name][place]}
        return {name: float(value) for name, value in found.items()}

    def intervals(self, scores: Array) -> dict[str, list[float]]:
        """95% intervals from resampling the tested subjects, or records.

        Resampling finds no doubt where all were right, or all wrong. So each end reaches at least as far as
        the exact binomial bound of that case.
        """
        per_group = self.confusions("group", scores)
        per_group = per_group[per_group.any(axis=(1, 2))]
        kinds, counts = np.unique(per_group, axis=0, return_counts=True)  # alike groups are drawn together
        drawn = np.random.default_rng(0).multinomial(len(per_group), counts / counts.sum(), RESAMPLES)
        resampled = rates(np.tensordot(drawn.astype(float), kinds, 1))
        flawless, found = 0.025 ** (1 / len(per_group)), {}
        for name in ("accuracy", "balanced_accuracy"):
            low, high = np.percentile(resampled[name], [2.5, 97.5]).tolist()
            found[f"{name}_interval"] = [min(low, flawless), max(high, 1 - flawless)]
        return found

    def chance(self) -> dict[str, float]:
        """What always naming the commonest class would score."""
        sizes = np.bincount(self.index["truth"])
        return {
            "accuracy": float(sizes.max() / sizes.sum()),
            "balanced_accuracy": 1 / int(np.count_nonzero(sizes)),
        }

    def predictions(self, scores: Array) -> pd.DataFrame:
        table = self.index[["record", "subject", "start", "repeat", "fold"]]
        table = table.assign(**self._labelled(self.index["truth"].to_numpy(), scores))
        return table.sort_values(["repeat", "record", "start"], ignore_index=True)

    def by(self, level: str, scores: Array) -> pd.DataFrame:
        """A row per record or subject: its share of right segments, and its own call if it has one label."""
        right = self.index[["repeat", level]].assign(right=scores.argmax(axis=1) == self.index["truth"])
        table = right.groupby(["repeat", level])["right"].agg(segments="size", accuracy="mean").reset_index()
        return (
            table.assign(**self._labelled(*self.pooled(level, scores)[1:])) if level in self.levels else table
        )

    def _labelled(self, truth: Array, scores: Array) -> dict[str, Any]:
        names = np.array(self.design.classes)
        return {"label": names[truth], "predicted": names[scores.argmax(axis=1)]} | score_columns(
            list(names), scores
        )


def score_columns(classes: list[str], scores: Array) -> dict[str, Array]:
    return {f"score_{name}": column for name, column in zip(classes, scores.T, strict=True)}


def roc_auc(truth: Array, scores: Array) -> float:
    """The mean over classes of the area under the ROC curve of one class against the rest."""
    ranks, areas = pd.DataFrame(scores).rank().to_numpy(), []
    for label in np.unique(truth):
        members, others = np.count_nonzero(truth == label), np.count_nonzero(truth != label)
        if others:
            areas.append((ranks[truth == label, label].mean() - (members + 1) / 2) / others)
    return float(np.mean(areas)) if areas else np.nan


def curves(member: Array, scores: Array) -> tuple[Array, Array, Array]:
    """1 - specificity, sensitivity and precision, from the highest threshold on `scores` to the lowest.

    scikit-learn has these too, but importing it would add a second to every report.
    """
    order = np.argsort(-scores, kind="stable")
    last = np.flatnonzero(np.diff(scores[order], append=-np.inf))
    right = np.cumsum(member[order])[last]
    wrong = last + 1 - right
    return np.r_[0, wrong / wrong[-1]], np.r_[0, right / right[-1]], np.r_[1, right / (last + 1)]
