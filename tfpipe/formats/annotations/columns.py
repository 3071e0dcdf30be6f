"""Which column of a table of events plays which part."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tfpipe.core.errors import InputError
from tfpipe.formats.clocks import parse_time
from tfpipe.formats.remarks import note, warn
from tfpipe.formats.settings import ArchiveSettings, EventSettings, MarkSettings
from tfpipe.io import dialect
from tfpipe.io.files import File
from tfpipe.io.tables import Table, read_table
from tfpipe.io.text import some

_UNITS = ("", " s", " (s)", " [s]", " sec", " (sec)", " seconds", " (seconds)", " ms", " (ms)", " [ms]")
USUAL_ONSETS = tuple(
    name + unit for name in ("onset", "start", "start time", "begin", "time") for unit in _UNITS
)
USUAL_DURATIONS = tuple("duration" + unit for unit in _UNITS)
USUAL_ENDS = tuple(
    name + unit for name in ("end", "end time", "stop", "stop time", "offset") for unit in _UNITS
)
USUAL_LABELS = (
    "label",
    "trial type",
    "event type",
    "event",
    "stage",
    "sleep stage",
    "description",
    "annotation",
    "type",
    "value",
)
_KEYWORDS = {
    "onset": r"onset|start|begin|beginn|anfang|d[eé]but|inicio|from|von|latency|timestamp|datetime|time|zeit",
    "end": r"end|ends|stop|offset|finish|until|to|ende|bis|fin",
    "duration": r"duration|dur|length|len|dauer|dur[eé]e|duraci[oó]n",
    "label": r"label|class|stage|state|event|type|annotation|description|comment|note|marker|code|name",
    "epoch": r"epoch|page",
    "aside": r"channels?|confidence|probability|score|scorer|date|response"
    r"|recording|record|file|subject|patient|index|id",
}
_ENDINGS = r"(?:time|samples?|s|secs?|seconds|ms|min)?"


class EventColumns(NamedTuple):
    """`onset` is None where each row is an epoch, perhaps with its number in the column `epoch`."""

    onset: int | None
    duration: int | None = None
    end: int | None = None
    label: int | None = None
    epoch: int | None = None


def read_event_table(file: File, settings: MarkSettings, archive: ArchiveSettings) -> Table:
    named = settings.model_dump(include={"record", "onset", "label", "duration", "end", "interval"}).values()
    headings = [*named, *USUAL_ONSETS, *USUAL_DURATIONS, *USUAL_ENDS, *USUAL_LABELS]
    raw = re.sub(rb"\Aversion *= *tse.*", b"", file.read())  # TUH's older tables
    return read_table(raw, file.name, headings=headings, decimal=archive.decimal, code_page=archive.encoding)


def is_like(heading: str, part: str) -> bool:
    """Whether a word of `heading`, as in 'Seizure end (s)' or 'endTime', suggests this part."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    return any(re.fullmatch(f"(?:{_KEYWORDS[part]}){_ENDINGS}", word) for word in words)


def _is_times(cells: Iterable[str]) -> bool:
    filled = [cell for cell in cells if not dialect.is_missing(cell)][:50]
    return 2 * sum(dialect.is_number(cell) or bool(parse_time(cell)) for cell in filled) >= len(filled)


