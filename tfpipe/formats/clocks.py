"""Times of day and dates, and where they fall in a recording. No date is kept beyond that."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Literal, NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.formats.remarks import note, warn

DAY = 86_400.0
EARLIEST_DATE = 3e8
"""Seconds. A larger time is taken to count from 1970."""
ClockKind = Literal["elapsed", "time_of_day"]
_CLOCK = re.compile(
    r"(?:(\d+) days?,? )?(?:(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)|(\d\d?)\.(\d\d)\.(\d\d))(?: ?([ap])\.?m\.?)?",
    re.IGNORECASE,
)
_DATE = re.compile(r"(\d{1,4})[-/.](\d\d?|[a-z]{3})[-/.](\d{1,4}),?[ T]+(.+)", re.IGNORECASE)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


class Start(NamedTuple):
    """When a recording starts, in seconds since 1970, local time. The day is true only if `is_dated`."""

    seconds: float
    is_dated: bool

    @classmethod
    def of(cls, when: datetime) -> "Start":
        """Anonymisers set the day to 1 January, or to one before any digital recording."""
        is_dated = when.year > 1985 and (when.month, when.day) != (1, 1)
        return cls(when.replace(tzinfo=UTC).timestamp(), is_dated)


class ParsedTime(NamedTuple):
    """A parsed time. The form "short" is mm:ss, or else hh:mm. `zone` is in seconds east of Greenwich."""

    form: Literal["number", "short", "clock", "am_pm", "date"]
    seconds: float
    zone: float = 0.0


def parse_time(cell: str, day_first: bool = True) -> ParsedTime | None:
    """A time such as 1:02:03.5, 10:15 PM or 2020-03-04 22:15:00; None for anything else."""
    cell = cell.strip("'[] ")
    if parts := _CLOCK.fullmatch(cell):
        days = int(parts[1] or 0)
        meridiem = parts[8]
        numbers = [float(part.replace(",", ".")) for part in parts.groups()[1:7] if part]
        if meridiem:
            hours, minutes, seconds = [*numbers, 0.0][:3]
            return ParsedTime("am_pm", 3600 * (hours % 12 + 12 * (meridiem in "pP")) + 60 * minutes + seconds)
        seconds = sum(number * 60**power for power, number in enumerate(reversed(numbers)))
        return ParsedTime("clock" if len(numbers) == 3 else "short", DAY * days + seconds)
    if re.match(r"\d{4}-\d\d-\d\d", cell):
        with suppress(ValueError):
            when = datetime.fromisoformat(cell)
            zone = when.utcoffset()
            return ParsedTime("date", Start.of(when).seconds, zone.total_seconds() if zone else 0.0)
    if (parts := _DATE.fullmatch(cell)) and (time := parse_time(parts[4])) and time.form != "date":
        with suppress(ValueError):
            day = _day(parts[1], parts[2], parts[3], day_first)
            return ParsedTime("date", day.timestamp() + time.seconds * (60 if time.form == "short" else 1))
    return None


def _day(first: str, middle: str, last: str, day_first: bool) -> datetime:
    month = int(middle) if middle.isdigit() else _MONTHS.index(middle.lower()) + 1
    if len(first) == 4:
        return datetime(int(first), month, int(last), tzinfo=UTC)
    day = int(first)
    if middle.isdigit() and day <= 12 and (month > 12 or not day_first):
        day, month = month, day
    year = int(last)
    if year <= 99:
        year += 1900 if year >= 85 else 2000
    return datetime(year, month, day, tzinfo=UTC)


def start_of(date: str, time: str) -> Start | None:
    """From two fields of a header, of which the date may be unusable."""
    if (dated := parse_time(f"{date} {time}")) and dated.form == "date":
        with suppress(ValueError, OverflowError, OSError):
            return Start.of(datetime.fromtimestamp(dated.seconds, UTC))
    alone = parse_time(time)
    return Start(alone.seconds, False) if alone and alone.form != "short" else None


def unit_since_1970(value: float) -> float | None:
    """Seconds per unit, if `value` is a date in seconds, milliseconds, microseconds or nanoseconds."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if EARLIEST_DATE < value * unit < 5e9), None)


def past_midnight(seconds: Array) -> Array:
    """Times of day (n,) in seconds, with a day added each time that they pass midnight."""
    with np.errstate(invalid="ignore"):
        turns = (np.diff(seconds) < -DAY / 2) & (seconds[:-1] <= DAY)
    return seconds + DAY * np.r_[0, np.cumsum(turns)] if turns.any() else seconds


