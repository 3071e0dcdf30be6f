"""MAT files: an array, vectors of one length, or trials, as EEGLAB and FieldTrip keep them.

A variable is an array, or for a cell or a field of a struct array a list of arrays, numbers or words. SciPy
loads a file of up to version 7 whole. The arrays of version 7.3 stay in the file, as h5py's data sets.
"""

import math
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate
from typing import IO, Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.formats.channels import with_numbers
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import FrameRange, Mark, Recording, adjoining_runs, signal_shape
from tfpipe.formats.remarks import note, revise
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.formats.time_column import is_time, read_clock, with_clocks_marked
from tfpipe.io.text import matching, some

MOST_CELLS = 100_000
_NOT_READ = ("cfg", "previous", "etc", "urevent", "urchanlocs")
_RATE = re.compile(r"fs|sr|srate|sfreq|fsample|(sampl(e|ing)_?)(rate|freq(uency)?)", re.IGNORECASE)
_NAMES = re.compile(r"(ch(an(nel)?)?_?)?(labels?|names?)|channels", re.IGNORECASE)
_ABOUT_THE_SIGNAL = re.compile(
    r"(.*\.)?(sampleinfo|trialinfo|ica\w+|(hdr|header|grad|elec|chanlocs|chaninfo|event|epoch|reject|stats)\..*)"
)
_DOMINANT = 4  # the signal is at least this many times larger than any other variable
Trials = list[Any]
"""Arrays or HDF5 data sets, one for each trial. A continuous recording has one."""


def load_variables(stream: IO[bytes], cleanup: ExitStack) -> dict[str, Any]:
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
        if name.startswith("__") or name in _NOT_READ:
            continue
        if isinstance(value, dict):
            yield from _variables(value, f"{prefix}{name}.")
        elif isinstance(value, str):
            yield prefix + name, [value]
        elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            yield from ((f"{prefix}{name}.{key}", [item.get(key) for item in value]) for key in value[0])
        elif not isinstance(value, np.ndarray | int | float):
            continue
        elif (array := np.asarray(value)).dtype.kind in "fiu":
            yield prefix + name, array
        elif array.dtype.kind in "OU":
            yield prefix + name, array.ravel().tolist()


