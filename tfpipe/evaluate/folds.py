"""Who is tested when. A fold never splits a subject, nor a record whose subject is unknown."""

import re
import warnings
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Folding, Training, one_of_many, some_folds
from tfpipe.core.errors import InputError
from tfpipe.evaluate.columns import blocks_to_hold_apart, column_named
from tfpipe.learn.decide.timeline import people
from tfpipe.study import Evaluation

_NO_SUBJECTS = "no subjects are known. Put {subject} into `files`, or a subject column into `table`."
DEFAULT_FOLDS = 10
UNEVEN = 2.0
"""Classes are uneven when the largest has more than this many times the segments of the smallest."""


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
    classes: list[str]
    labels: Array
    """-1 for a segment without one. It is scored with its group, since its neighbours' calls depend on it."""
    groups: Array
    """The number of each segment's subject, or record."""
    unit: str
    """What a group is: "subject" or "record"."""
    metric: str
    foldings: list[Folding]
    splits: list[Split]
    within_subjects: bool = False
    """Whether each folding is of one subject's records, and leaves the other subjects out."""

    @property
    def sizes(self) -> Array:
        """The number of segments in each class."""
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.classes))

    def held_out(self, split: Split) -> Array:
        if (fold := one_of_many(split.training)) is None:
            return np.flatnonzero(self.foldings[split.folding].held_out(split.training))
        if split.folding not in self._rows_by_fold:
            folds = self.foldings[split.folding].fold
            self._rows_by_fold[split.folding] = (
                np.argsort(folds, kind="stable"),
                np.cumsum(np.bincount(folds + 1)),
            )
        rows, ends = self._rows_by_fold[split.folding]
        return rows[ends[fold] : ends[fold + 1]].copy()

    @cached_property
    def _rows_by_fold(self) -> dict[int, tuple[Array, Array]]:
        """By folding: the rows in the order of their folds, and where each fold ends, from the fold -1 on."""
        return {}

    def tested(self, split: Split) -> Array:
        rows = self.held_out(split)
        return np.asarray(rows[self.labels[rows] >= 0])

    def trainings(self, folding: int) -> dict[Training, bool]:
        """Every training set of a folding, and whether it is an outer one."""
        own = [split for split in self.splits if split.folding == folding]
        inner = {training: False for split in own for training, _ in split.inner}
        return dict(sorted((inner | {split.training: True for split in own}).items()))


def _numbered(table: pd.DataFrame, order: list[str]) -> tuple[list[str], Array, Array, str]:
    present = set(table["label"])
    classes = [name for name in order if name in present] + sorted(present - set(order))
    labels = pd.Categorical(table["label"], classes).codes.astype(int)
    return classes, labels, people(table), "subject" if (table["subject"] != "").any() else "record"


def of_labelled_people(table: pd.DataFrame) -> Array:
    """Which rows (bool) belong to a subject, or record, that has a label somewhere."""
    groups = people(table)
    return np.isin(groups, groups[(table["label"] != "").to_numpy()])


def check_classes(table: pd.DataFrame, evaluation: Evaluation) -> int:
    """Raise unless the labelled rows (record, subject, label) can be split. Returns the number of folds."""
    if table.empty:
        raise InputError(
            "no recording has a label. Put {label} into `files`, or name a `table` or [archive.events]. "
            "`tfpipe ingest` needs no labels."
        )
    classes, labels, groups, unit = _numbered(table, [])
    if len(classes) < 2:
        raise InputError(
            f"there is one class only, '{classes[0]}'. A comparison needs two or more: "
            "check `files` and [archive.classes]."
        )
    if evaluation.within_subjects:
        if unit != "subject":
            raise InputError(_NO_SUBJECTS)
        return 0
    members = pd.Series(groups).groupby(labels).nunique()
    fewest, smallest = int(members.min()), classes[members.idxmin()]
    if fewest < 2:
        raise InputError(
            f"class '{smallest}' has one {unit}, which cannot be in both the training and the test folds. "
            f"Add {unit}s, or merge or drop the class in [archive.classes]."
        )
    if (evaluation.folds or 0) > fewest:
        raise InputError(
            f"there are {evaluation.folds} folds, but class '{smallest}' has {fewest} {unit}s. "
            f"Set `folds` to {fewest} or fewer in [evaluation]."
        )
    if evaluation.scheme == "leave_one_subject_out" and unit != "subject":
        raise InputError(_NO_SUBJECTS)
    if evaluation.scheme == "fixed":
        _fixed_test(table, str(evaluation.split_column), groups, unit)
    if evaluation.hold_apart:
        blocks_to_hold_apart(table, evaluation.hold_apart, labels, groups)
    return evaluation.folds or min(DEFAULT_FOLDS, fewest)


