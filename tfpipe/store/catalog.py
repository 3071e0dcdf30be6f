"""The committed state of a store: the root's zarr.json, and the catalogues that it names.

A group's catalogue has a row for each *range*: segments of one record that lie in consecutive rows. A record
has one range, and a further one each time that it grows.
"""

import json
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from pydantic import BaseModel, ValidationError

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.io.folder import Folder
from tfpipe.segments.modality import Modality
from tfpipe.store.layout import FORMAT, DamagedFile, Group
from tfpipe.store.parquet import read_parquet, read_table, row_groups_of

ROOT = "zarr.json"
MERGED = 8
"""The last parts of a catalogue of files become one when they hold this many times their oldest's rows."""
OWN_COLUMNS = {
    "record": str,
    "_first": int,
    "_count": int,
    "_list": str,
    "_offset": int,
    "_labelling": str,
    "_content": str,
    "_dropped": str,
    "_resume": str,
    "_absent": float,
}
"""The columns of a group's catalogue that do not come from the archive: docs/reference/store.md."""
RECORD_COLUMNS = ["record", "file", "key", "facts"]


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
    dropped: tuple[str, ...] = ()
    """Those of its `groups` whose cubes it can do without."""
    unreadable: tuple[str, ...] = ()
    """Hashes of the files that could not be read, and did no harm. The client itself tries those again."""
    without_segments: dict[str, str] = {}
    """Why a recording has no usable segment, by a hash of its content and of the settings."""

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


def empty_catalog() -> pd.DataFrame:
    kinds = OWN_COLUMNS | {"label": str, "subject": str}
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})


def joined(*catalogs: pd.DataFrame) -> pd.DataFrame:
    """The catalogues as one, by record and time. A column that some of them lack is blank there.

    A record that has live ranges loses its absent ones, which came from an older file.
    """
    table = pd.concat([catalog for catalog in catalogs if len(catalog)] or catalogs[:1], ignore_index=True)
    for column in dict.fromkeys(column for catalog in catalogs for column in catalog):
        if any(column not in catalog for catalog in catalogs):
            table[column] = table[column].fillna("") if column in table else ""
    if not (table["record"].is_monotonic_increasing and table["record"].is_unique):
        table = table.sort_values(["record", "_first"], ignore_index=True)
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


def read_ranges(store: Folder, group: Group, records: Collection[str] | None = None) -> pd.DataFrame:
    """A group's catalogue, or the rows of some records. Raises FileNotFoundError or DamagedFile."""
    if group.has_ranges:
        return read_table(store, group.catalog, records)
    tables = [empty_catalog()]
    for name in group.catalogs:
        read = partial(read_parquet, store, name, partial(_ranges_of_segments, name, records))
        # The absent segments are not worth the live ones.
        ranges = _unless_lost(read) if name == group.absent_catalog else read()
        tables += [] if ranges is None else [ranges]
    catalog = joined(*tables)
    return catalog if records is None else catalog[catalog["record"].isin(records)]


def _ranges_of_segments(name: str, records: Collection[str] | None, parquet: pq.ParquetFile) -> pd.DataFrame:
    """From a catalogue of format 1 or 2, which then serves as the list of these ranges."""
    columns = [each for each in parquet.schema_arrow.names if each not in ("start", "_sketch", "_quality")]
    sizes = [parquet.metadata.row_group(part).num_rows for part in range(parquet.num_row_groups)]
    offsets = np.cumsum([0, *sizes])
    tables = [empty_catalog()]
    for part in row_groups_of(parquet, records) if offsets[-1] else ():
        table = parquet.read_row_group(part, columns, use_threads=False).to_pandas(use_threads=False)
        rows = table.pop("_row").to_numpy()
        firsts = np.flatnonzero(~table["record"].duplicated() | (np.diff(rows, prepend=-2) != 1))
        ranges = table.iloc[firsts].assign(
            _first=rows[firsts],
            _count=np.diff(firsts, append=len(rows)),
            _list=name,
            _offset=offsets[part] + firsts,
            _labelling="an earlier format",
            _resume="",
        )
        tables.append(ranges if "_absent" in ranges else ranges.assign(_absent=0.0))
    return joined(*tables)


class Contents:
    """A store's committed state and catalogues, in memory. A group whose catalogue is `lost` has no rows."""

    def __init__(self, store: Folder) -> None:
        self.store = store
        self.state = read_state(store) if store.exists(ROOT) else State()
        self.catalogs: dict[str, pd.DataFrame] = {}
        self.lost: list[str] = []
        for name, group in self.state.groups.items():
            if (catalog := _unless_lost(partial(read_ranges, store, group))) is None:
                self.lost.append(name)
            self.catalogs[name] = empty_catalog() if catalog is None else catalog

    def records(self, *names: str) -> pd.DataFrame:
        """Parts of a catalogue of files. A missing or damaged one counts as empty."""
        parts = (_unless_lost(partial(read_table, self.store, name)) for name in names)
        tables = [table for table in parts if table is not None] or [pd.DataFrame()]
        return pd.concat(tables, ignore_index=True).reindex(columns=RECORD_COLUMNS, fill_value="")


def _unless_lost(read: Callable[[], pd.DataFrame]) -> pd.DataFrame | None:
    try:
        return read()
    except (FileNotFoundError, DamagedFile):
        return None
