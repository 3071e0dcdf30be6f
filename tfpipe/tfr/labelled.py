"""`tfpipe.transform`: a representation as a DataArray with its coordinates."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tfpipe.errors import InputError
from tfpipe.tfr.plans import Plan, as_signals
from tfpipe.tfr.registry import KINDS, plan

if TYPE_CHECKING:
    import xarray


def transform(
    signal: ArrayLike, sample_rate: float, kind: str = "stft", **options: Any
) -> "xarray.DataArray":
    """The representation `kind` of real signals (..., samples) taken at `sample_rate` Hz.

    Returns float32 (..., frequency, time), with coordinates in Hz and in seconds after the first sample, and
    the units of the values in `attrs`. A DataArray keeps its leading dimensions and their coordinates.
    """
    import xarray

    if isinstance(signal, xarray.DataArray) and "time" in signal.dims[:-1]:
        raise InputError("Time must be the last dimension. Use signal.transpose(..., 'time').")
    signals, rate = as_signals(signal), float(sample_rate)
    ready = plan(kind, options, signals.shape[-1], rate)
    result = _blank(kind, ready, signals.shape, rate).copy(deep=False, data=ready(signals))
    if not isinstance(signal, xarray.DataArray):
        return result
    *leading, along = signal.dims
    coords = {name: values for name, values in signal.coords.items() if along not in values.dims}
    return result.rename(dict(zip(result.dims, leading, strict=False))).assign_coords(coords)


@lru_cache(maxsize=32)
def _blank(kind: str, ready: Plan, shape: tuple[int, ...], sample_rate: float) -> "xarray.DataArray":
    """A result without values. Building its coordinates takes as long as a spectrogram, so it is kept."""
    import xarray

    entry = KINDS[kind]
    coords = {
        "frequency": ("frequency", ready.frequency, {"units": "1" if entry.rows == "coefficient" else "Hz"}),
        "time": ("time", ready.time, {"units": "s"}),
    }
    dims = [f"dim_{axis}" for axis in range(len(shape) - 1)] + list(coords)
    attrs = {"units": ready.units, "quantity": entry.quantity, "rows": entry.rows, "sample_rate": sample_rate}
    nothing = np.broadcast_to(np.float32(0), (*shape[:-1], len(ready.frequency), len(ready.time)))
    return xarray.DataArray(nothing, coords, dims, kind, attrs)
