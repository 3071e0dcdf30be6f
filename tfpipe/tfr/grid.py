"""The output grid with its options and coordinates, and the windows that are laid over a signal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.core.settings import Settings

FEWEST_SAMPLES = 8
DEFAULT_FREQS = 128
DEFAULT_TIMES = 256
SHORTEST_WINDOW = 4

_WINDOWS: dict[str, Callable[[int], Array]] = {
    "hann": np.hanning,
    "hamming": np.hamming,
    "blackman": np.blackman,
    "bartlett": np.bartlett,
    "gaussian": lambda length: np.exp(-0.5 * np.linspace(-2.5, 2.5, length) ** 2),
    "boxcar": np.ones,
}


class GridOptions(Settings):
    """The options of every kind."""

    freqs: int | None = Field(None, ge=2, description="number of frequencies")
    times: int | None = Field(None, ge=1, description="number of time cells")
    fmin: float | None = Field(None, ge=0, description="lowest frequency, Hz")
    fmax: float | None = Field(None, gt=0, description="highest frequency, Hz")

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.fmin is not None and self.fmax is not None and self.fmin >= self.fmax:
            raise ValueError(f"fmin ({self.fmin:g} Hz) is not below fmax ({self.fmax:g} Hz). Lower fmin.")
        return self

    def limits(self, sample_rate: float) -> tuple[float, float]:
        """The lowest and the highest frequency, in Hz."""
        nyquist = sample_rate / 2
        fmin, fmax = self.fmin or 0.0, self.fmax or nyquist
        if fmax > nyquist * (1 + 1e-9):
            raise InputError(
                f"fmax is {fmax:g} Hz, above half the sample rate of {sample_rate:g} Hz. "
                f"Set fmax to {nyquist:g} or less."
            )
        if fmin >= fmax:
            raise InputError(f"fmin is {fmin:g} Hz, not below half the sample rate. Set it below {fmax:g}.")
        return fmin, fmax


@dataclass(frozen=True, eq=False)
class Grid:
    """`times` equal cells that tile `samples` samples, by the frequencies (F,) in Hz."""

    samples: int
    sample_rate: float
    frequency: Array
    times: int

    @classmethod
    def of(cls, options: GridOptions, samples: int, sample_rate: float) -> Self:
        """The evenly spaced grid that the options ask for."""
        if samples < FEWEST_SAMPLES:
            raise InputError(
                f"The signal has {samples} samples, too few to analyse. "
                f"Give at least {FEWEST_SAMPLES}, with time along the last axis."
            )
        quarter = math.ceil(samples / 4)
        freqs = options.freqs or min(DEFAULT_FREQS, quarter + 1)
        times = min(options.times or min(DEFAULT_TIMES, quarter), samples)
        return cls(samples, sample_rate, np.linspace(*options.limits(sample_rate), freqs), times)

    @property
    def cell(self) -> float:
        """The length of a time cell, in samples."""
        return self.samples / self.times

    @property
    def edges(self) -> Array:
        """The borders (T + 1,) of the time cells, in samples; sample n covers n to n + 1."""
        return np.arange(self.times + 1) * self.samples / self.times

    @property
    def time(self) -> Array:
        """The centres (T,) of the time cells, in seconds after the first sample."""
        return self.instants(1) / self.sample_rate

    @property
    def cycles(self) -> Array:
        """The frequencies (F,) in cycles per sample."""
        return self.frequency / self.sample_rate

    @property
    def step(self) -> float:
        """The distance between frequencies, in cycles per sample."""
        return float(self.cycles[1] - self.cycles[0])

    @property
    def borders(self) -> Array:
        """The borders (F + 1,) of the bands, half-way between frequencies, in cycles per sample."""
        extended = np.pad(self.cycles, 1, "reflect", reflect_type="odd")
        return np.asarray((extended[:-1] + extended[1:]) / 2)

    @property
    def bandwidths(self) -> Array:
        """How much (F,) of each band lies between 0 and half the sample rate, in cycles per sample."""
        return np.diff(np.clip(self.borders, 0, 0.5))

    def instants(self, per_cell: int) -> Array:
        """Evenly spread positions (T * per_cell,), in samples after the first."""
        return (np.arange(self.times * per_cell) + 0.5) * (self.cell / per_cell) - 0.5

    def points(self, per_band: int) -> Array:
        """Evenly spread frequencies (F * per_band,), in cycles per sample."""
        return (self.cycles[:, None] + self.step * ((np.arange(per_band) + 0.5) / per_band - 0.5)).ravel()


def cell_means(edges: Array, count: int) -> Any:
    """The sparse matrix (cells, count) that averages values over the cells between `edges`.

    Value n covers n to n + 1, and counts in each cell by the length that they share.
    """
    from scipy.sparse import csr_array

    low, high = edges[:-1, None], edges[1:, None]
    index = np.floor(low).astype(int) + np.arange(math.ceil(np.max(high - low)) + 1)
    shared = np.minimum(index + 1, high) - np.maximum(index, low)
    inside = (shared > 0) & (index < count)
    weights = (shared / (high - low))[inside].astype(np.float32)
    return csr_array((weights, (np.nonzero(inside)[0], index[inside])), shape=(len(low), count))


def _known_window(name: str) -> str:
    if name.lower() not in _WINDOWS:
        raise ValueError(f"unknown window '{name}'. {suggestion(name, _WINDOWS)}")
    return name.lower()


WindowName = Annotated[str, AfterValidator(_known_window)]


class LengthOptions(GridOptions):
    """The options of the kinds that have a window."""

    window_samples: int | None = Field(None, ge=SHORTEST_WINDOW, description="window length, samples")
    window_seconds: float | None = Field(None, gt=0, description="window length, seconds")

    @model_validator(mode="after")
    def _check_one_length(self) -> Self:
        for name in ("window", "time_window"):
            if getattr(self, f"{name}_samples", None) and getattr(self, f"{name}_seconds", None):
                raise ValueError(f"both {name}_samples and {name}_seconds are given. Remove one.")
        return self


def taper(name: str, length: int) -> Array:
    """The symmetric window (length,)."""
    return _WINDOWS[name](length)


def matched_length(grid: Grid) -> int:
    """The window length that resolves the grid's frequencies, or a quarter of the signal if that is less."""
    return min(round(1 / grid.step), grid.samples // 4)


def window_length(options: Settings, grid: Grid, default: int, name: str = "window") -> int:
    """The length in samples that the options `name`_samples or `name`_seconds ask for."""
    length: int | None = getattr(options, f"{name}_samples")
    seconds: float | None = getattr(options, f"{name}_seconds")
    if seconds is not None:
        length = round(seconds * grid.sample_rate)
        if length < SHORTEST_WINDOW:
            raise InputError(
                f"{name}_seconds = {seconds:g} is {length} samples at {grid.sample_rate:g} Hz. "
                f"Raise it to {SHORTEST_WINDOW / grid.sample_rate:g} or more."
            )
    if length is None:
        return max(default, SHORTEST_WINDOW)
    if length > grid.samples:
        raise InputError(
            f"The signal ({grid.samples} samples) is shorter than the window ({length} samples). "
            f"Lower {name}_{'seconds' if seconds else 'samples'}, or use longer segments."
        )
    return length
