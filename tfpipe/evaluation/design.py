"""The design of an evaluation: the labels of its segments, and the splits that test them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Folding, Training, one_of_many
from tfpipe.core.errors import InputError, suggestion
from tfpipe.evaluation.intervals import OVERLAP
from tfpipe.io.text import name_key
from tfpipe.learn.decide.rates import class_sizes
from tfpipe.learn.decide.timeline import people, weights_of

UNEVEN = 2.0
"""Classes are uneven when the largest has more than this many times the segments of the smallest."""
NEGATIVE = "normal n absent healthy control negative neg no none false 0 -1 rest background bckg".split()  # noqa: SIM905
"""The usual names of the class without a finding."""


@dataclass(frozen=True)
class Split:
    """One outer training set of `foldings[folding]`, which is tested on all the folds that it lacks."""

    repeat: int
    folding: int
    training: Training
    inner: tuple[tuple[Training, Training], ...]
    """Training and validation folds, all within `training`."""


@dataclass(frozen=True)
class Design:
    """The labels of n segments, and all splits of them. A folding is one assignment of segments to folds."""

    classes: list[str]
    labels: Array
    """(n,), -1 for no label. Such a segment is scored too, since its neighbours' predictions depend on it."""
    groups: Array
    """The number of each segment's subject, or record."""
    unit: str
    """What a group is: "subject" or "record"."""
    metric: str
    foldings: list[Folding]
    splits: list[Split]
    within_subjects: bool = False
    """Whether each folding is of one subject's records, and leaves the other subjects out."""
    is_fixed: bool = False
    """Whether one model is tested, and that very model is kept."""
    positive: int | None = None
    """The class whose sensitivity and specificity are given."""
    weights: Array | None = None
    """How many segments each row stands for, if not one."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def overlap(self) -> float:
        return 1.0 if self.is_fixed else OVERLAP

    @property
    def sizes(self) -> Array:
        """The number of segments in each class."""
        return self.sizes_among(slice(None))

    def sizes_among(self, rows: Array | slice) -> Array:
        weights = None if self.weights is None else self.weights[rows]
        return class_sizes(self.labels[rows], len(self.classes), weights)

    def take(self, rows: Array, weights: Array) -> "Design":
        """The same splits of other segments, which have the records and labels of these `rows`."""
        return replace(
            self,
            labels=self.labels[rows],
            groups=np.unique(self.groups[rows], return_inverse=True)[1],
            foldings=[replace(folding.take(rows), weights=weights) for folding in self.foldings],
            weights=weights,
        )

    @cached_property
    def folds(self) -> Array:
        """The number of each split within its repeat."""
        repeats = np.array([split.repeat for split in self.splits])
        return np.asarray(np.arange(len(repeats)) - np.searchsorted(repeats, repeats))

    def held_out(self, split: Split) -> Array:
        """The rows that a split does not train on, labelled or not."""
        folding = self.foldings[split.folding]
        fold = one_of_many(split.training)
        if fold is None:
            return np.flatnonzero(folding.held_out(split.training))
        if split.folding not in self._rows_by_fold:  # with many folds, one sort beats a search for each
            ends = np.cumsum(np.bincount(folding.fold + 1))
            self._rows_by_fold[split.folding] = np.argsort(folding.fold, kind="stable"), ends
        rows, ends = self._rows_by_fold[split.folding]
        return rows[ends[fold] : ends[fold + 1]].copy()

    @cached_property
    def _rows_by_fold(self) -> dict[int, tuple[Array, Array]]:
        """By folding: the rows in the order of their folds, and where each fold ends, from the fold -1 on."""
        return {}

    def tested(self, split: Split) -> Array:
        """The held-out rows that have a label."""
        rows = self.held_out(split)
        return np.asarray(rows[self.labels[rows] >= 0])

    def of_the_model(self) -> tuple[Folding, Training]:
        """What the saved model is fitted to: a fixed split's training set, or else everything."""
        if self.is_fixed:
            return self.foldings[0], self.splits[0].training
        everything = Folding.whole(self.labels, len(self.classes), self.groups)
        return replace(everything, sites=self.foldings[0].sites, weights=self.weights), (0,)

    def trainings(self, folding: int) -> dict[Training, bool]:
        """Every training set of a folding, and whether it is an outer one."""
        splits = [split for split in self.splits if split.folding == folding]
        inner = {training: False for split in splits for training, _ in split.inner}
        return dict(sorted((inner | {split.training: True for split in splits}).items()))


def positive_class(classes: list[str], sizes: Array, named: str | None) -> int | None:
    """The class that is `named`. Of two it is otherwise the one that is not called normal, or the rarer."""
    if named is not None:
        alike = [name for name in classes if name_key(name) == name_key(named)]
        if named not in classes and len(alike) != 1:
            raise InputError(f"evaluation.positive: '{named}' is no class. {suggestion(named, classes)}")
        return classes.index(named if named in classes else alike[0])
    if len(classes) != 2:
        return None
    return min((1, 0), key=lambda label: (name_key(classes[label]) in NEGATIVE, sizes[label]))


def auto_metric(sizes: Array) -> str:
    """From the segments of each class."""
    return "balanced_accuracy" if sizes.max() > UNEVEN * sizes[sizes > 0].min() else "accuracy"


def one_test(table: pd.DataFrame, classes: list[str], metric: str, positive: int | None) -> Design:
    """For a model that was fitted elsewhere: one split, which tests every row of `table`."""
    labels = pd.Index(classes).get_indexer(table["label"])
    weights = weights_of(table)
    return Design(
        classes=classes,
        labels=labels,
        groups=people(table),
        unit="subject" if (table["subject"] != "").any() else "record",
        metric=auto_metric(class_sizes(labels, len(classes), weights)) if metric == "auto" else metric,
        foldings=[Folding.whole(labels, len(classes))],
        splits=[Split(repeat=0, folding=0, training=(1,), inner=())],
        is_fixed=True,
        positive=positive,
        weights=weights,
    )
