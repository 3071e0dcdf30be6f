"""The tests of a design's segments, and their scores by segment, record and subject."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.evaluation.design import Design
from tfpipe.evaluation.scoring import Tested, class_rates, overall_intervals, overall_scores
from tfpipe.learn.decide.decision import LEVELS, Predictions, PredictionsByLevel
from tfpipe.learn.decide.rates import OVERALL, area_influence, confusions, counted, rates
from tfpipe.learn.decide.timeline import mostly_one_label, unit_labels, unit_means

PER_CLASS = ("sensitivity", "specificity", "precision")
SAME_LABEL = 0.9
"""Labels were given to subjects if this share of those with several records have one label."""


@dataclass(frozen=True)
class Tests:
    """Some tests, split after split, that stand for all. Each is of a segment of that `row` of a table."""

    row: Array
    split: Array
    start: Array
    weight: Array


@dataclass(frozen=True)
class OutOfFoldIndex:
    """Every test of a labelled segment, split after split. Out-of-fold predictions come in this order.

    The `table` of a long archive has a row for each record and label, and `tests` then stands for the tests.
    """

    design: Design
    table: pd.DataFrame
    tests: Tests | None = None

    @cached_property
    def index(self) -> pd.DataFrame:
        """A row per test: record, subject, row, start, repeat, fold, split, truth, group and weight."""
        tests = self.tests or self._all_tests()
        repeats = np.array([split.repeat for split in self.design.splits])
        index = self.table[["record", "subject"]].iloc[tests.row].reset_index(drop=True)
        return index.assign(
            row=tests.row,
            start=tests.start,
            repeat=repeats[tests.split],
            fold=self.design.folds[tests.split],
            split=tests.split,
            truth=self.design.labels[tests.row],
            group=self.design.groups[tests.row],
            weight=tests.weight,
        )

    def _all_tests(self) -> Tests:
        design = self.design
        tested = [design.tested(split) for split in design.splits]
        rows = np.concatenate(tested)
        return Tests(
            row=rows,
            split=np.repeat(np.arange(len(tested)), list(map(len, tested))),
            start=self.table["start"].to_numpy()[rows],
            weight=np.ones(len(rows), int) if design.weights is None else design.weights[rows],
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

    @cached_property
    def label_level(self) -> str:
        """The level at which the labels were given."""
        if "subject" in self.levels:
            by_subject = self.index[self.index["subject"] != ""].groupby("subject")
            counts = by_subject[["record", "truth"]].nunique()
            labels = counts["truth"][counts["record"] > 1]
            if (labels == 1).sum() >= SAME_LABEL * len(labels) and (self.index["subject"] != "").all():
                return "subject"
        return "record" if "record" in self.levels else "segment"

    def rows(self, level: str) -> Array:
        """The first row of `index` for each segment, record or subject that has one label."""
        if level == "segment":
            return np.arange(len(self.index))
        first, truth = self.levels[level]
        return np.asarray(first[truth >= 0])

    def tested(self, level: str, decided: PredictionsByLevel) -> Tested:
        group, truth, weight = (self.index[column].to_numpy() for column in ("group", "truth", "weight"))
        if self.tests and level != "segment":  # every record is among them
            weight = np.ones_like(weight)
        return Tested(group, truth, *decided[level], weight).take(self.rows(level))

    def counts(self, level: str) -> pd.DataFrame:
        """A row for each record and `truth`: the `count` of its tested segments, or 1 for a coarser level."""
        units = self.index.iloc[self.rows(level)]
        if level != "segment":
            return units.drop_duplicates("record")[["record", "truth"]].assign(count=1)
        by_repeat = units.groupby(["record", "truth", "repeat"])["weight"].sum()
        return by_repeat.groupby(["record", "truth"]).max().reset_index(name="count")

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
        weight = self.index["weight"].to_numpy()
        return confusions(self.index[by].to_numpy(), truth, predicted, len(self.design.classes), weight)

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
        tests = self.tested("segment", decided)
        if complete:
            return np.array(
                [tests.take(rows).area() for rows in self.index.groupby("split").indices.values()]
            )
        influence = np.bincount(self.index["split"], area_influence(tests.truth, tests.scores, tests.weights))
        return np.asarray(tests.area() + splits * influence)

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
        metrics["roc_auc"] = self.tested("segment", decided).area()
        for level in self.levels:
            scores = overall_scores(self.tested(level, decided))
            metrics |= {f"{level}_{name}": value for name, value in scores.items()}
        for number, label in enumerate(classes):
            for name in PER_CLASS:
                metrics[f"{name}_{label}"] = overall[name][number]
                metrics[f"{name}_{label}_sd"] = spread[name][number]
        metrics |= {f"f1_{label}": value for label, value in zip(classes, overall["f1"], strict=True)}
        return {name: float(value) for name, value in metrics.items()}

    def intervals(self, decided: PredictionsByLevel) -> dict[str, Any]:
        """Of the metrics by segment."""
        return overall_intervals(self.tested("segment", decided), self.design.overlap)

    def headline(self, decided: PredictionsByLevel) -> dict[str, Any]:
        """The metrics with their intervals at every level, and there the rates of the positive class."""
        design = self.design
        scores: dict[str, Any] = self.measure(decided)
        of_level: dict[str, Any] = {}
        finer = None
        for level in ("segment", *self.levels):
            tested = self.tested(level, decided)
            if not (finer and all(map(np.array_equal, tested[:4], finer[:4]))):
                of_level = overall_intervals(tested, design.overlap)
                if design.positive is not None:
                    of_level |= class_rates(tested, design.positive, design.overlap)
            prefix = "" if level == "segment" else f"{level}_"
            scores |= {prefix + name: value for name, value in of_level.items()}
            finer = tested
        return scores

    def predictions(self, decided: PredictionsByLevel) -> pd.DataFrame:
        """A row per test, with the label, the predicted class and the scores."""
        table = prediction_rows(self.index, self.design.classes, decided["segment"])
        return table.sort_values(["repeat", "record", "start"], ignore_index=True)

    def by(self, level: str, decided: PredictionsByLevel) -> pd.DataFrame:
        """A row per record or subject: its segments' accuracy, and its prediction if most have one label."""
        right = self.index["weight"] * (decided["segment"].predicted == self.index["truth"])
        sums = self.index.assign(right=right).groupby(["repeat", level])[["weight", "right"]].sum()
        table = pd.DataFrame({"segments": sums["weight"], "accuracy": sums["right"] / sums["weight"]})
        table = table.reset_index()
        if level not in self.levels:
            return table
        first, truth = self.levels[level]
        columns = _columns(self.design.classes, truth, decided[level].take(first))
        return table.join(pd.DataFrame(columns, table.index[table[level] != ""]))

    def worst(self, level: str, decided: PredictionsByLevel, most: int) -> list[dict[str, Any]]:
        """The records or subjects with the highest share of errors, each with its commonest error."""
        table = self.index[[level, "truth", "weight"]].assign(called=decided["segment"].predicted)
        table = table[table[level] != ""]
        table["wrong"] = table["weight"] * (table["truth"] != table["called"])
        sums = table.groupby(level)[["wrong", "weight"]].sum()
        sums = sums.assign(share=sums["wrong"] / sums["weight"]).nlargest(most, ["share", "wrong"])
        errors = table[table[level].isin(sums.index)].groupby([level, "truth", "called"])["wrong"].sum()
        worst = []
        for name, wrong, size, _ in sums[sums["wrong"] > 0].itertuples():
            label, called = (self.design.classes[number] for number in errors[name].idxmax())
            worst.append({"name": name, "segments": size, "errors": wrong, "label": label, "called": called})
        return worst


