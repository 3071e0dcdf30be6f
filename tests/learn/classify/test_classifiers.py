"""Scores from plain arrays against the estimators that fitted them, and against definitions."""

import numpy as np
import pytest
from scipy.special import logit, softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression, RidgeClassifier, RidgeClassifierCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.class_weight import compute_sample_weight
from threadpoolctl import threadpool_limits

from tfpipe.core.errors import InputError
from tfpipe.core.sampling import draw
from tfpipe.learn.classify import CLASSIFIERS, Classification, Memo, fit_classifier, kernels, neighbors, score
from tfpipe.learn.classify.problem import Problem
from tfpipe.learn.classify.trees import train_booster


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    with threadpool_limits(1):
        yield


def blobs(classes):
    """Positive features of uneven, overlapping classes: 150 to train on, their labels, and 60 more."""
    random = np.random.default_rng(classes)
    labels = random.choice(classes, 210, p=np.array([6, 2, 1])[:classes] / [8, 9][classes - 2])
    features = np.exp(0.3 * (random.normal(size=(210, 5)) + 1.3 * np.eye(5)[labels])) * [1, 2, 3, 1, 2]
    return features[:150], labels[:150], features[150:]


def ours(known, labels, unseen, memo=None, **settings):
    state = fit_classifier(Classification.of(**settings), known, labels, memo)
    return score(settings["classifier"], state, unseen, labels.max() + 1, memo)


def standardised(known, unseen):
    scaler = StandardScaler().fit(known)
    return scaler.transform(known), scaler.transform(unseen)


both_sizes = pytest.mark.parametrize("classes", [2, 3])
both_weights = pytest.mark.parametrize("class_weight", [None, "balanced"])
ESTIMATORS = {
    "logistic": ({"c": 0.3}, lambda _: LogisticRegression(C=0.3, max_iter=500)),
    "lda": ({}, lambda priors: LinearDiscriminantAnalysis("lsqr", "auto", priors)),
    "naive_bayes": ({}, lambda priors: GaussianNB(priors=priors)),
    "mlp": (
        {"hidden": 2, "alpha": 3.0},
        lambda _: MLPClassifier((2,), "tanh", solver="lbfgs", alpha=3.0, max_iter=300, random_state=0),
    ),
    "tree": (
        {"pruning": 0.02},
        lambda _: DecisionTreeClassifier(
            criterion="entropy", min_samples_leaf=2, ccp_alpha=0.02, random_state=0
        ),
    ),
}


@both_sizes
@both_weights
@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_scores_are_scikit_learns_probabilities(name, classes, class_weight):
    known, labels, unseen = blobs(classes)
    settings, make = ESTIMATORS[name]
    scores = ours(known, labels, unseen, classifier=name, class_weight=class_weight or "none", **settings)
    known, unseen = standardised(known, unseen)
    model, weights = make(np.full(classes, 1 / classes) if class_weight else None), {}
    if class_weight and name not in ("lda", "naive_bayes"):
        weights = {"sample_weight": compute_sample_weight(class_weight, labels)}
    np.testing.assert_allclose(scores, model.fit(known, labels, **weights).predict_proba(unseen), atol=1e-4)


@both_sizes
@both_weights
@pytest.mark.parametrize("alpha", [None, 30.0])
def test_ridge_scores_are_its_margins(classes, class_weight, alpha):
    known, labels, unseen = blobs(classes)
    scores = ours(known, labels, unseen, classifier="ridge", alpha=alpha, class_weight=class_weight or "none")
    known, unseen = standardised(known, unseen)
    model = RidgeClassifier(alpha) if alpha else RidgeClassifierCV(np.logspace(-2, 5, 15))
    margins = model.set_params(class_weight=class_weight).fit(known, labels).decision_function(unseen)
    if classes == 2:
        np.testing.assert_allclose(logit(scores[:, 1]), 4 * margins, atol=1e-8)
    else:
        np.testing.assert_allclose(scores, softmax(4 * margins, axis=1), atol=1e-8)


