"""A folder on a file system or an object store, whose files appear whole or not at all."""

import errno
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from tfpipe.errors import InputError, StoreError, reason


class Unreachable(StoreError):
    """An object store does not answer. Trying again later may work."""


def is_network_fault(error: BaseException | None) -> bool:
    """Python's errors for a connection that failed, and botocore's, which are not among them."""
    names = {kind.__name__ for kind in type(error).__mro__}
    return bool(names & {"ConnectionError", "HTTPClientError", "TimeoutError"})


def absolute(place: str | os.PathLike[str], beside: str | None = None) -> str:
    """A URL as it is, or an absolute path. A relative one counts from `beside`, or else from here."""
    text = os.fspath(place).removeprefix("file://")
    if "://" in text:
        return text.rstrip("/")
    if beside and "://" in beside and not os.path.isabs(text):
        return f"{beside}/{text}"
    return os.path.abspath(os.path.join(beside or "", os.path.expanduser(text)))


@dataclass(frozen=True)
class Folder:
    url: str
    """An absolute path, or an fsspec URL."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (self.url,)

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.path(name))

    @property
    def local(self) -> bool:
        return "://" not in self.url

    @cached_property
    def fs(self) -> Any:
        import fsspec

        if self.local:
            return fsspec.filesystem("file")
        try:
            return fsspec.core.url_to_fs(self.url, use_listings_cache=False)[0]
        except (ImportError, ValueError) as error:
            raise InputError(
                f"{self.url} cannot be opened: {error}. For s3://, install tfpipe[s3]."
            ) from None

    def path(self, name: str) -> str:
        return f"{self.url}/{name}"

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn what a driver raises for a silent server, say, into an error that callers can tell apart."""
        try:
            yield
        except Exception as error:
            if self.local or isinstance(error, InputError):
                raise
            if is_network_fault(error):
                raise Unreachable(
                    f"{self.url} cannot be reached ({reason(error)}). Check the endpoint and the network."
                ) from error
            if "Credentials" in type(error).__name__:
                raise StoreError(f"{self.url} cannot be opened ({error}). Set your access keys.") from error
            answer = getattr(error.__cause__, "response", None)
            code = answer.get("Error", {}).get("Code") if isinstance(answer, dict) else None
            if code in ("PreconditionFailed", "ConditionalRequestConflict"):
                raise FileExistsError(errno.EEXIST, "Another writer came first", self.url) from error
            if code == "NoSuchBucket":
                raise StoreError(f"the bucket of {self.url} does not exist. Create it first.") from error
            raise

    def exists(self, name: str) -> bool:
        if self.local:
            return os.path.exists(self.path(name))
        try:
            with self._explained():  # fsspec's `isfile` takes any failure for absence
                return bool(self.fs.info(self.path(name))["type"] == "file")
        except FileNotFoundError:
            return False

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes:
        with self._explained():
            content: bytes = self.fs.cat_file(self.path(name), start=start, end=end)
        return content

    def write(self, name: str, content: bytes | memoryview, durable: bool = True, **conditions: Any) -> None:
        """Replace a file atomically. `durable` waits for the disk.

        `conditions` go to an object store. FileExistsError says that one of them does not hold.
        """
        if not self.local:
            with self._explained():
                self.fs.pipe_file(self.path(name), bytes(content), **conditions)
            return
        target = Path(self.path(name))
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            with open(partial, "wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(partial, target)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise OSError(error.errno, error.strerror, str(target)) from None

    def files(self) -> dict[str, tuple[int, float]]:
        """Every file below, by its relative name, with its size and the time of its last change."""
        if self.local:
            return dict(_local_files(self.url, ""))
        prefix = len(self.fs._strip_protocol(self.url)) + 1
        found = {}
        with self._explained():
            listed = self.fs.find(self.url, detail=True)
        for path, info in listed.items():
            changed = info.get("mtime") or info.get("LastModified") or info.get("created") or 0.0
            found[path[prefix:]] = (
                info["size"],
                changed if isinstance(changed, float) else changed.timestamp(),
            )
        return found

    def remove(self, names: Iterable[str]) -> None:
        paths = [self.path(name) for name in names]
        if paths and not self.local:
            with suppress(FileNotFoundError), self._explained():
                self.fs.rm(paths)
            return
        for path in map(Path, paths):
            path.unlink(missing_ok=True)
            with suppress(OSError):  # stops at the first folder that is not empty
                for parent in path.parents[: len(path.parents) - len(Path(self.url).parents)]:
                    parent.rmdir()


def _local_files(folder: str, prefix: str) -> Iterator[tuple[str, tuple[int, float]]]:
    """A third of the time of fsspec's `find`, which a nightly run would spend on every chunk."""
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _local_files(entry.path, f"{prefix}{entry.name}/")
            else:
                with suppress(FileNotFoundError):
                    status = entry.stat()
                    yield prefix + entry.name, (status.st_size, status.st_mtime)
