"""The FFTs of the wavelet transforms: of a band that is padded with zeros, and of a real signal.

With L lanes, lane l computes the outputs l, l + L, l + 2 L and so on. They are the inverse FFT, L times
shorter, of the band after it has been advanced by l points and wrapped to that length. So a single transform
fills the vectors, and the padding is never read.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr._kernels.vectors import (
    LANES,
    PARTS,
    Ragged,
    index,
    item,
    load,
    product,
    ragged,
    repeated,
    store,
    subroutine,
    times_i,
    zeros,
)

Fft = tuple[Array, Array, Array, Array, Array]
"""The phase factors of each wrap (L, PARTS) and of each bin within a wrap (points / L, PARTS), the twiddle
factors in order of use, the bins' offsets in digit-reversed order, and the radix of each pass."""
Ffts = tuple[Ragged, Ragged, Ragged, Ragged, Ragged]

_SIN_THIRD = np.float32(math.sin(2 * math.pi / 3))
_COS_FIFTH, _COS_TWO_FIFTHS = np.cos(2 * np.pi * np.array([1, 2]) / 5).astype(np.float32)
_SIN_FIFTH, _SIN_TWO_FIFTHS = np.sin(2 * np.pi * np.array([1, 2]) / 5).astype(np.float32)


def fft_tables(lengths: Sequence[int]) -> Ffts:
    """The tables of FFTs with these numbers of points, which have no prime factor above 5."""
    wraps, phases, twiddles, offsets, radices = zip(*map(_fft, lengths), strict=True)
    factors = ragged(wraps, np.float32), ragged(phases, np.float32), ragged(twiddles, np.float32)
    return *factors, ragged(offsets, np.intp), ragged(radices, np.intp)


def _fft(points: int) -> Fft:
    lanes = _lanes(points)
    length = points // lanes
    radices: list[int] = []
    for radix in (5, 4, 3, 2):
        while length // math.prod(radices) % radix == 0:
            radices.append(radix)
    twiddles = [np.ones(0)]
    for number, radix in list(enumerate(radices))[1:]:
        done = math.prod(radices[:number])
        twiddles.append(np.outer(np.arange(done), np.arange(1, radix)).ravel() / (done * radix))
    offsets = np.arange(length).reshape(radices[::-1]).T.ravel()
    return (
        _phases(np.arange(lanes) / lanes),
        _phases(np.arange(length) / points),
        np.exp(2j * np.pi * np.concatenate(twiddles)).view(float),
        offsets * PARTS,
        np.array(radices),
    )


