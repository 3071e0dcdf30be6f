"""Transient faults of a disk or a network mount. They are retried, and never taken for absence or damage."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TypeVar

T = TypeVar("T")

TRANSIENT_ERRORS = {
    errno.EIO,
    errno.ESTALE,
    errno.ETIMEDOUT,
    errno.EAGAIN,
    errno.EBUSY,
    errno.ENOTCONN,
    errno.EHOSTDOWN,
    errno.EHOSTUNREACH,
    errno.ENETDOWN,
    errno.ENETUNREACH,
}
RETRY_SECONDS = (0.05, 0.5, 2.0)
OUTAGE_SECONDS = 30
"""After all retries have failed, none waits for this long: a lost mount would cost seconds for every file."""

_outage_until = 0.0


def passing_fault(error: BaseException | None) -> OSError | None:
    """The transient fault behind `error`, which a format's reader may have reported as a damaged file."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in TRANSIENT_ERRORS:
            return error
        error = error.__cause__ or error.__context__
    return None


def with_retries(attempt: Callable[[], T]) -> T:
    """The result of `attempt`, which is repeated after a transient fault. The last such fault is raised."""
    global _outage_until
    for delay in (*RETRY_SECONDS, None):
        try:
            return attempt()
        except Exception as error:
            if (fault := passing_fault(error)) is None:
                raise
        if delay and time.monotonic() > _outage_until:
            time.sleep(delay)
    _outage_until = time.monotonic() + OUTAGE_SECONDS
    assert fault
    raise fault


def resuming(start: Callable[[], Iterator[T]]) -> Iterator[T]:
    """The items of `start()`. After a transient fault it is started again, and goes on where it was."""
    items: Iterator[T] | None = None
    done = 0

    def advance() -> list[T]:
        nonlocal items
        current = items or islice(start(), done, None)
        items = None  # stays so if the next line fails, and the retry then starts again
        next_item = list(islice(current, 1))
        items = current
        return next_item

    while next_item := with_retries(advance):
        done += 1
        yield next_item.pop()


def status_of(path: str) -> os.stat_result | None:
    """None where there is no such file. `os.path.exists` would say that of any failure."""
    try:
        return with_retries(lambda: os.stat(path))
    except (FileNotFoundError, NotADirectoryError):
        return None
