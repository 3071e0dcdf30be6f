"""The cubes of a few segments from the archive, for a representation whose cubes the store does not keep."""

from dataclasses import dataclass

import numpy as np

from tfpipe.archive import ArchiveSettings, Entry, Layout, cut
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.segments import SegmentSettings
from tfpipe.store.layout import Group
from tfpipe.store.rounding import rounded_cubes
from tfpipe.study import Representation


def cubes_of(signals: Array, representation: Representation, layout: Layout, group: Group) -> Array:
    """The cubes of `signals` (n, channel, samples), at the precision of the `group`."""
    cubes = representation.plan(layout)(signals)
    return rounded_cubes(cubes, group.attributes["quantity"]) if group.rounded else cubes


@dataclass(frozen=True, kw_only=True)
class ArchiveCubes:
    """What a worker calls in place of `read_rows` where `Group.has_cubes` is false.

    `Ingested.archive_cubes` makes one. It is small, and can be pickled.
    """

    archive: ArchiveSettings
    segments: SegmentSettings
    layout: Layout
    representation: Representation
    group: Group

    def __call__(self, entry: Entry, starts: Array) -> Array:
        """The cubes (n, channel, frequency, time) of one record's segments at `starts` (n,), in that order.

        `starts` are those that the store lists. Of a recording in windows, only the parts around them are
        read. Raises InputError if the recording no longer has such a segment.
        """
        cubes = np.empty((len(starts), *self.group.cube_shape), np.float32)
        found = np.zeros(len(starts), bool)
        for batch in cut(entry, self.archive, self.segments, self.layout, only=lambda s: np.isin(s, starts)):
            if (wanted := np.isin(starts, batch.starts)).any():
                signals = batch.signals[np.searchsorted(batch.starts, starts[wanted])]
                cubes[wanted] = cubes_of(signals, self.representation, self.layout, self.group)
                found |= wanted
            if found.all():
                return cubes
        raise InputError(f"{entry.name} has changed since it was ingested. Run the study again.")
