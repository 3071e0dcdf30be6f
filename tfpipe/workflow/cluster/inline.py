"""The work of a cluster, done in this process: for small data, where starting workers would take longer."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from functools import cached_property
from typing import Any

from threadpoolctl import threadpool_limits

from tfpipe.workflow.cluster.client import Call, Cluster, Item, T

MEMORY = 4 * 10**9
"""Bytes for one task, unless a limit is given."""
ALONE_BYTES = 2**20
"""Recordings that are smaller than this together are done sooner than a cluster starts."""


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


def on_each(
    cluster: Cluster,
    function: Callable[..., list[T]],
    items: Sequence[Item],
    sizes: Sequence[int],
    *shared: Any,
) -> Iterable[tuple[Item, T | str]]:
    """As `Cluster.each_record`, but little work is done here, where no workers were asked for."""
    if not items or (sum(sizes) < ALONE_BYTES and not (cluster.scheduler or cluster.workers)):
        return zip(items, function(items, *shared), strict=True)
    return cluster.each_record(function, items, sizes, *map(cluster.share, shared))


def run_batches(cluster: Cluster, functions: Iterable[Callable[[], T]]) -> list[T]:
    """As `Cluster.run_all`, for work that is too light to start workers for."""
    return cluster.run_all(functions) if cluster.has_worked else [function() for function in functions]