def since_start(times_of_day: Array, start: Start, length: float) -> Array:
    """`times_of_day` (n,) as seconds into a recording of `length` seconds. Past a day, order matters."""
    onsets = (times_of_day - start.seconds % DAY) % DAY
    if length > DAY:
        return np.asarray(onsets + DAY * np.r_[0, np.cumsum(np.diff(onsets) < -60)])
    return np.where(DAY - onsets < onsets - length, onsets - DAY, onsets)


def _inside(onsets: Array, length: float) -> int:
    return int(np.count_nonzero((onsets > -1) & (onsets < (length or math.inf))))


def offset_between(
    start: Start | None, other: Start | None, onsets: Array, length: float, name: str
) -> float:
    """The seconds to add to `onsets`, which count from the start of the `other` file."""
    if not (start and other) or abs(other.seconds - start.seconds) < 1e-3:
        return 0.0
    difference = other.seconds - start.seconds
    by_day = float(since_start(np.array([other.seconds % DAY]), start, min(length, DAY))[0])
    is_blank = not other.is_dated and not other.seconds % DAY  # as a writer leaves it
    offsets = [difference] if start.is_dated and other.is_dated else [difference, by_day]
    offset = next((seconds for seconds in offsets if _inside(onsets + seconds, length)), None)
    if offset is None or (is_blank and offset != difference):
        say = note if is_blank else warn
        say(f"The start of {name} does not fit the recording's, so the two are taken to start together.")
        return 0.0
    if offset:
        note(f"{name} starts {abs(offset):g} s {'after' if offset > 0 else 'before'} the recording.")
    return offset


class Timing(NamedTuple):
    """`onsets` and `lengths` (n,) in seconds, under one interpretation of a table's times."""

    description: str
    onsets: Array
    lengths: Array


def best_timing(
    readings: Sequence[tuple[Sequence[ParsedTime], Sequence[ParsedTime]]],
    start: Start | None,
    length: float,
    clock: ClockKind | None,
    name: str,
) -> Timing:
    """The timing that puts most events within a recording of `length` seconds.

    `readings` holds the onsets and the ends, parsed with the day before the month and, for dates, also after
    it. A missing end has the form "number" and NaN seconds.
    """
    timings = [
        timing for onsets, ends in readings for timing in _timings(onsets, ends, start, length, clock, name)
    ]
    counts = [_inside(timing.onsets, length) for timing in timings]
    most = max(counts)
    best, *rivals = (timing for timing, count in zip(timings, counts, strict=True) if count == most)
    rivals = [other for other in rivals if not np.allclose(other.onsets, best.onsets, rtol=0, atol=1e-3)]
    if rivals and most and not any(other.form == "date" for other in readings[0][0]):
        warn(
            f"The times in {name} are read as {best.description}, but fit as {rivals[0].description} too. "
            "Set `clock` in [archive.events]."
        )
    elif best is not timings[0] and not clock:
        note(f"The times in {name} are read as {best.description}.")
    return best


def _timings(
    onsets: Sequence[ParsedTime],
    ends: Sequence[ParsedTime],
    start: Start | None,
    length: float,
    clock: ClockKind | None,
    name: str,
) -> Iterator[Timing]:
    forms = {time.form for time in onsets}
    begins = np.array([time.seconds for time in onsets])
    lengths = np.array([time.seconds for time in ends]) - begins
    if not forms & {"date", "am_pm"} and clock != "time_of_day":
        yield Timing("times since the start", begins, lengths)
        if start is None or clock == "elapsed" or "number" in forms:
            return
    if start is None:
        raise InputError(
            f"{name} gives dates or times of day, and the recording does not say when it starts. "
            "Give seconds from its start."
        )
    if "date" not in forms:
        factor = 60 if "short" in forms else 1
        lengths = factor * lengths
        lengths = np.where(lengths < -DAY / 2, lengths + DAY, lengths)  # an event may pass midnight
        yield Timing("times of day", since_start(factor * begins, start, length), lengths)
        return
    if forms != {"date"}:
        raise InputError(f"Some times in {name} have a date and some have none. Write them alike.")
    undated = np.array([time.form != "date" for time in ends])
    lengths = np.where(undated, lengths % DAY, lengths)
    yield Timing("dates", begins - start.seconds, lengths)
    yield Timing("dates in UTC", begins - np.array([time.zone for time in onsets]) - start.seconds, lengths)
    if not start.is_dated and not _inside(begins - start.seconds, length):
        first = float(since_start(begins.min(keepdims=True) % DAY, start, min(length, DAY))[0])
        yield Timing(
            "times of day, as the recording has no true date", begins - begins.min() + first, lengths
        )
