"""`dask scheduler` and `dask worker` as processes of their own, and what can go wrong with them."""

import os
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import dask
import fsspec
import pytest
import xarray
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

import tfpipe
from tests.cluster.support import PATIENCE, Processes, free_port, record, wait_for
from tfpipe.cli import main
from tfpipe.core.errors import WorkersLost
from tfpipe.workflow.cluster.client import IN_FLIGHT, KILLER, Call, Cluster, SchedulerAway, tapering
from tfpipe.workflow.executor import execute
from tfpipe.workflow.options import Options


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with Processes(folder, TRIGGER=folder / "trigger") as processes:
        _, address = processes.scheduler(DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES=1)
        for name in ("first", "second"):
            processes.worker(address, name, "--preload", Path(__file__).with_name("mishaps.py"))
        with Client(address, set_as_default=False) as client:
            yield SimpleNamespace(address=address, client=client, trigger=folder / "trigger")


@pytest.fixture
def remote(started):
    wait_for(lambda: len(started.client.nthreads()) == 2, "just the two workers")
    return started


def test_workers_killed_in_ingestion_and_in_the_sweep_change_nothing(remote, study, tmp_path):
    tfpipe.run(study, out=tmp_path / "calm", scheduler=remote.address)
    before, waiting = set(remote.client.nthreads()), ["Computing cubes", "Comparing methods"]

    def set_trigger(stage, done, total):
        if stage in waiting:
            assert not remote.trigger.exists(), "no worker died during ingestion"
            waiting.remove(stage)
            remote.trigger.touch()
        elif stage == "Fitting the model":
            assert not remote.trigger.exists(), "no worker died during the sweep"

    summary = execute(
        "run", study, Options(out=tmp_path / "rough", scheduler=remote.address), set_trigger
    ).summary
    assert not waiting
    assert before - set(remote.client.nthreads())
    assert (summary["computed"], summary["skipped"]) == (12, [])
    calm, rough = tmp_path / "calm", tmp_path / "rough"
    for name in ("results.csv", "predictions.csv", "model.tfpipe"):
        assert (rough / name).read_bytes() == (calm / name).read_bytes()
    cubes = [xarray.open_zarr(out / "store.zarr", group="stft") for out in (calm, rough)]
    xarray.testing.assert_identical(*cubes)


def test_a_recording_that_kills_its_worker_is_skipped_alone(remote, study, tmp_path):
    record(tmp_path / "archive", "fast/poison")
    summary = tfpipe.ingest(study, out=tmp_path / "out", scheduler=remote.address)
    assert summary["skipped"] == [{"record": "fast/poison", "reason": KILLER}]
    assert summary["computed"] == 12


def test_other_work_that_keeps_killing_workers_ends_with_a_remedy(remote, tmp_path):
    poison = str(tmp_path / "poison.txt")
    with pytest.raises(WorkersLost, match="memory"), Cluster(scheduler=remote.address) as cluster:
        cluster.run_all([lambda: open(poison).close()])


def test_plain_workers_get_the_settings_of_local_ones(remote):
    def settings(dask_worker):
        import threadpoolctl

        threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        profiling = any(name.startswith("profile") for name in dask_worker.periodic_callbacks)
        return threads, dask_worker.memory_manager.memory_pause_fraction, profiling

    with Cluster(scheduler=remote.address) as cluster:
        assert list(cluster.client.run(settings).values()) == [({1}, False, False)] * 2


def test_tasks_in_flight_are_bounded(remote):
    taken = []
    calls = ((taken.append(number), Call(int)) for number in range(50))
    with Cluster(scheduler=remote.address) as cluster:
        ahead = [len(taken) - done for done, _ in enumerate(cluster.as_done(calls), 1)]
    assert (len(ahead), max(ahead)) == (50, 2 * IN_FLIGHT)


def test_workers_that_cannot_see_the_archive_are_named(remote, study, tmp_path, capsys):
    root = f"memory://{tmp_path.name}"  # exists in this process alone
    fsspec.filesystem("memory").put(str(tmp_path / "archive"), root, recursive=True)
    flags = ["--root", root, "--out", str(tmp_path / "out"), "--settle", "0", "--scheduler", remote.address]
    assert main(["ingest", str(study), *flags]) == 2
    message = capsys.readouterr().err
    assert all(
        text in message for text in ("worker first", "worker second", f"cannot see the archive, {root}")
    )


def test_a_worker_of_another_version_is_named_at_the_start(remote, study, processes, tmp_path):
    (tmp_path / "tfpipe.py").write_text("__version__ = '0.0.1'")
    processes.worker(remote.address, "old", "--no-nanny", PYTHONPATH=tmp_path)
    with pytest.raises(tfpipe.InputError, match=r"^worker old at \S+ runs tfpipe 0\.0\.1, not [^;]+$"):
        tfpipe.ingest(study, out=tmp_path / "out", scheduler=remote.address)


def test_a_worker_that_joins_later_is_checked_too(remote, processes):
    with Cluster(scheduler=remote.address) as cluster:
        assert cluster.submit(int).result() == 0
        processes.worker(
            remote.address, "late", "--no-nanny", "--preload", "import tfpipe; tfpipe.__version__ = '9'"
        )
        with dask.annotate(workers=["late"]):
            future = cluster.submit(int)
        with pytest.raises(tfpipe.InputError, match=r"worker late .* runs tfpipe 9"):
            future.result(PATIENCE)


def test_a_run_whose_workers_all_vanish_ends(processes):
    _, address = processes.scheduler()
    processes.worker(address, "only", "--no-nanny")
    with (
        dask.config.set({"tfpipe.wait-for-workers": "1s"}),
        pytest.raises(SchedulerAway, match="has no workers"),
        Cluster(scheduler=address) as cluster,
    ):
        cluster.run_all([partial(os._exit, 1)])


@given(st.lists(st.integers(1, 50), max_size=300), st.integers(1, 200), st.integers(1, 8))
def test_batches_hold_every_item_once_and_keep_to_their_size(sizes, most, threads):
    batches = list(tapering(range(len(sizes)), sizes, most, threads))
    assert [item for batch in batches for item in batch] == list(range(len(sizes)))
    for batch in batches:
        assert len(batch) == 1 or 0 < sum(sizes[item] for item in batch) <= min(most, sum(sizes) / threads)


def test_a_scheduler_that_is_absent_or_empty_or_dies_is_a_passing_fault(processes, monkeypatch):
    monkeypatch.setattr("tfpipe.workflow.cluster.client.CONNECT_SECONDS", 4)
    with pytest.raises(SchedulerAway, match="no Dask scheduler answers"):
        Cluster(scheduler=f"tcp://127.0.0.1:{free_port()}").run_all([int])
    scheduler, address = processes.scheduler()
    with (
        dask.config.set({"tfpipe.wait-for-workers": "1s"}),
        pytest.raises(SchedulerAway, match="has no workers"),
        Cluster(scheduler=address) as cluster,
    ):
        cluster.run_all([int])
    processes.worker(address, "only", "--no-nanny")

    def calls():
        yield 0, Call(int)
        processes.kill(scheduler)
        yield from ((number, Call(int)) for number in range(1, 20))

    with pytest.raises(SchedulerAway, match="went away"), Cluster(scheduler=address) as cluster:
        [future.result() for _, future in cluster.as_done(calls())]
