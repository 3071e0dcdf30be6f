from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
from distributed import KilledWorker
from distributed.client import ClosedClientError
from scipy.stats import binomtest
from sklearn import metrics
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from tests import simulated
from tfpipe.core.cubes import ArrayCubes
from tfpipe.evaluation.comparison import compare
from tfpipe.evaluation.folds import make_design
from tfpipe.evaluation.metrics import OutOfFoldIndex
from tfpipe.evaluation.nesting import Rule
from tfpipe.evaluation.significance import corrected_p
from tfpipe.evaluation.sweep import fit_method, sweep
from tfpipe.learn.classify import CLASSIFIERS
from tfpipe.learn.decide.decision import Predictions
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.learn.reduce import REDUCERS
from tfpipe.learn.relevance import MEASURES
from tfpipe.study import Evaluation
from tfpipe.study.methods import expand
from tfpipe.workflow.cluster.client import UnfitWorker

OF_CUBES = [name for name, reducer in REDUCERS.items() if not reducer.pooling]


def grid(*tables):
    return expand(list(tables), ["stft"])


def compared(values, labels, methods, average=1, **evaluation):
    rows = (
        pd.DataFrame({"record": np.arange(len(labels)), "subject": "", "label": labels})
        .astype(str)
        .assign(start=0.0)
    )
    design = make_design(rows, Evaluation(**{"folds": 5} | evaluation), [], nested=True)
    outcomes = {
        (key, number, training): outcome
        for number, folding in enumerate(design.foldings)
        for found in sweep(ArrayCubes(values), folding, design.trainings(number), methods)
        for (key, training), outcome in found.items()
    }
    return compare(
        OutOfFoldIndex(design, rows),
        Timeline.of(rows, 1),
        methods,
        outcomes,
        Rule(design.metric, average),
        True,
    )


def test_rows_and_the_nested_choice_equal_a_plain_loop_over_scikit_learn():
    values, folding = simulated.cubes(shape=(100, 1, 8, 10), classes=2)
    values += 1.5 * np.random.default_rng(1).standard_normal(values.shape)  # so that methods err and differ
    table = {"relevance": "f_ratio", "keep": [0.1, 0.5], "components": [2, 6], "neighbors": [1, 5]}
    methods, flat, labels = grid(table), values.reshape(100, -1).astype(float), folding.labels
    found = compared(values, labels, methods)
    design = found.trials.design

    def scores(method, training, test):
        steps = (
            SelectKBest(k=round(80 * method.keep)),
            PCA(method.used["components"]),
            KNeighborsClassifier(method.used["neighbors"]),
        )
        rows = design.foldings[0].rows(training)
        return make_pipeline(*steps).fit(flat[rows], labels[rows]).predict_proba(flat[test])

    truth = found.trials.index["truth"]
    for method, (_, row) in zip(methods, found.results.iterrows(), strict=True):
        called = [scores(method, s.training, design.tested(s)).argmax(axis=1) for s in design.splits]
        per_fold = [
            np.mean(own == labels[design.tested(s)]) for own, s in zip(called, design.splits, strict=True)
        ]
        called = np.concatenate(called)
        assert row["accuracy"] == pytest.approx(np.mean(per_fold))
        assert row["accuracy_sd"] == pytest.approx(np.std(per_fold, ddof=1))
        assert row["balanced_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(truth, called))
        assert row["sensitivity_1"] == pytest.approx(metrics.recall_score(truth, called))
        assert row["specificity_1"] == pytest.approx(metrics.recall_score(truth, called, pos_label=0))
        assert row["precision_1"] == pytest.approx(metrics.precision_score(truth, called))

    def inner_merit(method, split):
        tests = [design.foldings[0].rows(validation) for _, validation in split.inner]
        own = np.vstack([scores(method, t, test) for (t, _), test in zip(split.inner, tests, strict=True)])
        known = np.concatenate([labels[test] for test in tests])
        return np.sum(own.argmax(axis=1) == known), -metrics.brier_score_loss(known, own[:, 1])

    chosen = [max(methods, key=lambda method, s=split: inner_merit(method, s)) for split in design.splits]
    expected = np.vstack(
        [scores(m, s.training, design.tested(s)) for m, s in zip(chosen, design.splits, strict=True)]
    )
    np.testing.assert_allclose(found.calls["segment"].scores, expected, atol=1e-3)
    assert found.nested["roc_auc"] == pytest.approx(
        metrics.roc_auc_score(truth, found.calls["segment"].scores[:, 1])
    )
    low, high = found.nested["accuracy_interval"]
    accuracy = found.nested["accuracy"]
    assert 0.6 < accuracy < 0.95
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(accuracy * (1 - accuracy) / 100), rel=0.2)


def test_a_flawless_score_gets_the_exact_binomial_interval():
    values, folding = simulated.cubes(shape=(40, 1, 8, 10), classes=2)
    values = values + 1000 * values.std() * folding.labels[:, None, None, None].astype(np.float32)
    found = compared(values, folding.labels, grid({"components": [1, 2]}))
    assert found.nested["accuracy"] == 1
    assert found.nested["accuracy_interval"] == pytest.approx(
        list(binomtest(40, 40).proportion_ci()), abs=0.01
    )


EVERY_PART = grid(
    {"relevance": list(MEASURES), "keep": 0.5, "components": 3},
    {"relevance": "uncertainty", "keep": 0.6, "prune": 0.5, "reducer": OF_CUBES, "components": 2},
    {
        "scale": "power",
        "reducer": "none",
        "classifier": list(CLASSIFIERS),
        "trees": 5,
        "class_weight": "balanced",
    },
)


