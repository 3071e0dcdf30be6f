"""Files in a folder, in a zip or behind an fsspec URL, listed and opened in one way."""

import calendar
import hashlib
import os
import posixpath
import re
import shutil
import tempfile
import zipfile
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, lru_cache
from typing import IO, Any

from tfpipe.archive.text import fold
from tfpipe.errors import InputError, reason

BLOCK_BYTES = 2**22
_OUTPUTS = {"summary.json", "results.csv", "report.html", "model.tfpipe", "store.zarr"}


@dataclass(frozen=True)
class File:
    """A file as it was when listed: on disk, in the file system of `url`, or inside the zip `holder`.

    `stamp` changes when the file does; `modified` is in seconds since the epoch.
    """

    path: str
    size: int
    modified: float
    stamp: str
    url: str | None = None
    holder: "File | None" = None

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.path)[1].lower()

    def open(self) -> IO[bytes]:
        """A stream in which seeking is cheap."""
        if self.holder:
            # Seeking backwards in a zip would inflate the member again from its start.
            copy = tempfile.SpooledTemporaryFile(BLOCK_BYTES)  # noqa: SIM115
            self._copy_to(copy)
            copy.seek(0)
            return copy
        return self._stream()

    def read(self) -> bytes:
        with self._stream() as stream:
            return stream.read()

    def digest(self) -> str:
        """A hash of the bytes."""
        total = hashlib.sha256()
        with self._stream() as stream:
            while block := stream.read(BLOCK_BYTES):
                total.update(block)
        return total.hexdigest()

    def place(self, target: str) -> None:
        """Make the file appear at the local path `target`, for a library that takes only paths."""
        if not (self.url or self.holder):
            with suppress(OSError):
                return os.symlink(self.path, target)
        with open(target, "wb") as copy:
            return self._copy_to(copy)

    def _copy_to(self, copy: IO[bytes]) -> None:
        with self._stream() as stream:
            shutil.copyfileobj(stream, copy, BLOCK_BYTES)

    def _stream(self) -> IO[bytes]:
        if self.holder:
            return _zip(self.holder, os.getpid()).open(self.path)
        if self.url:
            stream: IO[bytes] = _file_system(self.url)[0].open(self.path, "rb", block_size=BLOCK_BYTES)
            return stream
        return open(self.path, "rb")


@lru_cache(maxsize=4)
def _zip(file: File, process: int) -> zipfile.ZipFile:
    """An open zip, whose directory is read once. Processes must not share its position in the file."""
    try:
        return zipfile.ZipFile(file.open() if file.url else file.path)
    except zipfile.BadZipFile:
        raise InputError(f"{file.name} is damaged, or is no zip file. Copy it again.") from None


def _file_system(url: str) -> tuple[Any, str]:
    from fsspec.core import url_to_fs

    try:
        system, path = url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url} cannot be opened: {error}. Check the URL, or install its driver.") from None
    return system, path


def _local_file(path: str) -> File:
    status = os.stat(path)
    stamp = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    return File(path, status.st_size, status.st_mtime, stamp)


def _remote_file(url: str, details: dict[str, Any]) -> File:
    times = ("LastModified", "last_modified", "mtime", "updated", "created")
    when = next((details[key] for key in times if details.get(key)), 0.0)
    modified = 0.0
    with suppress(ValueError):
        when = datetime.fromisoformat(when) if isinstance(when, str) else when
        modified = when.timestamp() if isinstance(when, datetime) else float(when)
    size = details.get("size") or 0
    stamp = f"{size} {when} {details.get('ETag') or details.get('etag')}"
    return File(details["name"], size, modified, stamp, url)


def _hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name == "__MACOSX" or name.lower().endswith(".zarr")


def _visible(names: Collection[str], is_root: bool) -> list[str]:
    """Those of a folder's `names` that are neither hidden nor written by tfpipe."""
    output = len(_OUTPUTS.intersection(names)) > 1
    if not is_root and (output or "zarr.json" in names):
        return []
    return [name for name in names if not _hidden(name) and not (output and name in _OUTPUTS)]


def _prune(paths: Collection[str]) -> list[str]:
    """The visible ones of a flat list of paths."""
    folders: dict[str, set[str]] = {}
    for path in paths:
        while path:
            path, _, name = path.rpartition("/")
            folders.setdefault(path, set()).add(name)

    def walk(folder: str) -> Iterator[str]:
        for name in _visible(folders.get(folder, ()), not folder):
            path = posixpath.join(folder, name)
            yield from walk(path) if path in folders else [path]

    return list(walk(""))


