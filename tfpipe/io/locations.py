"""Paths and URLs, and the file systems behind them. No other module tells the two apart or asks fsspec."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tfpipe.core.errors import InputError, StoreError, reason


class Unreachable(StoreError):
    """An object store does not answer. Trying again later may work."""


def is_network_fault(error: BaseException | None) -> bool:
    """Whether a connection failed. Classes are matched by name, since botocore has its own."""
    names = {kind.__name__ for kind in type(error).__mro__}
    return bool(names & {"ConnectionError", "HTTPClientError", "TimeoutError"})


def is_url(location: str) -> bool:
    return "://" in location.removeprefix("file://")


def absolute(location: str | os.PathLike[str], beside: str | None = None) -> str:
    """A URL as it is, or an absolute path. A relative one counts from `beside`, or else from here."""
    text = os.fspath(location).removeprefix("file://")
    if is_url(text):
        return text.rstrip("/")
    if beside and is_url(beside) and not os.path.isabs(text):
        return f"{beside}/{text}"
    return os.path.abspath(os.path.join(beside or "", os.path.expanduser(text)))


def outermost(location: str) -> str:
    """The path itself, or the zip that it leads into."""
    path, zipped, _ = location.partition(".zip/")
    return path + zipped.rstrip("/")


def file_system(location: str) -> tuple[Any, str]:
    """fsspec's file system for a path or a URL, and the path within it."""
    import fsspec

    if not is_url(location):
        return fsspec.filesystem("file"), location
    try:
        system, path = fsspec.core.url_to_fs(location, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{location} cannot be opened: {error}. Check the URL. For s3://, install tfpipe[s3]."
        ) from None
    return system, path


@contextmanager
def explained(location: str) -> Iterator[None]:
    """Turn what a driver raises for a silent server, say, into an error that callers can tell apart."""
    try:
        yield
    except Exception as error:
        if not is_url(location) or isinstance(error, InputError):
            raise
        if is_network_fault(error):
            raise Unreachable(
                f"{location} cannot be reached ({reason(error)}). Check the endpoint and the network."
            ) from error
        if "Credentials" in type(error).__name__:
            raise StoreError(f"{location} cannot be opened ({error}). Set your access keys.") from error
        answer = getattr(error.__cause__, "response", None)
        code = answer.get("Error", {}).get("Code") if isinstance(answer, dict) else None
        if code in ("PreconditionFailed", "ConditionalRequestConflict"):
            raise FileExistsError(errno.EEXIST, "Another writer came first", location) from error
        if code == "NoSuchBucket":
            raise StoreError(f"the bucket of {location} does not exist. Create it first.") from error
        raise
