"""Columns of numbers in a text file, parsed a block of lines at a time, and what devices write above them."""

import io
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import IO, NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.formats.clocks import DAY, Start, parse_time, unit_since_1970
from tfpipe.formats.remarks import note, revise
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io import dialect
from tfpipe.io.text import encoding_of

BLOCK_CHARACTERS = 2**21
SPACER_ROWS = 3  # more rows of empty cells than this, one after another, are missing samples
_UNIT = re.compile(r"[(\[].*[)\]]|[munµμ]?v|m?s|sec(onds)?|mmhg|%|nu|a\.?u\.?|g|bpm|hh:mm.*|-*", re.I)
_LAST_LINE = re.compile(r"\s*(\[(HR)?Data\]|\*+End_of_Header\*+)\W*", re.IGNORECASE)
_RATE = re.compile(
    r"(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|\bfs|\bsrate)\W{0,4}(?:(?:in )?hz\W{1,4})?\s*"
    r"(\d+(?:\.\d+|,\d{1,2}(?=\s*\w))?)\s*(k?hz)?(?![\d.,]\d|\s*m?s\b)|^time:(\d+)hz",
    re.IGNORECASE,
)
_POLAR_BEATS = "238"  # the Interval that marks a Polar file of R-R intervals


class Preamble(NamedTuple):
    """What a device writes above its samples. These `lines` hold no samples, even if they are numbers."""

    lines: int = 0
    rate: float | None = None
    start: Start | None = None
    headings: tuple[str, ...] = ()


def preamble_of(lines: Sequence[str]) -> Preamble:
    """For a file that starts with `lines`."""
    if lines and re.match(r"\W*Brain ?Vision", lines[0]):
        raise InputError(
            "It is a BrainVision header or marker file, and no signal. Give the .vhdr as the recording."
        )
    ends = [number for number, line in enumerate(lines) if line[:1] in "[*" and _LAST_LINE.fullmatch(line)]
    if ends:
        above = "".join(lines[: ends[-1]])
        every = re.search(r"^Interval=(\d+)", above, re.MULTILINE)
        if "HRData" in lines[ends[-1]] and every and every[1] != _POLAR_BEATS:
            raise InputError(
                f"It holds a heart rate for every {every[1]} s, and no beats. "
                "Record in the monitor's R-R mode."
            )
        return Preamble(ends[-1] + 1, stated_rate(above))
    return _empatica(lines) or Preamble()


def stated_rate(text: str) -> float | None:
    """Hz, from words such as 'Sample Rate = 250 Hz'."""
    for line in text.splitlines():
        if match := _RATE.search(line):
            factor = 1000 if (match[2] or "").lower() == "khz" else 1
            return float((match[1] or match[3]).replace(",", ".")) * factor or None
    return None


def _empatica(lines: Sequence[str]) -> Preamble | None:
    """Empatica writes the start on the first line and the rate on the second; or the start and 'IBI'."""
    if len(lines) < 3:
        return None
    first, second = (
        {cell.strip('" \ufeff') for cell in re.split(r"[,;\t]", line.strip())} - {""} for line in lines[:2]
    )
    is_list = "IBI" in first
    first -= {"IBI"}
    start = _start(first.pop()) if len(first) == 1 else None
    if not start:
        return None
    if is_list:
        return Preamble(1, None, start, ("time (s)", "IBI (s)"))
    rate = second.pop() if len(second) == 1 else ""
    if not re.fullmatch(r"\d{1,4}(\.\d+)?", rate) or not float(rate):
        return None
    note(
        f"Its first two lines are taken for its start and its rate, {float(rate):g} Hz, as Empatica "
        "writes them."
    )
    revise("preamble")
    return Preamble(2, float(rate), start)


def _start(cell: str) -> Start | None:
    if re.fullmatch(r"\d{10}(\.\d*)?", cell) and unit_since_1970(float(cell)):
        return Start(float(cell), True)
    dated = parse_time(cell)
    return Start(dated.seconds, True) if dated and dated.form == "date" else None


def _integers(raw: bytes) -> Array:
    whole = np.fromstring(raw, np.int64, sep=" ")
    fits = whole.max() < 2**62 and whole.min() > -(2**62)
    return whole.astype(float) if fits else np.array(raw.split(), float)


