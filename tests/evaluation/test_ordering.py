import numpy as np
import pandas as pd
import pytest

from tfpipe import InputError
from tfpipe.evaluation.folds import make_design
from tfpipe.evaluation.ordering import record_order
from tfpipe.study import Evaluation


def order_of(values):
    """The records' names run against their values."""
    records = {f"r{9 - number}": value for number, value in enumerate(values)}
    return record_order(records, [list(records)], "when")


@pytest.mark.parametrize(
    "values",
    [
        ["-1.5", "-1", "0.25", "0.5", "2", "1e1"],
        ["0,25", "0,5", "10"],
        ["day 0.25", "day 0.5", "day 9", "day 10"],
        ["28/02/2021", "01/03/2021", "15/01/2022"],
        ["02/28/2021", "03/01/2021", "01/15/2022"],
        ["09.02.2021", "01.03.2021", "02.01.2022"],
        ["31.12.99", "01.01.00"],
        ["2021.3.9", "2021.3.10", "2021.11.2"],
        ["2021-03-09 9:30", "2021-03-09 10:00"],
        ["2021-03-09T10:00+02:00", "2021-03-09T09:00Z"],
        ["9 Feb 2021", "1 April 2021", "02-Jan-2022"],
        ["Feb 9, 2021", "Apr 1, 2021"],
        ["3/13/2021 12:10 AM", "3/13/2021 11:00 AM", "3/13/2021 1:00 PM"],
        ["s1_28-02-2021", "s1_01-03-2021"],
    ],
)
def test_values_are_ordered_as_people_mean_them(values):
    order = order_of(values)
    assert [order.ranks[f"r{9 - number}"] for number in range(len(values))] == list(range(len(values)))
    assert ", ".join(values) in order.note
    assert order.warnings == []


def test_dates_that_can_be_read_two_ways_are_refused_only_if_it_matters():
    with pytest.raises(InputError, match="day first, or as dates, month first"):
        order_of(["01/02/2021", "02/01/2021"])
    assert order_of(["01/02/2021", "02/03/2021"]).ranks == {"r9": 0, "r8": 1}


@pytest.mark.parametrize("values", [["pre", "post"], ["3 days", "2 weeks"], ["1", "1.0"]])
def test_an_order_that_the_alphabet_decides_is_warned_of(values):
    assert "the alphabet decides" in order_of(values).warnings[0]


def test_three_small_numbers_in_a_name_are_no_date():
    names = ["01-01-02", "01-02-01"]
    assert record_order(dict(zip(names, names, strict=True)), [names], "record").ranks[names[0]] == 0


def test_the_later_records_are_tested():
    table = pd.DataFrame(
        {
            "record": list("abcd"),
            "subject": "s",
            "label": list("xyxy"),
            "dose": ["0.5", "0.75", "0.25", "0.125"],
        }
    )
    design = make_design(table, Evaluation(scheme="earlier_to_later", order_column="dose"), [], nested=True)
    assert design.tested(design.splits[0]).tolist() == [0, 1]


@pytest.mark.parametrize("scheme", ["kfold", "holdout", "leave_one_subject_out"])
def test_two_subjects_with_both_classes_can_be_split(scheme):
    number = np.arange(12)
    table = pd.DataFrame({"record": number, "subject": number // 6, "label": number % 2}).astype(str)
    design = make_design(table, Evaluation(scheme=scheme), [], nested=True)
    assert {(len(design.tested(split)), split.inner) for split in design.splits} == {(6, ())}
