"""The format of a store: what is declared in it, and where each chunk lies. See docs/reference/store.md."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from tfpipe.core.arrays import Array
from tfpipe.core.errors import StoreError
from tfpipe.features.parts import CubeAxes
from tfpipe.features.pooling import PooledPart

FORMAT = 3
INTERNAL = "_tfpipe"
"""The folder of what is not zarr: catalogues, the lock, buffered segments."""
BUFFERS = f"{INTERNAL}/staging"
"""What a run needs only for a while, such as segments that have been cut and wait to be transformed."""
CATALOGS = f"{INTERNAL}/catalogs"
FEATURES = f"{INTERNAL}/features"
GENERATIONS = f"{INTERNAL}/generations"
CUBE = "cube"
DIMENSIONS = ("segment", "channel", "frequency", "time")
CHUNK_BYTES = 2**22
SHARD_CHUNKS = 16
"""A shard has at most so many chunk rows, and the bytes of so many chunks of CHUNK_BYTES."""
ENCODINGS = (("default", "/"), ("default", "."), ("v2", "."))
"""zarr's ways to name a chunk. Generations take them in turn, so that a new one is written beside the old."""
Slab = tuple[slice, slice]
"""The channels and the frequencies of one chunk."""


class DamagedFile(StoreError):
    def __init__(self, store: str, key: str) -> None:
        super().__init__(store, key)
        self.key = key

    def __str__(self) -> str:
        return (
            f"{self.key} in {self.args[0]} is missing or damaged. "
            "Run `tfpipe store verify` on the store, and then the study again to mend it."
        )


class FeatureTable(BaseModel):
    """Pooled features of a group's first `rows` rows. `names` is a file with a name for each column."""

    model_config = ConfigDict(frozen=True)

    width: int
    names: str
    rows: int = 0
    is_cubes: bool = False
    """Whether the features are the group's cubes themselves, so that the table has no chunks of its own."""


class Part(BaseModel):
    """In format 2: the file that lists a group's live segments from row `first` up to the next part's."""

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
    shard_rows: int = 0
    """The chunk rows in a shard. With 0, as in formats 1 and 2, each chunk is a file."""
    rounded: bool = False
    has_cubes: bool = True
    """If not, the store holds only its features."""
    features: dict[str, FeatureTable] = {}
    generation: int = 0
    rows: int = 0
    live: int = 0
    absent: int = 0
    """Rows of records that have left the archive, and are kept in case they return."""
    recut: int = 0
    """Dead rows that held the end of a recording which has grown since."""
    catalog: str = ""
    has_ranges: bool = False
    """If not, the group is as format 1 or 2 left it: the `catalog` has a row for each live segment, and it
    is continued in the next two fields."""
    additions: tuple[Part, ...] = ()
    absent_catalog: str = ""

    def table(self, key: str) -> "Group":
        """The chunks of a feature table, as those of cubes with one channel and one instant."""
        table = self.features[key]
        axes: dict[str, Any] = {"channels": ("",), "frequency": range(table.width), "time": (0.0,)}
        return _InnerGroup.model_construct(
            name=self.name if table.is_cubes else f"{FEATURES}/{self.name}/{key}",
            chunks=(self.chunks[0], 1, table.width, 1),
            shard_rows=self.shard_rows,
            rounded=self.rounded,
            generation=self.generation,
            rows=table.rows,
            parent_marker=self.marker,
            **axes,
        )

    def buffered(self, rows: int) -> "Group":
        """Other cubes of this kind, which lie among the BUFFERS and are never committed."""
        changed: dict[str, Any] = {
            "name": f"{BUFFERS}/{self.name}",
            "rows": rows,
            "shard_rows": 0,
            "has_cubes": True,
        }
        return _InnerGroup.model_construct(**vars(self) | changed, parent_marker=self.marker)

    def holds(self, part: PooledPart) -> bool:
        """Whether these features are the cubes themselves, as the means of single statistics are."""
        is_flat = len(self.time) == 1 and self.chunks[1:] == self.cube_shape
        return is_flat and part.part.name == "spectrum" and self.attributes["quantity"] == "other"

    @property
    def arrays(self) -> list["Group"]:
        """All that has chunks: the cubes, and the feature tables."""
        tables = [self.table(key) for key, table in self.features.items() if not table.is_cubes]
        return [self, *tables] if self.has_cubes else tables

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
    def stamp(self) -> str:
        """The same for two groups whose values are."""
        return f"{self.recipe} rounded" if self.rounded else self.recipe

    @property
    def catalogs(self) -> list[str]:
        names = (self.catalog, *(part.catalog for part in self.additions), self.absent_catalog)
        return [name for name in names if name]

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

    @property
    def slabs(self) -> list[Slab]:
        """Those of one chunk row."""
        channels, bands, _ = self.cube_shape
        return [
            (
                slice(channel, min(channel + self.chunks[1], channels)),
                slice(band, min(band + self.chunks[2], bands)),
            )
            for channel in range(0, channels, self.chunks[1])
            for band in range(0, bands, self.chunks[2])
        ]

    @property
    def shard_segments(self) -> int:
        """The rows that are written together."""
        return self.chunks[0] * max(self.shard_rows, 1)

    def chunks_of_shard(self, first: int) -> Iterator[Array]:
        """The rows of each chunk row in the shard that begins with row `first`."""
        end = min(first + self.shard_segments, self.rows)
        step = self.chunks[0]
        return (np.arange(start, min(start + step, end)) for start in range(first, end, step))

    @property
    def encoding(self) -> tuple[str, str]:
        return ENCODINGS[self.generation % len(ENCODINGS)]

    def chunk_key(self, array: str, index: tuple[int, ...]) -> str:
        kind, separator = self.encoding
        prefix = ["c"] if kind == "default" else []
        return f"{self.name}/{array}/" + separator.join([*prefix, *map(str, index)])

    def key(self, chunk_row: int, slab: Slab) -> str:
        """Of the file that holds a chunk."""
        if self.shard_rows:
            return self.chunk_key(CUBE, (chunk_row // self.shard_rows, 0, 0, 0))
        index = (chunk_row, slab[0].start // self.chunks[1], slab[1].start // self.chunks[2], 0)
        return self.chunk_key(CUBE, index)

    def files(self) -> Iterator[tuple[str, range, list[Slab]]]:
        """The key of each file, with the chunk rows and the slabs that it holds."""
        slabs = self.slabs
        step = max(self.shard_rows, 1)
        for first in range(0, self.chunk_rows, step):
            for held in [slabs] if self.shard_rows else ([slab] for slab in slabs):
                yield self.key(first, held[0]), range(first, min(first + step, self.chunk_rows)), held


class _InnerGroup(Group):
    """An array that lasts as long as another group's generation does."""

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


def choose_shard_rows(group: Group) -> int:
    """A task writes a whole shard, and holds it in memory."""
    return int(np.clip(SHARD_CHUNKS * CHUNK_BYTES // (group.chunks[0] * group.cube_bytes), 1, SHARD_CHUNKS))


def chunk_runs(rows: Array, step: int) -> list[slice]:
    """The stretches of `rows` that each stay within one chunk row of `step` rows."""
    ends = [0, *(np.flatnonzero(np.diff(rows // step)) + 1).tolist(), len(rows)]
    return [slice(start, stop) for start, stop in pairwise(ends)]
