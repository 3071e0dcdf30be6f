"""What the store knows of each segment. It lies in lists, to which the ranges of a catalogue point.

A list is a Parquet file that is never changed. The groups that were computed together share it.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tfpipe.core.arrays import Array
from tfpipe.io.folder import Folder
from tfpipe.segments.quality import unpacked
from tfpipe.store.catalog import live, read_ranges
from tfpipe.store.layout import DamagedFile, Group
from tfpipe.store.parquet import read_parquet, write_parquet

LIST = pa.schema(
    [("start", pa.float64()), ("label", pa.string()), ("_sketch", pa.binary()), ("_quality", pa.binary())]
)
POINTER = ["_list", "_offset", "_count"]
"""The columns of a catalogue that say where a range is listed."""
BATCH_SEGMENTS = 2**15
"""A task takes whole records until it has so many segments."""


def batches(sizes: Sequence[int] | Array, most: int | None = None) -> Iterator[slice]:
    """Runs of items that each reach `most` in size, or end with the last item."""
    ends = np.cumsum(sizes)
    first = 0
    while first < len(ends):
        end = int(np.searchsorted(ends, ends[first] - sizes[first] + (most or BATCH_SEGMENTS))) + 1
        yield slice(first, end)
        first = end


def spanned(firsts: Iterable[int], counts: Iterable[int]) -> Array:
    """The numbers in ranges with these `firsts` and `counts`, one range after the other."""
    sizes = np.asarray(counts, int)
    shifts = np.asarray(firsts, int) - np.cumsum(sizes) + sizes
    return np.asarray(np.repeat(shifts, sizes) + np.arange(sizes.sum()))


def rows_of(ranges: pd.DataFrame) -> Array:
    """Where their segments lie in the group's arrays."""
    return spanned(ranges["_first"], ranges["_count"])


def clipped(ranges: pd.DataFrame, first: int, end: int) -> pd.DataFrame:
    """The parts of the `ranges` that lie in the rows [first, end)."""
    ranges = ranges[(ranges["_first"] < end) & (ranges["_first"] + ranges["_count"] > first)]
    firsts = ranges["_first"].clip(lower=first)
    ends = (ranges["_first"] + ranges["_count"]).clip(upper=end)
    return ranges.assign(
        _offset=ranges["_offset"] + firsts - ranges["_first"], _first=firsts, _count=ends - firsts
    )


def write_list(store: Folder, segments: Mapping[str, Sequence[object]] | pa.Table) -> str:
    return write_parquet(store, pa.table(segments, LIST))


def _listed(positions: Array, columns: Sequence[str], parquet: pq.ParquetFile) -> pa.Table:
    """The catalogues of formats 1 and 2 serve as lists too. A column that they lack is blank."""
    sizes = np.array([parquet.metadata.row_group(part).num_rows for part in range(parquet.num_row_groups)])
    part = np.searchsorted(np.cumsum(sizes), positions, "right")
    is_read = np.bincount(part, minlength=len(sizes)) > 0
    held = [name for name in columns if name in parquet.schema_arrow.names]
    table = parquet.read_row_groups(np.flatnonzero(is_read).tolist(), held, use_threads=False)
    positions = positions - np.cumsum(sizes * ~is_read)[part]
    blank = pa.repeat("", len(positions))
    arrays = [table[name].take(positions) if name in held else blank for name in columns]
    return pa.table(arrays, list(columns)).cast(pa.schema(map(LIST.field, columns)))


def read_lists(store: Folder, ranges: pd.DataFrame, columns: Sequence[str]) -> pa.Table:
    """Some `columns` of LIST, for the segments of the `ranges` in their order."""
    offsets = ranges["_offset"].to_numpy(int)
    counts = ranges["_count"].to_numpy(int)
    firsts = np.cumsum(counts) - counts
    tables = [LIST.empty_table().select(list(columns))]
    order = [np.empty(0, int)]
    for name, some in ranges.groupby("_list").indices.items():
        try:
            tables.append(
                read_parquet(store, name, partial(_listed, spanned(offsets[some], counts[some]), columns))
            )
        except FileNotFoundError:
            raise DamagedFile(store.url, name) from None
        order.append(spanned(firsts[some], counts[some]))
    return pa.concat_tables(tables).take(np.argsort(np.concatenate(order), kind="stable"))


