import pytest

from tests.cluster.support import Processes, make_study


@pytest.fixture
def study(tmp_path):
    return make_study(tmp_path)


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started
