"""A folder on a file system or an object store, whose files appear whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from tfpipe.io.files import remote_files, single_file
from tfpipe.io.locations import explained, file_system, is_url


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
        return not is_url(self.url)

    @cached_property
    def fs(self) -> Any:
        return file_system(self.url)[0]

    def path(self, name: str) -> str:
        return f"{self.url}/{name}"

    def exists(self, name: str) -> bool:
        return os.path.exists(self.path(name)) if self.local else single_file(self.path(name)) is not None

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes:
        with explained(self.url):
            content: bytes = self.fs.cat_file(self.path(name), start=start, end=end)
        return content

    def write(self, name: str, content: bytes | memoryview, durable: bool = True, **conditions: Any) -> None:
        """Replace a file atomically. `durable` waits for the disk.

        `conditions` go to an object store. FileExistsError says that one of them does not hold.
        """
        if not self.local:
            with explained(self.url):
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
        return {name: (file.size, file.modified) for name, file in remote_files(self.url).items()}

    def remove(self, names: Iterable[str]) -> None:
        paths = [self.path(name) for name in names]
        if paths and not self.local:
            with suppress(FileNotFoundError), explained(self.url):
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
