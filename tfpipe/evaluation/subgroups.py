"""Scores within the groups that the archive's columns make, and columns that give the label away."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.evaluation.columns import MOST_LEVELS, UNKNOWN
from tfpipe.evaluation.design import Design
from tfpipe.evaluation.intervals import rate_intervals
from tfpipe.evaluation.metrics import OutOfFoldIndex
from tfpipe.learn.decide.decision import Predictions
from tfpipe.learn.decide.rates import OVERALL, rates

COLUMNS = ["column", "value", "subjects", "segments", "classes", *OVERALL, "roc_auc", "low", "high"]
LEAST_GAIN = 0.1
"""A column is reported if its balanced accuracy exceeds chance by this much."""
SEARCH_OVERLAP = 5.0
"""Widens the intervals of columns near chance, since many are tried. See `intervals.OVERLAP`."""


def scores_by_column(
    trials: OutOfFoldIndex, calls: Predictions, groupings: Mapping[str, pd.Series]
) -> pd.DataFrame:
    """A row for each value of each column, or for its commonest values. `low` and `high` bound the accuracy.

    A group that has one class only has no other score.
    """
    design = trials.design
    rows = []
    tests = trials.tested("segment", {"segment": calls})
    for name, levels in groupings.items():
        codes = levels.cat.codes.to_numpy()[trials.index["row"]]
        people = pd.Series(tests.group).groupby(codes).nunique()
        if f"{name} (range)" in groupings or (len(people) > MOST_LEVELS and people.median() < 2):
            continue
        for code in people.nlargest(4 * MOST_LEVELS).index.sort_values():
            members = tests.take(codes == code)
            counts = members._replace(group=np.unique(members.group, return_inverse=True)[1]).counts()
            pooled = rates(counts.sum(axis=0))
            classes = len(np.unique(members.truth))
            heading = [name, levels.cat.categories[code], people[code], int(counts.sum()), classes]
            scores = [float(pooled[key]) if classes > 1 or key == "accuracy" else np.nan for key in OVERALL]
            area = members.area()
            rows.append(
                [*heading, *scores, area, *rate_intervals(counts, design.overlap, ["accuracy"])["accuracy"]]
            )
    return pd.DataFrame(rows, columns=COLUMNS)


def _confusions_by_level(
    level: Array, subject: Array, labels: Array, classes: int, weights: Array | None
) -> Array:
    """Counts (subject, true, predicted), if each segment gets the class that its `level` (n,) favours.

    That class is found from the other subjects alone. A level that they lack, or that favours no class,
    predicts all classes in equal parts.
    """
    pairs, cell = np.unique(subject * (level.max() + 1) + level, return_inverse=True)
    of_subject, of_level = np.divmod(pairs, level.max() + 1)
    sizes = np.bincount(cell * classes + labels, weights, len(pairs) * classes).reshape(-1, classes)
    by_level = np.zeros((level.max() + 1, classes))
    by_subject = np.zeros((subject.max() + 1, classes))
    np.add.at(by_level, of_level, sizes)
    np.add.at(by_subject, of_subject, sizes)
    shares = (by_level[of_level] - sizes) / np.maximum(sizes.sum(axis=0) - by_subject[of_subject], 1)
    predicted = np.isclose(shares, shares.max(axis=1, keepdims=True))
    counts = np.zeros((len(by_subject), classes, classes))
    np.add.at(
        counts, of_subject, sizes[:, :, None] * (predicted / predicted.sum(axis=1, keepdims=True))[:, None]
    )
    return counts


def predictive_columns(design: Design, groupings: Mapping[str, pd.Series]) -> list[dict[str, Any]]:
    """The columns that alone predict the label of a subject who was left out, the best first.

    One that is blank for a whole class most likely describes the finding, as a murmur's grade does.
    """
    labelled = design.labels >= 0
    labels = design.labels[labelled]
    weights = None if design.weights is None else design.weights[labelled]
    classes = len(design.classes)
    best: dict[str, dict[str, Any]] = {}  # of a column and its ranges, only the better is reported
    for name, levels in groupings.items():
        column = name.removesuffix(" (range)")
        codes = levels.cat.codes.to_numpy(int)[labelled]
        counts = _confusions_by_level(codes, design.groups[labelled], labels, classes, weights)
        score = float(rates(counts.sum(axis=0))["balanced_accuracy"])
        if score < 1 / classes + LEAST_GAIN or (column in best and score < best[column]["balanced_accuracy"]):
            continue
        interval = rate_intervals(counts, SEARCH_OVERLAP)["balanced_accuracy"]
        if interval[0] > 1 / classes:
            classes_with_values = np.unique(labels[(levels != UNKNOWN).to_numpy()[labelled]])
            best[column] = {"column": name, "balanced_accuracy": score, "interval": interval}
            best[column]["blank_for_a_class"] = len(classes_with_values) < classes
    return sorted(best.values(), key=lambda entry: -entry["balanced_accuracy"])


def within_folds(trials: OutOfFoldIndex, calls: Predictions) -> tuple[float, list[float]]:
    """The balanced accuracy and its interval, when each class of each fold counts alike.

    Pooled, a site that is mostly of one class would be scored by a model of the sites that are mostly not.
    """
    index = trials.index
    classes = len(trials.design.classes)
    weights = index["weight"] / index.groupby(["split", "truth"])["weight"].transform("sum")
    counts = np.zeros((index["group"].max() + 1, classes, classes))
    np.add.at(counts, (index["group"], index["truth"], calls.predicted), weights)
    return float(rates(counts.sum(axis=0))["balanced_accuracy"]), rate_intervals(counts)["balanced_accuracy"]
