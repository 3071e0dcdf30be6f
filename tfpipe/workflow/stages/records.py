"""What a worker reads of one record: its power density from the store, and its beats."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfpipe.archive import ArchiveSettings, Entry, Layout, RecordInfo
from tfpipe.archive.cutting import open_stretches
from tfpipe.core.arrays import Array
from tfpipe.core.errors import reason
from tfpipe.io.faults import with_retries
from tfpipe.io.folder import Folder
from tfpipe.segments import SegmentSettings
from tfpipe.segments.heartbeats import plausible
from tfpipe.store.chunks import read_rows
from tfpipe.store.layout import Group
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.stages.parameters import Density, owned_cells


class Tachogram(NamedTuple):
    """`intervals` (n,) that end at `times`, in seconds. Those that are not `good` are artefacts, or NaN."""

    times: Array
    intervals: Array
    good: Array

    def between(self, start: float, end: float) -> "Tachogram":
        inside = slice(*np.searchsorted(self.times, [start, end]))
        return Tachogram(self.times[inside], self.intervals[inside], self.good[inside])


@dataclass(frozen=True)
class StoredRecord:
    """`starts` of its windows in seconds, and their `rows` in each group of the store."""

    entry: Entry
    info: RecordInfo
    starts: Array
    rows: dict[str, Array]


def stored_records(ingested: Ingested, only: Collection[str] | None = None) -> list[StoredRecord]:
    stored = ingested.segments.read(
        [name for name in ingested.records["record"] if only is None or name in only]
    )
    starts = stored.table["start"].to_numpy()
    return [
        StoredRecord(
            entry=ingested.entries[name],
            info=ingested.infos[name],
            starts=starts[segments],
            rows={key: row[segments] for key, row in stored.rows.items()},
        )
        for name, segments in stored.table.groupby("record").indices.items()
    ]


@dataclass(frozen=True)
class RecordReader:
    store: Folder
    archive: ArchiveSettings
    segments: SegmentSettings
    layout: Layout

    @classmethod
    def of(cls, ingested: Ingested) -> "RecordReader":
        return cls(ingested.store, ingested.study.archive, ingested.study.segments, ingested.layout)

    def density(self, group: Group, record: StoredRecord) -> Density:
        step = self.segments.span
        context = self.layout.context
        offsets = np.array(group.time) - context
        rows = record.rows[group.name]
        owned = owned_cells(record.starts, offsets, (-step, 2 * step), record.info.seconds)
        pieces = []
        for first in range(0, len(rows), 4 * group.chunks[0]):
            some = slice(first, first + 4 * group.chunks[0])
            pieces.append(read_rows(self.store, group, rows[some])[:, 0].swapaxes(0, 1)[:, owned[some]])
        time = (record.starts[:, None] + offsets)[owned]
        return Density(
            np.hstack(pieces), np.array(group.frequency), time, (step + 2 * context) / len(offsets)
        )

    def beats(self, record: StoredRecord) -> tuple[Tachogram, str]:
        """The beats; or none, and a sentence on why. The store has only the interpolated series."""

        def read() -> Tachogram:
            with open_stretches(record.entry, self.archive, self.segments, self.layout) as (_, beats):
                assert beats
                good = plausible(beats.intervals, self.segments.rr_tolerance)
                return Tachogram(beats.times, beats.intervals, good)

        try:
            return with_retries(read), ""
        except Exception as error:  # format libraries raise every kind for a bad file
            nothing = Tachogram(np.empty(0), np.empty(0), np.empty(0, bool))
            return nothing, f"Its beats could not be read, so it has no heart-rate measures: {reason(error)}"
