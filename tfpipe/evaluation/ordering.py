"""The order in time of a subject's records, from a column or from their names."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from tfpipe.core.errors import InputError
from tfpipe.io.text import some

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = r"(?<![a-z])(" + "|".join(MONTHS) + r")(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])"
_DAY_MONTH = re.compile(rf"(?<!\d)(\d\d?)(?:st|nd|rd|th)?[-/. _]*{_MONTH}[-/., _]*(\d{{4}}|\d\d)(?!\d)")
_MONTH_DAY = re.compile(rf"{_MONTH}[-/. _]*(\d\d?)(?:st|nd|rd|th)?[-/., _]+(\d{{4}})(?!\d)")
_MONTH_YEAR = re.compile(rf"{_MONTH}[-/., _]*(\d{{4}})(?!\d)")
_YEAR_FIRST = re.compile(r"(?<!\d)(\d{4})[/.](\d\d?)[/.](\d\d?)(?!\d)")
_SHORT_DATE = re.compile(r"(?<![\d/.])(?<!\d-)(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_TWELVE_HOURS = re.compile(r"(?<![\d:])(\d\d?)((?::\d\d)*) ?([ap])\.?m\b\.?")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
_ZONED = re.compile(r"\d{4}-\d\d-\d\d[t ][\d:.]+(z|[-+]\d\d:?\d\d)")
READINGS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
"""Where a short date has its year, its month and its day."""
Keys = dict[str, tuple[Any, ...]]
"""By value. Words and numbers alternate, and a word comes first."""


class Order(NamedTuple):
    ranks: dict[str, int]
    """By record."""
    note: str
    warnings: list[str]


def _iso(year: str, month: int | str, day: int | str) -> str:
    """Raises ValueError if there is no such day."""
    century = 0 if len(year) > 2 else 1900 if int(year) > 68 else 2000  # as POSIX has it
    return date(century + int(year), int(month), int(day)).isoformat()


def _plain(value: str) -> str:
    """With dates in words as numbers, and the hours of the day counted to 24."""

    def month(name: str) -> int:
        return MONTHS.index(name) + 1

    text = value.strip().lower()
    forms: list[tuple[re.Pattern[str], Callable[[re.Match[str]], str]]] = [
        (_YEAR_FIRST, lambda match: _iso(*match.groups())),
        (_DAY_MONTH, lambda match: _iso(match[3], month(match[2]), match[1])),
        (_MONTH_DAY, lambda match: _iso(match[3], month(match[1]), match[2])),
        (_MONTH_YEAR, lambda match: _iso(match[2], month(match[1]), 1)),
        (_TWELVE_HOURS, lambda match: f"{int(match[1]) % 12 + 12 * (match[3] == 'p')}{match[2]}"),
    ]
    for pattern, rewrite in forms:
        with suppress(ValueError):
            text = pattern.sub(rewrite, text)
    return text


def _short_date(reading: str, match: re.Match[str]) -> str:
    numbers = match.group(1, 3, 4)
    return _iso(*(numbers[index] for index in READINGS[reading]))


def _natural(text: str) -> tuple[Any, ...]:
    parts = re.split(r"(\d+(?:\.\d+)?)", text)
    return tuple(
        part if index % 2 == 0 else float(part) if "." in part else int(part)
        for index, part in enumerate(parts)
    )


def _readings(values: set[str], are_names: bool) -> dict[str, Keys]:
    """The ways in which all the values can be read, by the words for each."""
    texts = {value: _plain(value) for value in values}
    if all(map(_NUMBER.fullmatch, texts.values())):
        return {"as numbers": {value: ("", float(text.replace(",", "."))) for value, text in texts.items()}}
    if all(map(_ZONED.fullmatch, texts.values())):
        return {"as times": {value: ("", pd.Timestamp(value).timestamp()) for value in values}}
    dates = [match for text in texts.values() for match in _SHORT_DATE.finditer(text)]
    if are_names and any(len(match[4]) == 2 for match in dates):  # 01-02-03 may count sessions and runs
        dates = []
    readings = {}
    for reading in READINGS if dates else ():
        with suppress(ValueError):
            rewrite = partial(_short_date, reading)
            readings[f"as dates, {reading}"] = {
                value: _natural(_SHORT_DATE.sub(rewrite, text)) for value, text in texts.items()
            }
            if dates[0][2] == ".":  # nobody puts the month first with points
                break
    return readings or {"with digits as numbers": {value: _natural(text) for value, text in texts.items()}}


def record_order(values: Mapping[str, str], subjects: Sequence[Sequence[str]], column: str) -> Order:
    """From each record's value of `column`. `subjects` has the records of each."""
    if blank := [record for record, value in values.items() if not value]:
        raise InputError(f"evaluation.order_column: {blank[0]} has no '{column}'. Fill it in.")
    (reading, keys), *others = _readings(set(values.values()), column == "record").items()

    def in_order(records: Sequence[str], keys: Keys) -> list[str]:
        return sorted(records, key=lambda record: (keys[values[record]], record))

    def shown(records: Sequence[str]) -> str:
        return some([values[record] for record in records], 6)

    ranks: dict[str, int] = {}
    doubtful = []
    for records in subjects:
        ordered = in_order(records, keys)
        for other, other_keys in others:
            if in_order(records, other_keys) != ordered:
                raise InputError(
                    f"evaluation.order_column: '{column}' can be read {reading}, or {other}, and the order "
                    f"of {shown(ordered)} depends on it. Write the dates as in 2024-03-31."
                )
        ranks |= {record: rank for rank, record in enumerate(ordered)}
        its_keys = [keys[values[record]] for record in ordered]
        if len(set(its_keys)) < len(its_keys) or len({key[::2] for key in its_keys}) > 1:
            doubtful.append(ordered)
    example = in_order(max(subjects, key=len), keys)
    note = f"Records are ordered by '{column}', read {reading}, as in: {shown(example)}."
    warnings = [
        f"Within a subject, values of '{column}' are equal or differ in their words, so the alphabet decides "
        f"which record is earlier, as in: {shown(ordered)}. Set `order_column` to a column of dates or "
        "numbers."
        for ordered in doubtful[:1]
    ]
    return Order(ranks, note, warnings)
