"""Which recording and which person each segment belongs to, and when it starts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.features.context import neighbours

WEIGHT = "_weight"
"""A column of a table whose rows each stand for so many segments of the archive."""


def weights_of(table: pd.DataFrame) -> Array | None:
    return table[WEIGHT].to_numpy() if WEIGHT in table else None


def segments_by(table: pd.DataFrame, columns: str | list[str]) -> pd.Series:
    """How many segments have each value of the `columns`."""
    groups = table.groupby(columns)
    return groups[WEIGHT].sum() if WEIGHT in table else groups.size()


def people(table: pd.DataFrame) -> Array:
    """A number for each row's subject. A record whose subject is unknown counts as a person of its own."""
    names = ("s" + table["subject"]).where(table["subject"] != "", "r" + table["record"])
    return np.asarray(pd.factorize(names, sort=True)[0])


@dataclass(frozen=True)
class Timeline:
    """Segments in the order of their records and their starts. Records and subjects are numbered from 0."""

    record: Array
    subject: Array
    start: Array
    step: float
    """The usual seconds from one segment to the next."""
    weights: Array | None = None
    """How many segments of the archive each stands for, if these are a sample."""

    @classmethod
    def of(cls, table: pd.DataFrame, step: float) -> "Timeline":
        """From the columns record, subject and start."""
        record = pd.factorize(table["record"])[0]
        return cls(record, people(table), table["start"].to_numpy(float), step, weights_of(table))

    def take(self, rows: Array) -> "Timeline":
        record = np.unique(self.record[rows], return_inverse=True)[1]
        subject = np.unique(self.subject[rows], return_inverse=True)[1]
        weights = None if self.weights is None else self.weights[rows]
        return Timeline(record, subject, self.start[rows], self.step, weights)

    @cached_property
    def firsts(self) -> Array:
        """The first segment of each record."""
        return np.flatnonzero(np.diff(self.record, prepend=-1))

    def around(self, values: Array, steps: int) -> Array:
        """For each of `values` (n, d), the mean of those within `steps` of it in the same record."""
        seconds = (steps + 0.5) * self.step
        clock = self.start + self.record * np.ceil(np.ptp(self.start) + 2 * seconds)
        first, end = neighbours(clock, clock, seconds)
        sums = np.zeros((len(values) + 1, values.shape[1]))
        np.cumsum(values, axis=0, out=sums[1:])
        return np.asarray((sums[end] - sums[first]) / (end - first)[:, None])


def unit_means(unit: Array, values: Array, weights: Array | None = None) -> Array:
    """The mean (unit, d) of the `values` (n, d) that belong to each `unit` (n,), such as a record."""
    weighted = values if weights is None else values * weights[:, None]
    sums = np.transpose([np.bincount(unit, column) for column in weighted.T])
    return np.asarray(sums / np.bincount(unit, weights)[:, None])


def unit_quantiles(unit: Array, values: Array, share: float) -> Array:
    """As `unit_means`, for the value that `share` of a unit's lie below."""
    sizes = np.bincount(unit)
    ranks = np.cumsum(sizes) - sizes + np.rint(share * (sizes - 1)).astype(int)
    return np.transpose([column[np.lexsort((column, unit))[ranks]] for column in values.T])


def unit_labels(unit: Array, labels: Array) -> Array:
    """The one label that each unit's labelled segments have; -1 where they have several, or none."""
    lowest, highest = np.full(unit.max() + 1, np.iinfo(int).max), np.full(unit.max() + 1, -1)
    np.minimum.at(lowest, unit[labels >= 0], labels[labels >= 0])
    np.maximum.at(highest, unit, labels)
    return np.where(lowest == highest, highest, -1)


def mostly_one_label(unit: Array, labels: Array) -> bool:
    """Whether over half of the units that have labels have one only. A night of sleep has no label itself."""
    return bool(2 * np.count_nonzero(unit_labels(unit, labels) >= 0) > len(np.unique(unit[labels >= 0])))
