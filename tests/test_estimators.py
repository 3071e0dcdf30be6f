import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from tests import simulated
from tfpipe import estimators


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("name", estimators.__all__)
def test_scikit_learn_accepts_the_estimator(name):
    rounding = dict.fromkeys(
        ["check_methods_subset_invariance", "check_methods_sample_order_invariance"], "float32"
    )
    checks = check_estimator(getattr(estimators, name)(), expected_failed_checks=rounding)
    assert sum(check["status"] == "passed" for check in checks) > 30


@pytest.mark.parametrize(
    ("select", "reducer"),
    [
        ("points", "PCA"),
        ("points", "PLS"),
        ("bands", "PCA2D"),
        ("instants", "PLS2D"),
        ("bands", "FunctionalPLS"),
    ],
)
def test_a_pipeline_is_cloned_and_searched(select, reducer):
    values, folding = simulated.cubes()
    values += 3 * np.random.default_rng(0).standard_normal((3, *values.shape[1:]))[folding.labels]
    steps = (
        estimators.RelevanceSelector(select=select),
        getattr(estimators, reducer)(3),
        KNeighborsClassifier(3),
    )
    search = GridSearchCV(clone(make_pipeline(*steps)), {"relevanceselector__keep": [0.4, 1.0]}, cv=3)
    assert search.fit(values, folding.labels).best_score_ > 0.9


def test_selection_inside_a_pipeline_finds_nothing_in_noise_though_outside_it_does():
    random = np.random.default_rng(0)
    values, labels = random.standard_normal((120, 40, 50)), random.permutation(120) % 2
    selector, rest = (
        estimators.RelevanceSelector("correlation", 0.02),
        (estimators.PLS(2), KNeighborsClassifier(3)),
    )
    assert cross_val_score(make_pipeline(selector, *rest), values, labels).mean() < 0.64
    assert cross_val_score(make_pipeline(*rest), selector.fit_transform(values, labels), labels).mean() > 0.75


def test_cubes_of_another_shape_are_refused():
    values, _ = simulated.cubes()
    with pytest.raises(ValueError, match="shape"):
        estimators.PCA2D(2).fit(values).transform(values[..., :5])
