"""A table of events or beats for many records. It is parsed once, and each record is given its own rows."""

from collections import Counter
from dataclasses import replace

from tfpipe.archive.labels import cell_key, index_records, named_records
from tfpipe.core.errors import InputError, reason
from tfpipe.formats.annotations import kind_of
from tfpipe.formats.annotations.columns import is_like, read_event_table
from tfpipe.formats.entries import Entry, Listing, signature_of
from tfpipe.formats.settings import ArchiveSettings, MarkSettings
from tfpipe.io.files import File
from tfpipe.io.tables import USUAL_HEADINGS, Table
from tfpipe.io.text import some

Records = dict[str, list[str]]
"""The names of the records under each key by which a table may name them."""


def attach_side_files(listing: Listing, archive: ArchiveSettings) -> None:
    """Add each entry's files of beats and events to its signature.

    Of a shared table only the entry's rows count, so that a new row changes no other record.
    """
    entries = {entry.name: entry for entry in listing.entries}
    for settings in filter(None, (archive.beats, archive.events)):
        users: dict[File, list[Entry]] = {}
        for entry in entries.values():
            for file in entry.events if settings is archive.events else filter(None, [entry.beats]):
                users.setdefault(file, []).append(entry)
        is_fixed = not any("{" in template for template in settings.templates)
        for file, sharers in users.items():
            try:
                is_shared = (len(sharers) > 1 or is_fixed or settings.record) and file != sharers[0].file
                rows = _rows_by_record(file, sharers, settings, archive, listing) if is_shared else None
            except (InputError, OSError) as error:
                listing.skipped += [
                    (entry.name, reason(error)) for entry in sharers if entries.pop(entry.name, None)
                ]
                continue
            for entry in filter(None, (entries.get(user.name) for user in sharers)):
                table = rows and rows[entry.name]
                entries[entry.name] = replace(
                    entry,
                    rows=entry.rows | {file.path: table} if table else entry.rows,
                    signature=signature_of(
                        entry.signature, file.name, (table.header, table.rows) if table else file.stamp
                    ),
                    size=entry.size + (0 if table else file.size),
                    modified=max(entry.modified, file.modified),
                )
    listing.entries = list(entries.values())


def _rows_by_record(
    file: File, entries: list[Entry], settings: MarkSettings, archive: ArchiveSettings, listing: Listing
) -> dict[str, Table] | None:
    """None for a file that is no table, or that says nothing of whose its rows are."""
    if kind_of(file, settings) != "table" or not (table := read_event_table(file, settings, archive)).rows:
        return None
    if not (owners := _owner_columns(table, entries, settings)):
        if len(entries) > 1:
            listing.warnings.append(
                f"No column of {file.name} names a record or a subject, so {len(entries):,} records all get "
                "all its rows. If a column does, name it as `record`."
            )
        return None
    rows_of: dict[str, list[int]] = {entry.name: [] for entry in entries}
    fitting: dict[tuple[str, ...], set[str]] = {}
    for index, row in enumerate(table.rows):
        cells = tuple(row[column] for column in owners)
        if cells not in fitting:
            named = (
                set(named_records(cell, records))
                for cell, records in zip(cells, owners.values(), strict=True)
            )
            fitting[cells] = set.intersection(*named)
        for name in fitting[cells]:
            rows_of[name].append(index)
    if unmatched := [" ".join(cells) or "(blank)" for cells, names in fitting.items() if not names]:
        listing.notes.append(f"Rows of {file.name} fit no record, and are not used: {some(unmatched)}.")
    if several := [" ".join(cells) for cells, names in fitting.items() if len(names) > 1]:
        listing.warnings.append(
            f"Rows of {file.name} fit several records, and each of those gets them: {some(several)}. "
            "Unless they give dates, add a column that names the record."
        )
    if without := [name for name, rows in rows_of.items() if not rows]:
        listing.notes.append(f"{len(without):,} records have no row in {file.name}: {some(without)}.")
    return {name: table.only(rows) for name, rows in rows_of.items()}


def _owner_columns(table: Table, entries: list[Entry], settings: MarkSettings) -> dict[int, Records]:
    """The columns that say whose a row is: one that names the records, or those that the records have too."""
    by_name = index_records((entry.name, entry.path) for entry in entries)
    by_column: dict[str, Records] = {}
    for entry in entries:
        for name, value in entry.columns.items():
            by_column.setdefault(name, {}).setdefault(cell_key(value), []).append(entry.name)
    by_column.pop("label", None)

    def fit(column: int, records: Records) -> float:
        cells = Counter(table.cells(column))
        return sum(bool(named_records(cell, records)) for cell in cells) / len(cells)

    if (named := table.column(settings.record)) is not None:
        return {named: max([by_name, *by_column.values()], key=lambda records: fit(named, records))}
    record_column = table.column(None, USUAL_HEADINGS["record"])
    timed = {
        table.column(heading)
        for key, heading in settings
        if key in ("onset", "label", "end", "duration", "interval")
    }
    others = [
        column
        for column, heading in enumerate(table.header)
        if column not in timed
        and not any(is_like(heading, part) for part in ("onset", "end", "duration"))
        and (table.headed or not table.rows[0][column].replace(".", "").isdigit())
    ]
    headed = {
        table.column(None, USUAL_HEADINGS.get(name, [name])): records for name, records in by_column.items()
    }
    shared = {
        column: records
        for column, records in headed.items()
        if column is not None and column in others and fit(column, records)
    }
    if record_column is not None and (fit(record_column, by_name) or not shared):
        return {record_column: by_name}
    for records in (by_name, by_column.get("subject", {})):
        for column in others:
            is_numbered = all(cell.isdigit() for cell in table.cells(column))  # a count may fit by chance
            if fit(column, records) > (0.5 if is_numbered else 0) and (
                not is_numbered or is_like(table.header[column], "aside")
            ):
                return {column: records} if records is by_name else {column: records} | shared
    if not shared and (person := table.column(None, USUAL_HEADINGS["subject"])) is not None:
        raise InputError(
            f"The column '{table.header[person]}' of {table.name} has "
            f"{some(dict.fromkeys(table.cells(person)), 3)}, "
            "and no record has such a subject. "
            "Put {subject} into `files`, or name the column of records as `record`."
        )
    return shared
