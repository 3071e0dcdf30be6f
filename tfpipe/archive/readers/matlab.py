"""MAT files: up to version 7 through SciPy, which loads them whole, and 7.3 through h5py, by range."""

import math
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from tfpipe.archive.listing import Entry
from tfpipe.archive.readers.clock import is_time, read_clock
from tfpipe.archive.recording import FrameRange, Recording, signal_shape
from tfpipe.archive.settings import ArchiveSettings
from tfpipe.core.arrays import Array
from tfpipe.errors import InputError, suggestion
from tfpipe.io.text import matching, some

_RATE = re.compile(r"fs|sr|srate|sfreq|fsample|(sampl(e|ing)_?)(rate|freq(uency)?)", re.IGNORECASE)
_NAMES = re.compile(r"(ch(an(nel)?)?_?)?(labels?|names?)|channels", re.IGNORECASE)
_DOMINANT = 4  # the signal is at least this many times larger than any other variable


class MatRecording(Recording):
    """Fields of structs are called as in MATLAB: EEG.data."""

    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        super().__init__(entry, archive, cleanup)
        variables = _load(cleanup.enter_context(entry.file.open()), cleanup)
        numeric = {name: value for name, value in variables.items() if not isinstance(value, list)}
        arrays = {name: value for name, value in numeric.items() if value.size > 1}
        clocks = [name for name in arrays if is_time(_leaf(name)) and _rises(arrays[name])]
        chosen = _choose(arrays, clocks, archive.variable)
        self._arrays = [arrays[name] for name in chosen]
        width, frames, _ = signal_shape(self._arrays[0].shape)
        rates = (
            float(np.ravel(value)[0])
            for name, value in numeric.items()
            if value.size == 1 and _RATE.fullmatch(_leaf(name))
        )
        rate, self._runs = (
            next((rate for rate in rates if 0 < rate < math.inf), None),
            [FrameRange(0, frames, 0.0)],
        )
        clocks = [name for name in clocks if arrays[name].size == frames and name not in chosen]
        if clocks and not rate:
            rate, self._runs = read_clock(
                _leaf(clocks[0]), np.ravel(arrays[clocks[0]]).astype(float), archive.sample_rate
            )
        lists = (
            value
            for name, value in variables.items()
            if isinstance(value, list) and _NAMES.fullmatch(_leaf(name))
        )
        names = next((value for value in lists if len(value) == width > 1), [""] * width)
        self.describe(
            [_leaf(name) for name in chosen] if len(chosen) > 1 else names,
            frames,
            rate or archive.sample_rate,
        )

    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        if len(self._arrays) > 1:
            return np.vstack([_frames(self._arrays[channel], first, last) for channel in channels])
        return _frames(self._arrays[0], first, last)[list(channels)]

    def runs(self) -> list[FrameRange]:
        return self._runs


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _rises(array: Any) -> bool:
    return max(array.shape) == array.size and bool((np.diff(_frames(array, 0, 1000)[0]) > 0).all())


def _frames(array: Any, first: int, last: int) -> Array:
    """(channels, frames) of a NumPy array or an HDF5 data set."""
    width, _, time_axis = signal_shape(array.shape)
    part = array[(slice(None),) * time_axis + (slice(first, last),)]
    return np.moveaxis(np.asarray(part, float), time_axis, -1).reshape(width, -1)


def _choose(arrays: dict[str, Any], clocks: list[str], wanted: str | None) -> list[str]:
    """The variables that hold the signal: one array, or several vectors of one length."""
    if not arrays:
        raise InputError("It holds no array of real numbers. If it is no recording, add it to `exclude`.")
    names = [name for name in arrays if name not in clocks] or list(arrays)
    if wanted:
        names = matching(wanted, names) or matching(wanted, arrays)
        if not names:
            raise InputError(f"It has no variable '{wanted}'. {suggestion(wanted, arrays)}")
    largest = max(arrays[name].size for name in names)
    rivals = sorted(name for name in names if _DOMINANT * arrays[name].size > largest)
    if len(rivals) > 1 and any(max(arrays[name].shape) != largest for name in rivals):
        raise InputError(f"Any of {some(rivals)} may be its signal. Set `variable` in [archive] to one.")
    return rivals


def _load(stream: IO[bytes], cleanup: ExitStack) -> dict[str, Any]:
    """The real arrays and the lists of words, by name."""
    from scipy.io import matlab

    try:
        if matlab.matfile_version(stream)[0] == 2:
            import h5py

            return dict(_hdf_variables(cleanup.enter_context(h5py.File(stream, "r")), ""))
        return dict(_variables(matlab.loadmat(stream, simplify_cells=True), ""))
    except (matlab.MatReadError, ValueError, OSError, TypeError, IndexError, zlib.error):
        raise InputError("It is damaged, or is no MAT file. Save it again, or add it to `exclude`.") from None


def _variables(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _variables(value, f"{prefix}{name}.")
        elif name.startswith("__") or not isinstance(value, np.ndarray | int | float):
            continue
        elif (array := np.asarray(value)).dtype.kind in "fiu":
            yield prefix + name, array
        elif array.ndim == 1 and all(isinstance(word, str) for word in array):
            yield prefix + name, [str(word) for word in array]


def _hdf_variables(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    import h5py

    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        kind = item.attrs.get("MATLAB_class", b"")
        if isinstance(item, h5py.Group):
            yield from () if "MATLAB_sparse" in item.attrs else _hdf_variables(item, f"{prefix}{name}.")
        elif kind == b"cell" and _NAMES.fullmatch(name) and item.dtype.kind == "O":
            cells = [group.file[reference] for reference in np.ravel(item)]
            if all(cell.attrs.get("MATLAB_class") == b"char" for cell in cells):
                yield prefix + name, ["".join(map(chr, np.ravel(cell))) for cell in cells]
        elif (
            item.dtype.kind in "fiu"
            and kind not in (b"char", b"logical")
            and "MATLAB_empty" not in item.attrs
        ):
            yield prefix + name, item
