import numpy as np
import pytest
from sklearn.linear_model import Ridge, RidgeClassifier, RidgeClassifierCV
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from tfpipe.learn.classify import Classification, fit_classifier
from tfpipe.learn.classify.linear import PENALTIES


@pytest.mark.parametrize("width", [30, 200])
def test_ridge_chooses_its_penalty_on_subjects_that_are_left_out(width):
    """People differ far more than their segments, so that single segments would choose another."""
    random, subjects = np.random.default_rng(0), np.repeat(np.arange(20), 6)
    labels = subjects // 10
    features = random.standard_normal((20, width))[subjects] + 0.1 * random.standard_normal((120, width))
    features[:, :5] += 0.8 * labels[:, None]
    targets, folds = 2.0 * labels - 1, PredefinedSplit(subjects % 5)
    errors = [
        np.square(cross_val_predict(Ridge(a), features, targets, cv=folds) - targets).sum() for a in PENALTIES
    ]
    best = PENALTIES[np.argmin(errors)]
    assert best != RidgeClassifierCV(PENALTIES).fit(features, labels).alpha_
    settings = Classification.of(classifier="ridge", standardize=False)
    weights = fit_classifier(settings, features, labels, subjects=subjects)["weights"]
    np.testing.assert_allclose(
        weights[:, 1], 2 * np.ravel(RidgeClassifier(best).fit(features, labels).coef_), rtol=1e-6
    )


@pytest.mark.parametrize("alpha", [1e-4, 1000])
def test_float32_features_give_the_weights_of_float64_under_any_penalty(alpha):
    """The features are nearly collinear, so that float32 products would not do for the small penalty."""
    random = np.random.default_rng(0)
    features = np.float32(random.normal(size=(1500, 1)) + 1e-3 * random.normal(size=(1500, 40)))
    labels = (features[:, 0] + random.normal(size=1500) > 0).astype(int)
    settings = Classification.of(classifier="ridge", alpha=alpha, standardize=False)
    expected = 2 * np.ravel(RidgeClassifier(alpha).fit(features.astype(float), labels).coef_)
    np.testing.assert_allclose(
        fit_classifier(settings, features, labels)["weights"][:, 1], expected, rtol=1e-3
    )
