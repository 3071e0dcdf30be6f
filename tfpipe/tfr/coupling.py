"""What a power spectrum cannot see: the shape of the waves, and how octave bands move together."""

import math

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr.grid import FEWEST_SAMPLES, Grid, GridOptions
from tfpipe.tfr.plans import Plan

_TOP = 0.7
"""The highest band's centre, as a share of `fmax`."""
_WIDTH = 0.6
"""A band's standard deviation over the natural log of frequency: wide enough to hold a wave's harmonic."""
_CYCLES = 4
_MOST_BANDS = 10
_LONGEST = 2**15
_FLOOR = 0.05
"""Added to an envelope of unit mean square before its logarithm."""


def coupling(options: GridOptions, samples: int, sample_rate: float) -> Plan:
    """A row per statistic, each without a unit. Cells, and pieces of long ones, are analysed separately."""
    from scipy import fft

    times = max(1, min(options.times or 1, samples // FEWEST_SAMPLES))
    grid = Grid.of(options.model_copy(update={"times": times}), samples, sample_rate)
    pieces = times * math.ceil(grid.cell / _LONGEST)
    length = samples // pieces
    size, ramp = fft.next_fast_len(length), np.linspace(0, 1, length)
    top = _TOP * grid.cycles[-1]
    octaves = math.floor(math.log2(top / max(grid.cycles[0], _CYCLES / length)))
    centres = top / 2.0 ** np.arange(np.clip(octaves + 1, 1, _MOST_BANDS))[::-1]
    distance = np.log(np.arange(1, size // 2 + 1) / size / centres[:, None]) / _WIDTH
    gains = np.pad(np.exp(-0.5 * np.minimum(distance**2, 80)), ((0, 0), (1, 0))).astype(np.float32)
    apart = np.arange(len(centres)) - np.arange(len(centres))[:, None]
    pairs = np.nonzero(apart >= 0), np.nonzero(apart > 0), np.nonzero(apart == 1)
    rows = len(_statistics(np.ones((len(centres), 2), np.complex64), *pairs))

    def compute(signal: Array) -> Array:
        total = np.zeros((rows, times), np.float32)
        for number in range(pieces):
            piece = signal[number * samples // pieces :][:length]
            level = piece - piece[0] - (piece[-1] - piece[0]) * ramp  # ends that meet make no false edge
            if (peak := np.abs(level).max()) > 0:
                bands = fft.ifft(fft.rfft((level / peak).astype(np.float32), size) * gains, size)
                total[:, number * times // pieces] += _statistics(bands[:, :length], *pairs)
        return total / (pieces // times)

    return Plan(np.arange(rows, dtype=float), grid.time, "1", samples, compute)


def _statistics(
    bands: Array, with_own: tuple[Array, ...], distinct: tuple[Array, ...], neighbours: tuple[Array, ...]
) -> Array:
    """From analytic bands (band, sample), low to high, and three sets of (lower, higher) pairs of them."""
    count, length = bands.shape
    envelope = np.abs(bands) + np.float32(1e-12)
    gain = np.sqrt(length / np.vecdot(envelope, envelope))[:, None]
    bands, envelope = bands * gain, envelope * gain
    swings = np.concatenate([envelope, np.log(envelope + _FLOOR)])
    means = swings.mean(axis=1)
    swings -= means[:, None]
    swings /= np.sqrt(np.vecdot(swings, swings) / length + 1e-6)[:, None]
    by_phase = (bands @ swings[:count].T)[with_own] / length
    together = (swings[count:] @ swings[count:].T)[distinct] / length
    doubled = bands * bands * (1 / envelope)
    harmonic = np.vecdot(bands[neighbours[1]], doubled[neighbours[0]]) / length
    power = np.square(envelope)
    peakedness = np.log(np.vecdot(power, power) / length)
    return np.concatenate(
        [means, peakedness, by_phase.real, by_phase.imag, together, harmonic.real, harmonic.imag]
    )
