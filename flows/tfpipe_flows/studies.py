"""The flows, each under the name of its command: `ingest`, `run`, the analyses, and `predict`."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from prefect import Flow, flow

from tfpipe.commands import COMMANDS, Summary, execute
from tfpipe.pipeline.job import Progress
from tfpipe.pipeline.options import SCHEDULED_SETTLE, Options
from tfpipe.pipeline.predict import scoring as prediction
from tfpipe_flows.artifact import leave_artifact
from tfpipe_flows.tasks import as_task, with_retries

RETRY_SECONDS = (30.0, 120.0, 600.0)
PROGRESS: ContextVar[Progress | None] = ContextVar("progress", default=None)
"""Who watches the flow. It is no parameter, because parameters go to the server."""


@dataclass(frozen=True)
class FlowOptions(Options):
    """The flags of `tfpipe run`."""

    __pydantic_config__ = {"extra": "forbid"}
    settle: float = SCHEDULED_SETTLE


def _carry_out(command: str, file: str, attempt: Callable[[], Summary], delays: Sequence[float]) -> Summary:
    summary = with_retries(attempt, delays)
    leave_artifact(f"tfpipe {command} {PurePath(file).stem}", summary)
    return summary


def _study_flow(command: str) -> Flow[..., Summary]:
    def steps(
        study: str, options: FlowOptions | None = None, retry_seconds: Sequence[float] = RETRY_SECONDS
    ) -> Summary:
        def attempt() -> Summary:
            return execute(command, study, options or FlowOptions(), PROGRESS.get(), as_task)

        return _carry_out(command, study, attempt, retry_seconds)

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

    return _carry_out("predict", str(options.out or model), attempt, retry_seconds)


FLOWS: dict[str, Flow[..., Any]] = {command: _study_flow(command) for command in COMMANDS}
FLOWS["predict"] = predict
globals().update(FLOWS)
