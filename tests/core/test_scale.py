import numpy as np
import pytest

from tfpipe.core.scale import rescale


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


@pytest.mark.parametrize("quantity", ["power", "amplitude"])
@pytest.mark.parametrize("times", [3, 16, 77])
def test_the_log_is_exact_to_float32_at_any_size_and_into_part_of_a_block(quantity, times):
    random = np.random.default_rng(times)
    sizes = 10.0 ** np.linspace(-15, 15, 40)[:, None]
    values = (sizes * random.normal(size=(5, 40, times)) * random.random((5, 40, times)) ** 6).astype("f4")
    values[0, 0] = 0
    power = np.abs(values.astype(float)) ** (2 if quantity == "amplitude" else 1)
    expected = np.log(power + np.maximum(1e-4 * power.mean(axis=2, keepdims=True), np.finfo("f4").tiny))
    block = np.zeros((5, 50, times), np.float32)
    rescale(values, "log", quantity, out=block[:, 4:44])
    np.testing.assert_allclose(block[:, 4:44], expected, rtol=3e-7, atol=5e-7)
    np.testing.assert_array_equal(rescale(values, "log", quantity), block[:, 4:44])
    assert not block[:, :4].any()
    assert not block[:, 44:].any()


@pytest.mark.parametrize("odd", [np.inf, np.nan])
def test_the_log_does_not_make_a_number_of_what_is_none(odd):
    values = np.ones((1, 32), np.float32)
    values[0, 5] = odd
    assert not np.isfinite(rescale(values, "log")[0, 5])
