"""A run's steps and progress as they happen: to the logger "tfpipe", and to a file of its own."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime

from tfpipe.core.errors import StoreError, reason
from tfpipe.io.folder import Folder

Progress = Callable[[str, float, float], None]

LOGGER = logging.getLogger("tfpipe")
LOG = "run.log"
PROGRESS_SECONDS = 10.0


def stamped(text: str) -> str:
    return f"{datetime.now().astimezone().isoformat(' ', 'seconds')} {text}"


@contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    """Send the logger's lines to `handler`, and not to the handlers that Prefect sets up."""
    level = LOGGER.level
    propagate = LOGGER.propagate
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

    def __init__(self, watcher: Progress | None) -> None:
        self.watcher = watcher
        self.folder: Folder | None = None
        self.begun = False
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
        last, ended = self._shown.get(activity, (-PROGRESS_SECONDS, False))
        now = time.monotonic()
        if now >= last + PROGRESS_SECONDS or (done >= total and not ended):
            self._shown[activity] = now, done >= total
            self.say(f"{activity}: {int(done):,} of {int(total):,}")
            self.begin()
