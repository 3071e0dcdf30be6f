"""The table of named features: read from the store and written out in pieces of bounded size."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, count
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.archive import Layout, Listing
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.features.heart import hrv
from tfpipe.formats.channels import distinct_names
from tfpipe.io.folder import Folder, folder_and_name
from tfpipe.report.summary import FeaturesSummary
from tfpipe.segments.channels import channel_type, is_electrode, standard_name
from tfpipe.segments.quality import VERDICTS
from tfpipe.store.catalog import among, live, read_ranges, read_state
from tfpipe.store.chunks import read_rows
from tfpipe.store.export import number_types, with_numbers, write_csv, write_parquet
from tfpipe.store.parquet import read_table
from tfpipe.store.segments import Segments, StoredSegments, batches
from tfpipe.study import Study
from tfpipe.tfr import measures
from tfpipe.workflow.ingest.quality import channel_norms

PIECE_VALUES, PIECE_ROWS = 2**21, 2**14
PART_ROWS = 250_000
FindStages = Callable[[str, Array], Array]
"""The stage, or "", of a record's segments, from its name and their starts."""


def _plain(channel: str) -> str:
    """A name that SQL takes without quotes."""
    known = standard_name(channel)
    return re.sub(r"\W+", "_", known if all(map(is_electrode, known.split("-"))) else channel).strip("_")


