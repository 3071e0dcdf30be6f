"""The flows on a `prefect server` with a password."""

import json
import re
import shutil
from types import SimpleNamespace

import httpx
import pytest

from tests.cluster.support import (
    DEPLOY,
    PATIENCE,
    Processes,
    free_port,
    listens,
    record,
    wait_for,
)
from tfpipe.io.folder import Folder
from tfpipe.store.lock import locked

LOGIN = "lab:secret"


@pytest.fixture(scope="module")
def server(tmp_path_factory, offline):
    port = free_port()
    url = f"http://127.0.0.1:{port}/api"
    with (
        Processes(tmp_path_factory.mktemp("server"), **offline) as processes,
        httpx.Client(base_url=url, auth=tuple(LOGIN.split(":")), timeout=PATIENCE, trust_env=False) as client,
    ):
        flags = ["--host", "127.0.0.1", "--port", port, "--no-ui"]
        process = processes.python("prefect", "server", "start", *flags, PREFECT_SERVER_API_AUTH_STRING=LOGIN)
        processes.until(process, lambda: listens(port))

        def read(what, **filters):
            return client.post(f"/{what}/filter", json=filters).raise_for_status().json()

        yield SimpleNamespace(
            read=read, post=client.post, settings={"PREFECT_API_URL": url, "PREFECT_API_AUTH_STRING": LOGIN}
        )


@pytest.fixture
def connected(processes, server):
    processes.environment |= server.settings
    return processes


def tasks_of_last_run(server, count):
    """By name. Task runs reach the server a little after their flow has ended."""
    run = server.read("flow_runs", sort="START_TIME_DESC", flow_runs={"deployment_id": {"is_null_": True}})[0]

    def ended():
        tasks = server.read("task_runs", flow_runs={"id": {"any_": [run["id"]]}})
        final = {task["name"].rpartition("-")[0]: task for task in tasks if task["end_time"]}
        return len(final) >= count and final

    return wait_for(ended, "the task runs")


def as_released(server, name):
    """A deployment of version 0.1, whose one slot a killed run has kept."""

    def post(path, **body):
        """A server that has just started may find its database locked."""
        return wait_for(lambda: (answer := server.post(path, json=body)).is_success and answer, path).json()

    flow = post("/flows/", name="tfpipe-ingest")
    made = post("/deployments/", name=name, flow_id=flow["id"], concurrency_limit=1)
    post("/v2/concurrency_limits/increment", slots=1, names=[made["global_concurrency_limit"]["name"]])


def test_a_schedule_fires_twice_and_computes_only_the_new_file(connected, server, study, tmp_path):
    (tmp_path / "archive/slow/broken.txt").write_text("no | numbers\n")
    flags = [
        "--command",
        "ingest",
        "--workers",
        1,
        "--settle",
        0,
        "--timezone",
        "Asia/Tokyo",
        "--name",
        "often",
    ]
    as_released(server, "often")
    often = {"PREFECT_RUNNER_POLL_FREQUENCY": 2}
    serving = connected.python("tfpipe", "serve", study.name, "--cron", "* * * * * */5", *flags, **often)
    connected.until(serving, (tmp_path / "out/study/store.zarr").exists)  # the first run has listed the files
    record(tmp_path / "archive", "fast/new")

    def completed():
        which = {"state": {"type": {"any_": ["COMPLETED"]}}}
        runs = server.read(
            "flow_runs", sort="START_TIME_ASC", flow_runs=which, deployments={"name": {"any_": ["often"]}}
        )
        return len(runs) >= 2 and runs[:2]

    first, second = connected.until(serving, completed)
    assert first["end_time"] < second["start_time"]
    texts = [
        server.read("artifacts", flow_runs={"id": {"any_": [run["id"]]}})[0]["data"]
        for run in (first, second)
    ]
    assert "(12 computed, 0 reused, 1 skipped)" in texts[0]
    assert "(1 computed, 12 reused, 1 skipped)" in texts[1]
    assert "| slow/broken |" in texts[1]
    (deployment,) = server.read("deployments", deployments={"name": {"any_": ["often"]}})
    assert deployment["schedules"][0]["schedule"]["timezone"] == "Asia/Tokyo"


def test_a_busy_store_is_tried_again(connected, server, study, tmp_path):
    with locked(Folder(str(tmp_path / "out/study/store.zarr"))):
        running = connected.python("tfpipe", "run", study, "--workers", 1)
        connected.until(running, lambda: "Will try again: another run" in running.output())
    assert running.wait(PATIENCE) == 0, running.output()
    tasks = tasks_of_last_run(server, 6)
    assert set(tasks) >= {"ingest", "compare_methods", "fit_model", "picture_data", "write_results"}
    assert tasks["attempt"]["run_count"] > 1
    (artifact,) = server.read("artifacts", flow_runs={"id": {"any_": [tasks["attempt"]["flow_run_id"]]}})
    assert artifact["key"] == "tfpipe-run-study"
    best = json.loads((tmp_path / "out/study/summary.json").read_text())["best"]["accuracy"]
    assert f"| best | {best:.1%} |" in artifact["data"]


def test_a_fault_of_the_input_within_a_stage_exits_2_and_is_not_tried_again(
    connected, server, study, tmp_path
):
    output = connected.finish("tfpipe", "ingest", study, "--store", tmp_path / "archive", status=2)
    assert re.fullmatch(r"tfpipe: \S+ holds other files and is not a store\..*\n", output)
    attempt = tasks_of_last_run(server, 2)["attempt"]
    assert (attempt["state_type"], attempt["run_count"]) == ("FAILED", 1)


def test_a_wrong_password_is_named(connected, study):
    output = connected.finish("tfpipe", "ingest", study, status=2, PREFECT_API_AUTH_STRING="lab:wrong")
    assert re.fullmatch(r"tfpipe: .* refuses this client\. Set PREFECT_API_AUTH_STRING.*\n", output)


def test_the_work_pools_file_deploys(connected, server, tmp_path):
    shutil.copy(DEPLOY / "prefect.yaml", tmp_path)
    server.post("/work_pools/", json={"name": "tfpipe", "type": "process"}).raise_for_status()
    as_released(server, "nightly")
    connected.finish("prefect", "--no-prompt", "deploy", "--all", TFPIPE_FOLDER=tmp_path)
    found = {
        own["name"]: own for own in server.read("deployments", work_pools={"name": {"any_": ["tfpipe"]}})
    }
    assert set(found) == {"nightly", "weekly", "hourly"}
    assert found["nightly"]["parameters"]["study"] == f"{tmp_path}/study.toml"
    assert all(own["global_concurrency_limit"] is None and own["schedules"] for own in found.values())
