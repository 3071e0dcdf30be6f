import numpy as np
import pytest
from sklearn.linear_model import Ridge

from tfpipe.learn.classify.linear import PENALTIES, RidgeOptions, held_out_errors
from tfpipe.learn.classify.problem import Memo, Problem


@pytest.mark.parametrize("width", [4, 40, 300])
def test_the_held_out_errors_are_those_of_fitting_each_fold_anew(width):
    random = np.random.default_rng(width)
    subjects, labels = random.integers(12, size=120), np.arange(120) % 3
    features = (random.standard_normal((120, width)) + 0.3 * labels[:, None] + 5).astype(np.float32)
    weights = random.uniform(0.5, 1.5, 120)
    targets = 2 * np.eye(3)[labels] - 1
    expected = np.zeros(len(PENALTIES))
    for test in (subjects % 5 == fold for fold in range(5)):
        for index, penalty in enumerate(PENALTIES):
            model = Ridge(penalty).fit(features[~test].astype(float), targets[~test], weights[~test])
            expected[index] += weights[test] @ np.square(model.predict(features[test]) - targets[test]).sum(
                axis=1
            )
    problem = Problem(features, labels, 3, weights, RidgeOptions(), Memo())
    np.testing.assert_allclose(held_out_errors(problem, subjects), expected, rtol=1e-5)
