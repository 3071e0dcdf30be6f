"""A program written against a release keeps working. Never rewrite a file here: add one for a new release."""

import json
from pathlib import Path

import numpy as np
import pytest

import tfpipe
from tests.cluster.support import Processes
from tests.release import interface
from tests.simulated import PROJECT
from tfpipe import tfr
from tfpipe.features.pooling import POOLINGS
from tfpipe.formats import FORMATS
from tfpipe.learn.classify import CLASSIFIERS
from tfpipe.learn.reduce import REDUCERS
from tfpipe.learn.relevance import MEASURES
from tfpipe.study.methods import method_keys
from tfpipe.workflow.study_file import StudyFile
from tfpipe_flows.settings import DEFAULTS

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))}


def lost(part, today):
    """What any release had in that part of its interface, and today's lacks."""
    return [
        loss
        for version, pinned in RELEASES.items()
        for loss in interface.lost(pinned.get(part, {}), today, version)
    ]


def study_keys():
    names = {
        "format": FORMATS,
        "relevance": MEASURES,
        "reducer": [*REDUCERS, *POOLINGS, *POOLINGS.aliases],
        "classifier": CLASSIFIERS,
    }
    return {
        "study": interface.keys(StudyFile.model_fields),
        "methods": interface.keys(method_keys()),
        "kinds": {name: interface.keys(kind.options.model_fields) for name, kind in tfr.KINDS.items()},
        "names": {key: dict.fromkeys(registry) for key, registry in names.items()},
    }


def test_commands_and_flags():
    assert lost("commands", interface.commands()) == []


def test_functions_and_estimators():
    assert lost("functions", interface.functions()) == []
    assert issubclass(tfpipe.InputError, ValueError)


def test_study_keys():
    assert lost("keys", study_keys()) == []


def test_flows_and_their_entry_points(tmp_path):
    script = "import json; from tests.release import interface; json.dump(interface.flows(), open('f', 'w'))"
    (tmp_path / "describe.py").write_text(script)
    with Processes(tmp_path, **DEFAULTS, PREFECT_HOME=tmp_path, PYTHONPATH=PROJECT) as processes:
        processes.finish("describe")
    assert lost("flows", json.loads((tmp_path / "f").read_text())) == []


@pytest.mark.report
def test_files_with_their_keys_and_columns(tmp_path, scheduler):
    today = interface.outputs(tmp_path, scheduler)
    # A method shows only the options that it has, and another of the default's methods may win.
    for summary in (today["default"]["summary.json"], today["returned"]["default"]):
        summary["best"]["method"] |= today["default"]["results.csv"]
    assert lost("outputs", today) == []


@pytest.mark.report
def test_the_objects_that_are_returned(tmp_path):
    today = interface.objects(tmp_path)
    # `settings` has the keys that a study gave. Those of 0.2's `compare` named a table in a temporary folder.
    today["Result.summary"]["settings"]["archive"] |= RELEASES["0.2.0"]["objects"]["Result.summary"][
        "settings"
    ]["archive"]
    assert lost("objects", today) == []


def test_a_plan_takes_the_options_of_its_kind():
    signal = np.random.default_rng(0).normal(size=256)
    plan = tfr.plan("stft", tfr.KINDS["stft"].options(freqs=9, times=4), 256, 64)
    expected = tfpipe.transform(signal, 64, freqs=9, times=4)
    np.testing.assert_array_equal(plan(signal), expected)
    assert (plan.frequency.tolist(), plan.time.tolist(), plan.units) == (
        expected.frequency.values.tolist(),
        expected.time.values.tolist(),
        expected.units,
    )


def test_a_loss_is_noticed_and_an_addition_is_not():
    before = {"--out": {"default": None, "choices": {"a": None}}}
    assert (
        interface.lost(before, {"--out": {"default": None, "choices": {"a": None, "b": None}}, "-x": {}})
        == []
    )
    assert len(interface.lost(before, {"--out": {"default": "here", "choices": {}}})) == 2
