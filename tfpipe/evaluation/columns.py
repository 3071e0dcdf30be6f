"""The archive's own columns, such as sex, age or site, as groups of segments."""

import re

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.io.dialect import is_missing

BUILT_IN_COLUMNS = ("record", "subject", "label", "start")
MOST_LEVELS = 12
RANGES = 4
"""A column with more than MOST_LEVELS numbers or dates is also cut into this many ranges."""
UNKNOWN = "unknown"
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([T _]\d.*)?")


def column_named(table: pd.DataFrame, name: str, key: str) -> pd.Series:
    """The column `name`, in any letter case. `key` is the key of [evaluation] that names it."""
    columns = {column.lower(): column for column in table if not column.startswith("_")}
    if name.lower() not in columns:
        raise InputError(f"evaluation.{key}: there is no column '{name}'. {suggestion(name, columns)}")
    return table[columns[name.lower()]]


def level_of(text: str) -> str:
    """A date with a time of day counts as its day."""
    text = text.strip()
    if is_missing(text):
        return UNKNOWN
    date = _DATE.fullmatch(text)
    return date[1] if date else text


def levels_of(column: pd.Series) -> pd.Series:
    """The values as categories."""
    codes, values = pd.factorize(column.fillna(""))
    levels = [level_of(str(value)) for value in values]
    return pd.Series(pd.Categorical(levels)[codes], column.index)


def _ranges(levels: pd.Series, records: Array) -> pd.Series | None:
    """Ranges that hold about equally many of the rows `records` (bool). None unless numbers or dates."""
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
    titles = {
        number: " to ".join(dict.fromkeys(ordered[part == number][[0, -1]])) for number in np.unique(part)
    }
    title_of_level = dict(zip(ordered, map(titles.get, part), strict=True)) | {UNKNOWN: UNKNOWN}
    ranges = pd.Categorical(levels.map(title_of_level), [*titles.values(), UNKNOWN])
    return pd.Series(ranges.remove_unused_categories(), levels.index)


def groupings(table: pd.DataFrame) -> dict[str, pd.Series]:
    """The segments' categories by each column that varies. A column "age" may also give "age (range)"."""
    columns = {}
    first_of_record = ~table["record"].duplicated().to_numpy()
    for name in table:
        if name in BUILT_IN_COLUMNS or name.startswith("_"):
            continue
        columns[name] = levels = levels_of(table[name])
        ranges = _ranges(levels, first_of_record) if len(levels.cat.categories) > MOST_LEVELS else None
        if ranges is not None:
            columns[f"{name} (range)"] = ranges
    return {name: levels for name, levels in columns.items() if len(levels.cat.categories) > 1}


def _connected_blocks(subjects: Array, levels: pd.Series) -> Array:
    """A number (n,) that segments share if a subject or a level, or a chain of those, connects them."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    codes = subjects.max() + 1 + levels.cat.codes.to_numpy(int)
    links = coo_array((np.ones(len(codes)), (subjects, codes)), (codes.max() + 1,) * 2)
    return np.unique(connected_components(links, directed=False)[1][subjects], return_inverse=True)[1]


def blocks_to_hold_apart(table: pd.DataFrame, column: str, labels: Array, subjects: Array) -> Array:
    """Each segment's block (n,). If folds keep blocks whole, no value of `column` is in training and test."""
    blocks = _connected_blocks(subjects, levels_of(column_named(table, column, "hold_apart")))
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
