"""Scores of out-of-fold predictions: per segment, record and subject, with their spread."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.decide.decision import LEVELS, Calls, Decided
from tfpipe.decide.rates import OVERALL, confusions, rates, roc_auc
from tfpipe.decide.timeline import mostly_one_label, unit_labels
from tfpipe.evaluate.folds import Design

RESAMPLES = 2000
PER_CLASS = ("sensitivity", "specificity", "precision")
AREA_GROUPS, AREA_BINS = 256, 128
"""For the interval of the ROC area, more subjects are drawn in so many groups, and scores are binned."""


@dataclass(frozen=True)
class Trials:
    """Every test of a segment, split after split. Calls come in this order."""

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

    def join(self, decided: Sequence[Decided]) -> Decided:
        """From the calls for each split's held-out segments, labelled or not."""
        return {
            level: Calls(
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

    def confusions(self, by: str, decided: Decided) -> Array:
        truth, predicted = self.index["truth"].to_numpy(), decided["segment"].predicted
        return confusions(self.index[by].to_numpy(), truth, predicted, len(self.design.classes))

    def per_split(self, decided: Decided) -> Array:
        """The study's metric in each split. The ROC area and kappa may be NaN where one class is tested."""
        if self.design.metric != "roc_auc":
            return rates(self.confusions("split", decided))[self.design.metric]
        truth, scores = self.index["truth"].to_numpy(), decided["segment"].scores
        return np.array(
            [roc_auc(truth[own], scores[own]) for own in self.index.groupby("split").indices.values()]
        )

    def measure(self, decided: Decided) -> dict[str, float]:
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

    def intervals(self, decided: Decided) -> dict[str, list[float]]:
        """95% intervals from resampling the tested subjects, or records.

        Resampling finds no doubt where all were right, or all wrong. So each end reaches at least as far as
        the exact binomial bound of that case.
        """
        per_group = self.confusions("group", decided)
        per_group = per_group[per_group.any(axis=(1, 2))]
        kinds, counts = np.unique(per_group, axis=0, return_counts=True)  # alike groups are drawn together
        drawn = np.random.default_rng(0).multinomial(len(per_group), counts / counts.sum(), RESAMPLES)
        resampled = rates(np.tensordot(drawn.astype(float), kinds, 1))
        resampled["roc_auc"] = self._resampled_areas(decided["segment"].scores)
        flawless, found = 0.025 ** (1 / len(per_group)), {}
        for name in (*OVERALL, "roc_auc"):
            values = resampled[name][np.isfinite(resampled[name])]
            low, high = np.percentile(values, [2.5, 97.5]).tolist() if len(values) else (np.nan, np.nan)
            found[f"{name}_interval"] = [min(low, flawless), max(high, 1 - flawless)]
        return found

    def _resampled_areas(self, scores: Array) -> Array:
        truth, random = self.index["truth"].to_numpy(), np.random.default_rng(0)
        group = np.unique(self.index["group"], return_inverse=True)[1]
        group = random.permutation(group.max() + 1)[group] % AREA_GROUPS
        groups = group.max() + 1
        drawn = np.vstack([np.ones(groups), random.multinomial(groups, np.ones(groups) / groups, RESAMPLES)])
        areas = []
        for label in np.unique(truth):
            edges = np.quantile(scores[:, label], np.linspace(0, 1, AREA_BINS + 1)[1:-1])
            cells = (group * 2 + (truth == label)) * AREA_BINS + np.searchsorted(edges, scores[:, label])
            counts = np.bincount(cells, minlength=groups * 2 * AREA_BINS).reshape(groups, -1)
            others, members = np.hsplit(drawn @ counts, 2)
            pairs = members.sum(axis=1) * others.sum(axis=1)
            areas.append(
                (members * (others.cumsum(axis=1) - others / 2)).sum(axis=1) / np.where(pairs, pairs, np.nan)
            )
        binned = np.mean(areas, axis=0)
        return np.asarray(np.clip(binned[1:] - binned[0] + roc_auc(truth, scores), 0, 1))

    def chance(self) -> dict[str, float]:
        """What always naming the commonest class would score."""
        sizes = np.bincount(self.index["truth"])
        found = rates(np.outer(sizes, np.arange(len(sizes)) == sizes.argmax()))
        return {name: float(found[name]) for name in OVERALL} | {"kappa": 0.0, "roc_auc": 0.5}

    def predictions(self, decided: Decided) -> pd.DataFrame:
        table = self.index[["record", "subject", "start", "repeat", "fold"]]
        table = table.assign(**self._labelled(self.index["truth"].to_numpy(), *decided["segment"]))
        return table.sort_values(["repeat", "record", "start"], ignore_index=True)

    def by(self, level: str, decided: Decided) -> pd.DataFrame:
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

    def _labelled(self, truth: Array, scores: Array, predicted: Array) -> dict[str, Any]:
        names = np.array([*self.design.classes, ""])
        return {"label": names[truth], "predicted": names[predicted]} | score_columns(
            self.design.classes, scores
        )


def score_columns(classes: list[str], scores: Array) -> dict[str, Array]:
    return {f"score_{name}": column for name, column in zip(classes, scores.T, strict=True)}


def curves(member: Array, scores: Array) -> tuple[Array, Array, Array]:
    """1 - specificity, sensitivity and precision, from the highest threshold on `scores` to the lowest.

    scikit-learn has these too, but importing it would add a second to every report.
    """
    order = np.argsort(-scores, kind="stable")
    last = np.flatnonzero(np.diff(scores[order], append=-np.inf))
    right = np.cumsum(member[order])[last]
    wrong = last + 1 - right
    return np.r_[0, wrong / wrong[-1]], np.r_[0, right / right[-1]], np.r_[1, right / (last + 1)]
