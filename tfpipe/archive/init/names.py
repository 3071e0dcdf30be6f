"""Likely labels and subjects, from folders, parts of file names and tables."""

import posixpath
import re
from collections import Counter
from dataclasses import dataclass, field

from tfpipe.archive.labels import cell_key, index_records, named_records
from tfpipe.archive.listing import PAPERWORK
from tfpipe.core.errors import InputError
from tfpipe.io.dialect import is_missing
from tfpipe.io.files import split_ending, suffix_of
from tfpipe.io.tables import TABLE_SUFFIXES, USUAL_HEADINGS, Table, read_table
from tfpipe.io.text import name_key
from tfpipe.io.tree import Tree

MOST_LABELS = 12
_LABEL = re.compile(r"label|class|diagnos|group|condition|outcome|target", re.IGNORECASE)
_SAME_AS = re.compile(
    r"(additional|other|previous|second|alternat\w+)[ _]?(\w+[ _])?id|same[ _]?as", re.IGNORECASE
)
_PERSONAL = re.compile(r"\b(sex|gender|age|year|height|weight|hand\w*|site|date)\b", re.IGNORECASE)
_SUBJECT = re.compile(r"(sub|subj|subject|pat|patient|participant|p|s)[ _-]?\d+", re.IGNORECASE)


