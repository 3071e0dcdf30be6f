"""The tasks of every flow: one for each step, within one that tries again after a passing fault.

A step cannot be retried by itself, because the steps share a cluster and a lock that the fault may have
taken along. A new attempt loses little: it finds the cubes and the outcomes that the last one finished.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from prefect import Task, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State, TaskRun
from prefect.runtime import deployment

from tfpipe.core.errors import InputError, reason
from tfpipe.io.folder import Folder
from tfpipe.report.summary import Summary
from tfpipe.store.lock import StoreBusy, locked
from tfpipe_flows.preflight import is_passing


@contextmanager
def turn(folder: Folder) -> Iterator[bool]:
    """Whether this run may go ahead. The lock lies in `folder`, where the deployment writes.

    Prefect's own concurrency limit keeps its slot in the database and its lease in memory, so that after a
    crash every later run is cancelled. This lock ends with the process that holds it.
    """
    with ExitStack() as closing:
        try:
            if deployment.id:
                closing.enter_context(locked(folder / ".tfpipe" / deployment.id))
        except StoreBusy:
            is_free = False
        else:
            is_free = True
        yield is_free


def as_task(step: Callable[[], Any]) -> Any:
    """A step brings its own arguments. Prefect would search them for futures, and copy them."""
    return task(name=step.__name__, cache_policy=NO_CACHE, persist_result=False)(lambda: step())()


def retried_task(attempt: Callable[[], Summary | None], delays: Sequence[float]) -> Summary | None:
    def worth_retrying(task: Task[..., Any], task_run: TaskRun, state: State[Any]) -> bool:
        if passing := isinstance(state.data, Exception) and is_passing(state.data):
            get_run_logger().warning("Will try again: %s", reason(state.data))
        return passing

    return task(
        name="attempt",
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(delays),
        retry_delay_seconds=list(delays) or None,
        retry_condition_fn=worth_retrying,
    )(attempt)()


def _without_needless_traceback(record: logging.LogRecord) -> bool:
    if record.exc_info and isinstance(record.exc_info[1], InputError):
        record.exc_info = None
    return True


for _name in ("prefect.flow_runs", "prefect.task_runs"):
    logging.getLogger(_name).addFilter(_without_needless_traceback)
