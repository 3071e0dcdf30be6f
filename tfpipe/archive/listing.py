"""Which recordings an archive has. Samples are never read here."""

import posixpath
import re
from dataclasses import dataclass, field
from hashlib import blake2b

from tfpipe.archive import labels
from tfpipe.archive.readers import FORMATS, format_of
from tfpipe.archive.settings import ArchiveSettings, MarkSettings
from tfpipe.core.registry import Extension
from tfpipe.errors import InputError, suggestion
from tfpipe.io.files import File
from tfpipe.io.patterns import Pattern, beside
from tfpipe.io.text import matching, some
from tfpipe.io.tree import Tree, list_tree

PAPERWORK = re.compile(r"(readme|licen[cs]e|copying|changes|changelog|(sha\d+|md5)sums|records)\.txt", re.I)
EVENTS_VERSION = 2
"""Raise it when the same files give other events than before. Stored cubes stay valid."""
Matches = dict[str, dict[str, str]]  # the columns of each path


@dataclass(frozen=True)
class Entry:
    """One recording. `parts` are the files that its header names; `beats` and `events` lie beside it.

    `signature` changes whenever one of these files does, or the way in which events are read.
    `size` is in bytes and `modified` in seconds since the epoch.
    """

    name: str
    columns: dict[str, str]
    signature: str
    size: int
    modified: float
    file: File
    format: str
    parts: tuple[File, ...] = ()
    beats: File | None = None
    events: File | None = None


@dataclass
class Listing:
    """`skipped` holds (record, reason); `left_out` the records whose label no class picks.

    `paths` has every file under the root, also those that the study does not take.
    """

    entries: list[Entry] = field(default_factory=list)
    skipped: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    left_out: list[Entry] = field(default_factory=list)
    paths: list[str] = field(default_factory=list)

    def name_unread_folders(self, tree: Tree) -> None:
        self.skipped += [
            (folder, f"This folder cannot be read: {why}. Check your access, and the mount.")
            for folder, why in tree.unreadable.items()
        ]
        if tree.outputs:
            self.notes.append(f"These folders hold tfpipe's results, and are not read: {some(tree.outputs)}.")

    def keep_as_context(self) -> None:
        """Take in the left-out records of the subjects that are in the study, without their labels."""
        subjects = {entry.columns.get("subject") for entry in self.entries} - {None, ""}
        kept = [entry for entry in self.left_out if entry.columns.get("subject") in subjects]
        self.left_out = [entry for entry in self.left_out if entry.columns.get("subject") not in subjects]
        for entry in kept:
            del entry.columns["label"]
        self.entries = sorted(self.entries + kept, key=lambda entry: entry.name)


def find(archive: ArchiveSettings, every_class: bool = True) -> Listing:
    """The recordings under the root, with their columns. Raises InputError if the study cannot work.

    With `every_class`, a class that has no recordings is taken for a misspelling.
    """
    whole = list_tree(archive.root)
    patterns = [Pattern(text) for text in archive.files]
    tree = whole.unwrapped()
    matches = match_files(tree, patterns, archive)
    if not matches and tree is not whole:
        tree, matches = whole, match_files(whole, patterns, archive)
    tables = labels.find_tables(tree, archive) if matches else {}
    matches = {path: columns for path, columns in matches.items() if path not in tables}
    if not matches:
        raise _nothing_matches(whole.unwrapped(), archive)
    _check_templates(archive, patterns)
    listing, paths = gather_entries(tree, matches, archive)
    listing.paths = tree.paths
    listing.name_unread_folders(tree)
    columns = {entry.name: entry.columns for entry in listing.entries}
    if tables and columns:
        join = labels.Join(columns, paths, archive)
        for path, file in tables.items():
            join.add(path, file)
        join.finish()
        listing.notes += join.notes
        listing.skipped += join.conflicts.items()
        listing.entries = [entry for entry in listing.entries if entry.name not in join.conflicts]
    labels.unify_spelling(columns, "label", keep_letters=labels.splits_by_case(archive.classes))
    labels.unify_spelling(columns, "subject")
    if archive.same_subject and columns and not labels.any_column(columns, "subject"):
        raise InputError("`same_subject` needs subjects. Put {subject} into `files`, or name a `table`.")
    labels.merge_listed_subjects(columns, archive.same_subject)
    _apply_classes(
        listing, {row["label"] for row in columns.values() if "label" in row}, archive, every_class
    )
    _note_missing_events(listing, archive)
    listing.skipped.sort()
    return listing


def formats_of(archive: ArchiveSettings, entries: list[Entry]) -> list[Extension]:
    """The users' formats that it takes to read these settings and recordings."""
    return FORMATS.extensions_among(*{archive.format, *archive.options, *(entry.format for entry in entries)})


def match_files(tree: Tree, patterns: list[Pattern], archive: ArchiveSettings) -> Matches:
    """A pattern that spells no extension takes only files of a known format."""
    unwanted = [Pattern(text if "/" in text else f"**/{text}") for text in archive.exclude]
    unwanted += [Pattern(pattern.text.rstrip("/") + "/**") for pattern in unwanted]
    matches: Matches = {}
    for pattern in patterns:
        any_type = pattern.suffix or archive.format
        for path in tree.paths:
            columns = pattern.match(path)
            if (
                columns is not None
                and (any_type or format_of(path))
                and not PAPERWORK.fullmatch(path.rpartition("/")[2])
                and all(other.match(path) is None for other in unwanted)
            ):
                columns.pop("record", None)
                matches.setdefault(path, columns)
    return matches