def event_columns(table: Table, settings: MarkSettings) -> EventColumns:
    """Those that the study names, else those with a usual heading, else the one with a heading like it."""
    is_events = isinstance(settings, EventSettings)
    events = settings if isinstance(settings, EventSettings) else EventSettings()
    named = (settings.onset, events.duration, events.end, settings.label, settings.record)
    taken = {table.column(wanted) for wanted in named}

    def alike(part: str, *not_parts: str) -> list[int]:
        return [
            column
            for column, heading in enumerate(table.header)
            if column not in taken
            and is_like(heading, part)
            and not any(is_like(heading, other) for other in not_parts)
            and (part == "label" or _is_times(table.cells(column)))
        ]

    def find(wanted: str | int | None, headings: Iterable[str], part: str, *not_parts: str) -> int | None:
        if wanted is not None:
            return table.column(wanted)
        headed = (table.column(None, [name]) for name in headings)
        free = [column for column in headed if column is not None and column not in taken]
        filled = [column for column in free if not all(map(dialect.is_missing, table.cells(column)))]
        column = next(iter(filled + free), None)
        if column is None and len(like := alike(part, *not_parts)) == 1:
            column = like[0]
            note(f"The column '{table.header[column]}' of {table.name} is taken for the {part}.")
        taken.add(column)
        return column

    onset = find(settings.onset, [*USUAL_ONSETS, "sample", "1"], "onset", "end", "duration", "aside")
    duration = end = None
    if is_events:
        duration = None if events.end else find(events.duration, USUAL_DURATIONS, "duration", "aside")
        if duration is None:
            end = find(events.end, USUAL_ENDS, "end", "aside")
        else:
            end = table.column(None, USUAL_ENDS)
    epoch = next(iter(alike("epoch", "duration")), None) if onset is None else None
    taken.add(epoch)
    label = find(settings.label, USUAL_LABELS, "label", "aside", "onset", "end", "duration")
    rest = [c for c, heading in enumerate(table.header) if c not in taken and not is_like(heading, "aside")]
    words = [column for column in rest if not _is_times(table.cells(column))]
    lacks_onset = onset is None and not (events.seconds and label is not None)
    lacks_label = label is None and settings.only and len(words) != 1
    if lacks_onset or lacks_label:
        key = "onset" if onset is None else "label"
        remedy = " If each row is an epoch, set `seconds`." if onset is None and label is not None else ""
        raise InputError(
            f"Set `{key}` to the right column of {table.name}: {some(table.header, 12)}.{remedy}"
        )
    if label is None and len(words) == 1 and (is_events or settings.only):
        label = words[0]
        note(f"The column '{table.header[label]}' of {table.name} is taken for the label.")
    if not is_events:
        return EventColumns(onset=onset, label=label)
    if duration is None and end is None:
        is_unexplained = not table.headed and not events.seconds
        if is_unexplained and onset is not None and onset + 1 in set(rest) - set(words):
            duration, end = _second_column(table, onset, label)
        for column in alike("end", "aside") + alike("duration", "aside"):
            warn(
                f"The column '{table.header[column]}' of {table.name} is not used, so events last until "
                "the next. If it gives their ends or durations, set `end` or `duration` in [archive.events]."
            )
    if label is None and set(rest) - {duration, end}:
        raise InputError(
            f"Set `label` in [archive.events] to a column of {table.name}: {some(table.header, 12)}."
        )
    return EventColumns(onset=onset, duration=duration, end=end, label=label, epoch=epoch)


def _second_column(table: Table, onset: int, label: int | None) -> tuple[int | None, int | None]:
    """The duration and the end, of which one may follow the onset in a table without a header."""
    first, second = (
        np.array([_rough_seconds(cell) for cell in table.cells(column)]) for column in (onset, onset + 1)
    )
    are_codes = all(cell.isdigit() for cell in table.cells(onset + 1))
    if label is None and are_codes and len(set(second)) < max(3, len(second) / 2):
        return None, None  # whole numbers that come again may as well be the labels
    is_end = not (second < first).any()
    say = warn if is_end and len(first) < 3 and second[0] > 2 * first[0] > 0 else note
    say(
        f"{table.name} has no header. "
        f"Its column {onset + 2} is taken for the {'end' if is_end else 'duration'}."
    )
    return (None, onset + 1) if is_end else (onset + 1, None)


def _rough_seconds(cell: str) -> float:
    timed = parse_time(cell)
    return timed.seconds if timed else dialect.number(cell, "," if "," in cell else ".") or 0.0
