"""The zarr metadata and coordinate arrays of a group, as zarr itself writes them."""

import json
from collections.abc import Mapping
from typing import Any

import numcodecs
import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.store.catalog import ROOT, State
from tfpipe.store.layout import CODECS, CUBE, DIMENSIONS, Group
from tfpipe.tfr.plans import row_unit

COORDINATE_CHUNK = 8192
"""Fixed, so that a chunk with more rows in it still serves a reader of the last commit."""
TEXT_COORDINATES = ("record", "subject", "label")
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}
_ZSTD = {"name": "zstd", "configuration": {"level": 0, "checksum": False}}
_NUMBERS = {"data_type": "float64", "fill_value": 0.0, "codecs": [_LITTLE_ENDIAN, _ZSTD]}
_TEXTS = {
    "data_type": "string",
    "fill_value": "",
    "codecs": [{"name": "vlen-utf8", "configuration": {}}, _ZSTD],
}


def group_files(group: Group, catalog: pd.DataFrame) -> dict[str, bytes]:
    """The group's zarr.json files and coordinates, by their keys in the store."""
    axes = {
        "channel": np.array(group.channels, object),
        "frequency": np.array(group.frequency, float),
        "time": np.array(group.time, float),
    }
    files = {group.chunk_key(name, (0,)): _encode(values) for name, values in axes.items()}
    return files | grown_files(group, catalog, 0, {})


def grown_files(
    group: Group, rows: pd.DataFrame, first: int, before: Mapping[str, bytes]
) -> dict[str, bytes]:
    """Those of the files `before` that change when a group of `first` rows gains the live `rows`.

    A row that is not live has an empty record and a start of NaN.
    """
    files = _metadata(group)
    full_chunks, kept = divmod(first, COORDINATE_CHUNK)
    start = first - kept
    chunks = -(-group.rows // COORDINATE_CHUNK) - full_chunks
    for name in (*TEXT_COORDINATES, "start"):
        size = chunks * COORDINATE_CHUNK
        values = np.zeros(size) if name == "start" else np.full(size, "", object)
        if name == "start":
            values[: group.rows - start] = np.nan
        if kept:
            values[:kept] = _decode(before[group.chunk_key(name, (full_chunks,))], values.dtype)[:kept]
        values[rows["_row"].to_numpy(int) - start] = rows[name].to_numpy()
        for number, chunk in enumerate(values.reshape(chunks, COORDINATE_CHUNK), full_chunks):
            files[group.chunk_key(name, (number,))] = _encode(chunk)
    return files


def _encode(values: Array) -> bytes:
    plain = numcodecs.VLenUTF8().encode(values) if values.dtype == object else values.astype("<f8")
    return bytes(numcodecs.Zstd(0).encode(plain))


def _decode(content: bytes, dtype: np.dtype[Any]) -> Array:
    plain = numcodecs.Zstd().decode(content)
    return np.asarray(numcodecs.VLenUTF8().decode(plain) if dtype.hasobject else np.frombuffer(plain, "<f8"))


def _metadata(group: Group) -> dict[str, bytes]:
    """Making these through zarr would take 30 ms of each commit."""
    kind, separator = group.encoding

    def array(shape: tuple[int, ...], chunks: tuple[int, ...], **keys: Any) -> bytes:
        document = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": shape,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
            "chunk_key_encoding": {"name": kind, "configuration": {"separator": separator}},
            "storage_transformers": [],
        }
        return json.dumps(document | keys, indent=1, sort_keys=True).encode()

    arrays = {
        CUBE: array(
            (group.rows, *group.cube_shape),
            group.chunks,
            dimension_names=DIMENSIONS,
            data_type="float32",
            fill_value="NaN",
            codecs=[_LITTLE_ENDIAN, *CODECS],
            attributes={**group.attributes, "coordinates": " ".join([*TEXT_COORDINATES, "start"])},
        )
    }
    units = {"frequency": row_unit(group.attributes["rows"], group.frequency), "time": "s", "start": "s"}
    axes = dict(zip(DIMENSIONS[1:], group.cube_shape, strict=True))
    for name in (*axes, *TEXT_COORDINATES, "start"):
        arrays[name] = array(
            (axes.get(name, group.rows),),
            (axes.get(name, COORDINATE_CHUNK),),
            dimension_names=[name if name in axes else "segment"],
            attributes={"units": units[name]} if name in units else {},
            **(_NUMBERS if name in units else _TEXTS),
        )
    below = {f"{name}/{ROOT}": document for name, document in arrays.items()}
    below[ROOT] = _consolidated({"tfpipe": group.settings}, below)
    return {f"{group.name}/{key}": document for key, document in below.items()}


def root_file(state: State, documents: dict[str, bytes]) -> bytes:
    """The root's zarr.json. It holds every array's shape, so replacing it is the commit."""
    return _consolidated({"tfpipe": state.model_dump(mode="json")}, documents)


def is_metadata(key: str) -> bool:
    return key.endswith(ROOT)


def _consolidated(attributes: dict[str, Any], below: dict[str, bytes]) -> bytes:
    members = {
        key.removesuffix(f"/{ROOT}"): json.loads(text) for key, text in below.items() if is_metadata(key)
    }
    for member in members.values():
        member.pop("consolidated_metadata", None)
    consolidated = {"kind": "inline", "must_understand": False, "metadata": dict(sorted(members.items()))}
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document | {"consolidated_metadata": consolidated}, sort_keys=True).encode()
