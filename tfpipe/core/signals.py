"""Signals from NumPy, pandas, xarray and MNE objects, without importing the last three."""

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


def signals_of(source: Any, sample_rate: Any = None) -> Signals:
    """The signals in `source`. A `sample_rate` (Hz) replaces the object's, and must agree with MNE's."""
    if sample_rate is not None and (
        isinstance(sample_rate, bool)
        or not (isinstance(sample_rate, Real) and 0 < float(sample_rate) < math.inf)
    ):
        raise InputError(f"The sample rate is {sample_rate!r}. Give a positive number, in Hz.")
    readers = {"mne": _of_mne, "pandas": _of_pandas, "xarray": _of_xarray}
    read = next((read for package, read in readers.items() if _comes_from(source, package)), Signals)
    signals = read(source)
    if sample_rate is None:
        return signals
    if read is _of_mne and not math.isclose(signals.sample_rate or 0, sample_rate, rel_tol=1e-6):
        raise InputError(
            f"sample_rate is {sample_rate:g}, but the {type(source).__name__} is at "
            f"{signals.sample_rate:g} Hz. Leave it out."
        )
    return replace(signals, sample_rate=float(sample_rate))


def _of_mne(source: Any) -> Signals:
    """Without its trigger channels, and those that are marked bad."""
    if not (hasattr(source, "get_data") and hasattr(source, "times")) or hasattr(source, "freqs"):
        raise InputError(f"MNE's {type(source).__name__} holds no signal. Give a Raw, Epochs or Evoked.")
    types = source.get_channel_types()
    info = source.info
    picks = [
        index
        for index, name in enumerate(source.ch_names)
        if types[index] != "stim" and name not in info["bads"]
    ]
    if not picks:
        raise InputError("All its channels are triggers, or are marked bad.")
    is_epochs = hasattr(source, "event_id")
    values = source.get_data(picks, verbose="error") if is_epochs else source.get_data(picks)
    names = {code: name for name, code in source.event_id.items()} if is_epochs else {}
    return Signals(
        values,
        sample_rate=float(info["sfreq"]),
        channels=tuple(source.ch_names[index] for index in picks),
        units=tuple(_UNITS.get(int(info["chs"][index]["unit"]), "") for index in picks),
        start=float(source.times[0]),
        labels=np.array([names[code] for code in source.events[:, 2]]) if is_epochs else None,
        is_continuous=not is_epochs,
    )


def _of_pandas(source: Any) -> Signals:
    """Samples run down the rows. An index or a column of times gives the rate."""
    if source.ndim == 1:
        return Signals(source.to_numpy(), _rate_of(source.index, source.index.name), is_continuous=True)
    time_column = next(
        (name for name in source.columns if str(name).lower() in ("time", "times", "timestamp")), None
    )
    if time_column is None:
        rate = _rate_of(source.index, source.index.name)
        table = source
    else:
        rate = _rate_of(source[time_column], "time")
        table = source.drop(columns=time_column)
    if text_columns := [name for name, kind in table.dtypes.items() if kind.kind not in "biuf"]:
        raise InputError(
            f"The column {text_columns[0]!r} holds no numbers. Each column must be a channel: drop it."
        )
    return Signals(
        table.to_numpy(float, na_value=np.nan).T, rate, tuple(map(str, table.columns)), is_continuous=True
    )


def _of_xarray(source: Any) -> Signals:
    if not hasattr(source, "dtype") or not source.dims:
        raise InputError("Give a DataArray with a dimension of time, such as one variable of a Dataset.")
    time_dim = "time" if "time" in source.dims else source.dims[-1]
    named = [name for name in source.dims if name in ("channel", "channels")][:1]
    ordered = source.transpose(..., *named, time_dim)
    rate = source.attrs.get("sample_rate") or (
        _rate_of(source[time_dim], time_dim) if time_dim in source.coords else None
    )
    channels = tuple(map(str, source[named[0]].to_numpy())) if named and named[0] in source.coords else None
    return Signals(ordered.to_numpy(), rate and float(rate), channels)


def _rate_of(times: Any, name: object) -> float | None:
    """The rate in Hz of evenly spaced dates, durations or float seconds. Integers may be a mere index."""
    values = np.asarray(times.tz_localize(None) if getattr(times, "tz", None) else times)
    has_time_type = values.dtype.kind in "mM"
    is_seconds = values.dtype.kind == "f" and "time" in str(name).lower()
    if len(values) < 2 or not (has_time_type or is_seconds):
        return None
    seconds = (values - values[0]) / (np.timedelta64(1, "s") if has_time_type else 1)
    step = seconds[-1] / (len(seconds) - 1)
    return float(f"{1 / step:.6g}") if step > 0 and np.abs(np.diff(seconds) - step).max() < step / 2 else None
