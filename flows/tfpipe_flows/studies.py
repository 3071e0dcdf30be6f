"""Each command that runs a study, as a flow with one task per stage."""

from collections.abc import Callable
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE

from tfpipe.pipeline.commands import Summary, execute
from tfpipe.pipeline.job import Progress
from tfpipe.pipeline.options import Options


def as_task(function: Callable[..., Any], *arguments: Any) -> Any:
    return task(lambda: function(*arguments), name=function.__name__, cache_policy=NO_CACHE)()


def execute_as_flow(command: str, study: str, options: Options, progress: Progress | None = None) -> Summary:
    return flow(lambda: execute(command, study, options, progress, as_task), name=f"tfpipe-{command}")()
