"""The committed state of a store: the root's zarr.json, and the Parquet catalogues that it names."""

import io
import json
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel, ValidationError

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, StoreError, suggestion
from tfpipe.io.files import single_file
from tfpipe.io.folder import Folder
from tfpipe.segments.modality import Modality
from tfpipe.store.layout import FORMAT, Group

ROOT = "zarr.json"
ROW_GROUP = 2048
"""Catalogues are sorted by record, so that one record's rows are found without reading the others."""
MERGED = 8
"""The last parts of a catalogue become one when they hold this many times the rows of their oldest."""
OWN_COLUMNS = {
    "record": str,
    "start": float,
    "_row": int,
    "_content": str,
    "_dropped": str,
    "_sketch": object,
    "_quality": object,
    "_absent": float,
}
"""The columns of a catalogue that do not come from the archive. `_absent` is 0 for a live segment, and else
the time since which its record has been missing."""
RECORD_COLUMNS = ["record", "file", "key", "facts"]


class DamagedCatalog(StoreError):
    pass


class StudyState(BaseModel):
    """What the store remembers of one of the studies that use it."""

    name: str
    root: str
    key: str
    """A hash of the settings that decide its layout."""
    layout: dict[str, Any]
    groups: tuple[str, ...]
    last_run: float
    """Seconds since the epoch, to within a week."""
    records: str = ""
    """The catalogue of what was found out about each of its files, which spares reading an unchanged one."""
    additions: tuple[str, ...] = ()
    """The parts of that catalogue after the first."""

    @property
    def catalogs(self) -> list[str]:
        return [name for name in (self.records, *self.additions) if name]


class State(BaseModel):
    """One commit: what the root's zarr.json holds under "tfpipe"."""

    format: int = 1
    commit: int = 0
    records: str = ""
    """Version 0.1 had one catalogue of files for all studies."""
    studies: dict[str, StudyState] = {}
    groups: dict[str, Group] = {}
    modalities: dict[str, Modality] = {}
    """What the signals were found to be, by a key for the way in which they are read."""

    @property
    def file_catalogs(self) -> set[str]:
        return {self.records, *(name for study in self.studies.values() for name in study.catalogs)} - {""}

    @property
    def least_format(self) -> int:
        """A reader of format 1 would miss the additions, and can read any other store."""
        in_parts = [bool(group.additions) for group in self.groups.values()]
        return 2 if any(in_parts) or any(study.additions for study in self.studies.values()) else 1

    def group(self, name: str) -> Group:
        if name not in self.groups:
            hint = suggestion(name, self.groups) if self.groups else "Fill it with `tfpipe ingest`."
            raise InputError(f"the store has no representation '{name}'. {hint}")
        return self.groups[name]


def read_state(store: Folder) -> State:
    try:
        content = store.read(ROOT)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"there is no store at {store.url}. Give the store.zarr that a run wrote.") from None
    try:
        declared = json.loads(content)["attributes"]["tfpipe"]
        if declared["format"] > FORMAT:
            raise InputError(
                f"{store.url} has format {declared['format']}, from a later tfpipe. Upgrade tfpipe."
            )
        return State.model_validate(declared)
    except (KeyError, TypeError, json.JSONDecodeError, UnicodeDecodeError, ValidationError):
        raise InputError(
            f"{store.url} is not a tfpipe store, or its {ROOT} is damaged. Give another path for the store."
        ) from None


def unmerged(sizes: Sequence[int]) -> int:
    """How many of a catalogue's parts stay as they are, when the last of these `sizes` is to be written.

    The first always stays. So the number of parts, and the times that a row is written, grow with the
    logarithm of the number of commits.
    """
    last = len(sizes) - 1
    return next((at for at in range(1, last) if sum(sizes[at:]) >= MERGED * sizes[at]), last)


def among(column: pd.Series, names: Collection[str]) -> Array:
    """As `isin`, which takes 10 µs for each of the `names`. Give them as a set or a dict."""
    return np.fromiter(map(names.__contains__, column.tolist()), bool, len(column))


