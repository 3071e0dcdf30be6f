"""Weighted samples of a long archive: a row with a weight counts as so many rows."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from tfpipe.evaluation import scoring
from tfpipe.evaluation.folds import make_design
from tfpipe.evaluation.intervals import MOST_RESAMPLED, rate_intervals
from tfpipe.evaluation.subsample import STRETCH, choose_records, choose_stretches, label_counts
from tfpipe.evaluation.tally import Tally, Thinning
from tfpipe.learn.decide.decision import Decision, fit_decision
from tfpipe.learn.decide.events import Detector, ScoringRules, Spans, Truth, fit_detector
from tfpipe.learn.decide.rates import OperatingPoint
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.study import Evaluation
from tfpipe.workflow.spool import CsvRows, SpooledTable


def ward(seed, subjects=30, records=3, most=3000):
    """A row per segment. Runs of "fit" are rare, and some segments have no label."""
    random = np.random.default_rng(seed)
    tables = []
    for number in range(subjects * records):
        labels = np.full(random.integers(50, most), "calm", object)
        labels[: random.integers(20)] = ""
        if number % 4 == 0:
            labels[random.integers(20, len(labels) - 10) :][:10] = "fit"
        names = {"record": f"r{number:03}", "subject": f"s{number // records:03}"}
        tables.append(pd.DataFrame(names | {"start": np.arange(len(labels), dtype=float), "label": labels}))
    return pd.concat(tables, ignore_index=True)


def counted(table):
    return label_counts(table).merge(table[["record", "subject"]].drop_duplicates())


@pytest.mark.parametrize("seed", range(3))
def test_weights_count_as_repeated_rows(seed):
    random = np.random.default_rng(seed)
    truth = random.integers(3, size=300)
    scores = (random.dirichlet([1, 1, 1], 300) + 0.3 * np.eye(3)[truth]).round(1) / 1.5
    weights = random.integers(1, 9, 300)
    weighted = scoring.Tested(np.arange(300) // 10, truth, scores, scores.argmax(axis=1), weights)
    repeated = weighted._replace(weights=None).take(np.repeat(np.arange(300), weights))
    areas = [
        metrics.roc_auc_score(truth == each, scores[:, each], sample_weight=weights) for each in range(3)
    ]
    assert weighted.area() == pytest.approx(np.mean(areas))
    one, other = (scoring.diagnostic_accuracy(each, 1, 1) for each in (weighted, repeated))
    for key, value in other.items():
        assert one[key] == pytest.approx(value, abs=0.01 if key == "roc_auc_interval" else 1e-6), key


@pytest.mark.parametrize(
    "keys", [{}, {"scheme": "holdout"}, {"scheme": "leave_one_record_out"}, {"folds": 2}]
)
def test_counts_of_labels_give_the_folds_of_the_segments(keys):
    table = ward(0, subjects=12, most=200)
    table.loc[table["start"] == 30, "label"] = "fit"
    counts = counted(table)
    whole, short = (make_design(each, Evaluation(**keys), [], nested=True) for each in (table, counts))
    assert (short.splits, short.metric, short.sizes.tolist()) == (
        whole.splits,
        whole.metric,
        whole.sizes.tolist(),
    )
    for one, other in zip(whole.foldings, short.foldings, strict=True):
        assert dict(zip(table["record"], one.fold, strict=True)) == dict(
            zip(counts["record"], other.fold, strict=True)
        )


@pytest.mark.parametrize(
    ("seed", "keys"), [(0, {}), (1, {"repeats": 3}), (2, {"scheme": "leave_one_subject_out"})]
)
def test_a_sample_is_bounded_reaches_every_fold_and_adds_up_to_the_archive(seed, keys):
    table = ward(seed)
    counts = counted(table)
    design = make_design(counts, Evaluation(**keys), [], nested=True)
    quotas = choose_records(design, counts, 40_000)
    rows, sums = np.zeros((2, 3))
    for record, weight, most in quotas.itertuples(index=False):
        labels = pd.Index(design.classes).get_indexer(table["label"][table["record"] == record])
        kept, weights = choose_stretches(labels, most)
        rows += np.bincount(labels[kept] + 1, minlength=3)
        sums += np.bincount(labels[kept] + 1, weight * weights, 3)
    assert 25_000 < rows.sum() < 48_000 < len(table) / 2
    assert sums[1:] == pytest.approx(design.sizes, rel=0.2)
    assert rows[2] / design.sizes[1] > 1.5 * rows[1] / design.sizes[0]
    for folding in design.foldings:
        assert set(folding.fold[counts["record"].isin(quotas["record"])]) == set(folding.fold)


def test_the_labels_of_a_test_set_do_not_sway_the_sample_of_the_training_set():
    table = ward(0).assign(side=lambda table: np.where(table["subject"] < "s010", "test", "train"))
    samples = []
    for swapped in ({}, {"calm": "fit", "fit": "calm"}):
        labels = table["label"].mask(table["side"] == "test", table["label"].replace(swapped))
        counts = counted(table.assign(label=labels)).merge(table[["record", "side"]].drop_duplicates())
        design = make_design(counts, Evaluation(scheme="fixed", split_column="side"), [], nested=True)
        samples.append(choose_records(design, counts, 20_000).query("record >= 'r030'").to_dict("records"))
    assert samples[0] == samples[1]


def test_thinned_tests_keep_every_count_and_nearly_the_area():
    table = ward(0).assign(truth=lambda table: pd.Index(["calm", "fit"]).get_indexer(table["label"]))
    odds = np.random.default_rng(0).normal(3 * (table["truth"] == 1) - 2, 1.5)
    scores = np.column_stack([1 / (1 + np.exp(odds)), 1 / (1 + np.exp(-odds))])
    tally = Tally.of(0, table, scores, Decision(), Thinning.to(4000, len(table), 90))
    tests = tally.tests.assign(predicted=tally.calls.predicted)
    table = table.assign(predicted=scores.argmax(axis=1), score=scores[:, 1]).query("truth >= 0")
    keys = ["record", "truth", "predicted"]
    assert len(tests) < 4000
    assert tests.groupby(keys)["weight"].sum().to_dict() == table.groupby(keys).size().to_dict()
    area = metrics.roc_auc_score(tests["truth"], tally.calls.scores[:, 1], sample_weight=tests["weight"])
    assert area == pytest.approx(metrics.roc_auc_score(table["truth"], table["score"]), abs=0.001)


def test_a_decision_and_a_detector_from_a_sample_hold_for_the_archive():
    """The sample has a tenth of the background, and all the events."""
    random = np.random.default_rng(0)
    count = 200_000
    onsets = np.arange(900, count, 2560)
    labels = np.isin(np.arange(count), onsets[:, None] + np.arange(8)) * 1
    odds = random.normal(4 * labels - 2, 1.2)
    scores = np.column_stack([1 / (1 + np.exp(odds)), 1 / (1 + np.exp(-odds))])[None]
    whole = Timeline(np.zeros(count, int), np.zeros(count, int), np.arange(count, dtype=float), 1.0)
    rows, weights = choose_stretches(labels, 400 * STRETCH)
    sample = Timeline(whole.record[rows], whole.subject[rows], whole.start[rows], 1.0, weights)
    assert labels[rows].sum() == labels.sum()

    point = OperatingPoint(1, "specificity", 0.95)
    decision = fit_decision(scores[:, rows], sample, labels[rows], "accuracy", False, point)
    calls = decision(scores, whole)["segment"]
    assert calls.scores[:, 1].mean() == pytest.approx(labels.mean(), rel=0.15)
    assert calls.predicted[labels == 0].mean() == pytest.approx(0.05, abs=0.005)

    rules = ScoringRules(tolerance_before=2, tolerance_after=2, merge_within=2)
    marked = Spans.of([(0, onset, onset + 8) for onset in onsets])
    truth = Truth(marked, np.array([count]), Spans.of([(0, 0, count)]), rules)
    sampled = truth.sampled(sample, 1.0)
    assert sampled.total_seconds(sampled.scored) == pytest.approx(count)
    detector = fit_detector(Detector(1, 1.0), scores[0, rows], sample, sampled, most_false=20)
    _, false, found = truth.match(detector(scores[0], whole))
    assert false.sum() * 86_400 / count < 30
    assert found.mean() > 0.9


def test_spans_within_others():
    spans = Spans.of([(0, 1, 9), (0, 20, 21), (1, 0, 3), (2, 0, 5)])
    within = spans.within(Spans.of([(0, 0, 2), (0, 4, 5), (0, 8, 20), (2, 1, 30)]))
    assert np.column_stack(within).tolist() == [[0, 1, 2], [0, 4, 5], [0, 8, 9], [2, 1, 5]]


def test_thousands_of_subjects_in_groups_get_the_binomial_interval():
    subjects = 4 * MOST_RESAMPLED
    counts = np.zeros((subjects, 2, 2))
    number = np.arange(subjects)
    counts[number, number % 2, (number % 2) ^ (number % 5 == 0)] = 1 + number * 1e-9
    margin = 1.96 * np.sqrt(0.8 * 0.2 / subjects)
    assert rate_intervals(counts, 1)["accuracy"] == pytest.approx([0.8 - margin, 0.8 + margin], abs=0.002)


def test_a_spooled_table_comes_out_in_order_whatever_its_names():
    names = sorted(['a"b', "line\nbreak", "NA", "007", "x,y", "é"])
    table = pd.DataFrame({"record": np.repeat(names, 3), "start": np.random.default_rng(0).random(18)})
    spooled = SpooledTable()
    for some in (names[1::2], [], names[::2]):
        spooled.add(CsvRows.of(table[table["record"].isin(some)]))
    pd.testing.assert_frame_equal(spooled.read(), table, check_exact=True)
    assert spooled.read(["NA"])["start"].tolist() == table["start"][table["record"] == "NA"].tolist()
