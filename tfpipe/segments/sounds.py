"""The cardiac cycles of a heart sound, from its envelope alone."""

from typing import NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.segments.conditioning import band_pass

LOWEST_RATE = 200.0  # Hz
SOUND_BAND = (25.0, 400.0)  # Hz
FRAME_RATE = 100.0  # Hz, of the envelope
SHORTEST_CYCLE, LONGEST_CYCLE = 0.33, 1.7  # seconds
SHORTEST_SYSTOLE, LONGEST_SYSTOLE = 0.16, 0.45  # seconds, from the first sound to the second
IRREGULARITY_COST = 12.0
"""The cost of an interval is this times the squared log of its ratio to the usual cycle."""


class Cycles(NamedTuple):
    """`first_sounds` (beats,), the usual `cycle` and `systole` are in seconds.

    `periodicity` is the envelope's autocorrelation one cycle on.
    """

    first_sounds: Array
    cycle: float
    systole: float
    periodicity: float


def frame_power(values: Array, sample_rate: float) -> Array:
    """The mean square (frames,) of `values` (n,) over 30 ms around each frame, at FRAME_RATE."""
    from scipy.ndimage import uniform_filter1d

    power = uniform_filter1d(np.square(values), max(1, round(0.015 * sample_rate)) * 2 + 1)
    frames = np.arange(0, len(values), sample_rate / FRAME_RATE).astype(int)
    return np.asarray(np.maximum(power[np.minimum(frames, len(values) - 1)], 0))


def autocorrelation(values: Array, lags: int) -> Array:
    """The biased autocorrelation (lags,) of `values` (n,) about their mean; zeros if they are constant."""
    from scipy import fft

    size = fft.next_fast_len(len(values) + lags, real=True)
    sums = fft.irfft(np.abs(fft.rfft(values - values.mean(), size)) ** 2, size)[:lags]
    return np.asarray(sums / (sums[0] + 1e-20))


def loudness(sound: Array, sample_rate: float) -> Array:
    """The envelope (frames,) of a heart sound (n,), about 1 at its sounds, with knocks and cries cut down."""
    from scipy.ndimage import maximum_filter1d, median_filter

    envelope = frame_power(band_pass(sound, sample_rate, SOUND_BAND[0], 150.0), sample_rate) ** 0.25
    tallest = maximum_filter1d(envelope, round(0.8 * FRAME_RATE))[::10]
    level = np.repeat(median_filter(tallest, 31, mode="mirror"), 10)[: len(envelope)]
    return np.asarray(np.minimum(envelope / (level + 1e-3 * envelope.max() + 1e-30), 1.1))


def find_cycles(sound: Array, sample_rate: float) -> Cycles:
    """The first heart sounds of `sound` (n,): each is followed by a second one, sooner than it follows one.

    The lengths of the cycle and of systole come from the envelope's autocorrelation.
    """
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    envelope = loudness(sound, sample_rate)
    envelope = envelope - uniform_filter1d(envelope, round(1.2 * FRAME_RATE))
    shortest, longest = round(SHORTEST_CYCLE * FRAME_RATE), round(LONGEST_CYCLE * FRAME_RATE)
    correlation = autocorrelation(envelope, 2 * longest + 1)
    lags = np.arange(shortest, longest + 1)
    # Systole makes a peak too, but none at twice its lag. Of a cycle and its multiples, the first is wanted.
    cycle = int(
        lags[np.argmax((correlation[lags] + 0.5 * correlation[2 * lags]) * (1 - 0.3 * lags / longest))]
    )
    latest = min(cycle // 2, round(LONGEST_SYSTOLE * FRAME_RATE))
    lags = np.arange(round(SHORTEST_SYSTOLE * FRAME_RATE), latest + 1)
    systole = int(lags[np.argmax(correlation[lags])])
    second = np.pad(maximum_filter1d(envelope, 3), (0, systole))[systole:]
    frames = _track_beats((envelope + second) / (2 * envelope.std() + 1e-12), cycle)
    return Cycles(frames / FRAME_RATE, cycle / FRAME_RATE, systole / FRAME_RATE, float(correlation[cycle]))


def _track_beats(score: Array, cycle: int) -> Array:
    """The frames, about `cycle` apart, with the highest sum of `score` (frames,): dynamic programming."""
    nearest, furthest = round(0.6 * cycle), round(1.6 * cycle)
    steps = np.arange(nearest, furthest + 1)
    cost = IRREGULARITY_COST * np.log(steps / cycle) ** 2
    total = np.pad(score, (furthest, 0))
    previous = np.full(len(score), -1)
    # No frame of a block can precede another of it, so a block is done at once.
    for first in range(0, len(score), nearest):
        frames = np.arange(first, min(first + nearest, len(score)))
        choices = total[furthest + frames[:, None] - steps] - cost
        total[furthest + frames] += choices.max(axis=1)
        previous[frames] = frames - steps[choices.argmax(axis=1)]
    last = max(0, len(score) - cycle)
    path = [last + int(total[furthest + last :].argmax())]
    while previous[path[-1]] >= 0:
        path.append(previous[path[-1]])
    return np.array(path[::-1])
