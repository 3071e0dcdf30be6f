"""Which segments train and which test. A fold never splits a subject, nor a record of an unknown subject."""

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
from tfpipe.formats.entries import SUBJECTS_ADVICE
from tfpipe.learn.decide.timeline import people
from tfpipe.study import Evaluation

_NO_SUBJECTS = f"no subjects are known. {SUBJECTS_ADVICE}"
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

    @property
    def sizes(self) -> Array:
        """The number of segments in each class."""
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.classes))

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

    def trainings(self, folding: int) -> dict[Training, bool]:
        """Every training set of a folding, and whether it is an outer one."""
        splits = [split for split in self.splits if split.folding == folding]
        inner = {training: False for split in splits for training, _ in split.inner}
        return dict(sorted((inner | {split.training: True for split in splits}).items()))


def _encode(table: pd.DataFrame, order: list[str]) -> tuple[list[str], Array, Array, str]:
    """The `classes`, `labels`, `groups` and `unit` of a Design, for labelled rows."""
    present = set(table["label"])
    classes = [name for name in order if name in present] + sorted(present - set(order))
    labels = pd.Categorical(table["label"], classes).codes.astype(int)
    unit = "subject" if (table["subject"] != "").any() else "record"
    return classes, labels, people(table), unit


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
    classes, labels, groups, unit = _encode(table, [])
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
    fewest = int(members.min())
    smallest = classes[members.idxmin()]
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
    groups = people(table)
    labels = np.full(len(table), -1)
    labels[labelled] = design.labels
    # Every row takes the fold of a labelled row of its unit. A unit without one gets the fold -1.
    units = pd.factorize(table["record"])[0] if design.within_subjects else groups
    labelled_row = np.full(units.max() + 1, -1)
    labelled_row[units[labelled]] = np.arange(labelled.sum())
    foldings = [
        Folding(np.r_[folding.fold, -1][labelled_row[units]], labels, folding.classes, units)
        for folding in design.foldings
    ]
    return replace(design, labels=labels, groups=groups, foldings=foldings)


def _split_labelled(table: pd.DataFrame, evaluation: Evaluation, order: list[str], nested: bool) -> Design:
    folds = check_classes(table, evaluation)
    classes, labels, groups, unit = _encode(table, order)
    fixed_test = np.zeros(len(table), bool)
    if evaluation.scheme == "fixed":
        fixed_test = _fixed_test(table, str(evaluation.split_column), groups, unit)
    metric: str = evaluation.metric
    if metric == "auto":  # the thresholds follow the metric, so it must not depend on a fixed test set
        sizes = np.unique_counts(labels[~fixed_test]).counts
        metric = "balanced_accuracy" if sizes.max() > UNEVEN * sizes.min() else "accuracy"
    design = Design(
        classes=classes, labels=labels, groups=groups, unit=unit, metric=metric, foldings=[], splits=[]
    )
    inner_folds = evaluation.inner_folds if nested else 0
    if evaluation.within_subjects:
        return _within_subjects(design, table, evaluation, inner_folds)
    for repeat in range(evaluation.repeats):
        random = np.random.RandomState([evaluation.seed, repeat] if repeat else evaluation.seed)
        if evaluation.scheme == "fixed":
            tests = [fixed_test]
        elif evaluation.scheme == "holdout":
            tests = [_hold_out(labels, groups, evaluation.test_share, random)]
        else:
            undivided = groups
            if evaluation.hold_apart:
                undivided = blocks_to_hold_apart(table, evaluation.hold_apart, labels, groups)
            if evaluation.scheme == "leave_one_subject_out":
                fold = groups
            else:
                fold = stratified_group_folds(labels, undivided, folds, random)
            if fold.max() > 1:
                _add_cross_validation(design, repeat, fold, inner_folds)
                continue
            tests = [fold == 0, fold == 1]  # one training fold has to be cut further, to give inner folds
        for test in tests:
            _add_single_split(design, repeat, test, inner_folds, random)
    return design


def _within_subjects(design: Design, table: pd.DataFrame, evaluation: Evaluation, inner_folds: int) -> Design:
    """Each subject's records are split as subjects otherwise are. No split trains on one class."""
    for rows in pd.Series(design.groups).groupby(design.groups).indices.values():
        records = _record_order(table.iloc[rows], evaluation.order_column)
        subject = replace(design, labels=design.labels[rows], groups=records, foldings=[], splits=[])
        if not records.any():
            continue
        if evaluation.scheme == "leave_one_record_out":
            _add_cross_validation(subject, 0, records, inner_folds)
        else:
            tested = min(max(round(evaluation.test_share * (records.max() + 1)), 1), records.max())
            test = records > records.max() - tested
            _add_single_split(subject, 0, test, inner_folds, np.random.RandomState(evaluation.seed))
        (folding,) = subject.foldings
        if splits := [split for split in subject.splits if _has_two_classes(folding, split.training)]:
            fold = np.full(len(table), -1)
            fold[rows] = folding.fold
            design.splits.extend(replace(split, folding=len(design.foldings)) for split in splits)
            design.foldings.append(Folding(fold, design.labels, len(design.classes)))
    if not design.splits:
        raise InputError(
            f'scheme = "{evaluation.scheme}" needs a subject with several records, of which those to '
            "train on have two classes. No subject has that."
        )
    return replace(design, within_subjects=True)