def in_record_order(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate tables of segments, and sort them unless they are in order. Missing columns are blank."""
    result = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    for column in dict.fromkeys(column for table in tables for column in table):
        blank = b"" if column == "_quality" else ""
        if column not in result:
            result[column] = blank
        elif any(column not in table for table in tables):
            result[column] = result[column].fillna(blank)
    record = result["record"].array
    start = result["start"].to_numpy()
    is_later = np.asarray(record[:-1] < record[1:])
    is_same = np.asarray(record[:-1] == record[1:])
    rises = is_later | (is_same & (start[:-1] < start[1:]))
    return result if rises.all() else result.sort_values(["record", "start", "_row"], ignore_index=True)


def encode_catalog(table: pd.DataFrame) -> bytes:
    content = io.BytesIO()
    arrow = pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()
    pq.write_table(arrow, content, ROW_GROUP, write_statistics=["record"], write_page_checksum=True)
    return content.getvalue()


def read_catalog(
    store: Folder, name: str, records: list[str] | None = None, internal: bool = True
) -> pd.DataFrame:
    """A catalogue, or the rows of some records. Without `internal`, `_row` is the only internal column."""
    if store.local and records is not None:  # a few row groups of a large file
        with suppress(pa.ArrowException, OSError), open(store.path(name), "rb") as file:
            return _parse(file, records, internal)
    content = io.BytesIO(store.read(name))  # whole, so that a fault in reading is not taken for damage
    try:
        return _parse(content, records, internal)
    except (pa.ArrowException, OSError) as error:
        raise DamagedCatalog(f"{name} in {store.url} is damaged. Run the study again to mend it.") from error


def read_segments(
    store: Folder, group: Group, records: list[str] | None = None, internal: bool = True
) -> pd.DataFrame:
    """As `read_catalog`, for a group's live segments, by record and start."""
    return in_record_order([read_catalog(store, name, records, internal) for name in group.live_catalogs])


def _parse(file: IO[bytes], records: list[str] | None, internal: bool) -> pd.DataFrame:
    parquet = pq.ParquetFile(file, page_checksum_verification=True)
    columns = [c for c in parquet.schema_arrow.names if internal or c == "_row" or not c.startswith("_")]
    parts = [i for i in range(parquet.num_row_groups) if _may_hold(parquet, i, records)]
    table = parquet.read_row_groups(parts, columns, use_threads=False).to_pandas(use_threads=False)
    return table if records is None else table[table["record"].isin(records)]


def catalog_pieces(store: Folder, group: Group, columns: list[str]) -> Iterator[pd.DataFrame]:
    """Some `columns` of a group's live segments, in their order. It holds one row group of each part."""
    streams = [
        _row_groups(store, name, ["record", "start", "_row", *columns]) for name in group.live_catalogs
    ]
    heads = {stream: head for stream in streams if (head := next(stream, None)) is not None}
    while heads:  # a merge of sorted streams
        last = min(head["record"].iloc[-1] for head in heads.values())
        ready = {stream: int((head["record"] <= last).sum()) for stream, head in heads.items()}
        table = in_record_order([heads[stream][:count] for stream, count in ready.items()])
        yield table[[column for column in table if column in columns]]
        for stream, count in ready.items():
            rest = heads.pop(stream)[count:]
            head = rest if len(rest) else next(stream, None)
            if head is not None:
                heads[stream] = head


def _row_groups(store: Folder, name: str, columns: list[str]) -> Iterator[pd.DataFrame]:
    if not (file := single_file(store.path(name))):
        raise StoreError(f"another run has changed {store.url} meanwhile. Run this again.")
    with file.open() as stream:
        parquet = pq.ParquetFile(stream, page_checksum_verification=True)
        wanted = [column for column in parquet.schema_arrow.names if column in columns]
        for part in range(parquet.num_row_groups if parquet.metadata.num_rows else 0):
            yield parquet.read_row_group(part, wanted, use_threads=False).to_pandas(use_threads=False)


def _may_hold(parquet: Any, part: int, records: list[str] | None) -> bool:
    if records is None:
        return True
    statistics = (
        parquet.metadata.row_group(part).column(parquet.schema_arrow.get_field_index("record")).statistics
    )
    return not (statistics and statistics.has_min_max) or any(
        statistics.min <= record <= statistics.max for record in records
    )


def empty_catalog() -> pd.DataFrame:
    kinds = OWN_COLUMNS | {"label": str, "subject": str}
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})


def joined(*catalogs: pd.DataFrame) -> pd.DataFrame:
    """The catalogues as one, sorted by record and start.

    A record that has live rows loses its absent ones, which came from an older file.
    """
    table = in_record_order(catalogs)
    if (absent := table["_absent"] > 0).any():
        older = absent & among(table["record"], set(table["record"][~absent].tolist()))
        table = table[~older].reset_index(drop=True)
    return table


def same_rows(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    if len(one) != len(other) or set(one) != set(other):
        return False
    return all(np.asarray(one[column].array == other[column].array).all() for column in one)


def live(catalog: pd.DataFrame) -> pd.DataFrame:
    return catalog[catalog["_absent"] == 0]


class Contents:
    """A store's committed state and catalogues, in memory. A group whose catalogue is `lost` has no rows."""

    def __init__(self, store: Folder) -> None:
        self.store = store
        self.state = read_state(store) if store.exists(ROOT) else State()
        self._tables: dict[str, list[pd.DataFrame]] = {}
        """Each group's catalogue, and the rows that were added since it was last asked for."""
        self.lost: list[str] = []
        for name, group in self.state.groups.items():
            if (catalog := _unless_lost(partial(read_segments, store, group))) is None:
                self.lost.append(name)
            self._tables[name] = [empty_catalog() if catalog is None else self._with_absent(group, catalog)]

    @property
    def catalogs(self) -> dict[str, pd.DataFrame]:
        """By group: a row for each live or absent segment."""
        for tables in self._tables.values():
            tables[:] = [joined(*tables)] if len(tables) > 1 else tables
        return {name: tables[0] for name, tables in self._tables.items()}

    def _read(self, name: str) -> pd.DataFrame | None:
        return _unless_lost(partial(read_catalog, self.store, name)) if name else None

    def _with_absent(self, group: Group, catalog: pd.DataFrame) -> pd.DataFrame:
        catalog = catalog.assign(_absent=0.0, _quality=catalog.get("_quality", b""))  # version 0.1 had none
        absent = self._read(group.absent_catalog)
        return catalog if absent is None else joined(catalog, absent)

    def records(self, *names: str) -> pd.DataFrame:
        """Parts of a catalogue of files. A missing or damaged one counts as empty."""
        tables = [table for table in map(self._read, names) if table is not None] or [pd.DataFrame()]
        return pd.concat(tables, ignore_index=True).reindex(columns=RECORD_COLUMNS, fill_value="")


def _unless_lost(read: Callable[[], pd.DataFrame]) -> pd.DataFrame | None:
    try:
        return read()
    except (FileNotFoundError, DamagedCatalog):
        return None
