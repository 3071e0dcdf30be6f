"""The standard EEG measures, each with its name and unit. docs/guides/queries.md defines them."""

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings
from tfpipe.features.bands import band_weights
from tfpipe.tfr.plans import Plan, named_plan

BANDS = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}
WHOLE_BAND = (0.5, 45)  # Hz
SLOPE_BAND = (2, 40)  # Hz
WINDOW_SECONDS = 4
_SPECTRAL = {
    "total_power": "unit^2",
    "peak_frequency": "Hz",
    "median_frequency": "Hz",
    "edge_frequency": "Hz",
    "spectral_slope": "1",
}
_OTHERS = {
    "spectral_entropy": "1",
    "hjorth_activity": "unit^2",
    "hjorth_mobility": "1/sample",
    "hjorth_complexity": "1",
    "line_length": "unit/sample",
}
UNITS = (
    {f"{band}_power": "unit^2" for band in BANDS}
    | {f"{band}_relative": "1" for band in BANDS}
    | _SPECTRAL
    | _OTHERS
)
"""By name. "unit" stands for the signal's own."""


def _ratio(numerator: Array, denominator: Array) -> Array:
    """0 for a flat signal."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.inf))


def measures(options: Settings, samples: int, sample_rate: float) -> Plan:
    """A band that the sample rate or the segment's length cannot show has no rows."""
    from scipy.signal import welch

    window = max(2, min(samples, round(WINDOW_SECONDS * sample_rate)))
    frequency = np.fft.rfftfreq(window, 1 / sample_rate)
    bands = {
        name: band_weights(frequency, low, high)
        for name, (low, high) in BANDS.items()
        if high <= sample_rate / 2 and high - low >= frequency[1]
    }
    names = [f"{band}_{measure}" for measure in ("power", "relative") for band in bands]
    has_spectrum = _in_band(frequency, SLOPE_BAND).sum() > 2
    names += [*_SPECTRAL, *_OTHERS] if has_spectrum else _OTHERS

    def compute(signals: Array) -> Array:
        signals = signals - signals[:, :1]  # exactly zero for a flat one
        density = welch(np.pad(signals, [(0, 0), (0, max(0, 2 - samples))]), sample_rate, nperseg=window)[1]
        total = density @ band_weights(frequency, *WHOLE_BAND)
        powers = [density @ weights for weights in bands.values()]
        columns = [*powers, *(_ratio(power, total) for power in powers)]
        if has_spectrum:
            columns.append(total)
            columns += [(total > 0) * hertz for hertz in _landmark_frequencies(frequency, density)]
            columns.append(_spectral_slope(frequency, density))
        return np.column_stack([*columns, _spectral_entropy(density), *_time_domain(signals)])[:, :, None]

    return named_plan(names, "various", samples, sample_rate, compute, stack=max(2, 2**16 // samples))


def _in_band(frequency: Array, band: tuple[float, float]) -> Array:
    return (frequency >= band[0]) & (frequency <= band[1])


def _landmark_frequencies(frequency: Array, density: Array) -> list[Array]:
    """The peak, the median and the 95% edge (n,) of `density` (n, frequency), in Hz."""
    inside = _in_band(frequency, WHOLE_BAND)
    cumulative = np.cumsum(density[:, inside], axis=1)
    edges = [(cumulative >= share * cumulative[:, -1:]).argmax(axis=1) for share in (0.5, 0.95)]
    return [frequency[inside][bins] for bins in (density[:, inside].argmax(axis=1), *edges)]


def _spectral_slope(frequency: Array, density: Array) -> Array:
    """The least-squares slope (n,) of log `density` (n, frequency) over log frequency."""
    inside = _in_band(frequency, SLOPE_BAND)
    x = np.log(frequency[inside])
    y = np.log(np.maximum(density[:, inside], np.finfo(float).tiny))
    return np.asarray((y - y[:, :1]) @ (x - x.mean()) / (x.var() * len(x)))


def _spectral_entropy(density: Array) -> Array:
    """(n,), from 0 to 1, of `density` (n, frequency)."""
    shares = _ratio(density, density.sum(axis=1, keepdims=True))
    entropy = -(shares * np.log(np.where(shares > 0, shares, 1))).sum(axis=1)
    return np.asarray(entropy / np.log(density.shape[1]))


def _time_domain(signals: Array) -> list[Array]:
    """Hjorth's activity, mobility and complexity, and the line length (n,), of `signals` (n, samples)."""
    steps = np.diff(signals) if signals.shape[1] > 2 else np.zeros((len(signals), 2))
    activity, first, second = (series.var(axis=1) for series in (signals, steps, np.diff(steps)))
    mobility = np.sqrt(_ratio(first, activity))
    return [activity, mobility, _ratio(np.sqrt(_ratio(second, first)), mobility), np.abs(steps).mean(axis=1)]
