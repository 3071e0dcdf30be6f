"""The intervals of a fitted model and of a pair of them, and the operating point, in simulation."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit

from tfpipe.evaluation import scoring
from tfpipe.learn.decide.rates import OperatingPoint, called

STUDIES = 150


@pytest.fixture(autouse=True)
def _quicker(monkeypatch):
    monkeypatch.setattr("tfpipe.evaluation.intervals.RESAMPLES", 400)
    monkeypatch.setattr("tfpipe.evaluation.intervals.AREA_BINS", 32)


def two_models(random, subjects, prevalence, most_segments):
    """Their errors are alike within a subject, and partly the same in both."""
    group = np.repeat(np.arange(subjects), random.integers(1, most_segments + 1, subjects))
    truth = (random.random(subjects) < prevalence).astype(int)[group]
    shared = 0.7 * random.standard_normal(subjects)[group] + 0.4 * random.standard_normal(len(group))
    models = []
    for effect in (1.6, 1.0):
        scores = expit(
            1.5 * (effect * (truth - 0.5) + shared + 0.6 * random.standard_normal(len(group))) - 0.3
        )
        models.append(scoring.Tested(group, truth, np.column_stack([1 - scores, scores]), (scores > 0.5) * 1))
    return models


def figures(one, other):
    paired = {f"paired {key}": value for key, value in scoring.paired_differences(one, other).items()}
    overall = scoring.overall_scores(one) | scoring.overall_intervals(one, 1)
    return overall | scoring.diagnostic_accuracy(one, 1, 1) | paired


def coverage(subjects, prevalence, most_segments, studies=STUDIES):
    random = np.random.default_rng(0)
    truth = figures(*two_models(random, 100_000 // most_segments, prevalence, most_segments))
    results = [figures(*two_models(random, subjects, prevalence, most_segments)) for _ in range(studies)]
    shares = {}
    for key in (key for key in truth if not key.endswith("_interval")):
        low, high = np.array([result[f"{key}_interval"] for result in results]).T
        shares[key] = np.mean(((low <= truth[key]) & (truth[key] <= high))[np.isfinite(low)])
    return shares


@pytest.mark.parametrize(
    "cohort", [(80, 0.3, 1), (40, 0.5, 2), pytest.param((150, 0.08, 1), marks=pytest.mark.long)]
)
def test_every_interval_holds_the_true_value_in_92_of_100_studies(cohort):
    assert {key: share for key, share in coverage(*cohort).items() if share < 0.92} == {}


def test_the_calibration_line_is_statsmodels():
    tested, _ = two_models(np.random.default_rng(1), 200, 0.3, 1)
    found = scoring.diagnostic_accuracy(tested, 1, 1)
    odds = logit(tested.scores[:, 1])
    slope = sm.GLM(tested.truth, sm.add_constant(odds), sm.families.Binomial()).fit()
    intercept = sm.GLM(tested.truth, np.ones(200), sm.families.Binomial(), offset=odds).fit()
    assert found["calibration_slope"] == pytest.approx(slope.params[1])
    assert found["calibration_intercept"] == pytest.approx(intercept.params[0])
    assert found["calibration_slope_interval"] == pytest.approx(slope.conf_int()[1], rel=0.1)


def test_classes_that_do_not_overlap_have_no_slope():
    truth = np.arange(20) % 2
    scores = np.eye(2)[truth] * 0.6 + np.linspace(0.1, 0.3, 20)[:, None]
    assert np.isnan(
        scoring.diagnostic_accuracy(scoring.Tested(np.arange(20), truth, scores, truth), 1, 1)[
            "calibration_slope"
        ]
    )


@pytest.mark.parametrize("rate", ["sensitivity", "specificity"])
@pytest.mark.parametrize("classes", [2, 3])
def test_an_operating_point_holds_on_new_cases(rate, classes):
    random = np.random.default_rng(0)

    def cases(count):
        labels = random.integers(classes, size=count)
        scores = np.exp(random.standard_normal((count, classes)) + np.eye(classes)[labels])
        return scores / scores.sum(axis=1, keepdims=True), labels

    scores, labels = cases(5000)
    reached = []
    for _ in range(200):
        offsets = OperatingPoint(1, rate, 0.9).offsets(*cases(150), np.zeros(classes))
        is_right = (called(scores, offsets) == 1) == (labels == 1)
        reached.append(is_right[(labels == 1) == (rate == "sensitivity")].mean())
    assert 0.895 < np.mean(reached) < 0.93
