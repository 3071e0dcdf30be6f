import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tfpipe.core.errors import InputError
from tfpipe.evaluation.folds import make_design
from tfpipe.study import Evaluation


def table(seed=0, subjects=24, mixed=False):
    random = np.random.default_rng(seed)
    subject = np.repeat(np.arange(subjects), random.integers(4, 9, subjects))
    label = np.arange(len(subject)) % 3 if mixed else subject % 3
    columns = {"record": np.arange(len(subject)) // 2, "subject": subject, "label": label}
    rows = pd.DataFrame(columns).astype(str)
    return rows.assign(
        record=rows["subject"] + "/" + rows["record"], set=np.where(subject < 6, "Test", "train")
    )


SCHEMES = [
    {"folds": 2},
    {"folds": 3},
    {"folds": 8, "repeats": 2},
    {"scheme": "holdout", "repeats": 3, "test_share": 0.25},
    {"scheme": "leave_one_subject_out"},
    {"scheme": "fixed", "split_column": "SET"},
]


@given(st.integers(0, 999), st.booleans(), st.sampled_from(SCHEMES), st.booleans())
def test_no_fold_divides_a_group_and_no_inner_fold_touches_the_test(seed, mixed, scheme, known):
    rows = table(seed, mixed=mixed)
    if not known and scheme.get("scheme") != "leave_one_subject_out":
        rows["subject"] = ""
    design = make_design(rows, Evaluation(seed=seed, **scheme), [], nested=True)
    for folding in design.foldings:
        assert rows.assign(fold=folding.fold).groupby(design.unit)["fold"].nunique().max() == 1
    for split in design.splits:
        assert len(design.tested(split))
        assert sorted(fold for _, validation in split.inner for fold in validation) == list(split.training)
        for training, validation in split.inner:
            assert set(training) <= set(split.training) - set(validation)
    if scheme.get("scheme") in (None, "leave_one_subject_out"):
        tested = np.concatenate([design.tested(split) for split in design.splits])
        assert (np.bincount(tested) == scheme.get("repeats", 1)).all()


def test_folds_are_stratified_differ_between_repeats_and_share_their_inner_fits():
    rows = pd.DataFrame({"record": np.arange(500), "subject": "", "label": np.arange(500) % 5 // 2}).astype(
        str
    )
    design = make_design(rows, Evaluation(repeats=2), ["2", "absent"], nested=True)
    assert design.classes == ["2", "0", "1"]
    assert all(np.bincount(design.labels[design.tested(s)]).tolist() == [10, 20, 20] for s in design.splits)
    assert (design.foldings[0].fold != design.foldings[1].fold).mean() > 0.8
    assert len(design.trainings(0)) == 10 + 15


def test_default_folds_shrink_to_the_smallest_class_and_uneven_classes_are_balanced():
    rows = table(subjects=12)
    design = make_design(rows, Evaluation(), [], nested=False)
    assert (len(design.splits), design.metric) == (4, "accuracy")
    uneven = rows.assign(label=np.where(rows["subject"].isin(["0", "1"]), "rare", "common"))
    assert make_design(uneven, Evaluation(), [], nested=False).metric == "balanced_accuracy"


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"label": "a"}, {}, "one class only"),
        ({}, {"folds": 9}, "9 folds, but class '0' has 8 subjects"),
        ({"subject": ""}, {"scheme": "leave_one_subject_out"}, "no subjects are known"),
        ({}, {"scheme": "fixed", "split_column": "sets"}, "Did you mean 'set'"),
        (
            {"set": lambda rows: np.where(rows.index % 2, "train", "test")},
            SCHEMES[-1],
            "subject '0' is in both",
        ),
    ],
)
def test_a_design_that_cannot_work_is_refused(change, settings, message):
    with pytest.raises(InputError, match=message):
        make_design(table().assign(**change), Evaluation(**settings), [], nested=True)


@pytest.mark.parametrize("scheme", ["leave_one_record_out", "earlier_to_later"])
def test_within_subjects_no_fit_sees_another_subject_or_its_test_records(scheme):
    rows = [(f"{who}{run}", who, label) for who in "ab" for run in (1, 2, 3, 10) for label in ("x", "y", "")]
    table = pd.DataFrame(rows, columns=["record", "subject", "label"])
    design = make_design(table, Evaluation(scheme=scheme), [], True)
    for split in design.splits:
        folding, tested = design.foldings[split.folding], table.iloc[design.held_out(split)]
        for training in (split.training, *(own for own, _ in split.inner)):
            trained = table[folding.rows(training)]
            assert set(trained["subject"]) == set(tested["subject"]) != {"a", "b"}
            assert not set(trained["record"]) & set(tested["record"])
    tested = table["record"][np.concatenate([design.held_out(split) for split in design.splits])]
    assert sorted(tested) == sorted(table["record"] if scheme[0] == "l" else ["a3", "a10", "b3", "b10"] * 3)
