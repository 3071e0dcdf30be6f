"""Computing the cubes and the features that the store lacks, in waves that each end in a commit."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from tfpipe.archive import Entry
from tfpipe.archive.growth import Resume
from tfpipe.core.arrays import Array
from tfpipe.features.pooling import PooledPart
from tfpipe.store.catalog import OWN_COLUMNS, ROOT, among, joined, live, same_rows
from tfpipe.store.layout import CUBE, Group
from tfpipe.tfr import KINDS
from tfpipe.workflow.cluster.client import Call, tapering
from tfpipe.workflow.ingest.budget import expected_segments
from tfpipe.workflow.ingest.filling import Filler, split_slices
from tfpipe.workflow.ingest.labelling import Labeller
from tfpipe.workflow.ingest.reuse import Reuse
from tfpipe.workflow.ingest.workers import CutRecord, Cutting, cut_records

WAVE_BYTES = 2**29
"""Per worker: the cubes computed before a run's first commit. A later wave is as large as all before it."""
LARGEST_WAVE = 8
"""Times the first: the most that a crash can undo."""
CHUNK_ROWS_PER_TASK = 64


class Computation:
    """A record that turns out to be unusable is added to `skipped`."""

    def __init__(self, reuse: Reuse, skipped: dict[str, str]) -> None:
        self.reuse = reuse
        self.skipped = skipped
        self.job = reuse.job
        self.layout = reuse.portfolio.layout
        self.representations = reuse.portfolio.representations
        self.parts = reuse.parts
        self.groups = {name: group for name, (group, _) in reuse.groups.items()}
        self.catalogs = {name: catalog for name, (_, catalog) in reuse.groups.items()}
        self.held = {name: set(live(catalog)["record"].tolist()) for name, catalog in self.catalogs.items()}
        self.earlier = self._resumable()
        self.grown: set[str] = set()
        """The records of which only the new part was computed."""
        entries = {name: entry for name, entry in reuse.entries.items() if name in reuse.contents}
        self.labeller = Labeller(self.job.study.archive, self.layout, entries, reuse.infos)

    def _resumable(self) -> dict[str, Resume]:
        """For the records whose file has changed, if every group that lacks one has the same old part."""
        by_group = {}
        for name, catalog in self.catalogs.items():
            old = catalog[(catalog["_absent"] > 0) & (catalog["_resume"] != "")]
            by_group[name] = dict(zip(old["record"].tolist(), old["_resume"].tolist(), strict=True))
        resumable = {}
        for record in set().union(*by_group.values()):
            texts = {by_group[name].get(record, "") for name in self.groups if record not in self.held[name]}
            if len(texts) == 1 and (text := texts.pop()):
                resumable[record] = Resume.decode(text)
        return resumable

    def relabel(self) -> dict[str, tuple[Group, pd.DataFrame]]:
        """Returns what has to be committed before anything is computed."""
        stored = self.job.contents
        self.catalogs = self.labeller.relabelled(self.catalogs, self.job.store, self.job.cluster)
        ours = {  # cubes that are not to be kept may have to be pooled first
            name: (
                stored.state.groups[name].model_copy(update={"pattern": self.reuse.pattern}),
                self.catalogs[name],
            )
            for name in self._continued
        }
        return {
            name: (group, catalog)
            for name, (group, catalog) in (ours | self.reuse.others).items()
            if not (group.has_ranges and same_rows(catalog, stored.catalogs[name]))
        }

    @property
    def _continued(self) -> list[str]:
        return [name for name in self.groups if name not in self.reuse.fresh]

    def start_fresh_groups(self) -> None:
        for name in self.reuse.fresh:
            self.groups[name] = self.job.writer.next_generation(self.groups[name])

    def lacking(self, entries: list[Entry]) -> list[Entry]:
        """Those that some group does not hold."""
        everywhere = set.intersection(*self.held.values())
        return [entry for entry in entries if entry.name not in everywhere]

    def segments(self, entries: list[Entry]) -> Array:
        """About how many of each record are to be computed."""
        infos = self.reuse.infos
        counts = (expected_segments(self.job.study, self.layout, infos[entry.name]) for entry in entries)
        kept = (self.earlier[entry.name].segments if entry.name in self.earlier else 0 for entry in entries)
        return np.array(
            [count - old if count > old else count for count, old in zip(counts, kept, strict=True)], int
        )

    def _tabled(self, name: str) -> list[PooledPart]:
        """The group's parts whose tables have chunks of their own."""
        group = self.groups[name]
        tables = group.features
        return [
            part
            for part in self.parts[name]
            if not (tables[part.key].is_cubes if part.key in tables else group.holds(part))
        ]

    def _segment_bytes(self, name: str, entries: list[Entry]) -> Array:
        """What a segment of each record adds to a group, with its features."""
        held = self.held[name]
        group = self.groups[name]
        size = group.has_cubes * group.cube_bytes + 4 * sum(part.width for part in self._tabled(name))
        return np.array([0 if entry.name in held else size for entry in entries], int)

    def bytes_to_add(self, missing: list[Entry]) -> dict[str, int]:
        """By representation: the cubes and features that the store lacks, before they are compressed."""
        added = {}
        segments = self.segments(missing)
        for name, group in self.groups.items():
            behind = sum(part.width * (group.rows - _table_rows(group, part)) for part in self._tabled(name))
            added[name] = int(segments @ self._segment_bytes(name, missing)) + 4 * behind
        return added

    def pool_stored_cubes(self) -> set[str]:
        """Give each group the study's feature tables, up to its last row. Returns the records that gained.

        The cubes that are not to be kept go after that.
        """
        gained = set()
        writer = self.job.writer
        for name, parts in self.parts.items():
            group = self.groups[name]
            catalog = self.catalogs[name]
            new = {
                part.key: writer.new_table(part.names(group.axes), group.holds(part))
                for part in parts
                if part.key not in group.features
            }
            self.groups[name] = group = group.model_copy(update={"features": group.features | new})
            self._pool(name)
            first = min((_table_rows(group, part) for part in parts), default=group.rows)
            gained |= set(catalog["record"][catalog["_first"] + catalog["_count"] > first].tolist())
            self.groups[name] = group.with_feature_rows({part.key: group.rows for part in parts})
            loses_cubes = name in self._continued and writer.state.groups[name].has_cubes > group.has_cubes
            if first < group.rows or loses_cubes:
                writer.commit({name: (self.groups[name], catalog)})
            if loses_cubes:
                writer.remove([key for key, _, _ in group.files()] + [f"{name}/{CUBE}/{ROOT}"])
        return gained

    def _pool(self, name: str) -> None:
        group = self.groups[name]
        cluster = self.job.cluster
        first = min((_table_rows(group, part) for part in self._tabled(name)), default=group.rows)
        if first == group.rows:
            return
        firsts = range(first - first % group.shard_segments, group.rows, group.shard_segments)
        sizes = [max(group.shard_rows, 1)] * len(firsts)
        calls = (
            (len(some), Call(partial(self._filler(name).pool_shards, some)))
            for some in tapering(firsts, sizes, CHUNK_ROWS_PER_TASK, cluster.threads)
        )
        done = 0
        for count, future in cluster.as_done(calls):
            future.result()
            done += count
            cluster.progress(f"Pooling {name}", done, len(firsts))

    def _filler(self, name: str) -> Filler:
        permit = self.job.writer.permit
        return Filler(permit, self.groups[name], self.representations[name], self.layout, self._tabled(name))

    def _waves(self, entries: list[Entry]) -> Iterator[list[Entry]]:
        """Workers wait for each other at the end of a wave, so waves grow with what is done."""
        signal = 4 * len(self.layout.channels) * self.layout.samples
        stored = sum(self._segment_bytes(name, entries) for name in self.groups)
        ends = np.cumsum(self.segments(entries) * (stored + signal))
        first = 0
        while first < len(entries):
            threads = self.job.cluster.threads
            done = ends[first - 1] if first else 0
            size = np.clip(done, WAVE_BYTES * threads, LARGEST_WAVE * WAVE_BYTES * threads)
            end = max(int(np.searchsorted(ends, done + size)) + 1, first + threads)
            yield entries[first:end]
            first = end

    def compute(self, entries: list[Entry]) -> None:
        cluster = self.job.cluster
        done = 0
        for wave in self._waves(entries):
            cluster.progress("Computing cubes", done, len(entries))
            buffered = self._cut(wave)
            lacking = {
                name: {record: buffered[record] for record in sorted(buffered) if record not in held}
                for name, held in self.held.items()
            }
            added = {name: self._new_ranges(lacking[name], self.groups[name].rows) for name in self.groups}
            calls = [(name, call) for name in self.groups for call in self._fills(name, lacking[name])]
            for count, (name, future) in enumerate(cluster.as_done(calls), 1):
                if rows := future.result():
                    hit = np.searchsorted(added[name]["_first"], rows, "right") - 1
                    overflow = f"Its '{name}' cube overflows. Check the signal's unit and range."
                    self.skipped |= dict.fromkeys(added[name]["record"].iloc[hit], overflow)
                cluster.progress("Computing cubes", done + len(wave) * count / len(calls), len(entries))
            self._commit({name: ranges for name, ranges in added.items() if len(ranges)}, buffered)
            self.job.writer.clear_buffers()
            done += len(wave)

    def _cut(self, entries: list[Entry]) -> dict[str, CutRecord]:
        study = self.job.study
        needs_beats = any(KINDS[each.kind].from_beats for each in self.representations.values())
        cut_batch = partial(
            cut_records, self.job.writer.permit, study.archive, study.segments, self.layout, needs_beats
        )
        infos = self.reuse.infos if study.archive.events else {}
        records = [Cutting(entry, infos.get(entry.name), self.earlier.get(entry.name)) for entry in entries]
        buffered = {}
        for record, result in self.job.cluster.each_record(cut_batch, records, [e.size for e in entries]):
            if isinstance(result, str):
                self.skipped[record.entry.name] = result
            else:
                buffered[record.entry.name] = result
        return buffered

    def _fills(self, name: str, records: dict[str, CutRecord]) -> Iterator[Call]:
        filler = self._filler(name)
        if filler.group.has_cubes or filler.parts:
            slices = [piece for record in records.values() for piece in record.slices]
            shards = split_slices(slices, filler.group)
            for some in tapering(
                shards, list(map(len, shards)), CHUNK_ROWS_PER_TASK, self.job.cluster.threads
            ):
                yield Call(partial(filler.fill_shards, some))

    def _new_ranges(self, records: dict[str, CutRecord], first: int) -> pd.DataFrame:
        counts = np.array([record.segments for record in records.values()], int)
        columns = {
            "record": list(records),
            "_first": first + np.cumsum(counts) - counts,
            "_count": counts,
            "_list": [record.list_name for record in records.values()],
            "_offset": [record.offset for record in records.values()],
            "_labelling": list(map(self.labeller.key, records)),
            "_content": [self.reuse.infos[name].content for name in records],
            "_dropped": [record.dropped for record in records.values()],
            "_resume": [record.resume for record in records.values()],
            "_absent": np.zeros(len(records)),
        }
        return pd.DataFrame(columns).astype(OWN_COLUMNS)

    def _commit(self, added: dict[str, pd.DataFrame], buffered: dict[str, CutRecord]) -> None:
        """Publish each group's `added` ranges, with the old parts of the records that have grown."""
        kept = {name: record.kept for name, record in buffered.items() if record.kept}
        catalogs = {}
        for name, ranges in added.items():
            group = self.groups[name]
            good = ranges[~among(ranges["record"], self.skipped)]
            old, recut = _old_parts(self.catalogs[name], good, kept)
            rows = group.rows + int(ranges["_count"].sum())
            group = group.model_copy(update={"rows": rows, "recut": group.recut + recut})
            self.groups[name] = group.with_feature_rows({part.key: rows for part in self.parts[name]})
            described = self.reuse.describe(joined(old, good[good["_count"] > 0]))
            catalogs[name] = joined(self.catalogs[name], described)
        if kept:
            self.grown |= kept.keys() - self.skipped.keys()
            catalogs = self.labeller.relabelled(catalogs, self.job.store, self.job.cluster)
        self.catalogs |= catalogs
        if catalogs:
            self.job.writer.commit({name: (self.groups[name], table) for name, table in catalogs.items()})


def _old_parts(catalog: pd.DataFrame, new: pd.DataFrame, kept: dict[str, int]) -> tuple[pd.DataFrame, int]:
    """The `kept` first segments of the records that have `new` ranges, and how many others those had."""
    of_record = ["_content", "_dropped", "_resume", "_absent"]
    grown = new.loc[among(new["record"], kept), ["record", *of_record]]
    old = catalog.drop(columns=of_record).merge(grown, on="record")[list(OWN_COLUMNS)]
    before = old.groupby("record")["_count"].cumsum() - old["_count"]
    counts = (old["record"].map(kept).astype(int) - before).clip(0, old["_count"])
    return old.assign(_count=counts)[counts > 0], int(old["_count"].sum() - counts.sum())


def _table_rows(group: Group, part: PooledPart) -> int:
    return group.features[part.key].rows if part.key in group.features else 0
