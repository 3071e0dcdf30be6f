"""How a text file separates its cells and writes its numbers."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from tfpipe.core.errors import InputError

SAMPLE_LINES = 300
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type ASCII
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", "."}
_MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}  # a spreadsheet's failed formulas
_COMMA_NUMBERS = re.compile(r"(?:\s*[+\-−]?\d+(?:\.\d{3})*(?:,\d+)?(?:[eE][+-]?\d+)?(?:\s+|$))+")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:([.,' \u00a0\u202f’])\d{3})(?:\1\d{3})*(?!\1)([.,]\d+)?")  # noqa: RUF001
_REMEDY = 'Set decimal = "," or decimal = "." in [archive].'


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of a line. A `delimiter` of " " is any run of blanks, and "\\n" is none."""
    if '"' in line:
        line = line.strip().replace("\t", " ") if delimiter == " " else line.rstrip("\n")
        cells = next(csv.reader([line], delimiter=delimiter.replace("\n", "\x1f"), skipinitialspace=True))
    else:
        cells = line.split() if delimiter == " " else line.rstrip("\n").split(delimiter)
    return [cell.strip() for cell in cells]


def delimiter_of(lines: Sequence[str], name: str, decimal: str | None) -> str:
    """The delimiter of a file that starts with `lines`."""
    lines = [line for line in lines[:SAMPLE_LINES] if line.strip()]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    body = [line for line in lines if not line.startswith("#")][-100:]

    def even_lines(delimiter: str) -> int:
        """How many lines have the commonest number of cells; 0 unless it splits most lines."""
        widths = Counter(len(split(line, delimiter)) for line in body if delimiter in line)
        del widths[1]
        return max(widths.values()) if 2 * widths.total() > len(body) else 0

    best = max("\t;|,", key=even_lines)
    if even_lines(best) and not (best == "," and _commas_are_decimal(lines, name, decimal)):
        return best
    grouped = all(_GROUPED.fullmatch(line.strip()) for line in body[1:] if " " in line.strip())
    return " " if even_lines(" ") and not (grouped and decimal) else "\n"


def _commas_are_decimal(lines: Sequence[str], name: str, decimal: str | None) -> bool:
    """Whether lines such as 12,5 hold one number or two."""
    numeric = [bool(_COMMA_NUMBERS.fullmatch(line)) for line in lines]
    if not any(numeric):
        return False
    first = numeric.index(True)
    body = [line.strip() for line in lines[first:] if not is_missing(line.strip())]
    if not all(_COMMA_NUMBERS.fullmatch(line) for line in body):
        return False
    if decimal:
        return decimal == ","
    if any(re.search(r"\s|,0\d|-0,", line) for line in body) or any("," not in line for line in body[:-1]):
        return True
    heading = lines[first - 1].strip() if first else ""
    if heading.count(",") == 1:
        return False
    if re.fullmatch(r"[^\s,]+(\s*[(\[].*[)\]])?", heading):
        return True
    raise InputError(f"In {name}, '{body[0]}' may be one number with a decimal comma, or two. {_REMEDY}")


def decimal_of(cells: Iterable[str], name: str, decimal: str | None) -> str:
    """The decimal mark of the numbers among `cells`."""
    if decimal:
        return decimal
    numbers = [cell for cell in cells if re.fullmatch(r"[+\-−]?[\d.,' \u00a0\u202f]*\d([eE][+-]?\d+)?", cell)]
    marked = [cell for cell in numbers if "," in cell or "." in cell]
    votes: Counter[str] = Counter()
    for cell in marked:
        grouped = _GROUPED.fullmatch(cell)
        if grouped and grouped[2]:
            votes[grouped[2][0]] += 1
        elif not grouped and cell.count(",") + cell.count(".") == 1:
            votes["," if "," in cell else "."] += 1
    if votes:
        return votes.most_common(1)[0][0]
    integer_lengths = [len(cell.lstrip("+-")) for cell in numbers if cell.lstrip("+-").isdigit()]
    if marked and max(integer_lengths, default=0) == 3 and all(_GROUPED.fullmatch(cell) for cell in marked):
        raise InputError(f"In {name}, the mark in '{marked[0]}' may set off decimals or thousands. {_REMEDY}")
    return "," if marked and "," in marked[0] else "."


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell: NaN for a missing one, None for text."""
    cell = cell if cell.isascii() else cell.translate(FULL_WIDTH).replace("−", "-")
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != decimal:
        cell = cell.replace(grouped[1], "")
    try:
        return None if "_" in cell else float(cell.replace(decimal, "."))
    except ValueError:
        return math.nan if is_missing(cell) else None


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    return not is_missing(cell) and (number(cell, ".") is not None or number(cell, ",") is not None)


def all_words(cells: Iterable[str]) -> bool:
    return not any(map(is_number, cells))


def name_and_unit(heading: str) -> tuple[str, str]:
    """'Fp1 (uV)' as ('Fp1', 'uV')."""
    parts = re.fullmatch(r"(.*?)\s*[(\[]\s*([^\d()\[\]]{1,12}?)\s*[)\]]", heading)
    return (parts[1], parts[2]) if parts and parts[1] else (heading, "")


def seconds_per_unit(heading: str) -> float | None:
    """What a heading such as 'time_ms' or 'RR (s)' says about its unit of time."""
    word = re.split(r"[\W_]+", heading.lower().strip(" )]'"))[-1]
    for factor, words in (
        (1.0, "s sec secs second seconds"),
        (1e-3, "ms msec millis millisecond milliseconds"),
        (1e-6, "us µs μs microseconds"),
        (1e-9, "ns nanoseconds"),
        (3600.0, "hour hours"),
        (60.0, "min mins minute minutes"),
    ):
        if word in words.split():
            return factor
    return None
