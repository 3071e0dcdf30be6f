"""Ways in which an archive can flatter a result, such as records that are copies of one another."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from tfpipe.archive import RecordInfo
from tfpipe.core.arrays import Array
from tfpipe.core.sampling import draw, evenly_by_weight
from tfpipe.evaluation.design import Design
from tfpipe.evaluation.folds import DEFAULT_FOLDS
from tfpipe.evaluation.intervals import area_interval
from tfpipe.io.text import name_key, some
from tfpipe.learn.decide.rates import roc_auc
from tfpipe.segments.sketch import SKETCH
from tfpipe.study import Evaluation

ALIKE = 0.8
"""Two sketches match if they correlate by more than this. Unrelated ones correlate by 0 ± 0.09."""
MOST_COMPARED = 25_000
"""With more segments than this, only the first few of each record are compared."""
APART = 10
"""Segments of one record that are fewer positions apart may match because they overlap."""
TILE = 1024
"""Sketches on each side of one matrix product. More than one tile is left to the workers."""
SOME_AREA, CLEAR_AREA = 0.08, 0.35
"""How far a property's own ROC area lies from 0.5. The smaller counts if chance does not explain it."""
MOST_RANKED = 20_000


class Workers(Protocol):
    @property
    def threads(self) -> int: ...

    def run_all(self, functions: Iterable[Callable[[], Array]]) -> list[Array]: ...


