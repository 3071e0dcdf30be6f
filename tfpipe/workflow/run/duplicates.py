"""Whether two recordings with matching sketches are copies. Hearts that beat at one rate match too."""

from functools import partial

import numpy as np
import pandas as pd

from tfpipe.archive import ArchiveSettings, Entry, Layout, cut
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.evaluation.design import Design
from tfpipe.evaluation.pitfalls import separated_duplicates
from tfpipe.segments import SegmentSettings
from tfpipe.segments.sketch import SKETCH, coherence
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.ingest.update import Ingested

COHERENT = 0.65
"""Two ECGs of one rate reach about 0.4, and neighbouring electrodes 0.85."""
SURE = 0.97
"""Sketches that correlate so well need no second look."""
MOST_READ = 200
"""Pairs. Those with the best match come first."""
MOST_SEGMENTS = 256


def find_copies(
    ingested: Ingested, design: Design, table: pd.DataFrame, cluster: Cluster
) -> list[tuple[str, str]]:
    """The pairs of records in different folds whose waveforms are the same."""
    pairs = separated_duplicates(design, table, cluster)
    if not pairs:
        return []
    rows = table.groupby("record").indices
    matches = {
        pair: _best_match(*(table.iloc[rows[name][:MOST_SEGMENTS]] for name in pair)) for pair in pairs
    }
    copies = [pair for pair, (likeness, _) in matches.items() if likeness >= SURE]
    doubtful = sorted(matches.keys() - set(copies), key=lambda pair: (-matches[pair][0], pair))[:MOST_READ]
    compare = partial(_are_copies, ingested.study.archive, ingested.study.segments, ingested.layout)
    verdicts = cluster.run_all(
        partial(compare, [ingested.entries[name] for name in pair], matches[pair][1]) for pair in doubtful
    )
    return sorted(copies + [pair for pair, is_copy in zip(doubtful, verdicts, strict=True) if is_copy])


def _best_match(one: pd.DataFrame, other: pd.DataFrame) -> tuple[float, list[float]]:
    """The highest correlation between two records' sketches, and the starts of those two segments."""
    if one["_content"].iloc[0] == other["_content"].iloc[0]:
        return 1.0, []
    likeness = _unit_sketches(one) @ _unit_sketches(other).T
    row, column = np.unravel_index(likeness.argmax(), likeness.shape)
    return float(likeness.max()), [one["start"].iloc[row], other["start"].iloc[column]]


def _unit_sketches(rows: pd.DataFrame) -> Array:
    sketches = np.frombuffer(b"".join(rows["_sketch"].tolist()), np.int8).reshape(-1, SKETCH).astype(float)
    return np.asarray(sketches / np.maximum(np.linalg.norm(sketches, axis=1, keepdims=True), 1))


def _are_copies(
    archive: ArchiveSettings,
    segments: SegmentSettings,
    layout: Layout,
    entries: list[Entry],
    starts: list[float],
) -> bool:
    """A pair that can no longer be read stays suspect."""

    def first_channel(entry: Entry, start: float) -> Array:
        batches = cut(entry, archive, segments, layout, only=lambda starts: np.isclose(starts, start))
        signals = (batch.signals[np.isclose(batch.starts, start)] for batch in batches)
        return np.asarray(next(each for each in signals if len(each))[0, 0])

    try:
        return (
            coherence(first_channel(entries[0], starts[0]), first_channel(entries[1], starts[1])) > COHERENT
        )
    except (InputError, OSError, StopIteration):
        return True
