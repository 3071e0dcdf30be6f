"""Text and CSV recordings with one channel or many."""

import hashlib
import io
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cache
from itertools import chain
from typing import IO

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.formats.annotations.markers import marker_marks
from tfpipe.formats.channels import select, with_aliases, with_numbers
from tfpipe.formats.clocks import EARLIEST_DATE, Start
from tfpipe.formats.entries import Entry
from tfpipe.formats.numbers import NumberColumns, plain_column
from tfpipe.formats.recording import FrameRange, Mark, Recording
from tfpipe.formats.remarks import note, revise, warn
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.formats.time_column import counting_type, is_clock, is_time, read_clock, with_clocks_marked
from tfpipe.io.dialect import name_and_unit
from tfpipe.io.files import BLOCK_BYTES
from tfpipe.io.tables import column_key
from tfpipe.segments.channels import channel_type

MOST_COLUMNS = 64  # a file without header that is wider than this, and than it is long, has channels in rows
MOST_CHANNELS = 1024
_DATED = re.compile(rb"\d{10}")  # a first line that may be a preamble


class TextRecording(Recording):
    """Text cannot be read from the middle, so its values go to a scratch file when they are many."""

    def __init__(self, entry: Entry, archive: ArchiveSettings, cleanup: ExitStack) -> None:
        super().__init__(entry, archive, cleanup)
        self._archive = archive
        head = entry.file.read(BLOCK_BYTES + 1) if entry.file.size <= BLOCK_BYTES else None
        self._raw = head if head and len(head) <= BLOCK_BYTES else None  # all of a small file
        self._column: Callable[[], Array] | None = None
        if self._raw and not _DATED.match(self._raw) and (plain := plain_column(self._raw)):
            count, parse = plain
            self._column = cache(parse)
            self._runs = [FrameRange(0, count, 0.0)]
            self.describe([""], count, archive.sample_rate)
            return
        self._values = cleanup.enter_context(tempfile.SpooledTemporaryFile(4 * BLOCK_BYTES))  # noqa: SIM115
        with self._stream() as stream:
            self._parse(NumberColumns(stream, entry.file.name, archive), archive)

    def _stream(self) -> IO[bytes]:
        return self.entry.file.open() if self._raw is None else io.BytesIO(self._raw)

    def _parse(self, columns: NumberColumns, archive: ArchiveSettings) -> None:
        headings, blocks = _by_sample(columns, archive)
        head = next(blocks)
        clocks = [
            index
            for index, heading in enumerate(headings)
            if len(headings) > 1 and is_clock(heading, head[:1000, index], index == 0)
        ][: len(headings) - 1]
        clocks.sort(key=lambda index: not is_time(headings[index]))
        signals = [index for index in range(len(headings)) if index not in clocks]
        # Clocks under other headings stay, as channels that are not picked: stores and models may name them.
        others = [
            i for i in signals if len(signals) > 1 and channel_type(name_and_unit(headings[i])[0]) == "clock"
        ]
        candidates = sorted(
            clocks + others, key=lambda index: index in clocks and not is_time(headings[index])
        )
        timed = candidates[:1]
        times = []
        frames = 0
        for block in chain([head], blocks):
            self._values.write(block[:, signals].tobytes())
            times.append(block[:, timed].ravel())
            frames += len(block)
        rate = columns.preamble.rate or archive.sample_rate
        self.start = columns.preamble.start
        self._runs = [FrameRange(0, frames, 0.0)]
        if timed:
            rate = self._use_time_column(
                headings[timed[0]],
                np.concatenate(times),
                rate,
                is_stamped=bool(columns.stamps),
                is_sure=timed[0] in clocks,
            )
        names, units = zip(*(name_and_unit(headings[index]) for index in signals), strict=True)
        self.describe(names, frames, rate, units)
        # The line above a lone column may be a title as well as a name: it counts if the study asks for it.
        asked = [name for name in (*archive.channels, archive.beats.channel) if name]
        if len(headings) == 1 and not (asked and select(with_aliases(self.channels, archive), asked)[0]):
            if is_time(headings[0]) and counting_type(head[:1000, 0]):
                raise InputError("It holds a column of times, and no signal. Add it to `exclude`.")
            self.describe([""], frames, rate, units)
        self.channels = with_clocks_marked(self)
        if headings is columns.row_names:
            self.channels = with_numbers(self.channels)

    def _use_time_column(
        self, heading: str, times: Array, stated: float | None, is_stamped: bool, is_sure: bool
    ) -> float | None:
        """Take the breaks and the start from a column of times. Returns the rate."""
        try:
            clock = read_clock(heading, times, stated)
        except InputError as error:
            if is_sure or not stated:
                raise
            warn(f"Its column '{heading}' is not used. {error}")
            return stated
        self._runs = clock.runs
        if len(clock.runs) > 1:
            note(f"Its time column has {len(clock.runs) - 1} breaks. No segment spans one.")
            if not is_sure:
                revise("breaks")
        if clock.first is not None and (is_stamped or clock.first > EARLIEST_DATE):
            self.start = Start(clock.first, clock.first > EARLIEST_DATE)
        elif clock.first and abs(clock.first) > 1 and self._archive.events and self._archive.events.file:
            warn(
                f"Its time column starts at {clock.first:g} s, but events are counted from its first sample."
            )
        return clock.rate

    def marker_words(self, heading: str | int | None) -> list[Mark] | None:
        def is_wanted(index: int, name: str) -> bool:
            if heading is None:
                return channel_type(name) == "trigger"
            return index + 1 == heading or column_key(name) == column_key(str(heading))

        with self._stream() as stream:
            columns = NumberColumns(stream, self.entry.file.name, self._archive)
            if (numbers := columns.add_words(is_wanted)) is None:
                return None
            values = np.concatenate([block[:, -1] for block in columns.blocks()])
        return marker_marks(self, values, 1, {number: word for word, number in numbers.items()})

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


def _by_sample(columns: NumberColumns, archive: ArchiveSettings) -> tuple[list[str], Iterator[Array]]:
    """The headings, and blocks (samples, columns), however the file is laid out."""
    blocks = columns.blocks()
    width = len(columns.indices)
    if columns.is_wrapped:
        if not archive.text_layout:
            note(f"It is read as one signal with {width} values a line. `text_layout` overrules that.")
            revise("wrapped")
        return [""], (_unwrapped(block) for block in blocks)
    is_wide = not archive.text_layout and not any(columns.headings) and width > MOST_COLUMNS
    if not (is_wide or archive.text_layout == "rows"):
        return columns.headings, blocks
    held: list[Array] = []
    for block in blocks:
        held.append(block)
        if is_wide and sum(map(len, held)) >= width:
            return columns.headings, chain(held, blocks)
    rows = np.vstack(held)
    if is_wide and len(rows) > 1:
        if width <= MOST_CHANNELS:
            down, along = (np.nanmean(np.abs(np.diff(rows, axis=axis))) for axis in (0, 1))
            if down < along / 2:  # a short recording of many channels
                return columns.headings, iter([rows])
            revise("rows")
        note(f"It is read as {len(rows)} channels in rows. `text_layout` overrules that.")
    names = columns.row_names if len(columns.row_names) == len(rows) else [""] * len(rows)
    return names, iter([rows.T])


def _unwrapped(block: Array) -> Array:
    """Without the blanks that fill a short last line."""
    return block.reshape(-1, 1)[: block.size - int(np.argmin(np.isnan(block[-1, ::-1])))]
