"""Ways in which an archive can flatter a result, such as records that are copies of one another."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from tfpipe.archive import RecordInfo
from tfpipe.core.arrays import Array
from tfpipe.evaluate.folds import DEFAULT_FOLDS, Design
from tfpipe.io.text import name_key, some
from tfpipe.segments.sketch import SKETCH
from tfpipe.study import Evaluation

ALIKE = 0.8
"""Sketches of unrelated segments correlate by 0 ± 0.09."""
MOST_COMPARED = 25_000
APART = 10
"""Segments. Nearer ones may be alike because they overlap."""
TILE = 1024
"""Sketches on each side of one product. The client compares no more than one tile itself."""


class Workers(Protocol):
    @property
    def threads(self) -> int: ...

    def run_all(self, functions: Iterable[Callable[[], Array]]) -> list[Array]: ...


def duplicates(table: pd.DataFrame, workers: Workers | None = None) -> list[tuple[str, str]]:
    """Pairs of records with one content, or where a third of one's segments have a twin in the other.

    Every sketch meets every other, so `workers` share that out. The rows of a record lie together.
    """
    pairs = set()
    owners = table.drop_duplicates("record")
    for _, same in owners[owners.duplicated("_content", keep=False)].groupby("_content")["record"]:
        pairs |= {(same.iloc[0], other) for other in same.iloc[1:]}
    if len(table) > MOST_COMPARED:
        table = table[table.groupby("record").cumcount() < max(1, MOST_COMPARED // len(owners))]
    record, names = pd.factorize(table["record"])
    sketches = np.frombuffer(b"".join(table["_sketch"].tolist()), np.int8).reshape(-1, SKETCH)
    if workers and len(record) > TILE:
        shares = min(workers.threads, len(record) // TILE)
        found = workers.run_all(partial(_twins, sketches, record, own, shares) for own in range(shares))
    else:
        found = [_twins(sketches, record, 0, 1)]
    codes, places = np.unique(np.concatenate([own[0] for own in found]), return_inverse=True)
    counts = np.bincount(places, np.concatenate([own[1] for own in found]))
    (one, other), sizes = np.divmod(codes, len(names)), np.bincount(record)
    alike = 3 * counts >= np.minimum(sizes[one], sizes[other])
    return sorted(pairs.union(zip(names[one[alike]].tolist(), names[other[alike]].tolist(), strict=True)))


def _twins(sketches: Array, record: Array, share: int, shares: int) -> Array:
    """(2, n): pairs of records as one number each, and how many of the first's segments have a twin.

    It looks for the twins of one in `shares` tiles, among the later records.
    """
    unit, sizes = sketches.astype(np.float32), np.bincount(record)
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1)
    for end, size in zip(np.cumsum(sizes)[sizes > APART], sizes[sizes > APART], strict=True):
        unit[end - size : end][_recurring(unit[end - size : end])] = 0
    pairs = [np.empty(0, int)]
    for start in range(share * TILE, len(unit), shares * TILE):
        matches = [np.empty(0, int)]
        for later in range(start, len(unit), TILE):
            here, there = _alike(unit[start : start + TILE], unit[later : later + TILE])
            here, there = here + start, record[there + later]
            matches.append(np.unique((here * len(sizes) + there)[record[here] < there]))
        segment, other = np.divmod(np.unique(np.concatenate(matches)), len(sizes))
        pairs.append(record[segment] * len(sizes) + other)
    return np.array(np.unique(np.concatenate(pairs), return_counts=True))


def _alike(some: Array, others: Array) -> tuple[Array, Array]:
    return np.divmod(np.flatnonzero(some @ others.T > ALIKE), len(others))


def _recurring(unit: Array) -> Array:
    """Which of one record's sketches have a twin well away in that record, as an ECG's beats have.

    Such a segment looks like those of other people too.
    """
    found, step = np.zeros(len(unit), bool), max(1, TILE**2 // len(unit))
    for start in range(0, len(unit), step):
        here, there = _alike(unit[start : start + step], unit)
        found[start + here[np.abs(start + here - there) >= APART]] = True
    return found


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
    """Single letters are codes, such as WFDB's j and J."""
    alike: dict[str, list[str]] = {}
    for name in classes:
        alike.setdefault(name_key(name).rstrip(".,;") if len(name) > 1 else name, []).append(repr(name))
    return [
        f"The classes {' and '.join(names)} differ only in how they are typed, and are kept apart. If they "
        "are one, join them in [archive.classes]."
        for names in alike.values()
        if len(names) > 1
    ]


def _are_apart(fold: int, other: int) -> bool:
    return bool(fold != other and min(fold, other) >= 0)


def pitfalls(
    design: Design, table: pd.DataFrame, facts: Mapping[str, RecordInfo], workers: Workers | None = None
) -> list[str]:
    found = _misspelt(design.classes)
    first = {record: row for row, record in reversed(list(enumerate(table["record"])))}
    apart = [
        f"{a} and {b}"
        for a, b in duplicates(table, workers)
        if any(_are_apart(each.fold[first[a]], each.fold[first[b]]) for each in design.foldings)
    ]
    if apart:
        found.append(
            f"Duplicate or near-duplicate recordings lie on both sides of a fold ({len(apart)} pairs): "
            f"{some(apart, 5)}. The scores are optimistic. Remove the copies, or give them one subject."
        )
    unknown = table["record"][table["subject"] == ""].nunique()
    if unknown:
        which = (
            "No subject ids are known" if design.unit == "record" else f"{unknown} records have no subject id"
        )
        found.append(
            f"{which}, so one person's recordings may lie on both sides of a fold, and the scores may "
            "not hold for a new patient. Put {subject} into `files`, or a subject column into `table`."
        )
    records = table[design.labels >= 0].drop_duplicates(["record", "label"])
    properties = {
        ("sample rate", "Hz"): [
            max(c.sample_rate or 0 for c in facts[name].channels) for name in records["record"]
        ],
        ("length", "s"): [facts[name].seconds for name in records["record"]],
    }
    for (name, unit), values in properties.items():
        for label in design.classes:
            member = (records["label"] == label).to_numpy()
            own, rest = np.array(values)[member], np.array(values)[~member]
            above = (pd.Series(values).rank().to_numpy()[member].mean() - (len(own) + 1) / 2) / len(rest)
            if abs(above - 0.5) > 0.35 and not np.isclose(np.median(own), np.median(rest), rtol=0.02):
                found.append(
                    f"Class '{label}' differs from the others in {name} (median {np.median(own):.5g} {unit} "
                    f"against {np.median(rest):.5g} {unit}). "
                    "A method may learn how it was recorded, not what it is."
                )
                break
    return found
