"""The compiled loops around a filter bank's inverse FFTs, against NumPy."""

import numpy as np
import pytest

from tfpipe.tfr._kernels.coupling import band_spectra


@pytest.mark.parametrize("size", [20, 25])
def test_bands_that_pass_either_end_are_those_of_the_two_sided_spectrum(size):
    random = np.random.default_rng(0)
    spectra = np.fft.fft(random.normal(size=(3, size))).astype(np.complex64)
    starts, width = np.arange(-size // 2 + 1, size // 2 + 1), 11
    starts = starts[starts + width > 0]
    gains = random.uniform(size=(len(starts), width)).astype(np.float32)
    bands = band_spectra(spectra[:, : size // 2 + 1].copy(), size, starts, gains.repeat(2, axis=1), 16)
    expected = spectra[:, (starts[:, None] + np.arange(width)) % size] * gains
    np.testing.assert_allclose(bands[..., :width], expected, atol=1e-5)
    assert not bands[..., width:].any()
