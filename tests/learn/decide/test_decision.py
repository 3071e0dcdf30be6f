import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, softmax
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

from tfpipe.learn.decide.decision import Decision, fit_blend, fit_decision, log_odds
from tfpipe.learn.decide.rates import merit
from tfpipe.learn.decide.timeline import Timeline, unit_labels, unit_quantiles


def timeline_of(subjects, records, segments):
    count = subjects * records * segments
    index = np.arange(count)
    return Timeline(index // segments, index // (records * segments), 2.0 * (index % segments), 2.0)


def scores_of(odds):
    return np.stack([expit(-odds), expit(odds)], axis=-1)


def opinion(labels, distance, seed):
    """The log likelihood ratio of a measurement whose class means lie `distance` deviations apart."""
    return distance * (distance * (labels - 0.5) + np.random.default_rng(seed).normal(size=len(labels)))


@given(st.integers(0, 1000), st.integers(2, 5))
def test_the_metrics_are_scikit_learns(seed, classes):
    random = np.random.default_rng(seed)
    truth = np.r_[np.arange(classes), random.integers(classes, size=20)]
    scores = softmax(random.integers(3, size=(len(truth), classes)) + np.eye(classes)[truth], axis=1)
    called = scores.argmax(axis=1)
    expected = {
        "accuracy": metrics.accuracy_score(truth, called),
        "balanced_accuracy": metrics.balanced_accuracy_score(truth, called),
        "macro_f1": metrics.f1_score(truth, called, average="macro"),
        "kappa": metrics.cohen_kappa_score(truth, called),
        "roc_auc": metrics.roc_auc_score(np.eye(classes)[truth], scores),
    }
    assert {name: merit(name, truth, scores, called) for name in expected} == pytest.approx(expected)


@given(st.integers(0, 1000), st.integers(1, 30))
def test_means_over_time_and_quantiles_stay_within_their_record(seed, steps):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"record": random.choice(list("abc"), 40), "subject": "", "start": 2.0 * random.permutation(60)[:40]}
    )
    table = table.sort_values(["record", "start"], ignore_index=True)
    timeline, values = Timeline.of(table, 2), random.normal(size=(40, 2))
    near = (abs(timeline.start[:, None] - timeline.start) <= 2 * steps) & (
        timeline.record[:, None] == timeline.record
    )
    np.testing.assert_allclose(
        timeline.around(values, steps), near @ values / near.sum(axis=1, keepdims=True), atol=1e-12
    )
    expected = (
        pd.DataFrame(values)
        .groupby(timeline.record)
        .apply(lambda group: group.quantile(0.9, interpolation="nearest"))
    )
    np.testing.assert_array_equal(unit_quantiles(timeline.record, values, 0.9), expected)


def test_a_units_label():
    assert unit_labels(np.array([0, 0, 1, 1, 2, 3, 3]), np.array([1, -1, 0, 1, -1, 0, 0])).tolist() == [
        1,
        -1,
        -1,
        0,
    ]


