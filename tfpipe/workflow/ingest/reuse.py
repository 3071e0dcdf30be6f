"""Which stored rows still hold, and under what names and labels. Nothing is written here."""

import time
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from tfpipe.archive import RecordInfo
from tfpipe.archive.record_info import READING_VERSION
from tfpipe.core.settings import digest
from tfpipe.features.rounding import can_round
from tfpipe.io.text import some
from tfpipe.store.catalog import OWN_COLUMNS, among, empty_catalog, joined, live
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
        reserved = {"label", "subject", "start", *OWN_COLUMNS}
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
        self.parts = portfolio.stored_parts()
        self.not_kept = portfolio.not_kept(job.study.store.keep)
        self.dropped = self.not_kept - portfolio.read_whole() if self.not_kept else set()
        """The groups whose cubes this study can do without."""
        state, catalogs = job.contents.state, job.contents.catalogs
        for name in portfolio.representations:
            wanted = self._new_group(name)
            stored = state.groups.get(name)
            if stored and self._serves(stored, wanted):
                kept = {"pattern": self.pattern, "has_cubes": stored.has_cubes and wanted.has_cubes}
                self.groups[name] = stored.model_copy(update=kept), self._claim(catalogs[name])
            else:
                self.fresh.add(name)
                self.groups[name] = wanted, self.describe(empty_catalog())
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

    def _new_group(self, name: str) -> Group:
        """As the study would have it."""
        layout = self.portfolio.layout
        representation = self.portfolio.representations[name]
        settings = self._settings(name)
        plan = representation.plan(layout)
        attributes = representation.attributes(layout)
        shape = len(layout.channels), len(plan.frequency), len(plan.time)
        recipe = digest(READING_VERSION, settings)
        stored = self.job.contents.state.groups.get(name)
        if stored and stored.recipe == recipe:
            chunks = stored.chunks
            are_features = any(table.is_cubes for table in stored.features.values())
        else:
            chunks = choose_chunks(shape, len(layout.channels) * layout.samples, self.job.cluster.memory)
            are_features = False
        group = Group(
            name=name,
            recipe=recipe,
            settings=settings,
            pattern=self.pattern,
            attributes=attributes,
            channels=layout.channels,
            frequency=tuple(plan.frequency),
            time=tuple(plan.time),
            chunks=chunks,
            rounded=self.job.study.rounds and can_round(representation.kind, attributes["quantity"]),
        )
        are_features |= any(group.holds(part) for part in self.parts[name])
        has_cubes = name not in self.dropped or are_features or bool(self._keeping(name))
        return group.model_copy(update={"has_cubes": has_cubes})

    def _keeping(self, name: str) -> list[str]:
        """The other studies that keep a group's cubes."""
        others = self.job.other_studies().values()
        return [study.name for study in others if name in study.groups and name not in study.dropped]

    def _serves(self, stored: Group, wanted: Group) -> bool:
        """Exact values serve for rounded ones, unless the study insists. Only cubes give new features."""
        insists = self.job.study.store.precision == "rounded"
        if stored.recipe != wanted.recipe or (
            stored.rounded != wanted.rounded and (stored.rounded or insists)
        ):
            return False
        if stored.has_cubes:
            return True
        tables = (stored.features.get(part.key) for part in self.parts[stored.name])
        return stored.name in self.dropped and all(table and table.rows == stored.rows for table in tables)

    def _claim(self, catalog: pd.DataFrame) -> pd.DataFrame:
        """Ranges are live if the archive has their content. A moved or renamed file takes them along."""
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

    def describe(self, ranges: pd.DataFrame) -> pd.DataFrame:
        """The ranges, with the label, subject and other columns that their records have today."""
        entries = [self.entries[name] for name in ranges["record"].tolist()]
        columns = {key: [entry.columns.get(key) or "" for entry in entries] for key in self.columns}
        return pd.concat([ranges[list(OWN_COLUMNS)], pd.DataFrame(columns, ranges.index, dtype=str)], axis=1)

    def remarks(self) -> tuple[list[str], list[str]]:
        """Notes and warnings on what is kept, and on sharing the store."""
        notes, warnings = [], []
        if whole := sorted(self.not_kept - self.dropped - self.portfolio.measured):
            notes.append(f"`keep` leaves out {some(whole)}. A method reads those cubes whole, so they stay.")
        for name in sorted(self.dropped):
            if self.groups[name][0].has_cubes and (studies := self._keeping(name)):
                notes.append(f"`keep` leaves out {name}. Those cubes stay, for the study {some(studies)}.")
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
