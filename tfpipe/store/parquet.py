"""The store's Parquet files. Each gets a new name, and none is ever changed."""

import io
import uuid
from bisect import bisect_left
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tfpipe.io.folder import Folder
from tfpipe.store.layout import CATALOGS, DamagedFile

T = TypeVar("T")

ROW_GROUP = 2048
"""Rows. Those of one record are found without reading the others."""


def write_parquet(store: Folder, table: pd.DataFrame | pa.Table) -> str:
    """Returns the file's name. The next commit deletes it, unless that commit names it."""
    if isinstance(table, pd.DataFrame):
        table = pa.Table.from_pandas(table, preserve_index=False, nthreads=1).replace_schema_metadata()
    content = io.BytesIO()
    pq.write_table(table, content, ROW_GROUP, write_statistics=["record"], write_page_checksum=True)
    name = f"{CATALOGS}/{uuid.uuid4().hex}.parquet"
    store.write(name, content.getbuffer())
    return name


def read_parquet(store: Folder, name: str, parse: Callable[[pq.ParquetFile], T]) -> T:
    """Raises FileNotFoundError or DamagedFile."""
    if store.local:  # `parse` may need only a few row groups of a large file
        with suppress(pa.ArrowException, OSError), open(store.path(name), "rb") as file:
            return parse(pq.ParquetFile(file, page_checksum_verification=True))
    content = io.BytesIO(store.read(name))  # whole, so that a fault in reading is not taken for damage
    try:
        return parse(pq.ParquetFile(content, page_checksum_verification=True))
    except (pa.ArrowException, OSError) as error:
        raise DamagedFile(store.url, name) from error


def read_table(store: Folder, name: str, records: Collection[str] | None = None) -> pd.DataFrame:
    """A whole file, or the rows of some records."""

    def parse(parquet: pq.ParquetFile) -> pd.DataFrame:
        parts = row_groups_of(parquet, records)
        return parquet.read_row_groups(parts, use_threads=False).to_pandas(use_threads=False)

    table = read_parquet(store, name, parse)
    return table if records is None else table[table["record"].isin(records)]


def is_readable(store: Folder, name: str) -> bool:
    try:
        read_parquet(store, name, lambda parquet: sum(map(len, parquet.iter_batches(use_threads=False))))
    except (FileNotFoundError, DamagedFile):
        return False
    return True


def row_groups_of(parquet: pq.ParquetFile, records: Collection[str] | None) -> list[int]:
    """Those that may hold any of the `records`, in a file that is sorted by record."""
    parts = list(range(parquet.num_row_groups))
    if records is None:
        return parts
    names = sorted(records)
    column = parquet.schema_arrow.get_field_index("record")

    def may_hold(part: int) -> bool:
        statistics = parquet.metadata.row_group(part).column(column).statistics
        if not (statistics and statistics.has_min_max):
            return True
        index = bisect_left(names, statistics.min)
        return index < len(names) and names[index] <= statistics.max

    return list(filter(may_hold, parts))