def test_a_blend_is_a_logistic_regression_that_never_turns_an_opinion_round():
    labels = (np.arange(6000) % 5 == 0).astype(int)
    odds = np.array([opinion(labels, 1.5, 1) / 2, 1.2 * opinion(labels, 1, 2), -opinion(labels, 0.5, 3)])
    blend = fit_blend(log_odds(scores_of(odds)), labels, np.arange(6000) // 10, np.full(3, 1 / 3))
    expected = LogisticRegression(C=1e6).fit(odds[:2].T, labels)
    np.testing.assert_allclose(blend.weights, [*expected.coef_[0], 0], atol=0.04)
    assert np.diff(blend.bias) == pytest.approx(expected.intercept_, abs=0.03)


def test_one_odd_patient_sets_neither_the_weights_nor_the_thresholds():
    timeline = timeline_of(12, 1, 400)
    labels = (np.arange(4800) % 10 == 0).astype(int)
    odd = timeline.subject == 0
    labels[odd] = np.arange(400) % 5 > 0
    odds = np.array([opinion(labels, 3, seed) - 2.2 for seed in (1, 2)])
    odds[0, odd] -= 14
    decision = fit_decision(scores_of(odds), timeline, labels, "macro_f1", smooth=False)
    weights = decision.blends["members"].weights
    assert weights[0] > 0.6 * weights[1]
    called = decision(scores_of(odds), timeline)["segment"].predicted
    assert metrics.f1_score(labels[~odd], called[~odd]) > 0.9


@pytest.mark.parametrize("metric", ["accuracy", "balanced_accuracy", "macro_f1", "kappa"])
def test_distorted_scores_become_probabilities_with_the_best_threshold(metric):
    timeline, labels = timeline_of(2000, 1, 10), (np.random.default_rng(0).random(20_000) < 0.08).astype(int)
    true, new = (opinion(labels, 1.5, seed) + np.log(0.08 / 0.92) for seed in (1, 2))
    decision = fit_decision(scores_of(0.4 * true - 1)[None], timeline, labels, metric, smooth=True)
    scores, called = decision(scores_of(0.4 * new - 1)[None], timeline)["segment"]
    assert np.abs(scores[:, 1] - expit(new)).mean() < 0.01
    best = max(merit(metric, labels, scores, (new > cut).astype(int)) for cut in np.linspace(-4, 1, 51))
    assert merit(metric, labels, scores, called) > best - 0.015


@pytest.mark.parametrize(("run", "gain"), [(1, 0), (25, 0.15)])
def test_smoothing_is_learnt_where_labels_last(run, gain):
    timeline, labels = (
        timeline_of(20, 1, 300),
        np.repeat(np.random.default_rng(0).integers(2, size=6000 // run), run),
    )
    known, new = (scores_of(opinion(labels, 1, seed))[None] for seed in (1, 2))
    right = [
        np.mean(
            fit_decision(known, timeline, labels, "accuracy", smooth)(new, timeline)["segment"].predicted
            == labels
        )
        for smooth in (False, True)
    ]
    assert right[1] >= right[0] + gain - 0.005


def test_a_finding_in_one_of_a_subjects_records_is_enough():
    timeline = timeline_of(200, 4, 10)
    labels = (timeline.subject % 3 == 0).astype(int)
    audible = labels * (timeline.record % 4 == 0)
    known, new = (scores_of(opinion(audible, 1.2, seed))[None] for seed in (1, 2))
    decision = fit_decision(known, timeline, labels, "balanced_accuracy", smooth=False)
    plain, learnt = (each(new, timeline)["subject"] for each in (Decision(), decision))
    assert metrics.balanced_accuracy_score(labels, plain.predicted) < 0.55
    assert metrics.balanced_accuracy_score(labels, learnt.predicted) > 0.9
    assert (
        metrics.roc_auc_score(labels, learnt.scores[:, 1])
        > metrics.roc_auc_score(labels, plain.scores[:, 1]) + 0.02
    )


@pytest.mark.parametrize("metric", ["balanced_accuracy", "macro_f1", "kappa"])
@pytest.mark.parametrize("labels", [[0, 0, 0, 0], [0, 2, -1, -1], [0, 0, 2, 2], [1, 0, 2, 0]])
def test_a_handful_of_flawless_or_wrong_scores_give_a_finite_decision(metric, labels):
    timeline, scores = timeline_of(2, 1, 2), np.eye(3)[[0, 0, 2, 2]][None]
    for calls in fit_decision(scores, timeline, np.array(labels), metric, True)(scores, timeline).values():
        np.testing.assert_allclose(calls.scores.sum(axis=1), 1)


def test_records_of_one_label_teach_no_smoothing():
    timeline = timeline_of(40, 1, 100)
    labels = timeline.record % 2
    decision = fit_decision(scores_of(opinion(labels, 4, 1))[None], timeline, labels, "accuracy", smooth=True)
    event = (np.abs(np.arange(100) - 50) < 2).astype(int)
    called = decision(scores_of(8.0 * (2 * event - 1))[None], timeline_of(1, 1, 100))["segment"].predicted
    np.testing.assert_array_equal(called, event)