class Tree:
    """The visible files under a root, by their paths with forward slashes."""

    def __init__(self, paths: Collection[str], file: Callable[[str], File], zipped: bool = False) -> None:
        self.paths = sorted(paths)
        self.file = file
        self.zipped = zipped
        self.unreadable: list[str] = []

    @cached_property
    def _folded(self) -> list[tuple[str, str]]:
        return sorted((fold(path), path) for path in self.paths)

    def starting(self, prefix: str) -> Iterator[str]:
        """The paths that start with `prefix`, in any letter case."""
        key = fold(prefix)
        for index in range(bisect_left(self._folded, (key, "")), len(self._folded)):
            if not self._folded[index][0].startswith(key):
                break
            yield self._folded[index][1]

    def locate(self, path: str) -> str | None:
        """`path` as it is spelt here, if it exists in some letter case."""
        same = [found for found in self.starting(path) if fold(found) == fold(path)]
        return path if path in same else next(iter(same), None)

    def under(self, folder: str) -> "Tree":
        prefix = folder.strip("/") + "/"
        paths = [path.removeprefix(prefix) for path in self.paths if path.startswith(prefix)]
        return Tree(paths, lambda path: self.file(prefix + path), self.zipped)

    def unwrapped(self) -> "Tree":
        """The inside of the one folder that a zip holds, if that is all it holds."""
        tops = {path.partition("/")[:2] for path in self.paths} if self.zipped else set()
        return self.under(top[0]) if len(tops) == 1 and (top := tops.pop())[1] else self


def is_url(location: str) -> bool:
    return "://" in location and not location.startswith("file://")


def _on_disk(location: str) -> str:
    return os.path.abspath(os.path.expanduser(location.removeprefix("file://")))


def single_file(location: str) -> File | None:
    """The file at a path or URL; None for a folder, or where there is nothing."""
    if not is_url(location):
        return _local_file(_on_disk(location)) if os.path.isfile(_on_disk(location)) else None
    system, path = _file_system(location)
    try:
        details = system.info(path)
    except FileNotFoundError:
        return None
    except Exception as error:
        raise _unreachable(location, error) from error
    return _remote_file(location, details) if details["type"] == "file" else None


def _unreachable(url: str, error: Exception) -> InputError:
    """Each driver has errors of its own for a missing key or a server that is down."""
    return InputError(f"{url} cannot be listed ({reason(error)}). Check the URL and your access to it.")


def list_tree(root: str, *, deep: bool = True) -> Tree:
    """List a folder, a zip, a folder inside a zip, or a URL of one of these."""
    zipped = re.fullmatch(r"(.*?\.zip)(?:[/\\](.*))?", root, re.IGNORECASE)
    if zipped and (holder := single_file(zipped[1])):
        return _zip_tree(holder).under(zipped[2]) if zipped[2] else _zip_tree(holder)
    if is_url(root):
        return _remote_tree(root, deep)
    folder = _on_disk(root)
    if os.path.isfile(folder):
        raise InputError(f"{root} is a file. Set `root` to its folder, and name the file in `files`.")
    if not os.path.isdir(folder):
        raise InputError(f"The folder {root} does not exist. Correct `root` in [archive], or give --root.")
    return _local_tree(folder, deep)


def _local_tree(root: str, deep: bool) -> Tree:
    paths: list[str] = []
    unreadable: list[str] = []

    def walk(prefix: str, above: frozenset[str]) -> None:
        folder = os.path.realpath(os.path.join(root, prefix))
        if folder in above:  # a link that leads back up
            return
        try:
            with os.scandir(folder) as scan:
                is_folder = {item.name: item.is_dir() for item in scan}
        except OSError as error:
            if not prefix:
                raise InputError(f"{root} cannot be listed: {error.strerror}. Check your access.") from None
            unreadable.append(prefix)
            return
        for name in _visible(is_folder, not prefix):
            if not is_folder[name]:
                paths.append(prefix + name)
            elif deep:
                walk(f"{prefix}{name}/", above | {folder})

    walk("", frozenset())
    tree = Tree(paths, lambda path: _local_file(f"{root}{os.sep}{path}"))
    tree.unreadable = sorted(unreadable)
    return tree


def _zip_tree(holder: File) -> Tree:
    members = {
        member.filename.replace("\\", "/").removeprefix("./").lstrip("/"): member
        for member in _zip(holder, os.getpid()).infolist()
        if not member.is_dir()
    }
    if any(member.flag_bits & 1 for member in members.values()):
        raise InputError(f"{holder.name} has a password. Unpack it, and set `root` to the folder.")

    def file(path: str) -> File:
        member = members[path]
        year, month, *rest = member.date_time
        modified = min(calendar.timegm((year, min(max(month, 1), 12), *rest)), holder.modified)
        return File(
            member.filename, member.file_size, modified, f"{member.file_size} {member.CRC}", None, holder
        )

    return Tree(_prune(members), file, zipped=True)


def _remote_tree(url: str, deep: bool) -> Tree:
    system, root = _file_system(url)
    try:
        found = system.find(root, maxdepth=None if deep else 1, detail=True)
    except Exception as error:
        raise _unreachable(url, error) from error
    details = {path.removeprefix(root).lstrip("/"): item for path, item in found.items() if path[-1] != "/"}
    if not details:
        raise InputError(f"There is nothing at {url}. Correct `root` in [archive], or give --root.")
    return Tree(_prune(details), lambda path: _remote_file(url, details[path]))
