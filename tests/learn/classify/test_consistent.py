import numpy as np
import pytest
from statsmodels.stats.meta_analysis import combine_effects

from tfpipe.learn.classify import Classification, fit_classifier, score
from tfpipe.learn.classify.consistent import random_effects


def test_the_meta_analysis_is_statsmodels():
    effects, variances = np.array([0.9, -0.2, 0.5, 1.4]), np.array([0.04, 0.08, 0.3, 0.05])
    expected = combine_effects(effects, variances, method_re="dl")
    mean, variance = random_effects(effects[:, None], variances[:, None])
    assert (mean[0], variance[0]) == pytest.approx((expected.mean_effect_re, expected.var_eff_w_re))


def test_a_strong_feature_that_differs_between_sites_counts_for_little():
    random = np.random.default_rng(0)
    sites, labels = np.arange(800) // 200, np.arange(800) % 2
    features = random.standard_normal((800, 2))
    features += labels[:, None] * np.array([[1.5, 6], [1.5, 0], [1.5, 4], [1.5, -3]])[sites]
    known = sites < 3
    accuracies = []
    for given in (sites[known], None):
        fitted = fit_classifier(
            Classification.of(classifier="consistent"), features[known], labels[known], sites=given
        )
        accuracies.append(
            (score("consistent", fitted, features[~known], 2).argmax(axis=1) == labels[~known]).mean()
        )
    assert accuracies[0] > 0.7 > 0.55 > accuracies[1]
