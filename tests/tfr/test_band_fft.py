"""The FFTs of the wavelet transforms, through `cwt`, against the same filters with NumPy's in float64."""

import numpy as np
import pytest

from tfpipe.tfr import transform, wavelets
from tfpipe.tfr._kernels.wavelet_banks import banks_of


@pytest.mark.parametrize("seed", range(20))
def test_any_length_and_grid(seed):
    """Between them: odd and even sizes, every radix, partly filled vectors, and cells of all lengths."""
    random = np.random.default_rng(seed)
    samples, freqs, times = (
        np.exp(random.uniform(np.log([8, 2, 1]), np.log([3000, 40, 3000]))).astype(int).tolist()
    )
    options = {"freqs": freqs, "times": times, "fmin": [0, None][seed % 2], "cycles": random.uniform(3, 12)}
    signal = random.normal(size=samples)
    cube = transform(signal, 1, "cwt", **options).values
    grid, widths = wavelets.wavelet_grid(wavelets.CwtOptions(**options), samples, 1, 6)
    for bank in banks_of(grid, widths):
        spectrum = np.fft.fft(signal - signal.mean(), bank.size)
        for row, (first, gains) in wavelets._bands(bank, grid.cycles, widths):
            band = gains * spectrum.take(first + np.arange(len(gains)), mode="wrap")
            expected = bank.means @ abs(np.fft.ifft(band, bank.points, norm="forward")) ** 2
            np.testing.assert_allclose(cube[row], expected, atol=2e-6 * expected.max())
