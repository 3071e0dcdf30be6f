"""The Dask cluster of a run: started when first needed, and fed a bounded number of tasks."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from typing import Any, TypeVar

import tfpipe
from tfpipe.errors import InputError, reason
from tfpipe.folder import Folder

T = TypeVar("T")
Item = TypeVar("Item")

LEAST_MEMORY = 400 * 10**6
IN_FLIGHT = 3
"""Tasks per worker thread that the scheduler knows of at a time."""
WAIT_FOR_WORKERS = 600
LOCAL = {
    "distributed.nanny.pre-spawn-environ.OMP_NUM_THREADS": 1,
    "distributed.nanny.pre-spawn-environ.OPENBLAS_NUM_THREADS": 1,
    "distributed.nanny.pre-spawn-environ.MKL_NUM_THREADS": 1,
    # Dask's 64 kB hands every block back to the system, and page faults then take a third of the time.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # A worker that holds only its own working memory would never be resumed.
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
}


@dataclass(frozen=True)
class Call:
    """A function for a worker, and the futures whose results it takes. Dask does not look inside it."""

    function: Callable[..., Any]
    needs: Sequence[Any] = ()


def _invoke(function: Callable[..., T], *results: Any) -> T:
    return function(*results)


def _silent(stage: str, done: float, total: float) -> None:
    """Progress that nobody watches."""


@dataclass
class Cluster:
    """Local processes on loopback, or the workers of `scheduler`. `memory_limit` is per local worker."""

    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None
    progress: Callable[[str, float, float], None] = _silent
    must_see: dict[str, str] = field(default_factory=dict)
    """What every worker has to find, by what it is: a path or a URL."""
    _closing: ExitStack = field(default_factory=ExitStack)

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers < 1:
            raise InputError(f"--workers is {self.workers}. Give 1 or more.")
        if self.memory_limit is not None and self._limit < LEAST_MEMORY:
            raise InputError(
                f"--memory-limit {self.memory_limit} is less than a worker needs. Give 500MB or more."
            )

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *_: Any) -> None:
        self._closing.close()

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
        from distributed import Client, LocalCluster

        self._closing.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"})
        )
        if self.scheduler:
            try:
                client = self._closing.enter_context(Client(self.scheduler, set_as_default=False, timeout=15))
            except (OSError, ValueError, TypeError, RuntimeError) as error:
                raise SchedulerAway(
                    f"no Dask scheduler answers at {self.scheduler} ({reason(error)}). "
                    "Check the address and the TLS settings, or leave out --scheduler."
                ) from None
            self._check_workers(client)
            return client
        self._closing.enter_context(dask.config.set(LOCAL))
        self._closing.callback(_restore_environment, dict(os.environ))
        local = LocalCluster(
            n_workers=self.threads,
            threads_per_worker=1,
            memory_limit=self.memory,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        self._closing.enter_context(local)
        return self._closing.enter_context(Client(local, set_as_default=False))

    @cached_property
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

    def _check_workers(self, client: Any) -> None:
        if not client.nthreads():
            self.progress("Waiting for a worker", 0, 1)
            try:
                client.wait_for_workers(1, WAIT_FOR_WORKERS)
            except TimeoutError:
                raise SchedulerAway(
                    f"{self.scheduler} has no workers. Start some with `dask worker`."
                ) from None
            self.progress("Waiting for a worker", 1, 1)
        version, places = tfpipe.__version__, dict(self.must_see)

        def fault() -> str:  # defined here so that it travels whole, even to a worker without tfpipe
            try:
                import tfpipe as theirs
                from tfpipe.pipeline.cluster import prepare_worker
            except ImportError as error:
                return f"cannot import tfpipe ({error})"
            return (
                prepare_worker(places)
                if theirs.__version__ == version
                else f"runs tfpipe {theirs.__version__}, not {version}"
            )

        names = {address: w["name"] for address, w in client.scheduler_info(n_workers=-1)["workers"].items()}
        faults = [
            f"worker {names.get(address, '')} at {address} {text}"
            for address, text in client.run(fault).items()
            if text
        ]
        if faults:
            raise InputError(
                f"{'; '.join(faults)}. Every worker needs this version of tfpipe, and the data at the same paths."
            )

    def submit(self, function: Callable[..., Any], *needs: Any) -> Any:
        name = getattr(getattr(function, "func", function), "__name__", "task").strip("_")
        return self.client.submit(_invoke, function, *needs, key=f"{name}-{os.urandom(12).hex()}")

    def as_done(self, calls: Iterable[tuple[Item, Call]]) -> Iterator[tuple[Item, Any]]:
        """Run the calls, and yield each one's item and finished future. `calls` is read as there is room."""
        waiting = iter(calls)
        first = next(waiting, None)
        if first is None:
            return
        from distributed import as_completed

        running, items = as_completed(loop=self.client.loop), {}

        def start(more: Iterable[tuple[Item, Call]]) -> None:
            for item, call in more:
                future = self.submit(call.function, *call.needs)
                items[future.key] = item
                running.add(future)

        start([first])
        start(islice(waiting, IN_FLIGHT * self.threads - 1))
        for future in running:
            start(islice(waiting, 1))
            yield items.pop(future.key), future

    def run_all(self, functions: Sequence[Callable[[], T]]) -> list[T]:
        """The results of the functions, in their order."""
        results = {place: future.result() for place, future in self.as_done(enumerate(map(Call, functions)))}
        return [results[place] for place in range(len(functions))]

    def each_record(
        self, function: Callable[..., list[T]], records: Sequence[Item], sizes: Sequence[int], *needs: Any
    ) -> Iterator[tuple[Item, T | str]]:
        """`function(batch, *needs)` gives a result for each record of a batch; `sizes` are their bytes.

        A batch that keeps killing its worker is run record by record, and the culprit gets a reason.
        """
        if not records:
            return
        from distributed import KilledWorker

        most = min(self.memory // 32, 2**26, sum(sizes) // (2 * self.threads) + 1)
        batches: list[list[Item]] = [[]]
        held = 0
        for record, size in zip(records, sizes, strict=True):
            if batches[-1] and (held + size > most or len(batches[-1]) == 256):
                batches.append([])
                held = 0
            batches[-1].append(record)
            held += size
        while batches:
            calls, batches = [(batch, Call(partial(function, batch), needs)) for batch in batches], []
            for batch, future in self.as_done(calls):
                try:
                    yield from zip(batch, future.result(), strict=True)
                except KilledWorker:
                    if len(batch) > 1:
                        batches += [[record] for record in batch]
                    else:
                        yield (
                            batch[0],
                            "Reading it killed the worker, again and again. Check the file, or raise --memory-limit.",
                        )


class SchedulerAway(InputError):
    """The cluster cannot be reached. Trying again later may work."""


def prepare_worker(places: dict[str, str]) -> str:
    """Give BLAS one thread per task. Returns what this worker cannot see, if anything."""
    import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit reaches it)
    import threadpoolctl

    threadpoolctl.threadpool_limits(1)
    for what, place in places.items():
        try:
            if not Folder(place).fs.exists(place):
                return f"cannot see {what}, {place}"
        except Exception as error:
            return f"cannot see {what}, {place} ({reason(error)})"
    return ""


def _restore_environment(before: dict[str, str]) -> None:
    """Dask sets the workers' variables in this process, to pass them on."""
    for key in (name.rpartition(".")[2] for name in LOCAL if "environ" in name):
        if key in before:
            os.environ[key] = before[key]
        else:
            os.environ.pop(key, None)
