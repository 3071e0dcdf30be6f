"""Changing a store: data first, then one atomic commit."""

import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, StoreError, reason
from tfpipe.io.files import exists
from tfpipe.io.folder import Folder
from tfpipe.segments.modality import Modality
from tfpipe.store.catalog import (
    OWN_COLUMNS,
    ROOT,
    Contents,
    State,
    StudyState,
    among,
    empty_catalog,
    encode_catalog,
    in_record_order,
    joined,
    live,
    read_catalog,
    read_state,
    same_rows,
    unmerged,
)
from tfpipe.store.documents import group_files, grown_files, is_metadata, root_file
from tfpipe.store.layout import (
    FEATURES,
    GENERATIONS,
    INTERNAL,
    DamagedChunk,
    FeatureTable,
    Group,
    Part,
    read_chunk,
    read_rows,
    write_chunk_row,
)
from tfpipe.store.lock import Permit, locked

BUFFERS = f"{INTERNAL}/staging"
"""Segments that have been cut and wait to be transformed."""
CATALOGS = f"{INTERNAL}/catalogs"
SUSPECTS = f"{INTERNAL}/suspects"
"""Readers leave a file here for each chunk that they found damaged."""
Changes = Mapping[str, tuple[Group, pd.DataFrame]]
RunAll = Callable[[Sequence[Callable[[], Any]]], Iterable[Any]]


@contextmanager
def open_writer(store: Folder) -> Iterator["Writer"]:
    """Lock a store, making it if need be, and clear what an interrupted run left behind."""
    if store.exists(ROOT):
        read_state(store)
    else:
        inside = store.fs.ls(store.url, detail=False) if exists(store.url) else []
        names = [path.rstrip("/").rpartition("/")[2] for path in inside]
        if INTERNAL not in names and any(not name.startswith(".") for name in names):
            raise InputError(
                f"{store.url} holds other files and is not a store. Give a new path for the store."
            )
        if (store / CATALOGS).files() and not store.exists(ROOT):
            raise StoreError(f"{store.url} has lost its {ROOT}. Restore that file, or delete the store.")
    with locked(store) as permit:
        writer = Writer(permit)
        writer.tidy()
        yield writer


