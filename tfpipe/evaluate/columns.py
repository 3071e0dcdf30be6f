"""The archive's own columns, such as sex, age or site, as groups of segments."""

import re

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.io.dialect import is_missing

OWN_COLUMNS = ("record", "subject", "label", "start")
MOST_LEVELS, RANGES = 12, 4
"""More numbers or dates than the first are also cut into as many ranges as the second."""
UNKNOWN = "unknown"
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([T _]\d.*)?")


def column_named(table: pd.DataFrame, name: str, key: str) -> pd.Series:
    """In any letter case. `key` is the one of [evaluation] that asks for it."""
    columns = {own.lower(): own for own in table if not own.startswith("_")}
    if name.lower() not in columns:
        raise InputError(f"evaluation.{key}: there is no column '{name}'. {suggestion(name, columns)}")
    return table[columns[name.lower()]]


def levels_of(column: pd.Series) -> pd.Series:
    """The values as categories. A date with a time of day counts as its day."""
    codes, values = pd.factorize(column.fillna(""))
    texts = (str(value).strip() for value in values)
    levels = [UNKNOWN if is_missing(t) else day[1] if (day := _DATE.fullmatch(t)) else t for t in texts]
    return pd.Series(pd.Categorical(levels)[codes], column.index)


def _ranges(levels: pd.Series, records: Array) -> pd.Series | None:
    """Ranges of numbers or dates that hold about equally many of `records` (bool), if the levels are such."""
    names = levels.cat.categories.drop(UNKNOWN, errors="ignore").to_series()
    if all(map(_DATE.fullmatch, names)):
        is_day_first = all(re.match(r"\d\d?\D(0?\d|1[0-2])\D", name) for name in names)
        values = pd.to_datetime(names, format="mixed", dayfirst=is_day_first, errors="coerce")
    else:
        values = pd.to_numeric(names.str.replace(",", "."), errors="coerce")
    if values.isna().any():
        return None
    ordered = values.sort_values().index
    counts = levels[records].value_counts()[ordered].to_numpy()
    part = (np.cumsum(counts) - counts / 2) * RANGES // counts.sum()
    words = {own: " to ".join(dict.fromkeys(ordered[part == own][[0, -1]])) for own in np.unique(part)}
    of_level = dict(zip(ordered, map(words.get, part), strict=True)) | {UNKNOWN: UNKNOWN}
    found = pd.Categorical(levels.map(of_level), [*words.values(), UNKNOWN])
    return pd.Series(found.remove_unused_categories(), levels.index)


def groupings(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Each way in which a column divides the segments, as categories. "age (range)" is one of "age"."""
    found, records = {}, ~table["record"].duplicated().to_numpy()
    for name in table:
        if name not in OWN_COLUMNS and not name.startswith("_"):
            found[name] = levels = levels_of(table[name])
            if len(levels.cat.categories) > MOST_LEVELS and (ranges := _ranges(levels, records)) is not None:
                found[f"{name} (range)"] = ranges
    return {name: levels for name, levels in found.items() if len(levels.cat.categories) > 1}


def inseparable(subjects: Array, levels: pd.Series) -> Array:
    """A number (n,) that segments share if a subject or a level, or a chain of those, connects them."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    codes = subjects.max() + 1 + levels.cat.codes.to_numpy(int)
    links = coo_array((np.ones(len(codes)), (subjects, codes)), (codes.max() + 1,) * 2)
    return np.unique(connected_components(links, directed=False)[1][subjects], return_inverse=True)[1]


def blocks_to_hold_apart(table: pd.DataFrame, column: str, labels: Array, subjects: Array) -> Array:
    """What folds must not divide (n,), so that no value of `column` is in both training and test."""
    blocks = inseparable(subjects, levels_of(column_named(table, column, "hold_apart")))
    if not blocks.any():
        raise InputError(
            f"'{column}' cannot be held apart: it has one value, or the same subjects have several."
        )
    if (pd.Series(blocks).groupby(labels).nunique() < 2).any():
        raise InputError(
            f"'{column}' cannot be held apart: a class occurs with one of its values only, so these data "
            "cannot tell the two from each other."
        )
    return blocks
