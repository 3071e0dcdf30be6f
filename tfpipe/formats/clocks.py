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
"""Seconds. A larger time is one since 1970."""
ClockKind = Literal["elapsed", "time_of_day"]
_CLOCK = re.compile(
    r"(?:(\d+) days?,? )?(?:(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)|(\d\d?)\.(\d\d)\.(\d\d))(?: ?([ap])\.?m\.?)?",
    re.IGNORECASE,
)
_DATE = re.compile(r"(\d{1,4})[-/.](\d\d?|[a-z]{3})[-/.](\d{1,4}),?[ T]+(.+)", re.IGNORECASE)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


class Start(NamedTuple):
    """Of a recording: seconds since 1970 on its own clock. Unless it `is_dated`, the day may be made up."""

    seconds: float
    is_dated: bool

    @classmethod
    def of(cls, when: datetime) -> "Start":
        """Anonymisers set the day to 1 January, or to one before any digital recording."""
        is_dated = when.year > 1985 and (when.month, when.day) != (1, 1)
        return cls(when.replace(tzinfo=UTC).timestamp(), is_dated)


class Moment(NamedTuple):
    """What a cell says. A "short" one is mm:ss, or else hh:mm. `zone` is in seconds east of Greenwich."""

    form: Literal["number", "short", "clock", "am_pm", "date"]
    seconds: float
    zone: float = 0.0


def moment(cell: str, day_first: bool = True) -> Moment | None:
    """A time such as 1:02:03.5, 10:15 PM or 2020-03-04 22:15:00; None for anything else."""
    cell = cell.strip("'[] ")
    if parts := _CLOCK.fullmatch(cell):
        days, half = int(parts[1] or 0), parts[8]
        numbers = [float(part.replace(",", ".")) for part in parts.groups()[1:7] if part]
        if half:
            hours, minutes, seconds = [*numbers, 0.0][:3]
            return Moment("am_pm", 3600 * (hours % 12 + 12 * (half in "pP")) + 60 * minutes + seconds)
        seconds = sum(number * 60**place for place, number in enumerate(reversed(numbers)))
        return Moment("clock" if len(numbers) == 3 else "short", DAY * days + seconds)
    if re.match(r"\d{4}-\d\d-\d\d", cell):
        with suppress(ValueError):
            when = datetime.fromisoformat(cell)
            zone = when.utcoffset()
            return Moment("date", Start.of(when).seconds, zone.total_seconds() if zone else 0.0)
    if (parts := _DATE.fullmatch(cell)) and (time := moment(parts[4])) and time.form != "date":
        with suppress(ValueError):
            day = _day(parts[1], parts[2], parts[3], day_first)
            return Moment("date", day.timestamp() + time.seconds * (60 if time.form == "short" else 1))
    return None


def _day(first: str, middle: str, last: str, day_first: bool) -> datetime:
    month = int(middle) if middle.isdigit() else _MONTHS.index(middle.lower()) + 1
    if len(first) == 4:
        return datetime(int(first), month, int(last), tzinfo=UTC)
    day, year = int(first), int(last)
    if middle.isdigit() and day <= 12 and (month > 12 or not day_first):
        day, month = month, day
    return datetime(year + (0 if year > 99 else 1900 if year >= 85 else 2000), month, day, tzinfo=UTC)


def start_of(date: str, time: str) -> Start | None:
    """From two fields of a header, of which the date may be unusable."""
    if (dated := moment(f"{date} {time}")) and dated.form == "date":
        with suppress(ValueError, OverflowError, OSError):
            return Start.of(datetime.fromtimestamp(dated.seconds, UTC))
    alone = moment(time)
    return Start(alone.seconds, False) if alone and alone.form != "short" else None


