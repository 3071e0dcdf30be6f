"""Tables of text cells from CSV, TSV and xlsx files. Nothing is converted: subject 007 stays 007."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from zipfile import BadZipFile

from tfpipe.core.errors import InputError, suggestion
from tfpipe.io.dialect import all_words, delimiter_of, is_missing, is_number, split
from tfpipe.io.text import decode, name_key

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
_TITLE_ROWS = 30
Row = tuple[int, list[str]]
"""A line number, and the cells."""
USUAL_HEADINGS = {
    "record": ("record", "recording", "record name", "record id", "file", "file name", "path"),
    "subject": ("subject", "subject id", "participant", "participant id", "patient", "patient id"),
    "label": ("label", "class"),
    "same_as": (),
    "sample_rate": (
        "sample rate",
        "sampling rate",
        "sampling frequency",
        "sample rate (Hz)",
        "sampling rate (Hz)",
        "fs",
        "sfreq",
    ),
}


def column_key(heading: str) -> str:
    """'Patient ID', 'patient_id' and 'PatientId' are the same column."""
    return re.sub(r"[\s_\-]+", "", name_key(heading))


@dataclass(frozen=True)
class Table:
    """`rows` are as wide as `header`; `lines` are their numbers in the file.

    Without a header row, `headed` is false and the columns are called 1, 2, ...
    """

    name: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    headed: bool

    def column(self, wanted: str | int | None, usual: Iterable[str] = ()) -> int | None:
        """The index of the column that the study names; if it names none, of the first `usual` one."""
        keys = [column_key(heading) for heading in self.header]
        if wanted is None:
            wanted = next((name for name in usual if column_key(name) in keys), None)
            if wanted is None:
                return None
        if isinstance(wanted, int):
            if wanted > len(keys):
                raise InputError(f"{self.name} has {len(keys)} columns, so none is number {wanted}.")
            return wanted - 1
        if column_key(wanted) not in keys:
            remedy = suggestion(wanted, self.header) if self.headed else "It has no header: give a number."
            raise InputError(f"{self.name} has no column '{wanted}'. {remedy}")
        if keys.count(column_key(wanted)) > 1:
            raise InputError(f"{self.name} has several columns called '{wanted}'. Give the number of one.")
        return keys.index(column_key(wanted))

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def only(self, rows: Sequence[int]) -> "Table":
        return replace(self, rows=[self.rows[row] for row in rows], lines=[self.lines[row] for row in rows])


def is_workbook(raw: bytes) -> bool:
    return raw.startswith(b"PK\3\4")


def read_table(
    raw: bytes,
    name: str,
    *,
    headings: Iterable[str | int | None] = (),
    values: Collection[str] = (),
    decimal: str | None = ".",
    code_page: str | None = None,
) -> Table:
    """The table in the file `name`, without title lines, blank rows and empty columns at its right.

    The header is the row with most of the expected `headings`, else the first full row, unless that looks
    like data: it has a number, a value that comes again below, or one of `values`, which are name keys.
    """
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or a protected Excel file. Save it as .xlsx or CSV.")
    rows = sheet_rows(raw, name) if is_workbook(raw) else _text_rows(raw, name, decimal, code_page)
    rows = [(line, cells) for line, cells in rows if any(cells)]
    if not rows:
        return Table(name, [], [], [], headed=False)
    expected = {column_key(heading) for heading in headings if isinstance(heading, str)}
    first, headed = _first_row([cells for _, cells in rows], expected, values)
    top = rows[first][1]
    width = max(_width(cells) for _, cells in rows[first:])
    body = [
        (line, cells)
        for line, cells in rows[first + headed :]
        if not (headed and cells == top) and not (cells[0].startswith("#") and _width(cells) == 1)
    ]
    if headed and width > len(top):
        line = next(line for line, cells in rows[first:] if _width(cells) > len(top))
        raise InputError(
            f"Line {line} of {name} has more cells than the header. Put quotes around a cell that holds "
            "the delimiter."
        )
    names = [*top, *[""] * width] if headed else [""] * width
    return Table(
        name,
        header=[names[index].lstrip("# ") or str(index + 1) for index in range(width)],
        rows=[(cells + [""] * width)[:width] for _, cells in body],
        lines=[line for line, _ in body],
        headed=headed,
    )


def _width(cells: list[str]) -> int:
    return max(index for index, cell in enumerate(cells) if cell) + 1


def _first_row(rows: list[list[str]], expected: set[str], values: Collection[str]) -> tuple[int, bool]:
    """Where the table starts, and whether with a header."""
    filled = [sum(map(bool, cells)) for cells in rows[:1000]]
    width = max(Counter(filled).items(), key=lambda item: item[::-1])[0]
    full_rows = [index for index, count in enumerate(filled[:_TITLE_ROWS]) if count >= min(width, 2)] or [0]
    hits = {
        index: len(expected & {column_key(cell.lstrip("#")) for cell in rows[index]}) for index in full_rows
    }
    first = max(full_rows, key=lambda index: hits[index])
    if not hits[first]:
        first = next(
            (index for index in full_rows if filled[index] >= width - (not rows[index][0])), full_rows[0]
        )
        if width == 1:  # a title cannot be told from a header: take the last line above the numbers
            first = max(0, next((index for index in full_rows if is_number(rows[index][0])), 0) - 1)
    looks_like_data = any(
        is_number(cell)
        or (not hits[first] and name_key(cell) in values)
        or any(cells[column : column + 1] == [cell] and cells != rows[first] for cells in rows[first + 1 :])
        for column, cell in enumerate(rows[first])
        if not is_missing(cell)
    )
    is_named_header = hits[first] > 1 or (
        hits[first] == 1 and first == full_rows[0] and all_words(rows[first])
    )
    return first, is_named_header or not looks_like_data


def _text_rows(raw: bytes, name: str, decimal: str | None, code_page: str | None) -> list[Row]:
    lines = decode(raw, name, code_page).split("\n")
    delimiter = delimiter_of(lines, name, decimal)
    if re.match(r'"?sep=', lines[0], re.IGNORECASE):
        lines[0] = ""
    if delimiter in " \n":
        return [(number, split(line, delimiter)) for number, line in enumerate(lines, 1)]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    start = 1
    try:
        for cells in reader:
            if reader.line_num == len(lines) > start and cells[-1].count(delimiter):
                raise csv.Error
            rows.append((start, [" ".join(cell.split()) for cell in cells]))
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(f"Line {start} of {name} opens a quote that is never closed. Close it.") from None
    return rows


def sheet_rows(raw: bytes, name: str) -> list[Row]:
    """The first sheet that holds anything."""
    from openpyxl import load_workbook

    try:
        book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except (BadZipFile, KeyError, OSError):
        raise InputError(f"{name} is damaged, or is no xlsx workbook. Save it as .xlsx or CSV.") from None
    for sheet in book.worksheets:
        sheet.reset_dimensions()
        rows = [
            (line, [_cell_text(cell) for cell in cells]) for line, cells in enumerate(sheet.iter_rows(), 1)
        ]
        if width := max((_width(cells) for _, cells in rows if any(cells)), default=0):
            return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    return []


def _cell_text(cell: Any) -> str:
    """A cell as the spreadsheet shows it: the number 7 in the format 000 is 007."""
    value = cell.value
    if type(value) in (int, float) and float(value).is_integer():
        zeros = len(cell.number_format) if re.fullmatch("0+", cell.number_format or "") else 1
        return f"{int(value):0{zeros}d}"
    return "" if value is None else " ".join(str(value).removesuffix(" 00:00:00").split())
