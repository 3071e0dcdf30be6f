"""The cluster that tfpipe starts by itself, and files that are still arriving."""

import os
import subprocess
import sys
from functools import partial

import dask
import distributed
import psutil
import pytest

from tests.cluster.support import family, listening, record, wait_for
from tfpipe.archive import find
from tfpipe.archive.listing import settled
from tfpipe.core.errors import WorkersLost
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.cluster.local import PARENT_VARIABLES
from tfpipe.workflow.cluster.worker import ENVIRONMENT
from tfpipe.workflow.study_file import load_study


def test_the_local_cluster_listens_on_loopback_only_and_leaves_nothing():
    before = set(listening(family(os.getpid())))
    with Cluster(workers=1) as cluster:
        (worker,) = cluster.run_all([os.getpid])
        opened = set(listening(family(os.getpid()))) - before
        assert listening(family(worker))
    assert {address.ip for address in opened} == {"127.0.0.1"}
    assert not psutil.pid_exists(worker)


def test_the_local_cluster_configures_no_other_dask_process_and_restores_the_environment(monkeypatch):
    def settings_of_dask():
        return {name: value for name, value in os.environ.items() if name.startswith("DASK_")}

    # Before 2026.3, every nanny sets DASK_PARENT to this process's id, for the titles of its workers.
    release = tuple(map(int, distributed.__version__.split(".")[:2]))
    expected = {"DASK_PARENT": str(os.getpid())} if release < (2026, 3) else {}
    for name in (*ENVIRONMENT, *PARENT_VARIABLES, *settings_of_dask(), "PYTHONHASHSEED"):
        monkeypatch.delenv(name, raising=False)
    before = dict(os.environ)
    with Cluster(workers=1) as cluster:
        assert cluster.run_all([partial(os.getenv, "OMP_NUM_THREADS")]) == ["1"]
        assert settings_of_dask() == expected
    assert dict(os.environ) == before


def test_local_workers_stay_quiet_under_a_script_that_sets_up_logging(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import logging\n"
        "from tfpipe.workflow.cluster.client import Cluster\n"
        "logging.basicConfig()\n"
        "if __name__ == '__main__':\n"
        "    with Cluster(workers=1) as cluster:\n"
        "        print(cluster.run_all([int]))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.stdout == "[0]\n"
    assert "distributed" not in done.stderr


def test_a_file_that_is_still_being_copied_waits_for_the_next_run(study, tmp_path, monkeypatch):
    growing, complete = (record(tmp_path / "archive", name) for name in ("fast/growing", "fast/complete"))
    growing.touch()
    complete.touch()
    look = partial(find, load_study(study).archive)
    with monkeypatch.context() as patch:
        patch.setattr("time.sleep", lambda _: growing.write_text(growing.read_text() + "0.5\n"))
        listing = settled(look, 600)
    assert [name for name, _ in listing.skipped] == ["fast/growing"]
    assert len(listing.entries) == 13
    assert len(settled(look, 0.01).entries) == 14


def test_a_run_whose_local_workers_do_not_come_back_ends():
    def lose_the_worker(cluster):
        cluster.client.cluster.scale(0)
        wait_for(lambda: not cluster.client.nthreads(), "the worker to end")
        cluster.run_all([int])

    with (
        dask.config.set({"tfpipe.wait-for-workers": "2s"}),
        pytest.raises(WorkersLost, match="did not come back"),
        Cluster(workers=1) as cluster,
    ):
        lose_the_worker(cluster)
