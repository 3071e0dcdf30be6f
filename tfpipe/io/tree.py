"""The files under a root that may be a user's: hidden ones and tfpipe's own outputs are left out."""

import calendar
import os
import posixpath
import re
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cached_property

from tfpipe.errors import InputError, reason
from tfpipe.io.files import File, local_file, open_zip, remote_files, single_file
from tfpipe.io.locations import absolute, is_url
from tfpipe.io.text import name_key

_OUTPUTS = {"summary.json", "results.csv", "report.html", "model.tfpipe", "store.zarr"}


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
    def _by_key(self) -> list[tuple[str, str]]:
        return sorted((name_key(path), path) for path in self.paths)

    def starting(self, prefix: str) -> Iterator[str]:
        """The paths that start with `prefix`, in any letter case."""
        key = name_key(prefix)
        for index in range(bisect_left(self._by_key, (key, "")), len(self._by_key)):
            if not self._by_key[index][0].startswith(key):
                break
            yield self._by_key[index][1]

    def locate(self, path: str) -> str | None:
        """`path` as it is spelt here, if it exists in some letter case."""
        same = [found for found in self.starting(path) if name_key(found) == name_key(path)]
        return path if path in same else next(iter(same), None)

    def under(self, folder: str) -> "Tree":
        prefix = folder.strip("/") + "/"
        paths = [path.removeprefix(prefix) for path in self.paths if path.startswith(prefix)]
        return Tree(paths, lambda path: self.file(prefix + path), self.zipped)

    def unwrapped(self) -> "Tree":
        """The inside of the one folder that a zip holds, if that is all it holds."""
        tops = {path.partition("/")[:2] for path in self.paths} if self.zipped else set()
        return self.under(top[0]) if len(tops) == 1 and (top := tops.pop())[1] else self


@contextmanager
def _listing(location: str) -> Iterator[None]:
    """Each driver has errors of its own for a missing key or a server that is down."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or not is_url(location):
            raise
        raise InputError(
            f"{location} cannot be listed ({reason(error)}). Check the URL and your access to it."
        ) from error


def find_file(location: str) -> File | None:
    """As `single_file`, for a place that the user named: any fault of a driver is an InputError."""
    with _listing(location):
        return single_file(location)


def list_tree(root: str, *, deep: bool = True) -> Tree:
    """List a folder, a zip, a folder inside a zip, or a URL of one of these."""
    zipped = re.fullmatch(r"(.*?\.zip)(?:[/\\](.*))?", root, re.IGNORECASE)
    if zipped and (holder := find_file(zipped[1])):
        return _zip_tree(holder).under(zipped[2]) if zipped[2] else _zip_tree(holder)
    if is_url(root):
        return _remote_tree(root, deep)
    folder = absolute(root)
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
    tree = Tree(paths, lambda path: local_file(f"{root}{os.sep}{path}"))
    tree.unreadable = sorted(unreadable)
    return tree


def _zip_tree(holder: File) -> Tree:
    members = {
        member.filename.replace("\\", "/").removeprefix("./").lstrip("/"): member
        for member in open_zip(holder, os.getpid()).infolist()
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
    with _listing(url):
        files = remote_files(url, deep)
    if not files:
        raise InputError(f"There is nothing at {url}. Correct `root` in [archive], or give --root.")
    return Tree(_prune(files), files.__getitem__)
