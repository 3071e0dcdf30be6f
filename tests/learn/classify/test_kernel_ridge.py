"""Kernel ridge regression against scikit-learn's parts, in float64."""

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.feature_selection import f_classif
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight

from tfpipe.learn.classify import Classification, fit_classifier, kernels, score

RANDOM = np.random.default_rng(0)
LABELS = RANDOM.permutation(np.repeat([0, 1, 2], [130, 60, 10]))
KNOWN = (RANDOM.normal(size=(200, 12)) + 2 * np.eye(12)[LABELS]).astype(np.float32) + 5
UNSEEN = RANDOM.normal(5, 1.3, (40, 12)).astype(np.float32)


def fit(features=KNOWN, labels=LABELS, **settings):
    return fit_classifier(Classification.of(classifier="kernel_ridge", **settings), features, labels)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
@pytest.mark.parametrize(("landmarks", "shared"), [(200, 0), (50, 0), (50, 10**6)])
def test_scores_are_those_of_ridge_on_the_kernels_features(landmarks, shared, class_weight, monkeypatch):
    monkeypatch.setattr(kernels, "BLOCK", 1500)
    monkeypatch.setattr(kernels, "MOST_SHARED", shared)
    state = fit(gamma=0.7, alpha=0.3, landmarks=landmarks, class_weight=class_weight or "none")
    scaler = StandardScaler().fit(KNOWN.astype(float))
    known, unseen = (scaler.transform(rows.astype(float)) * state["gains"] for rows in (KNOWN, UNSEEN))
    mapping = Nystroem(gamma=0.7, n_components=landmarks).fit(state["centres"].astype(float))
    weights = compute_sample_weight(class_weight, LABELS)
    model = Ridge(0.3).fit(mapping.transform(known), np.eye(3)[LABELS], weights)
    expected = softmax(4 * model.predict(mapping.transform(unseen)), axis=1)
    np.testing.assert_allclose(score("kernel_ridge", state, UNSEEN, 3), expected, atol=2e-3)


@pytest.mark.parametrize("emphasis", [0, 0.5, 2])
def test_features_count_by_their_correlation_ratio(emphasis):
    f = f_classif(KNOWN.astype(float), LABELS)[0]
    expected = np.sqrt(2 * f / (2 * f + 197)) ** emphasis
    np.testing.assert_allclose(
        fit(emphasis=emphasis)["gains"], expected / np.linalg.norm(expected), rtol=1e-3
    )


def test_landmarks_are_training_segments_and_include_a_rare_class():
    state = fit(landmarks=50)
    known = (KNOWN - state["centre"]) * state["factor"] * state["gains"]
    rows = [np.flatnonzero(np.isclose(known, centre).all(axis=1)).item() for centre in state["centres"]]
    assert np.bincount(LABELS[np.unique(rows)]).tolist() == [20, 20, 10]


@pytest.mark.parametrize("landmarks", [50, 200])
def test_constant_and_repeated_segments_are_no_trouble(landmarks):
    flat = np.ones((200, 3), np.float32)
    scores = score("kernel_ridge", fit(flat, landmarks=landmarks), flat[:1], 3)
    np.testing.assert_allclose(scores[0], softmax(4 * np.array([0.65, 0.3, 0.05])), atol=1e-4)
    repeated = np.eye(3, dtype=np.float32)
    scores = score("kernel_ridge", fit(repeated[LABELS], landmarks=landmarks), repeated, 3)
    assert np.diag(scores).min() > 0.9
