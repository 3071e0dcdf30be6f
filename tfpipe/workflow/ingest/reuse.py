"""Which stored rows still hold, and under what names and labels. Nothing is written here."""

import time
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from tfpipe.archive import RecordInfo, label_segments
from tfpipe.archive.record_info import READING_VERSION
from tfpipe.core.settings import digest
from tfpipe.io.text import some
from tfpipe.store.catalog import OWN_COLUMNS, among, empty_catalog, joined, live, same_rows
from tfpipe.store.layout import Group, choose_chunks
from tfpipe.tfr import KINDS
from tfpipe.workflow.ingest.job import DAY, Job
from tfpipe.workflow.ingest.portfolio import Portfolio
from tfpipe.workflow.ingest.survey import needed_by_others

KEPT_DAYS = 30
"""For so long the cubes of a record stay in the store after it has left the archive."""


class Reuse:
    """`groups` has each of the study's groups as it can stay, and `others` the other studies' that change."""

    def __init__(
        self, job: Job, portfolio: Portfolio, infos: Mapping[str, RecordInfo], skipped: Collection[str]
    ) -> None:
        self.job = job
        self.portfolio = portfolio
        self.infos = infos
        self.now = time.time()
        self.entries = {entry.name: entry for entry in (*job.listing.entries, *job.listing.left_out)}
        keys = {key for entry in self.entries.values() for key in entry.columns}
        reserved = {"label", "subject", *OWN_COLUMNS}
        self.columns = [
            "label",
            "subject",
            *sorted(key for key in keys - reserved if not key.startswith("_")),
        ]
        self.contents = {name: info.content for name, info in infos.items() if name not in skipped}
        self.pattern = "\n".join(job.study.archive.files)
        self.needed = needed_by_others(job)
        self.groups: dict[str, tuple[Group, pd.DataFrame]] = {}
        self.others: dict[str, tuple[Group, pd.DataFrame]] = {}
        self.fresh: set[str] = set()
        """The groups that start again."""
        self.unclaimed: set[str] = set()
        """Records that were live, and whose content the archive no longer has."""
        state, catalogs = job.contents.state, job.contents.catalogs
        for name in portfolio.representations:
            settings = self._settings(name)
            stored = state.groups.get(name)
            if stored and stored.recipe == digest(READING_VERSION, settings):
                self.groups[name] = (
                    stored.model_copy(update={"pattern": self.pattern}),
                    self._claim(catalogs[name]),
                )
            else:
                self.fresh.add(name)
                self.groups[name] = self._new_group(name, settings), self.describe(empty_catalog())
        listed = {*self.entries, *skipped, *self.needed}
        same_archive = {
            n for s in job.other_studies().values() if s.root == job.study.archive.root for n in s.groups
        }
        for name in state.groups.keys() - self.groups.keys():
            catalog = catalogs[name]
            group = state.groups[name]
            if name in same_archive or group.pattern == self.pattern:
                present = among(catalog["record"], listed) & (catalog["_absent"] == 0)
                self.others[name] = group, joined(catalog[present], self._absent(catalog[~present]))

    def _settings(self, name: str) -> dict[str, Any]:
        """All that shapes a representation's cubes."""
        study = self.job.study
        representation = self.portfolio.representations[name]
        return {
            "kind": representation.kind,
            "version": KINDS[representation.kind].version,
            "options": representation.settings.model_dump(mode="json"),
            "reading": study.archive.reading(),
            "segments": study.segments.model_dump(mode="json"),
            "layout": self.portfolio.layout.as_stored(),
        }

    def _new_group(self, name: str, settings: dict[str, Any]) -> Group:
        layout = self.portfolio.layout
        representation = self.portfolio.representations[name]
        plan = representation.plan(layout)
        shape = len(layout.channels), len(plan.frequency), len(plan.time)
        return Group(
            name=name,
            recipe=digest(READING_VERSION, settings),
            settings=settings,
            pattern=self.pattern,
            attributes=representation.attributes(layout),
            channels=layout.channels,
            frequency=tuple(plan.frequency),
            time=tuple(plan.time),
            chunks=choose_chunks(shape, len(layout.channels) * layout.samples, self.job.cluster.memory),
        )

    def _claim(self, catalog: pd.DataFrame) -> pd.DataFrame:
        """Rows are live if the archive has their content. A moved or renamed file takes its rows along."""
        owners = dict(zip(catalog["record"].tolist(), catalog["_content"].tolist(), strict=True))
        names = {name: name for name, content in owners.items() if self.contents.get(name) == content}
        spare: dict[str, list[str]] = {}
        for name in sorted(owners.keys() - names.keys() - self.needed.keys(), reverse=True):
            spare.setdefault(owners[name], []).append(name)
        for name in sorted(self.contents.keys() - names.keys()):
            if spare.get(self.contents[name]):
                names[spare[self.contents[name]].pop()] = name
        claimed = among(catalog["record"], names)
        theirs = among(catalog["record"], self.needed) & (catalog["_absent"] == 0)
        renamed = pd.array([names[name] for name in catalog["record"][claimed].tolist()], str)
        gone = catalog[~claimed & ~theirs]
        self.unclaimed.update(live(gone)["record"].unique())
        kept = self.describe(catalog[claimed].assign(record=renamed, _absent=0.0))
        return joined(kept, catalog[theirs], self._absent(gone))

    def _absent(self, rows: pd.DataFrame) -> pd.DataFrame:
        since = rows["_absent"].where(rows["_absent"] > 0, self.now)
        return rows[list(OWN_COLUMNS)].assign(_absent=since)[since > self.now - KEPT_DAYS * DAY]

    def describe(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows, with the label, subject and other columns that the archive gives them today."""
        archive = self.job.study.archive
        entries = [self.entries[name] for name in rows["record"].tolist()]
        columns = {key: [entry.columns.get(key) or "" for entry in entries] for key in self.columns}
        if archive.events:
            starts = rows["start"].to_numpy()
            layout = self.portfolio.layout
            for name, indices in rows.groupby("record").indices.items():
                labels = label_segments(
                    self.entries[name], self.infos[name], archive, layout, starts[indices]
                )
                for index, label in zip(indices, labels, strict=True):
                    columns["label"][index] = label or ""
        return pd.concat([rows[list(OWN_COLUMNS)], pd.DataFrame(columns, rows.index, dtype=str)], axis=1)

    def changes(self) -> dict[str, tuple[Group, pd.DataFrame]]:
        """What has to be committed before anything is computed."""
        return {
            name: (group, catalog)
            for name, (group, catalog) in (self.groups | self.others).items()
            if name not in self.fresh and not same_rows(catalog, self.job.contents.catalogs[name])
        }

    def remarks(self) -> tuple[list[str], list[str]]:
        """Notes and warnings on sharing the store."""
        notes, warnings = [], []
        if self.needed:
            notes.append(
                f"Records that this study leaves out ({len(self.needed):,}) stay in the store, for the "
                f"study {some(sorted(set(self.needed.values())))}."
            )
        for study in self.job.other_studies().values():
            if taken := sorted(self.fresh & set(study.groups) & self.job.contents.state.groups.keys()):
                warnings.append(
                    f"This run replaces {some(taken)}, which the study {study.name} computed with other "
                    "settings. If both studies are in use, give them different names for their "
                    "representations, or a store each."
                )
        return notes, warnings
