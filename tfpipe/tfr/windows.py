"""Windows: their names, and their lengths in samples or seconds."""

from collections.abc import Callable
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings
from tfpipe.errors import InputError, suggestion
from tfpipe.tfr.grid import Grid, GridOptions

SHORTEST_WINDOW = 4

_SHAPES: dict[str, Callable[[int], Array]] = {
    "hann": np.hanning,
    "hamming": np.hamming,
    "blackman": np.blackman,
    "bartlett": np.bartlett,
    "gaussian": lambda length: np.exp(-0.5 * np.linspace(-2.5, 2.5, length) ** 2),
    "boxcar": np.ones,
}


def _known_window(name: str) -> str:
    if name.lower() not in _SHAPES:
        raise ValueError(f"unknown window '{name}'. {suggestion(name, _SHAPES)}")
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
    return _SHAPES[name](length)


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
