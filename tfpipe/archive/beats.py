"""Where a record's heart beats come from: an ECG channel, annotations, or a list of times or intervals."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from tfpipe.archive.channels import Channel
from tfpipe.archive.listing import Entry
from tfpipe.archive.marks import is_table, is_wfdb_text, read_marks, seconds_per_value
from tfpipe.archive.readers.clock import is_time
from tfpipe.archive.readers.numbers import NumberColumns
from tfpipe.archive.recording import NO_RATE, Mark, Recording, open_recording
from tfpipe.archive.settings import ArchiveSettings
from tfpipe.core.arrays import Array
from tfpipe.errors import InputError
from tfpipe.io.dialect import name_and_unit
from tfpipe.io.files import File
from tfpipe.io.tables import Table
from tfpipe.io.text import matching, some
from tfpipe.segments import SegmentSettings
from tfpipe.segments.peaks import LOWEST_RATE, r_peaks
from tfpipe.segments.rr import LONGEST_INTERVAL, SHORTEST_INTERVAL

RR_CHANNEL = Channel("RR", None, "s")
LONGEST_RECORD = 60 * 86400.0  # seconds
ECG_NAME = re.compile(r"e[ck]g|^(ml|lead )?i{1,3}$|^(v[1-6]?|av[rlf]|mcl\d)$", re.IGNORECASE)
INTERVAL_NAME = re.compile(r"(r-?ri?|nn|ibi|intervals?)(?![a-z])|rr.?interval", re.IGNORECASE)


class Beats(NamedTuple):
    """`times` (n,) of the beats, and the `intervals` (n,) that end there, NaN if unknown; in seconds."""

    times: Array
    intervals: Array

    def spans(self, recording: Recording | None) -> list[tuple[float, float]]:
        """The start and length in seconds of the recording's runs; without samples, up to the last beat."""
        if recording and recording.frames and recording.frame_rate:
            return recording.spans()
        return [(0.0, float(self.times[-1]))]


def _from_times(times: Array) -> Beats:
    times = np.unique(times[np.isfinite(times)])
    if len(times) < 3:
        raise InputError(f"It has only {len(times)} heart beats. Check the file, and [archive.beats].")
    return Beats(times, np.diff(times, prepend=np.nan))


def _from_marks(marks: list[Mark]) -> Beats:
    return _from_times(np.array([mark.onset for mark in marks]))


@contextmanager
def open_beats(
    entry: Entry, archive: ArchiveSettings, segments: SegmentSettings
) -> Iterator[tuple[Recording | None, Beats | None]]:
    """The recording, unless it is only a list of beats; and the beats, unless they are to be detected."""
    settings = archive.beats
    is_list = entry.beats == entry.file or not (settings.file or settings.channel)
    if segments.rr and entry.format == "text" and is_list:
        if is_wfdb_text(entry.file, settings):
            yield None, _from_marks(read_marks(entry, archive, settings, entry.file, None))
        else:
            yield None, _read_list(entry.file, archive, archive.sample_rate, own=True)
        return
    if settings.file and not (entry.beats or settings.channel):
        raise InputError(
            f"There is no file '{some(settings.templates)}' with its beats. Add it, or set `channel` in "
            "[archive.beats] to detect them where it is missing."
        )
    is_marked = bool(entry.beats or (settings.only and not settings.file))
    with open_recording(entry, archive) as recording:
        beats = None
        if (
            entry.beats
            and is_table(entry.beats)
            and not (settings.only or settings.record or is_wfdb_text(entry.beats, settings))
        ):
            beats = _read_list(entry.beats, archive, recording.channels[0].sample_rate, own=False)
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
            beats = _interpret(names, values, archive, archive.sample_rate, own=True)
        yield (None if beats and not is_marked else recording), beats


def ecg_channel(recording: Recording, archive: ArchiveSettings) -> int:
    """The channel that the study names, else the first that is called like an ECG, else a nameless one."""
    names = [channel.name for channel in recording.channels]
    wanted = archive.beats.channel
    found = matching(wanted, names) if wanted else [name for name in names if ECG_NAME.search(name)]
    if not found and (wanted or names != ["ch1"]):
        raise InputError(
            f"It has no channel '{wanted or 'ECG'}' to find heart beats in, only {some(names)}. "
            "Set `channel` or `file` in [archive.beats], or add the record to `exclude`."
        )
    index = names.index(found[0]) if found else 0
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
    return _from_times(
        np.concatenate([run.start + r_peaks(recording.source([channel], run), detector) for run in runs])
    )


def _read_list(file: File, archive: ArchiveSettings, rate: float | None, own: bool) -> Beats:
    raw = file.read()
    if not archive.decimal and re.fullmatch(rb"\s*(?:[012],\d++\s*+)++", raw):
        archive = archive.model_copy(update={"decimal": ","})  # only as seconds are these beats
    columns = NumberColumns(io.BytesIO(raw), file.name, archive)
    values = np.vstack(list(columns.blocks()))
    # Keep the file's own numbering of columns, of which those with words were passed over.
    headings, table = [""] * (columns.places[-1] + 1), np.full((len(values), columns.places[-1] + 1), np.nan)
    table[:, columns.places] = values
    for place, heading in zip(columns.places, columns.headings, strict=True):
        headings[place] = heading
    return _interpret(headings, table, archive, rate, own)


