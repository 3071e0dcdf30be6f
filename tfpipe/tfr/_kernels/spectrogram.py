"""The compiled loops of the spectrograms: the power spectra of many frames, and their reassignment.

Each lane of a vector holds a frame, and the real and imaginary parts of one FFT hold two sets of frames.
"""

import math
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr._kernels.vectors import aligned, compiled, index, load, store, subroutine, zeros

LANES = 8
FRAMES = 2 * LANES


@compiled
def summed_power(
    padded: Array, starts: Array, tapers: Array, twiddles: Array, bins: Array, weights: Array
) -> Array:
    """Squared Fourier transforms, summed over tapers and over each cell's frames and points: (F, T).

    `starts` (frames per cell, T) are first samples; `tapers` is (K, length); `twiddles` (size, 2) holds
    cosines and negated sines around the circle. The transform at a point is the sum of FFT bins times
    `weights` (F, points, taps). `bins` (F, points, taps, 2) are the bit-reversed indices of those bins and of
    their mirror images.
    """
    size = len(twiddles)
    length = tapers.shape[1]
    times = starts.shape[1]
    columns = -(-times // FRAMES) * FRAMES
    power = np.zeros((len(weights), columns), np.float32)
    frames = aligned(length * FRAMES)
    work = aligned(size * FRAMES)
    for first in range(0, times, FRAMES):
        for repeat in range(len(starts)):
            _gather_frames(padded, starts[repeat], first, frames)
            for taper in range(len(tapers)):
                _tapered_fft(frames, tapers[taper], twiddles, work)
                _add_power(work, bins, weights, power, first)
    return power[:, :times]


@subroutine
def _gather_frames(padded: Array, starts: Array, first: int, frames: Array) -> None:
    """Fill the lanes of `frames` with the frames from number `first` on. The last one fills what is left."""
    offsets = np.empty(FRAMES, np.intp)
    for lane in range(FRAMES):
        offsets[lane] = starts[min(first + lane, len(starts) - 1)]
    for sample in range(len(frames) // FRAMES):
        for lane in range(FRAMES):
            frames[index(sample * FRAMES + lane)] = padded[index(offsets[lane] + sample)]


@subroutine
def _tapered_fft(frames: Array, taper: Array, twiddles: Array, work: Array) -> None:
    """Leave the FFT of the tapered frames in `work`, in bit-reversed order."""
    size = len(twiddles)
    length = len(taper)
    for position in range(length - length // 2, size - length // 2):
        store(work, position * FRAMES, zeros(work, FRAMES))
    for sample in range(length):
        # With the frame's middle at index 0, the weights between bins are real.
        position = (sample - length // 2) & (size - 1)
        store(work, position * FRAMES, taper[sample] * load(frames, sample * FRAMES, FRAMES))
    _fft(work, twiddles)


@subroutine
def _interpolate(work: Array, bins: Array, weights: Array, row: int, point: int) -> tuple[Any, Any, Any, Any]:
    """Twice the transform at one frequency: its two parts for the early frames, and for the late ones.

    The transform at f and at -f tells the two sets of frames apart.
    """
    real = imag = mirror_real = mirror_imag = zeros(work, LANES)
    for tap in range(weights.shape[2]):
        weight = weights[row, point, tap]
        at, mirror = bins[row, point, tap, 0] * FRAMES, bins[row, point, tap, 1] * FRAMES
        real += weight * load(work, at, LANES)
        imag += weight * load(work, at + LANES, LANES)
        mirror_real += weight * load(work, mirror, LANES)
        mirror_imag += weight * load(work, mirror + LANES, LANES)
    return real + mirror_real, imag - mirror_imag, imag + mirror_imag, mirror_real - real


@subroutine
def _fft(work: Array, twiddles: Array) -> None:
    """In place, by decimation in frequency, two halvings at a time; the output is in bit-reversed order."""
    size = span = len(twiddles)
    while span >= 4:
        quarter = span // 4
        stride = size // span
        for base in range(0, size, span):
            for step in range(quarter):
                a = (base + step) * FRAMES
                b, c, d = a + quarter * FRAMES, a + 2 * quarter * FRAMES, a + 3 * quarter * FRAMES
                even_re, odd_re, cross_re, turned_re = _butterflies(work, a, b, c, d)
                even_im, odd_im, cross_im, turned_im = _butterflies(
                    work, a + LANES, b + LANES, c + LANES, d + LANES
                )
                store(work, a, even_re)
                store(work, a + LANES, even_im)
                _store_twiddled(work, b, odd_re, odd_im, twiddles, 2 * step * stride)
                _store_twiddled(work, c, cross_re + turned_im, cross_im - turned_re, twiddles, step * stride)
                _store_twiddled(
                    work, d, cross_re - turned_im, cross_im + turned_re, twiddles, 3 * step * stride
                )
        span = quarter
    if span == 2:
        for a in range(0, size * FRAMES, 2 * FRAMES):
            upper, lower = load(work, a, FRAMES), load(work, a + FRAMES, FRAMES)
            store(work, a, upper + lower)
            store(work, a + FRAMES, upper - lower)


@subroutine
def _butterflies(work: Array, a: int, b: int, c: int, d: int) -> tuple[Any, Any, Any, Any]:
    first = load(work, a, LANES)
    second = load(work, b, LANES)
    third = load(work, c, LANES)
    fourth = load(work, d, LANES)
    outer, inner = first + third, second + fourth
    return outer + inner, outer - inner, first - third, second - fourth


@subroutine
def _store_twiddled(work: Array, offset: int, real: Any, imag: Any, twiddles: Array, twiddle: int) -> None:
    cos, sin = twiddles[index(twiddle), 0], twiddles[index(twiddle), 1]
    store(work, offset, cos * real - sin * imag)
    store(work, offset + LANES, cos * imag + sin * real)


@subroutine
def _add_power(work: Array, bins: Array, weights: Array, power: Array, first: int) -> None:
    for row in range(weights.shape[0]):
        offset = row * power.shape[1] + first
        early, late = load(power, offset, LANES), load(power, offset + LANES, LANES)
        for point in range(weights.shape[1]):
            early_real, early_imag, late_real, late_imag = _interpolate(work, bins, weights, row, point)
            early += 0.25 * _squared(early_real, early_imag)
            late += 0.25 * _squared(late_imag, late_real)
        store(power, offset, early)
        store(power, offset + LANES, late)


@subroutine
def _squared(real: Any, imag: Any) -> Any:
    return real * real + imag * imag


@compiled
def reassigned_power(
    padded: Array,
    frames: tuple[Array, Array, Array],
    tables: tuple[Array, Array, Array, Array],
    points: Array,
    spans: Array,
    layout: tuple[int, float, int, float, float],
) -> Array:
    """The power at each frame and point, summed in the cell that it moves to: (T, F).

    `frames` holds their first samples in `padded`, and their instants and lengths in cells. `tables` are
    those of `frame_tables`, for the window, its product with time, and its central difference. `points` and
    the `spans` that they stand for are in cycles per sample. `layout` holds the number of cells and their
    length in samples, the number of bands, their lowest border and their step.
    """
    starts, instants, lengths = frames
    tapers, twiddles, bins, weights = tables
    times, cell_samples, bands, lowest, step = layout
    total: Array = np.zeros((times, bands))
    samples = aligned(tapers.shape[1] * FRAMES)
    values = aligned(3 * FRAMES)
    size = len(twiddles) * FRAMES
    plain, timed, sloped = aligned(size), aligned(size), aligned(size)
    for first in range(0, len(starts), FRAMES):
        _gather_frames(padded, starts, first, samples)
        _tapered_fft(samples, tapers[0], twiddles, plain)
        _tapered_fft(samples, tapers[1], twiddles, timed)
        _tapered_fft(samples, tapers[2], twiddles, sloped)
        for point in range(len(points)):
            x = _interpolate(plain, bins, weights, point, 0)
            x_time = _interpolate(timed, bins, weights, point, 0)
            x_slope = _interpolate(sloped, bins, weights, point, 0)
            _store_moments(values, 0, x[:2], x_time[:2], x_slope[:2])
            _store_moments(values, LANES, x[2:], x_time[2:], x_slope[2:])
            for lane in range(min(FRAMES, len(starts) - first)):
                power = values[lane]
                delay = values[FRAMES + lane]
                sine = values[2 * FRAMES + lane]
                if not power > 1e-30:
                    continue
                # For a tone, a central difference gives exactly the sine of its distance from the point.
                frequency = points[point] + math.asin(min(max(sine, -1.0), 1.0)) * (0.5 / math.pi)
                band = (min(max(frequency, 0.0), 0.5) - lowest) * (1 / step)
                cell = min(max(instants[first + lane] + delay * (1 / cell_samples), 0.0), times - 1.0)
                if 0 <= band < bands:
                    energy = 0.25 * spans[point] * lengths[first + lane] * power
                    total[index(int(cell)), index(int(band))] += energy
    return total


@subroutine
def _store_moments(values: Array, offset: int, x: Any, x_time: Any, x_slope: Any) -> None:
    """|X|^2, Re(X_time / X) and -Im(X_slope / X), in the three parts of `values`. Each X is (real, imag)."""
    real, imag = x
    time_re, time_im = x_time
    slope_re, slope_im = x_slope
    power = real * real + imag * imag
    store(values, offset, power)
    store(values, offset + FRAMES, (time_re * real + time_im * imag) / power)
    store(values, offset + 2 * FRAMES, (slope_re * imag - slope_im * real) / power)
