"""Telling a short record from the mirror image that pads it."""

import numpy as np

from tfpipe.core.arrays import Array

SHORTEST_PART = 0.2
"""Of a segment. A record under a quarter of it is skipped, and gaps may take a fifth of the rest."""
FEWEST_MIRRORED = 8  # samples; fewer may agree by chance


def without_mirror(signal: Array) -> Array:
    """The start of `signal` (samples,) of which the rest is the exact reflection; all of it if none is."""
    count = len(signal)
    first = max(int(SHORTEST_PART * count) - 1, FEWEST_MIRRORED)
    ends = 1 + np.flatnonzero(signal[:-2] == signal[2:])
    ends = ends[(ends >= first) & (ends < count - FEWEST_MIRRORED)]
    distance = 2
    while len(ends) and distance < count:
        reach = np.minimum(distance, np.minimum(ends, count - 1 - ends))
        ends = ends[signal[ends - reach] == signal[ends + reach]]
        distance += 1 + distance // 2
    # Only a signal that is flat nearly everywhere leaves more than a few.
    for end in ends[:8]:
        if np.array_equal(np.pad(signal[: end + 1], (0, count - end - 1), mode="reflect"), signal):
            return signal[: end + 1]
    return signal
