"""Likely labels and subjects, from folders, parts of file names and tables."""

import posixpath
import re
from collections import Counter
from dataclasses import dataclass, field

from tfpipe.archive.labels import USUAL_HEADINGS, cell_key, record_keys
from tfpipe.errors import InputError
from tfpipe.io.dialect import is_missing
from tfpipe.io.tables import TABLE_SUFFIXES, Table, read_table
from tfpipe.io.text import name_key
from tfpipe.io.tree import Tree

MOST_LABELS = 12
_LABEL = re.compile(r"label|class|diagnos|group|condition|outcome|target", re.IGNORECASE)
_PERSONAL = re.compile(r"\b(sex|gender|age|year|height|weight|hand\w*|site|date)\b", re.IGNORECASE)
_SUBJECT = re.compile(r"(sub|subj|subject|pat|patient|participant|p|s)[ _-]?\d+", re.IGNORECASE)


@dataclass
class Field:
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

    fields: list[Field]
    prefix: str = ""
    table: str | None = None
    columns: dict[str, str | int] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)

    def pattern(self, fields: list[Field] | None = None) -> str:
        """The pattern without an extension."""
        text = ""
        for part in self.fields if fields is None else fields:
            literal = re.sub(r"[*?\[\]{}]", "?", part.values[0])
            text += (
                f"{{{part.role}}}" if part.role else literal if part.distinct == 1 else "*"
            ) + part.separator
        return re.sub(r"\*(?:[_-]\*)+", "*", text)

    def role(self, name: str) -> Field | None:
        return next((part for part in self.fields if part.role == name), None)


def _fields(paths: list[str]) -> tuple[list[Field], str]:
    """The fields that all paths have, and a prefix for the folders where their depths differ."""
    split = [posixpath.splitext(path)[0].split("/") for path in paths]
    depths = {len(parts) for parts in split}
    fields = [Field([parts[level] for parts in split], True, "/") for level in range(min(depths) - 1)]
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
        count, pieces = 0, [[name] for name in names]
    return fields + [
        Field([parts[index] for parts in pieces], False, mark * (index < count)) for index in range(count + 1)
    ], prefix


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
    label = _read_tables(tree, paths, not_tables, naming)
    if choices and not (label and (label[1] or (choices[0].distinct > 3 and not choices[0].is_folder))):
        choices[0].role, naming.labels = "label", choices[0].values
        if label:
            naming.others.insert(0, str(naming.columns.pop("label")))
    elif label:
        naming.labels = label[0]
    return naming


def _repeats_in_each_folder(part: Field, varied: list[Field]) -> bool:
    """Files numbered 1, 2, 3 in every class's folder are not the same people."""
    return not part.is_folder and any(other.is_folder for other in varied) and part is varied[-1]


def _read_tables(
    tree: Tree, paths: list[str], not_tables: set[str], naming: Naming
) -> tuple[list[str], bool] | None:
    """Enter the first table that names most files; return its likeliest labels, and whether they are sure."""
    keys = [set(record_keys(path)) for path in paths]
    known = set().union(*keys)
    tables = [path for path in tree.paths if path.lower().endswith(TABLE_SUFFIXES) and path not in not_tables]
    for path in sorted(tables, key=lambda path: (path.count("/"), -tree.file(path).size))[:20]:
        try:
            headings = [name for usual in USUAL_HEADINGS.values() for name in usual]
            table = read_table(tree.file(path).read(), path, headings=headings, values=known)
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
            if 2 * sum(bool(names & cells) for names in keys) > len(paths):
                role = "record"
            elif fitting and len(cells) == len(table.rows):
                role = "subject"
                for part in naming.fields:
                    part.role = "subject" if part is fitting[0] else None
            else:
                continue
            naming.table, naming.columns[role] = path, _name(table, column)
            return _label_column(table, column, naming)
    return None


def _name(table: Table, column: int) -> str | int:
    return table.header[column] if table.headed else column + 1


def _label_column(table: Table, key: int, naming: Naming) -> tuple[list[str], bool] | None:
    choices = []
    for column, heading in enumerate(table.header):
        counts = sorted(
            Counter(cell for cell in table.cells(column) if not is_missing(cell)).values(), reverse=True
        )
        if column != key and 2 <= len(counts) <= MOST_LABELS and counts[0] > 1:
            lopsided = counts[1] < 0.1 * len(table.rows) or sum(counts) < 0.9 * len(table.rows)
            listed = any(re.search(r"\w[+;|]\w", cell) for cell in table.cells(column))
            choices.append(
                (not _LABEL.search(heading), bool(_PERSONAL.search(heading)), lopsided or listed, column)
            )
    if not choices:
        return None
    best, *others = (choice[-1] for choice in sorted(choices))
    naming.columns["label"] = _name(table, best)
    naming.others = [str(_name(table, column)) for column in others]
    return table.cells(best), bool(_LABEL.search(table.header[best])) or len(table.header) == 2
