"""Changing a store: data first, then one atomic commit."""

import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.errors import InputError
from tfpipe.io.folder import Folder
from tfpipe.segments.modality import Modality
from tfpipe.store.catalog import ROOT, DamagedCatalog, State, encode_catalog, read_catalog, read_state
from tfpipe.store.documents import group_files, is_metadata, root_file
from tfpipe.store.layout import (
    FEATURES,
    OWN,
    DamagedChunk,
    FeatureTable,
    Group,
    read_chunk,
    read_rows,
    write_chunk_row,
)
from tfpipe.store.lock import Permit, locked

BUFFERS = f"{OWN}/staging"
"""Segments that have been cut and wait to be transformed."""
CATALOGS = f"{OWN}/catalogs"
SUSPECTS = f"{OWN}/suspects"
"""Readers leave a file here for each chunk that they found damaged."""
RunAll = Callable[[Sequence[Callable[[], Any]]], Iterable[Any]]


def empty_catalog() -> pd.DataFrame:
    """A row per live segment. Columns that the archive adds follow; internal ones start with `_`."""
    kinds = {"record": str, "start": float, "label": str, "subject": str, "_row": int}
    kinds |= {"_content": str, "_dropped": str, "_sketch": object}
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})


@contextmanager
def open_writer(store: Folder) -> Iterator["Writer"]:
    """Lock a store, making it if need be, and clear what an interrupted run left behind."""
    if store.exists(ROOT):
        read_state(store)
    else:
        inside = store.fs.ls(store.url, detail=False) if store.fs.exists(store.url) else []
        names = [path.rstrip("/").rpartition("/")[2] for path in inside]
        if OWN not in names and any(not name.startswith(".") for name in names):
            raise InputError(
                f"{store.url} holds other files and is not a store. Give a new path for the store."
            )
    with locked(store) as permit:
        writer = Writer(permit)
        writer.tidy()
        yield writer


