"""The parts that poolings are made of. Each turns cubes into a few named features, and learns nothing."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from pydantic import Field, field_validator

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.scale import Scale, rescale
from tfpipe.core.settings import Settings
from tfpipe.features.heart.pcg import compares_bands

WAVEFORM_CELLS = 8
"""A waveform has one band only, so its course gets this many times the `cells` of a picture."""
QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
DECILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


class CourseOptions(Settings):
    cells: int = Field(default=16, ge=1)


class TileOptions(Settings):
    tile_edges: tuple[float, ...] | None = None
    tile_times: int = Field(default=3, ge=1)
    tile_fractions: bool = False

    @field_validator("tile_edges")
    @classmethod
    def _rising(cls, edges: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if edges is not None and (len(edges) < 2 or any(low >= high for low, high in pairwise(edges))):
            raise ValueError("give two or more rising frequencies in Hz, such as [0, 4, 8, 13, 30].")
        return edges


@dataclass(frozen=True, eq=False)
class CubeAxes:
    """What the cubes of one representation hold. `bands` names each row of the frequency axis."""

    channels: tuple[str, ...]
    frequency: Array
    bands: tuple[str, ...]
    times: int
    quantity: str

    @classmethod
    def of(cls, channels: Any, frequency: Any, times: int, attributes: dict[str, Any]) -> "CubeAxes":
        """From the attributes that a cube has in the store."""
        wording = "coefficient {:g}" if attributes["rows"] == "coefficient" else "{:.4g} Hz"
        bands = attributes.get("names") or map(wording.format, frequency)
        return cls(tuple(channels), np.array(frequency), tuple(bands), times, attributes["quantity"])

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.channels), len(self.frequency), self.times


class Named(NamedTuple):
    """`values` is (n, channel, ...), or (n, feature) where the features belong to no one channel."""

    values: Array
    names: list[str]
    """Of one channel's features, in their flat order. The fields below locate each feature, if they can."""
    frequency: Array | None = None
    """On the cube's frequency axis."""
    time: Array | None = None
    """From 0 to 1 along the cube's time axis."""
    cycles: Array | None = None
    """A frequency within the cube's time axis, in cycles over its length."""
    pairs: tuple[Array, ...] | None = None
    """Its two channels."""


@dataclass(frozen=True)
class PoolingInput:
    """What the parts work on: stored `values` (n, channel, frequency, time), and what they mean."""

    values: Array
    axes: CubeAxes
    scale: Scale

    @cached_property
    def power(self) -> Array:
        return rescale(self.values, "power", self.axes.quantity)

    @property
    def is_waveform(self) -> bool:
        """Whether these are the samples themselves: an amplitude whose only band is at 0 Hz."""
        return self.axes.quantity == "amplitude" and not self.axes.frequency.any()

    @cached_property
    def levels(self) -> Array:
        """Every value on the method's scale. A waveform stays as it is, with its sign."""
        return self.values if self.is_waveform else rescale(self.values, self.scale, self.axes.quantity)

    @cached_property
    def spectrum(self) -> Array:
        return self.scaled(self.power.mean(axis=-1))

    @property
    def no_features(self) -> Named:
        return Named(self.values[..., :0], [])

    def scaled(self, power: Array) -> Array:
        """Means of `power`, on the method's scale."""
        quantity = "other" if self.axes.quantity == "other" else "power"
        return rescale(power[..., None], self.scale, quantity)[..., 0]

    def by_band(self, *statistics: str) -> list[str]:
        return [f"{band} {statistic}" for band in self.axes.bands for statistic in statistics]

    def per_band(self, values: Array, *statistics: str) -> Named:
        """For `values` (n, channel, band, statistic)."""
        return Named(values, self.by_band(*statistics), self.axes.frequency.repeat(len(statistics)))