def _interpret(
    headings: list[str], values: Array, archive: ArchiveSettings, rate: float | None, own: bool
) -> Beats:
    """Beats from `values` (n, columns): a column of times, one of intervals, or both."""
    settings = archive.beats
    onset, interval = _columns(headings, values, archive)
    guessed = interval is not None and not (settings.interval or settings.unit or headings[interval])
    if own and interval is not None and ((guessed and rate) or np.mean(values[:, interval] <= 0) > 0.1):
        raise InputError(
            "It may be a signal, not a list of intervals. In [archive.beats], set `channel` for an ECG "
            '("ch1" if it has no name), or `unit` for intervals.'
        )
    if interval is not None:
        lengths = values[:, interval]
        lengths = lengths * _unit(lengths, headings[interval], settings.unit, rate, are_times=False)
        if onset is None:
            if not (lengths >= 0).all():
                raise InputError(
                    f"Interval {np.argmin(lengths >= 0) + 1} is blank or negative, so the times of later "
                    "beats are unknown. Correct it, or add a column of times."
                )
            times = np.concatenate([[0.0], np.cumsum(lengths)])
    if onset is not None:
        times = values[:, onset]
        stated = settings.unit if interval is None or settings.unit == "samples" else None
        times = times * _unit(
            np.diff(times), headings[onset], stated, rate, are_times=True, sure=interval is not None
        )
        if np.nanmin(times) > LONGEST_RECORD:  # dates, not times since the start
            times = times - np.nanmin(times)
    beats = _from_times(times)
    if beats.times[-1] > LONGEST_RECORD:
        raise InputError(f"Its last beat comes after {beats.times[-1] / 86400:.0f} days. Correct that value.")
    if onset is None or interval is None:
        return beats
    order = np.argsort(times)
    return Beats(beats.times, lengths[order][np.searchsorted(times[order], beats.times)])


def _columns(headings: list[str], values: Array, archive: ArchiveSettings) -> tuple[int | None, int | None]:
    """The column of times and that of intervals."""
    settings = archive.beats
    names = [heading or str(index + 1) for index, heading in enumerate(headings)]

    def named(wanted: str | int | None) -> int | None:
        bare = [name_and_unit(name)[0] for name in names]
        return Table("It", bare if wanted in bare else names, [], [], any(headings)).column(wanted)

    onset, interval = named(settings.onset), named(settings.interval)
    filled = [index for index in range(len(names)) if np.isfinite(values[:, index]).sum() >= 3]
    if not filled:
        raise InputError("It has fewer than 3 heart beats. Check the file, and [archive.beats].")
    steps = {index: np.diff(values[np.isfinite(values[:, index]), index]) for index in filled}
    rising = [index for index in filled if np.mean(steps[index] > 0) > 0.95 and index != interval]
    if interval is None and onset is None:
        called = [index for index in filled if INTERVAL_NAME.match(headings[index]) and index not in rising]
        others = [index for index in filled if index not in rising]
        interval = called[0] if called else others[0] if len(others) == 1 and not rising else None
        if interval is None and len(others) == 1 and all((steps[index] == 1).all() for index in rising):
            interval = others[0]
    if onset is None:
        # A column that counts the beats 1, 2, 3 is not their time.
        clocks = [index for index in rising if is_time(headings[index]) or (steps[index] != 1).any()]
        clocks.sort(key=lambda index: not is_time(headings[index]))
        onset = clocks[0] if clocks else rising[0] if rising and interval is None else None
    if onset is None and interval is None:
        raise InputError(
            f"Set `onset`, `interval` or `channel` in [archive.beats] to one of: {some(names, 12)}."
        )
    return onset, interval


def _unit(
    intervals: Array,
    heading: str,
    stated: str | None,
    rate: float | None,
    are_times: bool,
    sure: bool = False,
) -> float:
    """Seconds per unit: as stated, else the only one that makes the `intervals` those of a heart."""
    finite = intervals[np.isfinite(intervals)]
    typical = float(np.median(finite)) if len(finite) else 0.0
    if known := seconds_per_value(stated, heading, rate):
        choices = [known]
    elif are_times and not sure and typical > LONGEST_INTERVAL:
        if not rate:
            raise InputError(
                'Its beat times may be milliseconds or sample numbers. Set unit = "ms" in [archive.beats], '
                "or `sample_rate` in [archive]."
            )
        choices = [1 / rate]
    else:
        choices = [1.0, 1e-3]
    for unit in choices:
        if SHORTEST_INTERVAL <= typical * unit <= LONGEST_INTERVAL:
            return unit
    raise InputError(
        f"Its beats would be {typical * choices[0]:.3g} s apart. Set `unit` in [archive.beats] to "
        '"s", "ms" or "samples", or `channel` if the file is an ECG.'
    )
