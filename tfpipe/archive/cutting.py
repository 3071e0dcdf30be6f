"""From a record to its segments."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from tfpipe.archive.beats import Beats, detect_beats, open_beats
from tfpipe.archive.facts import require_samples
from tfpipe.archive.layout import Layout, match, require_length
from tfpipe.archive.listing import Entry
from tfpipe.archive.recording import Recording, open_recording
from tfpipe.archive.settings import ArchiveSettings
from tfpipe.io.faults import resuming
from tfpipe.segments import SegmentSettings
from tfpipe.segments.conditioning import Stretch, array_reader, condition
from tfpipe.segments.cutting import Batch, cut_beats, cut_record, cut_windows
from tfpipe.segments.rr import rr_series


def cut(
    entry: Entry, archive: ArchiveSettings, segments: SegmentSettings, layout: Layout, *, adapt: bool = False
) -> Iterator[Batch]:
    """The segments of one record, in order. `adapt` resamples a record of any rate to the layout's."""
    return resuming(partial(_cut, entry, archive, segments, layout, adapt))


def _cut(
    entry: Entry, archive: ArchiveSettings, segments: SegmentSettings, layout: Layout, adapt: bool
) -> Iterator[Batch]:
    with open_stretches(entry, archive, segments, layout, adapt) as (stretches, beats):
        longest = max(stretches, key=lambda stretch: stretch.samples)
        require_length(longest.samples / layout.sample_rate, layout)
        if layout.kind == "record":
            yield cut_record(longest, layout.samples, segments)
            return
        context = round(layout.context * layout.sample_rate)
        for stretch in stretches:
            if beats and layout.kind == "beat":
                yield from cut_beats(stretch, beats.times, layout.samples, segments)
            else:
                yield from cut_windows(
                    stretch, layout.samples, context, segments, broken=stretch is not stretches[-1]
                )


@contextmanager
def open_stretches(
    entry: Entry, archive: ArchiveSettings, segments: SegmentSettings, layout: Layout, adapt: bool = False
) -> Iterator[tuple[list[Stretch], Beats | None]]:
    """The record's conditioned signal, or with `rr` its RR series, between its gaps; and its beats."""
    with _open(entry, archive, segments, layout) as (recording, beats):
        if beats and segments.rr:
            yield _rr_stretches(recording, beats, layout.sample_rate, segments), beats
        else:
            assert recording
            resample = adapt or bool(segments.resample)
            found = match(recording.channels, layout.channels, layout.units, layout.sample_rate, resample)
            yield _signal_stretches(recording, found, layout.sample_rate, segments), beats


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
    recording: Recording, found: Sequence[tuple[int, float]], rate: float, segments: SegmentSettings
) -> list[Stretch]:
    """`found` holds the index and the gain of each wanted channel."""
    by_rate: dict[int, list[int]] = {}
    for row, (channel, _) in enumerate(found):
        by_rate.setdefault(recording.per_frame[channel], []).append(row)
    rows = list(by_rate.values())
    groups = [
        ([found[row][0] for row in group], np.array([found[row][1] for row in group])) for group in rows
    ]
    return [
        condition(
            [recording.source(indices, run, gains) for indices, gains in groups],
            rows,
            rate,
            segments,
            run.start,
        )
        for run in recording.runs()
    ]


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
