"""The workers that tfpipe starts itself. All of it listens on loopback."""

import logging
import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing import spawn
from typing import Any

from tfpipe.workflow.cluster.worker import ENVIRONMENT, LOCAL, quiet_worker

HOST = "127.0.0.1"
DASHBOARD_PORT = 8787
PARENT_VARIABLES = ("__DASK_PARENT_PID", "DASK_PARENT")
"""Dask passes this process's id on in the first, or before 2026.3 in the second, for the workers' titles."""


def free_port(usual: int) -> int:
    """The port `usual` if it is free, and else any free one."""
    with socket.socket() as probe:
        try:
            probe.bind((HOST, usual))
        except OSError:
            probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def show_dashboard(link: str) -> None:
    logging.getLogger("tfpipe").warning("Dask's dashboard is at %s", link)  # so that a terminal shows it too


@contextmanager
def local_cluster(workers: int, memory: int, dashboard: bool) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster, Nanny

    with ExitStack() as closing:
        closing.enter_context(dask.config.set(LOCAL))
        closing.enter_context(_without_the_script())
        closing.callback(_restore_environment, dict(os.environ))
        logger = logging.getLogger("distributed")  # `silence_logs` misses a handler such as Prefect's
        closing.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
        port = free_port(DASHBOARD_PORT) if dashboard else 0
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            worker_class=partial(Nanny, worker_class=quiet_worker),
            memory_limit=memory,
            host=HOST,
            dashboard_address=f"{HOST}:{port}",
            worker_dashboard_address=f"{HOST}:0",
            scheduler_kwargs={"dashboard": dashboard},
            silence_logs=logging.CRITICAL,
        )
        closing.enter_context(cluster)
        _stop_needless_timers(cluster.scheduler)
        if dashboard:
            show_dashboard(cluster.dashboard_link)
        yield cluster


def _stop_needless_timers(scheduler: Any) -> None:
    """They wake the client eight times a second, for timeouts that a run's own cluster must not have."""
    for name in {"idle-timeout", "no-workers-timeout"} & scheduler.periodic_callbacks.keys():
        scheduler.loop.add_callback(scheduler.periodic_callbacks[name].stop)


@contextmanager
def _without_the_script() -> Iterator[None]:
    """Python has each new process import the user's script, which would then start its study again.

    Workers need nothing of it: what the script has defined is sent to them by value.
    """
    prepare = spawn.get_preparation_data

    def for_a_worker(name: str) -> dict[str, Any]:
        is_ours = name.startswith("Dask Worker")
        return {
            key: value
            for key, value in prepare(name).items()
            if not (is_ours and key.startswith("init_main"))
        }

    spawn.get_preparation_data = for_a_worker
    try:
        yield
    finally:
        spawn.get_preparation_data = prepare


@contextmanager
def holding_interrupts() -> Iterator[None]:
    """Ctrl-C waits for the end of the block, and never reaches the threads and processes that it starts.

    A terminal sends it to every worker, and each would print a traceback. The client stops them instead.
    """
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it unblocks the signal
    received: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler or signal.SIG_DFL)
    if received:
        signal.raise_signal(signal.SIGINT)


def _restore_environment(before: dict[str, str]) -> None:
    """Dask sets the workers' variables in this process, to pass them on."""
    for key in (*ENVIRONMENT, *PARENT_VARIABLES, "PYTHONHASHSEED"):
        if key in before:
            os.environ[key] = before[key]
        else:
            os.environ.pop(key, None)
