"""Spatial filters and the tangent space, against pyRiemann."""

import numpy as np
import pytest
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace

from tfpipe.core.cubes import ArrayCubes, Folding
from tfpipe.evaluation.sweep import fit_method
from tfpipe.features.parts import CubeAxes
from tfpipe.study.inputs import method_inputs
from tfpipe.study.methods import expand

RANDOM = np.random.default_rng(0)
LABELS = np.arange(60) % 2
SOURCES = RANDOM.normal(size=(60, 5, 255)) * RANDOM.uniform(0.5, 2, (60, 5, 1))
SOURCES[LABELS == 1, 0] *= 3
SIGNALS = RANDOM.normal(size=(5, 5)) @ SOURCES
FOLDING = Folding(np.arange(60) // 40, LABELS, 2)


def fitted(reducer, signals=SIGNALS):
    """The covariances (segment, octave, channel, channel), and their features after a fit to the first 40."""
    (method,) = expand([{"reducer": reducer, "filters": 2}], ["signal"])
    axes = CubeAxes.of("abcde", [0], 255, {"quantity": "amplitude", "rows": "level"})
    flat = method_inputs(method.inputs, {"signal": axes})["signal"](signals[:, :, None].astype(np.float32))
    matrices = flat.reshape(60, -1, 5, 5)
    return matrices.astype(float), fit_method(ArrayCubes(matrices), FOLDING, (0,), method)[0](matrices)


def test_the_matrices_add_up_to_the_covariance_shrunk_a_little():
    expected = np.array([np.cov(segment, bias=True) for segment in SIGNALS]) / 2
    np.testing.assert_allclose(
        fitted("csp")[0].sum(axis=1), expected * (0.99 + 0.01 * np.eye(5)), rtol=1e-3, atol=1e-4
    )


def test_the_tangent_space_is_at_the_riemannian_mean_of_the_training_set():
    matrices, features = fitted("tangent")
    expected = [TangentSpace().fit(octave[:40]).transform(octave) for octave in matrices.swapaxes(0, 1)]
    np.testing.assert_allclose(features, np.hstack(expected), atol=3e-3)


def test_spatial_patterns():
    matrices, features = fitted("csp")
    expected = [CSP(2).fit(octave[:40], LABELS[:40]).transform(octave) for octave in matrices.swapaxes(0, 1)]
    differences = features - np.hstack(expected)  # a filter's length adds a constant to its log power
    np.testing.assert_allclose(differences - differences[0], 0, atol=1e-3)


@pytest.mark.parametrize("reducer", ["tangent", "csp"])
def test_an_average_reference_and_a_flat_channel_do_no_harm(reducer):
    signals = SIGNALS - SIGNALS.mean(axis=1, keepdims=True)
    signals[::7, 2] = signals[3] = 0
    assert np.isfinite(fitted(reducer, signals)[1]).all()


@pytest.mark.parametrize("reducer", ["tangent", "csp"])
def test_the_held_out_segments_change_no_other_features(reducer):
    changed = np.concatenate([SIGNALS[:40], 5 * SOURCES[40:]])
    np.testing.assert_array_equal(fitted(reducer, changed)[1][:40], fitted(reducer)[1][:40])
