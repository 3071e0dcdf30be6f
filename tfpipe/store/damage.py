"""Finding a store's missing and damaged files, and giving up what they held, so that it is computed again."""

import json
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import numcodecs
import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.io.folder import Folder
from tfpipe.store.catalog import among, read_ranges, read_state
from tfpipe.store.chunks import blank_chunk_rows, is_intact
from tfpipe.store.documents import coordinate_files, coordinate_keys, is_metadata, small_files
from tfpipe.store.layout import CATALOGS, GENERATIONS, INTERNAL, DamagedFile, Group, Slab
from tfpipe.store.parquet import is_readable
from tfpipe.store.writer import Writer

SUSPECTS = f"{INTERNAL}/suspects"
"""Readers leave a file here for each one that they found damaged."""


def _damaged_chunk_rows(store: Folder, array: Group, file: tuple[str, range, list[Slab]]) -> list[int]:
    _, chunk_rows, slabs = file
    return [row for row in chunk_rows if not all(is_intact(store, array, row, slab) for slab in slabs)]


def _differing(store: Folder, files: Iterable[tuple[str, bytes]]) -> Iterator[tuple[str, bytes]]:
    for key, expected in files:
        if not (store.exists(key) and _alike(key, store.read(key), expected)):
            yield key, expected


def _alike(key: str, content: bytes, expected: bytes) -> bool:
    """Compare contents, since another version of zarr may write the same values as other bytes."""
    try:
        if is_metadata(key):
            return bool(json.loads(content).get("shape") == json.loads(expected).get("shape"))
        return bytes(numcodecs.Zstd().decode(content)) == bytes(numcodecs.Zstd().decode(expected))
    except (ValueError, RuntimeError):
        return False


def verify(store: Folder) -> list[str]:
    """The keys of the missing or damaged files."""
    state = read_state(store)
    damaged = []
    tables: set[str] = set()
    for group in state.groups.values():
        for array in group.arrays:
            files = list(array.files())
            with ThreadPoolExecutor(4) as pool:
                chunk_rows = list(pool.map(partial(_damaged_chunk_rows, store, array), files))
            damaged += [key for (key, _, _), rows in zip(files, chunk_rows, strict=True) if rows]
        tables.update(group.catalogs, (table.names for table in group.features.values()))
        with suppress(FileNotFoundError, DamagedFile):  # of one of the `tables`
            catalog = read_ranges(store, group)
            tables.update(catalog["_list"].unique())
            chunks = np.unique(list(coordinate_keys(group).values()))
            expected = (small_files(group).items(), coordinate_files(store, group, catalog, chunks))
            differing = [key for each in expected for key, _ in _differing(store, each)]
            if read_state(store).commit == state.commit:  # or else a writer has changed them meanwhile
                damaged += differing
    return damaged + [name for name in sorted(tables) if not is_readable(store, name)]


def report_damage(store: Folder, keys: Iterable[str]) -> None:
    """Note the keys of damaged files in the store, for the next run to mend."""
    for key in keys:
        store.write(f"{SUSPECTS}/{key.replace('/', '_')}", key.encode())


def _times(store: Folder, folder: str) -> dict[str, float]:
    return {f"{folder}/{key}": changed for key, (_, changed) in (store / folder).files().items()}


def drop_damaged(writer: Writer) -> None:
    """Give up the records that have a part in a missing or damaged file.

    Only suspects are read: files that are missing, changed since the commit, or reported by a reader.
    """
    store = writer.store
    reports = store / SUSPECTS
    reported = {name: reports.read(name).decode() for name in reports.files()}
    shared = _times(store, CATALOGS) | _times(store, GENERATIONS)
    for group in list(writer.state.groups.values()):
        times = dict(shared)
        for folder in {group.name, *(array.name for array in group.arrays)}:
            times |= _times(store, folder)
        _drop_from(writer, group, times | dict.fromkeys(reported.values(), np.inf))
    writer.remove([f"{SUSPECTS}/{name}" for name in reported])


def _drop_from(writer: Writer, group: Group, times: Mapping[str, float]) -> None:
    """`times` has the last change of each file that is there."""
    store = writer.store
    committed = times[group.marker]

    def is_suspect(key: str) -> bool:
        return times.get(key, np.inf) > committed

    def is_lost(name: str) -> bool:
        return is_suspect(name) and not is_readable(store, name)

    damaged = {
        array.name: {
            row
            for file in array.files()
            if is_suspect(file[0])
            for row in _damaged_chunk_rows(store, array, file)
        }
        for array in group.arrays
    }
    in_cubes = damaged.pop(group.name, set())
    tables = {key: table for key, table in group.features.items() if not is_lost(table.names)}
    intact_rows = {  # features are computed again from the first damage on
        key: min(rows) * group.chunks[0] for key in tables if (rows := damaged.get(group.table(key).name))
    }
    mended = group.model_copy(update={"features": tables}).with_feature_rows(intact_rows)
    catalog = writer.catalogs[group.name]
    is_hit = among(catalog["_list"], set(filter(is_lost, catalog["_list"].unique())))
    is_hit |= _touches(catalog, in_cubes, group.chunks[0])
    catalog = catalog[~among(catalog["record"], set(catalog["record"][is_hit].tolist()))]

    # A writer that died before its commit may have changed these within the same tick of the clock.
    chunks = {chunk for key, chunk in coordinate_keys(group).items() if times.get(key, np.inf) >= committed}
    for key, content in _differing(store, coordinate_files(store, group, catalog, np.array(sorted(chunks)))):
        store.write(key, content)
    if in_cubes or mended != group or catalog["_count"].sum() != group.live + group.absent:
        writer.commit({group.name: (mended, catalog)})
        blank_chunk_rows(store, group, in_cubes)


def _touches(catalog: pd.DataFrame, chunk_rows: set[int], step: int) -> Array:
    """Whether each range has a row in any of the `chunk_rows`, which have `step` rows each."""
    ordered = sorted(chunk_rows)
    firsts = catalog["_first"].to_numpy(int)
    lasts = firsts + catalog["_count"].to_numpy(int) - 1
    return np.asarray(
        np.searchsorted(ordered, firsts // step) < np.searchsorted(ordered, lasts // step, "right")
    )
