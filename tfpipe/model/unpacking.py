"""Reading a zip that may be made to unpack to far more than it seems to hold."""

import io
import math
import zipfile

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.errors import InputError

MOST_ADDED = 100 * 10**6
"""Bytes that unpacking may add to a model's file. tfpipe's own are not compressed, and gain nothing."""


class Refused(InputError):
    """The file is sound, but is not to be loaded."""


class Unpacker:
    """One allowance covers a zip and the zips inside it."""

    def __init__(self) -> None:
        self.added = 0

    def open(self, content: bytes) -> zipfile.ZipFile:
        archive = zipfile.ZipFile(io.BytesIO(content))
        parts = archive.infolist()
        self.added += max(0, sum(part.file_size for part in parts) - len(content))
        if self.added > MOST_ADDED:
            raise Refused(
                f"it would unpack to {self.added / 1e6:,.0f} MB more than its own size, and the limit is "
                f"{MOST_ADDED / 1e6:.0f} MB. Use the file as tfpipe wrote it."
            )
        if any(part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for part in parts):
            raise Refused("its compression has no limit on size. Use the file as tfpipe wrote it.")
        return archive

    def inner_zip(self, content: bytes) -> bytes:
        """A zip for another library to read, without compression, so that its sizes are true."""
        plain = io.BytesIO()
        with self.open(content) as source, zipfile.ZipFile(plain, "w") as target:
            for name in dict.fromkeys(source.namelist()):
                target.writestr(name, read_part(source, name))
        return plain.getvalue()


def read_part(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the part declares. `ZipFile.read` would first inflate all that it has."""
    with archive.open(name) as part:
        return part.read(archive.getinfo(name).file_size + 1)


def read_array(archive: zipfile.ZipFile, name: str) -> Array:
    stream = io.BytesIO(content := read_part(archive, name))
    first = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, kind = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
        stream
    )
    if math.prod(shape) * max(kind.itemsize, 1) > len(content):
        raise ValueError(f"{name} has fewer values than it declares")
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
