"""Scores within the groups that the archive's columns make, and columns that give the label away."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.evaluate.columns import MOST_LEVELS, UNKNOWN
from tfpipe.evaluate.folds import Design
from tfpipe.evaluate.metrics import OutOfFoldIndex, rate_intervals
from tfpipe.learn.decide.decision import Predictions
from tfpipe.learn.decide.rates import OVERALL, confusions, rates, roc_auc

COLUMNS = ["column", "value", "subjects", "segments", "classes", *OVERALL, "roc_auc", "low", "high"]
LEAST_GAIN = 0.1
"""Over chance, in balanced accuracy, for a column to be named."""
SEARCH_OVERLAP = 5.0
"""Widens the intervals of columns near chance, since many are tried. See `intervals.OVERLAP`."""


def scores_by_column(
    trials: OutOfFoldIndex, calls: Predictions, groupings: Mapping[str, pd.Series]
) -> pd.DataFrame:
    """A row for each value of each column, or its commonest. `low` and `high` bound the accuracy.

    A group that has one class only has no other score.
    """
    design, rows = trials.design, []
    tested = np.concatenate([design.tested(split) for split in design.splits])
    truth, subjects = design.labels[tested], design.groups[tested]
    for name, levels in groupings.items():
        codes, values = levels.cat.codes.to_numpy()[tested], levels.cat.categories
        people = pd.Series(subjects).groupby(codes).nunique()
        if f"{name} (range)" in groupings or (len(people) > MOST_LEVELS and people.median() < 2):
            continue
        for code in people.nlargest(4 * MOST_LEVELS).index.sort_values():
            own = codes == code
            subject = np.unique(subjects[own], return_inverse=True)[1]
            counts = confusions(subject, truth[own], calls.predicted[own], len(design.classes))
            found, classes = rates(counts.sum(axis=0)), len(np.unique(truth[own]))
            scores = [float(found[key]) if classes > 1 or key == "accuracy" else np.nan for key in OVERALL]
            area, ends = roc_auc(truth[own], calls.scores[own]), rate_intervals(counts)["accuracy"]
            rows.append([name, values[code], people[code], int(own.sum()), classes, *scores, area, *ends])
    return pd.DataFrame(rows, columns=COLUMNS)


def _called_by(level: Array, subject: Array, labels: Array, classes: int) -> Array:
    """Counts (subject, true, predicted), when the other subjects with the same level call each segment.

    A level that they do not have, or that favours no class, calls all classes in equal parts.
    """
    pairs, cell = np.unique(subject * (level.max() + 1) + level, return_inverse=True)
    of_subject, of_level = np.divmod(pairs, level.max() + 1)
    own = np.bincount(cell * classes + labels, minlength=len(pairs) * classes).reshape(-1, classes)
    by_level, by_subject = np.zeros((level.max() + 1, classes)), np.zeros((subject.max() + 1, classes))
    np.add.at(by_level, of_level, own)
    np.add.at(by_subject, of_subject, own)
    shares = (by_level[of_level] - own) / np.maximum(own.sum(axis=0) - by_subject[of_subject], 1)
    called = np.isclose(shares, shares.max(axis=1, keepdims=True))
    counts = np.zeros((len(by_subject), classes, classes))
    np.add.at(counts, of_subject, own[:, :, None] * (called / called.sum(axis=1, keepdims=True))[:, None])
    return counts


def predictive_columns(design: Design, groupings: Mapping[str, pd.Series]) -> list[dict[str, Any]]:
    """The columns that alone predict the label of a subject who was left out, the best first.

    One that is blank for a whole class most likely describes the finding, as a murmur's grade does.
    """
    known, classes, found = design.labels >= 0, len(design.classes), dict[str, dict[str, Any]]()
    for name, levels in groupings.items():
        counts = _called_by(
            levels.cat.codes.to_numpy(int)[known], design.groups[known], design.labels[known], classes
        )
        score = float(rates(counts.sum(axis=0))["balanced_accuracy"])
        if score < max(
            1 / classes + LEAST_GAIN,
            found.get(column := name.removesuffix(" (range)"), {}).get("balanced_accuracy", 0),
        ):
            continue
        if (ends := rate_intervals(counts, SEARCH_OVERLAP)["balanced_accuracy"])[0] > 1 / classes:
            filled = np.unique(design.labels[known & (levels != UNKNOWN).to_numpy()])
            found[column] = {"column": name, "balanced_accuracy": score, "interval": ends}
            found[column]["blank_for_a_class"] = len(filled) < classes
    return sorted(found.values(), key=lambda each: -each["balanced_accuracy"])


def within_folds(trials: OutOfFoldIndex, calls: Predictions) -> tuple[float, list[float]]:
    """The balanced accuracy and its interval, when each class of each fold counts alike.

    Pooled, a site that is mostly of one class would be scored by a model of the sites that are mostly not.
    """
    index, classes = trials.index, len(trials.design.classes)
    weights = 1 / index.groupby(["split", "truth"])["truth"].transform("size").to_numpy()
    counts = np.zeros((index["group"].max() + 1, classes, classes))
    np.add.at(counts, (index["group"], index["truth"], calls.predicted), weights)
    return float(rates(counts.sum(axis=0))["balanced_accuracy"]), rate_intervals(counts)["balanced_accuracy"]