def read_segments(store: Folder, ranges: pd.DataFrame, internal: Sequence[str] = ()) -> pd.DataFrame:
    """A row for each segment: record, start, the `internal` columns, label, subject and the archive's own."""
    listed = read_lists(store, ranges, ["start", "label", *(name for name in internal if name in LIST.names)])
    of_range = np.repeat(np.arange(len(ranges)), ranges["_count"].to_numpy(int))
    described = [name for name in ranges if not name.startswith("_") or name in internal]
    table = ranges[described].iloc[of_range].reset_index(drop=True)
    segments = listed.to_pandas(use_threads=False)
    has_own_label = (ranges["_labelling"] != "").to_numpy(bool)[of_range]
    table["label"] = table["label"].mask(has_own_label, segments.pop("label"))
    for position, name in enumerate(segments, 1):
        table.insert(position, name, segments[name])
    return table


def listed_again(
    store: Folder, ranges: pd.DataFrame, label: Callable[[str, Array], list[str]] | None = None
) -> pd.DataFrame:
    """Copy the `ranges` to a new list, and return those that moved, with `_new_list` and `_new_offset`.

    `label` gives the labels of a record's segments from their starts. Only the ranges that it changes move.
    """
    labels: list[list[str]] = []
    if label:
        old = read_lists(store, ranges, ["start", "label"])
        ends = np.cumsum(ranges["_count"].to_numpy(int))[:-1]
        labels = list(map(label, ranges["record"], np.split(old["start"].to_numpy(), ends)))
        before = np.split(old["label"].to_numpy(), ends)
        differs = [new != was.tolist() for new, was in zip(labels, before, strict=True)]
        ranges = ranges[differs]
        labels = [new for new, is_new in zip(labels, differs, strict=True) if is_new]
    name = ""
    if len(ranges):
        table = read_lists(store, ranges, LIST.names)
        if label:
            table = table.set_column(1, "label", [[each for of_range in labels for each in of_range]])
        name = write_list(store, table)
    return ranges[POINTER].assign(_new_list=name, _new_offset=ranges["_count"].cumsum() - ranges["_count"])


def following(catalog: pd.DataFrame, moved: pd.DataFrame) -> pd.DataFrame:
    """The `catalog`, pointing to where `listed_again` has `moved` some of its ranges."""
    targets = catalog[POINTER].merge(moved, "left", POINTER).set_axis(catalog.index)
    return catalog.assign(
        _list=targets["_new_list"].fillna(catalog["_list"]).astype(str),
        _offset=targets["_new_offset"].fillna(catalog["_offset"]).astype(int),
    )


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
    """The `groups` of one study, which all have the same segments. A worker reads those that it needs."""

    store: Folder
    groups: Mapping[str, Group]

    def _ranges(self, records: Collection[str]) -> dict[str, pd.DataFrame]:
        return {name: live(read_ranges(self.store, group, records)) for name, group in self.groups.items()}

    def read(self, records: Collection[str]) -> Segments:
        catalogs = self._ranges(records)
        return Segments(
            read_segments(self.store, next(iter(catalogs.values())), ["_content", "_sketch"]),
            {name: rows_of(ranges) for name, ranges in catalogs.items()},
            self._quality(catalogs.values()),
        )

    def quality(self, records: Collection[str]) -> Array:
        return self._quality(self._ranges(records).values())

    def _quality(self, catalogs: Iterable[pd.DataFrame]) -> Array:
        """From whichever group knows it. What release 0.1 computed has none."""
        packed: list[bytes] = []
        for ranges in catalogs:
            known = read_lists(self.store, ranges, ["_quality"])["_quality"].to_numpy().tolist()
            packed = list(map(max, packed, known)) if packed else known
            if all(packed):
                break
        return unpacked(packed, len(next(iter(self.groups.values())).channels))
