"""Every interval holds the true value in at least 92% of simulated studies."""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import binomtest
from sklearn import metrics

from tfpipe.evaluation.intervals import area_interval, rate_intervals
from tfpipe.learn.decide.rates import area_influence, confusions, rates, roc_auc
from tfpipe.workflow.stages.discriminant import leave_out, performance
from tfpipe.workflow.stages.protocol import StageSettings

STUDIES = 200


@pytest.fixture(autouse=True)
def _quicker(monkeypatch):
    monkeypatch.setattr("tfpipe.evaluation.intervals.RESAMPLES", 400)
    monkeypatch.setattr("tfpipe.evaluation.intervals.AREA_BINS", 32)


def cohort(random, sizes, segments, effect, personal):
    """Subjects, labels and scores. The share `personal` of the noise's variance is the subject's own."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    counts = random.integers(*segments, len(labels), endpoint=True)
    subjects = np.repeat(np.arange(len(labels)), counts)
    noise = np.sqrt(personal) * random.standard_normal((len(labels), len(sizes)))[subjects]
    noise += np.sqrt(1 - personal) * random.standard_normal(noise.shape)
    return subjects, labels[subjects], noise + effect * np.eye(len(sizes))[labels[subjects]]


def all_intervals(subjects, labels, scores):
    counts = confusions(subjects, labels, scores.argmax(axis=1), scores.shape[1])
    return rate_intervals(counts) | {"roc_auc": area_interval(subjects, labels, scores)}


def assert_covered(studies, truth):
    for name in studies[0]:
        low, high = np.array([study[name] for study in studies]).T
        assert np.mean((low <= truth[name]) & (truth[name] <= high)) >= 0.92, name


@pytest.mark.parametrize(
    ("sizes", "segments", "effect", "personal"),
    [
        ((100, 5), (1, 1), 1.2, 1),
        ((100, 5), (1, 1), 2.0, 1),
        ((100, 5), (1, 30), 1.5, 0.8),
        ((40, 10, 3), (5, 5), 2.0, 0.5),
        ((4, 4), (20, 20), 1.0, 0.9),
        ((60, 60), (1, 3), 0.0, 0.5),
    ],
)
def test_coverage_also_for_rare_classes(sizes, segments, effect, personal):
    random = np.random.default_rng(0)
    _, labels, scores = cohort(random, np.multiply(sizes, 2000), (1, 1), effect, personal)
    truth = rates(metrics.confusion_matrix(labels, scores.argmax(axis=1))) | {
        "roc_auc": ndtr(effect / 2**0.5)
    }
    studies = [all_intervals(*cohort(random, sizes, segments, effect, personal)) for _ in range(STUDIES)]
    assert_covered(studies, truth)


@pytest.mark.parametrize("effect", [0, 0.12, 0.25])
def test_coverage_of_cross_validation_where_the_folds_depend_on_each_other(effect):
    """The truth is the mean score of the procedure."""
    random, labels, studies, found = np.random.default_rng(0), np.arange(200) % 2, [], []
    fold = np.arange(200) // 20
    for _ in range(STUDIES):
        values, margins = random.standard_normal((200, 30)) + effect * labels[:, None], np.empty(200)
        for test in (fold == number for number in range(10)):
            means = [values[~test & (labels == label)].mean(axis=0) for label in (0, 1)]
            margins[test] = (values[test] - np.mean(means, axis=0)) @ (means[1] - means[0])
        studies.append(all_intervals(np.arange(200), labels, np.column_stack([-margins, margins])))
        area = roc_auc(labels, np.column_stack([-margins, margins]))
        found.append(rates(confusions(labels * 0, labels, margins > 0, 2)[0]) | {"roc_auc": area})
    assert_covered(studies, {name: np.mean([each[name] for each in found]) for name in studies[0]})


@pytest.mark.parametrize("effect", [0, 0.5])
@pytest.mark.long
def test_coverage_of_the_stages_leave_one_out(effect):
    random, labels, studies = np.random.default_rng(0), np.repeat([0, 1, 2], [11, 10, 6]), []
    for _ in range(STUDIES // 4):
        table = random.standard_normal((27, 12)) @ random.standard_normal((12, 60)) + random.normal(
            size=(27, 60)
        )
        table[:, :6] += 4 * effect * labels[:, None]
        scores = [
            leave_out([table], labels, StageSettings(), table[:, :1], [row]).honest for row in range(27)
        ]
        studies.append(performance(np.vstack(scores), labels, np.arange(27)))
    truth = np.mean([study["accuracy"] for study in studies]) if effect else 1 / 3
    assert_covered([{"accuracy": study["accuracy_interval"]} for study in studies], {"accuracy": truth})


@pytest.mark.parametrize("right", [0, 7, 19, 20])
def test_for_independent_subjects_it_is_clopper_and_pearsons(right, monkeypatch):
    monkeypatch.setattr("tfpipe.evaluation.intervals.RESAMPLES", 40_000)
    labels = np.arange(20) % 2
    counts = confusions(np.arange(20), labels, np.where(np.arange(20) < right, labels, 1 - labels), 2)
    assert rate_intervals(counts, 1)["accuracy"] == pytest.approx(
        binomtest(right, 20).proportion_ci(), abs=0.005
    )


def test_many_subjects_give_a_narrow_interval():
    found = all_intervals(*cohort(np.random.default_rng(0), (1000, 1000), (1, 1), 1.2, 1))
    assert np.ptp(found["balanced_accuracy"]) < 0.05
    assert np.ptp(found["roc_auc"]) < 0.06


def test_a_segments_influence_on_the_roc_area_is_what_leaving_it_out_changes():
    _, labels, scores = cohort(np.random.default_rng(0), (90, 60, 50), (1, 1), 1, 1)
    without = [roc_auc(np.delete(labels, row), np.delete(scores, row, 0)) for row in range(200)]
    np.testing.assert_allclose(
        area_influence(labels, scores), roc_auc(labels, scores) - np.array(without), rtol=0.05, atol=1e-4
    )
