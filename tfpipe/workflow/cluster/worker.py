"""What tfpipe asks of a Dask worker, and the settings that it runs best with."""

import ctypes
import logging
import pickle
import platform
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import tfpipe
from tfpipe.core.errors import reason
from tfpipe.io.files import exists

# With Dask's 64 kB, malloc hands every block back to the system, and page faults take a third of the time.
TRIM_BYTES = 2**27
MMAP_BYTES = 2**25
ENVIRONMENT = {
    "OMP_NUM_THREADS": 1,
    "OPENBLAS_NUM_THREADS": 1,
    "MKL_NUM_THREADS": 1,
    "MALLOC_TRIM_THRESHOLD_": TRIM_BYTES,
    "MALLOC_MMAP_THRESHOLD_": MMAP_BYTES,
}
LOCAL = {
    **{f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in ENVIRONMENT.items()},
    # A worker that holds only its own working memory would never be resumed.
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.limit": "1h",
    # At Dask's intervals, an idle cluster of two takes a tenth of a core.
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
"""Dask's configuration for the workers that tfpipe starts. `tune` does the same to one that is running."""

_admitted: set[str] = set()


def quiet_worker(**options: Any) -> Any:
    """A worker imports the user's script, and `silence_logs` misses the log handlers that it sets up."""
    from distributed import Worker

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    return Worker(**options)


def tune(worker: Any) -> None:
    """Give a running worker one BLAS thread, and the other settings of LOCAL that can still be changed."""
    import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit reaches it)
    import threadpoolctl
    from distributed import core

    threadpoolctl.threadpool_limits(1)
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(-1, TRIM_BYTES)  # M_TRIM_THRESHOLD
        mallopt(-3, MMAP_BYTES)  # M_MMAP_THRESHOLD
    worker.memory_manager.memory_pause_fraction = False
    for name in {"profile", "profile-cycle"} & worker.periodic_callbacks.keys():
        # A worker that has only just joined is yet to start those that stay in its list.
        worker.loop.add_callback(worker.periodic_callbacks.pop(name).stop)
    core.tick_maximum_delay = 3600


def admit(worker: Any, run: str, locations: Mapping[str, str], extensions: Mapping[str, bytes]) -> str:
    """What this worker lacks or cannot see, if anything. Otherwise it is tuned, and not checked again."""
    if run in _admitted:
        return ""
    if extensions:
        import_module("tfpipe.api.plugins")  # and so every registry
    for what, packed in extensions.items():
        try:
            pickle.loads(packed).adopt()
        except LookupError as error:
            return str(error)
        except Exception as error:  # the user's code may need anything
            return f"cannot load the {what} ({reason(error)})"
    for what, location in locations.items():
        try:
            if not exists(location):
                return f"cannot see {what}, {location}"
        except Exception as error:  # each driver has errors of its own
            return f"cannot see {what}, {location} ({reason(error)})"
    tune(worker)
    _admitted.add(run)
    return ""


def inspection(run: str, places: Mapping[str, str], extensions: Mapping[str, bytes]) -> Callable[[Any], str]:
    """A function to run on a worker. It says why that worker cannot take part, or else returns "".

    `places` has the paths and URLs that it must see, and `extensions` the pickled entries that a program has
    registered. Both are keyed by the words that name them in a message.
    """
    version = tfpipe.__version__

    def inspect(dask_worker: Any) -> str:  # nested, so that it travels whole, even to a worker without tfpipe
        try:
            import tfpipe as installed

            if installed.__version__ == version:
                from tfpipe.workflow.cluster import worker  # a global name would have to be there on arrival

                fault = worker.admit(dask_worker, run, places, extensions)
            else:
                fault = f"runs tfpipe {installed.__version__}, not {version}"
        except (ImportError, AttributeError) as error:
            fault = f"cannot import tfpipe ({error})"
        return fault and f"worker {dask_worker.name} at {dask_worker.address} {fault}"

    return inspect