def _columns(classes: list[str], truth: Array, predictions: Predictions) -> dict[str, Any]:
    names = np.array([*classes, ""])
    calls = {"label": names[truth], "predicted": names[predictions.predicted]}
    return calls | score_columns(classes, predictions.scores)


def prediction_rows(tests: pd.DataFrame, classes: list[str], predictions: Predictions) -> pd.DataFrame:
    """The rows of predictions.csv, from `tests` that have its first columns and the `truth`."""
    table = tests[["record", "subject", "start", "repeat", "fold"]]
    return table.assign(**_columns(classes, tests["truth"].to_numpy(), predictions))


def score_columns(classes: list[str], scores: Array) -> dict[str, Array]:
    return {f"score_{name}": column for name, column in zip(classes, scores.T, strict=True)}


def reliability(member: Array, scores: Array, weights: Array | None = None, bins: int = 10) -> pd.DataFrame:
    """A row per bin of one class's `scores` (n,): the mean score, the share of members, and the count."""
    number = np.unique(np.minimum(scores * bins, bins - 1).astype(int), return_inverse=True)[1]
    means = unit_means(number, np.column_stack([scores, member]), weights)
    return pd.DataFrame(means, columns=["score", "observed"]).assign(segments=counted(number, 0, weights))


def calibration_error(tested: Tested) -> float:
    """The expected calibration error: how far the highest score is from the accuracy."""
    scores = tested.scores
    table = reliability(scores.argmax(axis=1) == tested.truth, scores.max(axis=1), tested.weights)
    return float(np.average((table["score"] - table["observed"]).abs(), weights=table["segments"]))


def curves(member: Array, scores: Array, weights: Array | None = None) -> tuple[Array, Array, Array]:
    """1 - specificity, sensitivity and precision, from the highest threshold on `scores` to the lowest.

    scikit-learn has these too, but importing it would add a second to every report.
    """
    order = np.argsort(-scores, kind="stable")
    last = np.flatnonzero(np.diff(scores[order], append=-np.inf))
    weights = np.ones(len(order)) if weights is None else weights[order]
    right = np.cumsum(weights * member[order])[last]
    wrong = np.cumsum(weights)[last] - right
    return np.r_[0, wrong / wrong[-1]], np.r_[0, right / right[-1]], np.r_[1, right / (right + wrong)]