def tiles(cube: PoolingInput, options: TileOptions) -> Named:
    """Energy in bands by stretches of time, and the total. The default bands are the top octaves."""
    frequency = cube.axes.frequency
    power = cube.power
    edges = options.tile_edges or tuple(frequency[-1] * np.array([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1]))
    bands = np.array([(frequency >= low) & (frequency < high) for low, high in pairwise(edges)])
    bands[-1] |= frequency == edges[-1]
    if options.tile_edges and not bands.any(axis=1).all():
        empty = int(np.argmin(bands.any(axis=1)))
        raise InputError(
            f"no frequency of the cube lies between {edges[empty]:g} and {edges[empty + 1]:g} Hz. "
            "Change `tile_edges`, or raise `freqs` or `fmax`."
        )
    stretches = np.array_split(power, min(options.tile_times, power.shape[-1]), axis=-1)
    energy = bands[bands.any(axis=1)] @ np.stack([part.sum(axis=-1, dtype=float) for part in stretches], -1)
    energy = energy.reshape(*energy.shape[:2], -1)
    total = energy.sum(axis=-1, keepdims=True)
    if options.tile_fractions:
        energy = energy / np.where(total == 0, 1, total)
    names = [
        f"{low:.4g} to {high:.4g} Hz energy in stretch {stretch + 1}"
        for (low, high), has_rows in zip(pairwise(edges), map(np.any, bands), strict=True)
        for stretch in range(len(stretches) * has_rows)
    ]
    centres = (bands @ frequency / np.maximum(bands.sum(axis=1), 1))[bands.any(axis=1)]
    values = cube.scaled(np.concatenate([energy, total], axis=-1))
    frequency, time = _grid(centres, len(stretches))
    return Named(values, [*names, "total energy"], np.r_[frequency, np.nan], np.r_[time, np.nan])


def _grid(frequency: Array, stretches: int) -> tuple[Array, Array]:
    """The frequency and the time of each point of a flattened picture."""
    return frequency.repeat(stretches), np.tile((np.arange(stretches) + 0.5) / stretches, len(frequency))


def wavelet_statistics(cube: PoolingInput, options: Settings) -> Named:
    """Per band: squared mean magnitude, mean power, variance; and the first's ratio to the next band's."""
    signed = cube.values if cube.axes.quantity != "power" else np.sqrt(np.abs(cube.values))
    level = np.abs(signed).mean(axis=-1, dtype=float) ** 2
    ratio = level[..., :-1] / np.where(level[..., 1:] > 0, level[..., 1:], np.inf)
    statistics = [level, np.square(signed).mean(axis=-1), signed.var(axis=-1), ratio]
    words = ("mean magnitude", "mean power", "variance", "ratio to the next")
    names = [name for word in words for name in cube.by_band(word)][:-1]
    return Named(
        cube.scaled(np.concatenate(statistics, axis=-1)), names, np.tile(cube.axes.frequency, 4)[:-1]
    )


def spectrum(cube: PoolingInput, options: Settings) -> Named:
    """The mean of each band over time."""
    return cube.per_band(cube.spectrum, "mean")


def _quantiles(cube: PoolingInput) -> tuple[Array, list[str]]:
    ranks, first = np.unique(np.round(QUANTILES * (cube.axes.times - 1)).astype(int), return_index=True)
    return np.sort(cube.levels, axis=-1)[..., ranks], [f"{share:.0%} point" for share in QUANTILES[first]]


def quantiles(cube: PoolingInput, options: Settings) -> Named:
    """The 5, 25, 50, 75 and 95% points of each band's envelope, or of a waveform."""
    values, words = _quantiles(cube)
    return cube.per_band(values, *words)


def _modulation(cube: PoolingInput) -> tuple[Array, list[str]]:
    envelope = rescale(cube.values, "magnitude", cube.axes.quantity)
    size = np.sqrt(np.square(envelope).mean(axis=-1, keepdims=True))
    power = np.abs(scipy.fft.rfft(envelope / np.where(size > 0, size, 1), norm="forward")) ** 2
    starts = 2 ** np.arange((power.shape[-1] - 1).bit_length())
    octaves = np.add.reduceat(power, starts, axis=-1) if len(starts) else power
    words = [f"modulation from {cycles} cycles" for cycles in (starts if len(starts) else [0])]
    return rescale(octaves[..., None] + 1e-9, cube.scale)[..., 0], words