def _record_order(rows: pd.DataFrame, column: str | None) -> Array:
    """The number of each row's record, in the order of a column or of the names. Run 10 comes after run 9."""
    values = dict(zip(rows["record"], column_named(rows, column or "record", "order_column"), strict=True))
    if blank := [name for name, value in values.items() if not value]:
        raise InputError(f"evaluation.order_column: {blank[0]} has no '{column}'. Fill it in.")
    keys = {
        name: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(value)), name)
        for name, value in values.items()
    }
    numbers = {name: number for number, name in enumerate(sorted(keys, key=keys.__getitem__))}
    return np.asarray(rows["record"].map(numbers), int)


def _commonest_labels(labels: Array, groups: Array) -> tuple[Array, bool]:
    """The commonest label of each group, and whether every group has one label only."""
    counts = np.zeros((groups.max() + 1, labels.max() + 1), int)
    np.add.at(counts, (groups, labels), 1)
    return counts.argmax(axis=1), bool((np.count_nonzero(counts, axis=1) == 1).all())


def stratified_group_folds(labels: Array, groups: Array, folds: int, random: np.random.RandomState) -> Array:
    """The fold (n,) of each segment. Folds hold whole `groups`, and about equal shares of each class."""
    groups = np.unique(groups, return_inverse=True)[1]
    group_labels, is_pure = _commonest_labels(labels, groups)
    folds = min(folds, len(group_labels))
    if is_pure or np.bincount(labels).max() < folds:
        shuffled = random.permutation(len(group_labels))
        order = shuffled[np.argsort(group_labels[shuffled], kind="stable")]
        return np.asarray((np.argsort(order) % folds)[groups])
    from sklearn.model_selection import StratifiedGroupKFold

    fold = np.zeros(len(labels), int)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        splitter = StratifiedGroupKFold(folds, shuffle=True, random_state=random)
        for number, (_, test) in enumerate(splitter.split(labels, labels, groups)):
            fold[test] = number
    return np.unique(fold, return_inverse=True)[1]


def _hold_out(labels: Array, groups: Array, share: float, random: np.random.RandomState) -> Array:
    """The test rows (bool): `share` of each class's groups, but at least one and never all."""
    group_labels, _ = _commonest_labels(labels, groups)
    tested: list[int] = []
    for label in np.unique(group_labels):
        members = random.permutation(np.flatnonzero(group_labels == label))
        tested.extend(members[: min(max(round(share * len(members)), 1), len(members) - 1)])
    return np.isin(groups, tested or [random.randint(len(group_labels))])


def _fixed_test(table: pd.DataFrame, column: str, groups: Array, unit: str) -> Array:
    """The rows (bool) that `column` marks as the test set."""
    side = column_named(table, column, "split_column").astype(str).str.strip().str.lower()
    side = side.replace({"training": "train", "testing": "test"})
    if set(side) != {"train", "test"}:
        raise InputError(
            f"column '{column}' must hold train and test, but holds {sorted(set(side))}. Correct it."
        )
    test: Array = (side == "test").to_numpy()
    both = np.intersect1d(groups[test], groups[~test])
    if len(both):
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
    all_folds = range(fold.max() + 1)
    fold_labels, _ = _commonest_labels(design.labels, fold)
    block = np.argsort(np.argsort(fold_labels, kind="stable")) % max(blocks, 1)
    members = [tuple(np.flatnonzero(block == number).tolist()) for number in range(blocks)]

    @cache
    def without_blocks(one: int, other: int) -> Training | None:
        training = some_folds(tuple(np.flatnonzero((block != one) & (block != other)).tolist()))
        return training if _has_two_classes(folding, training) else None

    for test, test_block in enumerate(block.tolist()):
        inner = []
        for other, folds in enumerate(members):
            validation = some_folds(folds, test if other == test_block else None)
            if validation and (training := without_blocks(min(test_block, other), max(test_block, other))):
                inner.append((training, validation))
        design.splits.append(Split(repeat, len(design.foldings), some_folds(all_folds, test), tuple(inner)))
    design.foldings.append(folding)


def _add_single_split(
    design: Design, repeat: int, test: Array, inner_folds: int, random: np.random.RandomState
) -> None:
    """The `test` rows (bool) become fold 0, and the others are cut into the inner folds."""
    fold = np.where(test, 0, 1)
    if inner_folds:
        fold[~test] += stratified_group_folds(design.labels[~test], design.groups[~test], inner_folds, random)
    folding = Folding(fold, design.labels, len(design.classes))
    training = tuple(range(1, fold.max() + 1))
    pairs = ((tuple(number for number in training if number != other), (other,)) for other in training)
    inner = tuple(pair for pair in pairs if _has_two_classes(folding, pair[0]))
    design.splits.append(Split(repeat, len(design.foldings), training, inner))
    design.foldings.append(folding)
