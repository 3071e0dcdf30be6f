"""The Dask cluster of a run: started when first needed, and fed a bounded number of tasks."""

import os
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain, count, islice
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from tfpipe.core.errors import ClusterError, InputError, WorkersLost, reason
from tfpipe.workflow.cluster.local import holding_interrupts, local_cluster, show_dashboard
from tfpipe.workflow.cluster.worker import inspection

if TYPE_CHECKING:
    from tfpipe.core.registry import Extension

T = TypeVar("T")
Item = TypeVar("Item")

LEAST_MEMORY = 400 * 10**6
IN_FLIGHT = 3
"""Tasks per worker thread that the scheduler knows of at a time."""
BATCH_BYTES, BATCH_RECORDS = 2**26, 1024
CONNECT_SECONDS = 15
WAIT_FOR_WORKERS = "10 minutes"
"""Unless Dask's configuration has `tfpipe.wait-for-workers`."""
RECOUNT_SECONDS = 5
KILLER = "Reading it killed the worker, again and again. Check the file, or raise --memory-limit."


class SchedulerAway(InputError, ClusterError):
    """The cluster cannot be reached. Trying again later may work."""


class UnfitWorker(InputError, ClusterError):
    """A worker lacks the code or the data."""


@dataclass(frozen=True)
class Call:
    """A function for a worker, and the futures whose results it takes. Dask does not look inside it."""

    function: Callable[..., Any]
    needs: Sequence[Any] = ()


def _pack(function: Any) -> bytes:
    """Functions travel as bytes. Dask would pickle an object three times, and the scheduler again."""
    from distributed.protocol.pickle import dumps

    return bytes(dumps(function))


def _invoke(packed: bytes, *results: Any) -> Any:
    return pickle.loads(packed)(*results)


def _identity(value: T) -> T:
    return value


@dataclass(frozen=True)
class BatchResult:
    """Dask sends a list item by item, at 40 µs each in the client. Any other object goes at once."""

    items: list[Any]


def _each_record(function: Callable[..., list[Any]], batch: list[Any], *results: Any) -> BatchResult:
    return BatchResult(function(batch, *results))


def _invoke_if_fit(inspect: bytes, packed: bytes, *results: Any) -> Any:
    """A worker may have joined, or been restarted, since the run checked them all."""
    from distributed import get_worker

    _refuse([_invoke(inspect, get_worker())])
    return _invoke(packed, *results)


def _name_of(function: Any) -> str:
    while isinstance(function, partial):
        function = function.args[0] if function.func is _each_record else function.func
    return str(getattr(function, "__name__", "task")).strip("_")


def _refuse(faults: Iterable[str]) -> None:
    if named := "; ".join(filter(None, faults)):
        raise UnfitWorker(
            f"{named}. Every worker needs this version of tfpipe, the study's plugins, and "
            "the data at the same paths."
        )


def _connect(scheduler: str, security: Any) -> Any:
    from distributed import Client

    # A client that failed is closed here. Left to the garbage collector, it can deadlock the next one.
    client = Client.__new__(Client)
    try:
        Client.__init__(client, scheduler, set_as_default=False, timeout=CONNECT_SECONDS, security=security)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        with suppress(AttributeError):  # it failed before it had anything to close
            client.close()
        raise SchedulerAway(
            f"no Dask scheduler answers at {scheduler} ({reason(error)}). "
            "Check the address and the TLS settings, or leave out --scheduler."
        ) from None
    return client


def _silent(activity: str, done: float, total: float) -> None:
    """Progress that nobody watches."""


