"""The work of a cluster, done in this process: for small data, where starting workers would take longer."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import cached_property
from typing import Any

from threadpoolctl import threadpool_limits

from tfpipe.workflow.cluster.client import Call, Cluster, Item

MEMORY = 4 * 10**9
"""Bytes for one task, unless a limit is given."""


def _resolved(need: Any) -> Any:
    if isinstance(need, Future):
        return need.result()
    return [_resolved(each) for each in need] if isinstance(need, list) else need


class Inline(Cluster):
    def __enter__(self) -> "Inline":
        self._closing.enter_context(threadpool_limits(1))  # as a worker has it, so that sums round alike
        return self

    @cached_property
    def threads(self) -> int:
        return 1

    @cached_property
    def memory(self) -> int:
        return self._limit if self.memory_limit else MEMORY

    def submit(self, function: Callable[..., Any], *needs: Any) -> Any:
        future: Future[Any] = Future()
        try:
            future.set_result(function(*map(_resolved, needs)))
        except Exception as error:  # whoever asks for the result gets it, as from Dask
            future.set_exception(error)
        return future

    def as_done(self, calls: Iterable[tuple[Item, Call]], per_thread: int = 1) -> Iterator[tuple[Item, Any]]:
        return ((item, self.submit(call.function, *call.needs)) for item, call in calls)