def make_design(table: pd.DataFrame, evaluation: Evaluation, order: list[str], nested: bool) -> Design:
    """Split the rows of `table`. Classes come in `order`, and those that it lacks after them by name.

    The labelled rows make the folds. Each of the others must share its subject, or record, with one of them.
    """
    labelled = (table["label"] != "").to_numpy()
    design = _split_labelled(table[labelled].reset_index(drop=True), evaluation, order, nested)
    groups, labels = people(table), np.full(len(table), -1)
    labels[labelled] = design.labels
    units = pd.factorize(table["record"])[0] if design.within_subjects else groups
    one_of_unit = np.full(units.max() + 1, -1)  # and so the fold -1, for a record without any label
    one_of_unit[units[labelled]] = np.arange(labelled.sum())
    foldings = [
        Folding(np.r_[each.fold, -1][one_of_unit[units]], labels, each.classes, units)
        for each in design.foldings
    ]
    return replace(design, labels=labels, groups=groups, foldings=foldings)


def _split_labelled(table: pd.DataFrame, evaluation: Evaluation, order: list[str], nested: bool) -> Design:
    folds = check_classes(table, evaluation)
    classes, labels, groups, unit = _numbered(table, order)
    sizes = np.bincount(labels)
    if evaluation.scheme == "fixed":  # the thresholds follow the metric, which must not follow the test set
        sizes = np.unique_counts(
            labels[~_fixed_test(table, str(evaluation.split_column), groups, unit)]
        ).counts
    uneven = "balanced_accuracy" if sizes.max() > UNEVEN * sizes.min() else "accuracy"
    design = Design(
        classes, labels, groups, unit, uneven if evaluation.metric == "auto" else evaluation.metric, [], []
    )
    blocks = evaluation.inner_folds if nested else 0
    if evaluation.within_subjects:
        return _within_subjects(design, table, evaluation, blocks)
    for repeat in range(evaluation.repeats):
        random = np.random.RandomState([evaluation.seed, repeat] if repeat else evaluation.seed)
        if evaluation.scheme == "fixed":
            tests = [_fixed_test(table, str(evaluation.split_column), groups, unit)]
        elif evaluation.scheme == "holdout":
            tests = [_hold_out(labels, groups, evaluation.test_share, random)]
        else:
            whole = groups
            if evaluation.hold_apart:
                whole = blocks_to_hold_apart(table, evaluation.hold_apart, labels, groups)
            fold = (
                groups
                if evaluation.scheme == "leave_one_subject_out"
                else stratified_group_folds(labels, whole, folds, random)
            )
            if fold.max() > 1:
                _add_cross_validation(design, repeat, fold, blocks)
                continue
            tests = [fold == 0, fold == 1]
        for test in tests:
            _add_single_split(design, repeat, test, blocks, random)
    return design


def _within_subjects(design: Design, table: pd.DataFrame, evaluation: Evaluation, blocks: int) -> Design:
    """Each subject's records are split as subjects otherwise are. No split trains on one class."""
    for rows in pd.Series(design.groups).groupby(design.groups).indices.values():
        records = _in_order(table.iloc[rows], evaluation.order_column)
        own = replace(design, labels=design.labels[rows], groups=records, foldings=[], splits=[])
        if not records.any():
            continue
        if evaluation.scheme == "leave_one_record_out":
            _add_cross_validation(own, 0, records, blocks)
        else:
            later = min(max(round(evaluation.test_share * (records.max() + 1)), 1), records.max())
            _add_single_split(
                own, 0, records > records.max() - later, blocks, np.random.RandomState(evaluation.seed)
            )
        (folding,), fold = own.foldings, np.full(len(table), -1)
        if splits := [each for each in own.splits if _has_two_classes(folding, each.training)]:
            fold[rows] = folding.fold
            design.splits.extend(replace(each, folding=len(design.foldings)) for each in splits)
            design.foldings.append(Folding(fold, design.labels, len(design.classes)))
    if not design.splits:
        raise InputError(
            f'scheme = "{evaluation.scheme}" needs a subject with several records, of which those to '
            "train on "
            "have two classes. No subject has that."
        )
    return replace(design, within_subjects=True)


def _in_order(rows: pd.DataFrame, column: str | None) -> Array:
    """The number of each row's record, in the order of a column or of the names. Run 10 comes after run 9."""
    values = dict(zip(rows["record"], column_named(rows, column or "record", "order_column"), strict=True))
    if blank := [name for name, value in values.items() if not value]:
        raise InputError(f"evaluation.order_column: {blank[0]} has no '{column}'. Fill it in.")
    keys = {
        name: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(value)), name)
        for name, value in values.items()
    }
    places = {name: place for place, name in enumerate(sorted(keys, key=keys.__getitem__))}
    return np.asarray(rows["record"].map(places), int)


