"""The tasks of every flow: one for each step, within one that tries again after a passing fault.

A step cannot be retried by itself, because the steps share a cluster and a lock that the fault may have
taken along. A new attempt loses little: it finds the cubes and the outcomes that the last one finished.
"""

import errno
import logging
from collections.abc import Callable, Sequence
from typing import Any

from prefect import Task, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State, TaskRun

from tfpipe.core.errors import InputError, WorkersLost, reason
from tfpipe.io.locations import is_network_fault
from tfpipe.store.lock import StoreBusy
from tfpipe.workflow.cluster.client import SchedulerAway
from tfpipe.workflow.executor import Summary

LASTING = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.ENAMETOOLONG}


def is_passing(error: BaseException) -> bool:
    """Whether the same run may work a little later, with nothing changed by its user."""
    if isinstance(error, OSError):
        return error.errno not in LASTING and not isinstance(error, PermissionError)
    passing = StoreBusy | SchedulerAway | WorkersLost
    return isinstance(error, passing) or is_network_fault(error) or is_network_fault(error.__cause__)


def as_task(function: Callable[..., Any], *arguments: Any) -> Any:
    """The arguments stay out of Prefect's sight: it would search them for futures, and copy them."""
    name = getattr(function, "func", function).__name__
    return task(name=name, cache_policy=NO_CACHE, persist_result=False)(lambda: function(*arguments))()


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
