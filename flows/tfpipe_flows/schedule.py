"""`tfpipe serve`: one flow on a cron schedule, one run at a time, each in a process of its own."""

import signal
import sys
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import PurePath
from typing import Any, cast
from zoneinfo import available_timezones

import prefect
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import RunnerDeployment
from prefect.types.entrypoint import EntrypointType

from tfpipe.core.errors import InputError, suggestion
from tfpipe.core.settings import digest
from tfpipe.io.locations import absolute
from tfpipe.workflow.options import Options, default_out
from tfpipe_flows.preflight import check
from tfpipe_flows.server import own_server, require_server
from tfpipe_flows.settings import server_is_configured
from tfpipe_flows.studies import FLOWS


def _schedule(cron: str, timezone: str) -> CronSchedule:
    if timezone not in (zones := available_timezones()):
        near = suggestion(timezone, zones)
        hint = near if near.startswith("Did") else "Write it as in Europe/Berlin."
        raise InputError(f"--timezone '{timezone}' is unknown. {hint}")
    try:
        return CronSchedule(cron=cron, timezone=timezone)
    except ValueError:
        raise InputError(
            f"--cron '{cron}' is no schedule. Give minute, hour, day, month and weekday, as in \"0 2 * * *\"."
        ) from None


def _parameters(command: str, file: str, options: Options) -> dict[str, Any]:
    """With absolute paths, since a run need not start in this folder."""
    flags = {
        name: value for name, value in asdict(options).items() if value is not None and value is not False
    }
    flags |= {name: absolute(flags[name]) for name in ("root", "out", "store", "subjects") if name in flags}
    if command != "predict":
        return {"study": absolute(file), "options": {"out": default_out(file)} | flags}
    if not (options.root and options.out):
        raise InputError("to schedule predict, give the new recordings as --root and a CSV file as --out.")
    return {"model": absolute(file), "paths": [flags.pop("root")], "options": flags}


def serve(command: str, file: str, options: Options, cron: str, timezone: str, name: str | None) -> None:
    """Run a command on a study file or a model whenever `cron` says, until interrupted or terminated."""
    schedule = _schedule(cron, timezone)
    parameters = _parameters(command, file, options)
    if name and set(name) & set("/%&><"):
        raise InputError(f"--name '{name}' has one of / % & > <, which Prefect refuses. Leave those out.")
    arguments = {"paths": parameters["paths"]} if command == "predict" else {}
    check(command, file, options, **arguments)
    stem = "".join(letter if letter.isalnum() else "-" for letter in PurePath(file).stem)
    name = name or f"{stem}-{digest(parameters['options']['out'])[:6]}"
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # so that the server below is stopped too
    with ExitStack() as closing:
        if not server_is_configured():
            print("No Prefect server is configured (PREFECT_API_URL). Starting one.", flush=True)
            print(f"Its pages are at {closing.enter_context(own_server())}", flush=True)
        require_server()
        deployment = FLOWS[command].to_deployment(
            name,
            schedules=[schedule],
            parameters=parameters,
            concurrency_limit=None,  # lifts an earlier deployment's: the flow takes turns by itself
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        print(f"Serving {FLOWS[command].name}/{name} at '{cron}' ({timezone}). Ctrl-C stops it.", flush=True)
        # Two processes at most: the run, and one that finds it still going and ends as cancelled.
        prefect.serve(cast(RunnerDeployment, deployment), print_starting_message=False, limit=2)
