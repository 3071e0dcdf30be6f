"""Bringing the labels of stored segments up to date with the events, on the workers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import pandas as pd

import tfpipe
from tfpipe.archive import ArchiveSettings, Entry, Layout, RecordInfo, label_segments
from tfpipe.core.arrays import Array
from tfpipe.core.settings import digest
from tfpipe.io.folder import Folder
from tfpipe.store.catalog import among, live
from tfpipe.store.segments import POINTER, batches, following, listed_again
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.cluster.inline import run_batches


@dataclass(frozen=True)
class Labeller:
    """For the records in `entries`. In a study without events, a segment has its record's label."""

    archive: ArchiveSettings
    layout: Layout
    entries: Mapping[str, Entry]
    infos: Mapping[str, RecordInfo]

    @cached_property
    def _recipe(self) -> str:
        return digest(tfpipe.__version__, self.archive.events, self.archive.classes)

    def key(self, record: str) -> str:
        """Changes with all that the labels in a list follow from. It is empty if those are not used."""
        return f"{self._recipe}:{self.entries[record].signature}" if self.archive.events else ""

    def __call__(self, record: str, starts: Array) -> list[str]:
        labels = label_segments(self.entries[record], self.infos[record], self.archive, self.layout, starts)
        return [label or "" for label in labels]

    def of(self, records: pd.Series) -> "Labeller":
        """With only what a worker needs for some `records`."""
        names = records.unique()
        entries = {name: self.entries[name] for name in names}
        return Labeller(self.archive, self.layout, entries, {name: self.infos[name] for name in names})

    def relabelled(
        self, catalogs: Mapping[str, pd.DataFrame], store: Folder, cluster: Cluster
    ) -> dict[str, pd.DataFrame]:
        """The `catalogs`, with today's labels in the lists of these records' live ranges."""
        keyed = {}
        stale = []
        for name, catalog in catalogs.items():
            ranges = live(catalog)
            ranges = ranges[among(ranges["record"], self.entries)]
            keys = pd.Series(list(map(self.key, ranges["record"].tolist())), ranges.index, str)
            stale.append(ranges.loc[(keys != ranges["_labelling"]) & (keys != ""), ["record", *POINTER]])
            keyed[name] = catalog.copy()
            keyed[name].loc[keys.index, "_labelling"] = keys
        if not any(map(len, stale)):
            return keyed
        ranges = pd.concat(stale).drop_duplicates(POINTER)
        tasks = (
            partial(listed_again, store, ranges[run], self.of(ranges["record"][run]))
            for run in batches(ranges["_count"].to_numpy())
        )
        moved = pd.concat(run_batches(cluster, tasks))
        return {name: following(catalog, moved) for name, catalog in keyed.items()}
