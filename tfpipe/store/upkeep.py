"""Looking after a store: what it holds, whether it is intact, and giving back its dead space."""

from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd

from tfpipe.core.errors import StoreError
from tfpipe.io.folder import Folder
from tfpipe.store.catalog import among, live, read_ranges, read_state
from tfpipe.store.layout import FEATURES
from tfpipe.store.parquet import read_parquet, write_parquet
from tfpipe.store.segments import POINTER, batches, following, listed_again, read_segments
from tfpipe.store.writer import Writer, open_writer
from tfpipe.tfr.plans import row_unit


def _in_threads(calls: Iterable[Callable[[], Any]]) -> list[Any]:
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(lambda call: call(), calls))


def _size(folder: Folder) -> int:
    return sum(size for size, _ in folder.files().values())


def info(store: Folder) -> dict[str, Any]:
    state = read_state(store)
    groups = {}
    for name, group in state.groups.items():
        catalog = live(read_ranges(store, group))
        labels: Counter[str] = Counter()
        for run in batches(catalog["_count"].to_numpy()):
            labels.update(read_segments(store, catalog[run])["label"].value_counts().to_dict())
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
            "labels": dict(sorted(labels.items())),
            "columns": list(read_segments(store, catalog[:0])),
            "has_cubes": group.has_cubes,
            "rounded": group.rounded,
            "bytes": _size(store / name),
            "features": sum(table.width for table in group.features.values()),
            "feature_bytes": _size(store / FEATURES / name),
        }
    return {"format": state.format, "commit": state.commit, "representations": groups}


def compact(store: Folder) -> int:
    """Delete everything but the live segments, or raise StoreError. Returns the bytes freed."""
    read_state(store)
    before = _size(store)
    with open_writer(store) as writer:
        for name, group in list(writer.state.groups.items()):
            if group.live < group.rows:
                writer.compact(name, _in_threads, keep_absent=False)
        _forget_other_segments(writer)
        _forget_other_files(writer)
        writer.undeleted.clear()
        writer.tidy()
        if writer.undeleted:
            raise StoreError(
                f"{store.url} refused to delete files ({min(writer.undeleted.values())}), so it may still "
                "hold removed recordings. Allow deleting, and compact it again."
            )
    return before - _size(store)


def _forget_other_segments(writer: Writer) -> None:
    """Write those lists again that hold dead segments, or old names and columns as formats 1 and 2 do."""
    store = writer.store
    tables = [catalog[POINTER] for catalog in writer.catalogs.values()]
    ranges = pd.concat(tables).drop_duplicates() if tables else pd.DataFrame(columns=POINTER)
    stale = set()
    for name, used in ranges.groupby("_list")["_count"].sum().items():
        metadata = read_parquet(store, name, lambda parquet: parquet.metadata)
        if metadata.num_rows != used or "record" in metadata.schema.names:
            stale.add(name)
    if stale:
        ranges = ranges[among(ranges["_list"], stale)]
        moved = pd.concat(listed_again(store, ranges[run]) for run in batches(ranges["_count"].to_numpy()))
        groups = writer.state.groups
        writer.commit({name: (groups[name], following(writer.catalogs[name], moved)) for name in groups})


def _forget_other_files(writer: Writer) -> None:
    """The studies' catalogues of files hold names and annotations, also of records that have no cubes now."""
    stored = {record for catalog in writer.catalogs.values() for record in catalog["record"].unique()}
    studies = dict(writer.state.studies)
    for identity, study in studies.items():
        records = writer.records(*study.catalogs)
        if not (kept := among(records["record"], stored)).all() or study.additions:
            whole = write_parquet(writer.store, records[kept].sort_values("record"))
            studies[identity] = study.model_copy(update={"records": whole, "additions": ()})
    if studies != writer.state.studies:
        writer.commit(studies=studies)
