"""Signals as a program holds them: NumPy, pandas, xarray and MNE objects. None of those packages is
imported."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError

_UNITS = {107: "V", 112: "T"}  # by FIF's codes


@dataclass(frozen=True)
class Signals:
    """`values` (..., sample). The `channels`, if they are known, run along the last axis but one."""

    values: Any
    sample_rate: float | None = None
    channels: tuple[str, ...] | None = None
    units: tuple[str, ...] | None = None
    start: float = 0.0
    """The time of the first sample, for epochs that start before their event."""
    labels: Array | None = None
    is_continuous: bool = False
    """Whether it is known to be one recording, and no stack of segments."""


def _comes_from(value: object, package: str) -> bool:
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def signals_of(given: Any, sample_rate: Any = None) -> Signals:
    """With `sample_rate` where the object brings none. It may stay unknown."""
    if sample_rate is not None and (
        isinstance(sample_rate, bool)
        or not (isinstance(sample_rate, Real) and 0 < float(sample_rate) < math.inf)
    ):
        raise InputError(f"The sample rate is {sample_rate!r}. Give a positive number, in Hz.")
    readers = {"mne": _of_mne, "pandas": _of_pandas, "xarray": _of_xarray}
    read = next((read for package, read in readers.items() if _comes_from(given, package)), Signals)
    found = read(given)
    if sample_rate is None:
        return found
    if read is _of_mne and not math.isclose(found.sample_rate or 0, sample_rate, rel_tol=1e-6):
        raise InputError(
            f"sample_rate is {sample_rate:g}, but the {type(given).__name__} is at {found.sample_rate:g} Hz. "
            "Leave it out."
        )
    return replace(found, sample_rate=float(sample_rate))


def _of_mne(given: Any) -> Signals:
    """Without its trigger channels, and those that are marked bad."""
    if not (hasattr(given, "get_data") and hasattr(given, "times")) or hasattr(given, "freqs"):
        raise InputError(f"MNE's {type(given).__name__} holds no signal. Give a Raw, Epochs or Evoked.")
    types, info = given.get_channel_types(), given.info
    picks = [
        place
        for place, name in enumerate(given.ch_names)
        if types[place] != "stim" and name not in info["bads"]
    ]
    if not picks:
        raise InputError("All its channels are triggers, or are marked bad.")
    is_epochs = hasattr(given, "event_id")
    values = given.get_data(picks, verbose="error") if is_epochs else given.get_data(picks)
    names = {code: name for name, code in given.event_id.items()} if is_epochs else {}
    return Signals(
        values,
        float(info["sfreq"]),
        tuple(given.ch_names[place] for place in picks),
        tuple(_UNITS.get(int(info["chs"][place]["unit"]), "") for place in picks),
        float(given.times[0]),
        np.array([names[code] for code in given.events[:, 2]]) if is_epochs else None,
        is_continuous=not is_epochs,
    )


def _of_pandas(given: Any) -> Signals:
    """Samples run down the rows. An index or a column of times gives the rate."""
    if given.ndim == 1:
        return Signals(given.to_numpy(), _rate_of(given.index, given.index.name), is_continuous=True)
    clock = next(
        (name for name in given.columns if str(name).lower() in ("time", "times", "timestamp")), None
    )
    rate = _rate_of(given.index, given.index.name) if clock is None else _rate_of(given[clock], "time")
    table = given if clock is None else given.drop(columns=clock)
    if words := [name for name, kind in table.dtypes.items() if kind.kind not in "biuf"]:
        raise InputError(f"The column {words[0]!r} holds no numbers. Each column must be a channel: drop it.")
    return Signals(
        table.to_numpy(float, na_value=np.nan).T, rate, tuple(map(str, table.columns)), is_continuous=True
    )


def _of_xarray(given: Any) -> Signals:
    if not hasattr(given, "dtype") or not given.dims:
        raise InputError("Give a DataArray with a dimension of time, such as one variable of a Dataset.")
    along = "time" if "time" in given.dims else given.dims[-1]
    named = [name for name in given.dims if name in ("channel", "channels")][:1]
    ordered = given.transpose(..., *named, along)
    rate = given.attrs.get("sample_rate") or (
        _rate_of(given[along], along) if along in given.coords else None
    )
    channels = tuple(map(str, given[named[0]].to_numpy())) if named and named[0] in given.coords else None
    return Signals(ordered.to_numpy(), rate and float(rate), channels)


def _rate_of(times: Any, name: object) -> float | None:
    """From evenly spaced dates, spans of time, or fractions of seconds. Whole numbers may only count."""
    values = np.asarray(times.tz_localize(None) if getattr(times, "tz", None) else times)
    if len(values) < 2 or not (
        values.dtype.kind in "mM" or (values.dtype.kind == "f" and "time" in str(name).lower())
    ):
        return None
    seconds = (values - values[0]) / (np.timedelta64(1, "s") if values.dtype.kind in "mM" else 1)
    step = seconds[-1] / (len(seconds) - 1)
    return float(f"{1 / step:.6g}") if step > 0 and np.abs(np.diff(seconds) - step).max() < step / 2 else None
