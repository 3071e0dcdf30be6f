"""Rounding cubes and features to what matters, so that they compress. The results are ordinary float32.

A value's rounding depends on its own segment alone. Neither a unit nor an offset makes it coarser.
"""

import math

import numpy as np
import scipy.fft

from tfpipe.core.arrays import Array
from tfpipe.features.covariance import OCTAVES, SHRINKAGE
from tfpipe.features.parts import CubeAxes
from tfpipe.features.pooling import PooledPart

POWER_BITS = 7
"""Of the mantissa. The error is at most 0.4%, or 0.017 dB."""
LOG_STEP = 2.0**-7
"""Of a natural logarithm: the same error."""
COUPLING_STEP = 2.0**-9
"""Its statistics have no unit, and most lie between -1 and 1."""
STEPS_PER_SPREAD = 64
STEPS_PER_OCTAVE = 16
"""The rounding noise of a waveform lies 35 dB below its weakest octave, which a filter may have left."""
FEWEST_BINS = 16
LOGARITHMS = {
    "spectrum",
    "contrasts",
    "fluctuation",
    "quantiles",
    "scattering",
    "time_course",
    "tiles",
    "within_bands",
}
"""The parts of poolings whose features of a power, on the log scale, are all logarithms."""


def can_round(kind: str, quantity: str) -> bool:
    """Nothing is known of other values, such as a heart's intervals. They stay exact."""
    return quantity != "other" or kind == "coupling"


def rounded_cubes(cubes: Array, quantity: str) -> Array:
    """`cubes` (n, channel, frequency, time), of a kind that `can_round`."""
    if quantity == "power":
        return to_bits(cubes, POWER_BITS)
    return to_step(cubes, _waveform_step(cubes) if quantity == "amplitude" else COUPLING_STEP)


def rounded_features(features: Array, part: PooledPart, axes: CubeAxes) -> Array:
    """`features` (n, width) of cubes with these `axes`. Those of which too little is known stay exact."""
    name = part.part.name
    if name == "covariance_matrices":
        # No eigenvalue of the correlations moves by more than a quarter of the least that it can be.
        return to_bits(features, math.ceil(math.log2(2 * len(axes.channels) / SHRINKAGE)))
    if name == "time_course" and axes.quantity == "amplitude" and not axes.frequency.any():
        courses = features.reshape(-1, *part.shape)
        return to_step(courses, _waveform_step(courses)).reshape(features.shape)
    if name in LOGARITHMS and axes.quantity == "power" and part.scale == "log":
        return to_step(features, LOG_STEP)
    return features


def to_bits(values: Array, bits: int) -> Array:
    """The nearest float32 with so many `bits` of mantissa."""
    dropped = 23 - bits
    words = np.ascontiguousarray(values, np.float32).view(np.uint32) + np.uint32(1 << (dropped - 1))
    words &= np.uint32(2**32 - 2**dropped)
    rounded = _where_finite(words.view(np.float32), values)
    return rounded if np.isfinite(values).all() else np.where(np.isfinite(values), rounded, values)


def to_step(values: Array, step: Array | float) -> Array:
    """The nearest multiple of `step`, a power of two. A step of 0 leaves the values as they are."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        rounded: Array = values / step
        np.rint(rounded, out=rounded)
        rounded *= step
        rounded += 0  # which makes -0 into 0
    return _where_finite(rounded, values)


def _where_finite(rounded: Array, values: Array) -> Array:
    is_finite = np.isfinite(rounded)
    return rounded if is_finite.all() else np.where(is_finite, rounded, values)


def _waveform_step(waves: Array) -> Array:
    """(..., 1) for `waves` (..., time)."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        centred = waves - waves[..., :1]  # exactly zero for a flat channel
        centred -= centred.mean(axis=-1, keepdims=True)
        step = np.sqrt(np.vecdot(centred, centred)[..., None] / waves.shape[-1]) / STEPS_PER_SPREAD
        bins = waves.shape[-1] // 2 + 1
        edges = [bins >> octave for octave in range(OCTAVES, 0, -1) if bins >> octave >= FEWEST_BINS]
        if edges:
            spectrum = scipy.fft.rfft(centred, norm="ortho", overwrite_x=True).view(centred.dtype)
            octaves = np.split(spectrum, 2 * np.array(edges), axis=-1)[1:]
            densities = [2 * np.vecdot(octave, octave) / octave.shape[-1] for octave in octaves]
            step = np.minimum(step, np.sqrt(np.min(densities, axis=0))[..., None] / STEPS_PER_OCTAVE)
        return np.asarray(np.exp2(np.floor(np.log2(step))), np.float32)
