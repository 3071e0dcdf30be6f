"""Which segments train and which test. A fold never splits a subject, nor a record of an unknown subject."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Folding, Training, some_folds
from tfpipe.core.errors import InputError
from tfpipe.evaluation.columns import blocks_to_hold_apart, column_named, levels_of
from tfpipe.evaluation.design import Design, Split, auto_metric, positive_class
from tfpipe.evaluation.ordering import record_order
from tfpipe.formats.entries import SUBJECTS_ADVICE
from tfpipe.learn.decide.rates import class_sizes
from tfpipe.learn.decide.timeline import people, weights_of
from tfpipe.study import Evaluation

_NO_SUBJECTS = f"no subjects are known. {SUBJECTS_ADVICE}"
DEFAULT_FOLDS = 10
MOST_STRATIFIED = 250_000
"""The classes of more segments than this are balanced over the folds by counts that are scaled down."""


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
    if (
        positive_class(classes, np.bincount(labels), evaluation.positive) is None
        and evaluation.has_operating_point
    ):
        raise InputError("evaluation: of several classes, name the `positive` one for the operating point.")
    if evaluation.harmonise:
        column_named(table, evaluation.harmonise, "harmonise")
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
    _undivided(table, evaluation, labels, groups, unit)
    return evaluation.folds or min(DEFAULT_FOLDS, fewest)


def _undivided(table: pd.DataFrame, evaluation: Evaluation, labels: Array, groups: Array, unit: str) -> Array:
    """The number (n,) of each row's block, which no fold may divide."""
    test = _fixed_test(table, evaluation, groups, unit)
    if not evaluation.hold_apart:
        return groups
    blocks = blocks_to_hold_apart(table, evaluation.hold_apart, labels, groups)
    if len(np.intersect1d(blocks[test], blocks[~test])):
        raise InputError(
            f"a value of '{evaluation.hold_apart}' is in both train and test, so it cannot be held apart. "
            f"Correct '{evaluation.split_column}', or leave out `hold_apart`."
        )
    return blocks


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
    sites = None
    if column := evaluation.site_column:
        sites = levels_of(column_named(table, column, "hold_apart")).cat.codes.to_numpy(int)
    weights = weights_of(table)
    foldings = [
        Folding(np.r_[folding.fold, -1][labelled_row[units]], labels, folding.classes, units, sites, weights)
        for folding in design.foldings
    ]
    return replace(design, labels=labels, groups=groups, foldings=foldings, weights=weights)


def _split_labelled(table: pd.DataFrame, evaluation: Evaluation, order: list[str], nested: bool) -> Design:
    folds = check_classes(table, evaluation)
    classes, labels, groups, unit = _encode(table, order)
    fixed_test = _fixed_test(table, evaluation, groups, unit)
    weights = weights_of(table)
    # A fixed test set must sway nothing.
    sizes = class_sizes(np.where(fixed_test, -1, labels), len(classes), weights)
    design = Design(
        classes=classes,
        labels=labels,
        groups=groups,
        unit=unit,
        metric=auto_metric(sizes) if evaluation.metric == "auto" else evaluation.metric,
        foldings=[],
        splits=[],
        is_fixed=evaluation.scheme == "fixed",
        positive=positive_class(classes, sizes, evaluation.positive),
        weights=weights,
    )
    inner_folds = evaluation.inner_folds if nested else 0
    if evaluation.within_subjects:
        return _within_subjects(design, table, evaluation, inner_folds)
    undivided = _undivided(table, evaluation, labels, groups, unit)
    for repeat in range(evaluation.repeats):
        random = np.random.RandomState([evaluation.seed, repeat] if repeat else evaluation.seed)
        if evaluation.scheme == "fixed":
            tests = [fixed_test]
        elif evaluation.scheme == "holdout":
            tests = [_hold_out(design, undivided, evaluation.test_share, random, bool(evaluation.hold_apart))]
        else:
            if evaluation.scheme == "leave_one_subject_out" or (
                evaluation.hold_apart and undivided.max() < folds
            ):
                fold = undivided
            else:
                fold = stratified_group_folds(labels, undivided, folds, random, weights)
            if fold.max() > 1:
                _add_cross_validation(design, repeat, fold, inner_folds)
                continue
            tests = [fold == 0, fold == 1]  # one training fold has to be cut further, to give inner folds
        for test in tests:
            inner_units = undivided
            if inner_folds and evaluation.hold_apart and len(np.unique(undivided[~test])) < 2:
                inner_units = groups
                design.warnings[:] = [
                    f"A training set has one value of '{evaluation.hold_apart}' only, so its inner folds "
                    "cannot hold that apart. The scores are honest, but the model's choices may suit that "
                    "value alone."
                ]
            _add_single_split(design, repeat, test, inner_units, inner_folds, random)
    return design