@both_sizes
@both_weights
@pytest.mark.parametrize("precomputed", [0, 1000])
def test_svm_scores_couple_the_margins_of_libsvm(classes, class_weight, precomputed, monkeypatch):
    monkeypatch.setattr(kernels, "MOST_PRECOMPUTED", precomputed)
    known, labels, unseen = blobs(classes)
    scores = ours(
        known, labels, unseen, classifier="svm", c=2, gamma=0.5, class_weight=class_weight or "none"
    )
    known, unseen = standardised(known, unseen)
    model = SVC(C=2, gamma=0.5 / 5, class_weight=class_weight, decision_function_shape="ovo")
    margins = model.fit(known, labels).decision_function(unseen)
    if classes == 2:
        np.testing.assert_allclose(logit(scores[:, 1]), 3 * margins, atol=0.02)
    else:
        a, b, c = np.exp(3 * margins).T  # the odds of 0 to 1, 0 to 2, and 1 to 2
        coupled = 1 / (1 + np.column_stack([1 / a + 1 / b, a + 1 / c, b + c]))
        np.testing.assert_allclose(scores, coupled / coupled.sum(axis=1, keepdims=True), atol=0.005)


def divergence(p, q):
    p, q = p / p.sum(), q / q.sum()
    return sum((a - b) * np.log(a / b) for a, b in zip(p, q, strict=True))


@both_weights
@pytest.mark.parametrize(("name", "metric"), [("knn", "euclidean"), ("kl_knn", divergence)])
def test_neighbours_vote_as_scikit_learns(name, metric, class_weight):
    known, labels, unseen = blobs(3)
    scores = ours(
        known, labels, unseen[:15], classifier=name, neighbors=5, class_weight=class_weight or "none"
    )
    votes = (
        KNeighborsClassifier(5, metric=metric, algorithm="brute")
        .fit(known, labels)
        .predict_proba(unseen[:15])
    )
    votes /= np.bincount(labels) if class_weight else 1
    np.testing.assert_allclose(scores, votes / votes.sum(axis=1, keepdims=True), atol=1e-4)


@pytest.mark.parametrize("labels", [[0, 1], [1, 0]])
def test_a_tied_vote_goes_to_the_nearer_neighbour(labels):
    scores = ours(
        np.array([[0.0], [3.0]]), np.array(labels), np.array([[1.0]]), classifier="knn", neighbors=2
    )
    assert scores.argmax() == labels[0]


def test_divergences_are_their_defining_sum():
    known, labels, unseen = blobs(3)
    expected = [[divergence(p, q) for q in known[:9]] for p in unseen]
    np.testing.assert_allclose(neighbors.divergences(known[:9])(1e6 * unseen), expected, atol=1e-5)
    shares = known / known.sum(axis=1, keepdims=True)
    apart = [[-divergence(p, shares[labels == c].mean(axis=0)) for c in range(3)] for p in unseen]
    scores = ours(known, labels, unseen, classifier="kl_template")
    np.testing.assert_allclose(scores, softmax(apart, axis=1), atol=1e-5)


QUICK = {"trees": 5, "hidden": 2, "alpha": 1.0}


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_neither_the_unit_nor_a_missing_class_changes_the_scores(name):
    known, labels, unseen = blobs(2)
    plain = ours(known, labels, unseen, classifier=name, **QUICK)
    other = ours(known * 2.0**-20, 2 * labels, unseen * 2.0**-20, classifier=name, **QUICK)
    np.testing.assert_allclose(other, np.insert(plain, 1, 0, axis=1), atol=1e-6)
    np.testing.assert_allclose(plain.sum(axis=1), 1)


def test_sharing_a_memo_changes_nothing():
    known, labels, unseen = blobs(3)
    memo = Memo()
    for settings in (
        *({"classifier": "knn", "neighbors": k, "standardize": s} for k in (1, 40) for s in (False, True)),
        *({"classifier": "svm", "gamma": g, "standardize": s} for g in (1, 3) for s in (False, True)),
        *(
            {"classifier": "kernel_ridge", "landmarks": landmarks, **change}
            for landmarks in (30, 150)
            for change in ({}, {"gamma": 0.2}, {"emphasis": 0}, {"class_weight": "balanced"}, {"alpha": 2})
        ),
    ):
        alone = ours(known, labels, unseen, **settings)
        np.testing.assert_array_equal(ours(known, labels, unseen, memo, **settings), alone)