def plain_column(raw: bytes) -> tuple[int, Callable[[], Array]] | None:
    """For a file with one bare number on each line, their count and a function that gives them; or None.

    Integers are parsed only when asked for, since a survey needs their count alone.
    """
    symbols = raw.translate(None, b"0123456789\r\n")
    if symbols.translate(None, b"-+.eE") or not raw.strip():
        return None
    if not symbols.strip(b"-"):
        # NumPy's quickest parser would read 1-2 as two numbers, and join a lone minus to the next line.
        codes = np.frombuffer(b"\n" + raw + b"\n", np.uint8)
        minus = np.flatnonzero(codes == ord("-"))
        if (codes[minus - 1] < ord("-")).all() and (codes[minus + 1] > ord("-")).all():
            breaks = codes < ord("-")
            return int(np.count_nonzero(breaks[1:] > breaks[:-1])), partial(_integers, raw)
    cells = raw.split()
    if 0 < symbols.count(b".") < len(cells) and not re.search(rb"\.(?!\d{3}\s)|\d{4}", raw + b"\n"):
        return None  # the points may set off thousands
    try:
        values = np.array(cells, float)
    except ValueError:
        return None
    return len(values), lambda: values


def timestamp(cell: str) -> float | None:
    """Seconds of 00:01:02.5 or of a date with a time; None for anything else."""
    time = parse_time(cell) if ":" in cell else None
    if time and time.form == "date" and not cell.strip("'[] ")[:4].isdigit():
        return time.seconds % DAY  # its day and month may be in either order
    return time and time.seconds - time.zone


def is_wrapped(rows: Array) -> bool:
    """Whether `rows` (line, column) are one signal, wrapped over lines. Such a signal is as smooth from the
    end of a line to the start of the next as within a line, and far less smooth down the columns."""
    if len(rows) < 8 or rows.shape[1] < 2 or not np.isfinite(rows).all():
        return False
    along = np.abs(np.diff(rows.ravel(), append=np.nan)).reshape(rows.shape)[:-1].mean(axis=0)
    down = np.abs(np.diff(rows, axis=0)).mean(axis=0)
    return bool(along.max() < 0.7 * down.min() and along.max() < 1.5 * along.min())


