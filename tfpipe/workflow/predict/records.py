"""From recordings to their segments' scores, on the cluster or in this process."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tfpipe.archive import Entry, cut
from tfpipe.core.arrays import Array
from tfpipe.formats.remarks import Remarks, collecting
from tfpipe.model.model import Model, OpenRecord, Scorer
from tfpipe.report.wording import bad_channels
from tfpipe.segments.cutting import Extent
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.ingest.workers import take_segments

ALONE_BYTES = 2**20
"""Recordings that are smaller than this together are scored sooner than a cluster starts."""
NOT_FINITE = "Its scores are not finite. Check the signal's unit and range."


@dataclass(frozen=True)
class Scored:
    """One record."""

    starts: Array
    scores: Array
    dropped: Counter[str]
    bad_channels: list[dict[str, Any]]
    is_unfamiliar: bool
    """Whether most of its segments are unlike any in training."""
    remarks: Remarks
    extent: Extent | None


def score_whole(cluster: Cluster, model: Model, together: list[list[Entry]]) -> dict[str, Scored | str]:
    """Each record's scores, or why it has none. The records of one list share a baseline."""
    sizes = [sum(entry.size for entry in own) for own in together]
    if not together or (sum(sizes) < ALONE_BYTES and not (cluster.scheduler or cluster.workers)):
        results: Iterable[tuple[list[Entry], Any]] = zip(together, _score(together, model), strict=True)
    else:
        results = cluster.each_record(_score, together, sizes, cluster.share(model))
    scored: dict[str, Scored | str] = {}
    for done, (entries, found) in enumerate(results, 1):
        scored |= {entry.name: found if isinstance(found, str) else found[entry.name] for entry in entries}
        cluster.progress("Scoring", done, len(together))
    return scored


def _score(together: list[list[Entry]], model: Model) -> list[dict[str, Scored | str]]:
    """For each record of each group: its scores, or why it has none."""
    with Scorer(model) as scorer:
        return [_score_together(entries, scorer) for entries in together]


def _score_together(entries: list[Entry], scorer: Scorer) -> dict[str, Scored | str]:
    model, results, read = scorer.model, dict[str, Scored | str](), {}
    for entry in entries:
        record = scorer.new_record()
        batches = cut(entry, model.archive, model.segments, model.layout, adapt=True)
        with collecting() as remarks:
            dropped = take_segments(batches, partial(scorer.add, record))
        if isinstance(dropped, str):
            results[entry.name] = dropped
        elif not record.is_finite:
            results[entry.name] = NOT_FINITE
        else:
            read[entry.name] = record, dropped, remarks
    found = scorer.finish([record for record, _, _ in read.values()])
    for (name, (record, dropped, remarks)), scores in zip(read.items(), found, strict=True):
        scored = scored_record(model, name, record, scores, dropped, remarks)
        results[name] = scored if np.isfinite(scores).all() else NOT_FINITE
    return results


def scored_record(
    model: Model, name: str, record: OpenRecord, scores: Array, dropped: Counter[str], remarks: Remarks
) -> Scored:
    bad = bad_channels([name] * len(scores), np.vstack(record.verdicts), model.layout.channels)
    is_unfamiliar = 2 * record.unfamiliar > len(scores)
    return Scored(np.array(record.starts), scores, dropped, bad, is_unfamiliar, remarks, record.extent)
