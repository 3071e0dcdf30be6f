"""Preloaded into a worker: it dies on opening a file named poison, and once for each trigger that is set."""

import os
import signal
import sys
from contextlib import suppress


def dask_setup(worker):
    trigger = os.environ["TRIGGER"]

    def on_open(event, arguments):
        if event == "open" and isinstance(arguments[0], str):
            if arguments[0].endswith("poison.txt"):
                os.kill(os.getpid(), signal.SIGKILL)
            if "store.zarr" in arguments[0]:
                with suppress(FileNotFoundError):
                    os.unlink(trigger)
                    os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(on_open)
