"""A folder on a file system or an object store, whose files appear whole or not at all."""

import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from tfpipe.errors import InputError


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

    def exists(self, name: str) -> bool:
        return os.path.exists(self.path(name)) if self.local else bool(self.fs.isfile(self.path(name)))

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes:
        content: bytes = self.fs.cat_file(self.path(name), start=start, end=end)
        return content

    def write(self, name: str, content: bytes | memoryview, durable: bool = True, **conditions: Any) -> None:
        """Replace a file atomically. `durable` waits for the disk; `conditions` go to an object store."""
        if not self.local:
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
        prefix = len(self.fs._strip_protocol(self.url)) + 1
        found = {}
        for path, info in self.fs.find(self.url, detail=True).items():
            changed = info.get("mtime") or info.get("LastModified") or info.get("created") or 0.0
            found[path[prefix:]] = (
                info["size"],
                changed if isinstance(changed, float) else changed.timestamp(),
            )
        return found

    def remove(self, names: Iterable[str]) -> None:
        paths = [self.path(name) for name in names]
        if paths and not self.local:
            with suppress(FileNotFoundError):
                self.fs.rm(paths)
            return
        for path in map(Path, paths):
            path.unlink(missing_ok=True)
            with suppress(OSError):  # stops at the first folder that is not empty
                for parent in path.parents[: len(path.parents) - len(Path(self.url).parents)]:
                    parent.rmdir()