class NumberColumns:
    """The numeric columns of a text file, and any of time stamps. Columns of words are skipped.

    `indices` are the columns' positions in the file, and `stamps` those among them that hold time stamps.
    `headings` are "" where the file has no header.
    `preamble` has the rate and the start, where the lines above the numbers give them.
    """

    def __init__(self, stream: IO[bytes], name: str, archive: ArchiveSettings) -> None:
        encoding = encoding_of(stream.read(2**16), "It", archive.encoding)
        stream.seek(0)
        self._text = io.TextIOWrapper(stream, encoding, errors="replace")
        self._head: list[str] = []
        while len(self._head) < dialect.SAMPLE_LINES and (lines := self._text.readlines(2**16)):
            self._head += lines
            if sum(map(len, self._head)) > BLOCK_CHARACTERS:
                break
        self.preamble = preamble_of(self._head)
        self._head = self._head[self.preamble.lines :] or self._text.readlines(2**16)
        self._delimiter = dialect.delimiter_of(self._head, name, archive.decimal)
        rows = [self._cells(line) for line in self._head[: dialect.SAMPLE_LINES]]
        data = [cells for cells in rows if any(map(dialect.is_number, cells)) and cells[0][:1] != "#"]
        if not data:
            raise InputError("It holds no columns of numbers. If it is no recording, add it to `exclude`.")
        if 2 * sum(bool(re.match(r"[A-Za-z]\w*=", cells[0])) for cells in data) > len(data):
            raise InputError("It lists settings, as a header does, and no samples. Add it to `exclude`.")
        self._width = Counter(map(len, reversed(data))).most_common(1)[0][0]
        self._extended = self._recurring_width(data)
        self._words: dict[int, dict[str, float]] = {}
        data = [cells for cells in data if len(cells) == self._width]
        self._decimal = dialect.decimal_of(chain.from_iterable(data), name, archive.decimal)
        self.stamps: set[int] = set()
        self.indices = [column for column in range(self._width) if self._is_numeric(column, data)]
        self._first = next((index for index, cells in enumerate(rows) if self._is_data(cells)), len(rows))
        if not self.indices or self._first == len(rows):
            raise InputError("It holds no columns of numbers. If it is no recording, add it to `exclude`.")
        while self._first and self._is_faulty_data(rows, self._first - 1):
            self._first -= 1
        self._all_headings = [*self.preamble.headings, *self._headings(rows)[len(self.preamble.headings) :]]
        self.headings = [
            "time (s)" if column in self.stamps else self._all_headings[column] for column in self.indices
        ]
        if rate := stated_rate("".join(self._head[: self._first])):
            self.preamble = self.preamble._replace(rate=rate)
        body = [cells for cells in rows[self._first :] if len(cells) == self._width]
        for column, heading in enumerate(self._all_headings[: self._width]):
            if heading and column not in self.indices and not any(cells[column] for cells in body):
                note(f"Its column {column + 1} is empty in the first {len(body)} rows, and is no channel.")
        self.row_names = [cells[0] for cells in body] if self.indices[0] == 1 else []
        self.is_wrapped = archive.text_layout == "wrapped"
        if not archive.text_layout and len(self.indices) == self._width > 1 and not any(self.headings):
            values = [[self._value(cells, column) for column in self.indices] for cells in body]
            self.is_wrapped = is_wrapped(np.array(values, float).reshape(-1, self._width))

    def _recurring_width(self, data: list[list[str]]) -> int | None:
        """The width of the rows to which a device adds a slower sensor, if there are such.

        They recur evenly, whereas a comma inside a number adds cells irregularly.
        """
        wider = [index for index, cells in enumerate(data) if any(cells[self._width :])]
        widths = {len(data[index]) for index in wider}
        if len(wider) < 3 or len(widths) > 1:
            return None
        width = widths.pop()
        return width if width >= self._width + 3 or len(set(np.diff(wider))) == 1 else None

    def add_words(self, is_wanted: Callable[[int, str], bool]) -> dict[str, float] | None:
        """Append the first column of words whose index and heading are wanted.

        `blocks` gives a number for each word, and 0 for none. It enters them in the dict that is returned.
        """
        for column, heading in enumerate(self._all_headings[: self._width]):
            if column not in self.indices and is_wanted(column, heading):
                self.indices.append(column)
                return self._words.setdefault(column, {})
        return None

    def _cells(self, line: str) -> list[str]:
        line = line if line.isascii() else line.translate(dialect.FULL_WIDTH)
        return dialect.split(line.strip("\ufeff\x1a\0"), self._delimiter)

    def _is_numeric(self, column: int, data: list[list[str]]) -> bool:
        cells = [cells[column] for cells in data[-100:] if not dialect.is_missing(cells[column])]
        if cells and 2 * sum(timestamp(cell) is not None for cell in cells) > len(cells):
            self.stamps.add(column)
            return True
        if not cells:
            return any(cells[column] for cells in data)
        if all(re.fullmatch(r"[+-]?\d+(?:[.,]\d+ ?| )[^\W\d]{1,4}", cell) for cell in cells):
            raise InputError(f"Column {column + 1} has a unit in every cell. Move the unit to the header.")
        return 2 * sum(map(dialect.is_number, cells)) >= len(cells)

    def _value(self, cells: list[str], column: int) -> float | None:
        cell = cells[column] if column < len(cells) else ""
        if (words := self._words.get(column)) is not None:
            return words.setdefault(cell, len(words) + 1) if cell else 0
        return timestamp(cell) if cell and column in self.stamps else dialect.number(cell, self._decimal)

    def _is_data(self, cells: list[str]) -> bool:
        values = [self._value(cells, column) for column in self.indices]
        if None in values or not values or len(cells) <= self.indices[-1] or cells[0][:1] == "#":
            return False
        return any(
            cells[column].lower() == "nan" or not dialect.is_missing(cells[column]) for column in self.indices
        )

    def _is_faulty_data(self, rows: list[list[str]], index: int) -> bool:
        """Whether a row above the first clean one is data with a gap or a bad cell, and so no header."""
        cells = rows[index]
        if len(cells) != self._width or self._head[index].startswith(("# ", "%")):
            return False
        if all(map(dialect.is_missing, cells)):
            return any(cell.strip("-") for cell in cells)
        numbers = [cell for cell in cells if dialect.is_number(cell)]
        headed = any(
            len(row) == self._width and all(row[1:]) and dialect.all_words(row) for row in rows[:index]
        )
        fractions = sum(self._decimal in cell for cell in numbers)
        return 2 * len(numbers) >= len(self.indices) > 1 and (headed or 2 * fractions >= len(self.indices))

    def _headings(self, rows: list[list[str]]) -> list[str]:
        counting = [cell for cell in rows[self._first] if cell]
        if len(counting) > 1 and counting == list(map(str, range(len(counting)))):
            following = rows[self._first + 1 : self._first + 2]
            if not rows[self._first][0] or any(
                not cell.lstrip("-").isdigit() for row in following for cell in row
            ):
                self._first += 1  # the numbered columns of a data frame
        lines = (self._cells(line.lstrip("#% ")) for line in self._head[: self._first])
        above = [[cell.strip("'") for cell in cells] for cells in lines if any(cells)]
        above = [cells for cells in above if self.indices[-1] < len(cells) and not any(cells[self._width :])]
        above = [cells for cells in above if not all(dialect.is_number(cell) for cell in cells if cell)]
        if self._width > 2:  # a spreadsheet pads its title line with empty cells
            above = [cells for cells in above if any(cells[1:])]
        names = above[-1] if above else [""] * self._width
        if len(above) > 1 and all(map(_UNIT.fullmatch, names)):
            units = [unit.strip("()[]-") for unit in names]
            pairs = zip(above[-2], units, strict=False)
            names = [f"{name} ({unit})" if unit and ":" not in unit else name for name, unit in pairs]
        return names

    def blocks(self) -> Iterator[Array]:
        """The values, as arrays (rows, columns) with NaN for missing cells."""
        lines = self._head[self._first :]
        number = self.preamble.lines + self._first + 1
        self._empty_rows = 0
        self._short: InputError | None = None
        while lines:
            block = self._parse_with_numpy(lines)
            if block is None:
                block = self._parse_by_cell(lines, number)
            if len(block):
                yield block
            number += len(lines)
            lines = self._text.readlines(BLOCK_CHARACTERS)

    def _parse_with_numpy(self, lines: list[str]) -> Array | None:
        """The fast path. None if the lines need a closer look."""
        comma = self._decimal == ","
        if (
            self._words
            or self._short
            or self._empty_rows
            or not any(map(str.strip, lines))
            or (comma and self._delimiter == ",")
        ):
            return None
        if comma:
            if any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        delimiter = {" ": None, "\n": "\x1f"}.get(self._delimiter, self._delimiter)
        try:
            block = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        except ValueError:
            return None
        return block[:, self.indices] if block.shape[1] == self._width else None

    def _parse_by_cell(self, lines: list[str], first_number: int) -> Array:
        rows: list[list[float | None]] = []
        for number, line in enumerate(lines, first_number):
            cells = self._cells(line)
            if not any(cells):
                self._empty_rows += bool(line.strip(" \n"))
                continue
            if line.startswith("#") and not dialect.is_missing(cells[0]):
                continue
            if self._empty_rows > SPACER_ROWS:
                rows += [[math.nan] * len(self.indices)] * self._empty_rows
            self._empty_rows = 0
            values = [self._value(cells, column) for column in self.indices]
            if None in values:
                column = self.indices[values.index(None)]
                # The cell is not quoted: text in a recording may name the patient.
                raise InputError(
                    f"Line {number}, column {column + 1}, is not a number. Correct or remove it."
                )
            if self._short:
                raise self._short
            if len(cells) != self._width:
                self._check_width(cells, number, line.endswith("\n"))
            rows.append(values)
        return np.array(rows, float).reshape(-1, len(self.indices))

    def _check_width(self, cells: list[str], number: int, is_ended: bool) -> None:
        fault = f"Line {number} has {len(cells)} values, not {self._width}. Correct it."
        if len(cells) == self._extended:
            note(
                f"Some of its rows have {len(cells)} values. "
                f"Those after the first {self._width} are passed over."
            )
        elif any(islice(cells, self._width, None)):
            raise InputError(fault)
        elif len(cells) < self._width and self.is_wrapped:
            self._short = InputError(fault)  # unless it is the last
        elif len(cells) < self._width and self._delimiter == " " and is_ended:
            if not any(self.headings):
                fault += ' If the lines hold one signal, set text_layout = "wrapped" in [archive] instead.'
            raise InputError(fault)
