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
_FEWEST_CYCLES = 4
"""A piece holds at least this many cycles of the lowest band."""
_MOST_BANDS = 10
_LONGEST_PIECE = 2**15
"""Longer time cells are cut into pieces of at most this many samples."""
_BLOCK = 2**18
"""Signals are stacked until their bands hold this many values."""


def coupling(options: GridOptions, samples: int, sample_rate: float) -> Plan:
    """A row per statistic, each without a unit. Cells, and pieces of long ones, are analysed separately."""
    from scipy import fft

    times = max(1, min(options.times or 1, samples // FEWEST_SAMPLES))
    grid = Grid.of(options.model_copy(update={"times": times}), samples, sample_rate)
    pieces = times * math.ceil(grid.cell / _LONGEST_PIECE)
    length = samples // pieces
    size = fft.next_fast_len(length)
    ramp = np.linspace(0, 1, length)
    top = _TOP * grid.cycles[-1]
    octaves = math.floor(math.log2(top / max(grid.cycles[0], _FEWEST_CYCLES / length)))
    centres = top / 2.0 ** np.arange(np.clip(octaves + 1, 1, _MOST_BANDS))[::-1]
    distance = np.log(np.arange(1, size // 2 + 1) / size / centres[:, None]) / _WIDTH
    gains = np.pad(np.exp(-0.5 * np.minimum(distance**2, 80)), ((0, 0), (1, 0))).astype(np.float32)
    count = len(centres)
    gains = gains.repeat(2, axis=1)  # for the real and the imaginary part
    rows = 3 * count + count * (count + 1) + count * (count - 1) // 2 + 2 * (count - 1)

    def compute(signal: Array) -> Array:
        from tfpipe.tfr._kernels.coupling import add_statistics, detrend

        signals = signal.reshape(-1, samples)
        total = np.zeros((times, len(signals), rows), np.float32)
        for number in range(pieces):
            piece = detrend(signals, number * samples // pieces, ramp, size)
            varying = np.asarray(piece.any(axis=1))
            add_statistics(_analytic_bands(piece, gains), length, varying, total[number * times // pieces])
        return total.transpose(1, 2, 0).reshape(*signal.shape[:-1], rows, times) / (pieces // times)

    stack = max(1, _BLOCK // max(count * size, samples))
    return Plan(np.arange(rows, dtype=float), grid.time, "1", samples, compute, stack=stack)


def _analytic_bands(signals: Array, gains: Array) -> Array:
    """complex64 (n, band, size) of float32 `signals` (n, size). `gains` (band, 2 bins) has each gain twice.

    The wavelets' FFT cannot serve here: it takes no size with the factor 7 or 11, and rounds in another way.
    """
    from scipy import fft

    spectra = fft.rfft(signals).view(np.float32)
    bands = np.zeros((len(signals), len(gains), 2 * signals.shape[1]), np.float32)
    np.multiply(spectra[:, None], gains, out=bands[..., : gains.shape[1]])
    return np.asarray(fft.ifft(bands.view(np.complex64), overwrite_x=True))
