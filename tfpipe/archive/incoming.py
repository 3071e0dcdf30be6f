"""New recordings for a model: finding them, and whose they are."""

import os
import posixpath
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace

from tfpipe.archive import labels
from tfpipe.archive.listing import describe_contents, gather_entries, match_files, take_sample_rates
from tfpipe.archive.shared_tables import attach_side_files
from tfpipe.core.errors import InputError
from tfpipe.formats.entries import Entry, Listing
from tfpipe.formats.settings import ArchiveSettings, ColumnSettings
from tfpipe.io.files import File, exists, split_ending
from tfpipe.io.locations import is_url
from tfpipe.io.tables import TABLE_SUFFIXES
from tfpipe.io.text import some
from tfpipe.io.tree import Pattern, Tree, find_file, list_tree

MOST_TABLES = 20
_MENTIONS_RATE = re.compile(rb"sampl|\bfs\b|sfreq", re.IGNORECASE)


def find_paths(paths: list[str], archive: ArchiveSettings, site_column: str | None = None) -> Listing:
    """New recordings, given as files, folders or zips, to be read as those of `archive` were.

    Their paths may give their subject and their `site_column`.
    """
    patterns = [Pattern(posixpath.basename(Pattern(text).text)) for text in archive.files]
    suffixes = [pattern.suffix for pattern in patterns]
    folders: dict[str, Tree] = {}
    by_file: dict[tuple[str, File | None], tuple[str, Entry]] = {}
    total = Listing()
    for source in paths:
        file = find_file(source)
        if file and file.suffix != ".zip":
            folder = source.rpartition("/")[0] if file.url else os.path.dirname(file.path)
            tree = folders[folder] = folders.get(folder) or list_tree(folder, deep=False)
            name = file.name
            if file.ending.lower() not in suffixes:  # take a file with the same stem and the study's suffix
                stem = split_ending(file.name)[0]
                siblings = (tree.locate(stem + suffix) for suffix in suffixes if suffix)
                name = next(filter(None, siblings), name)
            chosen = [name]
        else:
            folder = source
            if not is_url(source) and ".zip" not in source.lower() and not exists(source):
                raise InputError(f"{source} does not exist. Give a recording, or a folder of them.")
            tree = list_tree(source).unwrapped()
            total.name_unread_folders(tree)
            chosen = _like_the_study(tree, patterns, archive, total.notes)
            if not chosen:
                raise InputError(
                    f"{source} has no recordings like {some(archive.files)}. {describe_contents(tree)}"
                )
        matches = {
            path: next(filter(None, (pattern.match(posixpath.basename(path)) for pattern in patterns)), {})
            for path in chosen
        }
        listing, _ = gather_entries(tree, matches, archive)
        _rates_beside(tree, listing, archive)
        attach_side_files(listing, archive)
        total.skipped += listing.skipped
        total.notes += listing.notes
        total.warnings += listing.warnings
        for entry in listing.entries:
            entry.columns.pop("label", None)
            for column in filter(None, ("subject", site_column)):
                entry.columns.update(_column_in_folders(entry, archive, column))
            by_file[entry.file.path, entry.file.holder] = folder, entry
    counts = Counter(entry.name for _, entry in by_file.values())
    for folder, entry in by_file.values():
        name = entry.name if counts[entry.name] == 1 else f"{folder.rstrip('/')}/{entry.path}"
        total.entries.append(replace(entry, name=name))
    total.entries.sort(key=lambda entry: entry.name)
    return total


