"""The workers' side of ingestion: records to buffered segments, and buffered segments to chunks.

How many segments a record has is known only once it is cut. Buffering them lets the client then hand out
whole chunk rows, so that each chunk has one writer and the arrays have no holes.
"""

import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tfpipe.archive import ArchiveSettings, Batch, Entry, Layout, cut
from tfpipe.core.arrays import Array
from tfpipe.errors import reason
from tfpipe.segments import SegmentSettings
from tfpipe.segments.sketch import sketches
from tfpipe.store.layout import Group, read_rows, write_chunk_row
from tfpipe.store.lock import Permit
from tfpipe.store.writer import BUFFERS
from tfpipe.study import Representation

BUFFER_BYTES = 2**23
BufferSlice = tuple[str, int, int]
"""A buffered file, and the first segment and the number of segments to take from it."""


@dataclass
class CutRecord:
    """One record's segments."""

    starts: list[float] = field(default_factory=list)
    sketches: list[bytes] = field(default_factory=list)
    slices: list[BufferSlice] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)


def take_segments(batches: Iterator[Batch], take: Callable[[Batch], None]) -> Counter[str] | str:
    """Hand on a record's batches that hold segments. Returns what was dropped, or why there are none.

    Faults of `take` are not the record's, and pass through.
    """
    dropped, taken = Counter[str](), False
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
    if taken:
        return dropped
    counted = ", ".join(f"{count} dropped as {why}" for why, count in dropped.items())
    return f"It has no usable segment{f': {counted}' if counted else ''}. Check the signal, and [segments]."


class _Buffer:
    """Gathers segments, of one record or many, into files of some megabytes."""

    def __init__(self, permit: Permit) -> None:
        self.permit, self.name = permit, uuid.uuid4().hex
        self.held: list[tuple[CutRecord, Array]] = []
        self.segments = 0

    def add(self, record: CutRecord, batch: Batch) -> None:
        record.starts += batch.starts.tolist()
        record.slices.append((self.name, self.segments, len(batch.starts)))
        self.held.append((record, batch.signals))
        self.segments += len(batch.starts)
        if self.segments * batch.signals[0].nbytes >= BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        if self.held:
            signals = np.concatenate([signals for _, signals in self.held], dtype="<f4")
            self.permit.store.write(f"{BUFFERS}/{self.name}", signals.data.cast("B"), durable=False)
            rows = iter(sketches(signals))
            for record, own in self.held:
                record.sketches += [next(rows).tobytes() for _ in own]
        self.name, self.held, self.segments = uuid.uuid4().hex, [], 0


def cut_records(
    permit: Permit, archive: ArchiveSettings, segments: SegmentSettings, layout: Layout, entries: list[Entry]
) -> list[CutRecord | str]:
    buffer, results = _Buffer(permit), list[CutRecord | str]()
    for entry in entries:
        record = CutRecord()
        found = take_segments(cut(entry, archive, segments, layout), partial(buffer.add, record))
        if not isinstance(found, str):
            record.dropped = found
        results.append(found if isinstance(found, str) else record)
    buffer.flush()
    return results


def fill_chunk_rows(
    permit: Permit,
    group: Group,
    representation: Representation,
    layout: Layout,
    chunk_rows: list[tuple[int, list[BufferSlice]]],
) -> list[int]:
    """Compute some of the chunk rows that `split_slices` gives. Returns the rows that are not finite."""
    return [row for each in chunk_rows for row in _fill(permit, group, representation, layout, *each)]


def _fill(
    permit: Permit,
    group: Group,
    representation: Representation,
    layout: Layout,
    first: int,
    slices: list[BufferSlice],
) -> list[int]:
    chunk_row, kept = divmod(first, group.chunks[0])
    size = 4 * len(layout.channels) * layout.samples
    content = b"".join(
        permit.store.read(f"{BUFFERS}/{n}", at * size, (at + count) * size) for n, at, count in slices
    )
    with np.errstate(over="ignore", invalid="ignore"):
        signals = np.frombuffer(content, "<f4").reshape(-1, len(layout.channels), layout.samples)
        cubes = representation.plan(layout)(signals)
        sums = cubes @ np.ones(len(group.time), np.float32)  # later steps add up a band's values too
    if kept:
        cubes = np.concatenate([read_rows(permit.store, group, np.arange(first - kept, first)), cubes])
    permit.check()
    write_chunk_row(permit.store, group, chunk_row, cubes, durable=kept > 0)
    return (first + np.flatnonzero(~np.isfinite(sums).all(axis=(1, 2)))).tolist()


def split_slices(slices: list[BufferSlice], first: int, step: int) -> Iterator[tuple[int, list[BufferSlice]]]:
    """The slices that fill rows from `first` on, by chunk row of `step` rows, each with its first row."""
    own: list[BufferSlice] = []
    row = first
    for name, start, count in slices:
        while count:
            taken = min(count, step - row % step)
            if own and own[-1][0] == name and sum(own[-1][1:]) == start:
                own[-1] = (name, own[-1][1], own[-1][2] + taken)
            else:
                own.append((name, start, taken))
            row, start, count = row + taken, start + taken, count - taken
            if row % step == 0:
                yield first, own
                first, own = row, []
    if own:
        yield first, own
