"""The bytes of a group's arrays: chunks, and the shards that hold them, as zarr's codecs write them."""

from collections.abc import Collection
from typing import Any

import google_crc32c
import numcodecs
import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import StoreError
from tfpipe.io.folder import Folder
from tfpipe.store.layout import DamagedFile, Group, Slab

LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}
_CHECKSUM = {"name": "crc32c"}
_RESIDUE = 0x48674BC7
"""The CRC-32C of any bytes followed by their own CRC-32C."""
_EXACT = numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE)
_ROUNDED = numcodecs.Blosc("lz4", 9, numcodecs.Blosc.BITSHUFFLE)
"""zstd saves a further twentieth, and takes two and a half times as long to read."""
_NO_CHUNK = 2**64 - 1


def codecs(group: Group) -> list[dict[str, Any]]:
    """Those that the zarr.json of the group's cubes declares."""
    blosc = _ROUNDED if group.rounded else _EXACT
    options = {
        "cname": blosc.cname,
        "clevel": blosc.clevel,
        "shuffle": "bitshuffle" if group.rounded else "shuffle",
        "typesize": 4,
        "blocksize": 0,
    }
    of_chunks: list[dict[str, Any]] = [LITTLE_ENDIAN, {"name": "blosc", "configuration": options}, _CHECKSUM]
    if not group.shard_rows:
        return of_chunks
    of_shards = {
        "chunk_shape": group.chunks,
        "codecs": of_chunks,
        "index_codecs": [LITTLE_ENDIAN, _CHECKSUM],
        "index_location": "start",
    }
    return [{"name": "sharding_indexed", "configuration": of_shards}]


def _with_checksum(content: bytes) -> bytes:
    return content + int(google_crc32c.value(content)).to_bytes(4, "little")


def _is_whole(content: bytes) -> bool:
    return len(content) > 4 and google_crc32c.value(content) == _RESIDUE


def _read(store: Folder, key: str, start: int | None = None, end: int | None = None) -> bytes:
    try:
        return store.read(key, start, end)
    except FileNotFoundError:
        return b""


def _index_size(group: Group) -> int:
    """An offset and a length for each chunk, and the checksum."""
    return 16 * group.shard_rows * len(group.slabs) + 4


def _from_shard(store: Folder, group: Group, chunk_row: int, slab: Slab) -> bytes:
    """A writer may replace the shard between the two reads, which its index then shows."""
    key = group.key(chunk_row, slab)
    position = chunk_row % group.shard_rows * len(group.slabs) + group.slabs.index(slab)
    tried = b""
    while _is_whole(index := _read(store, key, 0, _index_size(group))) and index != tried:
        offset, length = np.frombuffer(index, "<u8", 2, 16 * position).tolist()
        if offset != _NO_CHUNK and _is_whole(content := _read(store, key, offset, offset + length)):
            return content
        tried = index
    return b""


def _packed_chunk(store: Folder, group: Group, chunk_row: int, slab: Slab) -> bytes:
    key = group.key(chunk_row, slab)
    if group.shard_rows:
        content = _from_shard(store, group, chunk_row, slab)
    elif not _is_whole(content := _read(store, key)):
        content = b""
    if not store.exists(group.marker):
        raise StoreError(
            f"'{group.name}' in {store.url} was rewritten while it was being read. Select it again."
        )
    if not content:
        raise DamagedFile(store.url, key)
    return content


def is_intact(store: Folder, group: Group, chunk_row: int, slab: Slab) -> bool:
    try:
        _packed_chunk(store, group, chunk_row, slab)
    except DamagedFile:
        return False
    return True


def read_chunk(store: Folder, group: Group, chunk_row: int, slab: Slab) -> Array:
    """One chunk (segment, channel, frequency, time). zarr itself would read a missing one as NaN."""
    chunk = np.empty(group.chunks, "<f4")
    _EXACT.decode(memoryview(_packed_chunk(store, group, chunk_row, slab))[:-4], chunk)  # any Blosc does
    return chunk[:, : slab[0].stop - slab[0].start, : slab[1].stop - slab[1].start]


