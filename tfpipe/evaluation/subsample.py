"""A bounded sample of a long archive, on which its methods are fitted and chosen.

Subjects are drawn, then their records, and then stretches of those, so that a segment keeps its neighbours.
At each stage those that hold a rare class are preferred, and weights make up for that. Each fold is sampled
by its own labels alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.sampling import evenly
from tfpipe.evaluation.design import Design
from tfpipe.learn.decide.timeline import WEIGHT

STRETCH = 64
OF_A_RECORD = 1024
OF_A_SUBJECT = 2048
"""Fewer subjects and records are drawn rather than fewer segments than these of each."""


class Quota(NamedTuple):
    """Which units are drawn, the `weight` of each, and how many of its `segments` are to be taken."""

    unit: Array
    weight: Array
    segments: Array


def label_counts(table: pd.DataFrame) -> pd.DataFrame:
    """From a row per segment to a row per record and label, which has their count as its weight."""
    return table.groupby(["record", "label"]).size().reset_index(name=WEIGHT)


def choose_records(design: Design, table: pd.DataFrame, most: int) -> pd.DataFrame:
    """The `weight` and `segments` of each `record` that is drawn. `table` is of `label_counts`."""
    record, names = pd.factorize(table["record"])
    counts = _counts(record, design.labels, design.weights)
    firsts = np.unique(record, return_index=True)[1]
    quotas = _choose_within_folds(design, firsts, counts, most, foldings=1)
    drawn = firsts[np.concatenate([quota.unit for quota in quotas])]
    if any(len(np.unique(each.fold[drawn])) < len(np.unique(each.fold)) for each in design.foldings):
        quotas = _choose_within_folds(design, firsts, counts, most, foldings=len(design.foldings))
    unit, weight, segments = map(np.concatenate, zip(*quotas, strict=True))
    chosen = pd.DataFrame({"record": names[unit], "weight": weight, "segments": segments})
    return chosen.iloc[np.argsort(unit)].reset_index(drop=True)


def choose_stretches(labels: Array, most: int) -> tuple[Array, Array]:
    """About `most` rising indices into one record's `labels` (n,), and their weights."""
    stretch = np.arange(len(labels)) // STRETCH
    quota = _share(_counts(stretch, labels), most, STRETCH)
    weights = np.zeros(stretch[-1] + 1)
    weights[quota.unit] = quota.weight
    rows = np.flatnonzero(weights[stretch])
    return rows, weights[stretch[rows]]


def _choose_within_folds(
    design: Design, firsts: Array, counts: Array, most: int, foldings: int
) -> list[Quota]:
    """Records form a cell if they share their site, and their folds in the first so many `foldings`."""
    sites = design.foldings[0].sites
    cell = np.zeros(len(firsts), int) if sites is None else sites[firsts]
    for folding in design.foldings[:foldings]:
        cell = np.unique(cell * (len(firsts) + 1) + folding.fold[firsts] + 1, return_inverse=True)[1]
    budget = _level(np.bincount(cell, counts.sum(axis=1)), most)
    subjects = design.groups[firsts]
    return [
        quota._replace(unit=records[quota.unit])
        for records in _members(cell)
        for quota in _choose_by_subject(subjects[records], counts[records], budget)
    ]


def _choose_by_subject(subjects: Array, counts: Array, most: int) -> Iterator[Quota]:
    """From the `counts` (record, class) of one cell."""
    subject = np.unique(subjects, return_inverse=True)[1]
    by_subject = np.zeros((subject.max() + 1, counts.shape[1]), int)
    np.add.at(by_subject, subject, counts)
    members = _members(subject)
    for number, weight, segments in zip(*_share(by_subject, most, OF_A_SUBJECT), strict=True):
        records = members[number]
        quota = _share(counts[records], segments, OF_A_RECORD)
        yield Quota(records[quota.unit], weight * quota.weight, quota.segments)


def _members(codes: Array) -> list[Array]:
    """The indices that have each of the numbers from 0."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _counts(unit: Array, labels: Array, weights: Array | None = None) -> Array:
    """(unit, 1 + class). The first column counts the segments that have no label."""
    counts = np.zeros((unit.max() + 1, labels.max() + 2), int)
    np.add.at(counts, (unit, labels + 1), 1 if weights is None else weights)
    return counts


def _share(counts: Array, most: int, least: int) -> Quota:
    """Share `most` segments among units with these `counts`, of which each should get `least`.

    The units whose rarest class is the same form a stratum, and the strata get equal shares.
    """
    sizes = counts.sum(axis=1)
    if sizes.sum() <= most:
        return Quota(np.arange(len(sizes)), np.ones(len(sizes)), sizes)
    rarest_first = np.r_[1 + np.argsort(counts[:, 1:].sum(axis=0), kind="stable"), 0]
    strata = _members(np.unique((counts[:, rarest_first] > 0).argmax(axis=1), return_inverse=True)[1])
    of_a_stratum = _level(np.array([sizes[members].sum() for members in strata]), most)
    weights = np.zeros(len(sizes))
    segments = np.zeros(len(sizes), int)
    for members in strata:
        count = round(of_a_stratum / np.minimum(sizes[members], least).mean())
        drawn = members[evenly(len(members), max(count, 1))]
        weights[drawn] = len(members) / len(drawn)
        segments[drawn] = np.minimum(sizes[drawn], _level(sizes[drawn], of_a_stratum))
    units = np.flatnonzero(weights)
    return Quota(units, weights[units], segments[units])


def _level(sizes: Array, most: int) -> int:
    """The size to cut the larger of the `sizes` to, so that they add up to `most`; at least a stretch."""
    ordered = np.sort(sizes)
    shares = (most - np.cumsum(ordered) + ordered) / np.arange(len(ordered), 0, -1)
    return max(int(shares.max()), STRETCH)
