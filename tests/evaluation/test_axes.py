"""The share of variance that each axis of a grid gets."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from tfpipe.evaluation.comparison import axis_effects


def shares(table):
    found = axis_effects(table, list(table.columns[:-1]), "score").drop_duplicates("axis").set_index("axis")
    return found["variance_share"].to_dict(), found["varies_with"].to_dict()


def grid():
    table = pd.DataFrame(product("abc", "xy", range(4)), columns=["one", "two", "three"])
    return table.assign(score=np.random.default_rng(0).normal(size=24) + 2 * (table["one"] == "a"))


def test_in_a_full_grid_it_is_the_analysis_of_variance():
    table = grid()
    expected = {
        axis: table.groupby(axis)["score"].transform("mean").var() / table["score"].var()
        for axis in table.columns[:3]
    }
    assert shares(table) == (pytest.approx(expected), dict.fromkeys(expected, ""))


@pytest.mark.parametrize("copies", [1, 4])
def test_axes_that_vary_together_divide_one_share(copies):
    table = grid()
    alone = shares(table)[0]
    for number in range(copies):
        table.insert(0, f"copy{number}", table["one"].str.upper())
    found, partners = shares(table)
    assert found["one"] == pytest.approx(alone["one"] / (1 + copies), rel=0.3 if copies > 1 else 1e-9)
    assert (sum(found.values()), found["two"]) == pytest.approx((sum(alone.values()), alone["two"]))
    assert "copy0" in partners["one"]