def _within_subjects(design: Design, table: pd.DataFrame, evaluation: Evaluation, inner_folds: int) -> Design:
    """Each subject's records are split as subjects otherwise are. No split trains on one class."""
    subjects = list(pd.Series(design.groups).groupby(design.groups).indices.values())
    column = evaluation.order_column or "record"
    values = dict(zip(table["record"], column_named(table, column, "order_column").astype(str), strict=True))
    if evaluation.scheme == "earlier_to_later":
        order = record_order(
            values, [table["record"].iloc[rows].unique().tolist() for rows in subjects], column
        )
        design.notes.append(order.note)
        design.warnings.extend(order.warnings)
        ranks = table["record"].map(order.ranks).to_numpy()
    else:
        ranks = pd.factorize(table["record"])[0]
    for rows in subjects:
        records = np.unique(ranks[rows], return_inverse=True)[1]
        weights = None if design.weights is None else design.weights[rows]
        subject = replace(
            design, labels=design.labels[rows], groups=records, foldings=[], splits=[], weights=weights
        )
        if not records.any():
            continue
        if evaluation.scheme == "leave_one_record_out":
            _add_cross_validation(subject, 0, records, inner_folds)
        else:
            tested = min(max(round(evaluation.test_share * (records.max() + 1)), 1), records.max())
            test = records > records.max() - tested
            _add_single_split(subject, 0, test, records, inner_folds, np.random.RandomState(evaluation.seed))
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


def _commonest_labels(labels: Array, groups: Array, weights: Array | None) -> tuple[Array, bool]:
    """The commonest label of each group, and whether every group has one label only."""
    counts = np.zeros((groups.max() + 1, labels.max() + 1))
    np.add.at(counts, (groups, labels), 1 if weights is None else weights)
    return counts.argmax(axis=1), bool((np.count_nonzero(counts, axis=1) == 1).all())


def stratified_group_folds(
    labels: Array, groups: Array, folds: int, random: np.random.RandomState, weights: Array | None = None
) -> Array:
    """The fold (n,) of each segment. Folds hold whole `groups`, and about equal shares of each class."""
    groups = np.unique(groups, return_inverse=True)[1]
    group_labels, is_pure = _commonest_labels(labels, groups, weights)
    folds = min(folds, len(group_labels))
    if is_pure or not 2 <= folds <= np.bincount(labels, weights).max():
        shuffled = random.permutation(len(group_labels))
        order = shuffled[np.argsort(group_labels[shuffled], kind="stable")]
        return np.asarray((np.argsort(order) % folds)[groups])
    from sklearn.model_selection import StratifiedGroupKFold

    rows = np.arange(len(labels))
    if weights is not None:
        rows = np.repeat(rows, np.ceil(weights * min(1, MOST_STRATIFIED / weights.sum())).astype(int))
    fold = np.zeros(len(labels), int)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        splitter = StratifiedGroupKFold(folds, shuffle=True, random_state=random)
        for number, (_, test) in enumerate(splitter.split(rows, labels[rows], groups[rows])):
            fold[rows[test]] = number
    return np.unique(fold, return_inverse=True)[1]


def _hold_out(
    design: Design, groups: Array, share: float, random: np.random.RandomState, are_sites: bool
) -> Array:
    """The test rows (bool): `share` of each class's groups, but at least one and never all."""
    group_labels, is_pure = _commonest_labels(design.labels, groups, design.weights)
    if are_sites and not is_pure:  # they are too few to be sorted by their commonest class
        group_labels[:] = 0
    tested: list[int] = []
    for label in np.unique(group_labels):
        members = random.permutation(np.flatnonzero(group_labels == label))
        tested.extend(members[: min(max(round(share * len(members)), 1), len(members) - 1)])
    return np.isin(groups, tested or [random.randint(len(group_labels))])


def _fixed_test(table: pd.DataFrame, evaluation: Evaluation, groups: Array, unit: str) -> Array:
    """The rows (bool) that a fixed split marks as the test set."""
    if not (column := evaluation.split_column):
        return np.zeros(len(table), bool)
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
    fold_labels, _ = _commonest_labels(design.labels, fold, design.weights)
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
    design: Design, repeat: int, test: Array, units: Array, inner_folds: int, random: np.random.RandomState
) -> None:
    """The `test` rows (bool) become fold 0, and the others are cut into inner folds of whole `units`."""
    fold = np.where(test, 0, 1)
    if inner_folds:
        weights = None if design.weights is None else design.weights[~test]
        fold[~test] += stratified_group_folds(
            design.labels[~test], units[~test], inner_folds, random, weights
        )
    folding = Folding(fold, design.labels, len(design.classes))
    training = tuple(range(1, fold.max() + 1))
    pairs = ((tuple(number for number in training if number != other), (other,)) for other in training)
    inner = tuple(pair for pair in pairs if _has_two_classes(folding, pair[0]))
    design.splits.append(Split(repeat, len(design.foldings), training, inner))
    design.foldings.append(folding)
