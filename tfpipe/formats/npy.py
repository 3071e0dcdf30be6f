"""NumPy's .npy files: a vector, a matrix whose longer axis is time, or a vector of named fields."""

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from numpy.lib import format as npy

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import Recording, signal_shape
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.formats.time_column import with_clocks_marked


class NpyRecording(Recording):
    """Ranges are read from the stream: the pages of a memory map would count against a worker's limit."""

    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        super().__init__(entry, archive, cleanup)
        self._stream = cleanup.enter_context(entry.file.open())
        try:
            old = npy.read_magic(self._stream) == (1, 0)
            shape, fortran, self._type = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                self._stream
            )
        except ValueError:
            raise InputError("It is damaged, or is no .npy file. Save it again with numpy.save.") from None
        self._origin = self._stream.tell()
        fields = self._type.names or ()
        kinds = {self._type[field].kind for field in fields} or {self._type.kind}
        if kinds - set("fiub") or (fields and len(shape) != 1):
            raise InputError("It holds objects, text or complex numbers. Save an array of real numbers.")
        if self._stream.seek(0, os.SEEK_END) < self._origin + math.prod(shape) * self._type.itemsize:
            raise InputError("It is shorter than its header says. Copy it again.")
        self._width, frames, time_axis = signal_shape(shape)
        self._by_channel = self._width > 1 and (time_axis == int(np.argmax(np.array(shape) > 1))) == fortran
        names, units = zip(*map(_name_and_unit, fields or [""] * self._width), strict=True)
        self.describe(names, frames, archive.sample_rate, units)
        self.channels = with_clocks_marked(self)

    def _values(self, first: int, count: int) -> Array:
        self._stream.seek(self._origin + first * self._type.itemsize)
        return np.frombuffer(self._stream.read(count * self._type.itemsize), self._type)

    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        if self._by_channel:
            return np.array(
                [self._values(channel * self.frames + first, last - first) for channel in channels], float
            )
        values = self._values(first * self._width, (last - first) * self._width)
        if fields := self._type.names:
            return np.array([values[fields[channel]] for channel in channels], float)
        return values.reshape(-1, self._width).T[list(channels)].astype(float)


def _name_and_unit(field: str) -> tuple[str, str]:
    """A field's name may end in its unit: 'Cz /V'."""
    name, mark, unit = field.rpartition(" /")
    return (name, unit) if mark else (field, "")
