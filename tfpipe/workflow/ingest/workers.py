"""The first parts of ingestion, on a worker: a look at records, and cutting them.

How many segments a record has is known only once it is cut. Buffering them lets the client then hand out
whole shards, so that each has one writer and the arrays have no holes.
"""

import json
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from tfpipe.archive import ArchiveSettings, Batch, Entry, Layout, RecordInfo, label_segments, survey
from tfpipe.archive.cutting import open_stretches, take_segments, without_segments
from tfpipe.archive.growth import Continuation, Resume
from tfpipe.core.arrays import Array
from tfpipe.core.errors import reason
from tfpipe.core.sampling import evenly
from tfpipe.features.heart.hrv import of_ecg, variability
from tfpipe.segments import SegmentSettings
from tfpipe.segments.channels import channel_type
from tfpipe.segments.heartbeats import plausible
from tfpipe.segments.modality import MOST_CHANNELS
from tfpipe.segments.sketch import sketches
from tfpipe.store.layout import BUFFERS
from tfpipe.store.lock import Permit
from tfpipe.store.segments import write_list

MIDDLE_SECONDS = 30
BUFFER_BYTES = 2**23
OF_BEATS = "-beats"
BufferSlice = tuple[str, int, int]
"""A buffered file, and the first segment and the number of segments to take from it."""


@dataclass(kw_only=True)
class CutRecord:
    """For the client: a record's new `segments`, which follow those `kept` from an earlier run."""

    segments: int
    kept: int
    slices: list[BufferSlice]
    dropped: str
    """JSON: how many were dropped, by reason."""
    resume: str
    list_name: str = ""
    offset: int = 0


@dataclass
class _Segments:
    """Of one record, as they are cut."""

    starts: list[float] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    sketches: list[bytes] = field(default_factory=list)
    quality: list[bytes] = field(default_factory=list)
    slices: list[BufferSlice] = field(default_factory=list)


def survey_records(
    archive: ArchiveSettings, segments: SegmentSettings, entries: list[Entry]
) -> list[bytes | str]:
    """The encoded info of each record, or why it cannot be used."""
    results: list[bytes | str] = []
    for entry in entries:
        try:
            results.append(survey(entry, archive, segments).encode())
        except Exception as error:  # format libraries raise every kind for a bad file
            results.append(reason(error))
    return results


def middles_of(
    archive: ArchiveSettings, segments: SegmentSettings, layout: Layout, entries: list[Entry]
) -> list[Array | str]:
    """Some channels (channel, samples) of the middle of each record, or why it cannot be read."""
    results: list[Array | str] = []
    channels = evenly(len(layout.channels), MOST_CHANNELS)
    for entry in entries:
        try:
            with open_stretches(entry, archive, segments, layout) as (stretches, _):
                longest = max(stretches, key=lambda stretch: stretch.samples)
                count = min(longest.samples, round(MIDDLE_SECONDS * layout.sample_rate))
                first = (longest.samples - count) // 2
                results.append(longest.read(first, first + count).values[channels])
        except Exception as error:  # as above
            results.append(reason(error))
    return results


class _Buffer:
    """Gathers segments, of one record or many, into files of some megabytes."""

    def __init__(self, permit: Permit, of_beats: Callable[[Batch], Array] | None) -> None:
        self.permit = permit
        self.of_beats = of_beats
        self._start_file()

    def _start_file(self) -> None:
        self.name = uuid.uuid4().hex
        self.heart: list[Array] = []
        self.held: list[tuple[_Segments, Array]] = []
        self.segments = 0

    def add(self, record: _Segments, batch: Batch) -> None:
        record.starts += batch.starts.tolist()
        record.quality += [row.tobytes() for row in batch.quality]
        record.slices.append((self.name, self.segments, len(batch.starts)))
        self.held.append((record, batch.signals))
        self.heart += [self.of_beats(batch)] if self.of_beats else []
        self.segments += len(batch.starts)
        if self.segments * batch.signals[0].nbytes >= BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        if self.held:
            signals = np.concatenate([signals for _, signals in self.held], dtype="<f4")
            self.permit.store.write(f"{BUFFERS}/{self.name}", signals.data.cast("B"), durable=False)
            rows = iter(sketches(signals))
            for record, its_signals in self.held:
                record.sketches += [next(rows).tobytes() for _ in its_signals]
        if self.heart:
            self.permit.store.write(
                f"{BUFFERS}/{self.name}{OF_BEATS}",
                np.concatenate(self.heart, dtype="<f4").tobytes(),
                durable=False,
            )
        self._start_file()


