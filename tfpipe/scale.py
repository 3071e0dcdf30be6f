"""The scale on which a cube is read. The store holds the estimator's own values."""

from typing import Literal

import numpy as np

from tfpipe.arrays import Array

Scale = Literal["log", "magnitude", "power", "raw"]

FLOOR = 1e-4
"""Added before the logarithm, as a share of the band's own mean, so that no result depends on the unit."""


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
    result: Array = (np.square if quantity == "amplitude" else np.abs)(values, out=out)
    if scale == "magnitude":
        np.sqrt(result, out=result)
    elif scale == "log":
        result += np.maximum(FLOOR * result.mean(axis=-1, keepdims=True), np.finfo(np.float32).tiny)
        np.log(result, out=result)
    return result
