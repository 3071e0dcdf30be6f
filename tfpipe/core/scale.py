"""The scale on which a cube is read. The store holds the estimator's own values."""

from typing import Literal

import numba
import numpy as np

from tfpipe.core.arrays import Array

Scale = Literal["log", "magnitude", "power", "raw"]

FLOOR = 1e-4
"""Added before the logarithm, as a share of the band's own mean, so that no result depends on the unit."""
COMPILED_FROM = 16
"""Instants in a band. NumPy is quicker for fewer."""
_SMALLEST = np.finfo(np.float32).tiny


def rescale(values: Array, scale: Scale, quantity: str = "power", out: Array | None = None) -> Array:
    """Bring `values` (..., time) of the given quantity (power, amplitude or other) onto a scale.

    Magnitude and log take the absolute value of a distribution that goes negative. Values that are neither
    a power nor an amplitude, such as a centroid in Hz, stay as they are.
    """
    if scale == "raw" or quantity == "other" or (scale == "power" and quantity != "amplitude"):
        if out is None:
            return values
        out[...] = values
        return out
    if scale == "log" and values.dtype == np.float32 and values.shape[-1] >= COMPILED_FROM:
        out = np.empty(values.shape, np.float32) if out is None else out
        _log_by_planes(values, out, quantity == "amplitude")
        return out
    result: Array = (np.square if quantity == "amplitude" else np.abs)(values, out=out)
    if scale == "magnitude":
        np.sqrt(result, out=result)
    elif scale == "log":
        result += np.maximum(FLOOR * result.mean(axis=-1, keepdims=True), _SMALLEST)
        np.log(result, out=result)
    return result


def _log_by_planes(values: Array, out: Array, square: bool) -> None:
    """The compiled loop takes contiguous rows. A slab of a larger block is contiguous within each segment."""
    if out.flags.c_contiguous:
        rows = np.ascontiguousarray(values).reshape(-1, values.shape[-1]).view()
        rows.flags.writeable = False  # one type of array, and so one compilation
        _floored_log(rows, out.reshape(rows.shape), square)
    else:
        for plane, target in zip(values, out, strict=True):
            _log_by_planes(plane, target, square)


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc", "nsz"}, error_model="numpy")
def _floored_log(values: Array, out: Array, square: bool) -> None:
    """Every pass over a store pays for this, and it takes a quarter of the time of NumPy's four steps.

    With x = m 2^e and m within a factor of √2 of 1, log x = e log 2 + 2 artanh((m - 1) / (m + 1)). Five
    terms of the series reach float32's precision.
    """
    real, integer = np.float32, np.int32
    for row in range(len(values)):
        source = values[row]
        target = out[row]
        total = real(0)
        for instant in range(len(source)):
            power = source[instant] * source[instant] if square else abs(source[instant])
            target[instant] = power
            total += power
        floor = max(real(FLOOR) * total / real(len(source)), _SMALLEST)
        for instant in range(len(source)):
            x = real(target[instant] + floor)
            bits = x.view(np.int32)
            e = integer(integer(bits - integer(0x3F3504F3)) >> integer(23))  # the bits of 1 / √2
            m = integer(bits - integer(e << integer(23))).view(np.float32)
            s = (m - real(1)) / (m + real(1))
            z = s * s
            series = real(2) + z * (real(2 / 3) + z * (real(2 / 5) + z * (real(2 / 7) + z * real(2 / 9))))
            target[instant] = real(e) * real(0.6931471805599453) + s * series if x < np.inf else x