def _commonest(labels: Array, groups: Array) -> tuple[Array, bool]:
    """The commonest label of each group, and whether every group has one label only."""
    counts = np.zeros((groups.max() + 1, labels.max() + 1), int)
    np.add.at(counts, (groups, labels), 1)
    return counts.argmax(axis=1), bool((np.count_nonzero(counts, axis=1) == 1).all())


def stratified_group_folds(labels: Array, groups: Array, folds: int, random: np.random.RandomState) -> Array:
    """Stratified folds of whole groups."""
    groups = np.unique(groups, return_inverse=True)[1]
    of_group, pure = _commonest(labels, groups)
    folds = min(folds, len(of_group))
    if pure or np.bincount(labels).max() < folds:
        shuffled = random.permutation(len(of_group))
        order = shuffled[np.argsort(of_group[shuffled], kind="stable")]
        dealt: Array = (np.argsort(order) % folds)[groups]
        return dealt
    from sklearn.model_selection import StratifiedGroupKFold

    fold = np.zeros(len(labels), int)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        splitter = StratifiedGroupKFold(folds, shuffle=True, random_state=random)
        for number, (_, test) in enumerate(splitter.split(labels, labels, groups)):
            fold[test] = number
    return np.unique(fold, return_inverse=True)[1]


def _hold_out(labels: Array, groups: Array, share: float, random: np.random.RandomState) -> Array:
    of_group, _ = _commonest(labels, groups)
    tested: list[int] = []
    for label in np.unique(of_group):
        members = random.permutation(np.flatnonzero(of_group == label))
        tested.extend(members[: min(max(round(share * len(members)), 1), len(members) - 1)])
    return np.isin(groups, tested or [random.randint(len(of_group))])


def _fixed_test(table: pd.DataFrame, column: str, groups: Array, unit: str) -> Array:
    side = column_named(table, column, "split_column").astype(str).str.strip().str.lower()
    side = side.replace({"training": "train", "testing": "test"})
    if set(side) != {"train", "test"}:
        raise InputError(
            f"column '{column}' must hold train and test, but holds {sorted(set(side))}. Correct it."
        )
    test: Array = (side == "test").to_numpy()
    if len(both := np.intersect1d(groups[test], groups[~test])):
        name = table[unit].to_numpy()[groups == both[0]][0]
        raise InputError(f"{unit} '{name}' is in both train and test. Put each {unit} on one side.")
    return test


def _has_two_classes(folding: Folding, training: Training) -> bool:
    return bool(np.count_nonzero(folding.counts(training)) > 1)


def _add_cross_validation(design: Design, repeat: int, fold: Array, blocks: int) -> None:
    """Inner folds are blocks of outer folds, and an inner fit leaves out the test fold's whole block.

    So five blocks need 15 inner fits in all, however many folds there are.
    """
    folding = Folding(fold, design.labels, len(design.classes))
    every = range(fold.max() + 1)
    block = np.argsort(np.argsort(_commonest(design.labels, fold)[0], kind="stable")) % max(blocks, 1)
    members = [tuple(np.flatnonzero(block == number).tolist()) for number in range(blocks)]

    @cache
    def without_blocks(one: int, other: int) -> Training | None:
        training = some_folds(tuple(np.flatnonzero((block != one) & (block != other)).tolist()))
        return training if _has_two_classes(folding, training) else None

    for test, own in enumerate(block.tolist()):
        inner = []
        for other, folds in enumerate(members):
            validation = some_folds(folds, test if other == own else None)
            if validation and (training := without_blocks(min(own, other), max(own, other))):
                inner.append((training, validation))
        design.splits.append(Split(repeat, len(design.foldings), some_folds(every, test), tuple(inner)))
    design.foldings.append(folding)


def _add_single_split(
    design: Design, repeat: int, test: Array, blocks: int, random: np.random.RandomState
) -> None:
    fold = np.zeros(len(test), int)
    fold[~test] = (
        1 + stratified_group_folds(design.labels[~test], design.groups[~test], blocks, random)
        if blocks
        else 1
    )
    folding = Folding(fold, design.labels, len(design.classes))
    training = tuple(range(1, fold.max() + 1))
    pairs = ((tuple(f for f in training if f != other), (other,)) for other in training)
    inner = tuple(pair for pair in pairs if _has_two_classes(folding, pair[0]))
    design.splits.append(Split(repeat, len(design.foldings), training, inner))
    design.foldings.append(folding)
