"""Where each value that a method sees comes from: its channel, band, stretch of time and family."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.archive import Layout
from tfpipe.core.arrays import Array
from tfpipe.features.context import Context, extreme_ranks
from tfpipe.features.heart.beats import beat_intervals
from tfpipe.features.parts import Named
from tfpipe.segments.channels import channel_type
from tfpipe.study.inputs import MethodInput
from tfpipe.tfr import KINDS
from tfpipe.tfr.plans import row_unit

STRETCHES = 8
"""A segment's time is divided into this many equal stretches."""
MOST_OCTAVES = 8
MAINS_BAND = (45, 65)
EEG_EDGES = (4, 8, 13, 30, *MAINS_BAND)
RR_EDGES = (0.04, 0.15, 0.4)
NO_CHANNEL = "no single channel"
NO_BAND = "no single band"
NO_TIME = "the whole segment"

_EEG_NAMES = {(0, 4): "delta", (4, 8): "theta", (8, 13): "alpha", (13, 30): "beta", (30, 45): "gamma"}
_RR_NAMES = {(0, 0.04): "VLF", (0.04, 0.15): "LF", (0.15, 0.4): "HF"}
_FAMILY_OF_KIND = {
    "coupling": "wave shape and coupling of bands",
    "rhythm": "heart rhythm and beat shape",
    "median_beat": "median beat",
    "median_beat_cwt": "median beat",
    "signal": "waveform",
}
_FAMILY_OF_DENSITY_PART = {
    **dict.fromkeys(("spectrum", "contrasts"), "spectrum"),
    **dict.fromkeys(("quantiles", "scattering", "fluctuation", "within_bands"), "fluctuation of band power"),
    "time_course": "band power over time",
    "tiles": "energy in tiles",
}
_FAMILY_OF_PART = {
    **dict.fromkeys(("covariance", "covariance_matrices"), "covariance between channels"),
    "lines": "narrow spectral lines",
}


@dataclass(frozen=True)
class Atlas:
    """The channels, frequency bands and stretches of time by which an explanation is given."""

    channels: tuple[str, ...]
    bands: tuple[float, ...]
    """The edges in Hz."""
    band_names: tuple[str, ...]
    stretches: tuple[float, ...]
    """The edges in seconds: from the segment's start, or from an epoch's event."""

    @classmethod
    def of(cls, layout: Layout) -> "Atlas":
        """The usual bands for RR series and EEG, and octaves for other signals."""
        nyquist = layout.sample_rate / 2
        seconds = layout.samples / layout.sample_rate
        inner: Sequence[float]
        titles: Mapping[Any, str] = {}
        if layout.rr:
            inner = RR_EDGES
            titles = _RR_NAMES
        elif 2 * [channel_type(name) for name in layout.channels].count("eeg") > len(layout.channels):
            inner = EEG_EDGES
            titles = _EEG_NAMES
        else:
            octaves = 2.0 ** (math.floor(math.log2(nyquist / 1.4)) - np.arange(MOST_OCTAVES - 1)[::-1])
            inner = octaves[octaves * seconds >= 4].tolist()
        edges = (0, *(edge for edge in inner if edge < nyquist / 1.1), nyquist)
        names = [
            (f"{titles[low, high]}, " if (low, high) in titles else "") + f"{low:.4g} to {high:.4g} Hz"
            for low, high in pairwise(edges)
        ]
        times = np.linspace(0, seconds, STRETCHES + 1) - layout.before * (layout.kind == "epoch")
        return cls(layout.channels, edges, tuple(names), tuple(times.round(9).tolist()))

    @property
    def stretch_names(self) -> list[str]:
        return [f"{start:.3g} to {end:.3g} s" for start, end in pairwise(self.stretches)]

    @property
    def seconds(self) -> float:
        return self.stretches[-1] - self.stretches[0]

    def cells(self, frequency: Array, time: Array) -> Array:
        """The number of the cell (a band and a stretch) of each `frequency` in Hz and `time` from 0 to 1.

        NaN, for a feature without a frequency or a time, comes after the last band or stretch.
        """
        band = np.searchsorted(self.bands[1:-1], frequency, side="right")
        stretch = np.minimum(np.nan_to_num(time) * STRETCHES, STRETCHES - 1).astype(int)
        band = np.where(np.isnan(frequency), len(self.band_names), band)
        return band * (STRETCHES + 1) + np.where(np.isnan(time), STRETCHES, stretch)

    def cell_names(self) -> list[tuple[str, str]]:
        return [
            (band, time) for band in (*self.band_names, NO_BAND) for time in (*self.stretch_names, NO_TIME)
        ]


def _family(kind: str, part: str | None) -> str:
    """The family of the features that a `part` of a pooling makes of a `kind` of representation."""
    if part in _FAMILY_OF_PART:
        return _FAMILY_OF_PART[part]
    is_density = KINDS[kind].is_density
    if is_density and part:
        return _FAMILY_OF_DENSITY_PART.get(part, part.replace("_", " "))
    return _FAMILY_OF_KIND.get(kind, "time-frequency picture" if is_density else kind.replace("_", " "))


