"""Scoring events, against SzCORE's own package; and choosing a detector."""

import numpy as np
import pytest
from scipy import stats
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from tfpipe.evaluation.detection import event_intervals, event_rates, exact_intervals
from tfpipe.learn.decide.events import Detector, ScoringRules, Spans, Truth, fit_detector, scored_spans
from tfpipe.learn.decide.timeline import Timeline

SHORT = {"tolerance_before": 0, "tolerance_after": 0, "merge_within": 0}


def truth_of(rows, seconds, **rules):
    whole = Spans.of([(record, 0, length) for record, length in enumerate(seconds)])
    return Truth(Spans.of(rows), np.array(seconds, float), whole, ScoringRules(**rules))


def random_events(random, seconds, usual):
    edges = np.cumsum(0.2 + random.exponential(usual, 60) * random.choice([0.2, 1, 4], 60)).round(
        random.integers(1, 4)
    )
    return [(onset, end) for onset, end in edges.reshape(-1, 2).tolist() if end < seconds][
        : random.integers(30)
    ]


@pytest.mark.parametrize("seed", range(40))
def test_scores_are_timescorings(seed):
    random = np.random.default_rng(seed)
    rules, usual = [({}, 90), (SHORT, 2), ({"min_overlap": 0.3, "merge_within": 20, "split_over": 100}, 60)][
        seed % 3
    ]
    seconds = random.integers(20 * usual, 90 * usual, 3).tolist()
    marked, called = ([random_events(random, length, usual) for length in seconds] for _ in range(2))
    truth = truth_of(
        [(record, *each) for record, spans in enumerate(marked) for each in spans], seconds, **rules
    )
    detections, false, found = truth.match(
        Spans.of([(n, *each) for n, spans in enumerate(called) for each in spans])
    )
    given = truth.rules
    parameters = EventScoring.Parameters(
        given.tolerance_before, given.tolerance_after, given.min_overlap, given.split_over, given.merge_within
    )
    for record, length in enumerate(seconds):
        theirs = EventScoring(
            *(Annotation(spans[record], 10, 10 * length) for spans in (marked, called)), parameters
        )
        in_record = truth.events.record == record
        counts = in_record.sum(), found[in_record].sum(), false[detections.record == record].sum()
        assert counts == (theirs.refTrue, theirs.tp, theirs.fp)
        rates = list(event_rates([*counts, length / 3600]).values())
        np.testing.assert_allclose(rates, [theirs.f1, theirs.sensitivity, theirs.precision, theirs.fpRate])


def test_an_event_in_time_that_was_not_scored_is_missed_and_delays_count_from_the_onset():
    truth = truth_of([(0, 100, 120), (0, 400, 420), (0, 700, 720)], [1000])
    gap = Truth(truth.marked, truth.seconds, Spans.of([(0, 0, 390), (0, 430, 1000)]), truth.rules)
    detections = Spans.of([(0, 104, 110), (0, 432, 436), (0, 690, 720)])
    np.testing.assert_array_equal(truth.delays(truth.match(detections)), [4, 32, -10])
    assert (gap.match(detections).found.tolist(), gap.scored_seconds.tolist()) == ([True, False, True], [960])


def timeline_of(starts, step=1.0):
    return Timeline(np.zeros(len(starts), int), np.zeros(len(starts), int), np.asarray(starts, float), step)


def test_the_steps_of_a_detector():
    scores = np.array([0, 0.4, 0.9, 0.4, 0, 0.4, 0, 0.9, 0, 0.9, 0.9, 0.9])
    probabilities, timeline = np.column_stack([1 - scores, scores]), timeline_of([*range(11), 20])

    def events(window=1.0, **rule):
        return np.column_stack(Detector(1, window, **rule)(probabilities, timeline)[1:]).tolist()

    assert events() == [[2, 3], [7, 8], [9, 11], [20, 21]]
    assert events(release=0.3)[0] == [1, 4]
    assert events(merging=1.5, least_duration=2) == [[7, 11]]
    assert events(smoothing=1) == [[2, 3], [8, 11], [20, 21]]
    assert events(window=3.0)[0] == [3, 4]
    assert np.column_stack(scored_spans(timeline, 1.0, np.array([21.9]))[1:]).tolist() == [
        [0, 11],
        [20, 21.9],
    ]


def noisy_scores(seed, strength):
    random, onsets = np.random.default_rng(seed), np.arange(50, 20_000, 200)
    inside = np.isin(np.arange(20_000), onsets[:, None] + np.arange(8))
    scores = 1 / (1 + np.exp(3 - strength * inside - random.normal(size=len(inside))))
    truth = truth_of([(0, onset, onset + 8) for onset in onsets.tolist()], [20_000], **SHORT)
    return np.column_stack([1 - scores, scores]), timeline_of(np.arange(20_000)), truth


def rates_on_new_data(strength, most_false=None):
    detector = fit_detector(Detector(1, 1.0), *noisy_scores(0, strength), most_false)
    probabilities, timeline, truth = noisy_scores(1, strength)
    _, false, found = truth.match(detector(probabilities, timeline))
    return event_rates([len(found), found.sum(), false.sum(), 20_000 / 3600])


def test_a_chosen_detector_holds_on_new_data_and_follows_a_limit():
    assert rates_on_new_data(2.0)["f1"] > 0.9
    few, many = rates_on_new_data(0.9, 20), rates_on_new_data(0.9, 400)
    assert few["false_alarms_per_day"] < 50 < many["false_alarms_per_day"] < 550
    assert few["sensitivity"] < many["sensitivity"]


def test_an_alarm_that_never_stops_is_not_chosen():
    assert rates_on_new_data(0.0)["f1"] < 0.2


def test_exact_intervals_are_scipys():
    found = exact_intervals(np.array([20, 17, 5, 48]))
    np.testing.assert_allclose(found["sensitivity"], stats.binomtest(17, 20).proportion_ci())
    np.testing.assert_allclose(found["false_alarms_per_day"], stats.chi2.ppf([0.025, 0.975], [10, 12]) / 4)


@pytest.mark.parametrize("subjects", [6, 30])
def test_intervals_cover_the_truth_when_subjects_differ(subjects):
    random, covered = np.random.default_rng(0), []
    truth = event_rates([10, 7, 6, 24])
    for _ in range(150):
        events = random.poisson(10, subjects)
        found, false = (
            random.binomial(events, random.beta(3.5, 1.5, subjects)),
            random.poisson(random.gamma(2, 3, subjects)),
        )
        intervals = event_intervals(np.column_stack([events, found, false, np.full(subjects, 24)]))
        covered.append([low <= truth[name] <= high for name, (low, high) in intervals.items()])
    assert np.mean(covered, axis=0).min() >= 0.88
