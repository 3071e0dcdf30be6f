"""Text and CSV recordings with one channel or many."""

import hashlib
import io
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache
from itertools import chain

import numpy as np

from tfpipe.archive.channels import select
from tfpipe.archive.listing import Entry
from tfpipe.archive.readers.clock import is_clock, is_time, read_clock
from tfpipe.archive.readers.numbers import NumberColumns, plain_column
from tfpipe.archive.recording import FrameRange, Recording
from tfpipe.archive.settings import ArchiveSettings
from tfpipe.core.arrays import Array
from tfpipe.io.dialect import name_and_unit
from tfpipe.io.files import BLOCK_BYTES

MOST_COLUMNS = 64  # a file without header that is wider than this, and than it is long, has channels in rows


class TextRecording(Recording):
    """Text cannot be read from the middle, so its values go to a scratch file when they are many."""

    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        super().__init__(entry, archive, cleanup)
        self._raw = entry.file.read() if entry.file.size <= BLOCK_BYTES else None
        self._column: Callable[[], Array] | None = None
        if self._raw and (plain := plain_column(self._raw)):
            count, self._column = plain[0], cache(plain[1])
            self._runs = [FrameRange(0, count, 0.0)]
            self.describe([""], count, archive.sample_rate)
            return
        self._values = cleanup.enter_context(tempfile.SpooledTemporaryFile(4 * BLOCK_BYTES))  # noqa: SIM115
        with entry.file.open() if self._raw is None else io.BytesIO(self._raw) as stream:
            self._parse(NumberColumns(stream, entry.file.name, archive), archive)

    def _parse(self, columns: NumberColumns, archive: ArchiveSettings) -> None:
        headings, blocks = columns.headings, columns.blocks()
        head = next(blocks)
        if not any(headings) and head.shape[1] > max(MOST_COLUMNS, len(head)):
            head = np.vstack([head, *blocks]).T if len(head) == 1 or head.shape[1] > 1024 else head
            headings = [""] * head.shape[1]
        clocks = [
            index
            for index, heading in enumerate(headings)
            if len(headings) > 1 and is_clock(heading, head[:1000, index], index == 0)
        ][: len(headings) - 1]
        clocks.sort(key=lambda index: not is_time(headings[index]))
        signals = [index for index in range(len(headings)) if index not in clocks]
        times, frames = [], 0
        for block in chain([head], blocks):
            self._values.write(block[:, signals].tobytes())
            times.append(block[:, clocks[:1]].ravel())
            frames += len(block)
        rate, self._runs = archive.sample_rate, [FrameRange(0, frames, 0.0)]
        if clocks:
            rate, self._runs = read_clock(headings[clocks[0]], np.concatenate(times), rate)
        names, units = zip(*(name_and_unit(headings[index]) for index in signals), strict=True)
        # The line above a lone column may be a title as well as a name: it counts if the study asks for it.
        asked = [name for name in (*archive.channels, archive.beats.channel) if name]
        if len(headings) == 1 and not (asked and select(names, asked)[0]):
            names = ("",)
        self.describe(names, frames, rate, units)

    def read(self, channels: Sequence[int], first: int, last: int) -> Array:
        if self._column:
            return self._column()[None, first:last][list(channels)]
        width = len(self.channels)
        self._values.seek(8 * width * first)
        rows = np.frombuffer(self._values.read(8 * width * (last - first))).reshape(-1, width)
        return rows.T[list(channels)]

    def content(self) -> str:
        return hashlib.sha256(self._raw).hexdigest() if self._raw else super().content()

    def runs(self) -> list[FrameRange]:
        return self._runs
