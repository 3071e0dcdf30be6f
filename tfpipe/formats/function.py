"""A user's format: a function that reads a whole file."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.settings import digest
from tfpipe.formats import FORMATS
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import Recording
from tfpipe.formats.settings import ArchiveSettings


class FunctionRecording(Recording):
    """`function` gives the samples (channel, sample) and their rate, and perhaps the names and the units."""

    def __init__(
        self, function: Callable[..., Any], entry: Entry, archive: ArchiveSettings, cleanup: ExitStack
    ) -> None:
        super().__init__(entry, archive, cleanup)
        options: Any = FORMATS[entry.format].options.parse(archive.options.get(entry.format, {}))
        with entry.file.open() as stream:
            result = function(stream, **options.arguments())
        if not (isinstance(result, tuple) and 2 <= len(result) <= 4):
            raise InputError(f"The format '{entry.format}' must return (samples, sample_rate, names, units).")
        samples, rate, names, units = (*result, None, None)[:4]
        self._samples = np.atleast_2d(np.asarray(samples, float))
        names = [""] * len(self._samples) if names is None else list(names)
        units = [units] * len(names) if isinstance(units, str | None) else list(units)
        if self._samples.ndim != 2 or not len(self._samples) == len(names) == len(units):
            raise InputError(
                f"The format '{entry.format}' gave samples of shape {self._samples.shape}, "
                f"{len(names)} names and {len(units)} units. Return (channel, sample), and a name and a "
                "unit for each channel."
            )
        self.describe(names, self._samples.shape[1], float(rate) if rate else archive.sample_rate, units)

    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        return self._samples[list(channels), first:last]

    def content(self) -> str:
        return digest(super().content(), FORMATS.extensions[self.entry.format].version)
