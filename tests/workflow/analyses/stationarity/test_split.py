"""The variability map, the split, the index and the distances, on simulated signals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA

from tfpipe import InputError
from tfpipe.core.cubes import ArrayCubes, Folding
from tfpipe.learn.relevance import relevance_of
from tfpipe.learn.relevance.measures import stationary_weights
from tfpipe.workflow.stationarity.decomposition import split_signals
from tfpipe.workflow.stationarity.measurements import (
    correlation_distances,
    hausdorff,
    nearest,
    nonstationarity,
    random_phases,
)

CLOCK = np.arange(1024)


@pytest.mark.parametrize("segments", [24, 3000])
def test_the_map_is_scikit_learns_pca_of_the_training_folds_whatever_the_labels(segments):
    generator = np.random.default_rng(0)
    cubes = (generator.gamma(2, size=(segments, 30)) * 0.8 ** np.arange(30)).reshape(segments, 2, 3, 5)
    fold, maps = np.arange(segments) % 3, []
    for labels in generator.integers(2, size=(2, segments)):
        found = relevance_of(ArrayCubes(cubes), Folding(fold, labels, 2), [(0, 1)], "variability")
        maps.append(found.ravel())
    pca = PCA().fit(cubes[fold < 2].reshape(-1, 30))
    expected = pca.explained_variance_ @ np.abs(pca.components_)
    assert_allclose(maps, [expected / expected.max()] * 2, atol=1e-3)


def test_the_three_weightings():
    variability = np.array([[[1, 3], [3, 5], [0, 8]]]) / 8
    expected = {"mean": [0.5, 1, 1], "std": [1, 1, 0.25], "ratio": [0.5, 1, 0.25]}
    for weighting, weights in expected.items():
        assert_allclose(stationary_weights(variability, weighting), [weights])
        assert np.isfinite(stationary_weights(0 * variability, weighting)).all()
    with pytest.raises(InputError, match="Raise `times`"):
        stationary_weights(variability[..., :1], "std")


@given(st.integers(11, 600), st.floats(0, 0.75), st.floats(0, 1))
def test_the_parts_add_up_and_an_even_weight_only_scales(samples, share, weight):
    generator = np.random.default_rng(samples)
    signals = 5 + generator.normal(size=(3, 2, samples))
    weights = np.array([generator.random((2, 9)), np.full((2, 9), weight)])
    parts = split_signals(signals, 100, np.linspace(0, 50, 9), weights, max(8, int(share * samples)))
    assert_allclose(parts.sum(axis=1), [signals] * 2, atol=1e-12)
    assert_allclose(parts[1, 1], (1 - weight) * (signals - signals.mean(axis=-1, keepdims=True)), atol=1e-9)


def test_each_channels_weights_sort_its_tones():
    slow, fast, frequency = np.sin(0.3 * CLOCK), np.cos(2 * CLOCK), np.linspace(0, 0.5, 51)
    weights = np.array([[frequency < 0.2, frequency > 0.2]], float)
    parts = split_signals(np.array([slow + fast] * 2), 1, frequency, weights, 64)[0]
    assert_allclose(parts[..., 64:-64], np.array([[slow, fast], [fast, slow]])[..., 64:-64], atol=0.01)


@pytest.mark.parametrize("samples", [64, 65])
def test_surrogates_keep_the_magnitude_spectrum(samples):
    generator = np.random.default_rng(0)
    magnitude = np.abs(np.fft.rfft(generator.normal(size=samples)))
    surrogates = np.fft.irfft(magnitude * random_phases(samples, 5, generator), samples)
    assert_allclose(np.abs(np.fft.rfft(surrogates)), [magnitude] * 5, rtol=1e-5)


@pytest.mark.parametrize("poles", [[1], [1, -1.6, 0.8]])
def test_stationary_noise_has_an_index_near_one_and_is_rejected_at_the_nominal_rate(poles):
    generator = np.random.default_rng(0)
    noise = signal.lfilter([1], poles, generator.normal(size=(500, 1224)))[:, 200:]
    index, p, paper = np.vstack([nonstationarity(row[None], 128, 19, generator) for row in noise]).T
    assert [index.mean(), paper.mean()] == pytest.approx([1, 1], abs=0.08)
    assert (p <= 0.05).mean() == pytest.approx(0.05, abs=0.03)
    assert (p <= 0.5).mean() == pytest.approx(0.5, abs=0.07)


def test_a_chirp_and_a_burst_have_a_large_index_in_any_unit():
    noise = np.random.default_rng(0).normal(size=1024)
    chirp = signal.chirp(CLOCK, 0.02, 1024, 0.4) + 0.1 * noise
    burst = noise * np.where(np.abs(CLOCK - 512) < 50, 4, 1)
    signals = np.array([chirp, burst, 1e-20 * burst + 1e-18, np.full(1024, 0.1)])
    found = nonstationarity(signals, 128, 199, np.random.default_rng(1))
    assert (found[:2, 0] > 8).all()
    assert_allclose(found[:2, 1], 0.005)
    assert_allclose(found[2], found[1], rtol=1e-3)
    assert np.isnan(found[3]).all()


def test_distances_match_scipy_and_pass_over_a_constant_segment():
    values, labels = np.random.default_rng(0).normal(size=(13, 20)), np.r_[np.arange(12) % 2, 0]
    values[-1] = 3
    largest, mean = hausdorff(nearest(correlation_distances(values), labels, 2), labels)
    between = cdist(values[:12:2], values[1:12:2], "correlation")
    within = cdist(values[:12:2], values[:12:2], "correlation") + 9 * np.eye(6)
    assert_allclose(largest[0], [within.min(0).max(), max(between.min(0).max(), between.min(1).max())])
    assert_allclose(mean[1, 0], max(between.min(0).mean(), between.min(1).mean()))
