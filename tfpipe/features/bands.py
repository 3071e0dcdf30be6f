"""The power in a band of frequencies."""

import numpy as np

from tfpipe.core.arrays import Array


def band_weights(frequency: Array, low: float, high: float) -> Array:
    """Weights (F,) that integrate a density at the evenly spaced `frequency` (F,) from `low` to `high` Hz.

    It is the trapezoid rule, with the density interpolated linearly at the two edges.
    """
    step = frequency[1] - frequency[0]

    def up_to(edge: float) -> Array:
        offset = np.clip((min(edge, frequency[-1]) - frequency) / step, -1, 1)
        return np.asarray(0.5 + offset - offset * np.abs(offset) / 2)

    return np.asarray(step * (up_to(high) - up_to(low)))
