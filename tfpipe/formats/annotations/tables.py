"""Marks from the rows of a table."""

import math
import re
from collections.abc import Sequence

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.formats.annotations.columns import EventColumns, event_columns, is_like
from tfpipe.formats.clocks import ParsedTime, best_timing, parse_time, unit_since_1970
from tfpipe.formats.recording import Mark, Timebase
from tfpipe.formats.remarks import note, warn
from tfpipe.formats.settings import ArchiveSettings, EventSettings, MarkSettings
from tfpipe.io import dialect
from tfpipe.io.tables import USUAL_HEADINGS, Table
from tfpipe.io.text import some, usual_spelling

TUH_BACKGROUND = "bckg"


def seconds_per_value(unit: str | None, heading: str, rate: float | None) -> float | None:
    """The size of the `unit` that the study states, else of the one in a column's heading, if any."""
    if unit == "samples" or (unit is None and re.search(r"(^|[\W_])samples?\W*$", heading, re.IGNORECASE)):
        if not rate:
            raise InputError("Its marks count samples. Set `sample_rate` (Hz) in [archive].")
        return 1 / rate
    return dialect.seconds_per_unit(unit or heading)


def table_marks(
    table: Table, settings: MarkSettings, archive: ArchiveSettings, timebase: Timebase
) -> list[Mark]:
    if not table.rows:
        return []
    columns = event_columns(table, settings)
    _warn_of_several_records(table)
    labels = ["event"] * len(table.rows) if columns.label is None else table.cells(columns.label)
    kept = [index for index, label in enumerate(labels) if label.lower() not in ("", "n/a")]
    _warn_dropped(table, set(range(len(labels))) - set(kept), "a label")
    if columns.onset is None:
        assert isinstance(settings, EventSettings)
        assert settings.seconds
        lengths = np.full(len(kept), settings.seconds)
        onsets = _epoch_numbers(table, columns.epoch)[kept] * settings.seconds
    else:
        blank = {index for index in kept if dialect.is_missing(table.rows[index][columns.onset])}
        _warn_dropped(table, blank, "an onset")
        kept = [index for index in kept if index not in blank]
        onsets, lengths = _TimeReader(table.only(kept), settings, archive, timebase).read(columns)
    spelling = usual_spelling(labels[index] for index in kept if len(labels[index]) > 1)
    marks = [
        Mark(onset, None if math.isnan(length) else length, spelling.get(labels[index], labels[index]))
        for index, onset, length in zip(kept, onsets.tolist(), lengths.tolist(), strict=True)
    ]
    return _without_covered_background(marks) if table.column(None, ["channel"]) is not None else marks


def _lines(table: Table, rows: Sequence[int]) -> str:
    return f"{'line' if len(rows) == 1 else 'lines'} {some(str(table.lines[row]) for row in sorted(rows))}"


def _warn_dropped(table: Table, rows: set[int], what: str) -> None:
    if rows:
        warn(f"Rows without {what} are dropped ({_lines(table, list(rows))} of {table.name}).")


def _warn_of_several_records(table: Table) -> None:
    for column, heading in enumerate(table.header):
        is_usual = any(
            table.column(None, [name]) == column
            for name in (*USUAL_HEADINGS["record"], *USUAL_HEADINGS["subject"])
        )
        if is_usual and len(set(table.cells(column)) - {""}) > 1:
            warn(
                f"The column '{heading}' of {table.name} names several records or people, and all their "
                "rows are used. If they belong to other recordings, name that column as `record`."
            )


def _epoch_numbers(table: Table, column: int | None) -> Array:
    if column is None:
        return np.arange(len(table.rows))
    if not all(cell.isdigit() for cell in table.cells(column)):
        raise InputError(
            f"The column '{table.header[column]}' of {table.name} has blanks, or no whole numbers."
        )
    numbers = np.array(table.cells(column), int)
    note(
        f"{table.name} counts epochs, and the first of the recording is taken to be {min(numbers.min(), 1)}."
    )
    return np.asarray(numbers - min(numbers.min(), 1))


