"""The workers' side of ingestion: records to staged segments, and staged segments to chunks.

How many segments a record has is known only once it is cut. Staging them lets the client then hand out
whole chunk rows, so that each chunk has one writer and the arrays have no holes.
"""

import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tfpipe.archive import ArchiveSettings, Batch, Entry, Layout, cut
from tfpipe.arrays import Array
from tfpipe.errors import reason
from tfpipe.evaluate.pitfalls import sketches
from tfpipe.model import plan_of
from tfpipe.segments import SegmentSettings
from tfpipe.store.layout import Group, read_rows, write_chunk_row
from tfpipe.store.lock import Permit
from tfpipe.store.writer import STAGING
from tfpipe.study import Representation

STAGED_BYTES = 2**23
Run = tuple[str, int, int]
"""A staged file, and the first segment and the number of segments to take from it."""


@dataclass
class Staged:
    """One record's segments."""

    starts: list[float] = field(default_factory=list)
    sketches: list[bytes] = field(default_factory=list)
    runs: list[Run] = field(default_factory=list)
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


class _Stager:
    """Gathers segments, of one record or many, into files of some megabytes."""

    def __init__(self, permit: Permit) -> None:
        self.permit, self.name = permit, uuid.uuid4().hex
        self.held: list[tuple[Staged, Array]] = []
        self.segments = 0

    def add(self, record: Staged, batch: Batch) -> None:
        record.starts += batch.starts.tolist()
        record.runs.append((self.name, self.segments, len(batch.starts)))
        self.held.append((record, batch.signals))
        self.segments += len(batch.starts)
        if self.segments * batch.signals[0].nbytes >= STAGED_BYTES:
            self.flush()

    def flush(self) -> None:
        if self.held:
            signals = np.concatenate([signals for _, signals in self.held], dtype="<f4")
            self.permit.store.write(f"{STAGING}/{self.name}", signals.data.cast("B"), durable=False)
            rows = iter(sketches(signals))
            for record, own in self.held:
                record.sketches += [next(rows).tobytes() for _ in own]
        self.name, self.held, self.segments = uuid.uuid4().hex, [], 0


def stage_segments(
    permit: Permit, archive: ArchiveSettings, segments: SegmentSettings, layout: Layout, entries: list[Entry]
) -> list[Staged | str]:
    stager, results = _Stager(permit), list[Staged | str]()
    for entry in entries:
        record = Staged()
        found = take_segments(cut(entry, archive, segments, layout), partial(stager.add, record))
        if not isinstance(found, str):
            record.dropped = found
        results.append(found if isinstance(found, str) else record)
    stager.flush()
    return results


def fill_chunk_rows(
    permit: Permit,
    group: Group,
    representation: Representation,
    layout: Layout,
    jobs: list[tuple[int, list[Run]]],
) -> list[int]:
    """Compute some of the chunk rows that `split_runs` gives. Returns the rows whose cubes are not finite."""
    return [row for job in jobs for row in _fill(permit, group, representation, layout, *job)]


def _fill(
    permit: Permit, group: Group, representation: Representation, layout: Layout, first: int, runs: list[Run]
) -> list[int]:
    chunk_row, kept = divmod(first, group.chunks[0])
    size = 4 * len(layout.channels) * layout.samples
    content = b"".join(
        permit.store.read(f"{STAGING}/{n}", at * size, (at + count) * size) for n, at, count in runs
    )
    with np.errstate(over="ignore", invalid="ignore"):
        signals = np.frombuffer(content, "<f4").reshape(-1, len(layout.channels), layout.samples)
        cubes = plan_of(representation, layout)(signals)
        sums = cubes @ np.ones(len(group.time), np.float32)  # later steps add up a band's values too
    if kept:
        cubes = np.concatenate([read_rows(permit.store, group, np.arange(first - kept, first)), cubes])
    permit.check()
    write_chunk_row(permit.store, group, chunk_row, cubes, durable=kept > 0)
    return (first + np.flatnonzero(~np.isfinite(sums).all(axis=(1, 2)))).tolist()


def split_runs(runs: list[Run], first: int, step: int) -> Iterator[tuple[int, list[Run]]]:
    """The runs that fill rows from `first` on, by chunk row of `step` rows, each with its first row."""
    own: list[Run] = []
    row = first
    for name, start, count in runs:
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
