"""`tfpipe.transform`: a representation as a DataArray with its coordinates."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from tfpipe.core.errors import InputError
from tfpipe.core.signals import signals_of
from tfpipe.tfr.plans import Plan, as_signals, row_unit
from tfpipe.tfr.registry import KINDS, plan

if TYPE_CHECKING:
    import xarray


def transform(
    signal: Any, sample_rate: float | None = None, kind: str = "stft", **options: Any
) -> "xarray.DataArray":
    """Compute a time-frequency representation of one or more signals.

    Parameters
    ----------
    signal : array, DataArray, DataFrame, Series, or MNE Raw, Epochs or Evoked
        An array has time along its last axis. A DataFrame has a column for each channel, and its samples run
        down the rows. Of an MNE object, triggers and channels that are marked bad are left out.
    sample_rate : float, optional
        In Hz. MNE objects bring their own, and so do pandas and xarray objects with evenly spaced times.
    kind : str
        A kind of representation, such as "stft", "cwt" or "choi_williams".
    **options
        The options of that kind, such as `fmax` or `times`.

    Returns
    -------
    xarray.DataArray
        float32 (..., frequency, time), with coordinates in Hz and seconds, and the channels' names. The unit
        of the values is in `attrs`. Time counts from the first sample, or from the event of an epoch.

    Examples
    --------
    >>> import numpy as np, tfpipe
    >>> tone = np.sin(2 * np.pi * 10 * np.arange(1024) / 128)
    >>> power = tfpipe.transform(tone, 128, "stft", freqs=65)
    >>> float(power.mean("time").idxmax())
    10.0
    """
    import xarray

    if isinstance(sample_rate, str) and kind == "stft" and KINDS.spelt(sample_rate) in KINDS:
        kind = sample_rate  # as in transform(raw, "cwt")
        sample_rate = None
    source = signals_of(signal, sample_rate)
    kind = KINDS.spelt(str(kind))
    signals = as_signals(source.values)
    rate = source.sample_rate
    if rate is None:
        raise InputError("The signal brings no sample rate. Give `sample_rate`, in Hz.")
    prepared = plan(kind, options, signals.shape[-1], rate)
    result = _template(kind, prepared, signals.shape, rate).copy(deep=False, data=prepared(signals))
    if isinstance(signal, xarray.DataArray):
        time_dim = "time" if "time" in signal.dims else signal.dims[-1]
        leading = [name for name in signal.dims if name != time_dim]
        moved = sorted(leading, key=lambda name: name in ("channel", "channels"))
        coords = {name: values for name, values in signal.coords.items() if time_dim not in values.dims}
        return (
            result.rename(dict(zip(result.dims, moved, strict=False)))
            .transpose(*leading, ...)
            .assign_coords(coords)
        )
    if source.channels is None:
        return result
    names = ["segment", "channel"][3 - signals.ndim :]
    result = result.rename(dict(zip(result.dims, names, strict=False)))
    time = ("time", prepared.time + source.start, {"units": "s"})
    labelled = {} if source.labels is None else {"label": ("segment", source.labels)}
    return result.assign_coords({"channel": list(source.channels), "time": time, **labelled})


@lru_cache(maxsize=32)
def _template(kind: str, prepared: Plan, shape: tuple[int, ...], sample_rate: float) -> "xarray.DataArray":
    """A result without values. Building its coordinates takes as long as a spectrogram, so it is kept."""
    import xarray

    entry = KINDS[kind]
    coords = {
        "frequency": ("frequency", prepared.frequency, {"units": row_unit(entry.rows, prepared.frequency)}),
        "time": ("time", prepared.time, {"units": "s"}),
    }
    dims = [f"dim_{axis}" for axis in range(len(shape) - 1)] + list(coords)
    attrs: dict[str, Any] = {
        "units": prepared.units,
        "quantity": entry.quantity,
        "rows": entry.rows,
        "sample_rate": sample_rate,
    }
    attrs |= {"names": list(prepared.names)} if prepared.names else {}
    zeros = np.broadcast_to(np.float32(0), (*shape[:-1], len(prepared.frequency), len(prepared.time)))
    return xarray.DataArray(zeros, coords, dims, kind, attrs)
