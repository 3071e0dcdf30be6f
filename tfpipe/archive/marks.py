"""Marks in time, from EDF+ annotations, WFDB annotations or the rows of a table."""

import math
from bisect import bisect_right
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from tfpipe.archive.codes import BEAT_CODES, CODES, matching_codes
from tfpipe.archive.labels import USUAL_HEADINGS, cell_key, record_keys, usual_spelling
from tfpipe.archive.listing import Entry
from tfpipe.archive.readers import FORMATS, format_of
from tfpipe.archive.readers.numbers import timestamp
from tfpipe.archive.readers.printed import is_printed, read_printed
from tfpipe.archive.recording import Mark, Recording
from tfpipe.archive.settings import ArchiveSettings, EventSettings, MarkSettings
from tfpipe.errors import InputError
from tfpipe.io import dialect
from tfpipe.io.files import File
from tfpipe.io.tables import TABLE_SUFFIXES, Table, read_table
from tfpipe.io.text import matching, some
from tfpipe.segments.rr import LONGEST_INTERVAL

_UNITS = ("", " s", " (s)", " [s]", " sec", " seconds", " ms", " (ms)", " [ms]")
USUAL_ONSETS = tuple(
    name + unit for name in ("onset", "start", "start time", "begin", "time") for unit in _UNITS
)
USUAL_DURATIONS = tuple("duration" + unit for unit in _UNITS)
USUAL_ENDS = tuple(name + unit for name in ("end", "end time", "stop", "offset") for unit in _UNITS)
USUAL_LABELS = (
    "label",
    "trial type",
    "event type",
    "event",
    "stage",
    "description",
    "annotation",
    "type",
    "value",
)


def is_table(file: File) -> bool:
    return file.suffix in TABLE_SUFFIXES or format_of(file.name) == "text"


def is_wfdb_text(file: File, settings: MarkSettings) -> bool:
    """Whether to read the file as the WFDB tools' output. A study that names its columns reads a table."""
    return not (is_table(file) and (settings.onset or settings.label)) and is_printed(file)


def read_marks(
    entry: Entry,
    archive: ArchiveSettings,
    settings: MarkSettings,
    file: File | None,
    recording: Recording | None,
) -> list[Mark]:
    """The marks in `file`, or without one in the recording itself, that `only` picks; in order of onset."""
    marks = _all_marks(entry, archive, settings, file, recording)
    if not isinstance(settings, EventSettings):
        marks = [
            mark._replace(label=mark.code or mark.label)
            for mark in marks
            if settings.only or not mark.code or mark.code in BEAT_CODES
        ]
    return _picked(marks, settings.only)


def _all_marks(
    entry: Entry,
    archive: ArchiveSettings,
    settings: MarkSettings,
    file: File | None,
    recording: Recording | None,
) -> list[Mark]:
    rate = _sample_rate(recording, archive)
    if file is None:
        if recording is None:
            raise InputError("A list of beats holds no annotations. Name the `file` beside it that has them.")
        marks = recording.annotations()
    elif format_of(file.name) in (None, "text") and is_wfdb_text(file, settings):
        marks = read_printed(file, rate, archive.encoding)
    elif is_table(file):
        marks = _table_marks(entry, archive, settings, file, rate)
    elif kind := format_of(file.name):
        with ExitStack() as cleanup:
            marks = FORMATS[kind].open(replace(entry, file=file), archive, cleanup).annotations()
    else:
        from tfpipe.archive.readers.wfdb import read_annotations

        marks = read_annotations(file, rate)
    return sorted(marks, key=lambda mark: mark.onset)


def _picked(marks: list[Mark], only: tuple[str, ...]) -> list[Mark]:
    if not only:
        return marks
    codes = {mark.code for mark in marks if mark.label == mark.code}
    words = {mark.label for mark in marks} - codes
    picked = {
        label for pattern in only for label in matching(pattern, words) + matching_codes(pattern, codes)
    }
    # A table may hold codes too.
    picked -= (words & {label.swapcase() for label in only if len(label) == 1}) - set(only)
    return [mark for mark in marks if mark.label in picked]


def _sample_rate(recording: Recording | None, archive: ArchiveSettings) -> float | None:
    """The rate in which marks count samples: that of the frames in WFDB, else of the fastest channel."""
    if recording is None or not recording.frame_rate:
        return archive.sample_rate
    return recording.frame_rate * (
        1 if recording.entry.format == "wfdb" else max(recording.per_frame, default=1)
    )


def read_events(
    entry: Entry,
    archive: ArchiveSettings,
    recording: Recording | None,
    seconds: float,
    per_beat: bool = False,
) -> tuple[list[tuple[float, float, str]], tuple[str, ...]]:
    """(onset, duration, label) of each event, and the labels that are WFDB codes.

    An event without a duration lasts until the next, or to `seconds`. With `per_beat`, the annotation of a
    heart beat is an event of duration 0 under its code, and its note is an event of its own.
    """
    settings = archive.events
    if settings is None or (settings.file and not entry.events):
        return [], ()
    marks = _all_marks(entry, archive, settings, entry.events, recording)
    annotates_beats = _annotates_beats(marks, entry, settings)
    if annotates_beats:
        marks = [
            mark if mark.code or mark.label not in CODES else mark._replace(code=mark.label) for mark in marks
        ]
    per_beat = per_beat and annotates_beats
    if per_beat:
        marks += [mark._replace(label=mark.code) for mark in marks if mark.code in BEAT_CODES - {mark.label}]
        marks.sort(key=lambda mark: mark.onset)
    marks = _picked(marks, settings.only)
    onsets = [mark.onset for mark in marks]
    events = []
    for onset, duration, label, code in marks:
        if per_beat and label == code and code in BEAT_CODES:
            duration = 0.0
        elif not duration and settings.seconds:
            duration = settings.seconds
        elif duration is None:
            following = bisect_right(onsets, onset)
            duration = onsets[following] - onset if following < len(onsets) else max(0.0, seconds - onset)
        events.append((onset, duration, label))
    return events, tuple(sorted({mark.code for mark in marks if mark.label == mark.code}))


