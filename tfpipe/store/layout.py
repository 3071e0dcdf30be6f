"""The format of a store: what is declared in it, and where each chunk lies. See docs/reference/store.md."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
from pydantic import BaseModel, ConfigDict

from tfpipe.core.arrays import Array
from tfpipe.core.errors import StoreError
from tfpipe.features.parts import CubeAxes
from tfpipe.io.folder import Folder

FORMAT = 2
"""The latest. A store in which no catalogue has several parts is of format 1, and says so."""
INTERNAL = "_tfpipe"
"""The folder of what is not zarr: catalogues, the lock, buffered segments."""
FEATURES = f"{INTERNAL}/features"
GENERATIONS = f"{INTERNAL}/generations"
CUBE = "cube"
DIMENSIONS = ("segment", "channel", "frequency", "time")
CHUNK_BYTES = 2**22
ENCODINGS = (("default", "/"), ("default", "."), ("v2", "."))
"""zarr's ways to name a chunk. Generations take them in turn, so that a new one is written beside the old."""

_BLOSC = numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE)
_RESIDUE = 0x48674BC7
"""The CRC-32C of any bytes followed by their own CRC-32C."""
CODECS = (
    {
        "name": "blosc",
        "configuration": {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "typesize": 4, "blocksize": 0},
    },
    {"name": "crc32c"},
)


class DamagedChunk(StoreError):
    def __init__(self, store: str, key: str) -> None:
        super().__init__(store, key)
        self.key = key

    def __str__(self) -> str:
        return (
            f"{self.key} in {self.args[0]} is missing or damaged. "
            "Run `tfpipe store verify` on the store, and then the study again to mend it."
        )


class FeatureTable(BaseModel):
    """Pooled features of a group's first `rows` rows. `names` is a catalogue with a name for each column."""

    model_config = ConfigDict(frozen=True)

    width: int
    names: str
    rows: int = 0


class Part(BaseModel):
    """The file of a group's catalogue that holds the live rows from `first` up to the next part's."""

    model_config = ConfigDict(frozen=True)

    catalog: str
    first: int


