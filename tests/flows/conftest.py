"""Prefect runs in child processes only, with a home of its own and its analytics off."""

import os

import pytest

import tfpipe
from tests.cluster.support import Processes, make_study
from tfpipe_flows.settings import DEFAULTS


@pytest.fixture(scope="session")
def offline(tmp_path_factory):
    """The environment of a Prefect that has no server configured. Its database is made once."""
    return DEFAULTS | {"PREFECT_HOME": tmp_path_factory.mktemp("prefect"), "PREFECT_API_URL": ""}


@pytest.fixture(scope="session")
def direct(tmp_path_factory):
    """A folder with a study of windows, and with its results from a run without Prefect."""
    folder = tmp_path_factory.mktemp("direct")
    study = make_study(folder)
    study.write_text(study.read_text() + "[segments]\nseconds = 2\n")
    tfpipe.run(study, out=folder, workers=1)
    return folder


@pytest.fixture(autouse=True)
def no_settings_of_the_user(monkeypatch):
    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def study(tmp_path):
    return make_study(tmp_path)


@pytest.fixture
def processes(tmp_path, offline):
    with Processes(tmp_path, **offline) as started:
        yield started
