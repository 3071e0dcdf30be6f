"""Which differences between methods are real, and the shuffled labels of a permutation test."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import stdtr

from tfpipe.core.arrays import Array
from tfpipe.learn.decide.timeline import people

LEVEL = 0.05


def corrected_p(differences: Array, test_over_training: float) -> Array:
    """Two-sided p of paired differences (method, split), by Nadeau and Bengio's corrected t-test.

    Training sets overlap, so the splits are not independent: the plain test's variance is too small.
    """
    splits = differences.shape[1]
    if splits < 2:
        return np.full(len(differences), np.nan)
    error = np.sqrt(differences.var(axis=1, ddof=1) * (1 / splits + test_over_training))
    mean = np.abs(differences.mean(axis=1))
    statistic = np.divide(mean, error, out=np.where(mean > 1e-12, np.inf, 0.0), where=error > 1e-12)
    p: Array = 2 * stdtr(splits - 1, -statistic)
    return p


def holm(p: Array) -> Array:
    """Holm's adjustment for making all these comparisons."""
    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return adjusted


def stability(bands: Array) -> float:
    """The mean overlap (weighted Jaccard index) between what two splits keep; `bands` is (split, ...)."""
    pairs = list(combinations(bands[:50].astype(float), 2))
    if not pairs:
        return np.nan
    return float(np.mean([np.minimum(*pair).sum() / np.maximum(*pair).sum() for pair in pairs]))


def shuffled_labels(table: pd.DataFrame, random: np.random.Generator) -> Array:
    """Shuffled labels for rows (record, subject, label) sorted by record and start. Blank ones stay blank.

    Subjects with one label exchange theirs. So do the records of a subject with several. Within a record
    that has several, the labels are rotated in time, which keeps the length of their runs.
    """
    labels = table["label"].to_numpy(object, copy=True)
    labelled = np.flatnonzero(table["label"] != "")
    rows = pd.DataFrame(
        {"person": people(table), "record": pd.factorize(table["record"])[0], "label": labels}
    )
    rows = rows.iloc[labelled].reset_index(drop=True)
    is_mixed = rows.groupby("record")["label"].transform("nunique") > 1
    has_several = rows.groupby("person")["label"].transform("nunique") > 1
    for _, in_record in rows[is_mixed].groupby("record")["label"]:
        labels[labelled[in_record.index]] = np.roll(in_record.to_numpy(), random.integers(len(in_record)))
    exchanges = [(group, "record") for _, group in rows[has_several & ~is_mixed].groupby("person")]
    for group, unit in [*exchanges, (rows[~has_several], "person")]:
        _, first, number = np.unique(group[unit], return_index=True, return_inverse=True)
        labels[labelled[group.index]] = random.permutation(group["label"].to_numpy()[first])[number]
    return np.asarray(labels)
