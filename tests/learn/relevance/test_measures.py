import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy, pearsonr
from sklearn.feature_selection import f_classif
from sklearn.metrics import mutual_info_score

from tests import simulated
from tfpipe.core.cubes import ArrayCubes
from tfpipe.core.errors import InputError
from tfpipe.learn.reduce.scatter import band_correlations
from tfpipe.learn.relevance import MEASURES, Selection, choose, relevance_maps, relevance_of

TRAININGS = [(1, 2, 3), (0, 2, 3), (0, 1, 3), (0, 1, 2), (0, 1), (2, 3), (1, 3), (0, 1, 2, 3)]


def maps_of(cubes, folding, trainings, names, bins=10):
    measures = [MEASURES.choose(name, {"bins": bins}) for name in names]
    return {
        measure.name: maps for measure, maps in relevance_maps(cubes, folding, trainings, measures).items()
    }


def by_histogram(column, labels, bins):
    edges = np.histogram_bin_edges(column, bins)
    table = np.array([np.histogram(column[labels == label], edges)[0] for label in np.unique(labels)])
    mutual = mutual_info_score(None, None, contingency=table) / np.log(2)
    return mutual, 2 * mutual / (entropy(table.sum(axis=0), base=2) + entropy(table.sum(axis=1), base=2))


def plain_maps(values, labels, bins):
    flat = values.reshape(len(values), -1).astype(float)
    f_ratio, classes = f_classif(flat, labels)[0], len(np.unique(labels))
    between = f_ratio * (classes - 1)
    mutual, uncertainty = np.transpose([by_histogram(column, labels, bins) for column in flat.T])
    return {
        "f_ratio": f_ratio,
        "correlation": np.sqrt(between / (between + len(flat) - classes)),
        "label_correlation": np.abs(pearsonr(flat, labels[:, None]).statistic),
        "mutual_information": mutual,
        "uncertainty": uncertainty,
    }


@given(st.integers(0, 99), st.integers(1, 70), st.integers(1, 7), st.integers(1, 4), st.integers(2, 12))
def test_maps_equal_a_plain_refit_of_each_training_set_for_any_chunking(seed, block, slab, parts, bins):
    values, folding = simulated.cubes(seed, (60, 2, 3, 2))
    names = ["f_ratio", "correlation", "label_correlation", "mutual_information", "uncertainty"]
    maps = maps_of(simulated.Scattered(values, block, slab, parts), folding, TRAININGS, names, bins)
    for index, training in enumerate(TRAININGS):
        rows = folding.rows(training)
        for name, expected in plain_maps(values[rows], folding.labels[rows], bins).items():
            np.testing.assert_allclose(
                maps[name][index].ravel(), expected, rtol=1e-4, atol=1e-6, err_msg=name
            )


def test_variability_is_the_variance_weighted_loading_and_ignores_labels():
    values, folding = simulated.cubes(shape=(24, 1, 5, 6))
    flat = values[folding.rows((0, 1, 2))].reshape(18, -1).astype(float)
    _, roots, loadings = np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)
    expected = roots**2 @ np.abs(loadings)
    found = relevance_of(ArrayCubes(values), folding, [(0, 1, 2)], "variability")
    np.testing.assert_allclose(found.ravel(), expected / expected.max(), atol=1e-4)


def test_a_constant_point_has_no_relevance():
    values, folding = simulated.cubes()
    values[:, 0, 0, 0] = 0.1
    names = ["f_ratio", "correlation", "label_correlation", "uncertainty"]
    for found in maps_of(ArrayCubes(values), folding, TRAININGS, names).values():
        assert np.isfinite(found).all()
        assert found[:, 0, 0, 0].max() < 1e-12


def test_points_bands_and_instants_are_kept_by_rank_and_threshold():
    relevance = np.array([[[0.9, 0.0, 0.0], [0.4, 0.4, 0.4], [0.1, 0.5, 0.1]]])

    def kept(**settings):
        return np.flatnonzero(choose(relevance, Selection.of(relevance="correlation", **settings))).tolist()

    assert kept(keep=1 / 3) == [0, 3, 7]
    assert kept(keep=1e-6) == [0]
    assert kept(keep=1 / 3, select="bands") == [1]
    assert kept(keep=2 / 3, select="instants") == [0, 1]
    assert kept(threshold=0.45) == [0, 7]
    with pytest.raises(InputError, match=r"highest is 0\.9"):
        kept(threshold=0.95)


def test_pruning_drops_a_band_that_repeats_a_better_one():
    values, folding = simulated.cubes(shape=(60, 1, 4, 5))
    values = np.random.default_rng(0).standard_normal(values.shape).astype(np.float32)
    values[:, 0, 3] = -2 * values[:, 0, 1] + 0.1 * values[:, 0, 3]
    (correlations,) = band_correlations(ArrayCubes(values), folding, [(0, 1)])
    train = values[folding.rows((0, 1)), 0]
    np.testing.assert_allclose(correlations[0], np.corrcoef(np.hstack(train - train.mean(axis=0))), atol=1e-5)
    relevance = np.broadcast_to(np.array([0.1, 0.2, 0.3, 0.4])[:, None], (1, 4, 5))
    selection = Selection.of(relevance="correlation", select="bands", prune=0.9)
    assert choose(relevance, selection, correlations).ravel().tolist() == [True, False, True, True]
