"""Poolings: each turns a cube into a short row of features. The store has a table for each part."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.registry import Choice, Registry
from tfpipe.core.scale import Scale
from tfpipe.core.settings import Settings, digest
from tfpipe.features import covariance, parts
from tfpipe.features.parts import CourseOptions, CubeAxes, Named, PoolingInput, TileOptions


@dataclass(frozen=True)
class PoolingPart:
    """Raise `version` when the same cubes give other features: stores then compute them again."""

    name: str
    compute: Callable[[PoolingInput, Any], Named]
    has_options: bool = False
    version: int | str = 1
    keeps_time: bool = False
    """Whether the last axis of its values runs over the segment."""


@dataclass(frozen=True)
class Pooling:
    summary: str
    parts: tuple[PoolingPart, ...]
    options: type[Settings] = Settings
    matrices: bool = False
    """Whether its features are covariance matrices, which keep their shape."""


_SPECTRUM = PoolingPart("spectrum", parts.spectrum)
_QUANTILES = PoolingPart("quantiles", parts.quantiles)
_SCATTERING = PoolingPart("scattering", parts.scattering)
_CONTRASTS = PoolingPart("contrasts", parts.contrasts)
_COURSE = PoolingPart("time_course", parts.course, has_options=True, keeps_time=True)
_PROFILE = (_SPECTRUM, _CONTRASTS, PoolingPart("fluctuation", parts.fluctuation))

POOLINGS = Registry(
    "pooling",
    {
        "tiles": Pooling(
            "energy in tiles", (PoolingPart("tiles", parts.tiles, has_options=True),), TileOptions
        ),
        "wavelet_stats": Pooling(
            "statistics of each wavelet level", (PoolingPart("wavelet_stats", parts.wavelet_statistics),)
        ),
        "spectrum": Pooling("mean spectrum", (_SPECTRUM,)),
        "quantiles": Pooling("quantiles of each band's envelope", (_QUANTILES,)),
        "scattering": Pooling("mean spectrum, and the spectrum of each envelope", (_SPECTRUM, _SCATTERING)),
        "envelope": Pooling(
            "spectrum, quantiles and scattering together", (_SPECTRUM, _QUANTILES, _SCATTERING)
        ),
        "contrasts": Pooling("mean spectrum, absolute and relative", (_SPECTRUM, _CONTRASTS)),
        "profile": Pooling("contrasts, quantiles and scattering together", _PROFILE),
        "time_course": Pooling(
            "mean spectrum, and a coarse picture that keeps time", (_SPECTRUM, _COURSE), CourseOptions
        ),
        "picture": Pooling("a coarse picture that keeps time", (_COURSE,), CourseOptions),
        "profile_and_time_course": Pooling(
            "profile and time course together", (*_PROFILE, _COURSE), CourseOptions
        ),
        "within_bands": Pooling(
            "levels relative to the same band's, which a device's colouring leaves alone",
            (PoolingPart("within_bands", parts.within_bands),),
        ),
        "lines": Pooling(
            "narrow spectral lines, in the best mix of channels", (PoolingPart("lines", covariance.lines),)
        ),
        "covariance": Pooling(
            "logarithm of the covariance between channels, by octave",
            (PoolingPart("covariance", covariance.log_covariance),),
        ),
        "covariance_matrices": Pooling(
            "covariance between channels, by octave",
            (PoolingPart("covariance_matrices", covariance.covariance_matrices),),
            matrices=True,
        ),
    },
    aliases={"course": "time_course", "portrait": "profile_and_time_course"},
)


@dataclass(frozen=True)
class PooledPart:
    """One part, on one scale and with its options, for the cubes of one representation."""

    key: str
    """The same for all poolings that have these features."""
    part: PoolingPart
    scale: Scale
    options: Settings
    shape: tuple[int, ...]
    """Of one segment's values."""

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    @property
    def per_channel(self) -> bool:
        return len(self.shape) > 1

    def described(self, axes: CubeAxes) -> Named:
        return _on_noise(self.part, self.scale, self.options, axes)

    def names(self, axes: CubeAxes) -> list[str]:
        names = self.described(axes).names
        return (
            [f"{channel} {name}" for channel in axes.channels for name in names]
            if self.per_channel
            else names
        )


def _on_noise(part: PoolingPart, scale: Scale, options: Settings, axes: CubeAxes) -> Named:
    """The part, computed from two cubes of noise. That shows the number and the names of its features."""
    noise = np.random.default_rng(0).uniform(1, 2, (2, *axes.shape)).astype(np.float32)
    return part.compute(PoolingInput(noise, axes, scale), options)


def parts_of(pooling: Choice, scale: Scale, axes: CubeAxes) -> list[PooledPart]:
    """The pooling's parts that have features for such cubes. Raises InputError if one cannot work."""
    pooled = []
    for part in POOLINGS[pooling.name].parts:
        options = pooling.options if part.has_options else Settings()
        values = _on_noise(part, scale, options, axes).values
        key = f"{part.name}-{digest(part.version, scale, options)[:8]}"
        if values.size:
            pooled.append(PooledPart(key, part, scale=scale, options=options, shape=values.shape[1:]))
    return pooled


def pool(wanted: Sequence[PooledPart], axes: CubeAxes, cubes: Array) -> list[Array]:
    """For each part, float32 features (n, width) of stored cubes (n, channel, frequency, time)."""
    inputs = {pooled.scale: PoolingInput(cubes, axes, pooled.scale) for pooled in wanted}
    tables = (pooled.part.compute(inputs[pooled.scale], pooled.options).values for pooled in wanted)
    return [np.asarray(values, np.float32).reshape(len(cubes), -1) for values in tables]
