"""Named statistics of short series. Each is finite, and has the same names, for any input."""

import math

import numpy as np

from tfpipe.core.arrays import Array

Rows = dict[str, float]

_POINTS = {"min": 0.0, "p10": 0.1, "p25": 0.25, "median": 0.5, "p75": 0.75, "p90": 0.9, "max": 1.0}
_FRACTIONS = np.array(list(_POINTS.values()))


def log(value: float, floor: float = 1e-3) -> float:
    """The natural logarithm of a size that may be zero."""
    return math.log(max(value, 0.0) + floor)


def median(values: Array) -> Array:
    """The median along the first axis. Sorting is several times quicker than `np.median` for so few."""
    ordered = np.sort(values, axis=0)
    return np.asarray((ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2)


def rms(values: Array) -> float:
    """The root mean square of `values` (n,)."""
    return math.sqrt(values @ values / max(len(values), 1))


def fraction(mask: Array) -> float:
    """The fraction of `mask` (n,) that is true."""
    return float(np.count_nonzero(mask) / max(len(mask), 1))


def quantiles(name: str, values: Array, which: str = " ".join(_POINTS)) -> Rows:
    """Those of min, p10, p25, median, p75, p90 and max that `which` lists, of `values` (n,)."""
    points = np.interp(_FRACTIONS * (len(values) - 1), np.arange(len(values)), np.sort(values))
    named = dict(zip(_POINTS, points.tolist(), strict=True))
    return {f"{name}_{key}": named[key] for key in which.split()}


def moments(name: str, values: Array) -> Rows:
    """The inverse hyperbolic sine of the skewness, and the log of the kurtosis, of `values` (n,)."""
    centred = values - values.sum() / len(values)
    centred /= rms(centred) + 1e-9
    squares = centred * centred
    return {
        f"{name}_skewness": math.asinh(squares @ centred / len(values)),
        f"{name}_kurtosis": log(squares @ squares / len(values), 0.1),
    }


def correlation(rows: Array, other: Array) -> Array:
    """Pearson's correlation (...) along the last axis of two arrays that broadcast; 0 with a constant."""
    rows, other = (values - values.sum(axis=-1, keepdims=True) / values.shape[-1] for values in (rows, other))
    return np.asarray(
        np.vecdot(rows, other) / np.sqrt(np.vecdot(rows, rows) * np.vecdot(other, other) + 1e-24)
    )


def dissimilarity(correlations: Array) -> Array:
    """log(1 - correlation), which spreads out the values near 1."""
    return np.asarray(np.log(1.001 - correlations))


def prefixed(prefix: str, rows: Rows) -> Rows:
    """The same rows under longer names."""
    return {f"{prefix}_{name}": value for name, value in rows.items()}
