"""The columns of each record: label tables joined to the files, and labels merged into classes."""

import os
import posixpath
import re
from collections.abc import Collection, Iterable, Mapping, Sequence

from tfpipe.core.errors import InputError, UnknownLabel, suggestion
from tfpipe.formats.annotations.wfdb import matching_codes
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.files import File, split_ending
from tfpipe.io.locations import is_url
from tfpipe.io.tables import USUAL_HEADINGS, Table, column_key, is_workbook, read_table
from tfpipe.io.text import encoding_of, matching, name_key, some, usual_spelling
from tfpipe.io.tree import Pattern, Tree, find_file

Columns = dict[str, dict[str, str]]  # by record


def find_tables(tree: Tree, archive: ArchiveSettings) -> dict[str, File]:
    """The label tables by path: under the root, else beside the study file."""
    tables: dict[str, File] = {}
    for name in archive.table:
        if is_url(name) or os.path.isabs(name):
            candidates = [name]
        else:
            located = tree.locate(name)
            paths = [located] if located else Pattern(name).among(tree)
            if paths:
                tables |= {path: tree.file(path) for path in paths}
                continue
            candidates = [f"{folder}/{name}" for folder in (archive.root, archive.study_folder) if folder]
        if file := next(filter(None, map(find_file, candidates)), None):
            tables[name] = file
    if archive.table and not tables:
        there = [path for path in tree.paths if path.lower().endswith((".csv", ".tsv", ".xlsx"))]
        raise InputError(
            f"The table {some(archive.table)} is neither under {archive.root} nor beside the study file. "
            + (f"Tables under the root: {some(there)}." if there else "Correct `table` in [archive].")
        )
    return tables


def record_keys(path: str) -> list[str]:
    """The ways in which a table may name the file at `path`, the most exact first."""
    parts = name_key(path).split("/")
    tails = ["/".join(parts[first:]) for first in range(len(parts))]
    return [key for tail in tails for key in (tail, posixpath.splitext(tail)[0], split_ending(tail)[0])]


