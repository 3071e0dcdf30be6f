"""Where a record's heart beats come from: an ECG channel, annotations, or a list of times or intervals."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tfpipe.archive.marks import read_marks, timebase_of
from tfpipe.core.errors import InputError
from tfpipe.formats.annotations import kind_of
from tfpipe.formats.beat_lists import INTERVAL_NAME, Beats, beats_from_columns, from_times, read_list
from tfpipe.formats.channels import Channel, select
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import NO_RATE, Mark, Recording, open_recording
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.tables import is_workbook
from tfpipe.io.text import some
from tfpipe.segments import SegmentSettings
from tfpipe.segments.heartbeats import LOWEST_RATE, r_peaks

RR_CHANNEL = Channel("RR", None, "s")


def _from_marks(marks: list[Mark]) -> Beats:
    return from_times(np.array([mark.onset for mark in marks]))


@contextmanager
def open_beats(
    entry: Entry, archive: ArchiveSettings, segments: SegmentSettings
) -> Iterator[tuple[Recording | None, Beats | None]]:
    """The recording, unless it is only a list of beats; and the beats, unless they are to be detected."""
    archive = entry.with_its_rate(archive)
    settings = archive.beats
    is_list = entry.beats == entry.file or not (settings.file or settings.channel)
    if segments.rr and entry.format == "text" and is_list:
        if kind_of(entry.file, settings) == "printed":
            yield None, _from_marks(read_marks(entry, archive, settings, entry.file, None))
        else:
            yield None, read_list(entry.file.read(), entry.file.name, archive)
        return
    if settings.file and not (entry.beats or settings.channel):
        raise InputError(
            f"There is no file '{some(settings.templates)}' with its beats. Add it, or set `channel` in "
            "[archive.beats] to detect them where it is missing."
        )
    is_marked = bool(entry.beats or (settings.only and not settings.file))
    with open_recording(entry, archive) as recording:
        beats = None
        if entry.beats and (listed := _as_list(entry, archive)):
            beats = read_list(listed, entry.beats.name, archive, timebase_of(recording, archive))
        elif is_marked:
            beats = _from_marks(read_marks(entry, archive, settings, entry.beats, recording))
        elif (
            segments.rr
            and entry.format in ("npy", "mat")
            and not settings.file
            and (settings.unit or not recording.frame_rate)
        ):
            values = recording.read(range(len(recording.channels)), 0, recording.frames).T
            names = [channel.name for channel in recording.channels]
            beats = beats_from_columns(names, values, archive)
        yield (None if beats and not is_marked else recording), beats


def _as_list(entry: Entry, archive: ArchiveSettings) -> bytes | None:
    """The text of the record's file of beats, if that is a plain list of numbers."""
    settings = archive.beats
    file = entry.beats
    if not file or settings.only:
        return None
    if (table := entry.rows.get(file.path)) is None:
        is_plain = kind_of(file, settings) == "table" and not is_workbook(file.read(4))
        return file.read() if is_plain else None
    if table.rows and (settings.interval or any(map(INTERVAL_NAME.match, table.header))):
        rows = [table.header, *table.rows] if table.headed else table.rows
        return "".join("\t".join(row) + "\n" for row in rows).encode()
    return None


def ecg_channel(recording: Recording, archive: ArchiveSettings) -> int:
    """The channel that the study names, else the first that is called like an ECG, else a nameless one."""
    names = [channel.name for channel in recording.channels]
    wanted = archive.beats.channel
    picked = select(recording.channels, [wanted or "type:ecg"])[0]
    if not picked and not wanted:
        picked = [name for name in names if name.upper() == "V"]
    if not picked and (wanted or names != ["ch1"]):
        raise InputError(
            f"It has no channel '{wanted or 'ECG'}' to find heart beats in, only {some(names)}. "
            "Set `channel` or `file` in [archive.beats], or add the record to `exclude`."
        )
    index = names.index(picked[0]) if picked else 0
    rate = recording.channels[index].sample_rate
    if not rate:
        raise InputError(NO_RATE)
    if rate < LOWEST_RATE:
        raise InputError(
            f"R peaks need an ECG at {LOWEST_RATE:g} Hz or more, and '{names[index]}' has {rate:g}."
        )
    return index


def detect_beats(recording: Recording, archive: ArchiveSettings, detector: int) -> Beats:
    channel = ecg_channel(recording, archive)
    runs = recording.runs()
    return from_times(
        np.concatenate([run.start + r_peaks(recording.source([channel], run), detector) for run in runs])
    )
