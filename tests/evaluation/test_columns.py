"""The archive's columns: scores by them, those that give the label away, and folds that hold one apart."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import balanced_accuracy_score

from tfpipe.core.errors import InputError
from tfpipe.evaluation.columns import groupings
from tfpipe.evaluation.folds import make_design
from tfpipe.evaluation.metrics import OutOfFoldIndex, reliability
from tfpipe.evaluation.significance import shuffled_labels
from tfpipe.evaluation.subgroups import predictive_columns, scores_by_column
from tfpipe.learn.decide.decision import Predictions
from tfpipe.study import Evaluation


def people(seed=0, count=60):
    """Three segments each. The site goes with the label, and so does the day; the rest is chance."""
    random, ill = np.random.default_rng(seed), np.arange(count) % 2
    astray = np.arange(count) % 30 < 4
    table = {
        "subject": [f"s{n:02}" for n in range(count)],
        "label": np.where(ill, "ill", "well"),
        "Site": np.where(ill ^ astray, "north", "south"),
        "recorded": [f"{1 + 2 * (n % 3) + own:02}.03.2021 {n % 24}:{n:02}" for n, own in enumerate(ill)],
        "age": random.integers(20, 90, count).astype(str),
        "sex": random.choice(["f", "m", ""], count),
        "bed": [f"b{n}" for n in range(count)],
    }
    table = pd.DataFrame(table).loc[np.arange(count).repeat(3)].reset_index(drop=True)
    return table.assign(record=table["subject"], start=np.tile([0.0, 1, 2], count), _row=0)


def named(table):
    found = predictive_columns(make_design(table, Evaluation(), [], False), groupings(table))
    return {each["column"]: each["balanced_accuracy"] for each in found}


def test_a_site_and_a_day_that_go_with_the_label_are_named():
    assert named(people()) == {"recorded": 1, "Site": pytest.approx(52 / 60)}


def test_a_column_that_is_blank_for_a_class_is_told_from_a_site():
    table = people().drop(columns="recorded")
    table["grade"] = np.where(table["label"] == "ill", "II", "")
    found = predictive_columns(make_design(table, Evaluation(), [], False), groupings(table))
    assert {each["column"]: each["blank_for_a_class"] for each in found} == {"grade": True, "Site": False}


def test_a_period_in_which_no_two_dates_are_alike_is_named():
    table = people().drop(columns=["Site", "recorded"])
    days = pd.to_timedelta(table.index // 3 + 400 * (table["label"] == "ill"), "D")
    assert named(table.assign(date=(pd.Timestamp("2019-01-01") + days).astype(str))) == {"date (range)": 1}


def test_columns_that_are_chance_are_seldom_named():
    assert sum(len(named(people(seed).drop(columns=["Site", "recorded"]))) for seed in range(25)) <= 2


def test_no_value_that_is_held_apart_is_in_both_training_and_test():
    table = people()
    for column, days in (("site", 2), ("recorded", 6)):
        design = make_design(table, Evaluation(hold_apart=column), [], True)
        values = table["Site"] if column == "site" else table["recorded"].str[:10]
        assert len(design.splits) == days
        for split in design.splits:
            trained = design.foldings[split.folding].rows(split.training)
            assert not set(values[trained]) & set(values[design.tested(split)])


def test_what_cannot_be_held_apart_says_why():
    for values, words in (
        (people()["label"], "one of its values only"),
        (people()["start"], "same subjects"),
    ):
        with pytest.raises(InputError, match=words):
            make_design(
                people().assign(site=values.astype(str)).drop(columns="Site"),
                Evaluation(hold_apart="site"),
                [],
                True,
            )


def test_scores_by_column_are_scikit_learns():
    table, random = people(), np.random.default_rng(1)
    trials = OutOfFoldIndex(design := make_design(table, Evaluation(), [], False), table)
    tested, scores = (
        table.iloc[np.concatenate([design.tested(own) for own in design.splits])],
        random.dirichlet([1, 1], 180),
    )
    found = scores_by_column(trials, Predictions(scores, scores.argmax(axis=1)), groupings(table)).set_index(
        ["column", "value"]
    )
    assert list(found.index.unique("column")) == ["Site", "recorded", "age (range)", "sex"]
    assert found.loc["age (range)", "subjects"].between(12, 18).all()
    for value, own in (("f", tested["sex"] == "f"), ("unknown", tested["sex"] == "")):
        expected = balanced_accuracy_score(trials.index["truth"][own.to_numpy()], scores.argmax(axis=1)[own])
        assert found.loc[("sex", value), "balanced_accuracy"] == pytest.approx(expected)


def test_the_calibration_curve_is_scikit_learns():
    from sklearn.calibration import calibration_curve

    scores = np.random.default_rng(2).random(500)
    member = np.random.default_rng(3).random(500) < scores**2
    np.testing.assert_allclose(
        reliability(member, scores)[["observed", "score"]].T, calibration_curve(member, scores, n_bins=10)
    )


def test_shuffled_labels_keep_the_structure_of_the_study():
    nights = pd.DataFrame({"subject": "n", "record": "n", "label": ["", *["ill"] * 5, *["well"] * 44]})
    pairs = pd.DataFrame(
        {
            "subject": [f"p{n // 4}" for n in range(80)],
            "record": [f"r{n // 2}" for n in range(80)],
            "label": ["ill", "ill", "well", "well"] * 20,
        }
    )
    table = pd.concat([people(), pairs, nights], ignore_index=True)
    after = table.assign(label=shuffled_labels(table, np.random.default_rng(0)))
    assert after["label"].value_counts().equals(table["label"].value_counts())
    assert (after[:260].groupby("record")["label"].nunique() == 1).all()
    assert (after[180:260].groupby("subject")["label"].nunique() == 2).all()
    assert (after["label"][260], np.count_nonzero(np.diff(after["label"][261:] == "ill"))) in (
        ("", 1),
        ("", 2),
    )
    assert all(
        (after["label"] != table["label"])[own].any()
        for own in (slice(180), slice(180, 260), slice(260, None))
    )
