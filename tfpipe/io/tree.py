"""Finding a user's files under a root, by globs in which {name} matches like * and becomes a column.

Hidden files and tfpipe's own outputs are left out. Globs ignore letter case.
"""

import calendar
import json
import os
import posixpath
import re
import stat
import unicodedata
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial

from tfpipe.core.errors import InputError, reason
from tfpipe.io.faults import status_of, with_retries
from tfpipe.io.files import File, local_file, open_zip, remote_files, single_file, split_ending
from tfpipe.io.locations import absolute, is_url
from tfpipe.io.text import name_key

_MODEL_AND_STORE = {"model.tfpipe", "store.zarr"}
_OUTPUTS = {"summary.json", "results.csv", "report.html", "figures", *_MODEL_AND_STORE}
_TOKEN = re.compile(r"\*\*/|\*\*|\{[^{}/]*\}|\[!?[^\]/]+\]|.", re.DOTALL)
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*?", "?": "[^/]"}


def _hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name == "__MACOSX" or name.lower().endswith(".zarr")


def _is_our_summary(read: Callable[[], bytes]) -> bool:
    """A recorder may write a summary.json of its own."""
    try:
        return "tfpipe" in json.loads(read())["versions"]
    except (OSError, ValueError, LookupError, TypeError):
        return False


class Tree:
    """The visible files under a root, by their paths with forward slashes."""

    def __init__(self, paths: Collection[str], file: Callable[[str], File], zipped: bool = False) -> None:
        self.paths = sorted(paths)
        self.file = file
        self.zipped = zipped
        self.unreadable: dict[str, str] = {}
        """Folders that could not be listed, and why."""
        self.outputs: list[str] = []
        """Folders that were left out because they hold tfpipe's results."""

    @classmethod
    def walk(
        cls, names_in: Callable[[str], Mapping[str, bool]], file: Callable[[str], File], zipped: bool = False
    ) -> "Tree":
        """`names_in(prefix)` says of each name in a folder whether it is a folder to go into."""
        tree = cls((), file, zipped)
        prefixes = [""]
        for prefix in prefixes:
            try:
                is_folder = names_in(prefix)
            except OSError as error:
                if not prefix:
                    raise
                tree.unreadable[prefix] = error.strerror or reason(error)
                continue
            for name in tree._visible(prefix, is_folder):
                if is_folder[name]:
                    prefixes.append(f"{prefix}{name}/")
                else:
                    tree.paths.append(prefix + name)
        tree.paths.sort()
        return tree

    def _visible(self, prefix: str, names: Collection[str]) -> list[str]:
        """Those of a folder's `names` that are neither hidden nor written by tfpipe."""
        has_outputs = len(_OUTPUTS.intersection(names)) > 1 and not _MODEL_AND_STORE.isdisjoint(names)
        if not has_outputs and "summary.json" in names:
            has_outputs = _is_our_summary(lambda: self.file(f"{prefix}summary.json").read())
        if prefix and has_outputs:
            self.outputs.append(prefix)
        if prefix and (has_outputs or "zarr.json" in names):
            return []
        return [name for name in names if not _hidden(name) and not (has_outputs and name in _OUTPUTS)]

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
        same = [candidate for candidate in self.starting(path) if name_key(candidate) == name_key(path)]
        return path if path in same else next(iter(same), None)

    def under(self, folder: str) -> "Tree":
        prefix = folder.strip("/") + "/"
        paths = [path.removeprefix(prefix) for path in self.paths if path.startswith(prefix)]
        return Tree(paths, lambda path: self.file(prefix + path), self.zipped)

    def unwrapped(self) -> "Tree":
        """The inside of the one folder that a zip holds, if that is all it holds."""
        tops = {path.partition("/")[:2] for path in self.paths} if self.zipped else set()
        if len(tops) != 1:
            return self
        name, slash = tops.pop()
        return self.under(name) if slash else self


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
    """As `single_file`, for a location that the user named: any fault of a driver is an InputError."""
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
    if not (status := status_of(folder)):
        raise InputError(f"The folder {root} does not exist. Correct `root` in [archive], or give --root.")
    if not stat.S_ISDIR(status.st_mode):
        raise InputError(f"{root} is a file. Set `root` to its folder, and name the file in `files`.")
    return _local_tree(folder, deep)