@pytest.mark.parametrize("method", EVERY_PART, ids=lambda method: method.describe())
def test_no_fitted_quantity_depends_on_the_held_out_fold(method):
    values, folding = simulated.cubes(shape=(60, 2, 7, 4))
    held_out = folding.fold == 3
    other = values.copy()
    other[held_out] = 20 + 3 * np.random.default_rng(1).standard_normal(other[held_out].shape)
    relabelled = replace(folding, labels=np.where(held_out, (folding.labels + 1) % 3, folding.labels))
    one, one_state = fit_method(ArrayCubes(values), folding, (0, 1, 2), method)
    two, two_state = fit_method(ArrayCubes(other), relabelled, (0, 1, 2), method)
    pairs = [(getattr(one, field.name), getattr(two, field.name)) for field in fields(one)]
    for first, second in [*pairs, *((one_state[name], two_state[name]) for name in one_state)]:
        np.testing.assert_allclose(first, second, atol=2e-4 * np.abs(first).max())


def test_sharing_statistics_lets_nothing_of_the_test_fold_into_its_inner_folds():
    values, folding = simulated.cubes(shape=(80, 2, 7, 4))
    other = values.copy()
    other[folding.fold == 3] += 4 * np.random.default_rng(1).standard_normal((20, 2, 7, 4)).astype(np.float32)
    trainings = dict.fromkeys([(0, 1), (0, 2), (1, 2), (0, 3), (1, 3), (1, 2, 3), (0, 2, 3)], True)
    methods = grid(
        {
            "relevance": ["uncertainty", "correlation"],
            "keep": 0.5,
            "reducer": OF_CUBES,
            "components": 3,
            "classifier": "lda",
        }
    )
    one, two = (
        {
            key: o
            for found in sweep(ArrayCubes(cubes), folding, trainings, methods)
            for key, o in found.items()
        }
        for cubes in (values, other)
    )
    for (key, training), outcome in one.items():
        untouched = folding.fold[~folding.rows(training)] != 3
        same = np.allclose(outcome.scores[untouched], two[key, training].scores[untouched], atol=2e-3)
        assert same == (3 not in training)


def test_noise_with_random_labels_scores_at_chance_after_selection():
    random = np.random.default_rng(0)
    values, labels = random.standard_normal((200, 1, 20, 30)).astype(np.float32), random.permutation(200) % 2
    table = {
        "relevance": ["uncertainty", "correlation"],
        "keep": 0.1,
        "reducer": ["pca", "pls", "pca2d", "pls2d"],
    }
    found = compared(values, labels, grid(table | {"components": 3}))
    assert found.results["accuracy"].between(0.38, 0.62).all()
    assert found.nested["accuracy"] == pytest.approx(0.5, abs=0.11)


def test_a_method_that_fails_is_a_row_with_its_reason_and_the_others_keep_theirs():
    values, folding = simulated.cubes()
    methods = grid({"relevance": "correlation", "threshold": [0.05, 5], "components": 3})
    found = compared(values, folding.labels, methods)
    assert found.results["accuracy"].notna().tolist() == [True, False]
    assert "reaches the threshold 5" in found.results["error"][1]
    assert found.ranking == methods[:1]


def test_a_clearly_worse_method_does_not_tie_and_its_axis_explains_the_variance():
    values, folding = simulated.cubes(shape=(150, 1, 7, 9))
    methods = grid({"reducer": "pca", "components": [1, 50], "classifier": ["lda", "ridge"]})
    found = compared(values, folding.labels, methods, average=2, folds=10)
    assert found.results["ties_with_best"].tolist() == [False, False, True, True]
    assert found.effects["axis"][0] == "components"
    assert found.effects["variance_share"][0] > 0.9
    assert [choice["splits"] for choice in found.nested["chosen"]] == [10, 10]


@pytest.mark.parametrize("place", ["total", "consume"])
@pytest.mark.parametrize("fault", [KilledWorker("pass", None, 3), UnfitWorker("unfit"), ClosedClientError()])
def test_a_fault_of_the_cluster_stops_the_sweep_and_fails_no_method(monkeypatch, place, fault):
    def fail(*_, **__):
        raise fault

    values, folding = simulated.cubes()
    monkeypatch.setattr(ArrayCubes, place, fail)
    methods = grid({"relevance": "correlation", "keep": [0.5, 1.0], "components": 2})
    with pytest.raises(type(fault)):
        list(sweep(ArrayCubes(values), folding, {(0, 1, 2): True}, methods))


@pytest.mark.parametrize("metric", ["balanced_accuracy", "macro_f1", "kappa", "roc_auc"])
def test_a_method_at_chance_does_not_tie_with_the_best_when_each_split_holds_one_class(metric):
    """Naming the commonest class is right for most subjects, and as often as the good method is."""
    random, labels = np.random.default_rng(0), np.repeat(np.arange(100) < 20, 3).astype(int)
    rows = pd.DataFrame({"record": np.arange(300), "subject": np.arange(300) // 3, "label": labels}).astype(
        str
    )
    evaluation = Evaluation(scheme="leave_one_subject_out", metric=metric)
    trials = OutOfFoldIndex(
        make_design(rows.assign(start=0.0), evaluation, [], False), rows.assign(start=0.0)
    )
    truth, per_split = trials.index["truth"].to_numpy(), []
    for margins in (truth - 0.5 + 0.6 * random.standard_normal(300), random.random(300) - 2):
        per_split.append(
            trials.per_split({"segment": Predictions(np.column_stack([-margins, margins]), margins > 0)})
        )
    assert corrected_p(np.diff(per_split, axis=0), 1 / 99)[0] < 0.01
