"""From a record to its segments."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from tfpipe.archive.beats import detect_beats, open_beats
from tfpipe.archive.layout import Layout, require_length
from tfpipe.archive.matching import Mixing, match
from tfpipe.archive.overview import check_reference
from tfpipe.archive.record_info import read_epoch_onsets, require_samples
from tfpipe.core.arrays import Array
from tfpipe.core.errors import reason
from tfpipe.formats.beat_lists import Beats
from tfpipe.formats.clocks import DAY
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import Recording, open_recording
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.faults import resuming
from tfpipe.segments import SegmentSettings
from tfpipe.segments.conditioning import Stretch, array_reader, condition, remixed
from tfpipe.segments.cutting import Batch, Extent, cut_beats, cut_epochs, cut_record, cut_windows
from tfpipe.segments.heartbeats import rr_series

NO_SEGMENT = "It has no usable segment"


def cut(
    entry: Entry,
    archive: ArchiveSettings,
    segments: SegmentSettings,
    layout: Layout,
    *,
    adapt: bool = False,
    only: Callable[[Array], Array] | None = None,
    on_open: Callable[[Recording], None] | None = None,
) -> Iterator[Batch]:
    """The segments of one record, in order. `adapt` resamples a record of any rate to the layout's.

    `only` says which windows to take, by their starts (n,) in seconds. `on_open` sees the recording first.
    """

    def batches() -> Iterator[Batch]:
        with _open(entry, archive, segments, layout) as (recording, beats):
            if recording and on_open:
                on_open(recording)
            onsets = read_epoch_onsets(entry, archive, recording) if recording and segments.epochs else None
            yield from _cut_open(
                recording, beats, archive, segments, layout, adapt=adapt, only=only, onsets=onsets
            )

    return resuming(batches)


def take_segments(
    batches: Iterator[Batch], take: Callable[[Batch], None], may_be_empty: bool = False
) -> Counter[str] | str:
    """Hand on a record's batches that hold segments. Returns what was dropped, or why there are none.

    Faults of `take` are not the record's, and pass through.
    """
    dropped = Counter[str]()
    taken = False
    while True:
        try:
            batch = next(batches)
        except StopIteration:
            break
        except Exception as error:  # format libraries raise every kind for a bad file
            return reason(error)
        dropped.update(batch.dropped)
        if len(batch.starts):
            take(batch)
            taken = True
    return dropped if taken or may_be_empty else without_segments(dropped)


def without_segments(dropped: Counter[str]) -> str:
    """The reason of a record that has none."""
    counted = ", ".join(f"{count} dropped as {why}" for why, count in dropped.items())
    return f"{NO_SEGMENT}{f': {counted}' if counted else ''}. Check the signal, and [segments]."


def _cut_open(
    recording: Recording | None,
    beats: Beats | None,
    archive: ArchiveSettings,
    segments: SegmentSettings,
    layout: Layout,
    adapt: bool,
    only: Callable[[Array], Array] | None = None,
    onsets: Array | None = None,
) -> Iterator[Batch]:
    """As `cut`, for a recording that is open. `onsets` (n,) are those of its epochs, in seconds."""
    stretches = _stretches(recording, beats, archive, segments, layout, adapt=adapt)
    require_length(max(stretch.samples for stretch in stretches) / layout.sample_rate, layout)
    start = (recording and recording.start) or (beats and beats.start)
    end = stretches[-1].start + stretches[-1].samples / layout.sample_rate
    shared: dict[str, Any] = {
        "extent": Extent(end, start.seconds % DAY if start else None),
        "beats": beats and beats[:2],
    }
    if layout.kind == "record":
        yield from (replace(batch, **shared) for batch in _records(stretches, layout, segments))
        return
    for stretch in stretches:
        if onsets is not None:
            batches = cut_epochs(stretch, onsets, layout.samples, segments)
        elif beats and layout.kind == "beat":
            batches = cut_beats(stretch, beats.times, layout.samples, segments)
        else:
            context = round(layout.context * layout.sample_rate)
            broken = stretch is not stretches[-1] and not stretch.is_trial
            batches = cut_windows(stretch, layout.samples, context, segments, broken=broken, only=only)
        yield from (replace(batch, **shared) for batch in batches)


def _records(stretches: list[Stretch], layout: Layout, segments: SegmentSettings) -> Iterator[Batch]:
    """Each trial, or else the longest stretch."""
    trials = [stretch for stretch in stretches if stretch.is_trial and 4 * stretch.samples >= layout.samples]
    lost = {"short trial": len(stretches) - len(trials)} if 0 < len(trials) < len(stretches) else {}
    for stretch in trials or [max(stretches, key=lambda stretch: stretch.samples)]:
        batch = cut_record(stretch, layout.samples, segments)
        yield replace(batch, dropped=batch.dropped | lost)
        lost = {}


@contextmanager
def open_stretches(
    entry: Entry, archive: ArchiveSettings, segments: SegmentSettings, layout: Layout, adapt: bool = False
) -> Iterator[tuple[list[Stretch], Beats | None]]:
    """The record's conditioned signal, or with `rr` its RR series, between its gaps; and its beats."""
    with _open(entry, archive, segments, layout) as (recording, beats):
        yield _stretches(recording, beats, archive, segments, layout, adapt=adapt), beats


