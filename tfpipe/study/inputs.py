"""What a method sees of the cubes. Training and prediction both go through here."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.scale import rescale
from tfpipe.features.context import Context, Deviation
from tfpipe.features.heart.beats import CycleStretch
from tfpipe.features.parts import CubeAxes
from tfpipe.features.pooling import POOLINGS, PooledPart, parts_of, pool
from tfpipe.features.rounding import rounded_features
from tfpipe.segments import SegmentSettings
from tfpipe.study.methods import Inputs


@dataclass(frozen=True)
class MethodInput:
    """One representation, weighted for the stationary split if need be, and then scaled or pooled."""

    inputs: Inputs
    axes: CubeAxes
    weights: Array | None = None
    """(channel, frequency): the share of the power that this part takes."""

    @cached_property
    def parts(self) -> list[PooledPart]:
        return parts_of(self.inputs.pooling, self.inputs.scale, self.axes) if self.inputs.pooling else []

    @property
    def is_stored(self) -> bool:
        """Whether the store keeps these features. Those of a stationary part differ from fold to fold."""
        return bool(self.inputs.pooling) and self.inputs.part == "whole"

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts) if self.inputs.pooling else math.prod(self.axes.shape)

    def scaled(self, block: Array, band_range: slice = slice(None), out: Array | None = None) -> Array:
        """Stored bands (n, band, time), weighted and on the method's scale."""
        return rescale(self._weighted(block, band_range), self.inputs.scale, self.axes.quantity, out)

    def __call__(self, cubes: Array, rounded: bool = False) -> Array:
        """Flat features (n, d) of stored cubes (n, channel, frequency, time), `rounded` if those are."""
        block = cubes.reshape(len(cubes), -1, cubes.shape[-1])
        if self.inputs.pooling is None:
            return self.scaled(block).reshape(len(cubes), -1)
        tables = pool(self.parts, self.axes, self._weighted(block, slice(None)).reshape(cubes.shape))
        if rounded and self.is_stored:
            tables = [rounded_features(*each, self.axes) for each in zip(tables, self.parts, strict=True)]
        return np.hstack(tables)

    def _weighted(self, block: Array, band_range: slice) -> Array:
        if self.weights is None:
            return block
        factor = self.weights.reshape(-1, 1)[band_range].astype(np.float32)
        weighted: Array = block * (np.sqrt(factor) if self.axes.quantity == "amplitude" else factor)
        return weighted


def method_inputs(
    inputs: Inputs, axes: Mapping[str, CubeAxes], weights: Mapping[str, Array] | None = None
) -> dict[str, MethodInput]:
    """By representation, in the order in which their features are joined."""
    return {
        name: MethodInput(inputs, axes[name], (weights or {}).get(name)) for name in inputs.representations
    }


def context_of(sources: Mapping[str, MethodInput], segments: SegmentSettings) -> Context:
    """The context that is added to the joined features of `sources`."""
    first = next(iter(sources.values()))
    inputs = first.inputs
    channels, bands, times = first.axes.shape
    plane: tuple[int, int] | None = (bands, times)
    parts: list[tuple[tuple[int, ...], bool]] = [(first.axes.shape, times > 1)]
    matrices = bool(inputs.pooling and POOLINGS[inputs.pooling.name].matrices)
    if inputs.pooling:
        plane = (channels, channels) if matrices else None
        parts = [(part.shape, part.part.keeps_time) for source in sources.values() for part in source.parts]
    by_channel = []  # the columns (feature, channel) of each part that has channels
    pictures = []  # the columns of each part that runs over time, and its number of instants
    width = 0
    for shape, keeps_time in parts:
        start = width
        width += math.prod(shape)
        if len(shape) > 1:
            by_channel.append(np.arange(start, width).reshape(channels, -1).T)
        if keeps_time:
            pictures.append((slice(start, width), shape[-1]))
    if not width:
        raise InputError(f"this pooling gives no features of {inputs.representation}. Choose another.")
    if "deviation" in inputs.contexts and not by_channel:
        raise InputError(
            'deviation takes the features of single channels. For these, set context = "relative".'
        )
    if inputs.per_cycle and not pictures:
        raise InputError('`per_cycle` stretches features that run over time. Set reducer = "time_course".')
    return Context(
        keys=inputs,
        width=width,
        plane=plane,
        by_channel=np.vstack([np.empty((0, channels), int), *by_channel]),
        deviation=Deviation([len(columns) for columns in by_channel]),
        stretch=CycleStretch(pictures, segments.span, segments.before),
        matrices=matrices,
        step=segments.usual_step,
    )
