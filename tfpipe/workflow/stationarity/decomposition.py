"""The first steps of `tfpipe stationarity`: the variability map, and the two parts of each signal."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from tfpipe.archive import Layout
from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Folding
from tfpipe.core.errors import InputError, suggestion
from tfpipe.io.folder import Folder
from tfpipe.learn.relevance import relevance_of
from tfpipe.learn.relevance.measures import stationary_weights
from tfpipe.store.chunks import read_rows
from tfpipe.store.layout import Group
from tfpipe.study import Representation, Study
from tfpipe.tfr import KINDS
from tfpipe.workflow.cluster.client import Call, Cluster
from tfpipe.workflow.cluster.placement import Views
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.stationarity.options import StationaritySettings

PARTS = ("stationary", "nonstationary")
SIGNAL = "signal"
EXPORT = "parts.zarr"
SHORTEST_WINDOW = 8
LONGEST_SHARE = 0.75
"""Of a segment: a longer window leaves no time in which the spectrum could change."""
SPLIT_BYTES = 400
"""What splitting takes, per sample."""


def versions(weightings: Sequence[str]) -> list[tuple[str, str]]:
    """(weighting, part) of the whole, and then of both parts under each weighting."""
    return [("", "whole"), *((weighting, part) for weighting in weightings for part in PARTS)]


def split_signals(signals: Array, sample_rate: float, frequency: Array, weights: Array, window: int) -> Array:
    """The parts (weighting, part, ..., channel, samples) of signals (..., channel, samples), which add up.

    `weights` (weighting, channel, frequency) are the gains of the stationary part on the complex short-time
    Fourier transform, under a Hann window of `window` samples. Beyond `frequency` (Hz) the nearest weight
    holds. The mean is stationary.
    """
    from scipy.fft import next_fast_len
    from scipy.signal import ShortTimeFFT, get_window

    size = next_fast_len(2 * window, real=True)
    transform = ShortTimeFFT(get_window("hann", window), max(1, window // 4), sample_rate, mfft=size)
    gains = np.apply_along_axis(lambda row: np.interp(transform.f, frequency, row), -1, weights)
    mean = signals.mean(axis=-1, keepdims=True, dtype=float)
    # With a padded FFT, SciPy takes two dimensions at most.
    spectra = transform.stft((signals - mean).reshape(-1, signals.shape[-1]), padding="even")
    spectra = spectra.reshape(*signals.shape[:-1], *spectra.shape[1:])
    stationary = mean + np.array(
        [transform.istft(spectra * gain[..., None], k1=signals.shape[-1]) for gain in gains]
    )
    return np.stack([stationary, signals - stationary], axis=1)


def split_cubes(cubes: Array, weights: Array) -> Iterator[Array]:
    """Both parts of cubes (n, channel, frequency, time) under each weighting in turn."""
    for stationary in weights:
        for share in (stationary, 1 - stationary):
            yield cubes * share[..., None].astype(np.float32)


def with_signals(study: Study) -> Study:
    """The study, with the one representation that is split, and with the samples themselves."""
    declared = study.declared() or {"stft": Representation(kind="stft")}
    spectra = [name for name, each in declared.items() if KINDS[each.kind].is_density]
    name = study.table(StationaritySettings).representation or next(iter(spectra or declared))
    if name not in declared:
        raise InputError(f"stationarity: there is no [representations.{name}]. {suggestion(name, declared)}")
    if name not in spectra:
        raise InputError(
            f"representations.{name} is not a power density over frequency, so it cannot be split. "
            "Use a kind such as stft."
        )
    if name.lower() == SIGNAL:
        raise InputError(f"the store keeps the samples as '{SIGNAL}'. Rename [representations.{name}].")
    tables = {name: {"kind": declared[name].kind, **declared[name].options}, SIGNAL: {}}
    return study.model_copy(update={"representations": tables, "methods": []})


@dataclass(frozen=True)
class PartReader:
    """What a worker needs to read and split segments. `weights` is (weighting, channel, frequency)."""

    store: Folder
    cubes: Group
    signals: Group
    weights: Array
    window: int

    def read_signals(self, rows: Array) -> Array:
        """(version, n, channel, samples), as `versions` has them, for rows (n, 2) of `Decomposition.rows`."""
        whole = read_rows(self.store, self.signals, rows[:, 1])[:, :, 0]
        rate = self.signals.attributes["sample_rate"]
        parts = split_signals(whole, rate, np.array(self.cubes.frequency), self.weights, self.window)
        return np.concatenate([whole[None], parts.reshape(-1, *whole.shape)])

    def read_cubes(self, rows: Array) -> Iterator[Array]:
        """(n, channel, frequency, time) of each version in turn."""
        whole = read_rows(self.store, self.cubes, rows[:, 0])
        yield whole
        yield from split_cubes(whole, self.weights)


@dataclass(frozen=True, kw_only=True)
class Decomposition:
    """The segments that are analysed, and the map (channel, frequency, time) that they give."""

    settings: StationaritySettings
    reader: PartReader
    table: pd.DataFrame
    rows: Array
    """(segment, 2): where its cube and its samples lie in the store."""
    classes: list[str]
    variability: Array

    def blocks(self, memory: int, most: int) -> list[slice]:
        """Runs of at most `most` segments, two of which fit into a worker's `memory` with all their parts."""
        each = 8 * self.reader.cubes.cube_bytes + SPLIT_BYTES * self.reader.signals.cube_bytes // 4
        size = max(1, min(most, memory // (4 * each)))
        return [slice(first, first + size) for first in range(0, len(self.rows), size)]


def _window(settings: StationaritySettings, layout: Layout, representation: Representation) -> int:
    """In samples: the study's, or else the representation's, or else an eighth of a segment."""
    rate, samples = layout.sample_rate, layout.samples
    longest = int(LONGEST_SHARE * samples)
    options = representation.options
    if longest < SHORTEST_WINDOW:
        raise InputError(f"a segment of {samples} samples is too short. Raise `seconds` in [segments].")
    if seconds := settings.window_seconds:
        if not SHORTEST_WINDOW <= round(seconds * rate) <= longest:
            raise InputError(
                f"stationarity.window_seconds = {seconds:g} does not fit segments of {samples / rate:.4g} s. "
                f"Give {SHORTEST_WINDOW / rate:.3g} to {longest / rate:.3g}."
            )
        return round(seconds * rate)
    window = (
        options.get("window_samples") or round(float(options.get("window_seconds", 0)) * rate) or samples // 8
    )
    return min(max(int(window), SHORTEST_WINDOW), longest)


def _drawn(labels: Array, most: int | None, seed: int) -> Array:
    """The rows of at most `most` segments of each class. Unlabelled ones count only if all are."""
    if most is None:
        return np.arange(len(labels))
    generator = np.random.default_rng(seed)
    classes = sorted(set(labels) - {""}) or [""]
    return np.sort(np.hstack([generator.permutation(np.flatnonzero(labels == c))[:most] for c in classes]))


def map_variability(ingested: Ingested, cluster: Cluster) -> Decomposition:
    settings = ingested.study.table(StationaritySettings)
    groups = ingested.groups
    name, representation = next(iter(ingested.representations.items()))
    window = _window(settings, ingested.layout, representation)
    stored = ingested.segments.read(ingested.records["record"].tolist())
    drawn = _drawn(stored.table["label"].to_numpy(), settings.per_class, settings.seed)
    if len(drawn) < 2:
        raise InputError(
            "the variability map needs two segments or more. "
            "Add records, or cut windows with `seconds` in [segments]."
        )
    table = stored.table.iloc[drawn].reset_index(drop=True)
    rows = np.column_stack([stored.rows[group][drawn] for group in (name, SIGNAL)])
    cluster.progress("Mapping variability", 0, 1)
    cubes = Views(cluster, ingested.store, groups, {name: rows[:, 0]}).spread(name, "power")
    folding = Folding.whole(np.zeros_like(drawn), 1)
    variability = relevance_of(cubes, folding, [(0,)], "variability")[0]
    cluster.progress("Mapping variability", 1, 1)
    weights = np.array([stationary_weights(variability, weighting) for weighting in settings.weighting])
    present = sorted(set(table["label"]) - {""})
    classes = [
        label for label in dict.fromkeys([*ingested.study.archive.classes, *present]) if label in present
    ]
    return Decomposition(
        settings=settings,
        reader=PartReader(ingested.store, groups[name], groups[SIGNAL], weights, window),
        table=table,
        rows=rows,
        classes=classes,
        variability=variability,
    )


def export_parts(decomposition: Decomposition, cluster: Cluster, out: Folder) -> None:
    """Write the parts as a zarr group that xarray opens. Each task writes its own segments' chunks."""
    import dask.array
    import xarray

    settings, reader = decomposition.settings, decomposition.reader
    target = out / EXPORT
    target.remove(target.files())
    if not settings.export:
        return
    blocks = decomposition.blocks(cluster.memory, 64)
    coordinates = {
        key: ("segment", decomposition.table[key].to_numpy())
        for key in ("record", "subject", "label", "start")
    }
    axes = {
        "weighting": np.array(settings.weighting, object),
        "part": np.array(PARTS, object),
        "channel": np.array(reader.cubes.channels, object),
        "sample": np.array(reader.signals.time),
        "frequency": np.array(reader.cubes.frequency),
        "time": np.array(reader.cubes.time),
    }
    variables = {}
    for name in settings.export:
        group = reader.signals if name == "signals" else reader.cubes
        dimensions = ["weighting", "part", "segment", "channel"]
        dimensions += ["sample"] if name == "signals" else ["frequency", "time"]
        shape = [len(axes.get(axis, decomposition.rows)) for axis in dimensions]
        blank = dask.array.empty(shape, dtype=np.float32, chunks=(1, 1, blocks[0].stop, *shape[3:]))
        variables[name] = (dimensions, blank, group.attributes)
    used = {axis: values for axis, values in axes.items() if any(axis in v[0] for v in variables.values())}
    xarray.Dataset(variables, coordinates | used).to_zarr(
        target.url, mode="w", compute=False, consolidated=False
    )
    write = partial(_write_parts, reader, target, settings.export)
    calls = ((block, Call(partial(write, block, decomposition.rows[block]))) for block in blocks)
    for done, (_, future) in enumerate(cluster.as_done(calls), 1):
        future.result()
        cluster.progress("Exporting parts", done, len(blocks))


def _write_parts(
    reader: PartReader, target: Folder, names: tuple[str, ...], block: slice, rows: Array
) -> None:
    import zarr

    if not target.exists("zarr.json"):
        raise InputError(
            f"a worker cannot see {target.url}. Put --out where all workers can write, or set export = []."
        )
    for name in names:
        array = zarr.open_array(target.path(name), mode="r+")
        parts = iter(reader.read_signals(rows)) if name == "signals" else reader.read_cubes(rows)
        next(parts)  # the whole is in the store
        for number, values in enumerate(parts):
            array[(*divmod(number, len(PARTS)), block)] = values
