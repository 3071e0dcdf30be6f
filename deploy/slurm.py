"""Run a tfpipe command on workers that Slurm starts. The scheduler runs here, and ends with the command.

    python deploy/slurm.py --host login1 --queue short --jobs 10 -- run study.toml --out /shared/out

The scheduler has to listen on the cluster's network, so TLS is required: see deploy/tls.py.
"""

import shlex
import shutil
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

import dask
from dask_jobqueue import SLURMCluster
from distributed import Security

import tfpipe.cli
from tfpipe.workflow.cluster.worker import ENVIRONMENT

NO_DASHBOARD = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def parse(arguments: Sequence[str]) -> Namespace:
    parser = ArgumentParser(description="Run a tfpipe command on workers that Slurm starts.")
    parser.add_argument("--host", required=True, help="this machine's name or address, as the nodes reach it")
    parser.add_argument("--jobs", type=int, default=4, help="default: 4")
    parser.add_argument("--cores", type=int, default=8, help="of a job, each with a worker (default: 8)")
    parser.add_argument("--memory", default="16GiB", help="of a job (default: 16GiB)")
    parser.add_argument("--walltime", default="04:00:00", help="default: 04:00:00")
    parser.add_argument("--wait", type=float, default=24, metavar="HOURS", help="while no job runs (24)")
    parser.add_argument("--queue", help="Slurm's partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="of the nodes, such as ib0 (default: the one that leads here)")
    parser.add_argument(
        "--setup", action="append", default=[], metavar="LINE", help="such as 'module load x'"
    )
    parser.add_argument("--show", action="store_true", help="print the job script, and submit nothing")
    parser.add_argument("command", nargs="*", help="after --: the arguments of tfpipe")
    given = parser.parse_args(arguments)
    if not (given.command or given.show):
        parser.error("give a command after --, such as: -- run study.toml")
    if not dask.config.get("distributed.comm.tls.ca-file"):
        parser.error("TLS is not set up. Run `python deploy/tls.py FOLDER`, and export what it prints.")
    if not (given.show or shutil.which("sbatch")):
        parser.error("there is no sbatch here. Run this on a machine that can submit jobs.")
    return given


def own_address(given: Namespace) -> list[str]:
    """The flags that make a worker listen on one address. Without them it would take all of its node's."""
    if given.interface:
        return ["--interface", given.interface]
    code = f'from distributed.utils import get_ip; print(get_ip("{given.host}"))'
    return ["--host", f'"$({shlex.join([sys.executable, "-c", code])})"']


def make_cluster(given: Namespace) -> SLURMCluster:
    return SLURMCluster(
        job_name="tfpipe",
        cores=given.cores,
        processes=given.cores,
        memory=given.memory,
        walltime=given.walltime,
        queue=given.queue,
        account=given.account,
        job_script_prologue=[*given.setup, *(f"export {key}={value}" for key, value in ENVIRONMENT.items())],
        worker_extra_args=[*own_address(given), *NO_DASHBOARD],
        security=Security(require_encryption=True),
        scheduler_options={"host": given.host, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


def main(arguments: Sequence[str]) -> int:
    given = parse(arguments)
    with make_cluster(given) as cluster, dask.config.set({"tfpipe.wait-for-workers": 3600 * given.wait}):
        if given.show:
            print(cluster.job_script())
            return 0
        cluster.scale(jobs=given.jobs)
        return tfpipe.cli.main([*given.command, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
