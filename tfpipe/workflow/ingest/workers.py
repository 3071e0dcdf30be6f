"""The workers' side of ingestion: a first look at records, cutting them, and filling the store's chunks.

How many segments a record has is known only once it is cut. Buffering them lets the client then hand out
whole chunk rows, so that each chunk has one writer and the arrays have no holes.
"""

import json
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from tfpipe.archive import ArchiveSettings, Batch, Entry, Layout, cut, survey
from tfpipe.archive.cutting import open_stretches, take_segments
from tfpipe.core.arrays import Array
from tfpipe.core.errors import reason
from tfpipe.core.sampling import evenly
from tfpipe.features.heart.hrv import of_ecg, variability
from tfpipe.features.pooling import PooledPart, pool
from tfpipe.segments import SegmentSettings
from tfpipe.segments.channels import channel_type
from tfpipe.segments.heartbeats import plausible
from tfpipe.segments.modality import MOST_CHANNELS
from tfpipe.segments.sketch import sketches
from tfpipe.store.layout import Group, read_rows, write_chunk_row
from tfpipe.store.lock import Permit
from tfpipe.store.writer import BUFFERS
from tfpipe.study import Representation
from tfpipe.tfr import KINDS

MIDDLE_SECONDS = 30
BUFFER_BYTES = 2**23
OF_BEATS = "-beats"
BufferSlice = tuple[str, int, int]
"""A buffered file, and the first segment and the number of segments to take from it."""


@dataclass
class CutRecord:
    """One record's segments."""

    starts: list[float] = field(default_factory=list)
    sketches: list[bytes] = field(default_factory=list)
    quality: list[bytes] = field(default_factory=list)
    slices: list[BufferSlice] = field(default_factory=list)
    dropped: str = ""
    """JSON: how many were dropped, by reason."""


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
        self.held: list[tuple[CutRecord, Array]] = []
        self.segments = 0

    def add(self, record: CutRecord, batch: Batch) -> None:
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


def cut_records(
    permit: Permit,
    archive: ArchiveSettings,
    segments: SegmentSettings,
    layout: Layout,
    needs_beats: bool,
    entries: list[Entry],
) -> list[CutRecord | str]:
    buffer = _Buffer(permit, partial(heart_rows, segments, layout) if needs_beats else None)
    results: list[CutRecord | str] = []
    for entry in entries:
        record = CutRecord()
        dropped = take_segments(cut(entry, archive, segments, layout), partial(buffer.add, record))
        if not isinstance(dropped, str):
            record.dropped = _as_json(tuple(sorted(dropped.items())))
        results.append(dropped if isinstance(dropped, str) else record)
    buffer.flush()
    return results


@dataclass(frozen=True)
class Filler:
    """Computes chunk rows of one group, and of its feature tables while the cubes are at hand."""

    permit: Permit
    group: Group
    representation: Representation
    layout: Layout
    parts: Sequence[PooledPart]

    def fill_chunk_rows(self, chunk_rows: list[tuple[int, list[BufferSlice]]]) -> list[int]:
        """Compute some of the chunk rows that `split_slices` gives. Returns the rows that are not finite."""
        return [row for each in chunk_rows for row in self._fill(*each)]

    def pool_chunk_rows(self, chunk_rows: Sequence[int]) -> None:
        """For the tables that lack these chunk rows, from the stored cubes."""
        group = self.group
        step = group.chunks[0]
        for first in (chunk_row * step for chunk_row in chunk_rows):
            rows = np.arange(first, min(first + step, group.rows))
            lacking = [part for part in self.parts if group.features[part.key].rows <= rows[-1]]
            cubes = read_rows(self.permit.store, group, rows)
            for part, values in zip(lacking, self._pooled(lacking, cubes, _finite(cubes)), strict=True):
                self._write(
                    group.table(part.key), first, values, durable=group.features[part.key].rows > first
                )

    def _fill(self, first: int, slices: list[BufferSlice]) -> list[int]:
        layout = self.layout
        if KINDS[self.representation.kind].from_beats:  # the one heart is that of every channel
            rows = self._buffered(slices, OF_BEATS, len(self.group.frequency))
            self._write(self.group, first, np.repeat(rows[:, None, :, None], len(layout.channels), axis=1))
            return []
        with np.errstate(over="ignore", invalid="ignore"):
            signals = self._buffered(slices, "", len(layout.channels) * layout.samples).reshape(
                -1, len(layout.channels), layout.samples
            )
            cubes = self.representation.plan(layout)(signals)
        finite = _finite(cubes)
        self._write(self.group, first, cubes)
        for part, values in zip(self.parts, self._pooled(self.parts, cubes, finite), strict=True):
            self._write(self.group.table(part.key), first, values)
        return (first + np.flatnonzero(~finite)).tolist()

    def _buffered(self, slices: list[BufferSlice], ending: str, width: int) -> Array:
        read = self.permit.store.read
        size = 4 * width
        content = b"".join(
            read(f"{BUFFERS}/{n}{ending}", at * size, (at + count) * size) for n, at, count in slices
        )
        return np.frombuffer(content, "<f4").reshape(-1, width)

    def _pooled(self, parts: Sequence[PooledPart], cubes: Array, finite: Array) -> list[Array]:
        """As (n, 1, feature, 1). Rows that are not finite belong to no live segment, and stay NaN."""
        tables = [np.full((len(cubes), 1, part.width, 1), np.nan, np.float32) for part in parts]
        if parts and finite.any():
            with np.errstate(over="ignore", invalid="ignore"):
                pooled = pool(parts, self.group.axes, cubes if finite.all() else cubes[finite])
            for table, values in zip(tables, pooled, strict=True):
                table[finite, 0, :, 0] = values
        return tables

    def _write(self, group: Group, first: int, values: Array, durable: bool = False) -> None:
        """From row `first` on. A chunk that holds committed rows must reach the disk whole."""
        chunk_row, kept = divmod(first, group.chunks[0])
        if kept:
            values = np.concatenate(
                [read_rows(self.permit.store, group, np.arange(first - kept, first)), values]
            )
        self.permit.check()
        write_chunk_row(self.permit.store, group, chunk_row, values, durable or kept > 0)


def _finite(cubes: Array) -> Array:
    """Of each cube, and of its bands' sums, which later steps take."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.isfinite(cubes @ np.ones(cubes.shape[-1], np.float32)).all(axis=(1, 2)))


def split_slices(slices: list[BufferSlice], first: int, step: int) -> Iterator[tuple[int, list[BufferSlice]]]:
    """The slices that fill rows from `first` on, by chunk row of `step` rows, each with its first row."""
    pieces: list[BufferSlice] = []
    row = first
    for name, start, count in slices:
        while count:
            taken = min(count, step - row % step)
            if pieces and pieces[-1][0] == name and sum(pieces[-1][1:]) == start:
                pieces[-1] = (name, pieces[-1][1], pieces[-1][2] + taken)
            else:
                pieces.append((name, start, taken))
            row += taken
            start += taken
            count -= taken
            if row % step == 0:
                yield first, pieces
                first = row
                pieces = []
    if pieces:
        yield first, pieces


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