@pytest.mark.filterwarnings("error")
def test_reaching_the_limit_on_iterations_is_silent():
    known, labels, unseen = blobs(3)
    ours(known, labels, unseen, classifier="mlp", hidden=4, alpha=1e-4)


def test_unusable_training_sets_are_named():
    known, labels, _ = blobs(2)
    with pytest.raises(InputError, match="one class only"):
        fit_classifier(Classification.of(), known, 0 * labels)
    with pytest.raises(InputError, match="overflow"):
        fit_classifier(Classification.of(), known * np.inf, labels)


@both_sizes
def test_the_stored_trees_score_as_lightgbm_does(classes):
    known, labels, unseen = blobs(classes)
    settings = Classification.of(classifier="boosted_trees", trees=30, leaves=6, feature_share=0.5)
    sample_weight = 1.0 + (labels == 0)
    booster = train_booster(
        Problem(known, labels, classes, sample_weight / sample_weight.mean(), settings.options, Memo())
    )
    expected = booster.predict(unseen).reshape(len(unseen), -1)
    scores = score(
        "boosted_trees", fit_classifier(settings, known, labels, sample_weight=sample_weight), unseen, classes
    )
    assert expected.std(axis=0).min() > 0.02
    np.testing.assert_allclose(scores[:, -expected.shape[1] :], expected, atol=1e-9)


def test_trees_of_the_most_features_are_those_of_the_features_with_the_highest_f():
    known, labels, unseen = blobs(3)
    best = SelectKBest(k=3).fit(known, labels)
    keys = {"classifier": "boosted_trees", "trees": 10}
    of_all = fit_classifier(Classification.of(**keys, most_features=3), known, labels)
    of_best = fit_classifier(Classification.of(**keys), best.transform(known), labels)
    np.testing.assert_array_equal(
        score("boosted_trees", of_all, unseen, 3), score("boosted_trees", of_best, best.transform(unseen), 3)
    )


def test_boosting_can_split_on_a_rare_value_and_at_any_quantile():
    features = np.zeros((3000, 2), np.float32)
    features[:, 0] = np.random.default_rng(0).permutation(3000) ** 3.0
    features[100:122, 1] = 1
    labels = np.where(features[:, 1] == 1, 2, features[:, 0] > 700**3.0)
    fitted = fit_classifier(Classification.of(classifier="boosted_trees", trees=40), features, labels)
    is_right = score("boosted_trees", fitted, features, 3).argmax(axis=1) == labels
    assert is_right[labels == 2].all()
    assert is_right.mean() > 1 - 1 / 31


@pytest.mark.parametrize("name", ["logistic", "ridge", "kernel_ridge"])
def test_a_segment_that_stands_for_two_counts_as_two(name):
    known, labels, unseen = blobs(3)
    twice = np.r_[np.arange(len(labels)), np.flatnonzero(labels == 0)]
    share = len(labels) / len(twice)  # the weights are scaled to a mean of 1, and so is the penalty
    keys = {"classifier": name, "standardize": False, "emphasis": 0}
    weighted = fit_classifier(
        Classification.of(**keys, c=1 / share, alpha=share), known, labels, None, 1.0 + (labels == 0)
    )
    repeated = fit_classifier(Classification.of(**keys, c=1, alpha=1), known[twice], labels[twice])
    np.testing.assert_allclose(score(name, weighted, unseen, 3), score(name, repeated, unseen, 3), atol=5e-3)


def test_classifiers_of_one_table_may_each_draw_a_sample_of_their_own():
    known, labels, unseen = blobs(3)
    training, test = Memo(), Memo()
    for most in (None, 30, 60):
        settings, (rows, sample_weight) = (
            Classification.of(classifier="ridge", most_segments=most),
            draw(labels, most or len(labels)),
        )
        shared = score("ridge", fit_classifier(settings, known, labels, training), unseen, 3, test)
        alone = fit_classifier(
            Classification.of(classifier="ridge"), known[rows], labels[rows], None, sample_weight
        )
        np.testing.assert_array_equal(shared, score("ridge", alone, unseen, 3))