def _like_the_study(
    tree: Tree, patterns: list[Pattern], archive: ArchiveSettings, notes: list[str]
) -> list[str]:
    """The files named as the study's are; failing that, those of the same type; failing that, any."""
    anywhere = archive.model_copy(update={"exclude": ()})
    tables = {posixpath.basename(name) for name in archive.table}

    def look(names: list[str]) -> list[str]:
        matches = match_files(tree, [Pattern(f"**/{name}") for name in names], anywhere)
        return [path for path in matches if posixpath.basename(path) not in tables]

    typed = look([f"*{pattern.suffix or ''}" for pattern in patterns])
    # A word in the pattern may tell recordings from other files of their type; columns alone do not.
    worded = any(re.search(r"[^\W_]", re.sub(r"\{.*?\}|\.\w+$", "", pattern.text)) for pattern in patterns)
    named = look([pattern.text for pattern in patterns]) if worded else typed
    if named and (others := sorted(set(typed) - set(named))):
        notes.append(
            f"Not named like the study's files, so left out unless given one by one: {some(others)}."
        )
    return named or typed or look(["*"])


def _rates_beside(tree: Tree, listing: Listing, archive: ArchiveSettings) -> None:
    """Files that store no sample rate take it from a table in their folder, as they may have in the study."""
    paths = {entry.name: entry.path for entry in listing.entries if entry.format in ("text", "npy", "mat")}
    tables = [path for path in tree.paths if paths and path.lower().endswith(TABLE_SUFFIXES)]
    columns: labels.Columns = {name: {} for name in paths}
    candidates = set(tables) - set(paths.values())
    for path in sorted(candidates, key=lambda path: (path.endswith(".txt"), path.count("/")))[:MOST_TABLES]:
        with suppress(InputError, OSError):
            file = tree.file(path)
            if path.endswith(".xlsx") or _MENTIONS_RATE.search(file.read(2048).replace(b"\0", b"")):
                join = labels.TableJoin(columns, paths, ArchiveSettings(encoding=archive.encoding))
                join.add(path, file)
                join.finish()
    if rated := [entry for entry in listing.entries if "sample_rate" in columns.get(entry.name, ())]:
        listing.notes.append(
            f"A table in their folder gives the sample rate of {some(entry.name for entry in rated)}."
        )
    for entry in rated:
        entry.columns["sample_rate"] = columns[entry.name]["sample_rate"]
    take_sample_rates(listing)


def _column_in_folders(entry: Entry, archive: ArchiveSettings, column: str) -> dict[str, str]:
    """Its value, if the record's path fits one of the study's patterns from that column on."""
    parts = entry.file.path.replace(os.sep, "/").split("/")
    for text in (Pattern(text).text for text in archive.files):
        if tail := re.search(rf"[^/]*\{{ *{re.escape(column)} *\}}.*", text, re.I):
            # ** has no depth of its own, so only the path below the given folder can tell.
            depth = (entry.name if "**" in tail[0] else tail[0]).count("/") + 1
            if columns := Pattern(tail[0]).match("/".join(parts[-depth:])):
                return {column: {name.lower(): value for name, value in columns.items()}[column.lower()]}
    return {}


def join_subjects(listing: Listing, table: str, site_column: str | None = None) -> list[str]:
    """Give the records the subjects that the file `table` lists, and their `site_column`. Returns notes."""
    file = find_file(table)
    if file is None:
        raise InputError(f"--subjects {table} is no file. Give a table with the columns record and subject.")
    columns: labels.Columns = {entry.name: {} for entry in listing.entries}
    paths = {entry.name: entry.path for entry in listing.entries}
    join = labels.TableJoin(columns, paths, ArchiveSettings(columns=ColumnSettings(subject="subject")))
    join.add(file.name, file)
    join.finish()
    if join.conflicts:
        raise InputError("{}: {}".format(*min(join.conflicts.items())))
    labels.unify_spelling(columns, "subject")
    for entry in listing.entries:
        if subject := columns[entry.name].get("subject"):
            entry.columns["subject"] = subject
        for name, value in columns[entry.name].items():
            if site_column and value and name.lower() == site_column.lower():
                entry.columns[site_column] = value
    lacking = [name for name, row in columns.items() if not row.get("subject")]
    return [f"{file.name} gives no subject for {some(lacking)}."] if lacking else []