def _annotates_beats(marks: list[Mark], entry: Entry, settings: EventSettings) -> bool:
    """Whether the marks give each heart beat a WFDB code. Epochs may be labelled with such letters too."""
    beats = [mark for mark in marks if (mark.code or mark.label) in BEAT_CODES]
    if not beats or any(mark.duration for mark in beats):
        return False
    if any(not mark.code and len(mark.label) == 1 and mark.label not in CODES for mark in marks):
        return False
    if entry.events and entry.events == entry.beats:
        return True
    steps = np.diff([mark.onset for mark in beats])
    if not len(steps) or np.median(steps) > LONGEST_INTERVAL:
        return False
    return bool(np.ptp(steps) > 1e-6 or (beats[0].code and not settings.seconds))


def seconds_per_value(unit: str | None, heading: str, rate: float | None) -> float | None:
    """The size of the `unit` that the study states, else of the one in a column's heading, if any."""
    if unit == "samples" or (unit is None and heading.lower() in ("sample", "samples")):
        if not rate:
            raise InputError("Its marks count samples. Set `sample_rate` (Hz) in [archive].")
        return 1 / rate
    return dialect.seconds_per_unit(unit or heading)


def _table_marks(
    entry: Entry, archive: ArchiveSettings, settings: MarkSettings, file: File, rate: float | None
) -> list[Mark]:
    duration, end = (settings.duration, settings.end) if isinstance(settings, EventSettings) else (None, None)
    named = [settings.record, settings.onset, settings.label, duration, end]
    headings = [*named, *USUAL_ONSETS, *USUAL_DURATIONS, *USUAL_ENDS, *USUAL_LABELS]
    table = read_table(
        file.read(), file.name, headings=headings, decimal=archive.decimal, code_page=archive.encoding
    )
    if not table.rows:
        return []
    shared = not any("{" in template for template in settings.templates)
    if (owner := table.column(settings.record, USUAL_HEADINGS["record"] if shared else ())) is not None:
        keys = record_keys(entry.name + entry.file.suffix)
        own = [index for index, cell in enumerate(table.cells(owner)) if cell_key(cell) in keys]
        table = replace(table, rows=[table.rows[i] for i in own], lines=[table.lines[i] for i in own])
    onset_column = table.column(settings.onset, [*USUAL_ONSETS, "sample", "1"])
    label_column = table.column(settings.label, USUAL_LABELS)
    if onset_column is None or (label_column is None and settings.only):
        raise InputError(
            f"Set `{'onset' if onset_column is None else 'label'}` to the right column of {file.name}: "
            f"{some(table.header, 12)}."
        )
    duration_column = None if end else table.column(duration, USUAL_DURATIONS)
    end_column = table.column(end, USUAL_ENDS) if duration_column is None else None
    timed = [column for column in (onset_column, duration_column, end_column) if column is not None]
    has_more = len(table.header) > len(timed) + (owner is not None)
    if label_column is None and has_more and isinstance(settings, EventSettings):
        raise InputError(
            f"Set `label` in [archive.events] to a column of {file.name}: {some(table.header, 12)}."
        )
    decimal = dialect.decimal_of((row[i] for row in table.rows for i in timed), file.name, archive.decimal)
    onset_unit = seconds_per_value(settings.unit, table.header[onset_column], rate) or 1.0
    onsets, *others = (
        _seconds(
            table, column, decimal, seconds_per_value(settings.unit, table.header[column], rate) or onset_unit
        )
        for column in timed
    )
    marks = []
    for index, (row, onset) in enumerate(zip(table.rows, onsets, strict=True)):
        length = others[0][index] - (0 if end_column is None else onset) if others else math.nan
        if length < 0:
            raise InputError(f"The event on line {table.lines[index]} of {file.name} ends before it starts.")
        label = "event" if label_column is None else row[label_column]
        if not math.isnan(onset) and label.lower() not in ("", "n/a"):
            marks.append(Mark(onset, None if math.isnan(length) else length, label))
    spelling = usual_spelling(mark.label for mark in marks if len(mark.label) > 1)
    return [mark._replace(label=spelling.get(mark.label, mark.label)) for mark in marks]


def _seconds(table: Table, column: int, decimal: str, unit: float) -> list[float]:
    values = []
    for line, cell in zip(table.lines, table.cells(column), strict=True):
        value = dialect.number(cell, decimal)
        value = (
            value * unit
            if value is not None
            else timestamp(cell)
            if cell.count(":") and "-" not in cell
            else None
        )
        if value is None or math.isinf(value):
            raise InputError(
                f"Line {line} of {table.name} has '{cell[:30]}' in the column '{table.header[column]}'. "
                "Give seconds from the start of the recording."
            )
        values.append(value)
    return values
