"""The flows, each under the name of its command: `ingest`, `run`, the analyses, and `predict`."""

import logging
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, cast

from prefect import Flow, flow, get_run_logger
from prefect.states import Cancelled

from tfpipe.io.folder import Folder, folder_and_name
from tfpipe.io.locations import absolute
from tfpipe.workflow.executor import COMMANDS, Summary, execute
from tfpipe.workflow.log import Progress, logging_to
from tfpipe.workflow.options import SCHEDULED_SETTLE, Options, default_out
from tfpipe.workflow.predict import scoring as prediction
from tfpipe_flows.artifact import leave_artifact
from tfpipe_flows.schedule import turn
from tfpipe_flows.tasks import as_task, retried_task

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
    command: str, file: str, out: Folder, attempt: Callable[[], Summary], delays: Sequence[float]
) -> Any:
    """The summary. A scheduled run that falls due during another is cancelled, so that none pile up."""

    def in_turn() -> Summary | None:
        with turn(out) as is_free:
            return attempt() if is_free else None

    with logging_to(_ToPrefect()):
        summary = retried_task(in_turn, delays)
    if summary is None:
        return Cancelled(message="The last run is still going. The next one takes what is new.")
    leave_artifact(f"tfpipe {command} {PurePath(file).stem}", summary)
    return summary


def _study_flow(command: str) -> Flow[..., Summary]:
    def steps(
        study: str, options: FlowOptions | None = None, retry_seconds: Sequence[float] = RETRY_SECONDS
    ) -> Summary:
        def attempt() -> Summary:
            return execute(command, study, options or FlowOptions(), PROGRESS.get(), as_task)

        out = Folder(absolute((options and options.out) or default_out(study)))
        return cast(Summary, _carry_out(command, study, out, attempt, retry_seconds))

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

    def attempt() -> Summary:
        return prediction.predict(model, paths, options, PROGRESS.get(), as_task, only_new).summary()

    file = str(options.out or model)
    return cast(Summary, _carry_out("predict", file, folder_and_name(file)[0], attempt, retry_seconds))


FLOWS: dict[str, Flow[..., Any]] = {command: _study_flow(command) for command in COMMANDS}
FLOWS["predict"] = predict
globals().update(FLOWS)