@dataclass
class Cluster:
    """Local processes on loopback, or the workers of `scheduler`. `memory_limit` is per local worker."""

    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None
    dashboard: bool = False
    security: Any = None
    """Dask's TLS settings for `scheduler`, where they are not those of its configuration."""
    progress: Callable[[str, float, float], None] = _silent
    must_see: dict[str, str] = field(default_factory=dict)
    """What every worker has to find, by what it is: a path or a URL."""
    must_have: list["Extension"] = field(default_factory=list)
    """The users' registry entries that every worker needs."""
    _closing: ExitStack = field(default_factory=ExitStack)
    _counted: float = field(default_factory=time.monotonic)
    _submitted: Iterator[int] = field(default_factory=count)
    """Tasks start in the order of their submission. Left alone, Dask starts the newest of a burst."""
    _deserted: bool = False
    has_worked: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise InputError(f"--workers is {self.workers}. Give 1 or more.")
        if self.memory_limit is not None and self._limit < LEAST_MEMORY:
            raise InputError(
                f"--memory-limit {self.memory_limit} is less than a worker needs. Give 500MB or more."
            )

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, kind: Any = None, error: BaseException | None = None, trace: Any = None) -> None:
        client = self.__dict__.get("client")
        self._closing.close()
        if client is None or error is None:
            return
        from distributed import KilledWorker
        from distributed.client import ClosedClientError
        from distributed.comm.core import CommClosedError

        if self._deserted and isinstance(error, Exception):
            raise self._no_workers() from error
        if isinstance(error, KilledWorker):
            raise WorkersLost(
                f"workers died again and again in {str(error.task).rpartition('-')[0]}, most likely for lack "
                "of memory. Raise their memory limit, and run again: what was finished is kept."
            ) from error
        if self.scheduler and isinstance(error, CancelledError | ClosedClientError | CommClosedError):
            raise SchedulerAway(
                f"the Dask scheduler at {self.scheduler} went away. Run again: what was finished is kept."
            ) from error

    @property
    def _limit(self) -> int:
        from dask.utils import parse_bytes

        try:
            return int(parse_bytes(str(self.memory_limit)))
        except ValueError:
            raise InputError(
                f"--memory-limit '{self.memory_limit}' is not a size. Write it as in 2GB."
            ) from None

    @cached_property
    def client(self) -> Any:
        import dask
        from distributed import Client

        self._closing.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"})
        )
        if self.scheduler:
            client = self._closing.enter_context(_connect(self.scheduler, self.security))
            if self.dashboard:
                show_dashboard(client.dashboard_link)
            self._check_workers(client)
            return client
        with holding_interrupts():
            local = self._closing.enter_context(local_cluster(self.threads, self.memory, self.dashboard))
            client = self._closing.enter_context(Client(local, set_as_default=False))
            self._start_watching(client)  # Dask does not always restart a worker that was killed
        return client

    @cached_property
    def _inspect(self) -> Callable[[Any], str]:
        extensions = {f"{each.what} '{each.name}'": _pack(each) for each in self.must_have}
        return inspection(os.urandom(12).hex(), dict(self.must_see), extensions)

    @cached_property
    def _packed_inspect(self) -> bytes:
        return _pack(self._inspect)

    @property
    def _remote(self) -> list[dict[str, Any]]:
        return list(self.client.scheduler_info(n_workers=-1)["workers"].values())

    @cached_property
    def threads(self) -> int:
        """How many tasks run at once."""
        if self.scheduler:
            return max(1, sum(worker["nthreads"] for worker in self._remote))
        from dask.system import CPU_COUNT
        from distributed.system import MEMORY_LIMIT

        return self.workers or max(
            1, min(CPU_COUNT, MEMORY_LIMIT // (self._limit if self.memory_limit else 10**9))
        )

    @cached_property
    def memory(self) -> int:
        """Bytes for one task."""
        if self.scheduler:
            return int(
                min(((w["memory_limit"] or 2**32) / w["nthreads"] for w in self._remote), default=2**31)
            )
        from distributed.system import MEMORY_LIMIT

        return self._limit if self.memory_limit else int(MEMORY_LIMIT // self.threads)

    @property
    def _patience(self) -> float:
        import dask
        from dask.utils import parse_timedelta

        return float(parse_timedelta(dask.config.get("tfpipe.wait-for-workers", WAIT_FOR_WORKERS)))

    def _check_workers(self, client: Any) -> None:
        if not client.nthreads():
            self.progress("Waiting for a worker", 0, 1)
            try:
                client.wait_for_workers(1, self._patience)
            except TimeoutError:
                raise self._no_workers() from None
            self.progress("Waiting for a worker", 1, 1)
        self._start_watching(client)
        # One that is just dying gives no answer. Its successor is checked before its first task.
        _refuse(client.run(self._inspect, on_error="ignore").values())

    def _start_watching(self, client: Any) -> None:
        ended = threading.Event()
        self._closing.callback(ended.set)
        threading.Thread(target=self._watch, args=(client, self._patience, ended), daemon=True).start()

    def _watch(self, client: Any, patience: float, ended: threading.Event) -> None:
        """Dask would wait for ever once every worker is gone. Closing the client ends whatever waits."""
        last_worker = time.monotonic()
        with suppress(Exception):  # the scheduler went away, which the run finds out by itself
            while not ended.wait(min(RECOUNT_SECONDS, patience / 2)):
                if client.nthreads():
                    last_worker = time.monotonic()
                elif time.monotonic() > last_worker + patience:
                    self._deserted = True
                    client.close()
                    return

    def _no_workers(self) -> Exception:
        if not self.scheduler:
            return WorkersLost(
                "the workers died and did not come back. Run again: what was finished is kept."
            )
        return SchedulerAway(
            f"{self.scheduler} has no workers. Start some with `dask worker`, and run again."
        )

    def submit(self, function: Callable[..., Any], *needs: Any) -> Any:
        self.has_worked = True
        name = _name_of(function)
        call = (_invoke_if_fit, self._packed_inspect) if self.scheduler or self.must_have else (_invoke,)
        key = f"{name}-{os.urandom(12).hex()}"
        return self.client.submit(*call, _pack(function), *needs, key=key, priority=-next(self._submitted))

    def share(self, value: Any) -> Any:
        """A future of a value that many tasks take, so that it travels once."""
        return self.submit(partial(_identity, value))

    def _room(self, per_thread: int) -> int:
        """How many tasks to keep in flight. Another's scheduler may gain and lose workers during a run."""
        if self.scheduler and time.monotonic() > self._counted + RECOUNT_SECONDS:
            self.__dict__.pop("threads", None)
            self._counted = time.monotonic()
        return per_thread * self.threads

    def as_done(
        self, calls: Iterable[tuple[Item, Call]], per_thread: int = IN_FLIGHT
    ) -> Iterator[tuple[Item, Any]]:
        """Run the calls, and yield each one's item and finished future. `calls` is read as there is room.

        With 1 `per_thread`, no call waits behind a long one while another worker is idle.
        """
        waiting = iter(calls)
        first = next(waiting, None)
        if first is None:
            return
        from distributed import as_completed

        running = as_completed(loop=self.client.loop)
        items: dict[str, Item] = {}
        waiting = chain([first], waiting)

        def fill() -> None:
            for item, call in islice(waiting, max(0, self._room(per_thread) - len(items))):
                future = self.submit(call.function, *call.needs)
                items[future.key] = item
                running.add(future)

        fill()
        for future in running:
            if self._deserted:  # asking a client that is closing for a result can wait for ever
                raise self._no_workers()
            item = items.pop(future.key)
            fill()
            yield item, future

    def run_all(self, functions: Iterable[Callable[[], T]]) -> list[T]:
        """The results of the functions, in their order."""
        results = {index: future.result() for index, future in self.as_done(enumerate(map(Call, functions)))}
        return [results[index] for index in range(len(results))]

    def each_record(
        self, function: Callable[..., list[T]], records: Sequence[Item], sizes: Sequence[int], *needs: Any
    ) -> Iterator[tuple[Item, T | str]]:
        """`function(batch, *needs)` gives a result for each record of a batch; `sizes` are their bytes.

        Dask blames a worker's death on every task that it held. So the batches that it gives up are run
        again one record at a time, and only a record that kills workers by itself gets a reason.
        """
        if not records:
            return
        from distributed import KilledWorker

        least = min(self.memory // 32, BATCH_BYTES) // BATCH_RECORDS  # a small file still has to be opened
        batches = tapering(records, [max(size, least) for size in sizes], least * BATCH_RECORDS, self.threads)
        suspects: list[Item] = []
        calls = ((batch, Call(partial(_each_record, function, batch), needs)) for batch in batches)
        for batch, future in self.as_done(calls):
            try:
                yield from zip(batch, future.result().items, strict=True)
            except KilledWorker:
                suspects += batch
        for record in suspects:
            ((_, future),) = self.as_done([(record, Call(partial(function, [record]), needs))])
            try:
                yield record, future.result()[0]
            except KilledWorker:
                yield record, KILLER


def tapering(items: Sequence[Item], sizes: Sequence[int], most: int, threads: int) -> Iterator[list[Item]]:
    """Batches of up to `most` in size. A task costs Dask 5 to 10 ms, so they start large, and they shrink
    towards the end, so that the workers finish together: a round takes two thirds of what is left."""
    ends = np.cumsum([0, *sizes])
    first = 0
    least = min(most, ends[-1] // threads) // 8
    while first < len(items):
        size = min(most, max(least, 2 * (ends[-1] - ends[first]) // (3 * threads)))
        for _ in range(threads):
            if first < len(items):
                end = max(int(np.searchsorted(ends, ends[first] + size, "right")) - 1, first + 1)
                yield list(items[first:end])
                first = end