def duplicates(table: pd.DataFrame, workers: Workers | None = None) -> list[tuple[str, str]]:
    """Pairs of records with the same content, or where a third of one's segments match some of the other's.

    `table` has a row per segment, with the rows of a record together. Every sketch is compared with every
    other, so the work is shared among `workers`.
    """
    pairs = set()
    records = table.drop_duplicates("record")
    for _, copies in records[records.duplicated("_content", keep=False)].groupby("_content")["record"]:
        pairs |= {(copies.iloc[0], other) for other in copies.iloc[1:]}
    if len(table) > MOST_COMPARED:
        table = table[table.groupby("record").cumcount() < max(1, MOST_COMPARED // len(records))]
    record, names = pd.factorize(table["record"])
    sketches = np.frombuffer(b"".join(table["_sketch"].tolist()), np.int8).reshape(-1, SKETCH)
    count = partial(_count_matches, sketches, record)
    if workers and len(record) > TILE:
        tasks = min(workers.threads, len(record) // TILE)
        parts = workers.run_all(partial(count, task, tasks) for task in range(tasks))
    else:
        parts = [count(0, 1)]
    codes, counts = np.hstack(parts)
    codes, pair = np.unique(codes, return_inverse=True)
    one, other = np.divmod(codes, len(names))
    sizes = np.bincount(record)
    alike = 3 * np.bincount(pair, counts) >= np.minimum(sizes[one], sizes[other])
    return sorted(pairs.union(zip(names[one[alike]].tolist(), names[other[alike]].tolist(), strict=True)))


def _matches(unit: Array, start: int) -> Iterator[tuple[Array, Array]]:
    """Pairs of rows of `unit` (n, SKETCH) that match, as two arrays for each matrix product.

    The first row of a pair lies in the tile that begins at `start`, and the second in that or a later tile.
    """
    for later in range(start, len(unit), TILE):
        is_match = unit[start : start + TILE] @ unit[later : later + TILE].T > ALIKE
        first, second = np.divmod(np.flatnonzero(is_match), is_match.shape[1])
        yield start + first, later + second


def _recurring(unit: Array) -> Array:
    """Which of one record's sketches (bool) match a distant one of that record, as an ECG's beats do.

    Such a segment looks like those of other people too.
    """
    recurs = np.zeros(len(unit), bool)
    for start in range(0, len(unit), TILE):
        for first, second in _matches(unit, start):
            is_distant = second - first >= APART
            recurs[first[is_distant]] = recurs[second[is_distant]] = True
    return recurs


def _count_matches(sketches: Array, record: Array, task: int, tasks: int) -> Array:
    """For pairs of records: how many segments of the earlier record have a match in the later.

    Returns (2, pair): the code `earlier * records + later`, and the count. Each of the `tasks` looks up
    the segments of every `tasks`-th tile.
    """
    unit = sketches.astype(np.float32)
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1)
    sizes = np.bincount(record)
    for end, size in zip(np.cumsum(sizes)[sizes > APART], sizes[sizes > APART], strict=True):
        of_record = unit[end - size : end]
        of_record[_recurring(of_record)] = 0
    records = len(sizes)
    codes = [np.empty(0, int)]
    for start in range(task * TILE, len(unit), tasks * TILE):
        matched = [  # a segment counts once for each later record, however many matches it has there
            np.unique((first * records + record[second])[record[first] < record[second]])
            for first, second in _matches(unit, start)
        ]
        segment, later = np.divmod(np.unique(np.concatenate(matched)), records)
        codes.append(record[segment] * records + later)
    return np.array(np.unique(np.concatenate(codes), return_counts=True))


def few_folds(design: Design, evaluation: Evaluation) -> list[str]:
    """A warning if one small class has cut the usual number of folds to under half."""
    labelled = design.labels >= 0
    members = pd.Series(design.groups[labelled]).groupby(design.labels[labelled]).nunique()
    fewest = int(members.min())
    if evaluation.scheme != "kfold" or evaluation.folds or fewest >= min(DEFAULT_FOLDS / 2, members.max()):
        return []
    return [
        f"Class '{design.classes[members.idxmin()]}' has {fewest} {design.unit}s, so there are "
        f"{fewest} folds and not {DEFAULT_FOLDS}. Each fit sees only {1 - 1 / fewest:.0%} of the data, which "
        f"lowers all scores. Add {design.unit}s, or merge or drop the class in [archive.classes]."
    ]


def _misspelt(classes: Sequence[str]) -> list[str]:
    """Warnings of classes that differ only in spelling. Single letters are codes, such as WFDB's j and J."""
    alike: dict[str, list[str]] = {}
    for name in classes:
        alike.setdefault(name_key(name).rstrip(".,;") if len(name) > 1 else name, []).append(repr(name))
    return [
        f"The classes {' and '.join(names)} differ only in how they are typed, and are kept apart. If they "
        "are one, join them in [archive.classes]."
        for names in alike.values()
        if len(names) > 1
    ]


def separated_duplicates(
    design: Design, table: pd.DataFrame, workers: Workers | None
) -> list[tuple[str, str]]:
    """The `duplicates` that lie in different folds."""
    first_row = {record: row for row, record in reversed(list(enumerate(table["record"])))}
    separated = []
    for one, other in duplicates(table, workers):
        folds = (folding.fold[[first_row[one], first_row[other]]] for folding in design.foldings)
        if any(0 <= pair.min() < pair.max() for pair in folds):
            separated.append((one, other))
    return separated


def _of_copies(pairs: Sequence[tuple[str, str]]) -> list[str]:
    separated = [f"{one} and {other}" for one, other in pairs]
    if not separated:
        return []
    return [
        f"Duplicate or near-duplicate recordings lie on both sides of a fold ({len(separated):,}): "
        f"{some(separated, 5)}. The scores are optimistic. Remove the copies, or give them one subject."
    ]


def _unknown_subjects(design: Design, table: pd.DataFrame, advice: str) -> list[str]:
    unknown = table["record"][table["subject"] == ""].nunique()
    if not unknown:
        return []
    which = "No subject ids are known" if design.unit == "record" else f"{unknown} records have no subject id"
    return [
        f"{which}, so one person's recordings may lie on both sides of a fold, and the scores may "
        f"not hold for a new patient. {advice}"
    ]


def _recorded_differently(design: Design, rows: Array, values: Array, name: str, unit: str) -> str | None:
    """Words for the first class that a property gives away. It has these `values` in some labelled `rows`."""
    weights = None if design.weights is None else design.weights[rows]
    for number, label in enumerate(design.classes):
        member = design.labels[rows] == number
        scores = np.column_stack([-values, values])
        area = roc_auc(member * 1, scores, weights)
        if not abs(area - 0.5) > SOME_AREA:
            continue
        low, high = area_interval(design.groups[rows], member * 1, scores, overlap=1, weights=weights)
        if abs(area - 0.5) <= CLEAR_AREA and low <= 0.5 <= high:
            continue
        sides = [
            values[side] if weights is None else values[side][evenly_by_weight(weights[side], MOST_RANKED)]
            for side in (member, ~member)
        ]
        for average in (np.median, np.mean):
            inside, outside = map(average, sides)
            if not np.isclose(inside, outside, rtol=0.02):
                return (
                    f"Class '{label}' differs from the others in {name} ({average.__name__} "
                    f"{inside:.4g}{unit} against {outside:.4g}{unit}), which alone gives a ROC area of "
                    f"{max(area, 1 - area):.2f}."
                )
    return None


def _of_the_set_up(
    design: Design, table: pd.DataFrame, infos: Mapping[str, RecordInfo], in_context: bool
) -> list[str]:
    """Warnings of what tells the classes apart without the signal."""
    rows, _ = draw(design.labels, MOST_RANKED)
    records = table["record"].iloc[rows].tolist()
    general = "A method may learn how it was recorded, not what it is."
    of_length = (
        "A method sees each segment beside the rest of its recording, and can tell from that how many "
        "segments or beats there are. Cut the recordings to one length."
    )
    of_count = (
        'With baseline = "subject" a method can tell how many records a person has, and so can a score by '
        "subject. Take equally many of each person."
    )
    rates = [max(channel.sample_rate or 0 for channel in infos[name].channels) for name in records]
    counts = table["record"].groupby(design.groups).nunique()[design.groups[rows]]
    properties = [
        (rates, "sample rate", " Hz", general),
        ([infos[name].seconds for name in records], "length", " s", of_length if in_context else general),
        (
            [] if design.within_subjects else counts,
            "the number of records that its subjects have",
            "",
            of_count,
        ),
    ]
    return [
        f"{words} {consequence}"
        for values, name, unit, consequence in properties
        if len(values)
        and (words := _recorded_differently(design, rows, np.asarray(values, float), name, unit))
    ]


def pitfalls(
    design: Design,
    table: pd.DataFrame,
    infos: Mapping[str, RecordInfo],
    *,
    copies: Sequence[tuple[str, str]],
    in_context: bool,
    subjects_advice: str,
) -> list[str]:
    """Warnings about the segments of `table`, which are those of `design`."""
    return [
        *_misspelt(design.classes),
        *_of_copies(copies),
        *_unknown_subjects(design, table, subjects_advice),
        *_of_the_set_up(design, table, infos, in_context),
    ]
