import numpy as np
from sklearn import metrics

from tfpipe.evaluation.metrics import curves


def test_curves_equal_scikit_learn_with_tied_scores():
    random = np.random.default_rng(0)
    member = random.random(200) < 0.3
    scores = np.round(member + random.standard_normal(200), 1)
    false, true, precision = curves(member, scores)
    np.testing.assert_allclose([false, true], metrics.roc_curve(member, scores, drop_intermediate=False)[:2])
    np.testing.assert_allclose(precision, metrics.precision_recall_curve(member, scores)[0][::-1])
