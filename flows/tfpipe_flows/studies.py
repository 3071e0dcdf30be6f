"""The flows, each under the name of its command: `ingest`, `run`, the analyses, `predict`, `evaluate`."""

import logging
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import PurePath
from typing import Any, cast

from prefect import Flow, flow, get_run_logger
from prefect.states import Cancelled

from tfpipe.io.folder import Folder, folder_and_name
from tfpipe.io.locations import absolute
from tfpipe.report.summary import Summary
from tfpipe.workflow.executor import CommandResult, execute
from tfpipe.workflow.log import Progress, logging_to
from tfpipe.workflow.options import SCHEDULED_SETTLE, Options, default_evaluation_out, default_out
from tfpipe_flows.artifact import leave_artifact
from tfpipe_flows.tasks import as_task, retried_task, turn

STUDY_COMMANDS = ("ingest", "run", "stages", "stationarity")
RETRY_SECONDS = (30.0, 120.0, 600.0)
PROGRESS: ContextVar[Progress | None] = ContextVar("progress", default=None)
"""Who watches the flow. It is no parameter, because parameters go to the server."""


@dataclass(frozen=True)
class FlowOptions(Options):
    """The flags of `tfpipe run`."""

    __pydantic_config__ = {"extra": "forbid"}
    settle: float = SCHEDULED_SETTLE


class _ToPrefect(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.logger = get_run_logger()

    def emit(self, record: logging.LogRecord) -> None:
        self.logger.info(record.getMessage())


def _carry_out(
    attempt: Callable[..., CommandResult], title: str, out: Folder, delays: Sequence[float]
) -> Summary:
    """A scheduled run that falls due during another is cancelled, so that none pile up."""

    def in_turn() -> Summary | None:
        with turn(out) as is_free:
            return attempt(progress=PROGRESS.get(), run_step=as_task).summary if is_free else None

    with logging_to(_ToPrefect()):
        summary = retried_task(in_turn, delays)
    if summary is None:  # Prefect takes a state that is returned for the run's own
        return cast(
            Summary, Cancelled(message="The last run is still going. The next one takes what is new.")
        )
    leave_artifact(f"tfpipe {title}", summary)
    return summary


def _study_flow(command: str) -> Flow[..., Summary]:
    def steps(
        study: str, options: FlowOptions | None = None, retry_seconds: Sequence[float] = RETRY_SECONDS
    ) -> Summary:
        options = options or FlowOptions()
        out = Folder(absolute(options.out or default_out(study)))
        attempt = partial(execute, command, study, options)
        return _carry_out(attempt, f"{command} {PurePath(study).stem}", out, retry_seconds)

    steps.__name__ = steps.__qualname__ = command  # a deployment finds its flow by this name
    return flow(name=f"tfpipe-{command}", description=f"`tfpipe {command}` on a study file.")(steps)


@flow(name="tfpipe-predict")
def predict(
    model: str,
    paths: list[str],
    options: FlowOptions,
    only_new: bool = True,
    retry_seconds: Sequence[float] = RETRY_SECONDS,
) -> Summary:
    """Score those recordings in `paths` that the table `options.out` does not hold yet."""
    folder, name = folder_and_name(options.out or model)
    attempt = partial(execute, "predict", model, options, paths=paths, only_new=only_new)
    return _carry_out(attempt, f"predict {PurePath(name).stem}", folder, retry_seconds)


@flow(name="tfpipe-evaluate")
def evaluate(
    model: str,
    study: str,
    options: FlowOptions | None = None,
    against: str | None = None,
    retry_seconds: Sequence[float] = RETRY_SECONDS,
) -> Summary:
    """Test a model on the labelled archive of a study file."""
    options = options or FlowOptions()
    out = Folder(absolute(options.out or default_evaluation_out(study)))
    attempt = partial(execute, "evaluate", model, options, study=study, against=against)
    return _carry_out(attempt, f"evaluate {PurePath(study).stem}", out, retry_seconds)


FLOWS: dict[str, Flow[..., Any]] = {command: _study_flow(command) for command in STUDY_COMMANDS}
FLOWS |= {"predict": predict, "evaluate": evaluate}
globals().update(FLOWS)
