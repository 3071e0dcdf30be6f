"""Writing what a query found as CSV, Parquet or netCDF. Columns that hold numbers are written as numbers."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TypeAlias

import dask
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xarray

from tfpipe.core.errors import InputError
from tfpipe.io.dialect import is_missing
from tfpipe.io.folder import folder_and_name
from tfpipe.store.layout import DIMENSIONS

Exportable: TypeAlias = xarray.DataArray | pd.DataFrame
_IDENTITY = re.compile(
    r"record|subject|label|session|run|task|channel|stage|(.*[\W_])?(id|no|nr|code|zip|mrn|number)|.*[a-z](?-i:I[Dd])",
    re.IGNORECASE,
)
_WHOLE = re.compile(r"-?(0|[1-9]\d{0,14})")
_FRACTION = re.compile(r"-?(0|[1-9]\d*)?(\.\d+|,(\d{1,2}|\d{4,}))([eE][+-]?\d+)?")


def number_types(columns: Mapping[str, Iterable[str]]) -> dict[str, str]:
    """The pandas type of each column of plain numbers. Ids, and values such as 007, stay text."""
    types = {}
    for name, values in columns.items():
        filled = [value for value in set(values) if isinstance(value, str) and not is_missing(value)]
        is_numeric = all(_WHOLE.fullmatch(value) or _FRACTION.fullmatch(value) for value in filled)
        if filled and is_numeric and not _IDENTITY.fullmatch(name):
            types[name] = "Int64" if all(map(_WHOLE.fullmatch, filled)) else "float64"
    return types


def with_numbers(table: pd.DataFrame, types: Mapping[str, str]) -> pd.DataFrame:
    """Missing values become null."""
    converted = {
        name: pd.to_numeric(table[name].astype(str).str.replace(",", "."), errors="coerce").astype(kind)
        for name, kind in types.items()
        if name in table
    }
    return table.assign(**converted)


def as_table(values: xarray.Dataset) -> pd.DataFrame:
    table = values.to_dataframe([axis for axis in DIMENSIONS if axis in values.dims]).reset_index()
    first = [column for column in values.coords if values[column].dims == ("segment",)]
    return table[[*first, *(axis for axis in DIMENSIONS[1:] if axis in table), *values.data_vars]]


def export(result: Exportable, path: str | os.PathLike[str]) -> None:
    """Write a selection or a table to a path or URL. An earlier file stays until the new one is whole."""
    folder, name = folder_and_name(path)
    write = {".csv": _csv, ".parquet": _parquet, ".nc": _netcdf}.get(os.path.splitext(name)[1].lower())
    if write is None:
        raise InputError(f"'{name}' has no known ending. Use .csv, .parquet or .nc.")
    with folder.replacing(name) as partial:
        write(result, partial)


def _pieces(result: Exportable) -> Iterator[pd.DataFrame]:
    if isinstance(result, pd.DataFrame):
        yield result
        return
    step = max(1, 2**20 // max(1, result[:1].size))
    for start in range(0, max(1, len(result)), step):
        yield as_table(result[start : start + step].to_dataset(name="value").compute())


def _csv(result: Exportable, target: Path) -> None:
    write_csv(_pieces(result), target)


def write_csv(pieces: Iterator[pd.DataFrame], target: Path) -> None:
    for number, piece in enumerate(pieces):
        piece.to_csv(target, mode="a" if number else "w", header=not number, index=False)


def _parquet(result: Exportable, target: Path) -> None:
    columns = result if isinstance(result, pd.DataFrame) else result.coords
    texts = (str(name) for name in columns if columns[name].dtype.kind in "OU")
    types = number_types({name: columns[name].to_numpy().ravel().tolist() for name in texts})
    write_parquet((with_numbers(piece, types) for piece in _pieces(result)), target)


def write_parquet(
    pieces: Iterator[pd.DataFrame], target: Path, units: Mapping[str, str] | None = None
) -> None:
    """A row group for each piece. `units` go into the metadata of their columns."""
    first = pa.Table.from_pandas(next(pieces), preserve_index=False)
    units = units or {}
    fields = (
        field.with_metadata({"units": units[field.name]}) if field.name in units else field
        for field in first.schema
    )
    schema = pa.schema(fields, first.schema.metadata)
    texts = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with pq.ParquetWriter(target, schema, use_dictionary=texts, write_statistics=texts) as writer:
        writer.write_table(first.cast(schema))
        for piece in pieces:
            writer.write_table(pa.Table.from_pandas(piece, schema, preserve_index=False, nthreads=1))


def _netcdf(result: Exportable, target: Path) -> None:
    dataset = result.to_xarray() if isinstance(result, pd.DataFrame) else result.to_dataset()
    dataset = dataset.rename({name: str(name).replace("/", "_") for name in dataset.variables})
    with dask.config.set(scheduler="synchronous"):  # after a failure, no thread may go on writing
        dataset.to_netcdf(target, engine="h5netcdf")
