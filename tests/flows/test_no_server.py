"""With no Prefect server configured: the embedded one, and the one that `tfpipe serve` starts."""

import json
import signal
from contextlib import suppress

import psutil
import pytest

from tests.cluster.support import PATIENCE, family, is_alive, listening, record, wait_for
from tfpipe.cli.parser import STUDY_COMMANDS


@pytest.mark.long
def test_the_embedded_server_gives_the_same_results(processes, direct, tmp_path):
    output = processes.finish(
        "tfpipe", "run", direct / "study.toml", "--prefect", "--out", ".", "--workers", 1
    )
    assert "ERROR" not in output
    for name in ("results.csv", "predictions.csv", "model.tfpipe"):
        assert (tmp_path / name).read_bytes() == (direct / name).read_bytes()


@pytest.mark.long
def test_evaluate_is_a_flow_too(processes, direct, tmp_path):
    for label, hertz in (
        (path.name, 5 + 9 * n) for n, path in enumerate(sorted((direct / "archive").iterdir()))
    ):
        record(tmp_path / "new" / label, "99_0", hertz=hertz)
    arguments = direct / "model.tfpipe", direct / "study.toml", "--root", "new", "--out", "external"
    output = processes.finish("tfpipe", "evaluate", *arguments, "--prefect", "--settle", 0)
    assert "ERROR" not in output
    assert json.loads((tmp_path / "external/summary.json").read_text())["records"] == 2


def test_serve_starts_a_server_on_loopback_scores_on_schedule_and_stops_all(processes, direct, tmp_path):
    flags = [
        "--command",
        "predict",
        "--root",
        direct / "archive",
        "--out",
        "scores.csv",
        "--cron",
        "* * * * * */5",
    ]
    serving = processes.python(
        "tfpipe", "serve", direct / "model.tfpipe", *flags, PREFECT_RUNNER_POLL_FREQUENCY=2
    )
    processes.until(serving, (tmp_path / "scores-scored.json").exists)
    assert "No Prefect server is configured" in serving.output()
    assert len((tmp_path / "scores.csv").read_text().splitlines()) == 1 + 12 * 2
    members = family(serving.pid)
    assert {address.ip for address in listening(members)} == {"127.0.0.1"}
    serving.send_signal(signal.SIGTERM)
    assert serving.wait(PATIENCE) == 0, serving.output()
    wait_for(lambda: not any(is_alive(member) for member in members), "the server and the run to end")


def test_every_command_has_a_flow_that_a_deployment_can_import(processes, tmp_path):
    names = [*STUDY_COMMANDS, "predict"]
    (tmp_path / "flow_names.py").write_text(
        f"from tfpipe_flows import studies\nfor name in {names}:\n"
        "    flow = getattr(studies, name)\n    print(flow.name, flow.__module__, flow.__name__)"
    )
    lines = processes.finish("flow_names").splitlines()
    assert lines == [f"tfpipe-{name} tfpipe_flows.studies {name}" for name in names]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["serve", "study.toml", "--cron", "nightly"], "--cron 'nightly' is no schedule"),
        (["serve", "study.toml", "--cron", "0 2 * * *", "--timezone", "Europe/Berln"], "Europe/Berlin"),
        (["serve", "misspelt.toml", "--cron", "0 2 * * *"], "Did you mean 'folds'"),
        (["run", "misspelt.toml", "--prefect"], "Did you mean 'folds'"),
    ],
)
def test_what_cannot_work_is_refused_before_any_server_starts(processes, study, tmp_path, arguments, message):
    (tmp_path / "misspelt.toml").write_text(study.read_text().replace("folds", "flods"))
    output = processes.finish("tfpipe", *arguments, status=2, PREFECT_HOME=tmp_path / "home")
    assert message in output
    assert output.count("\n") == 1
    assert not (tmp_path / "home/prefect.db").exists()


@pytest.mark.long
def test_after_kill_9_during_a_run_a_restart_runs_on_schedule(processes, study, tmp_path):
    flags = ["--command", "ingest", "--workers", 1, "--settle", 0, "--cron", "* * * * * */5"]
    first = processes.python("tfpipe", "serve", study, *flags, PREFECT_RUNNER_POLL_FREQUENCY=2)
    processes.until(first, (tmp_path / "out/study/store.zarr").exists)
    members = family(first.pid)
    (server,) = [member for member in members if "server start" in " ".join(member.cmdline())]
    for member in members:
        if member != server:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    wait_for(lambda: not is_alive(server), "the server to end with serve")
    assert not (tmp_path / "out/study/summary.json").exists()
    second = processes.python("tfpipe", "serve", study, *flags, PREFECT_RUNNER_POLL_FREQUENCY=2)
    processes.until(second, (tmp_path / "out/study/summary.json").exists)
    assert "Step started: ingest" in second.output()
