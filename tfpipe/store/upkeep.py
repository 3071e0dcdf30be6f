"""Looking after a store: what it holds, whether it is intact, and giving back its dead space."""

import json
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numcodecs

from tfpipe.core.errors import StoreError
from tfpipe.io.folder import Folder
from tfpipe.store.catalog import DamagedCatalog, among, read_catalog, read_segments, read_state
from tfpipe.store.documents import group_files, is_metadata
from tfpipe.store.layout import FEATURES
from tfpipe.store.writer import Writer, is_intact, open_writer
from tfpipe.tfr.plans import row_unit


def _in_threads(calls: Sequence[Callable[[], Any]]) -> list[Any]:
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(lambda call: call(), calls))


def _size(folder: Folder) -> int:
    return sum(size for size, _ in folder.files().values())


def info(store: Folder) -> dict[str, Any]:
    state = read_state(store)
    groups = {}
    for name, group in state.groups.items():
        catalog = read_segments(store, group, internal=False)
        groups[name] = {
            "kind": group.settings["kind"],
            "records": int(catalog["record"].nunique()),
            "segments": group.live,
            "dead_segments": group.dead,
            "absent_segments": group.absent,
            "channels": list(group.channels),
            "frequency": {
                "units": row_unit(group.attributes["rows"], group.frequency),
                "count": len(group.frequency),
                "first": group.frequency[0],
                "last": group.frequency[-1],
            },
            "time": {"count": len(group.time), "first": group.time[0], "last": group.time[-1]},
            "labels": {
                str(label): int(n) for label, n in catalog["label"].value_counts().sort_index().items()
            },
            "columns": [column for column in catalog if not column.startswith("_")],
            "bytes": _size(store / name),
            "features": sum(table.width for table in group.features.values()),
            "feature_bytes": _size(store / FEATURES / name),
        }
    return {"format": state.format, "commit": state.commit, "representations": groups}


def verify(store: Folder) -> list[str]:
    """The keys of the missing or damaged files."""
    state = read_state(store)
    damaged = []
    for group in state.groups.values():
        for array in (group, *map(group.table, group.features)):
            chunks = array.keys()
            intact = _in_threads([partial(is_intact, store, array, *chunk) for chunk in chunks.values()])
            damaged += [key for key, good in zip(chunks, intact, strict=True) if not good]
        for name in (*(table.names for table in group.features.values()), *group.catalogs):
            try:
                read_catalog(store, name)
            except (FileNotFoundError, DamagedCatalog):
                damaged.append(name)
        try:
            expected = group_files(group, read_segments(store, group))
        except (FileNotFoundError, DamagedCatalog):
            continue
        differing = [
            key
            for key in expected
            if not store.exists(key) or not _alike(key, store.read(key), expected[key])
        ]
        if read_state(store).commit == state.commit:  # or else a writer has changed them meanwhile
            damaged += differing
    return damaged


def _alike(key: str, content: bytes, expected: bytes) -> bool:
    """Compare contents, since another version of zarr may write the same values as other bytes."""
    try:
        if is_metadata(key):
            return bool(json.loads(content).get("shape") == json.loads(expected).get("shape"))
        return bytes(numcodecs.Zstd().decode(content)) == bytes(numcodecs.Zstd().decode(expected))
    except (ValueError, RuntimeError):
        return False


def compact(store: Folder) -> int:
    """Delete everything but the live segments, or raise StoreError. Returns the bytes freed."""
    read_state(store)
    before = _size(store)
    with open_writer(store) as writer:
        for name, group in list(writer.state.groups.items()):
            if group.live < group.rows:
                writer.compact(name, _in_threads, keep_absent=False)
        writer.join_parts()
        _forget_other_files(writer)
        writer.undeleted.clear()
        writer.tidy()
        if writer.undeleted:
            raise StoreError(
                f"{store.url} refused to delete files ({min(writer.undeleted.values())}), so it may still "
                "hold removed recordings. Allow deleting, and compact it again."
            )
    return before - _size(store)


def _forget_other_files(writer: Writer) -> None:
    """The studies' catalogues of files hold names and annotations, also of records that have no cubes now."""
    stored = {record for catalog in writer.catalogs.values() for record in catalog["record"].unique()}
    studies = dict(writer.state.studies)
    for identity, study in studies.items():
        records = writer.records(*study.catalogs)
        if not (kept := among(records["record"], stored)).all() or study.additions:
            whole = writer.put_catalog(records[kept].sort_values("record"))
            studies[identity] = study.model_copy(update={"records": whole, "additions": ()})
    if studies != writer.state.studies:
        writer.commit(studies=studies)
