"""A record's marks in time and its events, from whichever files hold them."""

from bisect import bisect_right
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from tfpipe.archive.labels import matching_labels
from tfpipe.core.errors import InputError
from tfpipe.formats import FORMATS, format_of
from tfpipe.formats.annotations import kind_of
from tfpipe.formats.annotations.columns import read_event_table
from tfpipe.formats.annotations.hypnograms import read_xml, stage_marks, stages_in
from tfpipe.formats.annotations.markers import read_markers
from tfpipe.formats.annotations.tables import table_marks
from tfpipe.formats.annotations.wfdb import BEAT_CODES, CODES, matching_codes, read_annotations, read_printed
from tfpipe.formats.clocks import DAY, Start, offset_between
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import Mark, Recording, Timebase
from tfpipe.formats.remarks import note, warn
from tfpipe.formats.settings import ArchiveSettings, EventSettings, MarkSettings
from tfpipe.io.files import File
from tfpipe.io.tables import is_workbook, sheet_rows
from tfpipe.io.text import decode
from tfpipe.io.watchdog import watched
from tfpipe.segments.heartbeats import LONGEST_INTERVAL

TimedLabel = tuple[float, float, str]
"""Onset and duration in seconds, and label."""


def timebase_of(
    recording: Recording | None, archive: ArchiveSettings, seconds: float = 0.0, start: Start | None = None
) -> Timebase:
    """Marks count samples at the rate of the frames in WFDB, and elsewhere of the fastest channel."""
    if recording is None or not recording.frame_rate:
        return Timebase(archive.sample_rate, seconds, start)
    rate = recording.frame_rate
    if recording.entry.format != "wfdb":
        rate *= max(recording.per_frame, default=1)
    return Timebase(
        rate, seconds or sum(recording.spans()[-1]), recording.start or start, recording.first_sample
    )


def read_marks(
    entry: Entry,
    archive: ArchiveSettings,
    settings: MarkSettings,
    file: File | None,
    recording: Recording | None,
) -> list[Mark]:
    """The marks in `file`, or without one in the recording itself, that `only` picks; in order of onset."""
    timebase = timebase_of(recording, archive)
    marks = _all_marks(entry, archive, settings, file, recording, timebase)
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
    timebase: Timebase,
) -> list[Mark]:
    if file is not None and not file.size:
        warn(f"{file.name} is empty, as after a failed export. It is taken to say that nothing happened.")
    if file is None:
        marks = _marks_inside(recording, settings)
    elif file.path in entry.rows:
        marks = table_marks(entry.rows[file.path], settings, archive, timebase)
    else:
        with watched(file.name, file.size):
            marks = _file_marks(entry, archive, settings, file, timebase)
    return sorted(marks, key=lambda mark: mark.onset)


def _marks_inside(recording: Recording | None, settings: MarkSettings) -> list[Mark]:
    """The marker column that the study names, else the annotations, else a column that is named like one."""
    if recording is None:
        raise InputError("A list of beats holds no annotations. Name the `file` beside it that has them.")
    if settings.label is not None and (marks := read_markers(recording, settings.label)) is not None:
        return marks
    annotations = recording.annotations()
    marks = annotations or read_markers(recording, None) or annotations
    if marks is None:
        raise InputError("It holds no annotations and no markers. Name the `file` beside it that has them.")
    return marks


def _file_marks(
    entry: Entry, archive: ArchiveSettings, settings: MarkSettings, file: File, timebase: Timebase
) -> list[Mark]:
    match kind := kind_of(file, settings):
        case "printed":
            return read_printed(file, timebase, archive.encoding)
        case "wfdb":
            return read_annotations(file, timebase.rate)
        case "xml":
            return read_xml(file.read(), file.name, archive.encoding)
        case "mne":
            from tfpipe.formats.vendors import read_marker_file

            return read_marker_file(file, timebase.rate, timebase.first_sample)
        case "edf" | "recording":
            name = "edf" if kind == "edf" else format_of(file.name) or ""
            with ExitStack() as cleanup:
                other = FORMATS[name].open(replace(entry, file=file, format=name), archive, cleanup)
                marks: list[Mark] = _marks_inside(other, settings)
                if not marks:
                    return []
                onsets = np.array([mark.onset for mark in marks])
                offset = offset_between(timebase.start, other.start, onsets, timebase.seconds, file.name)
            return [mark._replace(onset=round(mark.onset + offset, 9)) for mark in marks]
    if isinstance(settings, EventSettings) and not settings.onset:
        raw = file.read()
        rows = ("\t".join(cells) for _, cells in sheet_rows(raw, file.name)) if is_workbook(raw) else None
        if stages := stages_in("\n".join(rows) if rows else decode(raw, file.name, archive.encoding)):
            return stage_marks(stages, settings.seconds, timebase.seconds, file.name)
    return table_marks(read_event_table(file, settings, archive), settings, archive, timebase)