def contents(tree: Tree) -> str:
    """A sentence on the commonest kinds of file."""
    kinds: dict[str, list[str]] = {}
    for path in tree.paths:
        kinds.setdefault(posixpath.splitext(path)[1].lower(), []).append(path)
    common = sorted(kinds.values(), key=len, reverse=True)[:4]
    unread = f" These folders cannot be read: {some(tree.unreadable)}." if tree.unreadable else ""
    return f"It holds {', '.join(f'{len(same)} like {same[0]}' for same in common) or 'no files'}.{unread}"


def _nothing_matches(tree: Tree, archive: ArchiveSettings) -> InputError:
    return InputError(
        f"No recording under {archive.root} matches '{some(archive.files)}'. {contents(tree)} "
        "Correct `files` or `root` in [archive]; `tfpipe init FOLDER` proposes a pattern."
    )


def _check_templates(archive: ArchiveSettings, patterns: list[Pattern]) -> None:
    known = ["record", *(name for pattern in patterns for name in pattern.names)]
    for marks in (archive.beats, archive.events):
        templates = marks.templates if marks else ()
        for name in (name for template in templates for name in Pattern(template).names):
            if name not in known:
                raise InputError(
                    f"`files` has no {{{name}}} to fill into its side file. {suggestion(name, known)}"
                )


def gather_entries(tree: Tree, matches: Matches, archive: ArchiveSettings) -> tuple[Listing, dict[str, str]]:
    """Entries for the matched files that are not part of another record, and the path of each."""
    kinds: dict[str, str] = {}
    for path, columns in list(matches.items()):
        kind = archive.format or format_of(path)
        if kind in (None, "wfdb") and (header := tree.locate(posixpath.splitext(path)[0] + ".hea")):
            path, kind = header, "wfdb"
            matches[path] = columns
        kinds[path] = kind or "text"
    parts = {path: named(tree, path) for path, kind in kinds.items() if (named := FORMATS[kind].parts)}

    owned = {part for path in parts for part in parts[path] if part != path}

    def side_files(marks: MarkSettings | None) -> dict[str, list[str]]:
        if not (marks and marks.file):
            return {}
        found = {
            path: [beside(tree, path, name, matches[path]) for name in marks.templates] for path in kinds
        }
        owned.update(side for path in kinds for sides in found[path] for side in sides if side != path)
        return {path: next(filter(None, choices), []) for path, choices in found.items()}

    beats, events = side_files(archive.beats), side_files(archive.events)
    reading = archive.events.model_dump_json(exclude={"background", "cover"}) if archive.events else ""
    reading = reading and f"{EVENTS_VERSION} {reading}"
    listing = Listing()
    paths: dict[str, str] = {}
    order = {kind: rank for rank, kind in enumerate(FORMATS)}
    for name, _, path in sorted((posixpath.splitext(path)[0], order[kinds[path]], path) for path in kinds):
        if path in owned:
            continue
        try:
            if name in paths:
                raise InputError(f"{paths[name]} has the same record name. Rename one, or narrow `files`.")
            file = tree.file(path)
            named_files = tuple(map(tree.file, parts.get(path, ())))
            beside_it = _only(tree, beats.get(path)), _only(tree, events.get(path))
        except (InputError, OSError) as error:
            why = f"It cannot be read: {error.strerror}." if isinstance(error, OSError) else str(error)
            listing.skipped.append((path if name in paths else name, why))
            continue
        files = [file, *named_files, *filter(None, beside_it)]
        version = FORMATS.extensions[kinds[path]].version if kinds[path] in FORMATS.extensions else ""
        stamps = "\n".join([reading + version, *(f"{file.name} {file.stamp}" for file in files)])
        signature = blake2b(stamps.encode(errors="replace"), digest_size=12).hexdigest()
        size, modified = sum(file.size for file in files), max(file.modified for file in files)
        listing.entries.append(
            Entry(name, matches[path], signature, size, modified, file, kinds[path], named_files, *beside_it)
        )
        paths[name] = path
    return listing, paths


def _only(tree: Tree, paths: list[str] | None) -> File | None:
    if paths and len(paths) > 1:
        raise InputError(f"Several side files fit it: {some(paths)}. Make `file` more exact.")
    return tree.file(paths[0]) if paths else None


def _apply_classes(listing: Listing, known: set[str], archive: ArchiveSettings, every_class: bool) -> None:
    picked = labels.classes_of(known, archive.classes)
    if not archive.classes or (archive.events and not picked):
        return
    for name, patterns in archive.classes.items() if every_class else ():
        for pattern in patterns:
            if not archive.events and not matching(pattern, known):
                raise labels.unknown_label(name, pattern, known)
        if not archive.events and labels.splits_by_case(archive.classes) and name not in picked.values():
            raise labels.unknown_label(name, patterns[0], known)
    entries, listing.entries = listing.entries, []
    for entry in entries:
        label = entry.columns.get("label")
        if label in picked:
            entry.columns["label"] = picked[label]
        (listing.entries if label is None or label in picked else listing.left_out).append(entry)


def _note_missing_events(listing: Listing, archive: ArchiveSettings) -> None:
    if not (archive.events and archive.events.file):
        return
    if without := [entry.name for entry in listing.entries if not entry.events]:
        outcome = "count as background" if archive.events.optional else "have no labels"
        names = some(archive.events.templates)
        listing.notes.append(f"{len(without)} records have no file '{names}' and {outcome}: {some(without)}.")
