"""Windowed Fourier transforms: `stft`, `multitaper`, Welch's `psd`, and the `reassigned` spectrogram.

Auger and Flandrin (1995), "Improving the readability of time-frequency and time-scale representations by the
reassignment method", IEEE Transactions on Signal Processing 43(5).
"""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.tfr.grid import Grid, LengthOptions, WindowName, cell_means, matched_length, taper, window_length
from tfpipe.tfr.plans import Plan, density_plan

# The number of FFT bins that a frequency is interpolated from, and the shape of their Kaiser-Bessel weights.
_TAPS = 8
_KAISER = 18.6
# The default window of `psd`. Below SLOW_RATE, as for an RR series, it has SLOW_SAMPLES.
WINDOW_SECONDS = 2
MOST_SAMPLES = 4096
SLOW_RATE = 32  # Hz
SLOW_SAMPLES = 256
_MARGIN = 6
"""Energy is gathered from this many noise bandwidths beyond the first and the last band."""


class StftOptions(LengthOptions):
    window: WindowName = Field("hann", description="window shape")


class MultitaperOptions(LengthOptions):
    time_bandwidth: float = Field(2.5, ge=1, description="window length times half the bandwidth, NW")
    tapers: int | None = Field(None, ge=1, description="number of Slepian tapers")

    @model_validator(mode="after")
    def _check_tapers(self) -> Self:
        if self.tapers and self.tapers > 2 * self.time_bandwidth:
            raise ValueError(
                f"{self.tapers} tapers leak outside the band. Use at most twice time_bandwidth, or raise it."
            )
        return self


def stft(options: StftOptions, samples: int, sample_rate: float) -> Plan:
    """The squared magnitude of the short-time Fourier transform."""
    grid = Grid.of(options, samples, sample_rate)
    return _spectrogram(grid, taper(options.window, window_length(options, grid, matched_length(grid)))[None])


def multitaper(options: MultitaperOptions, samples: int, sample_rate: float) -> Plan:
    """The mean of the spectrograms under Slepian's tapers."""
    from scipy.signal.windows import dpss

    grid = Grid.of(options, samples, sample_rate)
    shortest = math.floor(2 * options.time_bandwidth) + 1
    length = window_length(options, grid, min(samples, max(matched_length(grid), shortest)))
    if length < shortest:
        raise InputError(
            f"A window of {length} samples is too short for time_bandwidth = {options.time_bandwidth:g}. "
            f"Lower that, or use a window of {shortest} samples or more."
        )
    return _spectrogram(grid, dpss(length, options.time_bandwidth, options.tapers or shortest - 2))


def _spectrogram(grid: Grid, tapers: Array) -> Plan:
    """The mean over `tapers` (K, length), and over several frames and frequencies in cells that need it."""
    length = tapers.shape[1]
    tapers = tapers * np.sqrt(2 / len(tapers) / np.sum(tapers**2, axis=1, keepdims=True))
    duration, bandwidth = resolution(tapers)

    # Frames half a duration apart miss no click, and frequencies 3/4 of a bandwidth apart miss no tone.
    per_cell = math.ceil(grid.cell / max(1, duration / 2))
    per_band = math.ceil(grid.step / (0.75 * bandwidth))
    first = np.floor(grid.instants(per_cell) - (length - 1) / 2 + 0.5).astype(int)
    starts = (first + length).reshape(grid.times, per_cell).T.copy()
    tables = frame_tables(tapers / np.sqrt(per_cell * per_band), grid.points(per_band).reshape(-1, per_band))

    def estimate(signal: Array) -> Array:
        from tfpipe.tfr._kernels.spectrogram import summed_power

        padded = np.zeros(grid.samples + 2 * length, np.float32)
        padded[length:-length] = signal
        return summed_power(padded, starts, *tables)

    return density_plan(grid, estimate)