def _picked(marks: list[Mark], only: tuple[str, ...]) -> list[Mark]:
    if not only:
        return marks
    codes = {mark.code for mark in marks if mark.label == mark.code}
    words = {mark.label for mark in marks} - codes
    picked = {
        label
        for pattern in only
        for label in matching_labels(pattern, words) + matching_codes(pattern, codes)
    }
    # A table may hold codes too.
    picked -= (words & {label.swapcase() for label in only if len(label) == 1}) - set(only)
    return [mark for mark in marks if mark.label in picked]


def read_events(
    entry: Entry,
    archive: ArchiveSettings,
    recording: Recording | None,
    timebase: Timebase,
    per_beat: bool = False,
) -> tuple[list[TimedLabel], tuple[str, ...]]:
    """The events of all its files in order of onset, and the labels that are WFDB codes.

    An event without a duration lasts until the next in its file, or to the end. With `per_beat`, the
    annotation of a heart beat is an event of duration 0 under its code, and its note is an event of its own.
    """
    settings = archive.events
    if settings is None or (settings.file and not entry.events):
        return [], ()
    events = list[TimedLabel]()
    codes = set[str]()
    for file in entry.events or [None]:
        marks = _all_marks(entry, archive, settings, file, recording, timebase)
        marks, is_per_beat = _with_beat_codes(marks, bool(file and file == entry.beats), settings, per_beat)
        marks = _picked(marks, settings.only)
        codes |= {mark.code for mark in marks if mark.label == mark.code}
        timed = _with_durations(marks, settings, timebase.seconds, is_per_beat)
        timed = _in_range(timed, timebase.seconds, file.name if file else "its own")
        earlier = set(events)
        events += [event for event in timed if event not in earlier]
    return sorted(events, key=lambda event: event[0]), tuple(sorted(codes))


def _with_beat_codes(
    marks: list[Mark], has_the_beats: bool, settings: EventSettings, per_beat: bool
) -> tuple[list[Mark], bool]:
    if not _annotates_beats(marks, has_the_beats, settings):
        return marks, False
    marks = [
        mark if mark.code or mark.label not in CODES else mark._replace(code=mark.label) for mark in marks
    ]
    if per_beat:
        marks += [mark._replace(label=mark.code) for mark in marks if mark.code in BEAT_CODES - {mark.label}]
    return sorted(marks, key=lambda mark: mark.onset), per_beat


def _with_durations(
    marks: list[Mark], settings: EventSettings, seconds: float, per_beat: bool
) -> list[TimedLabel]:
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
    return events


def _in_range(events: list[TimedLabel], seconds: float, name: str) -> list[TimedLabel]:
    """Report the events outside the recording. Drop those days away, as their onsets would tell a date."""
    outside = [
        (onset, length)
        for onset, length, _ in events
        if onset >= seconds or (onset < 0 and onset + length <= 0)
    ]
    if not (outside and seconds):
        return events
    is_far = any(onset > seconds + 60 or onset + length < -60 for onset, length in outside)
    say = warn if is_far or 10 * len(outside) > len(events) else note
    say(
        f"{len(outside):,} of {len(events):,} events lie outside the recording, which lasts "
        f"{seconds:,.6g} s, and label nothing ({name}). "
        "Check their unit and their clock, and that the file belongs to it."
    )
    return [event for event in events if event[0] + event[1] > -DAY and event[0] < seconds + DAY]


def _annotates_beats(marks: list[Mark], has_the_beats: bool, settings: EventSettings) -> bool:
    """Whether the marks give each heart beat a WFDB code. Epochs may be labelled with such letters too."""
    beats = [mark for mark in marks if (mark.code or mark.label) in BEAT_CODES]
    if not beats or any(mark.duration for mark in beats):
        return False
    if any(not mark.code and len(mark.label) == 1 and mark.label not in CODES for mark in marks):
        return False
    if has_the_beats:
        return True
    steps = np.diff([mark.onset for mark in beats])
    if not len(steps) or np.median(steps) > LONGEST_INTERVAL:
        return False
    return bool(np.ptp(steps) > 1e-6 or (beats[0].code and not settings.seconds))
