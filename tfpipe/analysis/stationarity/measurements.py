"""The measurements of `tfpipe stationarity`: the surrogate index, and the distances between classes."""

import hashlib
from contextlib import suppress
from functools import partial
from itertools import chain, combinations_with_replacement, repeat

import numpy as np
import pandas as pd

import tfpipe
from tfpipe.analysis.stationarity.decomposition import Decomposition, PartReader
from tfpipe.analysis.stationarity.distances import correlation_distances, hausdorff, nearest
from tfpipe.analysis.stationarity.options import StationaritySettings
from tfpipe.analysis.stationarity.parts import versions
from tfpipe.analysis.stationarity.surrogates import RESULTS, nonstationarity
from tfpipe.cluster.client import Call
from tfpipe.core.arrays import Array
from tfpipe.core.settings import digest
from tfpipe.pipeline.job import Job

SPACES = ("representation", "signal")
INDEX_SAMPLES = 2**17
"""Of the signals in one task of surrogates."""
DISTANCE_BLOCK = 2048


def _index(reader: PartReader, surrogates: int, rows: Array, seeds: list[int]) -> Array:
    """(segment, channel, version, result)"""
    segments = reader.read_signals(rows).transpose(1, 2, 0, 3)
    return np.array(
        [
            [nonstationarity(channel, reader.window, surrogates, generator) for channel in segment]
            for segment, generator in zip(segments, map(np.random.default_rng, seeds), strict=True)
        ]
    )


def index_parts(job: Job, decomposition: Decomposition) -> pd.DataFrame:
    """A row per segment, channel and version. Finished blocks are kept in --out for the next run.

    A segment's surrogates follow from the seed and its own content, not from its place or its worker.
    """
    settings, reader, table, saved = (
        job.study.table(StationaritySettings),
        decomposition.reader,
        decomposition.table,
        job.out / "surrogates",
    )
    seeds = [
        int(digest(settings.seed, *own), 16) for own in zip(table["_content"], table["start"], strict=True)
    ]
    weights = hashlib.sha256(reader.weights.astype(np.float32).tobytes()).hexdigest()
    recipe = (tfpipe.__version__, reader.cubes.recipe, weights, reader.window, settings.surrogates)
    most = min(256, max(1, 4 * INDEX_SAMPLES // reader.signals.cube_bytes))
    blocks = {
        digest(recipe, own.start, seeds[own]): own for own in decomposition.blocks(job.cluster.memory, most)
    }
    names, channels = versions(settings.weighting), reader.signals.channels
    values, missing = np.empty((len(table), len(channels), len(names), len(RESULTS))), dict(blocks)
    saved.remove([name for name in saved.files() if name not in blocks])
    for key, block in blocks.items():
        with suppress(FileNotFoundError, ValueError):
            values[block] = np.frombuffer(saved.read(key), "<f8").reshape(values[block].shape)
            del missing[key]
    work = partial(_index, reader, settings.surrogates)
    calls = (
        (key, Call(partial(work, decomposition.rows[block], seeds[block]))) for key, block in missing.items()
    )
    for done, (key, future) in enumerate(job.cluster.as_done(calls), 1):
        values[blocks[key]] = future.result()
        saved.write(key, values[blocks[key]].astype("<f8").tobytes())
        job.cluster.progress("Testing surrogates", done, len(missing))
    segment, channel, version = np.indices(values.shape[:3]).reshape(3, -1)
    weighting, part = np.array(names)[version].T
    rows = table[["record", "subject", "label", "start"]].iloc[segment].reset_index(drop=True)
    results = dict(zip(RESULTS, values.reshape(len(rows), -1).T, strict=True))
    return rows.assign(channel=np.array(channels)[channel], weighting=weighting, part=part, **results)


def _neighbours(reader: PartReader, classes: int, rows: list[Array], labels: list[Array]) -> list[Array]:
    """For each of one or two blocks: (space and version, segment, class), the nearest in the other block."""
    first, *second = (chain(reader.read_cubes(own), reader.read_signals(own)) for own in rows)
    found: list[list[Array]] = [[], []]
    for one, other in zip(first, second[0] if second else repeat(None), strict=False):
        distances = correlation_distances(one, other)
        found[0].append(nearest(distances, labels[-1], classes))
        found[1].append(nearest(distances.T, labels[0], classes))
    return [np.array(own) for own in found[: len(rows)]]


def measure_distances(job: Job, decomposition: Decomposition) -> pd.DataFrame:
    """A row per space, version and pair of classes. A task compares two blocks, and returns only minima."""
    classes, names = decomposition.classes, versions(job.study.table(StationaritySettings).weighting)
    columns = ["space", "weighting", "part", "class", "other", "hausdorff", "mean_nearest"]
    if not classes:
        return pd.DataFrame(columns=columns)
    labels = pd.Index(classes).get_indexer(decomposition.table["label"])
    rows, labels = decomposition.rows[labels >= 0], labels[labels >= 0]
    most = min(DISTANCE_BLOCK, max(64, -(-len(rows) // job.cluster.threads)))
    blocks = [block for block in decomposition.blocks(job.cluster.memory, most) if block.start < len(rows)]
    pairs = ([a] if a is b else [a, b] for a, b in combinations_with_replacement(blocks, 2))
    work = partial(_neighbours, decomposition.reader, len(classes))
    calls = (
        (pair, Call(partial(work, [rows[b] for b in pair], [labels[b] for b in pair]))) for pair in pairs
    )
    least = np.full((len(SPACES) * len(names), len(rows), len(classes)), np.nan)
    for done, (pair, future) in enumerate(job.cluster.as_done(calls), 1):
        for block, found in zip(pair, future.result(), strict=True):
            least[:, block] = np.fmin(least[:, block], found)
        job.cluster.progress("Comparing classes", done, len(blocks) * (len(blocks) + 1) // 2)
    table = []
    for name, own in zip([(space, *name) for space in SPACES for name in names], least, strict=True):
        largest, mean = hausdorff(own, labels)
        for a, b in combinations_with_replacement(range(len(classes)), 2):
            table.append((*name, classes[a], classes[b], largest[a, b], mean[a, b]))
    return pd.DataFrame(table, columns=columns)
