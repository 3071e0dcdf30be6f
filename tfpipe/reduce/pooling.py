"""Reducers that learn nothing: each turns one cube into a short row of features."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.fft
from pydantic import Field, field_validator

from tfpipe.arrays import Array
from tfpipe.errors import InputError
from tfpipe.scale import Scale, rescale
from tfpipe.settings import Settings


class PoolingOptions(Settings):
    scale: Scale = "log"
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
class Pooled:
    """What a pooling works on: stored `values` (n, channel, frequency, time) and what they mean."""

    values: Array
    frequency: Array
    quantity: str
    options: PoolingOptions

    @property
    def power(self) -> Array:
        return rescale(self.values, "power", self.quantity)

    def scaled(self, power: Array) -> Array:
        """Means of `power`, on the method's scale."""
        quantity = "other" if self.quantity == "other" else "power"
        return rescale(power[..., None], self.options.scale, quantity)[..., 0]


def tiles(cube: Pooled) -> Array:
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


def wavelet_statistics(cube: Pooled) -> Array:
    """Per row: squared mean magnitude, mean power, variance; and the ratio of the first to the next row's."""
    signed = cube.values if cube.quantity != "power" else np.sqrt(np.abs(cube.values))
    level = np.abs(signed).mean(axis=-1, dtype=float) ** 2
    ratio = level[..., :-1] / np.where(level[..., 1:] > 0, level[..., 1:], np.inf)
    statistics = [level, np.square(signed).mean(axis=-1), signed.var(axis=-1), ratio]
    return cube.scaled(np.concatenate(statistics, axis=-1))


def spectrum(cube: Pooled) -> Array:
    """The mean of each band over time."""
    return cube.scaled(cube.power.mean(axis=-1))


def quantiles(cube: Pooled) -> Array:
    """The 5, 25, 50, 75 and 95% points of each band's envelope."""
    ordered = np.sort(rescale(cube.values, cube.options.scale, cube.quantity), axis=-1)
    places = np.round(np.array([0.05, 0.25, 0.5, 0.75, 0.95]) * (ordered.shape[-1] - 1)).astype(int)
    return ordered[..., np.unique(places)]


def scattering(cube: Pooled) -> Array:
    """The spectrum of each band's envelope in octaves, relative to the envelope's mean square."""
    envelope = rescale(cube.values, "magnitude", cube.quantity)
    size = np.sqrt(np.square(envelope).mean(axis=-1, keepdims=True))
    power = np.abs(scipy.fft.rfft(envelope / np.where(size > 0, size, 1), norm="forward")) ** 2
    starts = 2 ** np.arange((power.shape[-1] - 1).bit_length())
    octaves = np.add.reduceat(power, starts, axis=-1) if len(starts) else power
    return rescale(octaves[..., None] + 1e-9, cube.options.scale)[..., 0]


@dataclass(frozen=True)
class Pooling:
    summary: str
    parts: tuple[Callable[[Pooled], Array], ...]
    uses: tuple[str, ...] = ()


POOLINGS = {
    "tiles": Pooling("energy in tiles", (tiles,), ("tile_edges", "tile_times", "tile_fractions")),
    "wavelet_stats": Pooling("statistics of each wavelet level", (wavelet_statistics,)),
    "spectrum": Pooling("mean spectrum", (spectrum,)),
    "quantiles": Pooling("quantiles of each band's envelope", (quantiles,)),
    "scattering": Pooling("mean spectrum, and the spectrum of each envelope", (spectrum, scattering)),
    "envelope": Pooling("spectrum, quantiles and scattering together", (spectrum, quantiles, scattering)),
}


def pool(name: str, options: PoolingOptions, frequency: Array, quantity: str, values: Array) -> Array:
    """float32 features (n, d) of stored cubes (n, channel, frequency, time)."""
    cube = Pooled(values, frequency, quantity, options)
    return np.hstack([part(cube).reshape(len(values), -1) for part in POOLINGS[name].parts], dtype=np.float32)
