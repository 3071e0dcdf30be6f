"""A quick band-pass filter for signals that are in memory."""

from functools import lru_cache

import numpy as np

from tfpipe.core.arrays import Array

HIGHEST = 0.45
"""The highest band edge, as a fraction of the sample rate."""
_PADDING = 15  # samples at each end; SciPy's choice for two sections


@lru_cache(maxsize=64)
def _design(sample_rate: float, low: float, high: float) -> tuple[Array, Array]:
    from scipy import signal

    edges = low, min(high, HIGHEST * sample_rate)
    sections = signal.butter(2, edges, "bandpass", fs=sample_rate, output="sos")
    return sections, signal.sosfilt_zi(sections)


def band_pass(values: Array, sample_rate: float, low: float, high: float) -> Array:
    """`values` (n,) from `low` to `high` Hz, through a second-order Butterworth filter in both directions.

    It is `scipy.signal.sosfiltfilt` with the design kept, which takes longer than filtering 30 s of an ECG.
    """
    from scipy.signal import sosfilt

    sections, settled = _design(sample_rate, low, high)
    pad = min(_PADDING, len(values) - 1)
    before, after = 2 * values[0] - values[pad:0:-1], 2 * values[-1] - values[-2 : -pad - 2 : -1]
    padded = np.concatenate([before, values, after])
    for _ in range(2):
        padded = sosfilt(sections, padded, zi=settled * padded[0])[0][::-1]
    return padded[pad : pad + len(values)]