class Group(BaseModel):
    """One representation. Its arrays have `rows` rows, of which the catalogue names the live ones."""

    model_config = ConfigDict(frozen=True)

    name: str
    recipe: str
    """A hash of everything but a recording's content that shapes its cubes."""
    settings: dict[str, Any]
    pattern: str
    attributes: dict[str, Any]
    channels: tuple[str, ...]
    frequency: tuple[float, ...]
    time: tuple[float, ...]
    chunks: tuple[int, int, int, int]
    generation: int = 0
    rows: int = 0
    live: int = 0
    catalog: str = ""
    additions: tuple[Part, ...] = ()
    """The parts of the catalogue after the first. All rows of a record are in one part."""
    absent: int = 0
    """Rows of records that have left the archive, and are kept in case they return."""
    absent_catalog: str = ""
    features: dict[str, FeatureTable] = {}
    has_cubes: bool = True
    """If not, the store holds only its features, and `Ingested.archive_cubes` computes cubes again."""
    rounded: bool | None = None
    """None for a group from a store of format 1 or 2, which is exact without having been asked."""

    def table(self, key: str) -> "Group":
        """The chunks of a feature table, as those of cubes with one channel and one instant."""
        table = self.features[key]
        axes: dict[str, Any] = {"channels": ("",), "frequency": range(table.width), "time": (0.0,)}
        return _FeatureGroup.model_construct(
            name=f"{FEATURES}/{self.name}/{key}",
            chunks=(self.chunks[0], 1, table.width, 1),
            generation=self.generation,
            rows=table.rows,
            parent_marker=self.marker,
            **axes,
        )

    def with_feature_rows(self, rows: Mapping[str, int]) -> "Group":
        """The group, with another number of rows in some of its tables."""
        tables = {
            key: table.model_copy(update={"rows": rows.get(key, table.rows)})
            for key, table in self.features.items()
        }
        return self.model_copy(update={"features": tables})

    @property
    def dead(self) -> int:
        return self.rows - self.live - self.absent

    @property
    def parts(self) -> list[Part]:
        return [Part(catalog=self.catalog, first=0), *self.additions]

    @property
    def live_catalogs(self) -> list[str]:
        return [part.catalog for part in self.parts]

    @property
    def catalogs(self) -> list[str]:
        return [name for name in (*self.live_catalogs, self.absent_catalog) if name]

    @property
    def axes(self) -> CubeAxes:
        return CubeAxes.of(self.channels, self.frequency, len(self.time), self.attributes)

    @property
    def cube_shape(self) -> tuple[int, int, int]:
        return len(self.channels), len(self.frequency), len(self.time)

    @property
    def cube_bytes(self) -> int:
        return 4 * math.prod(self.cube_shape)

    @property
    def chunk_rows(self) -> int:
        return -(-self.rows // self.chunks[0])

    @property
    def marker(self) -> str:
        """A file that exists for as long as this generation's chunks do."""
        return f"{GENERATIONS}/{self.name}.{self.generation}"

    def slabs(self) -> Iterator[tuple[slice, slice]]:
        """The channels and the frequencies of each chunk of one chunk row."""
        channels, bands, _ = self.cube_shape
        for channel in range(0, channels, self.chunks[1]):
            for band in range(0, bands, self.chunks[2]):
                yield (
                    slice(channel, min(channel + self.chunks[1], channels)),
                    slice(band, min(band + self.chunks[2], bands)),
                )

    @property
    def encoding(self) -> tuple[str, str]:
        return ENCODINGS[self.generation % len(ENCODINGS)]

    def chunk_key(self, array: str, index: tuple[int, ...]) -> str:
        kind, separator = self.encoding
        prefix = ["c"] if kind == "default" else []
        return f"{self.name}/{array}/" + separator.join([*prefix, *map(str, index)])

    def key(self, chunk_row: int, slab: tuple[slice, slice]) -> str:
        index = (chunk_row, slab[0].start // self.chunks[1], slab[1].start // self.chunks[2], 0)
        return self.chunk_key(CUBE, index)

    def keys(self) -> dict[str, tuple[int, tuple[slice, slice]]]:
        """The chunk row and the slab of every chunk, by its key in the store."""
        slabs = list(self.slabs())
        return {self.key(row, slab): (row, slab) for row in range(self.chunk_rows) for slab in slabs}


class _FeatureGroup(Group):
    parent_marker: str

    @property
    def marker(self) -> str:
        return self.parent_marker


def choose_chunks(shape: tuple[int, int, int], signal_values: int, memory: int) -> tuple[int, int, int, int]:
    """Chunks of about 4 MB, four to a chunk row, so that a band or a channel can be read alone.

    A task computes a chunk row at a time. So a row holds few enough signals to share the work out, and fits
    many times into a worker's `memory`.
    """
    channels, bands, times = shape
    cube_bytes = 4 * channels * bands * times
    budget = min(4 * CHUNK_BYTES, memory // 16)
    most = min(budget // cube_bytes, max(64, 2**19 // signal_values), budget // signal_values, 1024)
    segments = 2 ** int(math.log2(max(most, 1)))
    pieces = max(1, round(segments * cube_bytes / CHUNK_BYTES))
    if pieces <= channels:
        return segments, -(-channels // pieces), bands, times
    return segments, 1, -(-bands // -(-pieces // channels)), times


def chunk_runs(rows: Array, step: int) -> list[slice]:
    """The stretches of `rows` that each stay within one chunk row of `step` rows."""
    ends = [0, *(np.flatnonzero(np.diff(rows // step)) + 1).tolist(), len(rows)]
    return [slice(start, stop) for start, stop in pairwise(ends)]


def write_chunk_row(store: Folder, group: Group, chunk_row: int, cubes: Array, durable: bool) -> None:
    """Write cubes (n, channel, frequency, time) as the first rows of a chunk row. The rest is NaN."""
    chunk = np.empty(group.chunks, "<f4")
    for slab in group.slabs():
        values = cubes[:, slab[0], slab[1]]
        if values.shape != chunk.shape:
            chunk.fill(np.nan)
        chunk[: len(values), : values.shape[1], : values.shape[2]] = values
        packed = _BLOSC.encode(chunk)
        store.write(group.key(chunk_row, slab), packed + _checksum(packed), durable)


def read_chunk(store: Folder, group: Group, chunk_row: int, slab: tuple[slice, slice]) -> Array:
    """One chunk (segment, channel, frequency, time). zarr itself would read a missing one as NaN."""
    key = group.key(chunk_row, slab)
    try:
        content = store.read(key)
    except FileNotFoundError:
        content = b""
    if not store.exists(group.marker):
        raise StoreError(
            f"'{group.name}' in {store.url} was rewritten while it was being read. Select it again."
        )
    if len(content) <= 4 or google_crc32c.value(content) != _RESIDUE:
        raise DamagedChunk(store.url, key)
    chunk = np.empty(group.chunks, "<f4")
    _BLOSC.decode(memoryview(content)[:-4], chunk)
    return chunk[:, : slab[0].stop - slab[0].start, : slab[1].stop - slab[1].start]


def read_rows(store: Folder, group: Group, rows: Array, slab: tuple[slice, slice] | None = None) -> Array:
    """The cubes in some rows, in that order: whole, or one slab of them."""
    if slab is None:
        cubes = np.empty((len(rows), *group.cube_shape), np.float32)
        for piece in group.slabs():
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


def _checksum(content: bytes) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(4, "little")
