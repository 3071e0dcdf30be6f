import numpy as np
import pytest
import pywt
from scipy.signal import fftconvolve

from tfpipe.tfr import transform

RATE = 100.0


def noise(samples):
    return np.random.default_rng(samples).normal(size=samples)


@pytest.mark.parametrize(("samples", "times"), [(2048, 128), (1501, 1501), (1501, 7), (2000, 300)])
def test_cwt_matches_convolution_with_each_wavelet(samples, times):
    signal = noise(samples)
    cube = transform(signal, RATE, "cwt", fmin=0.5, freqs=48, times=times)
    t = np.arange(-samples, samples + 1)
    for row in cube:
        turn = 2 * np.pi * row.frequency.item() / RATE * t
        wavelet = np.exp(1j * turn - 0.5 * (turn / 6) ** 2)
        output = fftconvolve(signal - signal.mean(), wavelet / np.linalg.norm(wavelet), "same")
        energy = np.append(0, np.cumsum(2 * abs(output) ** 2 / RATE))
        expected = np.diff(np.interp(np.linspace(0, samples, times + 1), np.arange(samples + 1), energy))
        expected *= times / samples
        np.testing.assert_allclose(row, expected, atol=0.015 * expected.max())


def test_cwt_spacing():
    signal = noise(500)
    np.testing.assert_allclose(
        transform(signal, RATE, "cwt", fmin=2, fmax=16, freqs=4).frequency, [2, 4, 8, 16]
    )
    linear = transform(signal, RATE, "cwt", fmin=2, fmax=8, freqs=4, spacing="linear")
    np.testing.assert_allclose(linear.frequency, [2, 4, 6, 8])


@pytest.mark.parametrize("samples", [512, 777])
def test_dwt_holds_every_coefficient(samples):
    signal = noise(samples)
    cube = transform(signal, RATE, "dwt")
    for row, expected in zip(cube.values, pywt.wavedec(signal, "db4", "periodization", 5), strict=True):
        np.testing.assert_array_equal(np.unique(row), np.unique(expected.astype(np.float32)))


def test_reconstructed_levels_add_up_to_the_signal():
    signal = noise(777) + 3
    cube = transform(signal, RATE, "dwt", output="reconstruction", wavelet="sym5", levels=4)
    np.testing.assert_allclose(cube.sum("frequency"), signal, atol=1e-5)
    np.testing.assert_allclose(cube.frequency, [1.5625, 4.6875, 9.375, 18.75, 37.5])


@pytest.mark.parametrize("output", ["coefficients", "reconstruction"])
def test_a_coarse_grid_keeps_the_energy_of_each_level(output):
    fine, coarse = (transform(noise(1024), RATE, "dwt", output=output, times=times) for times in (None, 37))
    np.testing.assert_allclose((coarse**2).mean("time"), (fine**2).mean("time"), rtol=1e-5)


@pytest.mark.parametrize("wavelet", ["haar", "db4", "db10"])
def test_dwt_levels_line_up_in_time(wavelet):
    clicks = np.eye(2048)[1000:1032]
    energy = (transform(clicks, 1, "dwt", wavelet=wavelet) ** 2).sum("dim_0")
    centres = (energy * energy.time).sum("time") / energy.sum("time")
    assert np.all(abs(centres - 1015.5) <= np.array([32, 32, 16, 8, 4, 2]) / 2 + 0.01)


def test_dwt_keeps_the_levels_that_reach_into_the_range():
    whole = transform(noise(512), RATE, "dwt")
    np.testing.assert_array_equal(transform(noise(512), RATE, "dwt", fmin=4, fmax=25), whole[2:5])