def _hdf_variables(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    import h5py

    for name in group:
        if (
            name.startswith("#")
            or name in _NOT_READ
            or not isinstance(group.get(name, getlink=True), h5py.HardLink)
        ):
            continue
        item = group[name]
        if isinstance(item, h5py.Group):
            if "MATLAB_sparse" not in item.attrs and prefix.count(".") <= 16:  # a link may lead back up
                yield from _hdf_variables(item, f"{prefix}{name}.")
        elif item.dtype.kind == "O" and item.size <= MOST_CELLS:
            yield prefix + name, [_hdf_value(group.file[reference]) for reference in np.ravel(item)]
        elif (value := _hdf_value(item)) is not None:
            yield prefix + name, [value] if isinstance(value, str) else value


def _hdf_value(item: Any) -> Any:
    kind = item.attrs.get("MATLAB_class", b"")
    if not hasattr(item, "dtype") or item.dtype.kind not in "fiu" or "MATLAB_empty" in item.attrs:
        return None
    if kind == b"char":
        return "".join(map(chr, np.ravel(item)))
    return None if kind == b"logical" else item


class MatRecording(Recording):
    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        super().__init__(entry, archive, cleanup)
        self._variables = variables = load_variables(cleanup.enter_context(entry.file.open()), cleanup)
        arrays = {name: trials for name in variables if (trials := _trials(name, variables))}
        clocks = [name for name in arrays if is_time(_leaf(name)) and _rises(arrays[name][0])]
        chosen = _choose(arrays, clocks, archive.variable)
        self._arrays = [arrays[name] for name in chosen]
        self._struct = chosen[0].removesuffix(_leaf(chosen[0]))
        widths, lengths, _ = zip(*(signal_shape(trial.shape) for trial in self._arrays[0]), strict=True)
        if len(set(widths)) > 1:
            raise InputError(f"The trials in {chosen[0]} differ in their channels. Save them apart.")
        self._edges = [0, *accumulate(lengths)]
        self.is_trials = len(lengths) > 1
        numbers = (_number(value) for name, value in variables.items() if _RATE.fullmatch(_leaf(name)))
        rate = next((number for number in numbers if 0 < number < math.inf), None)
        self._runs = [FrameRange(0, lengths[0], 0.0)]
        clocks = [name for name in clocks if arrays[name][0].size == lengths[0] and name not in chosen]
        if clocks and not rate:
            times = np.ravel(arrays[clocks[0]][0]).astype(float)
            rate, self._runs, _ = read_clock(_leaf(clocks[0]), times, archive.sample_rate)
        rate = rate or archive.sample_rate
        if self.is_trials:
            note(f"It holds {len(lengths)} trials, which are laid end to end. No segment spans two.")
            self._runs = adjoining_runs(self._edges, rate)
        if isinstance(variables[chosen[0]], list):
            revise("cells")
        names = self._channel_names(chosen[0], widths[0])
        if len(chosen) > 1:
            self.describe([_leaf(name) for name in chosen], self._edges[-1], rate)
        else:
            self.describe(names or [""] * widths[0], self._edges[-1], rate)
        self.channels = with_clocks_marked(self)
        if names:
            self.channels = with_numbers(self.channels)

    def _channel_names(self, signal: str, width: int) -> list[str] | None:
        """The first list of `width` words that is called like the names of channels."""
        is_toolbox = _leaf(signal) == "trial" or f"{self._struct}chanlocs.labels" in self._variables
        if width <= 1 and not is_toolbox:
            return None
        for name, value in self._variables.items():
            is_words = isinstance(value, list) and all(isinstance(word, str) for word in value)
            if is_words and len(value) == width and _NAMES.fullmatch(_leaf(name)):
                return list(value)
        return None

    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        if len(self._arrays) > 1:
            return np.vstack([self._joined(self._arrays[channel], first, last) for channel in channels])
        return self._joined(self._arrays[0], first, last)[list(channels)]

    def _joined(self, trials: Trials, first: int, last: int) -> Array:
        low = np.searchsorted(self._edges, first, side="right") - 1
        high = np.searchsorted(self._edges, last)
        inside = zip(trials[low:high], self._edges[low:high], strict=False)
        return np.hstack([_frames(trial, max(first - edge, 0), last - edge) for trial, edge in inside])

    def runs(self) -> list[FrameRange]:
        return self._runs

    def annotations(self) -> list[Mark] | None:
        """FieldTrip's first column of trialinfo, or EEGLAB's events."""

        def field(name: str) -> list[Any]:
            value = self._variables.get(self._struct + name, [])
            return value if isinstance(value, list) else [value]

        if info := field("trialinfo"):
            table = np.atleast_2d(
                np.asarray(info[0]) if isinstance(info[0], np.ndarray) else np.asarray(info[0]).T
            )
            codes = table[:, 0] if len(table) == len(self._runs) else table[0]
            return [
                Mark(*span, f"{code:g}") for span, code in zip(self.spans(), codes.tolist(), strict=False)
            ]
        if not (latencies := [_number(item) for item in field("event.latency")]):
            return None
        lengths = [_number(item) for item in field("event.duration")] or [0.0] * len(latencies)
        onsets = self.seconds_at(np.array(latencies) - 1).tolist()
        return [
            Mark(
                onset,
                length / (self.frame_rate or 1) if length > 1 else None,
                word if isinstance(word, str) else f"{_number(word):g}",
            )
            for onset, length, word in zip(onsets, lengths, field("event.type"), strict=False)
            if math.isfinite(onset)
        ]


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _number(value: Any) -> float:
    """NaN unless it is one number, or the same in each struct of an array."""
    value = value[0] if isinstance(value, list) and value else value
    if value is None or isinstance(value, str | list) or np.size(value) != 1:
        return math.nan
    return float(np.ravel(value)[0])


def _trials(name: str, variables: dict[str, Any]) -> Trials:
    """Empty for a variable that holds no arrays of numbers."""
    value = variables[name]
    trials = value if isinstance(value, list) else [value]
    if not all(hasattr(item, "shape") and item.dtype.kind in "fiu" and item.size > 1 for item in trials):
        return []
    is_eeglab = _leaf(name) == "data" and name.removesuffix("data") + "srate" in variables
    if is_eeglab and len(trials) == 1 and len(trials[0].shape) == 3:
        # EEGLAB has (channel, time, trial), and HDF5 reverses the axes.
        return list(np.moveaxis(value, 2, 0) if isinstance(value, np.ndarray) else np.asarray(value))
    return trials


def _is_vector(array: Any) -> bool:
    return bool(max(array.shape) == array.size)


def _rises(array: Any) -> bool:
    return _is_vector(array) and bool((np.diff(_frames(array, 0, 1000)[0]) > 0).all())


def _frames(array: Any, first: int, last: int) -> Array:
    """(channels, frames) of a NumPy array or an HDF5 data set."""
    width, _, time_axis = signal_shape(array.shape)
    part = array[(slice(None),) * time_axis + (slice(first, last),)]
    return np.moveaxis(np.asarray(part, float), time_axis, -1).reshape(width, -1)


def _choose(arrays: dict[str, Trials], clocks: list[str], wanted: str | None) -> list[str]:
    """The variables that hold the signal: one array, or several vectors of one length."""
    if not arrays:
        raise InputError("It holds no array of real numbers. If it is no recording, add it to `exclude`.")
    names = [name for name in arrays if name not in clocks and not _ABOUT_THE_SIGNAL.fullmatch(name)]
    # Times that rise unevenly may be those of heart beats.
    names = names or [name for name in clocks if not _is_even(arrays[name][0])]
    if wanted:
        names = matching(wanted, names) or matching(wanted, arrays)
        if not names:
            raise InputError(f"It has no variable '{wanted}'. {suggestion(wanted, arrays)}")
    if not names:
        raise InputError(
            f"It holds only times or a header ({some(arrays)}), and no signal. Add it to `exclude`."
        )
    sizes = {name: sum(trial.size for trial in arrays[name]) for name in names}
    largest = max(sizes.values())
    rivals = sorted(name for name in names if _DOMINANT * sizes[name] > largest)
    if len(rivals) > 1 and any(max(arrays[name][0].shape) != largest for name in rivals):
        raise InputError(f"Any of {some(rivals)} may be its signal. Set `variable` in [archive] to one.")
    return rivals


def _is_even(times: Any) -> bool:
    steps = np.diff(_frames(times, 0, 1000)[0])
    return bool(np.ptp(steps) < 1e-3 * steps.mean())