def resolution(tapers: Array) -> tuple[float, float]:
    """The effective duration of `tapers` (K, length), and the first one's noise bandwidth."""
    energy = np.sum(tapers**2, axis=0)
    return energy.sum() ** 2 / np.sum(energy**2), np.sum(tapers[0] ** 2) / tapers[0].sum() ** 2


def frame_tables(tapers: Array, points: Array) -> tuple[Array, Array, Array, Array]:
    """The tapers, twiddles, bins and weights of `summed_power`. `points` (F, points) are cycles per sample.

    The transform between FFT bins is a short weighted sum of its neighbours, exact to float32's precision
    if the FFT is twice as long as the frame and the frame is first divided by the weights' own transform.
    """
    length = tapers.shape[1]
    size = 2 << (length - 1).bit_length()
    position = points[..., None] * size
    nearest = np.floor(position).astype(int) + np.arange(1 - _TAPS // 2, 1 + _TAPS // 2)
    weights = np.i0(_KAISER * np.sqrt(1 - (2 * (nearest - position) / _TAPS) ** 2)) / np.i0(_KAISER)
    root = np.sqrt(_KAISER**2 - (np.pi * _TAPS * (np.arange(length) - length // 2) / size) ** 2)
    tapers = tapers * root * np.i0(_KAISER) / (_TAPS * np.sinh(root))
    bins = _bit_reversal(size)[np.stack([nearest, -nearest], axis=-1) % size]
    angle = -2 * np.pi * np.arange(size) / size
    twiddles = np.column_stack([np.cos(angle), np.sin(angle)])
    tapers, twiddles, weights = (
        np.ascontiguousarray(table, np.float32) for table in (tapers, twiddles, weights)
    )
    return tapers, twiddles, bins, weights


def _bit_reversal(size: int) -> Array:
    """Each index below `size`, a power of two, with its bits in reverse order."""
    return np.arange(size).reshape((2,) * (size.bit_length() - 1)).T.ravel()


def psd(options: StftOptions, samples: int, sample_rate: float) -> Plan:
    """The mean periodogram of frames that lie in the signal, overlap by half, and each lose their mean."""
    from scipy.fft import rfft

    default = min(WINDOW_SECONDS * sample_rate, MOST_SAMPLES) if sample_rate >= SLOW_RATE else SLOW_SAMPLES
    length = window_length(
        options, Grid.of(options, samples, sample_rate), int(min(default, samples)) // 2 * 2
    )
    low, high = options.limits(sample_rate)
    resolved = {
        "freqs": options.freqs or max(2, round((high - low) * length / sample_rate) + 1),
        "times": options.times or 1,
        "window_samples": length,
        "window_seconds": None,
    }
    options = options.model_copy(update=resolved)
    grid = Grid.of(options, samples, sample_rate)
    if grid.times > 1:
        return stft(options, samples, sample_rate)
    starts = np.linspace(0, samples - length, math.ceil(2 * (samples - length) / length) + 1).round()
    window = taper(options.window, length + 1)[:-1]  # periodic, as is usual for spectra
    window = (window * np.sqrt(2 / (np.sum(window**2) * len(starts) * sample_rate))).astype(np.float32)
    bins = length // 2 + 1
    edges = np.r_[grid.cycles - grid.step / 2, grid.cycles[-1] + grid.step / 2] * length + 0.5
    to_grid = cell_means(np.clip(edges, 0, bins), bins)

    is_on_bins = len(grid.frequency) == bins and np.allclose(edges, np.arange(bins + 1))

    def compute(signal: Array) -> Array:
        rows = signal.reshape(-1, samples)
        centred = np.subtract(rows, rows[:, :1], out=np.empty(rows.shape, np.float32), casting="same_kind")
        squares = np.zeros((len(rows), 2 * bins), np.float32)
        for start in starts.astype(int):
            frame = centred[:, start : start + length]
            frame = frame - frame.mean(axis=1, keepdims=True)
            frame *= window
            parts = rfft(frame).view(np.float32)
            squares += np.square(parts, out=parts)
        power = squares[:, ::2] + squares[:, 1::2]
        return np.reshape(power if is_on_bins else (to_grid @ power.T).T, (*signal.shape[:-1], -1, 1))

    return Plan(grid.frequency, grid.time, "unit^2/Hz", samples, compute, max(1, 2**16 // length))


def reassigned(options: StftOptions, samples: int, sample_rate: float) -> Plan:
    """The energy that is moved into each cell, over the cell's area."""
    grid = Grid.of(options, samples, sample_rate)
    # An odd window is centred on a sample, and not on what may be the border between two cells.
    window = taper(options.window, window_length(options, grid, matched_length(grid)) | 1)
    duration, bandwidth = resolution(window[None])
    tapers = _reassignment_tapers(window * np.sqrt(2 / np.sum(window**2)))
    length = tapers.shape[1]

    # A tone's energy stays at each frame's time, and a click's at each point's frequency. So the frames
    # divide each cell evenly, and the points each band.
    instants, lengths = _frames(grid, duration, length // 2)
    points, spans = _points(grid, bandwidth)
    frames = (
        np.floor(instants).astype(np.intp) + length - length // 2,
        instants / grid.cell,
        lengths / grid.cell,
    )
    tables = frame_tables(tapers, points[:, None])
    per_band = 1 / grid.bandwidths[:, None]
    layout = (grid.times, grid.cell, len(grid.frequency), float(grid.borders[0]), grid.step)

    def estimate(signal: Array) -> Array:
        from tfpipe.tfr._kernels.spectrogram import reassigned_power

        padded = np.zeros(samples + 2 * length, np.float32)
        padded[length:-length] = signal
        return np.asarray(reassigned_power(padded, frames, tables, points, spans, layout).T * per_band)

    return density_plan(grid, estimate)


def _reassignment_tapers(window: Array) -> Array:
    """The window, its product with time, and its central difference, each with a sample more at both ends."""
    padded = np.pad(window, 2)
    time = np.arange(len(window) + 2) - (len(window) + 1) // 2
    return np.array([padded[1:-1], time * padded[1:-1], (padded[2:] - padded[:-2]) / 2])


def _frames(grid: Grid, duration: float, reach: int) -> tuple[Array, Array]:
    """The frames' instants, and the length that each stands for, in samples; sample n covers n to n + 1.

    They go on for `reach` samples beyond both ends, where a window still takes in part of the signal.
    """
    hop = grid.cell / math.ceil(grid.cell / (duration / 4))
    if hop < 2:  # rounding would skip some samples and not others
        edges = np.union1d(grid.edges, np.arange(-reach, grid.samples + reach + 1))
        return (edges[:-1] + edges[1:]) / 2, np.diff(edges)
    beyond = math.ceil(reach / hop)
    instants = np.floor((np.arange(-beyond, round(grid.samples / hop) + beyond) + 0.5) * hop) + 0.5
    instants = instants[(instants > -reach) & (instants < grid.samples + reach)]
    return instants, np.full(len(instants), hop)


def _points(grid: Grid, bandwidth: float) -> tuple[Array, Array]:
    """The frequencies that are analysed, and the width that each stands for, in cycles per sample."""
    per_band = math.ceil(grid.step / (0.75 * bandwidth))
    inside = np.linspace(grid.borders[0], grid.borders[-1], len(grid.frequency) * per_band + 1)
    step = max(grid.step / per_band, bandwidth / 4)
    margin = step * np.arange(1, math.ceil(_MARGIN * bandwidth / step) + 1)
    borders = np.concatenate([inside[0] - margin[::-1], inside, inside[-1] + margin])
    points = (borders[:-1] + borders[1:]) / 2
    spans = np.diff(np.clip(borders, 0, 0.5))
    return points[spans > 0], spans[spans > 0]
