"""The cubes of a few segments, for the report and the explanation.

Those that the store does not keep are computed again from the archive.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from tfpipe.archive import ArchiveSettings, Entry, Layout, cut
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.io.folder import Folder
from tfpipe.segments import SegmentSettings
from tfpipe.store.chunks import Shard, read_rows
from tfpipe.store.layout import BUFFERS, Group, chunk_runs
from tfpipe.store.segments import Segments
from tfpipe.study import Representation
from tfpipe.workflow.cluster.placement import Views
from tfpipe.workflow.ingest.filling import cubes_of
from tfpipe.workflow.ingest.update import Ingested

CubeBlocks = Callable[[], Iterator[Array]]
"""For a worker: gives some segments' cubes (n, channel, frequency, time) in order, a few at a time."""


@dataclass(frozen=True, kw_only=True)
class _ArchiveSegments:
    archive: ArchiveSettings
    segments: SegmentSettings
    layout: Layout
    starts: list[tuple[Entry, Array]]
    """Those of each record, rising."""

    @classmethod
    def of(cls, ingested: Ingested, table: pd.DataFrame) -> "_ArchiveSegments":
        by_record = table.groupby("record", sort=False)["start"]
        return cls(
            archive=ingested.study.archive,
            segments=ingested.study.segments,
            layout=ingested.layout,
            starts=[(ingested.entries[name], starts.to_numpy()) for name, starts in by_record],
        )

    def signals(self) -> Array:
        """(n, channel, samples). Of a recording in windows, only the parts around them are read."""
        return np.concatenate([block for entry, starts in self.starts for block in self._of(entry, starts)])

    def _of(self, entry: Entry, starts: Array) -> list[Array]:
        batches = cut(
            entry, self.archive, self.segments, self.layout, only=partial(np.isin, test_elements=starts)
        )
        try:
            blocks = [batch.signals[np.isin(batch.starts, starts)] for batch in batches]
        except FileNotFoundError:
            blocks = []
        if sum(map(len, blocks)) != len(starts):
            raise InputError(
                f"{entry.name} has changed during this run, and the store keeps no cubes of it. Run again."
            )
        return blocks


def _from_store(store: Folder, group: Group, rows: Array) -> Iterator[Array]:
    return (read_rows(store, group, rows[run]) for run in chunk_runs(rows, group.chunks[0]))


def _transformed(
    signals: Array, representation: Representation, layout: Layout, group: Group
) -> Iterator[Array]:
    step = group.chunks[0]
    return (
        cubes_of(signals[at : at + step], representation, layout, group)
        for at in range(0, len(signals), step)
    )


def _from_archive(source: _ArchiveSegments, representation: Representation, group: Group) -> Iterator[Array]:
    return _transformed(source.signals(), representation, source.layout, group)


def cube_blocks(ingested: Ingested, segments: Segments, name: str, rows: Array) -> CubeBlocks:
    """In the representation `name`, of the rising `rows` of `segments`."""
    group = ingested.groups[name]
    if group.has_cubes:
        return partial(_from_store, ingested.store, group, segments.rows[name][rows])
    source = _ArchiveSegments.of(ingested, segments.table.iloc[rows])
    return partial(_from_archive, source, ingested.representations[name], group)


def _buffer(
    store: Folder, source: _ArchiveSegments, groups: list[tuple[Representation, Group]], first: int
) -> None:
    signals = source.signals()
    for representation, group in groups:
        for number, cubes in enumerate(_transformed(signals, representation, source.layout, group)):
            shard = Shard(store, group, first + number * group.chunks[0])
            shard.add(cubes)
            shard.write()


def with_cubes(ingested: Ingested, segments: Segments, views: Views, names: Sequence[str]) -> Views:
    """The `views` of the `segments`, with cubes in each of `names`. New ones go to the store's buffers."""
    count = len(segments.table)
    groups = {name: views.groups[name].buffered(count) for name in names if not views.groups[name].has_cubes}
    wanted = [(ingested.representations[name], group) for name, group in groups.items()]
    step = max(group.chunks[0] for group in groups.values())  # each is a power of two
    views.cluster.run_all(
        partial(
            _buffer, views.store, _ArchiveSegments.of(ingested, segments.table[at : at + step]), wanted, at
        )
        for at in range(0, count, step)
    )
    rows = dict.fromkeys(groups, np.arange(count))
    return replace(views, groups={**views.groups, **groups}, rows={**views.rows, **rows})


def remove_cubes(views: Views) -> None:
    """Those that `with_cubes` has computed."""
    buffers = views.store / BUFFERS
    with suppress(PermissionError):  # the next run says so
        buffers.remove(buffers.files())