def _stretches(
    recording: Recording | None,
    beats: Beats | None,
    archive: ArchiveSettings,
    segments: SegmentSettings,
    layout: Layout,
    adapt: bool,
) -> list[Stretch]:
    if beats and segments.rr:
        return _rr_stretches(recording, beats, layout.sample_rate, segments)
    assert recording
    mixing = match(recording.channels, layout.wanted, archive, segments, adapt)
    if adapt and not segments.montage:
        check_reference([recording.channels[index] for index in mixing.sources], layout)
    return _signal_stretches(recording, mixing, layout.sample_rate, segments)


@contextmanager
def _open(
    entry: Entry, archive: ArchiveSettings, segments: SegmentSettings, layout: Layout
) -> Iterator[tuple[Recording | None, Beats | None]]:
    """The recording and its beats, as far as the study needs them."""
    if not (segments.rr or segments.beats):
        with open_recording(entry, archive) as recording:
            require_samples(recording)
            yield recording, None
        return
    with open_beats(entry, archive, segments) as (source, beats):
        if source and not beats:
            require_samples(source)
            beats = detect_beats(source, archive, layout.detector)
        yield source, beats


def _signal_stretches(
    recording: Recording, mixing: Mixing, rate: float, segments: SegmentSettings
) -> list[Stretch]:
    by_rate: dict[int, list[int]] = {}
    for row, channel in enumerate(mixing.sources):
        by_rate.setdefault(recording.per_frame[channel], []).append(row)
    rows = list(by_rate.values())
    groups = [([mixing.sources[row] for row in group], np.array(mixing.gains)[group]) for group in rows]
    is_bad = np.array([recording.channels[channel].is_bad for channel in mixing.sources])
    stretches = []
    for run in recording.runs():
        sources = [recording.source(indices, run, gains) for indices, gains in groups]
        stretch = replace(condition(sources, rows, rate, segments, run.start), is_trial=recording.is_trials)
        if mixing.weights is not None or is_bad.any():
            stretch = remixed(stretch, mixing.weights, is_bad)
        stretches.append(stretch)
    return stretches


def _rr_stretches(
    recording: Recording | None, beats: Beats, rate: float, segments: SegmentSettings
) -> list[Stretch]:
    stretches = []
    for start, seconds in beats.spans(recording):
        clock = np.arange(max(1, round(seconds * rate))) / rate
        inside = (beats.times >= start) & (beats.times <= start + seconds)
        series = rr_series(
            beats.times[inside] - start,
            beats.intervals[inside],
            clock,
            tolerance=segments.rr_tolerance,
            max_gap=segments.bridged,
        )
        stretches.append(condition([array_reader(series[None], rate)], [[0]], rate, segments, start))
    return stretches
