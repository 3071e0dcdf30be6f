"""What somebody who is not watching gets: a log, exit statuses, a dashboard, and a clean stop."""

import os
import re
import signal

import httpx
import pytest

from tests import simulated
from tests.cluster.support import PATIENCE, Processes, family, is_alive, listening, wait_for
from tfpipe.cli import main


@pytest.mark.parametrize("moment", ["Step started: ingest", "Comparing methods: 0"])
def test_a_run_logs_as_it_goes_and_ctrl_c_ends_it_cleanly(tmp_path, moment):
    study = simulated.archive(tmp_path, subjects=40)
    with Processes(tmp_path) as processes:
        running = processes.python("tfpipe", "run", study, "--workers", 1, "--settle", 0, "--dashboard")
        processes.until(running, lambda: moment in running.output())
        if "Comparing" in moment:
            link = re.search(r"dashboard is at (http://127\.0\.0\.1:\d+/status)", running.output())[1]
            assert "bokeh" in httpx.get(link, timeout=PATIENCE, trust_env=False).text.lower()
            assert {address.ip for address in listening(family(running.pid))} == {"127.0.0.1"}
        members = family(running.pid)
        os.killpg(running.pid, signal.SIGINT)  # as a terminal does
        assert running.wait(PATIENCE) == 130, running.output()
        wait_for(lambda: not any(map(is_alive, members)), "the workers to end")
    *lines, last = running.output().splitlines()
    assert last.startswith("tfpipe: interrupted")
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", line) for line in lines), lines
    (log,) = tmp_path.glob("out/study/history/*/run.log")
    assert moment in log.read_text()
    assert log.read_text().endswith("Interrupted\n")


@pytest.mark.parametrize(("share", "status"), [("0.2", 0), ("20%", 0), ("0.1", 2), ("0", 2)])
def test_too_many_skipped_records_fail_a_command_that_still_does_its_work(
    tmp_path, scheduler, capsys, share, status
):
    study = simulated.archive(tmp_path, subjects=2)
    for name in ("8_0", "9_0"):
        (tmp_path / f"archive/slow/{name}.txt").write_text("")
    model, flags = simulated.PROJECT / "tests/formats/model-1.tfpipe", ["--max-skipped", share]
    for command in (
        ["ingest", study, "--out", tmp_path / "out", "--scheduler", scheduler, "--settle", 0],
        ["predict", model, tmp_path / "archive", "--out", tmp_path / "scores.csv"],
    ):
        assert main([*map(str, command), *flags]) == status
        printed = capsys.readouterr()
        assert "8 records" in printed.out
        assert ("2 of 10 records were skipped" in printed.err) == bool(status)
    assert (tmp_path / "out/summary.json").exists()
    assert (tmp_path / "scores.csv").exists()


def test_a_dry_run_prints_disk_and_memory(tmp_path, scheduler, capsys):
    flags = ["--out", str(tmp_path / "out"), "--scheduler", scheduler, "--settle", "0", "--dry-run"]
    assert main(["run", str(simulated.archive(tmp_path)), *flags]) == 0
    assert re.search(
        r"24 computed.*grow by about \d+ MB, and a worker would need", capsys.readouterr().out, re.S
    )
    assert not (tmp_path / "out").exists()
