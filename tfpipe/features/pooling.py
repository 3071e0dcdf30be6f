"""Poolings, which learn nothing: each turns one cube into a short row of features."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.fft
from pydantic import Field, field_validator

from tfpipe.core.arrays import Array
from tfpipe.core.registry import Choice, Registry
from tfpipe.core.scale import Scale, rescale
from tfpipe.core.settings import Settings
from tfpipe.errors import InputError

WAVEFORM_CELLS = 8
"""A waveform has one row only, so its course gets this many times the `cells` of a picture."""
COVARIANCE_OCTAVES = 7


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


@dataclass(frozen=True)
class PoolingInput:
    """What a pooling works on: stored `values` (n, channel, frequency, time) and what they mean."""

    values: Array
    frequency: Array
    quantity: str
    scale: Scale
    options: Any

    @cached_property
    def power(self) -> Array:
        return rescale(self.values, "power", self.quantity)

    @property
    def is_waveform(self) -> bool:
        """Whether these are the samples themselves: an amplitude whose only row is at 0 Hz."""
        return self.quantity == "amplitude" and not self.frequency.any()

    @cached_property
    def levels(self) -> Array:
        """Every value on the method's scale. A waveform stays as it is, with its sign."""
        return self.values if self.is_waveform else rescale(self.values, self.scale, self.quantity)

    @property
    def nothing(self) -> Array:
        return self.values[..., :0]

    def scaled(self, power: Array) -> Array:
        """Means of `power`, on the method's scale."""
        quantity = "other" if self.quantity == "other" else "power"
        return rescale(power[..., None], self.scale, quantity)[..., 0]


def tiles(cube: PoolingInput) -> Array:
    """Energy in bands by stretches of time, and the total. The default bands are the top octaves."""
    options, frequency, power = cube.options, cube.frequency, cube.power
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
    return cube.scaled(np.concatenate([energy, total], axis=-1))


def wavelet_statistics(cube: PoolingInput) -> Array:
    """Per row: squared mean magnitude, mean power, variance; and the ratio of the first to the next row's."""
    signed = cube.values if cube.quantity != "power" else np.sqrt(np.abs(cube.values))
    level = np.abs(signed).mean(axis=-1, dtype=float) ** 2
    ratio = level[..., :-1] / np.where(level[..., 1:] > 0, level[..., 1:], np.inf)
    statistics = [level, np.square(signed).mean(axis=-1), signed.var(axis=-1), ratio]
    return cube.scaled(np.concatenate(statistics, axis=-1))


def spectrum(cube: PoolingInput) -> Array:
    """The mean of each band over time."""
    return cube.scaled(cube.power.mean(axis=-1))


def quantiles(cube: PoolingInput) -> Array:
    """The 5, 25, 50, 75 and 95% points of each band's envelope, or of a waveform."""
    ordered = np.sort(cube.levels, axis=-1)
    places = np.round(np.array([0.05, 0.25, 0.5, 0.75, 0.95]) * (ordered.shape[-1] - 1)).astype(int)
    return ordered[..., np.unique(places)]


def scattering(cube: PoolingInput) -> Array:
    """The spectrum of each band's envelope in octaves, relative to the envelope's mean square."""
    envelope = rescale(cube.values, "magnitude", cube.quantity)
    size = np.sqrt(np.square(envelope).mean(axis=-1, keepdims=True))
    power = np.abs(scipy.fft.rfft(envelope / np.where(size > 0, size, 1), norm="forward")) ** 2
    starts = 2 ** np.arange((power.shape[-1] - 1).bit_length())
    octaves = np.add.reduceat(power, starts, axis=-1) if len(starts) else power
    return rescale(octaves[..., None] + 1e-9, cube.scale)[..., 0]


def contrasts(cube: PoolingInput) -> Array:
    """What the bands are beside one another. Differences are ratios on the log scale.

    The spectrum less its mean; its steps from band to band; each band's mean level; and the steps of that.
    """
    if cube.quantity == "other" or cube.is_waveform:
        return cube.nothing
    mean, level = spectrum(cube), cube.levels.mean(axis=-1)
    relative = mean - mean.mean(axis=-1, keepdims=True)
    return np.concatenate([relative, np.diff(mean), level, np.diff(level)], axis=-1)