class FeatureRows:
    """A row for each segment, record or stage, as `by` says. `units` has the unit of each feature's column.

    `stages` finds those of a protocol. Without it, a segment's stage is its label.
    """

    def __init__(
        self, study: Study, listing: Listing, summary: FeaturesSummary, by: str, stages: FindStages | None
    ) -> None:
        self.by = by
        self.stages = stages
        self.store = Folder(summary.store)
        self.layout = Layout.model_validate(summary.layout)
        self.has_events = study.archive.events is not None
        state = read_state(self.store)
        self.groups = {name: state.group(name) for name in summary.tables}
        skipped = {item.record for item in summary.skipped}
        entries = [entry for entry in listing.entries if entry.name not in skipped]
        self.records = {entry.name for entry in entries}
        self.prefixes = [
            name.replace("#", "_") + "_" for name in distinct_names(map(_plain, self.layout.channels))
        ]
        types = [channel_type(name) for name in self.layout.channels]
        self.measured = [index for index, kind in enumerate(types) if kind != "ecg"] or list(
            range(len(types))
        )
        self.averaged = [index for index in self.measured if types[index] == "eeg"] or self.measured
        self.unit_of = [
            unit if study.segments.normalize in ("none", "center") else "1" for unit in self.layout.units
        ]
        self.pooled = {
            (name, key): [
                f"{name}:{key.rpartition('-')[0]}:{each}"
                for each in read_table(self.store, self.groups[name].features[key].names)["feature"]
            ]
            for name, keys in summary.tables.items()
            for key in keys
        }
        self.units = self._units()
        keys = sorted(
            {key for entry in entries for key in entry.columns}
            - {"record", "subject", "label", "start", *self.units}
        )
        self.columns = [key for key in keys if not key.startswith("_")]
        self.types = number_types(
            {key: {entry.columns.get(key, "") for entry in entries} for key in self.columns}
        )

    def _units(self) -> dict[str, str]:
        units = dict(hrv.UNITS) if "hrv" in self.groups else {}
        names = self.groups["measures"].attributes["names"] if "measures" in self.groups else ()
        owners = [
            ("", self.averaged[0]),
            *((self.prefixes[index], index) for index in self.measured if len(self.measured) > 1),
        ]
        for prefix, index in owners:
            units |= {
                prefix + name: measures.UNITS[name].replace("unit", self.unit_of[index] or "unit")
                for name in names
            }
        pooled = distinct_names(name for names in self.pooled.values() for name in names)
        return units | dict.fromkeys(pooled, "") | {"bad_channels": "1"}

    def _pieces(self, stored: StoredSegments, sizes: pd.Series) -> Iterator[Segments]:
        size = int(np.clip(PIECE_VALUES // len(self.units), 64, PIECE_ROWS))
        for run in batches(sizes.to_numpy()):
            segments = stored.read(sizes.index[run].tolist())
            count = len(segments.table)
            yield from (segments.take(np.arange(at, min(at + size, count))) for at in range(0, count, size))

    def by_segment(self) -> Iterator[pd.DataFrame]:
        stored = StoredSegments(self.store, dict(reversed(self.groups.items())))  # the named features lead
        ranges = live(read_ranges(self.store, next(iter(stored.groups.values()))))
        sizes = ranges[among(ranges["record"], self.records)].groupby("record", sort=False)["_count"].sum()
        norms = channel_norms(stored, sizes, lambda tasks: [task() for task in tasks])
        channels = len(self.layout.channels)
        described = ["subject", "label", "start", *self.columns]
        for piece in self._pieces(stored, sizes):
            verdicts = norms.verdicts(piece.quality)
            values = np.hstack(
                [*self._values(piece.rows, verdicts > 0), (verdicts > 0).sum(axis=1, keepdims=True)],
                dtype=np.float32,
            )
            prefixes = self.prefixes if channels > 1 else [""]
            quality = {
                f"{prefix}quality": np.array(VERDICTS, object)[codes]
                for prefix, codes in zip(prefixes, verdicts.T, strict=True)
            }
            table = with_numbers(piece.table.reindex(columns=["record", *described]), self.types)
            yield pd.concat(
                [table, pd.DataFrame(values, columns=list(self.units)), pd.DataFrame(quality, dtype=str)],
                axis=1,
            )

    def _values(self, rows: Mapping[str, Array], bad: Array) -> Iterator[Array]:
        """In the order of `units`."""
        if "hrv" in rows:
            yield read_rows(self.store, self.groups["hrv"], rows["hrv"])[:, 0, :, 0]
        if "measures" in rows:
            values = read_rows(self.store, self.groups["measures"], rows["measures"])[..., 0]
            if len(self.measured) > 1:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", RuntimeWarning)  # no good channel gives NaN
                    mean = np.nanmean(np.where(bad[..., None], np.nan, values)[:, self.averaged], axis=1)
                yield mean
            yield values[:, self.measured].reshape(len(values), -1)
        for name, key in self.pooled:
            yield read_rows(self.store, self.groups[name].table(key), rows[name]).reshape(len(bad), -1)

    def whole_table(self) -> pd.DataFrame:
        table = pd.concat(self.pieces(), ignore_index=True)
        table.attrs["units"] = self.units
        return table

    def pieces(self) -> Iterator[pd.DataFrame]:
        """A record's or a stage's row has the means of its segments."""
        by, stages = self.by, self.stages
        if by == "segment":
            yield from self.by_segment()
            return
        keys = [
            "record",
            "subject",
            *(["stage"] if by == "stage" else []),
            *(["label"] * (not self.has_events)),
            *self.columns,
        ]
        sums: Any = None
        for piece in self.by_segment():
            if by == "stage":
                piece = piece.assign(stage=piece["label"])
                for record, indices in piece.groupby("record").indices.items() if stages else ():
                    assert stages
                    piece.loc[indices, "stage"] = stages(record, piece["start"].to_numpy()[indices])
                piece = piece[piece["stage"] != ""]
            values = (
                piece[list(self.units)]
                .astype(float)
                .assign(segments=1.0)
                .set_axis(pd.MultiIndex.from_frame(piece[keys]))
            )
            both = pd.concat({"sum": values, "count": values.notna()}, axis=1)
            sums = pd.concat([sums, both]).groupby(level=keys, sort=False, dropna=False).sum()
            is_open = (
                sums.index.get_level_values("record") == piece["record"].iloc[-1]
                if len(piece)
                else np.ones(len(sums), bool)
            )
            if not is_open.all():
                yield self._means(sums[~is_open])
            sums = sums[is_open]
        yield self._means(sums)

    def _means(self, sums: pd.DataFrame) -> pd.DataFrame:
        means = (sums["sum"] / sums["count"]).drop(columns="segments").astype(np.float32)
        table = pd.concat([sums["count"]["segments"].astype(int), means], axis=1).reset_index()
        return table.astype(self.types)


def check_target(path: str) -> None:
    if os.path.splitext(path)[1].lower() not in (".parquet", ".csv", ""):
        raise InputError(f"--out {path} has no known ending. Use .parquet or .csv, or none for a folder.")


def write_features(path: str, pieces: Iterator[pd.DataFrame], units: Mapping[str, str]) -> list[str]:
    """Returns the files. The last lists the units."""
    folder, name = folder_and_name(path)
    stem, ending = os.path.splitext(name)
    if ending:
        with folder.replacing(name) as target:
            if ending.lower() == ".csv":
                write_csv(pieces, target)
            else:
                write_parquet(pieces, target, units)
    else:
        parts = folder / name
        written = set()
        for number, first in zip(count(), pieces, strict=False):
            part = f"part-{number:05}.parquet"
            written.add(part)
            with parts.replacing(part) as target:
                write_parquet(_up_to(PART_ROWS, chain([first], pieces)), target, units)
        parts.remove(
            [
                each
                for each in parts.files()
                if re.fullmatch(r"part-\d{5}\.parquet", each) and each not in written
            ]
        )
    table = pd.DataFrame({"feature": list(units), "unit": list(units.values())})
    folder.write(f"{stem}-units.csv", table.to_csv(index=False).encode())
    return [folder.path(name), folder.path(f"{stem}-units.csv")]


def _up_to(rows: int, pieces: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    for piece in pieces:
        yield piece
        if (rows := rows - len(piece)) <= 0:
            return