class Writer:
    def __init__(self, permit: Permit) -> None:
        self.permit, self.store = permit, permit.store
        self._etag = self._root_etag()
        self._files: dict[str, dict[str, bytes]] = {}
        self.catalogs: dict[str, pd.DataFrame] = {}
        self._new_names: set[str] = set()
        if not self.store.exists(ROOT):
            self.state = State()
            self.commit()
        self.state = read_state(self.store)
        lost = {}
        for name, group in self.state.groups.items():
            try:
                self.catalogs[name] = read_catalog(self.store, group.catalog)
                self._files[name] = group_files(group, self.catalogs[name])
            except (FileNotFoundError, DamagedCatalog):  # nothing says whose the rows are: compute them again
                lost[name] = (self.next_generation(group), empty_catalog())
        if lost:
            self.commit(lost)

    def _root_etag(self) -> str | None:
        if self.store.local or not self.store.exists(ROOT):
            return None
        etag: str | None = self.store.fs.info(self.store.path(ROOT)).get("ETag")
        return etag

    def records(self) -> pd.DataFrame | None:
        try:
            return read_catalog(self.store, self.state.records) if self.state.records else None
        except (FileNotFoundError, DamagedCatalog):
            return None

    def next_generation(self, group: Group) -> Group:
        """`group` with no rows, under chunk names that the committed one does not use."""
        committed = self.state.groups.get(group.name)
        generation = committed.generation + 1 if committed else 0
        fresh = group.model_copy(update={"generation": generation, "rows": 0, "live": 0, "features": {}})
        self.store.write(fresh.marker, b"")
        return fresh

    def commit(
        self,
        changes: dict[str, tuple[Group, pd.DataFrame]] | None = None,
        records: pd.DataFrame | None = None,
        modalities: dict[str, Modality] | None = None,
    ) -> None:
        """Publish groups whose chunks are written, with their catalogues."""
        self.permit.check()
        before, state = self.state, self.state.model_copy(update={"commit": self.state.commit + 1})
        state.groups, state.modalities = dict(state.groups), state.modalities | (modalities or {})
        files, catalogs = dict(self._files), dict(self.catalogs)
        if records is not None:
            state.records = self._put_catalog(records)
        for name, (group, catalog) in (changes or {}).items():
            catalogs[name] = catalog.sort_values(["record", "start", "_row"], ignore_index=True)
            described = {"catalog": self._put_catalog(catalogs[name]), "live": len(catalog)}
            state.groups[name] = group.model_copy(update=described)
            files[name] = group_files(state.groups[name], catalog)
        merged = {key: content for own in files.values() for key, content in own.items()}
        changed = [key for key in merged if self._files.get(key.split("/")[0], {}).get(key) != merged[key]]
        for key in changed:
            if not is_metadata(key):
                self.store.write(key, merged[key])
        conditions: dict[str, Any] = {"IfMatch": self._etag} if self._etag else {}
        if not before.commit:
            conditions = {"mode": "create"}
        self.store.write(ROOT, root_file(state, merged), **conditions)
        self.state, self._files, self.catalogs, self._etag = state, files, catalogs, self._root_etag()
        for key in filter(is_metadata, changed):  # copies, for readers that ignore consolidated metadata
            self.store.write(key, merged[key], durable=False)
        self._drop_catalogs(before, state)

    def _put_catalog(self, table: pd.DataFrame) -> str:
        name = f"{CATALOGS}/{uuid.uuid4().hex}.parquet"
        self.store.write(name, encode_catalog(table))
        return name

    def new_table(self, names: list[str]) -> FeatureTable:
        """A feature table without rows. If this writer never commits it, the next one clears it away."""
        table = FeatureTable(width=len(names), names=self._put_catalog(pd.DataFrame({"feature": names})))
        self._new_names.add(table.names)
        return table

    def _drop_catalogs(self, *kept: State) -> None:
        groups = [group for state in kept for group in state.groups.values()]
        named = {state.records for state in kept} | {group.catalog for group in groups}
        named |= {table.names for group in groups for table in group.features.values()} | self._new_names
        self.store.remove({f"{CATALOGS}/{name}" for name in (self.store / CATALOGS).files()} - named)

    def clear_buffers(self) -> None:
        (self.store / BUFFERS).remove((self.store / BUFFERS).files())

    def tidy(self) -> None:
        """Delete what the last commit does not name, and restore the small files that it does."""
        markers = {f"{OWN}/generations/{name}" for name in (self.store / OWN / "generations").files()}
        names = {marker.split("/")[-1].rpartition(".")[0] for marker in markers} | set(self.state.groups)
        for name in filter(None, names):
            small = self._files.get(name, {})
            wanted = {*small, *self.state.groups[name].keys()} if name in self.state.groups else set()
            present = {f"{name}/{key}" for key in (self.store / name).files()}
            self.store.remove(present - wanted)
            for key, content in small.items():
                if key not in present or self.store.read(key) != content:
                    self.store.write(key, content)
        tables = [group.table(key) for group in self.state.groups.values() for key in group.features]
        present = {f"{FEATURES}/{key}" for key in (self.store / FEATURES).files()}
        self.store.remove(present.difference(*(table.keys() for table in tables)))
        live = {group.marker for group in self.state.groups.values()}
        self.store.remove(markers - live)
        for marker in live - markers:
            self.store.write(marker, b"")
        self.clear_buffers()
        self._drop_catalogs(self.state)

    def drop_damaged(self) -> None:
        """Give up the records that have a row in a missing or damaged chunk, so that they are computed again.

        Only suspects are read: chunks that are missing, changed since the commit, or reported by a reader.
        """
        reports = self.store / SUSPECTS
        reported = {name: reports.read(name).decode() for name in reports.files()}
        committed = (self.store / CATALOGS).files()
        for name, group in list(self.state.groups.items()):
            since = committed[group.catalog.rpartition("/")[2]][1]
            damaged = self._damaged_chunk_rows(group, since, reported.values())
            named = {
                key: table
                for key, table in group.features.items()
                if table.names.rpartition("/")[2] in committed and table.names not in reported.values()
            }
            sound = {  # features are computed again from the first damage on
                key: min(rows) * group.chunks[0]
                for key in named
                if (rows := self._damaged_chunk_rows(group.table(key), since, reported.values()))
            }
            if damaged or sound or named != group.features:
                catalog, group = self.catalogs[name], group.model_copy(update={"features": named})
                hit = catalog["record"][(catalog["_row"] // group.chunks[0]).isin(damaged)]
                self.commit({name: (group.with_feature_rows(sound), catalog[~catalog["record"].isin(hit)])})
                for chunk_row in damaged:
                    write_chunk_row(self.store, group, chunk_row, np.empty((0, *group.cube_shape)), True)
        reports.remove(reported)

    def _damaged_chunk_rows(self, group: Group, since: float, reported: Collection[str]) -> set[int]:
        files = (self.store / group.name).files()
        present = {f"{group.name}/{key}": changed for key, (_, changed) in files.items()}
        return {
            chunk_row
            for key, (chunk_row, slab) in group.keys().items()
            if (present.get(key, np.inf) > since or key in reported)
            and not is_sound(self.store, group, chunk_row, slab)
        }

    def compact(self, name: str, run_all: RunAll) -> None:
        """Rewrite a group with its live rows alone, in the order of the records.

        A feature table that lacks rows, since its study has not run lately, is given up.
        """
        old, catalog = self.state.groups[name], self.catalogs[name]
        complete = {key: table for key, table in old.features.items() if table.rows == old.rows}
        new = self.next_generation(old).model_copy(update={"rows": len(catalog), "features": complete})
        new = new.with_feature_rows(dict.fromkeys(complete, len(catalog)))
        rows, step = catalog["_row"].to_numpy(int), new.chunks[0]
        copies = [
            partial(_copy_rows, self.permit, old, new, start // step, rows[start : start + step])
            for start in range(0, len(rows), step)
        ]
        list(run_all(copies))
        self.commit({name: (new, catalog.assign(_row=np.arange(len(catalog))))})


def _copy_rows(permit: Permit, old: Group, new: Group, chunk_row: int, rows: Array) -> None:
    for source, target in [(old, new), *((old.table(key), new.table(key)) for key in new.features)]:
        values = read_rows(permit.store, source, rows)
        permit.check()
        write_chunk_row(permit.store, target, chunk_row, values, durable=True)


def is_sound(store: Folder, group: Group, chunk_row: int, slab: tuple[slice, slice]) -> bool:
    try:
        read_chunk(store, group, chunk_row, slab)
    except DamagedChunk:
        return False
    return True


def report_damage(store: Folder, key: str) -> None:
    store.write(f"{SUSPECTS}/{key.replace('/', '_')}", key.encode())