def index_records(paths: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """The names of the records under each of their `record_keys`, from pairs of a name and a path."""
    records: dict[str, list[str]] = {}
    for name, path in paths:
        for key in dict.fromkeys(record_keys(path)):
            records.setdefault(key, []).append(name)
    return records


def cell_key(cell: str) -> str:
    return name_key(cell).replace("\\", "/").removeprefix("./")


def named_records(cell: str, records: Mapping[str, list[str]]) -> list[str]:
    """The records that a table's `cell` names, from an index such as that of `index_records`.

    The cell may have outer folders that the archive lacks, or the extension of another of the record's files.
    """
    key = cell_key(cell)
    if key in records or not re.search(r"[/.][^\W\d]|/", key):
        return records.get(key, [])
    # A file in some other folder is another file, unless the archive has no folder to tell it by.
    for tail in record_keys(key):
        fitting = [
            name for name in records.get(tail, ()) if name.count("/") == tail.count("/") or "/" not in key
        ]
        if fitting:
            return fitting
    return []


class NoRowFits(InputError):
    """A table names none of the recordings."""


class TableJoin:
    """Adds the rows of tables to `columns`. `paths` holds the file of each record."""

    def __init__(self, columns: Columns, paths: Mapping[str, str], archive: ArchiveSettings) -> None:
        self.columns = columns
        self.archive = archive
        self.notes: list[str] = []
        self.conflicts: dict[str, str] = {}
        self._from_tables: Columns = {}
        self._by_name = index_records(paths.items())

    def add_all(self, tables: Mapping[str, File]) -> None:
        """Of several tables, one may be of a folder that the study leaves out, such as another site's."""
        unused = []
        for path, file in tables.items():
            try:
                self.add(path, file)
            except NoRowFits:
                unused.append(path)
                folder = posixpath.dirname(path)
                is_taken = not folder or any(name.startswith(f"{folder}/") for name in self.columns)
                if is_taken or len(unused) == len(tables):
                    raise
        if unused:
            self.notes.append(f"These tables name none of the study's recordings: {some(unused)}.")

    def add(self, path: str, file: File) -> None:
        named = self.archive.columns.model_dump()
        headings = [*named.values(), *(name for aliases in USUAL_HEADINGS.values() for name in aliases)]
        raw = file.read()
        table = read_table(
            raw, path, headings=headings, values=self._by_name, code_page=self.archive.encoding
        )
        if not table.rows:
            raise InputError(f"The table {path} has no rows. Fill it, or remove `table` from [archive].")
        if not (self.archive.encoding or is_workbook(raw)):
            guess = encoding_of(raw, path)
            if "utf" not in guess:
                self.notes.append(
                    f"{path} was read as {guess}. If letters look wrong, set `encoding` in [archive]."
                )
        taken = {table.column(wanted) for wanted in named.values()}
        located = {role: table.column(named[role], aliases) for role, aliases in USUAL_HEADINGS.items()}
        roles = {
            role: column
            for role, column in located.items()
            if column is not None and (named[role] or column not in taken)
        }
        key, records = self._key(table, roles)
        if len(table.header) == 2 and not table.headed and 1 - key not in roles.values():
            roles.setdefault("label", 1 - key)
        kept = {
            heading: column
            for column, heading in enumerate(table.header)
            if column != key
            and (column not in roles.values() or column == roles.get("sample_rate"))
            and column_key(heading) not in USUAL_HEADINGS
        } | {role: column for role, column in roles.items() if role != "record"}
        without_file = []
        ambiguous = []
        for row in table.rows:
            names = named_records(row[key], records)
            if records is self._by_name and len(names) > 1:
                near = posixpath.dirname(path)
                names = records.get(cell_key(posixpath.join(near, row[key])), names) if near else names
                if len({posixpath.dirname(name) for name in names}) > 1:
                    ambiguous.append(row[key])
            if not names:
                without_file.append(row[key] or "(blank)")
            for name in names:
                self._add_row(name, {heading: row[column] for heading, column in kept.items()}, path)
        if without_file:
            self.notes.append(
                f"Rows of {path} that have no file ({len(without_file):,}): {some(without_file)}."
            )
        for cell in ambiguous:
            for name in records[cell_key(cell)]:
                self.conflicts[name] = f"'{cell}' in {path} fits several files. Add the folder to that name."
        if (
            not {"label", "sample_rate"} & roles.keys()
            and not self.archive.events
            and not any_column(self.columns, "label")
        ):
            self.notes.append(
                f"No column of {path} is the label. Set `label` in [archive.columns] to one of: "
                f"{some(table.header, 12)}."
            )

    def _key(self, table: Table, roles: dict[str, int]) -> tuple[int, dict[str, list[str]]]:
        """The column that the table is joined on, and the records for each of its values."""
        choices = [(roles["record"], self._by_name)] if "record" in roles else []
        if not self.archive.columns.record:
            for name in sorted({name for row in self.columns.values() for name in row} - {"label"}):
                column = roles.get(name, table.column(None, [name]))
                if column is not None:
                    records: dict[str, list[str]] = {}
                    for record, row in self.columns.items():
                        if name in row:
                            records.setdefault(cell_key(row[name]), []).append(record)
                    choices.append((column, records))
            # Of the shared columns, the one that tells most records apart.
            choices.sort(key=lambda choice: -len(choice[1]))
            others = [column for column in range(len(table.header)) if column != roles.get("label")]
            choices += [(column, self._by_name) for column in others]
        for column, records in choices:
            if any(named_records(cell, records) for cell in table.cells(column)):
                return column, records
        column, records = choices[0] if choices else (0, self._by_name)
        raise NoRowFits(
            f"No row of {table.name} fits a file: its column '{table.header[column]}' has "
            f"{some(table.cells(column), 3)}, and the files have {some(records, 3)}. Name the right column "
            "as `record` or `subject` in [archive.columns]; a subject needs {subject} in `files` too."
        )

    def _add_row(self, name: str, row: dict[str, str], path: str) -> None:
        values = self._from_tables.setdefault(name, {})
        for heading, value in row.items():
            if not value or (heading in USUAL_HEADINGS and value.lower() in ("nan", "n/a", "#n/a", "na")):
                continue
            earlier = values.setdefault(heading, value)
            if name_key(earlier) != name_key(value) and heading in ("label", "subject", "sample_rate"):
                self.conflicts[name] = f"{path} gives it the {heading}s '{earlier}' and '{value}'. Keep one."

    def finish(self) -> None:
        """Write what the tables said into `columns`."""
        overruled = []
        for name, values in self._from_tables.items():
            row = self.columns[name]
            for heading, value in values.items():
                spelt = next((key for key in row if column_key(key) == column_key(heading)), heading)
                if name_key(row.setdefault(spelt, value)) != name_key(value):
                    row[spelt] = value
                    overruled.append(f"{name} ({spelt})")
        if overruled:
            self.notes.append(f"The table overrules the file name for: {some(overruled)}.")
        if without_row := [name for name in self.columns if name not in self._from_tables]:
            self.notes.append(
                f"Files that have no row in the table ({len(without_row):,}): {some(without_row)}."
            )
        _merge_subjects(self.columns)


def any_column(columns: Columns, name: str) -> bool:
    return any(name in row for row in columns.values())


def _merge_subjects(columns: Columns) -> None:
    """Give one id, the first in order, to a person who is listed under several."""
    parent: dict[str, str] = {}

    def first(subject: str) -> str:
        while subject in parent:
            subject = parent[subject]
        return subject

    subjects = {row["subject"] for row in columns.values() if "subject" in row}
    for row in columns.values():
        # A column with blanks that went through a data frame has 123.0 for 123.
        other = row.pop("same_as", "")
        other = other if other in subjects else other.removesuffix(".0")
        if other and "subject" in row:
            low, high = sorted([first(other), first(row["subject"])], key=lambda id: (id not in subjects, id))
            if low != high:
                parent[high] = low
    for row in columns.values():
        if "subject" in row:
            row["subject"] = first(row["subject"])


def merge_listed_subjects(columns: Columns, people: Iterable[Sequence[str]]) -> None:
    """Give each person's first id to the records that have any of that person's ids."""
    for ids in people:
        keys = set(map(name_key, ids))
        for row in columns.values():
            if "subject" in row and name_key(row["subject"]) in keys:
                row["subject"] = ids[0]


def unify_spelling(columns: Columns, name: str, keep_letters: bool = False) -> None:
    """Values of the column `name` that differ only in letter case take their commonest spelling."""
    spelling = usual_spelling(row[name] for row in columns.values() if name in row)
    for row in columns.values():
        if name in row and not (keep_letters and len(row[name]) == 1):
            row[name] = spelling[row[name]]


def splits_by_case(classes: Mapping[str, Iterable[str]]) -> bool:
    """Whether a letter is in one class, and its other case in another."""
    owners = {label: name for name, labels in classes.items() for label in labels if len(label) == 1}
    return any(owners.get(label.swapcase(), name) != name for label, name in owners.items())


def matching_labels(pattern: str, labels: Collection[str]) -> list[str]:
    """A pattern may be one of the NSRR's concepts in full, such as 'Wake|0'."""
    return matching(pattern, labels) or matching(pattern.partition("|")[0], labels)


def classes_of(
    labels: Collection[str], classes: Mapping[str, Iterable[str]], codes: Collection[str] = ()
) -> dict[str, str]:
    """The class of each of `labels` that has one. A label that is spelt out wins over a glob.

    Letter case counts for the WFDB `codes` among the labels, and for all single letters if the classes
    tell two apart by it.
    """
    if not classes:
        return {label: label for label in labels}
    by_case = splits_by_case(classes)
    exact = [label for label in labels if label in codes or (by_case and len(label) == 1)]
    words = [label for label in labels if label not in exact]
    picked: dict[str, str] = {}
    for name, patterns in classes.items():
        for pattern in patterns:
            for label in matching_labels(pattern, words) + matching_codes(pattern, exact):
                if label not in picked or name_key(label) == name_key(pattern):
                    picked[label] = name
    return picked


def unknown_label(name: str, label: str, known: Collection[str]) -> InputError:
    remedy = (
        suggestion(label, sorted(known)[:40]) if known else "Put {label} into `files`, or name a `table`."
    )
    return UnknownLabel(f"The class '{name}' names the label '{label}', which no record has. {remedy}")
