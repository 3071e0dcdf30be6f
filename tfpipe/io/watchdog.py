"""Ending a library's endless loop over a bad file."""

import ctypes
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from tfpipe.core.errors import InputError

LEAST_SECONDS = 60.0
SECONDS_PER_MB = 30.0
"""Of processor time, so that a slow share or a busy machine is not taken for a loop."""
POLL_SECONDS = 1.0


class _Timeout(BaseException):
    """No `except Exception` in the library can swallow it."""


class _Watcher:
    """One thread for all files: starting one for each would cost more than reading a small file."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.deadlines: dict[object, tuple[int, float]] = {}
        """For each file that is being parsed: its thread, and the processor time at which to stop that."""
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        while True:
            time.sleep(POLL_SECONDS)
            with self.lock:
                for key, (thread, deadline) in list(self.deadlines.items()):
                    if time.process_time() > deadline:
                        del self.deadlines[key]
                        ctypes.pythonapi.PyThreadState_SetAsyncExc(
                            ctypes.c_ulong(thread), ctypes.py_object(_Timeout)
                        )


@cache
def _watcher(process: int) -> _Watcher:
    """A forked process needs its own."""
    return _Watcher()


@contextmanager
def watched(name: str, size: int) -> Iterator[None]:
    """Raise InputError in this thread if parsing the file `name`, of `size` bytes, does not end."""
    limit = LEAST_SECONDS + SECONDS_PER_MB * size / 1e6
    watcher = _watcher(os.getpid())
    key = object()
    try:
        try:
            watcher.deadlines[key] = threading.get_ident(), time.process_time() + limit
            yield
        finally:
            with watcher.lock:
                watcher.deadlines.pop(key, None)
    except _Timeout:
        raise InputError(
            f"Reading {name} did not end within {limit:,.0f} s. It is probably damaged: export it again."
        ) from None