def unit_since_1970(value: float) -> float | None:
    """Seconds per unit, if `value` is a date in seconds, milliseconds, microseconds or nanoseconds."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if EARLIEST_DATE < value * unit < 5e9), None)


def past_midnight(seconds: Array) -> Array:
    """Times of day in their order, with a day added wherever they start again."""
    with np.errstate(invalid="ignore"):
        turns = (np.diff(seconds) < -DAY / 2) & (seconds[:-1] <= DAY)
    return seconds + DAY * np.r_[0, np.cumsum(turns)] if turns.any() else seconds


def since_start(times_of_day: Array, start: Start, length: float) -> Array:
    """Seconds into a recording of `length`. Beyond its first day, the times must come in order."""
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
    whole = other.seconds - start.seconds
    by_day = float(since_start(np.array([other.seconds % DAY]), start, min(length, DAY))[0])
    is_blank = not other.is_dated and not other.seconds % DAY  # as a writer leaves it
    offsets = [whole] if start.is_dated and other.is_dated else [whole, by_day]
    offset = next((each for each in offsets if _inside(onsets + each, length)), None)
    if offset is None or (is_blank and offset != whole):
        say = note if is_blank else warn
        say(f"The start of {name} does not fit the recording's, so the two are taken to start together.")
        return 0.0
    if offset:
        note(f"{name} starts {abs(offset):g} s {'after' if offset > 0 else 'before'} the recording.")
    return offset


class Timing(NamedTuple):
    """`onsets` and `lengths` (n,) in seconds, by the reading of the cells that `words` describes."""

    words: str
    onsets: Array
    lengths: Array


def best_timing(
    readings: Sequence[tuple[Sequence[Moment], Sequence[Moment]]],
    start: Start | None,
    length: float,
    clock: ClockKind | None,
    name: str,
) -> Timing:
    """The timing that puts most events within the recording. `readings` are onsets and ends, with the day
    before the month and after it. A missing end is a number, NaN."""
    timings = [timing for each in readings for timing in _timings(*each, start, length, clock, name)]
    counts = [_inside(timing.onsets, length) for timing in timings]
    most = max(counts)
    best, *rivals = (timing for timing, count in zip(timings, counts, strict=True) if count == most)
    rivals = [each for each in rivals if not np.allclose(each.onsets, best.onsets, rtol=0, atol=1e-3)]
    if rivals and most and not any(each.form == "date" for each in readings[0][0]):
        warn(
            f"The times in {name} are read as {best.words}, but fit as {rivals[0].words} too. "
            "Set `clock` in [archive.events]."
        )
    elif best is not timings[0] and not clock:
        note(f"The times in {name} are read as {best.words}.")
    return best


def _timings(
    onsets: Sequence[Moment],
    ends: Sequence[Moment],
    start: Start | None,
    length: float,
    clock: ClockKind | None,
    name: str,
) -> Iterator[Timing]:
    forms = {each.form for each in onsets}
    begins = np.array([each.seconds for each in onsets])
    lengths = np.array([each.seconds for each in ends]) - begins
    must_be_placed = bool(forms & {"date", "am_pm"}) or clock == "time_of_day"
    if not must_be_placed:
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
        yield Timing(
            "times of day", since_start(factor * begins, start, length), _over_midnight(factor * lengths)
        )
        return
    if forms != {"date"}:
        raise InputError(f"Some times in {name} have a date and some have none. Write them alike.")
    undated = np.array([each.form != "date" for each in ends])
    lengths = np.where(undated, lengths % DAY, lengths)
    yield Timing("dates", begins - start.seconds, lengths)
    yield Timing("dates in UTC", begins - np.array([each.zone for each in onsets]) - start.seconds, lengths)
    if not start.is_dated and not _inside(begins - start.seconds, length):
        first = float(since_start(begins.min(keepdims=True) % DAY, start, min(length, DAY))[0])
        yield Timing(
            "times of day, as the recording has no true date", begins - begins.min() + first, lengths
        )


def _over_midnight(lengths: Array) -> Array:
    return np.where(lengths < -DAY / 2, lengths + DAY, lengths)