def scattering(cube: PoolingInput, options: Settings) -> Named:
    """The spectrum of each band's envelope in octaves, relative to the envelope's mean square."""
    values, words = _modulation(cube)
    return cube.per_band(values, *words)


def contrasts(cube: PoolingInput, options: Settings) -> Named:
    """The bands relative to one another. Differences are ratios on the log scale.

    The spectrum less its mean; its steps from band to band; each band's mean level; and the steps of that.
    """
    if cube.axes.quantity == "other" or cube.is_waveform:
        return cube.no_features
    mean = cube.spectrum
    level = cube.levels.mean(axis=-1)
    relative = mean - mean.mean(axis=-1, keepdims=True)
    names = cube.by_band("relative") + cube.by_band("step")[1:]
    names += cube.by_band("level") + cube.by_band("level step")[1:]
    bands = cube.axes.frequency
    values = np.concatenate([relative, np.diff(mean), level, np.diff(level)], axis=-1)
    return Named(values, names, np.tile(np.r_[bands, (bands[1:] + bands[:-1]) / 2], 2))


def fluctuation(cube: PoolingInput, options: Settings) -> Named:
    """Quantiles and scattering, where a band has more than one value."""
    if cube.axes.times == 1:
        return cube.no_features
    points, point_words = _quantiles(cube)
    octaves, octave_words = _modulation(cube)
    return cube.per_band(np.concatenate([points, octaves], axis=-1), *point_words, *octave_words)


def within_bands(cube: PoolingInput, options: Settings) -> Named:
    """What stays the same when each band has another gain, as with another stethoscope.

    Of a picture: quantiles of each band's level less its mean, averaged over pairs of neighbouring bands. Of
    the kind `rhythm`: the rows that compare no band with another.
    """
    bands = cube.axes.bands
    if cube.axes.times == 1:
        rows = [
            row
            for row, name in enumerate(bands)
            if cube.axes.quantity == "other" and not compares_bands(name)
        ]
        return Named(cube.values[:, :, rows, 0], [bands[row] for row in rows], cube.axes.frequency[rows])
    levels = np.log(np.maximum(np.abs(cube.power), np.finfo(np.float32).tiny))
    points = np.quantile(levels - levels.mean(axis=-1, keepdims=True), DECILES, axis=-1)
    pairs = -(-len(bands) // 2)
    firsts = _cell_edges(len(bands), pairs)[:-1]
    names = [f"{bands[band]} {share:.0%} point, relative" for band in firsts for share in DECILES]
    values = np.moveaxis(_cell_means(points, pairs), 0, -1)
    return Named(values, names, _cell_means(cube.axes.frequency, pairs).repeat(len(DECILES)))


def course(cube: PoolingInput, options: CourseOptions) -> Named:
    """Mean levels in at most `cells` stretches of time, by at most `cells` groups of bands."""
    if cube.axes.times == 1:
        return cube.no_features
    bands = cube.axes.bands
    means = _cell_means(cube.levels, options.cells * (WAVEFORM_CELLS if cube.is_waveform else 1))
    if cube.axes.quantity != "other":
        means = _cell_means(means.swapaxes(2, 3), options.cells).swapaxes(2, 3)
    firsts = _cell_edges(len(bands), means.shape[2])[:-1]
    names = [f"{bands[band]} in stretch {n + 1}" for band in firsts for n in range(means.shape[3])]
    return Named(means, names, *_grid(_cell_means(cube.axes.frequency, means.shape[2]), means.shape[3]))


def _cell_edges(length: int, cells: int) -> Array:
    return np.arange(cells + 1) * length // cells


def _cell_means(values: Array, most: int) -> Array:
    """Means over at most `most` cells of the last axis, whose lengths differ by one at most."""
    edges = _cell_edges(values.shape[-1], min(most, values.shape[-1]))
    means: Array = np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges).astype(np.float32)
    return means
