"""The index of non-stationarity of Borgnat and others (2010), and Hausdorff distances between classes."""

import hashlib
from contextlib import suppress
from functools import partial
from itertools import chain, combinations_with_replacement, repeat

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

import tfpipe
from tfpipe.core.arrays import Array
from tfpipe.core.settings import digest
from tfpipe.io.folder import Folder
from tfpipe.tfr.grid import taper
from tfpipe.workflow.cluster.client import Call, Cluster
from tfpipe.workflow.stationarity.decomposition import Decomposition, PartReader, versions

RESULTS = ("index", "p", "variance_index")
FEWEST_FRAMES = 16
FLOOR = 1e-6
"""Added to every local spectrum, as a share of the mean level, so that empty bins decide nothing."""
BATCH_SAMPLES = 2**17
"""Of surrogates that are made at once."""
SPACES = ("representation", "signal")
INDEX_SAMPLES = 2**17
"""Of the signals in one task of surrogates."""
DISTANCE_BLOCK = 2048


def contrasts(signals: Array, window: int) -> Array:
    """(..., frame): how far each local spectrum is from the mean, in signals (..., samples) of variance 1.

    It is a symmetric Kullback-Leibler divergence. The spectra are not normalised one by one, so a change of
    level counts as well as a change of shape. Frames of `window` samples lie wholly inside the signal.
    """
    hop = max(1, min(window // 4, (signals.shape[-1] - window) // (FEWEST_FRAMES - 1)))
    shape = taper("hann", window + 2)[1:-1]
    shape = (shape / np.linalg.norm(shape)).astype(signals.dtype)
    frames = sliding_window_view(signals, window, axis=-1)[..., ::hop, :] * shape
    local = np.abs(fft.rfft(frames, fft.next_fast_len(window, real=True))) ** 2 + FLOOR
    overall = local.mean(axis=-2, keepdims=True)
    contrast: Array = ((local - overall) * np.log(local / overall)).mean(axis=-1) / overall.mean(axis=-1)
    return contrast.astype(float)


def random_phases(samples: int, count: int, generator: np.random.Generator) -> Array:
    """Factors (count, bin) of magnitude 1 for a real FFT. The bins that must stay real get a sign."""
    angle = generator.random((count, samples // 2 + 1), np.float32) * np.float32(2 * np.pi)
    phases: Array = np.cos(angle) + 1j * np.sin(angle)
    real = [0] if samples % 2 else [0, -1]
    phases[:, real] = np.where(phases[:, real].real < 0, -1, 1)
    return phases


def nonstationarity(signals: Array, window: int, surrogates: int, generator: np.random.Generator) -> Array:
    """The RESULTS (n, 3) of signals (n, samples), which share their random phases; NaN for a constant one.

    `variance_index` is the paper's: the root of the contrast's variance over time, over the surrogates'
    mean. A steady chirp is equally far from its mean spectrum at all times, and that form hardly sees it. So
    `index` adds to each variance the square of what the mean contrast has in excess of the surrogates'.
    Both are about 1 for stationary noise. `p` is the rank of `index` among those of the surrogates.
    """
    samples, results = signals.shape[-1], np.full((len(signals), len(RESULTS)), np.nan)
    centred = signals - signals.mean(axis=-1, keepdims=True, dtype=float)
    spread = centred.std(axis=-1)
    varies = spread > 1e-12 * np.abs(signals).max(axis=-1)
    if not varies.any():
        return results
    standard = (centred[varies] / spread[varies, None]).astype(np.float32)
    magnitudes, step = np.abs(fft.rfft(standard)), max(1, BATCH_SAMPLES // samples)
    found = [contrasts(standard[:, None], window)]
    for first in range(0, surrogates, step):
        phases = random_phases(samples, min(step, surrogates - first), generator)
        found.append(np.array([contrasts(fft.irfft(each * phases, samples), window) for each in magnitudes]))
    contrast = np.concatenate(found, axis=1)  # (signal, itself and then its surrogates, frame)
    variance, level = contrast.var(axis=-1), contrast.mean(axis=-1)
    statistic = variance + np.maximum(level - np.median(level, axis=1, keepdims=True), 0) ** 2
    p = (statistic >= statistic[:, :1]).mean(axis=1)
    results[varies] = np.column_stack([_against_surrogates(statistic), p, _against_surrogates(variance)])
    return results


def _against_surrogates(statistic: Array) -> Array:
    index: Array = np.sqrt(statistic[:, 0] / np.maximum(statistic[:, 1:].mean(axis=1), 1e-300))
    return index


def _unit_rows(values: Array) -> Array:
    """(n, d) with mean 0 and length 1; NaN for a constant row, which correlates with nothing."""
    rows = values.reshape(len(values), -1)
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), np.finfo(rows.dtype).tiny)
    rows -= rows.mean(axis=1, keepdims=True)
    length = np.linalg.norm(rows, axis=1, keepdims=True)
    unit: Array = rows / np.where(length > 0, length, np.nan)
    return unit


def correlation_distances(one: Array, other: Array | None = None) -> Array:
    """1 minus the correlation (n, m) of `one` (n, ...) and `other` (m, ...).

    Without `other`, `one` is compared with itself, and the diagonal is NaN.
    """
    rows = _unit_rows(one)
    distances: Array = np.clip(1 - rows @ (rows if other is None else _unit_rows(other)).T, 0, 2)
    if other is None:
        np.fill_diagonal(distances, np.nan)
    return distances


def nearest(distances: Array, labels: Array, classes: int) -> Array:
    """(n, class): the least of distances (n, m) to each class's columns, or NaN. Merge with `np.fmin`."""
    return np.column_stack(
        [np.fmin.reduce(distances[:, labels == label], axis=1, initial=np.nan) for label in range(classes)]
    )


def hausdorff(neighbours: Array, labels: Array) -> tuple[Array, Array]:
    """From `nearest` (n, class): the Hausdorff distance (class, class), and its form that takes a mean.

    Within a class it is the distance from a member to its nearest fellow.
    """
    largest, mean = np.full((2, neighbours.shape[1], neighbours.shape[1]), np.nan)
    for one, other in np.ndindex(largest.shape):
        distances = neighbours[labels == one, other]
        distances = distances[np.isfinite(distances)]
        if len(distances):
            largest[one, other] = distances.max()
            mean[one, other] = distances.mean()
    return np.maximum(largest, largest.T), np.maximum(mean, mean.T)


def _index(reader: PartReader, surrogates: int, rows: Array, seeds: list[int]) -> Array:
    """(segment, channel, version, result)"""
    segments = reader.read_signals(rows).transpose(1, 2, 0, 3)
    return np.array(
        [
            [nonstationarity(channel, reader.window, surrogates, generator) for channel in segment]
            for segment, generator in zip(segments, map(np.random.default_rng, seeds), strict=True)
        ]
    )


def index_parts(decomposition: Decomposition, cluster: Cluster, out: Folder) -> pd.DataFrame:
    """A row per segment, channel and version. Finished blocks are kept in --out for the next run.

    A segment's surrogates follow from the seed and its own content, not from its place or its worker.
    """
    settings, reader, table = decomposition.settings, decomposition.reader, decomposition.table
    saved = out / "surrogates"
    seeds = [
        int(digest(settings.seed, *segment), 16)
        for segment in zip(table["_content"], table["start"], strict=True)
    ]
    weights = hashlib.sha256(reader.weights.astype(np.float32).tobytes()).hexdigest()
    recipe = (tfpipe.__version__, reader.cubes.recipe, weights, reader.window, settings.surrogates)
    most = min(256, max(1, 4 * INDEX_SAMPLES // reader.signals.cube_bytes))
    blocks = {
        digest(recipe, block.start, seeds[block]): block
        for block in decomposition.blocks(cluster.memory, most)
    }
    names = versions(settings.weighting)
    channels = reader.signals.channels
    values = np.empty((len(table), len(channels), len(names), len(RESULTS)))
    missing = dict(blocks)
    saved.remove([name for name in saved.files() if name not in blocks])
    for key, block in blocks.items():
        with suppress(FileNotFoundError, ValueError):
            values[block] = np.frombuffer(saved.read(key), "<f8").reshape(values[block].shape)
            del missing[key]
    work = partial(_index, reader, settings.surrogates)
    calls = (
        (key, Call(partial(work, decomposition.rows[block], seeds[block]))) for key, block in missing.items()
    )
    for done, (key, future) in enumerate(cluster.as_done(calls), 1):
        values[blocks[key]] = future.result()
        saved.write(key, values[blocks[key]].astype("<f8").tobytes())
        cluster.progress("Testing surrogates", done, len(missing))
    segment, channel, version = np.indices(values.shape[:3]).reshape(3, -1)
    weighting, part = np.array(names)[version].T
    rows = table[["record", "subject", "label", "start"]].iloc[segment].reset_index(drop=True)
    results = dict(zip(RESULTS, values.reshape(len(rows), -1).T, strict=True))
    return rows.assign(channel=np.array(channels)[channel], weighting=weighting, part=part, **results)


def _neighbours(reader: PartReader, classes: int, rows: list[Array], labels: list[Array]) -> list[Array]:
    """For each of one or two blocks: (space and version, segment, class), the nearest in the other block."""
    first, *second = (chain(reader.read_cubes(block), reader.read_signals(block)) for block in rows)
    found: list[list[Array]] = [[], []]
    for one, other in zip(first, second[0] if second else repeat(None), strict=False):
        distances = correlation_distances(one, other)
        found[0].append(nearest(distances, labels[-1], classes))
        found[1].append(nearest(distances.T, labels[0], classes))
    return [np.array(minima) for minima in found[: len(rows)]]


def measure_distances(decomposition: Decomposition, cluster: Cluster) -> pd.DataFrame:
    """A row per space, version and pair of classes. A task compares two blocks, and returns only minima."""
    classes = decomposition.classes
    names = versions(decomposition.settings.weighting)
    columns = ["space", "weighting", "part", "class", "other", "hausdorff", "mean_nearest"]
    if not classes:
        return pd.DataFrame(columns=columns)
    labels = pd.Index(classes).get_indexer(decomposition.table["label"])
    rows, labels = decomposition.rows[labels >= 0], labels[labels >= 0]
    most = min(DISTANCE_BLOCK, max(64, -(-len(rows) // cluster.threads)))
    blocks = [block for block in decomposition.blocks(cluster.memory, most) if block.start < len(rows)]
    pairs = ([a] if a is b else [a, b] for a, b in combinations_with_replacement(blocks, 2))
    work = partial(_neighbours, decomposition.reader, len(classes))
    calls = (
        (pair, Call(partial(work, [rows[b] for b in pair], [labels[b] for b in pair]))) for pair in pairs
    )
    least = np.full((len(SPACES) * len(names), len(rows), len(classes)), np.nan)
    for done, (pair, future) in enumerate(cluster.as_done(calls), 1):
        for block, found in zip(pair, future.result(), strict=True):
            least[:, block] = np.fmin(least[:, block], found)
        cluster.progress("Comparing classes", done, len(blocks) * (len(blocks) + 1) // 2)
    table = []
    for name, neighbours in zip([(space, *name) for space in SPACES for name in names], least, strict=True):
        largest, mean = hausdorff(neighbours, labels)
        for a, b in combinations_with_replacement(range(len(classes)), 2):
            table.append((*name, classes[a], classes[b], largest[a, b], mean[a, b]))
    return pd.DataFrame(table, columns=columns)
