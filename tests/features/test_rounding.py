"""What rounding may lose, and that it follows neither a signal's unit nor its offset."""

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from tfpipe.features.rounding import rounded_cubes, to_bits


@given(st.floats(width=32), st.integers(1, 22))
def test_a_value_keeps_its_leading_bits(value, bits):
    (rounded,) = to_bits(np.array([value], np.float32), bits)
    assert rounded == pytest.approx(value, rel=2.0 ** -(bits + 1), abs=2.0**-126, nan_ok=True)


def test_a_power_is_within_a_fiftieth_of_a_decibel():
    power = np.exp(np.random.default_rng(0).uniform(-60, 60, (4, 3, 50, 8))).astype(np.float32)
    errors = np.abs(10 * np.log10(rounded_cubes(power, "power") / power))
    assert 0.01 < errors.max() < 0.02


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (1e-6, 0), (20, 20_000)])
def test_a_waveform_keeps_its_spectrum_in_any_unit_and_on_any_offset(gain, offset):
    noise = scipy.signal.lfilter([1], [1, -0.98], np.random.default_rng(0).standard_normal((8, 2, 1, 1000)))
    waves = (gain * noise + offset).astype(np.float32)
    error = rounded_cubes(waves, "amplitude") - waves
    assert error.any()
    assert (error.std(axis=-1) < 0.005 * waves.std(axis=-1)).all()
    of_error, of_waves = (scipy.signal.welch(each, nperseg=64)[1] for each in (error, waves))
    assert (of_error < 0.002 * of_waves).all()


def test_a_flat_channel_and_values_that_are_not_finite_stay():
    waves = np.full((1, 3, 1, 64), 0.1234, np.float32)
    waves[0, 1, 0, 5] = np.inf
    waves[0, 2] = 0
    np.testing.assert_array_equal(rounded_cubes(waves, "amplitude"), waves)