@lru_cache(maxsize=64)
def _as_json(counts: tuple[tuple[str, int], ...]) -> str:
    """Records with the same counts share the text, which then travels once."""
    return json.dumps(dict(counts))


class Cutting(NamedTuple):
    """A record to cut. It has its `info` if events give the labels, and `earlier` if it may have grown."""

    entry: Entry
    info: RecordInfo | None
    earlier: Resume | None


def cut_records(
    permit: Permit,
    archive: ArchiveSettings,
    segments: SegmentSettings,
    layout: Layout,
    needs_beats: bool,
    records: list[Cutting],
) -> list[CutRecord | str]:
    """Buffer the records' segments, and write one list of them all."""
    buffer = _Buffer(permit, partial(heart_rows, segments, layout) if needs_beats else None)
    results: list[CutRecord | str] = []
    listed: list[tuple[CutRecord, _Segments]] = []
    for entry, info, earlier in records:
        taken = _Segments()
        continuation = Continuation(earlier)
        batches = continuation.batches(entry, archive, segments, layout)
        dropped = take_segments(batches, partial(buffer.add, taken), may_be_empty=earlier is not None)
        kept = continuation.kept
        if not (isinstance(dropped, str) or taken.starts or kept.segments):
            dropped = without_segments(dropped)
        if isinstance(dropped, str):
            results.append(dropped)
            continue
        taken.labels = [""] * len(taken.starts)
        if info and taken.starts:
            labels = label_segments(entry, info, archive, layout, np.array(taken.starts))
            taken.labels = [label or "" for label in labels]
        dropped.update(kept.dropped)
        record = CutRecord(
            segments=len(taken.starts),
            kept=kept.segments,
            slices=taken.slices,
            dropped=_as_json(tuple(sorted(dropped.items()))),
            resume=continuation.resume.encode() if continuation.resume else "",
        )
        results.append(record)
        listed.append((record, taken))
    buffer.flush()
    if listed:
        _write_list(permit, listed)
    return results


def _write_list(permit: Permit, listed: list[tuple[CutRecord, _Segments]]) -> None:
    columns = {
        "start": [start for _, taken in listed for start in taken.starts],
        "label": [label for _, taken in listed for label in taken.labels],
        "_sketch": [sketch for _, taken in listed for sketch in taken.sketches],
        "_quality": [quality for _, taken in listed for quality in taken.quality],
    }
    permit.check()
    name = write_list(permit.store, columns)
    offset = 0
    for record, _ in listed:
        record.list_name = name
        record.offset = offset
        offset += record.segments


def ecg_index(layout: Layout) -> int | None:
    return next((index for index, name in enumerate(layout.channels) if channel_type(name) == "ecg"), None)


def heart_rows(segments: SegmentSettings, layout: Layout, batch: Batch) -> Array:
    """(segment, measure). A whole record takes all its beats, a window those in it and in its context, and a
    beat the interval to the next."""
    if batch.beats is None:
        return np.array(
            [
                of_ecg(signal, layout.sample_rate, segments.rr_tolerance)
                for signal in batch.signals[:, ecg_index(layout) or 0]
            ]
        )
    times, intervals = batch.beats
    good = plausible(intervals, segments.rr_tolerance)
    if layout.kind == "record":
        return np.array([variability(times, intervals, good)] * len(batch.starts))
    if layout.kind == "beat":
        firsts = np.searchsorted(times, batch.starts + layout.before + 1 / layout.sample_rate)
        ends = firsts + 1
    else:
        firsts, ends = (
            np.searchsorted(times, batch.starts + edge)
            for edge in (-layout.context, layout.seconds + layout.context)
        )
    return np.array(
        [variability(times[span], intervals[span], good[span]) for span in map(slice, firsts, ends)]
    )
