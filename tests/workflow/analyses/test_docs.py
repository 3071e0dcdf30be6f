from pathlib import Path

import pytest

from tfpipe.workflow.stages.protocol import FORMS, StageRule, StageSettings
from tfpipe.workflow.stationarity.options import StationaritySettings
from tfpipe.workflow.study_file import load_study

PROJECT = Path(__file__).parents[3]


@pytest.mark.parametrize(
    ("page", "keys"),
    [
        ("stages", [*StageSettings.model_fields, *StageRule.model_fields, *(f'"{form}"' for form in FORMS)]),
        ("stationarity", list(StationaritySettings.model_fields)),
    ],
)
def test_every_key_has_a_row(page, keys):
    text = (PROJECT / "docs/reference" / f"{page}.md").read_text()
    assert [key for key in keys if f"\n| `{key}` |" not in text] == []


@pytest.mark.parametrize("name", ["stationarity-bonn", "stationarity-apnea"])
def test_the_examples_compare_both_parts_under_each_weighting(name):
    grid = load_study(PROJECT / "examples" / f"{name}.toml").grid()
    assert len({(method.part, method.weighting) for method in grid if method.part != "whole"}) == 6
