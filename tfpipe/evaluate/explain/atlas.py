"""Where each value that a method sees comes from: its channel, band, stretch of time and family."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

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

STRETCHES, MOST_OCTAVES = 8, 8
MAINS_BAND = (45, 65)
EEG_EDGES, RR_EDGES = (4, 8, 13, 30, *MAINS_BAND), (0.04, 0.15, 0.4)
_NAMES: dict[tuple[float, float], str] = {
    (0, 4): "delta",
    (4, 8): "theta",
    (8, 13): "alpha",
    (13, 30): "beta",
    (30, 45): "gamma",
}
_NAMES_RR = {(0, 0.04): "VLF", (0.04, 0.15): "LF", (0.15, 0.4): "HF"}
NO_CHANNEL, NO_BAND, NO_TIME = "no single channel", "no single band", "the whole segment"


@dataclass(frozen=True)
class Atlas:
    """`bands` has the edges in Hz, and `stretches` those in seconds: from its mark, for an
    epoch."""

    channels: tuple[str, ...]
    bands: tuple[float, ...]
    band_names: tuple[str, ...]
    stretches: tuple[float, ...]

    @classmethod
    def of(cls, layout: Layout) -> "Atlas":
        top, seconds = layout.sample_rate / 2, layout.samples / layout.sample_rate
        is_eeg = 2 * [channel_type(name) for name in layout.channels].count("eeg") > len(layout.channels)
        octaves = 2.0 ** (math.floor(math.log2(top / 1.4)) - np.arange(MOST_OCTAVES - 1)[::-1])
        inner = RR_EDGES if layout.rr else EEG_EDGES if is_eeg else octaves[octaves * seconds >= 4].tolist()
        edges = (0, *(edge for edge in inner if edge < top / 1.1), top)
        known = _NAMES_RR if layout.rr else _NAMES if is_eeg else {}
        names = [
            (f"{known[low, high]}, " if (low, high) in known else "") + f"{low:.4g} to {high:.4g} Hz"
            for low, high in pairwise(edges)
        ]
        times = np.linspace(0, seconds, STRETCHES + 1) - layout.before * (layout.kind == "epoch")
        return cls(layout.channels, edges, tuple(names), tuple(times.round(9).tolist()))

    @property
    def stretch_names(self) -> list[str]:
        return [f"{a:.3g} to {b:.3g} s" for a, b in pairwise(self.stretches)]

    @property
    def seconds(self) -> float:
        return self.stretches[-1] - self.stretches[0]

    def cells(self, frequency: Array, time: Array) -> Array:
        """One number for each band and stretch. NaN, for a feature without one, comes last in both."""
        band = np.searchsorted(self.bands[1:-1], frequency, side="right")
        stretch = np.minimum(np.nan_to_num(time) * STRETCHES, STRETCHES - 1).astype(int)
        band = np.where(np.isnan(frequency), len(self.band_names), band)
        return band * (STRETCHES + 1) + np.where(np.isnan(time), STRETCHES, stretch)

    def cell_names(self) -> list[tuple[str, str]]:
        return [(b, t) for b in (*self.band_names, NO_BAND) for t in (*self.stretch_names, NO_TIME)]


_OF_KINDS = {
    "coupling": "wave shape and coupling of bands",
    "rhythm": "heart rhythm and beat shape",
    "median_beat": "median beat",
    "median_beat_cwt": "median beat",
    "signal": "waveform",
}
_OF_PARTS = dict.fromkeys(("spectrum", "contrasts"), "spectrum")
_OF_PARTS |= dict.fromkeys(("quantiles", "scattering", "fluctuation"), "fluctuation of band power")
_OF_PARTS |= {"time_course": "band power over time", "tiles": "energy in tiles"}
_OF_CHANNELS = dict.fromkeys(("covariance", "covariance_matrices"), "covariance between channels")
_OF_CHANNELS |= {"lines": "narrow spectral lines"}


def _family(kind: str, part: str | None) -> str:
    if part in _OF_CHANNELS:
        return _OF_CHANNELS[part]
    if KINDS[kind].is_density and part:
        return _OF_PARTS.get(part, part.replace("_", " "))
    return _OF_KINDS.get(kind, "time-frequency picture" if KINDS[kind].is_density else kind.replace("_", " "))


def _table(size: int, family: str, channel: Array | int = -1, **known: Array) -> pd.DataFrame:
    table = {"channel": channel, "partner": channel, "frequency": np.nan, "time": np.nan, "family": family}
    return pd.DataFrame(table | known, range(size))


def _of_source(source: MethodInput, kind: str, seconds: float) -> list[pd.DataFrame]:
    axes, tables = source.axes, []
    parts = [(part.part.name, part.described(axes), part.per_channel) for part in source.parts]
    times = (np.arange(axes.times) + 0.5) / axes.times
    picture = Named(
        times,
        [""] * (len(axes.bands) * axes.times),
        axes.frequency.repeat(axes.times),
        np.tile(times, len(axes.bands)),
    )
    for name, named, per_channel in parts if source.inputs.pooling else [(None, picture, True)]:
        count, known = len(axes.channels) if per_channel else 1, {}
        if named.frequency is not None and row_unit(KINDS[kind].rows, axes.frequency) == "Hz":
            known["frequency"] = np.tile(named.frequency, count)
        if named.cycles is not None and kind == "signal":
            known["frequency"] = named.cycles / seconds
        if named.time is not None and axes.times > 1 and not kind.startswith("median_beat"):
            known["time"] = np.tile(named.time, count)
        channel = np.arange(count).repeat(len(named.names)) if per_channel else -1
        if named.pairs:
            channel, known["partner"] = named.pairs
        tables.append(_table(count * len(named.names), _family(kind, name), channel, **known))
    return tables


def by_channel(context: Context) -> Context:
    """The same context, before it takes the extremes over the channels."""
    return replace(context, keys=context.keys.model_copy(update={"across_channels": False}))


class Places:
    """Of the values in the cubes of `by_channel(context)`. `kinds` has the kind of each of the `sources`."""

    def __init__(
        self, sources: Mapping[str, MethodInput], kinds: Mapping[str, str], context: Context, atlas: Atlas
    ) -> None:
        keys, channels = context.keys, len(atlas.channels)
        own = [
            table
            for name, source in sources.items()
            for table in _of_source(source, kinds[name], atlas.seconds)
        ]
        self.copies = sum(name in keys.contexts for name in ("segment", "relative", "baseline"))
        self.copies += len(keys.reach) * ("nearby" in keys.contexts)
        others = []
        if "deviation" in keys.contexts:
            channel = np.tile(np.arange(channels), context.deviation.size)
            others.append(_table(len(channel), "difference from the recording's usual segment", channel))
        if "intervals" in keys.contexts:
            others.append(_table(beat_intervals(np.zeros(1)).shape[1], "intervals between beats"))
        ends = np.cumsum([context.width, *map(len, others)])
        numbers = np.split(np.arange(ends[-1])[None], ends[:-1], axis=1)
        self.plain, self.context, self.widths = by_channel(context), context, [len(own) for own in others]
        table = pd.concat(own + others).iloc[
            self.plain.arranged(numbers[:1] * self.copies, numbers[1:]).ravel()
        ]
        self.channel, self.partner = (
            table[key].to_numpy() % (channels + 1) for key in ("channel", "partner")
        )
        self.cell = atlas.cells(table["frequency"].to_numpy(), table["time"].to_numpy())
        self.family, self.families = pd.factorize(table["family"])

    def origins(self, values: Array) -> Array:
        """Which of one segment's flat `values` make up the cube that the method sees.

        An extreme over the channels comes from the channel that has it, which differs between segments.
        """
        context, numbers = self.context, np.arange(len(values))
        if not context.keys.across_channels:
            return numbers

        def extremes(places: Array) -> Array:
            return extreme_ranks(np.take_along_axis(places, values[places].argsort(), 1)[None])

        first, parts, others = 0, [], []
        for _ in range(self.copies):
            own, first = numbers[first : first + context.width], first + context.width
            rest = np.delete(own, context.by_channel.ravel())[None]
            parts.append(np.hstack([extremes(own[context.by_channel]), rest]))
        points = int(np.prod(context.plane or ()))
        for place, width in enumerate(self.widths):
            own, first = numbers[first : first + width], first + -(-width // points) * points
            is_deviation = place == 0 and "deviation" in context.keys.contexts
            others.append(extremes(own.reshape(context.deviation.size, -1)) if is_deviation else own[None])
        return self.plain.arranged(parts, others).ravel()