def _local_tree(root: str, deep: bool) -> Tree:
    ancestors: dict[str, frozenset[str]] = {}

    def names_in(prefix: str) -> dict[str, bool]:
        folder = os.path.realpath(os.path.join(root, prefix))
        parents = ancestors.pop(prefix, frozenset())
        if folder in parents:  # a link that leads back up
            return {}
        is_folder = with_retries(partial(_scan, folder))
        ancestors.update({f"{prefix}{name}/": parents | {folder} for name in is_folder if is_folder[name]})
        return {name: inner for name, inner in is_folder.items() if deep or not inner}

    try:
        return Tree.walk(names_in, lambda path: local_file(f"{root}{os.sep}{path}"))
    except PermissionError as error:
        raise InputError(f"{root} cannot be listed: {error.strerror}. Check your access.") from None


def _scan(folder: str) -> dict[str, bool]:
    with os.scandir(folder) as scan:
        return {item.name: item.is_dir() for item in scan}


def _folders_of(paths: Collection[str]) -> Callable[[str], Mapping[str, bool]]:
    """For `Tree.walk`, from a flat list of files."""
    folders: defaultdict[str, dict[str, bool]] = defaultdict(dict)
    for path in paths:
        is_folder = False
        while path:
            path, slash, name = path.rpartition("/")
            folders[path + slash][name] = is_folder or folders[path + slash].get(name, False)
            is_folder = True
    return folders.__getitem__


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
        stamp = f"{member.file_size} {member.CRC}"
        return File(member.filename, size=member.file_size, modified=modified, stamp=stamp, holder=holder)

    return Tree.walk(_folders_of(members), file, zipped=True)


def _remote_tree(url: str, deep: bool) -> Tree:
    with _listing(url):
        files = remote_files(url, deep)
    if not files:
        raise InputError(f"There is nothing at {url}. Correct `root` in [archive], or give --root.")
    return Tree.walk(_folders_of(files), files.__getitem__)


def _normalised(pattern: str) -> str:
    return unicodedata.normalize("NFC", pattern).replace("\\", "/").removeprefix("./")


class Pattern:
    """Where a path can be split in several ways, each {name} takes as little as it can, from the left."""

    def __init__(self, text: str) -> None:
        self.text = _normalised(text)
        self.names: list[str] = []
        try:
            self._regex = re.compile("".join(map(self._translate, _TOKEN.findall(self.text))), re.I | re.S)
        except re.error as error:
            raise InputError(f"The pattern '{text}' has a {error.msg}. Correct its [...] part.") from None

    def _translate(self, token: str) -> str:
        if token[0] == "{" or token == "}":
            name = token[1:-1].strip().lower()
            if not name.isidentifier():
                raise InputError(
                    f"The pattern '{self.text}' has '{token}' where a column's name such as {{label}} "
                    "should be. For alternatives, give a list of patterns."
                )
            if name in self.names:
                return f"(?P={name})"
            self.names.append(name)
            return f"(?P<{name}>[^/]+?)"
        if len(token) > 2 and token[0] == "[":
            inside = token[1:-1].replace("[", r"\[").replace("^", r"\^")
            return f"[^/{inside[1:]}]" if inside[0] == "!" and inside[1:] else f"[{inside}]"
        return _WILDCARDS.get(token) or re.escape(token)

    @property
    def suffix(self) -> str | None:
        """The extension that the pattern spells out, in lower case."""
        spelt = re.search(r"\.\w+(\.(gz|bz2|xz))?$", self.text, re.IGNORECASE)
        return spelt[0].lower() if spelt else None

    def match(self, path: str) -> dict[str, str] | None:
        """The columns of `path`, or None if it does not match."""
        match = self._regex.fullmatch(path if path.isascii() else unicodedata.normalize("NFC", path))
        return match.groupdict() if match else None

    def among(self, tree: Tree) -> list[str]:
        prefix = re.split(r"[*?\[{]", self.text)[0]
        return [path for path in tree.starting(prefix) if self.match(path) is not None]


def beside(tree: Tree, path: str, template: str, columns: Mapping[str, str]) -> list[str]:
    """The files that `template` names for the recording at `path`.

    {record} stands for the recording's file name without extension, and any other {name} for its column.
    A template starts in the recording's folder or, with a leading slash, at the root.
    """
    folder, name = posixpath.split(path)
    values = {key.lower(): value for key, value in columns.items()} | {"record": split_ending(name)[0]}
    template = _normalised(template)
    wild = bool(re.search(r"[*?\[]", template))

    def literal(text: str) -> str:
        return re.sub(r"[*?\[{}]", r"[\g<0>]", text) if wild else text

    try:
        filled = re.sub(r"\{([^{}]*)\}", lambda field: literal(values[field[1].strip().lower()]), template)
    except KeyError:
        return []
    target = posixpath.normpath(posixpath.join(literal(folder), filled)).lstrip("/")
    if wild:
        return Pattern(target).among(tree)
    located = tree.locate(target)
    return [located] if located else []
