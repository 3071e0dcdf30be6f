"""How channels move together, octave by octave. Amplitudes keep their sign; powers count as magnitudes."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.fft

from tfpipe.core.arrays import Array
from tfpipe.core.scale import Scale, rescale
from tfpipe.core.settings import Settings
from tfpipe.features.parts import Named, PoolingInput

OCTAVES = 7
LINE_REACH = 20
"""The noise at a spectral line is estimated from this many FFT bins on each side."""
MOST_LINES = 300  # FFT bins
SHRINKAGE = 0.01
"""Towards the diagonal. It keeps a matrix invertible under an average reference, in any mix of units."""


def of_eigenvalues(function: Callable[[Array], Array], matrices: Array) -> Array:
    """A function of symmetric `matrices` (..., d, d), such as their logarithm or their root."""
    values, vectors = np.linalg.eigh(matrices)
    result: Array = (vectors * function(values)[..., None, :]) @ vectors.mT
    return result


def _octave_products(cube: PoolingInput, least: int, dtype: type) -> dict[tuple[int, int], Array]:
    """(n, channel, channel) for each of the top octaves. Those under `least` FFT bins are joined."""
    scale: Scale = "magnitude" if cube.axes.quantity == "power" else "raw"
    spectra = scipy.fft.rfft(
        rescale(cube.values, scale, cube.axes.quantity).astype(dtype, copy=False), norm="forward"
    )
    count, channels, _, bins = spectra.shape
    halvings = [bins >> octave for octave in range(1, OCTAVES + 1)]
    edges = sorted({bins, *(edge if edge > least else 1 for edge in halvings)})
    products = {}
    for low, high in list(pairwise(edges)) or [(0, 1)]:
        band: Array = np.ascontiguousarray(spectra[..., low:high]).reshape(count, channels, -1).view(dtype)
        products[low, high] = band @ band.mT
    return products


def _of_pairs(
    cube: PoolingInput, values: Array, word: str, octaves: list[tuple[int, int]], pairs: tuple[Array, ...]
) -> Named:
    channels = cube.axes.channels
    names = [
        f"{channels[a]} with {channels[b]} {word} at {low} to {high} cycles"
        for low, high in octaves
        for a, b in zip(*pairs, strict=True)
    ]
    cycles = np.sqrt(np.prod(octaves, axis=1)).repeat(len(pairs[0]))
    return Named(
        values, names, cycles=cycles, pairs=tuple(np.tile(channel, len(octaves)) for channel in pairs)
    )


def log_covariance(cube: PoolingInput, options: Settings) -> Named:
    """The upper triangle of each covariance's matrix logarithm. The bands of a channel are summed over."""
    products = _octave_products(cube, 0, float)
    pairs = np.triu_indices(len(cube.axes.channels))
    logarithms = [
        of_eigenvalues(lambda eigenvalues: rescale(eigenvalues, "log"), matrices)
        for matrices in products.values()
    ]
    values = np.hstack([logarithm[:, *pairs] for logarithm in logarithms])
    return _of_pairs(cube, values, "log covariance", list(products), pairs)


def covariance_matrices(cube: PoolingInput, options: Settings) -> Named:
    """Positive definite matrices (octave, channel, channel), flattened. The spatial reducers take these."""
    channels = len(cube.axes.channels)
    products = _octave_products(cube, channels, np.float32)
    matrices = np.stack(list(products.values()), axis=1)
    powers = np.diagonal(matrices, axis1=2, axis2=3)
    floor = 1e-10 * powers.mean(axis=(1, 2), keepdims=True) + np.float32(1e-35)  # for a flat channel
    diagonal = (SHRINKAGE * powers + floor)[..., None] * np.eye(channels, dtype=np.float32)
    matrices = (1 - SHRINKAGE) * matrices + diagonal
    pairs = tuple(np.indices((channels, channels)).reshape(2, -1))
    return _of_pairs(cube, matrices.reshape(len(matrices), -1), "covariance", list(products), pairs)


def lines(cube: PoolingInput, options: Settings) -> Named:
    """How far each frequency of a waveform stands out from its neighbours, in the best mix of the channels.

    It is the logarithm of Hotelling's T-squared, with the noise estimated from the neighbouring frequencies.
    A cube with several bands stands in with its mean level.
    """
    from scipy.ndimage import uniform_filter1d

    statistics = []
    spectra = scipy.fft.rfft(cube.levels.mean(axis=2, dtype=float), max(2, cube.axes.times))
    for spectrum in spectra[..., 1 : MOST_LINES + 1]:
        parts = np.stack([spectrum.real.T, spectrum.imag.T], axis=-1)  # (frequency, channel, 2)
        noise = uniform_filter1d(parts @ parts.mT, 2 * LINE_REACH + 1, axis=0)
        variances = np.einsum("fcc->fc", noise)
        noise += (SHRINKAGE * np.abs(variances) + (variances <= 0))[..., None] * np.eye(len(spectrum))
        statistics.append(np.log(np.sum(parts * np.linalg.solve(noise, parts), axis=(1, 2)) + 1e-6))
    cycles = np.arange(len(statistics[0])) + 1
    return Named(np.array(statistics), [f"line at {count} cycles" for count in cycles], cycles=cycles)
