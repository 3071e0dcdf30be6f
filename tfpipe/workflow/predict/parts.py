"""A long recording, scored in parts of two hours: by all workers at once, and in bounded memory and disk.

Its baseline is taken first, from windows that are evenly spread over it. Each part then reads a little of its
neighbours, for the context of its first and last windows.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tfpipe.archive import Batch, Entry
from tfpipe.core.sampling import evenly
from tfpipe.features.context import BASELINE_SEGMENTS
from tfpipe.model.model import Model
from tfpipe.model.scoring import Baselines, MemberScores, Scored, Scorer, decide
from tfpipe.workflow.cluster.client import Cluster

PART_SECONDS = 7200.0
LEAST_BYTES = 2**26
SEEKABLE = ("edf", "wfdb", "brainvision", "fif", "persyst", "nihon", "npy", "audio")


@dataclass(frozen=True)
class _Part:
    """The windows of a recording that start from `first` up to `end` seconds."""

    entry: Entry
    baselines: Baselines
    first: float
    end: float


def may_be_long(model: Model, entry: Entry) -> bool:
    """Whether the recording is large, and a part of it can be read without the rest."""
    is_plain = entry.format in SEEKABLE and not (entry.file.holder or entry.file.is_compressed)
    is_direct = entry.format in ("edf", "npy", "audio") or not entry.file.url  # the others are copied whole
    by_windows = model.layout.kind == "window" and not (model.layout.rr or model.by_subject)
    return by_windows and is_plain and is_direct and entry.size >= LEAST_BYTES


def score_in_parts(
    cluster: Cluster, model: Model, entries: list[Entry]
) -> Iterator[tuple[str, Scored | str]]:
    """The scores, or the reason, of those among `entries` that last over two parts."""
    if not entries:
        return
    shared = cluster.share(model)
    divided = cluster.each_record(_divide_all, entries, [LEAST_BYTES] * len(entries), shared)
    parts = [part for _, its_parts in divided if not isinstance(its_parts, str) for part in its_parts]
    counts = Counter(part.entry.name for part in parts)
    finished: dict[str, dict[float, MemberScores | Counter[str] | str]] = {name: {} for name in counts}
    scored = cluster.each_record(_score_all, parts, [LEAST_BYTES] * len(parts), shared)
    for done, (part, result) in enumerate(scored, 1):
        name = part.entry.name
        finished[name][part.first] = result
        if len(finished[name]) == counts[name]:
            yield name, _joined(model, [result for _, result in sorted(finished.pop(name).items())])
        cluster.progress("Scoring", done, len(parts))


def _divide_all(entries: list[Entry], model: Model) -> list[list[_Part]]:
    return [_divide(entry, model) for entry in entries]


def _divide(entry: Entry, model: Model) -> list[_Part]:
    """There are none for a recording that is to be scored whole, which then gives any fault its reason."""
    try:
        extent = next(model.cut(entry, only=lambda starts: np.arange(len(starts)) == 0)).extent
    except Exception:  # format libraries raise every kind for a bad file
        return []
    if not extent or extent.seconds <= 2 * PART_SECONDS:
        return []
    step = model.segments.usual_step
    spread = evenly(int((extent.seconds - model.layout.seconds) / step + 1e-9) + 1, BASELINE_SEGMENTS)
    with Scorer(model) as scorer:
        fault = scorer.add(model.cut(entry, only=lambda starts: np.isin(np.rint(starts / step), spread)))
        if fault or scorer.segments < len(spread) / 8:
            return []
        baselines = scorer.baselines()
    return [
        _Part(entry, baselines, number * PART_SECONDS, (number + 1) * PART_SECONDS)
        for number in range(math.ceil(extent.seconds / PART_SECONDS))
    ]


def _score_all(parts: list[_Part], model: Model) -> list[MemberScores | Counter[str] | str]:
    return [_score(part, model) for part in parts]


def _score(part: _Part, model: Model) -> MemberScores | Counter[str] | str:
    """For a part without any usable window, only what was dropped."""
    dropped = Counter[str]()
    has_windows = has_ended = False

    def between(first: float, end: float) -> Iterator[Batch]:
        if first < end:
            yield from model.cut(part.entry, only=lambda starts: (starts >= first) & (starts < end))

    def batches() -> Iterator[Batch]:
        nonlocal has_windows, has_ended
        yield from between(part.first - model.reach, part.first)
        for batch in between(part.first, part.end):
            dropped.update(batch.dropped)
            has_windows |= len(batch.starts) > 0
            yield batch
        has_ended = True
        yield from between(part.end, part.end + model.reach)

    with Scorer(model) as scorer:
        fault = scorer.add(batches())
        if has_ended and not has_windows:
            return dropped
        if fault:
            return fault
        (scores,) = scorer.finish(part.baselines)
    scores = scores.take((scores.starts >= part.first) & (scores.starts < part.end))
    return replace(scores, scores=scores.scores.astype(np.float32), dropped=dropped)


def _joined(model: Model, parts: list[MemberScores | Counter[str] | str]) -> Scored | str:
    if faults := [part for part in parts if isinstance(part, str)]:
        return faults[0]
    scored = decide(model, [part for part in parts if isinstance(part, MemberScores)])
    for part in parts:
        if isinstance(part, Counter) and isinstance(scored, Scored):
            scored.dropped.update(part)
    return scored