def spectrum_tables(size: int, bins: Array) -> tuple[int, Array, Array]:
    """The FFT's length, and the offsets and twiddles that `separate_bins` needs for `bins` of any sign.

    Pairs of samples are transformed as complex numbers, and each bin is separated from its mirror image. The
    bins of an odd `size` are every second bin of twice that size.
    """
    points, every = (size, 2) if size % 2 else (size // 2, 1)
    vector, lane = np.divmod(np.outer(every * bins, [-1, 1]) % points, _lanes(points))
    return points, vector * PARTS + lane, np.exp(-2j * np.pi * bins / size).view(float)


def _lanes(points: int) -> int:
    return max(count for count in range(1, LANES + 1) if points % count == 0)


def _phases(cycles: Array) -> Array:
    angle = 2 * np.pi * np.outer(cycles, np.arange(LANES))
    return np.hstack([np.cos(angle), np.sin(angle)])


@subroutine
def fft_of(ffts: Ffts, number: int) -> Fft:
    wraps, phases, twiddles, offsets, radices = ffts
    return (
        item(wraps, number),
        item(phases, number),
        item(twiddles, number),
        item(offsets, number),
        item(radices, number),
    )


@subroutine
def output_shape(fft: Fft) -> tuple[int, int]:
    """The number of vectors that `inverse_fft` fills, and how many lanes of each."""
    return len(fft[3]), len(fft[0]) // PARTS


@subroutine
def inverse_fft(band: Array, fft: Fft, work: Array) -> None:
    """The unscaled transform of `band`, whose real and imaginary parts alternate.

    Output m L + l is left in lane l of the complex vector m of `work` (points / L * PARTS,).
    """
    wraps, phases, twiddles, offsets, radices = fft
    length = len(offsets)
    for first in range(length):
        real = imag = zeros(work, PARTS)
        if 2 * first < len(band):
            real = repeated(band[2 * first], band[2 * first + 1])
        part = 2 * (first + length)
        wrap = PARTS
        while part < len(band):
            phase = load(wraps, wrap, PARTS)
            real += band[index(part)] * phase
            imag += band[index(part + 1)] * phase
            part = part + 2 * length
            wrap = wrap + PARTS
        store(work, offsets[first], product(real + times_i(imag), load(phases, first * PARTS, PARTS)))

    # The first pass has no twiddle factors: its index among them is negative.
    done = 1
    used = -2 * (radices[0] - 1) if len(radices) else 0
    for radix in radices:
        stride = done * PARTS
        base = 0
        while base < length * PARTS:
            for step in range(done):
                offset = base + step * PARTS
                twiddle = used + 2 * (radix - 1) * step
                a = load(work, offset, PARTS)
                b = _twiddled(work, offset + stride, twiddles, twiddle)
                if radix == 2:
                    store(work, offset, a + b)
                    store(work, offset + stride, a - b)
                    continue
                c = _twiddled(work, offset + 2 * stride, twiddles, twiddle + 2)
                if radix == 3:
                    both = b + c
                    store(work, offset, a + both)
                    _store_pair(
                        work, offset + stride, offset + 2 * stride, a - 0.5 * both, _SIN_THIRD * (b - c)
                    )
                    continue
                d = _twiddled(work, offset + 3 * stride, twiddles, twiddle + 4)
                if radix == 4:
                    even, odd = a + c, b + d
                    store(work, offset, even + odd)
                    store(work, offset + 2 * stride, even - odd)
                    _store_pair(work, offset + stride, offset + 3 * stride, a - c, b - d)
                    continue
                e = _twiddled(work, offset + 4 * stride, twiddles, twiddle + 6)
                near, far, near_odd, far_odd = b + e, c + d, b - e, c - d
                store(work, offset, a + near + far)
                even = a + _COS_FIFTH * near + _COS_TWO_FIFTHS * far
                odd = _SIN_FIFTH * near_odd + _SIN_TWO_FIFTHS * far_odd
                _store_pair(work, offset + stride, offset + 4 * stride, even, odd)
                even = a + _COS_TWO_FIFTHS * near + _COS_FIFTH * far
                odd = _SIN_TWO_FIFTHS * near_odd - _SIN_FIFTH * far_odd
                _store_pair(work, offset + 2 * stride, offset + 3 * stride, even, odd)
            base += radix * stride
        used += 2 * (radix - 1) * done
        done *= radix


@subroutine
def separate_bins(work: Array, offsets: Array, twiddles: Array, spectrum: Array) -> None:
    """Some bins of a real signal's FFT, from the `inverse_fft` of its samples, which is in `work`.

    Their real parts go to the first half of `spectrum`, and their imaginary parts to the second.
    """
    half = np.float32(0.5)
    imaginary = len(spectrum) // 2
    for number in range(len(offsets) // 2):
        at, mirror = offsets[2 * number], offsets[2 * number + 1]
        real, imag = work[at], work[index(at + LANES)]
        mirror_real, mirror_imag = work[mirror], work[index(mirror + LANES)]
        odd_real, odd_imag = imag + mirror_imag, mirror_real - real
        cos, sin = twiddles[2 * number], twiddles[2 * number + 1]
        spectrum[number] = half * (real + mirror_real + (cos * odd_real - sin * odd_imag))
        spectrum[index(imaginary + number)] = half * (imag - mirror_imag + (cos * odd_imag + sin * odd_real))


@subroutine
def _twiddled(work: Array, offset: int, twiddles: Array, twiddle: int) -> Any:
    value = load(work, offset, PARTS)
    if twiddle < 0:
        return value
    return twiddles[index(twiddle)] * value + twiddles[index(twiddle + 1)] * times_i(value)


@subroutine
def _store_pair(work: Array, upper: int, lower: int, even: Any, odd: Any) -> None:
    store(work, upper, even + times_i(odd))
    store(work, lower, even - times_i(odd))
