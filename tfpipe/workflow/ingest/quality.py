"""The bad channels of a study's stored segments, counted a batch of records at a time."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.segments.quality import VERDICTS, ChannelNorms
from tfpipe.store.segments import StoredSegments, batches

NORM_SEGMENTS = 20_000
"""A channel's usual range is found from at most so many segments, evenly spread."""
RunAll = Callable[[Iterable[Callable[[], Any]]], list[Any]]


def channel_norms(stored: StoredSegments, sizes: pd.Series, run_all: RunAll) -> ChannelNorms:
    """`sizes` counts the segments of each record, by name and in order."""
    step = -(-int(sizes.sum()) // NORM_SEGMENTS)
    before = (sizes.cumsum() - sizes).to_numpy()
    tasks = (
        partial(_every, stored, sizes.index[run].tolist(), slice(-int(before[run.start]) % step, None, step))
        for run in batches(sizes.to_numpy())
    )
    return ChannelNorms.of(np.concatenate(run_all(tasks)))


def _every(stored: StoredSegments, records: list[str], some: slice) -> Array:
    return stored.quality(records)[some].copy()


def count_verdicts(stored: StoredSegments, sizes: pd.Series, run_all: RunAll) -> dict[str, Array]:
    """(channel, verdict) of each record that has a bad channel."""
    norms = channel_norms(stored, sizes, run_all)
    tasks = (partial(_count, stored, norms, sizes.iloc[run]) for run in batches(sizes.to_numpy()))
    return {record: counts for some in run_all(tasks) for record, counts in some.items()}


def _count(stored: StoredSegments, norms: ChannelNorms, sizes: pd.Series) -> dict[str, Array]:
    verdicts = norms.verdicts(stored.quality(sizes.index.tolist()))
    firsts = (sizes.cumsum() - sizes).to_numpy()
    counts = [np.add.reduceat(verdicts == code, firsts, dtype=np.int32) for code in range(len(VERDICTS))]
    by_record = np.stack(counts, axis=-1)
    has_bad = by_record[:, :, 1:].any(axis=(1, 2))
    return dict(zip(sizes.index[has_bad], by_record[has_bad], strict=True))
