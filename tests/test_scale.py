import numpy as np

from tfpipe.scale import rescale


def test_scales_of_a_signed_distribution_and_of_an_amplitude():
    values = np.array([[4.0, -9.0, 0.0, 3.0]], np.float32)
    np.testing.assert_array_equal(rescale(values, "power"), values)
    np.testing.assert_allclose(rescale(values, "magnitude"), [[2, 3, 0, 3**0.5]])
    np.testing.assert_allclose(rescale(values, "log"), np.log(np.abs(values) + 4e-4), rtol=1e-6)
    np.testing.assert_allclose(rescale(values, "magnitude", "amplitude"), np.abs(values))
    np.testing.assert_array_equal(rescale(values, "log", "other"), values)


def test_a_change_of_unit_only_shifts_the_log_and_zeros_stay_finite():
    values = np.array([[4.0, -9.0, 0.0, 3.0]], np.float32)
    np.testing.assert_allclose(
        rescale(values * 1e-12, "log") - rescale(values, "log"), np.log(1e-12), rtol=1e-6
    )
    assert np.isfinite(rescale(0 * values, "log")).all()