def _table(size: int, family: str, channel: Array | int = -1, **columns: Array) -> pd.DataFrame:
    """A row for each of `size` features. The channel -1 is none; `partner` is the second of a pair."""
    table = {"channel": channel, "partner": channel, "frequency": np.nan, "time": np.nan, "family": family}
    return pd.DataFrame(table | columns, range(size))


def _source_tables(source: MethodInput, kind: str, seconds: float) -> list[pd.DataFrame]:
    """A `_table` for each part of a source's pooling, or one for its whole cube."""
    axes = source.axes
    parts: list[tuple[str | None, Named, bool]]
    if source.inputs.pooling:
        parts = [(part.part.name, part.described(axes), part.per_channel) for part in source.parts]
    else:
        times = (np.arange(axes.times) + 0.5) / axes.times
        names = [""] * (len(axes.bands) * axes.times)
        points = Named(times, names, axes.frequency.repeat(axes.times), np.tile(times, len(axes.bands)))
        parts = [(None, points, True)]
    tables = []
    for name, features, per_channel in parts:
        channels = len(axes.channels) if per_channel else 1
        columns = {}
        if features.frequency is not None and row_unit(KINDS[kind].rows, axes.frequency) == "Hz":
            columns["frequency"] = np.tile(features.frequency, channels)
        if features.cycles is not None and kind == "signal":
            columns["frequency"] = features.cycles / seconds
        if features.time is not None and axes.times > 1 and not kind.startswith("median_beat"):
            columns["time"] = np.tile(features.time, channels)
        channel = np.arange(channels).repeat(len(features.names)) if per_channel else -1
        if features.pairs:
            channel, columns["partner"] = features.pairs
        tables.append(_table(channels * len(features.names), _family(kind, name), channel, **columns))
    return tables


def by_channel(context: Context) -> Context:
    """The same context, before it takes the extremes over the channels."""
    return replace(context, keys=context.keys.model_copy(update={"across_channels": False}))


class Places:
    """The `channel`, `partner` channel, `cell` and `family` of each value in a cube of `by_channel(context)`.

    These are numbers (value,) into the atlas and into `families`. `kinds` has the kind of each source.
    """

    def __init__(
        self, sources: Mapping[str, MethodInput], kinds: Mapping[str, str], context: Context, atlas: Atlas
    ) -> None:
        keys = context.keys
        channels = len(atlas.channels)
        self.context = context
        self._by_channel = by_channel(context)
        # A cube holds one or more copies of the sources' features, and then the context's extra features.
        self._copies = sum(name in keys.contexts for name in ("segment", "relative", "baseline"))
        self._copies += len(keys.reach) * ("nearby" in keys.contexts)
        tables = []
        for name, source in sources.items():
            tables += _source_tables(source, kinds[name], atlas.seconds)
        extras = []
        if "deviation" in keys.contexts:
            channel = np.tile(np.arange(channels), context.deviation.size)
            extras.append(_table(len(channel), "difference from the recording's usual segment", channel))
        if "intervals" in keys.contexts:
            extras.append(_table(beat_intervals(np.zeros(1)).shape[1], "intervals between beats"))
        self._extra_widths = [len(table) for table in extras]

        ends = np.cumsum([context.width, *self._extra_widths])
        source_rows, *extra_rows = np.split(np.arange(ends[-1])[None], ends[:-1], axis=1)
        rows = self._by_channel.arranged([source_rows] * self._copies, extra_rows).ravel()
        table = pd.concat(tables + extras).iloc[rows]
        self.channel = table["channel"].to_numpy() % (channels + 1)
        self.partner = table["partner"].to_numpy() % (channels + 1)
        self.cell = atlas.cells(table["frequency"].to_numpy(), table["time"].to_numpy())
        self.family, self.families = pd.factorize(table["family"])

    def origins(self, values: Array) -> Array:
        """The positions in one segment's flat `values` that make up the cube that the method sees.

        An extreme over the channels comes from the channel that has it, which differs between segments.
        """
        context = self.context
        positions = np.arange(len(values))
        if not context.keys.across_channels:
            return positions

        def extremes(candidates: Array) -> Array:
            channels = values[candidates].argsort()[:, extreme_ranks(candidates.shape[1])]
            return np.take_along_axis(candidates, channels, 1).T.reshape(1, -1)

        start = self._copies * context.width
        copies = []
        for copy in positions[:start].reshape(self._copies, context.width):
            rest = np.delete(copy, context.by_channel.ravel())[None]
            copies.append(np.hstack([extremes(copy[context.by_channel]), rest]))
        points = int(np.prod(context.plane or ()))
        extras = []
        for number, width in enumerate(self._extra_widths):
            extra = positions[start : start + width]
            start += math.ceil(width / points) * points  # each is padded to whole planes
            is_deviation = number == 0 and "deviation" in context.keys.contexts
            extras.append(
                extremes(extra.reshape(context.deviation.size, -1)) if is_deviation else extra[None]
            )
        return self._by_channel.arranged(copies, extras).ravel()
