"""The files in deploy/ that set up Dask: TLS, Slurm's job script, and the containers."""

import runpy
import sys

import dask
import pytest
import yaml

import tfpipe
from tests.cluster.support import DEPLOY, PATIENCE, family, listening
from tfpipe.workflow.cluster.client import Cluster, SchedulerAway
from tfpipe_flows.settings import DEFAULTS

write_credentials = runpy.run_path(str(DEPLOY / "tls.py"))["write_credentials"]


def configured(file):
    """As DASK_CONFIG would configure a new process."""
    comm = dask.config.merge(
        dask.config.get("distributed.comm"), yaml.safe_load(file.read_text())["distributed"]["comm"]
    )
    return dask.config.set({"distributed.comm": comm})


def test_a_tls_cluster_serves_only_those_with_its_certificate(processes, study, tmp_path, monkeypatch):
    ours, theirs = write_credentials(tmp_path / "ours"), write_credentials(tmp_path / "theirs")
    _, address = processes.scheduler("tls", DASK_CONFIG=ours)
    processes.worker(address, "only", "--no-nanny", DASK_CONFIG=ours)
    flags = ["--out", "out", "--scheduler", address]
    assert "12 computed" in processes.finish("tfpipe", "ingest", study, *flags, DASK_CONFIG=ours)
    monkeypatch.setattr("tfpipe.workflow.cluster.client.CONNECT_SECONDS", 2)
    for attempt in (address, address.replace("tls:", "tcp:")):
        with pytest.raises(SchedulerAway, match="TLS"):
            Cluster(scheduler=attempt).run_all([int])
    with configured(theirs), pytest.raises(SchedulerAway, match="TLS"):
        Cluster(scheduler=address).run_all([int])


def test_slurms_job_script_asks_for_the_resources_and_starts_a_worker(processes, study, tmp_path):
    slurm = runpy.run_path(str(DEPLOY / "slurm.py"))
    flags = "--host 127.0.0.1 --queue short --account lab --cores 1 --memory 2GiB --walltime 01:00:00 --show"
    with (
        configured(write_credentials(tmp_path / "tls")),
        slurm["make_cluster"](slurm["parse"](flags.split())) as cluster,
    ):
        script = cluster.job_script()
        asked = {line.removeprefix("#SBATCH ") for line in script.splitlines() if line.startswith("#SBATCH")}
        assert asked == {
            "-J tfpipe",
            "-p short",
            "-A lab",
            "-n 1",
            "--cpus-per-task=1",
            "--mem=2G",
            "-t 01:00:00",
        }
        assert "export OPENBLAS_NUM_THREADS=1" in script
        assert f"{cluster.scheduler_address} " in script
        assert cluster.scheduler_address.startswith("tls://127.0.0.1:")
        job = processes.start("bash", "-c", script)
        processes.until(job, lambda: cluster.scheduler.workers)
        assert {address.ip for address in listening(family(job.pid))} == {"127.0.0.1"}
        assert (
            tfpipe.ingest(study, out=tmp_path / "out", scheduler=cluster.scheduler_address)["computed"] == 12
        )


def test_slurm_is_refused_without_tls(processes):
    process = processes.start(sys.executable, DEPLOY / "slurm.py", "--host", "127.0.0.1", "--show")
    assert process.wait(PATIENCE) == 2
    assert "deploy/tls.py" in process.output()


def test_the_containers_publish_only_prefect_on_loopback_and_send_no_analytics():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert [port for own in services.values() for port in own.get("ports", [])] == ["127.0.0.1:4200:4200"]
    assert not any("network_mode" in own for own in services.values())
    assert "PREFECT_SERVER_API_AUTH_STRING" in services["prefect"]["environment"]
    image = (DEPLOY / "Dockerfile").read_text()
    assert all(f"{name}={value}" in image for name, value in DEFAULTS.items() if "EPHEMERAL" not in name)
