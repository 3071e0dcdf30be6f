"""A run's steps and progress as they happen: to the logger "tfpipe", and to a file of its own."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

from tfpipe.core.errors import StoreError, reason
from tfpipe.io.folder import Folder

Progress = Callable[[str, float, float], None]
RunStep = Callable[..., Any]
"""Runs `function(*arguments)` as one step of a command. A flow passes one that makes a Prefect task of it."""

LOGGER = logging.getLogger("tfpipe")
LOG = "run.log"
PROGRESS_SECONDS = 10.0


def directly(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def stamped(text: str) -> str:
    return f"{datetime.now().astimezone().isoformat(' ', 'seconds')} {text}"


@contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    """Send the logger's lines to `handler`, and not to the handlers that Prefect sets up."""
    level, propagate = LOGGER.level, LOGGER.propagate
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    LOGGER.propagate = False
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
        LOGGER.propagate = propagate


class RunLog:
    """Lines wait until `begin`, so that a study which is refused at once leaves its one error alone."""

    def __init__(self, folder: Folder | None, watcher: Progress | None) -> None:
        self.folder, self.watcher, self.begun = folder, watcher, False
        self._unsaid: list[str] = []
        self._unwritten: list[str] = []
        self._shown: dict[str, tuple[float, bool]] = {}

    def begin(self) -> None:
        self.begun = True
        self._flush()

    def say(self, text: str) -> None:
        self._unsaid.append(text)
        self.keep(text)

    def keep(self, text: str) -> None:
        """For the file alone, since the command prints or raises it."""
        self._unwritten.append(stamped(text) + "\n")
        if self.begun:
            self._flush()

    def failed(self, error: BaseException) -> None:
        self._unsaid.clear()
        self.keep("Interrupted" if isinstance(error, KeyboardInterrupt) else f"Failed: {reason(error)}")
        self._flush()

    def _flush(self) -> None:
        while self._unsaid:
            LOGGER.info(self._unsaid.pop(0))
        if self.folder and self._unwritten:
            with suppress(OSError, StoreError):  # they are tried again with the next line
                self.folder.append(LOG, "".join(self._unwritten).encode(errors="replace"))
                self._unwritten.clear()

    def progress(self, activity: str, done: float, total: float) -> None:
        if self.watcher:
            self.watcher(activity, done, total)
        (last, ended), now = self._shown.get(activity, (-PROGRESS_SECONDS, False)), time.monotonic()
        if now >= last + PROGRESS_SECONDS or (done >= total and not ended):
            self._shown[activity] = now, done >= total
            self.say(f"{activity}: {int(done):,} of {int(total):,}")
            self.begin()

    def steps(self, run_step: RunStep) -> RunStep:
        def logged(function: Callable[..., Any], *arguments: Any) -> Any:
            name, started = getattr(function, "func", function).__name__.replace("_", " "), time.monotonic()
            self.say(f"Step started: {name}")
            result = run_step(function, *arguments)
            self.say(f"Step finished: {name}, in {time.monotonic() - started:.1f} s")
            return result

        return logged