class _TimeReader:
    """The times of rows that all have an onset."""

    def __init__(
        self, table: Table, settings: MarkSettings, archive: ArchiveSettings, timebase: Timebase
    ) -> None:
        self.table = table
        self.settings = settings
        self.archive = archive
        self.timebase = timebase

    def read(self, columns: EventColumns) -> tuple[Array, Array]:
        """Onsets and lengths in seconds. A length is NaN where the table gives none."""
        table = self.table
        onset_column = columns.onset
        if not table.rows or onset_column is None:
            return np.empty(0), np.empty(0)
        timed = [column for column in columns[:3] if column is not None]
        cells = (row[column] for row in table.rows for column in timed)
        self.decimal = dialect.decimal_of(cells, table.name, self.archive.decimal)
        self.unit = seconds_per_value(self.settings.unit, table.header[onset_column], self.timebase.rate)
        readings = [self._reading(onset_column, columns.end, day_first=True)]
        if readings[0][0][0].form == "date":
            readings.append(self._reading(onset_column, columns.end, day_first=False))
        clock = self.settings.clock if isinstance(self.settings, EventSettings) else None
        _, onsets, lengths = best_timing(
            readings, self.timebase.start, self.timebase.seconds, clock, table.name
        )
        if columns.duration is not None:
            durations = self._parse_column(columns.duration, table.cells(columns.duration))
            stated = np.array([duration.seconds for duration in durations])
            differing = np.flatnonzero(np.abs(stated - lengths) > 1 + 0.01 * np.abs(stated))
            if len(differing):
                warn(
                    "The end and the duration disagree, and the duration is used "
                    f"({_lines(table, differing.tolist())} of {table.name})."
                )
            lengths = np.where(np.isnan(stated), lengths, stated)
        backwards = np.flatnonzero(lengths < 0)
        if len(backwards):
            raise InputError(
                f"The event on line {table.lines[backwards[0]]} of {table.name} ends before it starts."
            )
        endless = np.flatnonzero(np.isnan(lengths))
        if 0 < len(endless) < len(lengths):
            warn(
                "Events without an end last until the next, or for `seconds` "
                f"({_lines(table, endless.tolist())} of {table.name})."
            )
        return onsets, lengths

    def _reading(
        self, first: int, end: int | None, day_first: bool
    ) -> tuple[list[ParsedTime], list[ParsedTime]]:
        """The onsets in the column `first`, joined to any column of dates, and the ends."""
        table = self.table
        cells = self.table.cells(first)
        day = table.column(None, ["date", "start date", "datum"])
        if day not in (None, first) and (alone := parse_time(cells[0])) and alone.form != "date":
            dated = [f"{row[day or 0]} {cell}" for row, cell in zip(table.rows, cells, strict=True)]
            cells = dated if all(map(parse_time, dated)) else cells
        if end is None:
            ends = [ParsedTime("number", math.nan)] * len(cells)
        else:
            ends = self._parse_column(end, table.cells(end), day_first)
        return self._parse_column(first, cells, day_first), ends

    def _parse_column(self, column: int, cells: list[str], day_first: bool = True) -> list[ParsedTime]:
        table = self.table
        times = []
        unit = seconds_per_value(self.settings.unit, table.header[column], self.timebase.rate) or self.unit
        for line, cell in zip(table.lines, cells, strict=True):
            value = dialect.number(cell, self.decimal)
            if value is None or math.isinf(value):
                time = parse_time(cell, day_first)
            elif (
                (dated := unit_since_1970(value))
                and dated == (unit or dated)
                and not is_like(table.header[column], "duration")
            ):
                time = ParsedTime("date", value * dated)
            else:
                time = ParsedTime("number", value * (unit or 1.0))
            if time is None:
                raise InputError(
                    f"Line {line} of {table.name} has '{cell[:30]}' in the column '{table.header[column]}'. "
                    "Give seconds from the start of the recording, a time of day, or a date and time."
                )
            times.append(time)
        return times


def _without_covered_background(marks: list[Mark]) -> list[Mark]:
    """TUH labels each channel. The recording is background only while no channel has anything else."""
    events = [mark for mark in marks if mark.label != TUH_BACKGROUND or not mark.duration]
    spans = sorted({(mark.onset, mark.onset + (mark.duration or 0)) for mark in events})
    background = {mark[:2] for mark in marks if mark.label == TUH_BACKGROUND and mark.duration}
    for begin, length in sorted(background):
        end = begin + (length or 0)
        for onset, offset in [*spans, (end, end)]:
            if min(onset, end) > begin:
                events.append(Mark(begin, min(onset, end) - begin, TUH_BACKGROUND))
            begin = max(begin, offset)
    return events
