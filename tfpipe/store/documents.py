"""The zarr metadata and coordinate arrays of a group, as zarr itself writes them."""

import json
from collections.abc import Iterator
from typing import Any

import numcodecs
import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.io.folder import Folder
from tfpipe.store.catalog import ROOT, State, live
from tfpipe.store.chunks import LITTLE_ENDIAN, codecs
from tfpipe.store.layout import CUBE, DIMENSIONS, Group, chunk_runs
from tfpipe.store.segments import POINTER, clipped, read_segments, rows_of, spanned
from tfpipe.tfr.plans import row_unit

COORDINATE_CHUNK = 8192
"""Fixed, so that a chunk with more rows in it still serves a reader of the last commit."""
CHUNKS_AT_ONCE = 8
TEXT_COORDINATES = ("record", "subject", "label")
COORDINATES = (*TEXT_COORDINATES, "start")
"""Those along the segments."""
_ZSTD = {"name": "zstd", "configuration": {"level": 0, "checksum": False}}
_NUMBERS = {"data_type": "float64", "fill_value": 0.0, "codecs": [LITTLE_ENDIAN, _ZSTD]}
_TEXTS = {
    "data_type": "string",
    "fill_value": "",
    "codecs": [{"name": "vlen-utf8", "configuration": {}}, _ZSTD],
}


def small_files(group: Group) -> dict[str, bytes]:
    """The group's zarr.json files and the axes of a cube, by their keys in the store."""
    axes = {
        "channel": np.array(group.channels, object),
        "frequency": np.array(group.frequency, float),
        "time": np.array(group.time, float),
    }
    return {group.chunk_key(name, (0,)): _encode(values) for name, values in axes.items()} | _metadata(group)


def coordinate_keys(group: Group) -> dict[str, int]:
    """The number of each chunk of the COORDINATES, by its key."""
    chunks = range(-(-group.rows // COORDINATE_CHUNK))
    return {group.chunk_key(name, (chunk,)): chunk for chunk in chunks for name in COORDINATES}


def changed_chunks(old: pd.DataFrame, new: pd.DataFrame, added: range) -> Array:
    """Those of the COORDINATES that differ between two catalogues of a group, or hold `added` rows."""
    both = pd.concat([live(old), live(new)])
    shown = both[[*TEXT_COORDINATES, "_first", *POINTER]].assign(is_listed=both["_labelling"] != "")
    differing = shown.drop_duplicates(keep=False)
    firsts = np.r_[differing["_first"].to_numpy(int), added[:1]].astype(int)
    lasts = np.r_[(differing["_first"] + differing["_count"] - 1).to_numpy(int), added[-1:]].astype(int)
    firsts //= COORDINATE_CHUNK
    return np.unique(spanned(firsts, lasts // COORDINATE_CHUNK - firsts + 1))


def coordinate_files(
    store: Folder, group: Group, catalog: pd.DataFrame, chunks: Array
) -> Iterator[tuple[str, bytes]]:
    """Some rising `chunks` of the COORDINATES. A row that is not live has no record, and a start of NaN."""
    ranges = live(catalog)
    ranges = ranges[[name for name in ranges if name in TEXT_COORDINATES or name.startswith("_")]]
    for run in chunk_runs(chunks, CHUNKS_AT_ONCE) if len(chunks) else ():
        first = int(chunks[run][0]) * COORDINATE_CHUNK
        end = (int(chunks[run][-1]) + 1) * COORDINATE_CHUNK
        held = clipped(ranges, first, end)
        segments = read_segments(store, held)
        rows = rows_of(held) - first
        for name in COORDINATES:
            values = np.full(end - first, "", object)
            if name == "start":
                values = np.where(np.arange(first, end) < group.rows, np.nan, 0.0)
            values[rows] = segments[name].to_numpy()
            for chunk in chunks[run].tolist():
                part = values[chunk * COORDINATE_CHUNK - first :][:COORDINATE_CHUNK]
                yield group.chunk_key(name, (chunk,)), _encode(part)


def _encode(values: Array) -> bytes:
    plain = numcodecs.VLenUTF8().encode(values) if values.dtype == object else values.astype("<f8")
    return bytes(numcodecs.Zstd(0).encode(plain))


def _file_shape(group: Group) -> tuple[int, ...]:
    """Of the cubes in one file. A shard holds all slabs of its chunk rows."""
    if not group.shard_rows:
        return group.chunks
    sides = (
        -(-size // chunk) * chunk for size, chunk in zip(group.cube_shape, group.chunks[1:], strict=True)
    )
    return group.shard_segments, *sides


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

    arrays = {}
    if group.has_cubes:
        arrays[CUBE] = array(
            (group.rows, *group.cube_shape),
            _file_shape(group),
            dimension_names=DIMENSIONS,
            data_type="float32",
            fill_value="NaN",
            codecs=codecs(group),
            attributes={**group.attributes, "coordinates": " ".join(COORDINATES)},
        )
    units = {"frequency": row_unit(group.attributes["rows"], group.frequency), "time": "s", "start": "s"}
    axes = dict(zip(DIMENSIONS[1:], group.cube_shape, strict=True))
    for name in (*axes, *COORDINATES):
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
