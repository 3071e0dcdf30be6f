"""A file on disk, in a zip or behind an fsspec URL, found and opened in one way."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import posixpath
import shutil
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import IO, Any

from tfpipe.core.errors import InputError
from tfpipe.io.faults import status_of, with_retries
from tfpipe.io.locations import absolute, explained, file_system, is_url

BLOCK_BYTES = 2**22
COMPRESSIONS: dict[str, Callable[[IO[bytes]], Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def split_ending(path: str) -> tuple[str, str]:
    """'a/b.csv.gz' as ('a/b', '.csv.gz')."""
    stem, ending = _split_extension(path)
    if ending.lower() in COMPRESSIONS:
        stem, inner = _split_extension(stem)
        return stem, inner + ending
    return stem, ending


def _split_extension(path: str) -> tuple[str, str]:
    """As posixpath.splitext, which is slow enough to show in the listing of an archive."""
    stem, dot, extension = path.rpartition(".")
    if stem and stem[-1] not in "/." and "/" not in extension:
        return stem, dot + extension
    return posixpath.splitext(path)


def suffix_of(path: str) -> str:
    """The extension that tells a file's type, in lower case: '.csv' for 'b.CSV.gz'."""
    ending = split_ending(path)[1].lower()
    return ending.rpartition(".")[0] or ending


@dataclass(frozen=True)
class File:
    """A file as it was when listed: on disk, in the file system of `url`, or inside the zip `holder`.

    `stamp` changes when the file does; `modified` is in seconds since the epoch. A compressed file reads as
    what it holds, but `size` is what it takes on disk.
    """

    path: str
    size: int
    modified: float
    stamp: str
    url: str | None = None
    holder: "File | None" = None

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2].rpartition(os.sep)[2]

    @property
    def suffix(self) -> str:
        return suffix_of(self.name)

    @property
    def ending(self) -> str:
        return split_ending(self.name)[1]

    @property
    def is_compressed(self) -> bool:
        return self.name.lower().endswith(tuple(COMPRESSIONS))

    def open(self) -> IO[bytes]:
        """A stream in which seeking is cheap."""
        if self.holder or self.is_compressed:
            # Seeking backwards in a zip would inflate the member again from its start.
            copy = tempfile.SpooledTemporaryFile(BLOCK_BYTES)  # noqa: SIM115
            self._copy_to(copy)
            copy.seek(0)
            return copy
        return self._stream()

    def read(self, most: int | None = None) -> bytes:
        def attempt() -> bytes:
            with self._unpacked() as stream:
                return stream.read() if most is None else stream.read(most)

        return with_retries(attempt)

    def digest(self) -> str:
        """A hash of the bytes."""
        total = hashlib.sha256()
        with self._unpacked() as stream:
            while block := stream.read(BLOCK_BYTES):
                total.update(block)
        return total.hexdigest()

    def place(self, target: str) -> None:
        """Make the file appear at the local path `target`, for a library that takes only paths."""
        if self.size and not (self.url or self.holder or self.is_compressed):
            with suppress(OSError):
                return os.symlink(self.path, target)
        with open(target, "wb") as copy:
            return self._copy_to(copy)

    def _copy_to(self, copy: IO[bytes]) -> None:
        with self._unpacked() as stream:
            shutil.copyfileobj(stream, copy, BLOCK_BYTES)

    @contextmanager
    def _unpacked(self) -> Iterator[IO[bytes]]:
        with self._stream() as stream:
            if not self.is_compressed:
                yield stream
                return
            try:
                with COMPRESSIONS[os.path.splitext(self.path)[1].lower()](stream) as inner:
                    yield inner
            except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                if getattr(error, "errno", None):  # a fault of the disk
                    raise
                raise InputError(f"{self.name} cannot be decompressed: {error}. Copy it again.") from None

    def _stream(self) -> IO[bytes]:
        if self.holder:
            return open_zip(self.holder, os.getpid()).open(self.path)
        if self.url:
            stream: IO[bytes] = file_system(self.url)[0].open(self.path, "rb", block_size=BLOCK_BYTES)
            return stream
        return open(self.path, "rb") if self.size else io.BytesIO()  # opening a named pipe would never return


@lru_cache(maxsize=4)
def open_zip(file: File, process: int) -> zipfile.ZipFile:
    """An open zip, whose directory is read once. Processes must not share its position in the file."""
    try:
        return with_retries(lambda: zipfile.ZipFile(file.open() if file.url else file.path))
    except zipfile.BadZipFile:
        raise InputError(f"{file.name} is damaged, or is no zip file. Copy it again.") from None


def local_file(path: str) -> File:
    status = with_retries(lambda: os.stat(path))
    stamp = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    return File(path, size=status.st_size, modified=status.st_mtime, stamp=stamp)


def _remote_file(url: str, details: dict[str, Any]) -> File:
    times = ("LastModified", "last_modified", "mtime", "updated", "created")
    when = next((details[key] for key in times if details.get(key)), 0.0)
    modified = 0.0
    with suppress(ValueError):
        when = datetime.fromisoformat(when) if isinstance(when, str) else when
        modified = when.timestamp() if isinstance(when, datetime) else float(when)
    size = details.get("size") or 0
    stamp = f"{size} {when} {details.get('ETag') or details.get('etag')}"
    return File(details["name"], size=size, modified=modified, stamp=stamp, url=url)


def _remote_details(url: str) -> dict[str, Any] | None:
    """None where there is nothing. fsspec's `exists` and `isfile` take any failure for absence."""
    system, path = file_system(url)
    try:
        with explained(url):
            details: dict[str, Any] = system.info(path)
    except FileNotFoundError:
        return None
    return details


def single_file(location: str) -> File | None:
    """The file at a path or URL; None for a folder, or where there is nothing."""
    if not is_url(location):
        status = status_of(absolute(location))
        return local_file(absolute(location)) if status and stat.S_ISREG(status.st_mode) else None
    details = _remote_details(location)
    return _remote_file(location, details) if details and details["type"] == "file" else None


def exists(location: str) -> bool:
    """Whether there is a file or a folder at a path or URL."""
    return (_remote_details(location) if is_url(location) else status_of(location)) is not None


def remote_files(url: str, deep: bool = True) -> dict[str, File]:
    """The files below a URL, by their paths from there."""
    system, root = file_system(url)
    with explained(url):
        listing = system.find(root, maxdepth=None if deep else 1, detail=True)
    return {
        path.removeprefix(root).lstrip("/"): _remote_file(url, details)
        for path, details in listing.items()
        if path[-1] != "/"
    }
