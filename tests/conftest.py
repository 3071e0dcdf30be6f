import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

gc.set_threshold(50_000)  # with so many libraries loaded, searching for cycles is slow
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

PROJECT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    folder = Path(os.environ.get("TFPIPE_DATA", PROJECT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public recordings are absent; set TFPIPE_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def scheduler():
    """The address of a real cluster of two worker processes, which saves each test starting its own."""
    from tfpipe.workflow.cluster.client import Cluster

    with Cluster(workers=2, memory_limit="2GB") as cluster:
        yield cluster.client.scheduler.address


@pytest.fixture(autouse=True)
def _quick_report(request, monkeypatch):
    """Drawing and explaining take most of a small run's time. Tests with the mark `report` keep them."""
    from tfpipe.report.page import Drawn

    if not request.node.get_closest_marker("report"):
        monkeypatch.setattr("tfpipe.report.scores.drawn", lambda _: Drawn(b"<svg/>", b"", 1))
        monkeypatch.setattr("tfpipe.report.page._svg", lambda _: b"<svg/>")
        monkeypatch.setattr("tfpipe.workflow.run.explaining.explain_methods", explain_methods)


def explain_methods(ingested, sweep, out):
    """As with `explain = 0`."""