class Writer(Contents):
    """The holder of a store's lock. Readers see none of its changes until it replaces the root file."""

    def __init__(self, permit: Permit) -> None:
        self.permit = permit
        self.store = permit.store
        self._etag = self._root_etag()
        super().__init__(permit.store)
        self.undeleted: dict[str, str] = {}
        """Files that are no longer needed, and why the store refused to delete them."""
        self._new_names: set[str] = set()
        self._files = {
            name: group_files(self.state.groups[name], live(table)) for name, table in self.catalogs.items()
        }
        if self.lost or not self.state.commit:  # nothing says whose the rows of a lost catalogue are
            groups = self.state.groups
            self.commit({name: (self.next_generation(groups[name]), empty_catalog()) for name in self.lost})

    def _root_etag(self) -> str | None:
        if self.store.local or not self.store.exists(ROOT):
            return None
        etag: str | None = self.store.fs.info(self.store.path(ROOT)).get("ETag")
        return etag

    def next_generation(self, group: Group) -> Group:
        """`group` with no rows, under chunk names that the committed one does not use."""
        committed = self.state.groups.get(group.name)
        generation = committed.generation + 1 if committed else 0
        emptied = {"rows": 0, "live": 0, "absent": 0, "features": {}}
        fresh = group.model_copy(update={"generation": generation, **emptied})
        self.store.write(fresh.marker, b"")
        return fresh

    def commit(
        self,
        changes: Changes | None = None,
        studies: dict[str, StudyState] | None = None,
        modalities: dict[str, Modality] | None = None,
    ) -> None:
        """Publish groups whose chunks are written, with their catalogues. `studies` replace the old ones.

        Only the parts of a catalogue that have changed are written.
        """
        self.permit.check()
        state = self.state.model_copy(update={"modalities": self.state.modalities | (modalities or {})})
        if studies is not None:
            state.studies = studies
            state.records = ""
        changes = changes or {}
        catalogs = {name: joined(catalog) for name, (_, catalog) in changes.items()}
        groups = [self._revised(group, catalogs[name]) for name, (group, _) in changes.items()]
        self._publish(state, [(group, group_files(group, live(catalogs[group.name]))) for group in groups])
        self._tables |= {name: [catalog] for name, catalog in catalogs.items()}

    def append(self, changes: Changes) -> None:
        """Publish groups that have gained rows at their ends, each with a catalogue of its new live rows.

        The cost does not depend on the rows that the groups had before.
        """
        self.permit.check()
        for group, rows in changes.values():
            if (before := self._continued(group)) and before.absent:
                self._drop_older_files(before, set(rows["record"].tolist()))
        grown = []
        tables = {}
        for name, (group, rows) in changes.items():
            rows = joined(rows)
            if before := self._continued(group):
                tables[name] = [*self._tables[name], rows]
                group = self._extended(before, group, rows)
                files = self._files[name] | grown_files(group, rows, before.rows, self._files[name])
            else:
                tables[name] = [rows]
                group = self._revised(group, rows)
                files = group_files(group, rows)
            grown.append((group, files))
        self._publish(self.state, grown)
        self._tables |= tables

    def _continued(self, group: Group) -> Group | None:
        """The committed group, unless `group` starts again."""
        before = self.state.groups.get(group.name)
        return before if before and before.generation == group.generation else None

    def _drop_older_files(self, group: Group, records: set[str]) -> None:
        """Forget the absent rows of those `records` that have come back with another content."""
        table = self._tables[group.name][0]
        if not records.isdisjoint(table["record"][table["_absent"] > 0].tolist()):
            table = self.catalogs[group.name]
            self.commit({group.name: (group, table[~among(table["record"], records)])})

    def _extended(self, before: Group, group: Group, rows: pd.DataFrame) -> Group:
        """Write `rows` as a new part of the catalogue, merged with the last parts if that is due."""
        parts = before.parts if before.live else []
        tables = [rows.drop(columns="_absent")]
        if len(rows) or not parts:
            firsts = [*(part.first for part in parts), before.rows if parts else 0]
            kept = unmerged(np.diff([*firsts, group.rows]).tolist())
            tables[:0] = [read_catalog(self.store, part.catalog) for part in parts[kept:]]
            parts[kept:] = [Part(catalog=self.put_catalog(in_record_order(tables)), first=firsts[kept])]
        return _with_catalogs(
            group,
            parts,
            live_rows=before.live + len(rows),
            absent_rows=before.absent,
            absent_catalog=before.absent_catalog,
        )

    def _revised(self, group: Group, catalog: pd.DataFrame) -> Group:
        """Write those parts of the `catalog` that differ from the committed ones."""
        before = self._continued(group)
        old = self.catalogs[group.name] if before else empty_catalog()
        parts = before.parts if before else [Part(catalog="", first=0)]
        revised = []
        for part, end in zip(parts, [*(part.first for part in parts[1:]), np.inf], strict=True):
            rows, old_rows = (
                live(table[table["_row"].between(part.first, end, "left")]) for table in (catalog, old)
            )
            if part.catalog and same_rows(rows, old_rows):
                revised.append(part)
            elif len(rows) or not revised:
                revised.append(Part(catalog=self.put_catalog(rows.drop(columns="_absent")), first=part.first))
        absent, old_rows = (table.loc[table["_absent"] > 0, list(OWN_COLUMNS)] for table in (catalog, old))
        name = ""
        if len(absent):
            name = (
                before.absent_catalog if before and same_rows(absent, old_rows) else self.put_catalog(absent)
            )
        return _with_catalogs(
            group, revised, live_rows=len(catalog) - len(absent), absent_rows=len(absent), absent_catalog=name
        )

    def _publish(self, state: State, groups: Sequence[tuple[Group, dict[str, bytes]]]) -> None:
        """Replace the root file. Each changed group comes with all its metadata and coordinate files."""
        before = self.state
        state = state.model_copy(update={"commit": before.commit + 1})
        state.groups = before.groups | {group.name: group for group, _ in groups}
        state.format = state.least_format
        files = self._files | {group.name: documents for group, documents in groups}
        merged = {key: content for documents in files.values() for key, content in documents.items()}
        changed = [key for key in merged if self._files.get(key.split("/")[0], {}).get(key) != merged[key]]
        for key in changed:
            if not is_metadata(key):
                self.store.write(key, merged[key])
        conditions: dict[str, Any] = {"IfMatch": self._etag} if self._etag else {}
        if not before.commit:
            conditions = {"mode": "create"}
        self.store.write(ROOT, root_file(state, merged), **conditions)
        self.state = state
        self._files = files
        self._etag = self._root_etag()
        for key in filter(is_metadata, changed):  # copies, for readers that ignore consolidated metadata
            self.store.write(key, merged[key], durable=False)
        for group, _ in groups:  # its time is that of the group's last commit
            self.store.write(group.marker, b"", durable=False)
        self._drop_catalogs(before, state)

    def put_catalog(self, table: pd.DataFrame) -> str:
        name = f"{CATALOGS}/{uuid.uuid4().hex}.parquet"
        self.store.write(name, encode_catalog(table))
        return name

    def new_table(self, names: list[str]) -> FeatureTable:
        """A feature table without rows. If this writer never commits it, the next one clears it away."""
        table = FeatureTable(width=len(names), names=self.put_catalog(pd.DataFrame({"feature": names})))
        self._new_names.add(table.names)
        return table

    def _drop_catalogs(self, *kept: State) -> None:
        groups = [group for state in kept for group in state.groups.values()]
        named = {name for state in kept for name in state.file_catalogs}
        named |= {name for group in groups for name in group.catalogs}
        named |= {table.names for group in groups for table in group.features.values()} | self._new_names
        self._remove({f"{CATALOGS}/{name}" for name in (self.store / CATALOGS).files()} - named)

    def _remove(self, names: Collection[str]) -> None:
        """A store that refuses to delete can still be added to."""
        try:
            self.store.remove(names)
        except PermissionError as error:
            self.undeleted |= dict.fromkeys(names, reason(error))

    def clear_buffers(self) -> None:
        self._remove([f"{BUFFERS}/{name}" for name in (self.store / BUFFERS).files()])

    def tidy(self) -> None:
        """Delete what the last commit does not name, and restore the small files that it does."""
        markers = {f"{GENERATIONS}/{name}" for name in (self.store / GENERATIONS).files()}
        names = {marker.split("/")[-1].rpartition(".")[0] for marker in markers} | set(self.state.groups)
        for name in filter(None, names):
            small = self._files.get(name, {})
            wanted = {*small, *self.state.groups[name].keys()} if name in self.state.groups else set()
            present = {f"{name}/{key}" for key in (self.store / name).files()}
            self._remove(present - wanted)
            for key, content in small.items():
                if key not in present or self.store.read(key) != content:
                    self.store.write(key, content)
        tables = [group.table(key) for group in self.state.groups.values() for key in group.features]
        present = {f"{FEATURES}/{key}" for key in (self.store / FEATURES).files()}
        self._remove(present.difference(*(table.keys() for table in tables)))
        current = {group.marker for group in self.state.groups.values()}
        self._remove(markers - current)
        for marker in current - markers:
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
        markers = (self.store / GENERATIONS).files()
        for name, group in list(self.state.groups.items()):
            stamps = committed[group.catalog.rpartition("/")[2]], markers[group.marker.rpartition("/")[2]]
            since = max(changed for _, changed in stamps)
            damaged = self._damaged_chunk_rows(group, since, reported.values())
            tables = {
                key: table
                for key, table in group.features.items()
                if table.names.rpartition("/")[2] in committed and table.names not in reported.values()
            }
            intact_rows = {  # features are computed again from the first damage on
                key: min(rows) * group.chunks[0]
                for key in tables
                if (rows := self._damaged_chunk_rows(group.table(key), since, reported.values()))
            }
            forgotten = group.live + group.absent != len(self.catalogs[name])  # a damaged `absent_catalog`
            if damaged or intact_rows or forgotten or tables != group.features:
                group = group.model_copy(update={"features": tables}).with_feature_rows(intact_rows)
                catalog = self.catalogs[name]
                lost_records = catalog["record"][(catalog["_row"] // group.chunks[0]).isin(damaged)]
                self.commit({name: (group, catalog[~catalog["record"].isin(lost_records)])})
                for chunk_row in damaged:
                    write_chunk_row(
                        self.store, group, chunk_row, np.empty((0, *group.cube_shape)), durable=True
                    )
        self._remove([f"{SUSPECTS}/{name}" for name in reported])

    def _damaged_chunk_rows(self, group: Group, since: float, reported: Collection[str]) -> set[int]:
        files = (self.store / group.name).files()
        present = {f"{group.name}/{key}": changed for key, (_, changed) in files.items()}
        return {
            chunk_row
            for key, (chunk_row, slab) in group.keys().items()
            if (present.get(key, np.inf) > since or key in reported)
            and not is_intact(self.store, group, chunk_row, slab)
        }

    def join_parts(self) -> None:
        """Write each group's catalogue as one file."""
        self.permit.check()
        whole = []
        for name, group in self.state.groups.items():
            if group.additions:
                catalog = self.put_catalog(live(self.catalogs[name]).drop(columns="_absent"))
                group = group.model_copy(update={"catalog": catalog, "additions": ()})
                whole.append((group, self._files[name]))
        if whole:
            self._publish(self.state, whole)

    def compact(self, name: str, run_all: RunAll, keep_absent: bool = True) -> None:
        """Rewrite a group without its dead rows, in the order of the records.

        A feature table that lacks rows, since its study has not run lately, is given up.
        """
        old = self.state.groups[name]
        catalog = self.catalogs[name]
        catalog = catalog if keep_absent else live(catalog)
        complete = {key: table for key, table in old.features.items() if table.rows == old.rows}
        new = self.next_generation(old).model_copy(update={"rows": len(catalog), "features": complete})
        new = new.with_feature_rows(dict.fromkeys(complete, len(catalog)))
        rows = catalog["_row"].to_numpy(int)
        step = new.chunks[0]
        copies = [
            partial(_copy_rows, self.permit, old, new, start // step, rows[start : start + step])
            for start in range(0, len(rows), step)
        ]
        list(run_all(copies))
        self.commit({name: (new, catalog.assign(_row=np.arange(len(catalog))))})


def _with_catalogs(
    group: Group, parts: list[Part], *, live_rows: int, absent_rows: int, absent_catalog: str
) -> Group:
    catalogs = {"catalog": parts[0].catalog, "additions": tuple(parts[1:]), "absent_catalog": absent_catalog}
    return group.model_copy(update=catalogs | {"live": live_rows, "absent": absent_rows})


def _copy_rows(permit: Permit, old: Group, new: Group, chunk_row: int, rows: Array) -> None:
    for source, target in [(old, new), *((old.table(key), new.table(key)) for key in new.features)]:
        values = read_rows(permit.store, source, rows)
        permit.check()
        write_chunk_row(permit.store, target, chunk_row, values, durable=True)


def is_intact(store: Folder, group: Group, chunk_row: int, slab: tuple[slice, slice]) -> bool:
    try:
        read_chunk(store, group, chunk_row, slab)
    except DamagedChunk:
        return False
    return True


def report_damage(store: Folder, keys: Iterable[str]) -> None:
    """Note the keys of damaged files in the store, for the next run to mend."""
    for key in keys:
        store.write(f"{SUSPECTS}/{key.replace('/', '_')}", key.encode())
