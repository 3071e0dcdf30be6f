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
    padded: Array, starts: Array, tapers: Array, turns: Array, bins: Array, weights: Array
) -> Array:
    """Squared Fourier transforms, summed over tapers and over each cell's frames and points: (F, T).

    `starts` (frames per cell, T) are first samples; `tapers` is (K, length); `turns` (size, 2) holds cosines
    and negated sines around the circle. The transform at a point is the sum of FFT bins times `weights`
    (F, points, taps); `bins` (F, points, taps, 2) are their bit-reversed places, and their mirror images'.
    """
    size, length, times = len(turns), tapers.shape[1], starts.shape[1]
    columns = -(-times // FRAMES) * FRAMES
    power = np.zeros((len(weights), columns), np.float32)
    frames, work = aligned(length * FRAMES), aligned(size * FRAMES)
    for first in range(0, times, FRAMES):
        for repeat in range(len(starts)):
            gather(padded, starts[repeat], first, frames)
            for taper in range(len(tapers)):
                tapered_fft(frames, tapers[taper], turns, work)
                _add_power(work, bins, weights, power, first)
    return power[:, :times]


@subroutine
def gather(padded: Array, starts: Array, first: int, frames: Array) -> None:
    """Fill the lanes of `frames` with the frames from number `first` on. The last one fills what is left."""
    offsets = np.empty(FRAMES, np.intp)
    for lane in range(FRAMES):
        offsets[lane] = starts[min(first + lane, len(starts) - 1)]
    for sample in range(len(frames) // FRAMES):
        for lane in range(FRAMES):
            frames[index(sample * FRAMES + lane)] = padded[index(offsets[lane] + sample)]


@subroutine
def tapered_fft(frames: Array, taper: Array, turns: Array, work: Array) -> None:
    """Leave the FFT of the tapered frames in `work`, in bit-reversed order."""
    size, length = len(turns), len(taper)
    for place in range(length - length // 2, size - length // 2):
        store(work, place * FRAMES, zeros(work, FRAMES))
    for sample in range(length):
        # With the frame's middle at index 0, the weights between bins are real.
        place = (sample - length // 2) & (size - 1)
        store(work, place * FRAMES, taper[sample] * load(frames, sample * FRAMES, FRAMES))
    _fft(work, turns)


@subroutine
def at_point(work: Array, bins: Array, weights: Array, row: int, point: int) -> tuple[Any, Any, Any, Any]:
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
def _fft(work: Array, turns: Array) -> None:
    """In place, by decimation in frequency, two halvings at a time; the output is in bit-reversed order."""
    size = span = len(turns)
    while span >= 4:
        quarter, stride = span // 4, size // span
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
                _store_turned(work, b, odd_re, odd_im, turns, 2 * step * stride)
                _store_turned(work, c, cross_re + turned_im, cross_im - turned_re, turns, step * stride)
                _store_turned(work, d, cross_re - turned_im, cross_im + turned_re, turns, 3 * step * stride)
        span = quarter
    if span == 2:
        for a in range(0, size * FRAMES, 2 * FRAMES):
            upper, lower = load(work, a, FRAMES), load(work, a + FRAMES, FRAMES)
            store(work, a, upper + lower)
            store(work, a + FRAMES, upper - lower)


@subroutine
def _butterflies(work: Array, a: int, b: int, c: int, d: int) -> tuple[Any, Any, Any, Any]:
    first, second, third, fourth = (
        load(work, a, LANES),
        load(work, b, LANES),
        load(work, c, LANES),
        load(work, d, LANES),
    )
    outer, inner = first + third, second + fourth
    return outer + inner, outer - inner, first - third, second - fourth


@subroutine
def _store_turned(work: Array, place: int, real: Any, imag: Any, turns: Array, turn: int) -> None:
    cos, sin = turns[index(turn), 0], turns[index(turn), 1]
    store(work, place, cos * real - sin * imag)
    store(work, place + LANES, cos * imag + sin * real)


@subroutine
def _add_power(work: Array, bins: Array, weights: Array, power: Array, first: int) -> None:
    for row in range(weights.shape[0]):
        place = row * power.shape[1] + first
        early, late = load(power, place, LANES), load(power, place + LANES, LANES)
        for point in range(weights.shape[1]):
            early_real, early_imag, late_real, late_imag = at_point(work, bins, weights, row, point)
            early += 0.25 * _squared(early_real, early_imag)
            late += 0.25 * _squared(late_imag, late_real)
        store(power, place, early)
        store(power, place + LANES, late)


@subroutine
def _squared(real: Any, imag: Any) -> Any:
    return real * real + imag * imag


@compiled
def moved_power(
    padded: Array,
    frames: tuple[Array, Array, Array],
    tables: tuple[Array, Array, Array, Array],
    points: Array,
    spans: Array,
    layout: tuple[int, float, int, float, float],
) -> Array:
    """The power at each frame and point, summed in the cell that it moves to: (T, F).

    `frames` holds their first samples in `padded`, and their instants and lengths in cells. `tables` are
    those of `frames.py`, for the window, its product with time, and its central difference. `points` and the
    `spans` that they stand for are in cycles per sample. `layout` holds the number of cells and their length
    in samples, the number of bands, their lowest border and their step.
    """
    starts, instants, lengths = frames
    tapers, turns, bins, weights = tables
    times, cell_samples, bands, lowest, step = layout
    total: Array = np.zeros((times, bands))
    samples, values = aligned(tapers.shape[1] * FRAMES), aligned(3 * FRAMES)
    size = len(turns) * FRAMES
    plain, timed, sloped = aligned(size), aligned(size), aligned(size)
    for first in range(0, len(starts), FRAMES):
        gather(padded, starts, first, samples)
        tapered_fft(samples, tapers[0], turns, plain)
        tapered_fft(samples, tapers[1], turns, timed)
        tapered_fft(samples, tapers[2], turns, sloped)
        for point in range(len(points)):
            x = at_point(plain, bins, weights, point, 0)
            xt, xd = at_point(timed, bins, weights, point, 0), at_point(sloped, bins, weights, point, 0)
            _store_moments(values, 0, x[0], x[1], xt[0], xt[1], xd[0], xd[1])
            _store_moments(values, LANES, x[2], x[3], xt[2], xt[3], xd[2], xd[3])
            for lane in range(min(FRAMES, len(starts) - first)):
                power, delay, sine = values[lane], values[FRAMES + lane], values[2 * FRAMES + lane]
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
def _store_moments(
    values: Array, place: int, real: Any, imag: Any, time_re: Any, time_im: Any, slope_re: Any, slope_im: Any
) -> None:
    """|X|^2, Re(X_time / X) and -Im(X_slope / X), in the three parts of `values`."""
    power = real * real + imag * imag
    store(values, place, power)
    store(values, place + FRAMES, (time_re * real + time_im * imag) / power)
    store(values, place + 2 * FRAMES, (slope_re * imag - slope_im * real) / power)