@dataclass
class PathField:
    """A folder level or a part of the file name, with its value for each file."""

    values: list[str]
    is_folder: bool
    separator: str
    role: str | None = None

    @property
    def distinct(self) -> int:
        return len(set(map(name_key, self.values)))

    @property
    def may_be_label(self) -> bool:
        repeated = 2 <= self.distinct <= min(MOST_LABELS, len(self.values) // 2)
        return repeated and not all(map(_SUBJECT.fullmatch, self.values))


@dataclass
class Naming:
    """What goes into `files`, `table` and [archive.columns]. `others` are columns that could be the label."""

    fields: list[PathField]
    prefix: str = ""
    table: str | None = None
    columns: dict[str, str | int] = field(default_factory=dict)
    visits: str = ""
    """The letters that tell apart the recordings of one person, as in 01a and 01b."""
    others: list[str] = field(default_factory=list)

    def pattern(self, fields: list[PathField] | None = None) -> str:
        """The pattern without an extension."""
        text = ""
        for part in self.fields if fields is None else fields:
            if part.role:
                text += f"{{{part.role}}}"
            elif part.distinct == 1:
                text += re.sub(r"[*?\[\]{}]", "?", part.values[0])
            else:
                text += "*"
            text += part.separator
        return re.sub(r"\*(?:[_-]\*)+", "*", text)

    def shared_start(self) -> str:
        """The letters with which all file names start, where the pattern has a * for them."""
        first = next(part for part in self.fields if not part.is_folder)
        starts = {re.split(r"[\W\d]", value)[0] for value in first.values}
        return "" if first.role or first.distinct == 1 or len(starts) > 1 else starts.pop()

    def role(self, name: str) -> PathField | None:
        return next((part for part in self.fields if part.role == name), None)


def _fields(paths: list[str]) -> tuple[list[PathField], str]:
    """The fields that all paths have, and a prefix for the folders where their depths differ."""
    split = [split_ending(path)[0].split("/") for path in paths]
    depths = {len(parts) for parts in split}
    fields = [PathField([parts[level] for parts in split], True, "/") for level in range(min(depths) - 1)]
    prefix = ""
    if len(depths) > 1 and fields:
        fields[-1].separator = "/**/"
    elif len(depths) > 1:
        prefix = "**/"
    names = [parts[-1] for parts in split]
    mark = "_" if all("_" in name for name in names) else "-"
    count = min(name.count(mark) for name in names)
    pieces = [name.split(mark, count) for name in names]
    if not all(map(all, pieces)):
        count = 0
        pieces = [[name] for name in names]
    for index in range(count + 1):
        fields.append(PathField([parts[index] for parts in pieces], False, mark if index < count else ""))
    return fields, prefix


def guess_naming(tree: Tree, paths: list[str], not_tables: set[str]) -> Naming:
    naming = Naming(*_fields(paths))
    varied = [part for part in naming.fields if part.distinct > 1]
    people = [part for part in varied if all(map(_SUBJECT.fullmatch, part.values))] or [
        part
        for part in varied
        if MOST_LABELS < part.distinct < len(paths) and not _repeats_in_each_folder(part, varied)
    ]
    if people:
        people[0].role = "subject"
    # Folders are likelier to be classes than parts of a name are, and few values likelier than many.
    choices = sorted(
        (part for part in varied if part.may_be_label and not part.role),
        key=lambda part: (not part.is_folder, part.distinct),
    )
    is_sure = _read_tables(tree, paths, not_tables, naming)
    choices = [part for part in choices if not part.role and not _is_batch(part, paths)]
    has_column = "label" in naming.columns
    if choices and not (has_column and (is_sure or (choices[0].distinct > 3 and not choices[0].is_folder))):
        choices[0].role = "label"
        if has_column:
            naming.others.insert(0, str(naming.columns.pop("label")))
    if not (naming.role("subject") or "subject" in naming.columns):
        _find_visits(naming)
    return naming


def _is_batch(part: PathField, paths: list[str]) -> bool:
    """Folders A00 and A01 that hold A00001 and A01001 only split the files by their numbers."""
    names = (posixpath.basename(path) for path in paths)
    pairs = zip(part.values, names, strict=True)
    return part.is_folder and all(
        folder[-1].isdigit() and re.match(rf"{re.escape(folder)}\d", name) for folder, name in pairs
    )


def _find_visits(naming: Naming) -> None:
    last = naming.fields[-1]
    visits = [parts for value in last.values if (parts := re.fullmatch(r"(.*\d)([a-f])", value))]
    people = Counter(parts[1] for parts in visits)
    letters = {parts[2] for parts in visits if people[parts[1]] > 1}
    if not last.role and len(letters) > 1:
        last.role = "subject"
        naming.visits = "".join(sorted(letters))


def _repeats_in_each_folder(part: PathField, varied: list[PathField]) -> bool:
    """Files numbered 1, 2, 3 in every class's folder are not the same people."""
    return not part.is_folder and any(other.is_folder for other in varied) and part is varied[-1]


def _read_tables(tree: Tree, paths: list[str], not_tables: set[str], naming: Naming) -> bool:
    """Enter the first table that names most files and says something of them. Returns whether its column of
    labels is beyond doubt."""
    records = index_records((split_ending(path)[0], path) for path in paths)
    tables = [
        path
        for path in tree.paths
        if suffix_of(path) in TABLE_SUFFIXES
        and path not in not_tables
        and not PAPERWORK.fullmatch(posixpath.basename(path))
    ]
    tables.sort(key=lambda path: (path.count("/"), path.endswith(".txt"), -tree.file(path).size))
    headings = [name for names in USUAL_HEADINGS.values() for name in names]
    for path in tables[:20]:
        try:
            table = read_table(tree.file(path).read(), path, headings=headings, values=records)
        except (InputError, OSError):
            continue
        for column in range(len(table.header)):
            cells = set(map(cell_key, table.cells(column)))
            fitting = [
                part
                for part in naming.fields
                if part.distinct > 2
                and 2 * sum(cell_key(value) in cells for value in part.values) > len(paths)
            ]
            named = {name for cell in cells for name in named_records(cell, records)}
            by_record = 2 * len(named) > len(paths)
            if not (by_record or (fitting and len(cells) == len(table.rows))):
                continue
            columns, others, is_sure = _roles(table, column)
            if by_record and not columns:  # such as a list of checksums
                break
            for part in () if by_record else naming.fields:
                part.role = "subject" if part is fitting[0] else None
            naming.table = path
            naming.others = others
            naming.columns = {"record" if by_record else "subject": _name(table, column)} | columns
            return is_sure
    return False


def _name(table: Table, column: int) -> str | int:
    return table.header[column] if table.headed else column + 1


def _roles(table: Table, key: int) -> tuple[dict[str, str | int], list[str], bool]:
    """The columns that play a part, others that could be the label, and whether the label is beyond doubt."""
    roles = {role: table.column(None, USUAL_HEADINGS[role]) for role in ("subject", "sample_rate")}
    roles["same_as"] = next(
        (index for index, heading in enumerate(table.header) if _SAME_AS.fullmatch(heading)), None
    )
    columns = {
        role: _name(table, column) for role, column in roles.items() if column is not None and column != key
    }
    choices = []
    for column, heading in enumerate(table.header):
        counts = sorted(
            Counter(cell for cell in table.cells(column) if not is_missing(cell)).values(), reverse=True
        )
        if column not in (key, *roles.values()) and 2 <= len(counts) <= MOST_LABELS and counts[0] > 1:
            lopsided = counts[1] < 0.1 * len(table.rows) or sum(counts) < 0.9 * len(table.rows)
            listed = any(re.search(r"\w[+;|]\w", cell) for cell in table.cells(column))
            is_personal = bool(_PERSONAL.search(heading))
            is_unfit = table.headed and (lopsided or listed)
            choices.append((not _LABEL.search(heading), is_personal, is_unfit, column))
    if not choices:
        return columns, [], False
    best, *others = (choice[-1] for choice in sorted(choices))
    is_sure = bool(_LABEL.search(table.header[best])) or len(table.header) == 2 or not table.headed
    return columns | {"label": _name(table, best)}, [str(_name(table, column)) for column in others], is_sure
