"""The compiled loops of `coupling`: a few passes over each signal's octave bands."""

from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr._kernels.vectors import compiled, vectorised

_FLOOR = np.float32(0.05)
"""Added to an envelope of unit mean square before its logarithm."""
_REAL, _IMAG, _ENVELOPE, _CENTRED_ENVELOPE, _LOG = range(5)
"""The series of a band at unit mean square. The last two are the envelope and its log, to be centred."""
_TINY = np.float32(1e-12)
_ZERO = np.float32(0)
_ROOT_HALF_BITS = np.float32(0.5**0.5).view(np.int32)


@compiled
def detrend(signals: Array, start: int, ramp: Array, size: int) -> Array:
    """A piece of each signal, without the line between its ends and at unit peak: float32 (n, size), padded.

    Ends that meet make no false edge. `ramp` (length,) rises from 0 to 1. A straight piece gives zeros.
    """
    result = np.zeros((len(signals), size), np.float32)
    detrended = np.empty(len(ramp))
    for number in range(len(signals)):
        piece = signals[number, start : start + len(ramp)]
        first = piece[0]
        rise = piece[-1] - piece[0]
        peak = 0.0
        for sample in range(len(ramp)):
            detrended[sample] = piece[sample] - first - rise * ramp[sample]
            peak = max(peak, abs(detrended[sample]))
        if peak > 0:
            for sample in range(len(ramp)):
                result[number, sample] = detrended[sample] / peak
    return result


@compiled
def add_statistics(bands: Array, length: int, varying: Array, total: Array) -> None:
    """Add to `total` (n, rows) the statistics of the first `length` samples of analytic `bands`.

    `bands` (n, band, size) go from low to high. Only the signals that are `varying` (n,) count. The rows are
    those of docs/reference/representations.md.
    """
    count = bands.shape[1]
    pairs = count * (count + 1) // 2
    series = np.empty((count, 5, length), np.float32)
    deviations = np.empty((count, 2))
    for number in np.flatnonzero(varying):
        rows = total[number]
        for band in range(count):
            mean, mean_log, fourth = _envelope_moments(bands[number, band], series[band])
            rows[band] += mean
            rows[count + band] += mean_log
            rows[2 * count + band] += np.log(fourth)
            deviations[band, 0] = _centre(series[band, _CENTRED_ENVELOPE], mean)
            deviations[band, 1] = _centre(series[band, _LOG], mean_log)
        phase_row = 3 * count
        envelope_row = 3 * count + 2 * pairs
        harmonic_row = envelope_row + pairs - count
        for low in range(count):
            for high in range(low, count):
                real, imag, logs = _products(series[low], series[high])
                rows[phase_row] += real / deviations[high, 0]
                rows[phase_row + pairs] += imag / deviations[high, 0]
                phase_row += 1
                if high > low:
                    rows[envelope_row] += logs / (deviations[low, 1] * deviations[high, 1])
                    envelope_row += 1
            if low + 1 < count:
                real, imag = _harmonic(series[low], series[low + 1])
                rows[harmonic_row + low] += real
                rows[harmonic_row + count - 1 + low] += imag


@vectorised
def _envelope_moments(band: Array, series: Array) -> tuple[Any, Any, Any]:
    """Fill `series` (5, length). Returns the means of the envelope, its logarithm and its fourth power."""
    real = series[_REAL]
    imag = series[_IMAG]
    envelope = series[_ENVELOPE]
    logs = series[_LOG]
    length = len(real)
    energy = total = total_log = fourth = _ZERO
    for sample in range(length):
        real[sample], imag[sample] = band[sample].real, band[sample].imag
        envelope[sample] = np.sqrt(real[sample] ** 2 + imag[sample] ** 2) + _TINY
        energy += envelope[sample] ** 2
    gain = np.float32(np.sqrt(length / energy))
    for sample in range(length):
        real[sample] *= gain
        imag[sample] *= gain
        envelope[sample] *= gain
        series[_CENTRED_ENVELOPE, sample] = envelope[sample]
        logs[sample] = _log(envelope[sample] + _FLOOR)
        total += envelope[sample]
        total_log += logs[sample]
        fourth += envelope[sample] ** 4
    return total / length, total_log / length, fourth / length


@compiled
def _log(value: Any) -> Any:
    """The natural logarithm of a positive, normal float32. A call of the C library's would not vectorise.

    With value = m 2^e and m within a factor of sqrt(2) of 1, it is e ln 2 + 2 artanh((m - 1) / (m + 1)).
    """
    bits = np.float32(value).view(np.int32)
    exponent = np.int32(bits - _ROOT_HALF_BITS) >> 23
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio = (mantissa - np.float32(1)) / (mantissa + np.float32(1))
    square = ratio * ratio
    series = np.float32(2 / 3) + square * (np.float32(2 / 5) + square * np.float32(2 / 7))
    return np.float32(np.int32(exponent)) * np.float32(np.log(2)) + ratio * (np.float32(2) + square * series)


@vectorised
def _centre(values: Array, mean: float) -> Any:
    """Subtract the mean in place. Returns the standard deviation, which is kept away from zero."""
    offset = np.float32(mean)
    squares = _ZERO
    for sample in range(len(values)):
        values[sample] -= offset
        squares += values[sample] ** 2
    return np.sqrt(squares / len(values) + 1e-6)


@vectorised
def _products(low: Array, high: Array) -> tuple[Any, Any, Any]:
    """The means of the low band times the high one's envelope (real, imaginary), and of log times log."""
    length = low.shape[1]
    real = imag = logs = _ZERO
    for sample in range(length):
        real += low[_REAL, sample] * high[_CENTRED_ENVELOPE, sample]
        imag += low[_IMAG, sample] * high[_CENTRED_ENVELOPE, sample]
        logs += low[_LOG, sample] * high[_LOG, sample]
    return real / length, imag / length, logs / length


@vectorised
def _harmonic(low: Array, high: Array) -> tuple[Any, Any]:
    """The mean of the low band at twice its phase times the high band's conjugate (real, imaginary)."""
    length = low.shape[1]
    real = imag = _ZERO
    for sample in range(length):
        x, y = low[_REAL, sample], low[_IMAG, sample]
        inverse = np.float32(1) / low[_ENVELOPE, sample]
        doubled_real, doubled_imag = (x * x - y * y) * inverse, (x + x) * y * inverse
        real += high[_REAL, sample] * doubled_real + high[_IMAG, sample] * doubled_imag
        imag += high[_REAL, sample] * doubled_imag - high[_IMAG, sample] * doubled_real
    return real / length, imag / length
