"""The segments that a comparison holds: all that it uses, or of a long archive a sample."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.evaluation.design import Design
from tfpipe.evaluation.folds import make_design, of_labelled_people
from tfpipe.evaluation.metrics import OutOfFoldIndex
from tfpipe.evaluation.pitfalls import MOST_COMPARED
from tfpipe.evaluation.subsample import choose_records, choose_stretches, label_counts
from tfpipe.learn.decide.timeline import WEIGHT
from tfpipe.store.segments import Segments, StoredSegments, batches
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.ingest.update import Ingested


@dataclass(frozen=True, kw_only=True)
class ComparedSegments:
    segments: Segments
    design: Design
    archive: OutOfFoldIndex
    """All that the study uses. If the `segments` are a sample, it has a row for each record and label."""
    beginnings: OutOfFoldIndex
    """At least the first segments of every record."""

    @classmethod
    def whole(cls, segments: Segments, design: Design) -> "ComparedSegments":
        trials = OutOfFoldIndex(design, segments.table)
        return cls(segments=segments, design=design, archive=trials, beginnings=trials)

    @property
    def is_sample(self) -> bool:
        return self.archive.design is not self.design

    def of_segments(self, column: pd.Series) -> pd.Series:
        """A `column` of the archive's table that has one value for each record, for each of the segments."""
        return column.iloc[_first_rows(self.archive.table, self.segments.table["record"])].reset_index(
            drop=True
        )


def emptied_classes(ingested: Ingested) -> list[str]:
    """A warning for each class that lost over half its records, as when all of it has another sample rate."""
    records: dict[str, list[str]] = {}
    for entry in ingested.listing.entries:
        if label := entry.columns.get("label"):
            records.setdefault(label, []).append(entry.name)
    lost = {label: [name for name in names if name in ingested.skipped] for label, names in records.items()}
    return [
        f"Class '{label}' lost {len(names)} of its {len(records[label])} records. "
        f"{names[0]}: {ingested.skipped[names[0]]}"
        for label, names in lost.items()
        if 2 * len(names) > len(records[label])
    ]


def design_of(ingested: Ingested, table: pd.DataFrame) -> Design:
    study = ingested.study
    has_inner_folds = study.evaluation.nested or study.decides or bool(study.detection)
    try:
        return make_design(table, study.evaluation, list(study.archive.classes), has_inner_folds)
    except InputError as error:
        causes = [*emptied_classes(ingested), str(error), *ingested.summary.warnings]
        raise InputError(" ".join(causes)) from None


def choose_segments(ingested: Ingested, cluster: Cluster) -> ComparedSegments:
    records, stored = ingested.records, ingested.segments
    most = ingested.study.evaluation.compared_segments
    with_unlabelled = ingested.study.scores_unlabelled(ingested.portfolio.methods)

    def is_used(table: pd.DataFrame) -> Array:
        return of_labelled_people(table) if with_unlabelled else (table["label"] != "").to_numpy()

    if records["_segments"].sum() <= most:
        segments = stored.read(records["record"].tolist())
        segments = segments.take(np.flatnonzero(is_used(segments.table)))
        return ComparedSegments.whole(segments, design_of(ingested, segments.table))

    count = partial(_count_labels, stored, max(1, MOST_COMPARED // len(records)))
    tasks = (
        partial(count, records["record"][run].tolist()) for run in batches(records["_segments"].to_numpy())
    )
    counts, beginnings = (pd.concat(tables) for tables in zip(*cluster.run_all(tasks), strict=True))
    table = counts.merge(records.drop(columns=["_segments", "_dropped"]), on="record").assign(start=np.nan)
    table = table[is_used(table)].reset_index(drop=True)
    design = design_of(ingested, table)
    quotas = choose_records(design, table, most)
    sizes = quotas["record"].map(records.set_index("record")["_segments"]).to_numpy()
    draws = (partial(_draw, stored, with_unlabelled, quotas[run]) for run in batches(sizes))
    segments = _joined(cluster.run_all(draws))
    if table[WEIGHT].sum() == len(segments.table):
        segments = replace(segments, table=segments.table.drop(columns=WEIGHT))
        return ComparedSegments.whole(segments, design_of(ingested, segments.table))

    keys = ["record", "label"]
    rows = pd.MultiIndex.from_frame(table[keys]).get_indexer(pd.MultiIndex.from_frame(segments.table[keys]))
    beginnings = beginnings[beginnings["record"].isin(table["record"])].reset_index(drop=True)
    firsts = _first_rows(table, beginnings["record"])
    return ComparedSegments(
        segments=segments,
        design=design.take(rows, segments.table[WEIGHT].to_numpy()),
        archive=OutOfFoldIndex(design, table),
        beginnings=OutOfFoldIndex(design.take(firsts, np.ones(len(firsts))), beginnings),
    )


def _first_rows(table: pd.DataFrame, records: pd.Series) -> Array:
    """In `table`, of each of the `records`."""
    firsts = np.flatnonzero(~table["record"].duplicated())
    return np.asarray(firsts[pd.Index(table["record"].iloc[firsts]).get_indexer(records)])


def _count_labels(
    stored: StoredSegments, first: int, records: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The counts of some records' labels, and the `first` so many segments of each."""
    table = stored.read(records).table
    beginnings = table[["record", "start", "_content", "_sketch"]].groupby("record").head(first)
    return label_counts(table), beginnings


def read_used(stored: StoredSegments, with_unlabelled: bool, records: Iterable[str]) -> Segments:
    segments = stored.read(list(records))
    return segments if with_unlabelled else segments.take(np.flatnonzero(segments.table["label"] != ""))


def _draw(stored: StoredSegments, with_unlabelled: bool, quotas: pd.DataFrame) -> Segments:
    segments = read_used(stored, with_unlabelled, quotas["record"])
    table = segments.table
    labels = pd.factorize(table["label"].where(table["label"] != ""), sort=True)[0]
    members = table.groupby("record").indices
    weights = np.zeros(len(table))
    for record, weight, most in quotas[["record", "weight", "segments"]].itertuples(index=False):
        rows = members[record]
        kept, within = choose_stretches(labels[rows], most) if len(rows) > most else (slice(None), 1)
        weights[rows[kept]] = weight * within
    return replace(segments, table=table.assign(**{WEIGHT: weights})).take(np.flatnonzero(weights))


def _joined(pieces: list[Segments]) -> Segments:
    return Segments(
        pd.concat((piece.table for piece in pieces), ignore_index=True),
        {name: np.concatenate([piece.rows[name] for piece in pieces]) for name in pieces[0].rows},
        np.concatenate([piece.quality for piece in pieces]),
    )