def read_rows(store: Folder, group: Group, rows: Array, slab: Slab | None = None) -> Array:
    """The cubes in some rows, in that order: whole, or one slab of them."""
    if slab is None:
        cubes = np.empty((len(rows), *group.cube_shape), np.float32)
        for piece in group.slabs:
            cubes[:, piece[0], piece[1]] = read_rows(store, group, rows, piece)
        return cubes
    chunk_rows, offsets = np.divmod(rows, group.chunks[0])
    if len(rows) and (np.diff(rows) == 1).all() and chunk_rows[0] == chunk_rows[-1]:
        return read_chunk(store, group, int(chunk_rows[0]), slab)[offsets[0] : offsets[-1] + 1]
    values = np.empty((len(rows), *(part.stop - part.start for part in slab), len(group.time)), np.float32)
    for chunk_row in np.unique(chunk_rows):
        here = chunk_rows == chunk_row
        values[here] = read_chunk(store, group, int(chunk_row), slab)[offsets[here]]
    return values


class Shard:
    """One shard of an array, to which rows are added from row `first` on. Those before it stay."""

    def __init__(self, store: Folder, group: Group, first: int) -> None:
        self.store = store
        self.group = group
        chunk_row, kept = divmod(first, group.chunks[0])
        self._first_chunk_row = first // group.shard_segments * group.shard_segments // group.chunks[0]
        self._holds_rows = first % group.shard_segments > 0
        self._packed = [
            _packed_chunk(store, group, earlier, slab)
            for earlier in range(self._first_chunk_row, chunk_row)
            for slab in group.slabs
        ]
        self._unpacked = read_rows(store, group, np.arange(first - kept, first))

    def add(self, cubes: Array) -> None:
        """The cubes (n, channel, frequency, time) of one chunk row. The last may end early, and gets NaN."""
        if len(self._unpacked):
            cubes = np.concatenate([self._unpacked, cubes])
            self._unpacked = cubes[:0].copy()
        blosc = _ROUNDED if self.group.rounded else _EXACT
        chunk = np.empty(self.group.chunks, "<f4")
        for channels, bands in self.group.slabs:
            values = cubes[:, channels, bands]
            if values.shape != chunk.shape:
                chunk.fill(np.nan)
            chunk[: len(values), : values.shape[1], : values.shape[2]] = values
            self._packed.append(_with_checksum(blosc.encode(chunk)))

    def write(self, durable: bool = False) -> None:
        """One that holds committed rows must reach the disk whole, so it is always `durable`."""
        group = self.group
        durable = durable or self._holds_rows
        if not group.shard_rows:
            for slab, content in zip(group.slabs, self._packed, strict=True):
                self.store.write(group.key(self._first_chunk_row, slab), content, durable)
            return
        lengths = np.array(list(map(len, self._packed)))
        index = np.full((group.shard_rows * len(group.slabs), 2), _NO_CHUNK, "<u8")
        index[: len(lengths)] = np.column_stack([_index_size(group) + np.cumsum(lengths) - lengths, lengths])
        key = group.key(self._first_chunk_row, group.slabs[0])
        self.store.write(key, [_with_checksum(index.tobytes()), *self._packed], durable)


def blank_chunk_rows(store: Folder, group: Group, chunk_rows: Collection[int]) -> None:
    """Fill them with NaN. The other rows of their shards stay."""
    step = group.chunks[0]
    for first in {row * step // group.shard_segments * group.shard_segments for row in chunk_rows}:
        shard = Shard(store, group, first)
        for rows in group.chunks_of_shard(first):
            shard.add(read_rows(store, group, rows[:0] if rows[0] // step in chunk_rows else rows))
        shard.write(durable=True)
