"""A folder on a file system or an object store, whose files appear whole or not at all."""

import functools
import os
import stat
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tfpipe.io.faults import status_of, with_retries
from tfpipe.io.files import remote_files, single_file
from tfpipe.io.locations import absolute, explained, file_system, is_url

DELETING_THREADS = 16
ACCESS_LIST = "system.posix_acl_access"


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

    @functools.cached_property
    def fs(self) -> Any:
        return file_system(self.url)[0]

    def path(self, name: str) -> str:
        return f"{self.url}/{name}"

    def exists(self, name: str) -> bool:
        return bool(status_of(self.path(name)) if self.local else single_file(self.path(name)))

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes:
        with explained(self.url):
            content: bytes = with_retries(lambda: self.fs.cat_file(self.path(name), start=start, end=end))
        return content

    def write(
        self,
        name: str,
        content: bytes | memoryview | list[bytes],
        durable: bool = True,
        like: str | None = None,
        **conditions: Any,
    ) -> None:
        """Replace a file atomically, as `replacing` does. The `content` may come in pieces.

        `conditions` go to an object store. FileExistsError says that one of them does not hold.
        """
        pieces: Sequence[bytes | memoryview] = content if isinstance(content, list) else [content]

        def attempt() -> None:
            with self.replacing(name, durable, like) as partial, partial.open("wb") as file:
                file.writelines(pieces)

        if self.local:
            return with_retries(attempt)
        with explained(self.url):
            self.fs.pipe_file(self.path(name), b"".join(pieces), **conditions)

    @contextmanager
    def replacing(self, name: str, durable: bool = True, like: str | None = None) -> Iterator[Path]:
        """A local path to write to. It takes the file's place only if the block ends without an error.

        It gets the permissions of the file that it replaces, or of the file `like`.
        `durable` waits for the disk.
        """
        if not self.local:
            with tempfile.TemporaryDirectory(prefix="tfpipe-") as scratch:
                yield Path(scratch, "partial")
                with explained(self.url):
                    self.fs.put_file(os.path.join(scratch, "partial"), self.path(name))
            return
        target = Path(self.path(name))
        target = target.resolve() if target.is_symlink() else target
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        template = self.path(like or name)
        try:
            if old_status := status_of(template):
                partial.touch(0o600)
            yield partial
            if durable:
                with open(partial, "rb+") as file:
                    os.fsync(file.fileno())
            if old_status:
                _copy_permissions(template, old_status, partial)
            os.replace(partial, target)
        except BaseException as error:
            with suppress(OSError):
                partial.unlink()
            if isinstance(error, OSError) and error.errno and error.filename in (None, str(partial)):
                raise OSError(error.errno, os.strerror(error.errno), str(target)) from None
            raise

    def append(self, name: str, content: bytes) -> None:
        if not self.local:
            return self.write(name, (self.read(name) if self.exists(name) else b"") + content)
        Path(self.path(name)).parent.mkdir(parents=True, exist_ok=True)
        with open(self.path(name), "ab") as file:
            file.write(content)

    def files(self) -> dict[str, tuple[int, float]]:
        """Every file below, by its relative name, with its size and the time of its last change."""
        if self.local:
            return with_retries(lambda: dict(_local_files(self.url, "")))
        return {name: (file.size, file.modified) for name, file in remote_files(self.url).items()}

    def remove(self, names: Iterable[str]) -> None:
        """Raises unless every one of them is gone."""
        paths = [self.path(name) for name in names]
        if not self.local:
            with ThreadPoolExecutor(DELETING_THREADS) as pool:
                list(pool.map(self._remove_object, paths))
            return
        for path in map(Path, paths):
            with_retries(functools.partial(path.unlink, missing_ok=True))
            with suppress(OSError):  # stops at the first folder that is not empty
                for parent in path.parents[: len(path.parents) - len(Path(self.url).parents)]:
                    parent.rmdir()

    def _remove_object(self, path: str) -> None:
        """fsspec's `rm` takes a [ in the path for a pattern, and passes over keys that the server refuses."""
        try:
            with explained(self.url):
                self.fs.rm_file(path)
        except (FileNotFoundError, PermissionError):
            if single_file(path):
                raise


def folder_and_name(location: str | os.PathLike[str]) -> tuple[Folder, str]:
    """The folder and the name of the file at a path or URL."""
    folder, _, name = absolute(location).replace(os.sep, "/").rpartition("/")
    return Folder(folder), name


def _copy_permissions(source: str, status: os.stat_result, target: Path) -> None:
    """The owner, the group and the access list are copied as far as this user and this file system allow."""
    for owner in (status.st_uid, -1):
        with suppress(OSError, AttributeError):
            os.chown(target, owner, status.st_gid)
            break
    with suppress(OSError, AttributeError):
        os.setxattr(target, ACCESS_LIST, os.getxattr(source, ACCESS_LIST))
    with suppress(PermissionError):  # a share that has no permissions of its own
        target.chmod(stat.S_IMODE(status.st_mode))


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
