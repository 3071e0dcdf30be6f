"""The few records that the report draws: which they are, and their beats and density, reduced by a worker."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.store.layout import Group
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.stages.heart_rate import COUNTS, USUAL, corrected_fraction
from tfpipe.workflow.stages.parameters import SQUARED_MS
from tfpipe.workflow.stages.protocol import Span, StageSettings, find_stage
from tfpipe.workflow.stages.records import RecordReader, StoredRecord, Tachogram, stored_records

MOST_GROUPS, MOST_TIMES, MOST_BEATS = 3, 320, 8000
MARGIN = 60.0
"""Seconds that are shown before the first stage and after the last."""


@dataclass(frozen=True)
class Trace:
    """`density` (frequency, time) is in ms²/Hz between the `borders` (time + 1,), and NaN without signal."""

    record: str
    stages: dict[str, list[Span]]
    beats: Tachogram
    is_thinned: bool
    borders: Array
    frequency: Array
    density: Array


def choose_examples(table: pd.DataFrame, groups: list[str]) -> dict[str, str]:
    """Records, each with the reason for showing it.

    A record's distance from the typical is that of its rank from the middle, averaged over the usual
    measures and the stages. A missing value counts as the furthest.
    """

    def distances(rows: pd.DataFrame) -> "pd.Series[float]":
        by_stage = rows.groupby("stage")[list(USUAL)]
        ranks = (by_stage.rank() - 0.5) / by_stage.transform("count")
        return (ranks - 0.5).abs().fillna(0.5).mean(axis=1).groupby(rows["record"]).mean()

    if len(groups) > 1:
        chosen = [
            (distances(table[table["group"] == group]).idxmin(), f"the most typical record of {group}")
            for group in groups[:MOST_GROUPS]
        ]
    elif len(distance := distances(table)) > 2:
        chosen = [
            (distance.idxmin(), "the most typical record"),
            (distance.idxmax(), "the least typical record"),
        ]
    else:
        chosen = [
            (name, "one of two records" if len(distance) > 1 else "the only record")
            for name in distance.index
        ]
    corrected = corrected_fraction(table.groupby("record")[COUNTS].sum())
    if corrected.max() > 0 and len(corrected) > 1:
        chosen.append((corrected.idxmax(), "the record with the largest share of corrected intervals"))
    return {str(name): ", and ".join(why for other, why in chosen if other == name) for name, _ in chosen}


def thinned(beats: Tachogram) -> Tachogram:
    """Of a long record, the shortest and the longest interval of each stretch, normal and corrected."""
    if len(beats.times) <= MOST_BEATS:
        return beats
    intervals = pd.Series(beats.intervals).dropna()
    runs = intervals.groupby(
        [intervals.index * (MOST_BEATS // 4) // len(beats.times), beats.good[intervals.index]]
    )
    kept = np.union1d(runs.idxmin(), runs.idxmax())
    return Tachogram(*(column[kept] for column in beats))


def _traces(
    reader: RecordReader, group: Group, settings: StageSettings, records: list[StoredRecord]
) -> list[Trace]:
    traces = []
    for record in records:
        info = record.info
        density = reader.density(group, record)
        stages = {rule.name: find_stage(rule, info.events, info.seconds)[0] for rule in settings.protocol}
        ends = [end for spans in stages.values() for span in spans for end in span]
        start, end = max(0, min(ends) - MARGIN), min(info.seconds, max(ends) + MARGIN)
        step = density.cell * np.ceil((end - start) / density.cell / MOST_TIMES)
        borders = start + step * np.arange(np.ceil((end - start) / step) + 1)
        columns = np.floor((density.time - start) / step + 1e-6).astype(int)
        means = pd.DataFrame(density.values.T).groupby(columns).mean().reindex(range(len(borders) - 1))
        beats = reader.beats(record)[0].between(start, end)
        picture = borders, density.frequency, SQUARED_MS * means.to_numpy().T
        traces.append(
            Trace(record.entry.name, stages, thinned(beats), len(beats.times) > MOST_BEATS, *picture)
        )
    return traces


def read_traces(ingested: Ingested, cluster: Cluster, names: list[str], representation: str) -> list[Trace]:
    """In the order of `names`. `representation` is a group of the store."""
    group = ingested.groups[representation]
    records = stored_records(ingested, names)
    work = partial(_traces, RecordReader.of(ingested), group, ingested.study.table(StageSettings))
    sizes = [record.entry.size + len(record.starts) * group.cube_bytes for record in records]
    traces = [trace for _, trace in cluster.each_record(work, records, sizes) if isinstance(trace, Trace)]
    return sorted(traces, key=lambda trace: names.index(trace.record))
