"""A table of features that grows on disk, so that a long recording takes no more memory than a short one."""

import os
import tempfile

import numpy as np

from tfpipe.core.arrays import Array

IN_MEMORY = 2**24


class Spool(tempfile.SpooledTemporaryFile[bytes]):
    def __init__(self, width: int) -> None:
        super().__init__(IN_MEMORY, prefix="tfpipe-")
        self.width = width

    def count(self) -> int:
        return self.seek(0, os.SEEK_END) // (4 * self.width)

    def append(self, rows: Array) -> None:
        self.seek(0, os.SEEK_END)
        self.write(np.asarray(rows, np.float32).tobytes())

    def rows(self, first: int, places: Array) -> Array:
        """(n, width) at the rising `places`, which count from row `first`."""
        pieces = []
        for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1):
            self.seek(4 * self.width * (first + int(run[0])))
            pieces.append(np.frombuffer(self.read(4 * self.width * len(run)), np.float32))
        return np.concatenate(pieces).reshape(len(places), self.width)
