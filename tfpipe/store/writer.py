"""Changing a store: data first, then one atomic commit."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd

from tfpipe.core.errors import InputError, StoreError, reason
from tfpipe.io.files import exists
from tfpipe.io.folder import Folder
from tfpipe.segments.modality import Modality
from tfpipe.store.catalog import (
    ROOT,
    Contents,
    StudyState,
    empty_catalog,
    joined,
    live,
    read_state,
    same_rows,
)
from tfpipe.store.chunks import Shard, read_rows
from tfpipe.store.documents import (
    changed_chunks,
    coordinate_files,
    coordinate_keys,
    is_metadata,
    root_file,
    small_files,
)
from tfpipe.store.layout import (
    BUFFERS,
    CATALOGS,
    FEATURES,
    FORMAT,
    GENERATIONS,
    INTERNAL,
    FeatureTable,
    Group,
    choose_shard_rows,
)
from tfpipe.store.lock import Permit, locked
from tfpipe.store.parquet import write_parquet
from tfpipe.store.segments import clipped, spanned

Changes = Mapping[str, tuple[Group, pd.DataFrame]]
RunAll = Callable[[Iterable[Callable[[], Any]]], Iterable[Any]]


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
        self._files = {name: small_files(group) for name, group in self.state.groups.items()}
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
        emptied = {"rows": 0, "live": 0, "absent": 0, "recut": 0, "features": {}}
        emptied["shard_rows"] = choose_shard_rows(group)
        fresh = group.model_copy(update={"generation": generation, **emptied})
        self.store.write(fresh.marker, b"")
        return fresh

    def commit(
        self,
        changes: Changes | None = None,
        studies: dict[str, StudyState] | None = None,
        modalities: dict[str, Modality] | None = None,
    ) -> None:
        """Publish groups whose chunks are written, with their catalogues. `studies` replace the old ones."""
        self.permit.check()
        before = self.state
        state = before.model_copy(update={"format": FORMAT, "commit": before.commit + 1})
        state.modalities = before.modalities | (modalities or {})
        if studies is not None:
            state.studies = studies
            state.records = ""
        changes = changes or {}
        catalogs = {name: joined(catalog) for name, (_, catalog) in changes.items()}
        groups = {name: self._described(group, catalogs[name]) for name, (group, _) in changes.items()}
        state.groups = before.groups | groups
        files = self._files | {name: small_files(group) for name, group in groups.items()}
        merged = {key: content for documents in files.values() for key, content in documents.items()}
        changed = [key for key in merged if self._files.get(key.split("/")[0], {}).get(key) != merged[key]]
        for key in changed:
            if not is_metadata(key):
                self.store.write(key, merged[key])
        conditions: dict[str, Any] = {"IfMatch": self._etag} if self._etag else {}
        if not before.commit:
            conditions = {"mode": "create"}
        self.store.write(ROOT, root_file(state, merged), **conditions)

        for_readers = self._named_catalogs()  # who may have read the last root
        self.state = state
        self.catalogs = self.catalogs | catalogs
        self._files = files
        self._etag = self._root_etag()
        for key in filter(is_metadata, changed):  # copies, for readers that ignore consolidated metadata
            self.store.write(key, merged[key], durable=False)
        for group in groups.values():  # its time is that of the group's last commit
            self.store.write(group.marker, b"", durable=False)
        self._keep_catalogs(for_readers | self._named_catalogs())

    def _described(self, group: Group, catalog: pd.DataFrame) -> Group:
        """Write the group's `catalog` and its coordinates, as far as they have changed."""
        before = self.state.groups.get(group.name)
        if before and before.generation != group.generation:
            before = None
        old = self.catalogs[group.name] if before else empty_catalog()
        chunks = changed_chunks(old, catalog, range(before.rows if before else 0, group.rows))
        for key, content in coordinate_files(self.store, group, catalog, chunks):
            self.store.write(key, content, durable=False)  # they follow from the catalogue and the lists
        written = before.catalog if before and before.has_ranges and same_rows(old, catalog) else ""
        live_rows = int(live(catalog)["_count"].sum())
        described = {
            "catalog": written or write_parquet(self.store, catalog),
            "has_ranges": True,
            "additions": (),
            "absent_catalog": "",
            "live": live_rows,
            "absent": int(catalog["_count"].sum()) - live_rows,
        }
        return group.model_copy(update=described)

    def new_table(self, names: list[str], is_cubes: bool) -> FeatureTable:
        """A feature table without rows. If this writer never commits it, the next one clears it away."""
        file = write_parquet(self.store, pd.DataFrame({"feature": names}))
        self._new_names.add(file)
        return FeatureTable(width=len(names), names=file, is_cubes=is_cubes)

    def _named_catalogs(self) -> set[str]:
        """The Parquet files that the last commit needs."""
        named = self.state.file_catalogs | self._new_names
        for name, group in self.state.groups.items():
            named |= {*group.catalogs, *(table.names for table in group.features.values())}
            named.update(self.catalogs[name]["_list"].unique())
        return named

    def _keep_catalogs(self, named: set[str]) -> None:
        self.remove({f"{CATALOGS}/{name}" for name in (self.store / CATALOGS).files()} - named)

    def remove(self, names: Collection[str]) -> None:
        """A store that refuses to delete can still be added to."""
        try:
            self.store.remove(names)
        except PermissionError as error:
            self.undeleted |= dict.fromkeys(names, reason(error))

    def clear_buffers(self) -> None:
        self.remove([f"{BUFFERS}/{name}" for name in (self.store / BUFFERS).files()])

    def tidy(self) -> None:
        """Delete what the last commit does not name, and restore the small files that it does."""
        groups = self.state.groups
        markers = {f"{GENERATIONS}/{name}" for name in (self.store / GENERATIONS).files()}
        wanted = {key for group in groups.values() for array in group.arrays for key, _, _ in array.files()}
        wanted.update(*self._files.values(), *map(coordinate_keys, groups.values()))
        names = {marker.split("/")[-1].rpartition(".")[0] for marker in markers} | set(groups)
        for name in filter(None, [*names, FEATURES]):
            present = {f"{name}/{key}" for key in (self.store / name).files()}
            self.remove(present - wanted)
            for key, content in self._files.get(name, {}).items():
                if key not in present or self.store.read(key) != content:
                    self.store.write(key, content)
        current = {group.marker for group in groups.values()}
        self.remove(markers - current)
        for marker in current - markers:
            self.store.write(marker, b"")
        self.clear_buffers()
        self._keep_catalogs(self._named_catalogs())

    def compact(self, name: str, run_all: RunAll, keep_absent: bool = True) -> None:
        """Rewrite a group without its dead rows, in the order of the records.

        A feature table that lacks rows, since its study has not run lately, is given up.
        """
        old = self.state.groups[name]
        catalog = self.catalogs[name] if keep_absent else live(self.catalogs[name])
        counts = catalog["_count"]
        complete = {key: table for key, table in old.features.items() if table.rows == old.rows}
        new = self.next_generation(old).model_copy(update={"rows": int(counts.sum()), "features": complete})
        new = new.with_feature_rows(dict.fromkeys(complete, new.rows))
        # Ranges of the new rows, whose offsets are their old rows.
        moves = pd.DataFrame(
            {"_first": counts.cumsum() - counts, "_count": counts, "_offset": catalog["_first"]}
        )
        copies = (
            partial(
                _copy_shard, self.permit, old, new, first, clipped(moves, first, first + new.shard_segments)
            )
            for first in range(0, new.rows, new.shard_segments)
        )
        list(run_all(copies))
        self.commit({name: (new, catalog.assign(_first=moves["_first"]))})


def _copy_shard(permit: Permit, old: Group, new: Group, first: int, moves: pd.DataFrame) -> None:
    old_rows = spanned(moves["_offset"], moves["_count"])
    sources = {array.name: array for array in old.arrays}
    for target in new.arrays:
        shard = Shard(permit.store, target, first)
        for rows in target.chunks_of_shard(first):
            shard.add(read_rows(permit.store, sources[target.name], old_rows[rows - first]))
        permit.check()
        shard.write(durable=True)
