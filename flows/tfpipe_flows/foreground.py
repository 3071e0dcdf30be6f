"""Running a flow from the command line, where a user waits and the command reports for itself."""

import logging
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any

from tfpipe.report.summary import Summary
from tfpipe.workflow.log import Progress
from tfpipe.workflow.options import Options
from tfpipe_flows.preflight import check
from tfpipe_flows.settings import server_is_configured, user_settings

RETRY_SECONDS = (2.0, 10.0)


def run_flow(command: str, file: str, options: Options, progress: Progress | None, **more: Any) -> Summary:
    """Run a command on a study file or a model: on the configured server, or else on the embedded one."""
    check(command, file, options, **more)  # first: importing Prefect and starting its server take long
    from prefect.settings import temporary_settings

    from tfpipe_flows.server import require_server
    from tfpipe_flows.studies import FLOWS, PROGRESS, FlowOptions

    if "PREFECT_LOGGING_LEVEL" not in user_settings():
        for handler in logging.getLogger().handlers:
            handler.addFilter(_worth_showing)
    if configured := server_is_configured():
        require_server()
    PROGRESS.set(progress)
    # Parts of Prefect take an empty PREFECT_API_URL for a server's address.
    with nullcontext() if configured else temporary_settings({"api.url": None}):
        summary: Summary = FLOWS[command](
            file, options=FlowOptions(**asdict(options)), retry_seconds=RETRY_SECONDS, **more
        )
    return summary


def _worth_showing(record: logging.LogRecord) -> bool:
    """Progress has its bars, and a failure is raised to the command. The server still gets every line."""
    if record.name in ("prefect.flow_runs", "prefect.task_runs"):
        return record.levelno == logging.WARNING
    return record.levelno >= logging.ERROR
