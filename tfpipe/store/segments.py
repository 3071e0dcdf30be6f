"""The segments of some records, as the store's catalogues list them. A worker reads those that it needs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.io.folder import Folder
from tfpipe.segments.quality import unpacked
from tfpipe.store.catalog import read_segments
from tfpipe.store.layout import Group


@dataclass(frozen=True)
class Segments:
    """By record and start."""

    table: pd.DataFrame
    """The columns record, start, label, subject, the archive's own, `_content` and `_sketch`."""
    rows: Mapping[str, Array]
    """Where each lies, by representation."""
    quality: Array
    """(segment, channel)"""

    def take(self, segments: Array) -> "Segments":
        return Segments(
            self.table.iloc[segments].reset_index(drop=True),
            {name: rows[segments] for name, rows in self.rows.items()},
            self.quality[segments],
        )


@dataclass(frozen=True)
class StoredSegments:
    """The `groups` of one study, which all have the same segments."""

    store: Folder
    groups: Mapping[str, Group]

    def read(self, records: Collection[str]) -> Segments:
        catalogs = {
            name: read_segments(self.store, group, sorted(records)) for name, group in self.groups.items()
        }
        # The groups of store format 1 do not know the quality.
        known = [catalog["_quality"].tolist() for catalog in catalogs.values() if "_quality" in catalog]
        table = next(iter(catalogs.values()))
        packed = map(max, zip([b""] * len(table), *known, strict=True))
        return Segments(
            table.drop(columns=["_row", "_dropped", "_quality"], errors="ignore"),
            {name: catalog["_row"].to_numpy() for name, catalog in catalogs.items()},
            unpacked(packed, len(next(iter(self.groups.values())).channels)),
        )
