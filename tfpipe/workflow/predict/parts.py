"""A long recording, scored in parts of two hours: by all workers at once, and in bounded memory and disk.

Its baseline is taken first, from windows that are evenly spread over it. Each part then reads a little of its
neighbours, for the context of its first and last windows.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np

from tfpipe.archive import Entry, cut
from tfpipe.core.arrays import Array
from tfpipe.core.errors import reason
from tfpipe.core.sampling import evenly
from tfpipe.features.context import BASELINE_SEGMENTS
from tfpipe.formats.remarks import Remarks, collecting
from tfpipe.model.model import Baselines, Model, OpenRecord, Scorer
from tfpipe.report.wording import bad_channels
from tfpipe.segments.cutting import Extent
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.ingest.workers import take_segments
from tfpipe.workflow.predict.records import NOT_FINITE, Scored

PART_SECONDS = 7200.0
LEAST_BYTES = 2**26
SEEKABLE = ("edf", "wfdb", "brainvision", "fif", "persyst", "nihon", "npy", "audio")


@dataclass(frozen=True)
class _Outline:
    extent: Extent
    baselines: Baselines
    is_unfamiliar: bool
    remarks: Remarks


@dataclass(frozen=True)
class _Portion:
    starts: Array
    scores: Array
    """(member, n, class)"""
    verdicts: Array
    dropped: Counter[str]


def may_be_long(model: Model, entry: Entry) -> bool:
    """Whether the recording is large, and a part of it can be read without the rest."""
    is_plain = entry.format in SEEKABLE and not (entry.file.holder or entry.file.is_compressed)
    is_direct = entry.format in ("edf", "npy", "audio") or not entry.file.url  # the others are copied whole
    by_windows = model.layout.kind == "window" and not (model.layout.rr or model.by_subject)
    return by_windows and is_plain and is_direct and entry.size >= LEAST_BYTES


def score_in_parts(cluster: Cluster, model: Model, entries: list[Entry]) -> dict[str, Scored | str]:
    """The scores, or the reason, of those among `entries` that last over two parts."""
    if not entries:
        return {}
    shared, size = cluster.share(model), [LEAST_BYTES]
    found = cluster.each_record(_outlines, entries, size * len(entries), shared)
    outlines = {entry.name: (entry, own) for entry, own in found if isinstance(own, _Outline)}
    parts = [
        (entry, own.baselines, number * PART_SECONDS, (number + 1) * PART_SECONDS)
        for entry, own in outlines.values()
        for number in range(math.ceil(own.extent.seconds / PART_SECONDS))
    ]
    left, results = Counter(entry.name for entry, *_ in parts), dict[str, Scored | str]()
    portions: dict[str, dict[float, _Portion | str]] = {name: {} for name in outlines}
    for done, ((entry, _, first, _), portion) in enumerate(
        cluster.each_record(_portions, parts, size * len(parts), shared), 1
    ):
        portions[entry.name][first] = portion
        left[entry.name] -= 1
        if not left[entry.name]:
            ordered = [own for _, own in sorted(portions.pop(entry.name).items())]
            results[entry.name] = _joined(model, entry.name, outlines[entry.name][1], ordered)
        cluster.progress("Scoring", done, len(parts))
    return results


def _outlines(entries: list[Entry], model: Model) -> list[_Outline | None]:
    return [_outline(entry, model) for entry in entries]


def _outline(entry: Entry, model: Model) -> _Outline | None:
    """None for a recording to be scored whole, which then gives any fault its reason."""
    step, windows = (
        model.segments.usual_step,
        partial(cut, entry, model.archive, model.segments, model.layout, adapt=True),
    )
    with Scorer(model) as scorer, collecting() as remarks:
        try:
            extent = next(windows(only=lambda starts: np.arange(len(starts)) == 0)).extent
        except Exception:  # format libraries raise every kind for a bad file
            return None
        if not extent or extent.seconds <= 2 * PART_SECONDS:
            return None
        spread = evenly(int((extent.seconds - model.layout.seconds) / step + 1e-9) + 1, BASELINE_SEGMENTS)
        record = scorer.new_record()
        take_segments(
            windows(only=lambda starts: np.isin(np.rint(starts / step), spread)), partial(scorer.add, record)
        )
        if not record.is_finite or len(record.starts) < len(spread) / 8:
            return None
        return _Outline(
            extent, scorer.baselines([record]), 2 * record.unfamiliar > len(record.starts), remarks
        )


def _portions(parts: list[tuple[Entry, Baselines, float, float]], model: Model) -> list[_Portion | str]:
    return [_portion(*part, model) for part in parts]


def _portion(entry: Entry, baselines: Baselines, first: float, end: float, model: Model) -> _Portion | str:
    def add(record: OpenRecord, low: float, high: float) -> Counter[str]:
        dropped = Counter[str]()
        for batch in cut(
            entry,
            model.archive,
            model.segments,
            model.layout,
            adapt=True,
            only=lambda at: (at >= low) & (at < high),
        ):
            dropped.update(batch.dropped)
            if len(batch.starts):
                scorer.add(record, batch)
        return dropped

    with Scorer(model) as scorer:
        record = scorer.new_record()
        try:
            ranges = (first - model.reach, first), (first, end), (end, end + model.reach)
            dropped = [add(record, *own) if own[0] < own[1] else Counter() for own in ranges][1]
        except Exception as error:  # as above
            return reason(error)
        if not record.is_finite:
            return NOT_FINITE
        starts = np.array(record.starts)
        if not (inside := (starts >= first) & (starts < end)).any():
            return _Portion(starts[:0], np.empty(0), np.empty(0), dropped)
        scores = scorer.members_scores([record], baselines)[0][:, inside].astype(np.float32)
        return _Portion(starts[inside], scores, np.vstack(record.verdicts)[inside], dropped)


def _joined(model: Model, name: str, outline: _Outline, parts: list[_Portion | str]) -> Scored | str:
    if faults := [own for own in parts if isinstance(own, str)]:
        return faults[0]
    portions = [own for own in parts if isinstance(own, _Portion)]
    filled = [own for own in portions if len(own.starts)]
    starts = np.concatenate([own.starts for own in filled])
    scores = model.probabilities(np.concatenate([own.scores for own in filled], axis=1), starts)
    bad = bad_channels(
        [name] * len(starts), np.vstack([own.verdicts for own in filled]), model.layout.channels
    )
    dropped = sum((own.dropped for own in portions), Counter[str]())
    scored = Scored(starts, scores, dropped, bad, outline.is_unfamiliar, outline.remarks, outline.extent)
    return scored if np.isfinite(scores).all() else NOT_FINITE