def fluctuation(cube: PoolingInput) -> Array:
    """Quantiles and scattering, where a row has more than one value."""
    if cube.values.shape[-1] == 1:
        return cube.nothing
    return np.concatenate([quantiles(cube), scattering(cube)], axis=-1)


def course(cube: PoolingInput) -> Array:
    """Mean levels in at most `cells` stretches of time, by at most `cells` groups of bands."""
    if cube.values.shape[-1] == 1:
        return cube.nothing
    cells = cube.options.cells
    means = _run_means(cube.levels, cells * WAVEFORM_CELLS if cube.is_waveform else cells)
    return means if cube.quantity == "other" else _run_means(means.swapaxes(2, 3), cells).swapaxes(2, 3)


def _run_means(values: Array, most: int) -> Array:
    """Means over at most `most` runs of the last axis, whose lengths differ by one at most."""
    runs = min(most, values.shape[-1])
    edges = np.arange(runs + 1) * values.shape[-1] // runs
    means: Array = np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges).astype(np.float32)
    return means


def covariance(cube: PoolingInput) -> Array:
    """The matrix logarithm of the covariance between channels, in each of the top octaves of the time axis.

    Amplitudes keep their sign, and powers count as magnitudes. The rows of a channel are summed over.
    """
    scale: Scale = "magnitude" if cube.quantity == "power" else "raw"
    waves = scipy.fft.rfft(rescale(cube.values, scale, cube.quantity).astype(float), norm="forward")
    count, channels, _, bins = waves.shape
    edges = sorted({max(bins >> octave, 1) for octave in range(COVARIANCE_OCTAVES + 1)})
    triangles = []
    for low, high in list(pairwise(edges)) or [(0, 1)]:
        band = np.ascontiguousarray(waves[..., low:high]).reshape(count, channels, -1).view(float)
        sizes, axes = np.linalg.eigh(band @ band.mT)
        logarithm = (axes * rescale(sizes, "log")[:, None]) @ axes.mT
        triangles.append(logarithm[:, *np.triu_indices(channels)])
    return np.hstack(triangles)


@dataclass(frozen=True)
class Pooling:
    summary: str
    parts: tuple[Callable[[PoolingInput], Array], ...]
    options: type[Settings] = Settings


POOLINGS = Registry(
    "pooling",
    {
        "tiles": Pooling("energy in tiles", (tiles,), TileOptions),
        "wavelet_stats": Pooling("statistics of each wavelet level", (wavelet_statistics,)),
        "spectrum": Pooling("mean spectrum", (spectrum,)),
        "quantiles": Pooling("quantiles of each band's envelope", (quantiles,)),
        "scattering": Pooling("mean spectrum, and the spectrum of each envelope", (spectrum, scattering)),
        "envelope": Pooling("spectrum, quantiles and scattering together", (spectrum, quantiles, scattering)),
        "contrasts": Pooling("mean spectrum, absolute and relative", (spectrum, contrasts)),
        "profile": Pooling(
            "contrasts, quantiles and scattering together", (spectrum, contrasts, fluctuation)
        ),
        "time_course": Pooling(
            "mean spectrum, and a coarse picture that keeps time", (spectrum, course), CourseOptions
        ),
        "profile_and_time_course": Pooling(
            "profile and time course together", (spectrum, contrasts, fluctuation, course), CourseOptions
        ),
        "covariance": Pooling("covariance between channels, by octave", (covariance,)),
    },
    aliases={"course": "time_course", "portrait": "profile_and_time_course"},
)


def pool(pooling: Choice, scale: Scale, frequency: Array, quantity: str, values: Array) -> Array:
    """float32 features (n, d) of stored cubes (n, channel, frequency, time)."""
    cube, parts = (
        PoolingInput(values, frequency, quantity, scale, pooling.options),
        POOLINGS[pooling.name].parts,
    )
    return np.hstack([part(cube).reshape(len(values), -1) for part in parts], dtype=np.float32)
