"""The compiled loops before and after the inverse FFTs of a filter bank, for `cwt` and `coupling`."""

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.tfr.compiled import compiled, index, vectorised


@compiled
def band_spectra(spectra: Array, size: int, starts: Array, gains: Array, points: int) -> Array:
    """Each band of each spectrum, moved down to bin 0 and padded with zeros: complex64 (n, bands, points).

    `spectra` (n, size // 2 + 1) are one-sided FFTs of `size` samples. A band begins at its bin in `starts`
    (bands,), and may reach past either end by up to half of `size`. `gains` (bands, 2 * width) holds each
    bin's gain twice, for the real and for the imaginary part.
    """
    width = gains.shape[1] // 2
    bands = np.empty((len(spectra), len(gains), 2 * points), np.float32)
    for number in range(len(spectra)):
        spectrum = spectra[number].view(np.float32)
        for row, start in enumerate(starts):
            band, gain = bands[number, row], gains[row]
            first, last = max(0, -start), min(width, size // 2 + 1 - start)
            for part in range(2 * first, 2 * last):
                band[index(part)] = gain[index(part)] * spectrum[index(2 * start + part)]
            for place in range(first):
                _mirror(spectrum, -start - place, gain, band, place)
            for place in range(last, width):
                _mirror(spectrum, size - start - place, gain, band, place)
            band[2 * width :] = 0
    return bands.view(np.complex64)


@compiled
def _mirror(spectrum: Array, source: int, gain: Array, band: Array, place: int) -> None:
    """A real signal's spectrum at a negative frequency is the conjugate of that at the positive one."""
    band[index(2 * place)] = gain[index(2 * place)] * spectrum[index(2 * source)]
    band[index(2 * place + 1)] = -gain[index(2 * place)] * spectrum[index(2 * source + 1)]


@vectorised
def cell_power(outputs: Array, firsts: Array, weights: Array, rows: Array, density: Array) -> None:
    """Fill `rows` of `density` (n, F, T) with the mean power of complex `outputs` (n, rows, points).

    A cell's `weights` (T, width) apply to the points from its entry in `firsts` (T,) on.
    """
    power = np.empty(outputs.shape[2], np.float32)
    for number in range(len(outputs)):
        for member, row in enumerate(rows):
            for point in range(len(power)):
                value = outputs[number, member, point]
                power[point] = value.real**2 + value.imag**2
            for cell, first in enumerate(firsts):
                mean = np.float32(0)
                for point in range(weights.shape[1]):
                    mean += weights[cell, point] * power[index(first + point)]
                density[number, row, cell] = mean
