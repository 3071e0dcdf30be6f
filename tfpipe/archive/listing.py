"""Which recordings an archive has. Samples are never read here."""

import re
import time
from collections.abc import Callable
from dataclasses import replace

from tfpipe.archive import labels
from tfpipe.archive.shared_tables import attach_side_files
from tfpipe.core.errors import InputError, suggestion
from tfpipe.core.registry import Extension
from tfpipe.formats import FORMATS, HEADER_OF, bids, format_of
from tfpipe.formats.entries import Entry, Listing, signature_of
from tfpipe.formats.settings import ArchiveSettings, MarkSettings
from tfpipe.io import dialect
from tfpipe.io.files import split_ending, suffix_of
from tfpipe.io.tables import column_key
from tfpipe.io.text import matching, some
from tfpipe.io.tree import Pattern, Tree, beside, list_tree

PAPERWORK = re.compile(
    r"((.*[_ -])?(readme|licen[cs]e)|copying|changes|changelog|(sha\d+|md5)sums|records)\.txt"
    r"|.*[-_](eve|annot|ave|cov|ica|trans|proj|fwd|inv)\.fif(\.gz)?",
    re.IGNORECASE,
)
"""Files of a known type that are no recordings."""
Matches = dict[str, dict[str, str]]  # the columns of each path


def find(archive: ArchiveSettings, every_class: bool = True) -> Listing:
    """The recordings under the root, with their columns. Raises InputError if the study cannot work.

    With `every_class`, a class that has no recordings is taken for a misspelling.
    """
    whole = list_tree(archive.root)
    patterns = [Pattern(text) for text in archive.files]
    tree = whole.unwrapped()
    matches = match_files(tree, patterns, archive)
    if not matches and tree is not whole:
        tree = whole
        matches = match_files(whole, patterns, archive)
    tables = labels.find_tables(tree, archive) if matches else {}
    matches = {path: columns for path, columns in matches.items() if path not in tables}
    if not matches:
        raise _nothing_matches(whole.unwrapped(), archive)
    _check_templates(archive, patterns)
    listing, paths = gather_entries(tree, matches, archive)
    listing.paths = tree.paths
    listing.name_unread_folders(tree)
    columns = {entry.name: entry.columns for entry in listing.entries}
    people = bids.participants(tree) if any(map(bids.columns_of, paths.values())) else {}
    if people:
        for name, row in columns.items():
            subject = bids.columns_of(paths[name]).get("subject", "")
            row |= people.get(subject, {}) | row
    if tables and columns:
        join = labels.TableJoin(columns, paths, archive)
        join.add_all(tables)
        join.finish()
        listing.notes += join.notes
        listing.skipped += join.conflicts.items()
        listing.entries = [entry for entry in listing.entries if entry.name not in join.conflicts]
    elif archive.columns.label and columns:
        _label_from_column(columns, str(archive.columns.label))
    labels.unify_spelling(columns, "label", keep_letters=labels.splits_by_case(archive.classes))
    labels.unify_spelling(columns, "subject")
    if archive.same_subject and columns and not labels.any_column(columns, "subject"):
        raise InputError("`same_subject` needs subjects. Put {subject} into `files`, or name a `table`.")
    labels.merge_listed_subjects(columns, archive.same_subject)
    take_sample_rates(listing)
    attach_side_files(listing, archive)
    _apply_classes(
        listing, {row["label"] for row in columns.values() if "label" in row}, archive, every_class
    )
    _note_missing_events(listing, archive)
    listing.skipped.sort()
    return listing


def _label_from_column(columns: labels.Columns, wanted: str) -> None:
    """Without a table, the label may be a column of `files` or of a BIDS folder."""
    known = {column_key(name): name for row in columns.values() for name in row}
    if column_key(wanted) not in known and "label" not in known:
        raise InputError(
            f"No record has a column '{wanted}' to be its label. {suggestion(wanted, known.values())}"
        )
    for row in columns.values():
        if value := row.get(known.get(column_key(wanted), "label")):
            row["label"] = value


def take_sample_rates(listing: Listing) -> None:
    """Give each record the rate in its column `sample_rate`."""
    entries = listing.entries
    listing.entries = []
    for entry in entries:
        if cell := entry.columns.get("sample_rate"):
            text = re.sub(r"(?i)\s*hz$", "", cell)
            is_ambiguous = re.fullmatch(r"\d[.,]000", text)  # 1,000 may be 1 or 1000
            rate = None if is_ambiguous else dialect.number(text, "," if "," in text else ".")
            if not (rate and 0 < rate < 1e9):
                listing.skipped.append(
                    (entry.name, f"Its sample rate is given as '{cell}'. Give a plain number, in Hz.")
                )
                continue
            entry = replace(entry, sample_rate=rate, signature=signature_of(entry.signature, rate))
        listing.entries.append(entry)


def formats_of(archive: ArchiveSettings, entries: list[Entry]) -> list[Extension]:
    """The registered formats that are needed to read these settings and recordings."""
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


def describe_contents(tree: Tree) -> str:
    """A sentence on the commonest kinds of file."""
    kinds: dict[str, list[str]] = {}
    for path in tree.paths:
        kinds.setdefault(suffix_of(path), []).append(path)
    common = sorted(kinds.values(), key=len, reverse=True)[:4]
    unread = f" These folders cannot be read: {some(tree.unreadable)}." if tree.unreadable else ""
    return f"It holds {', '.join(f'{len(same)} like {same[0]}' for same in common) or 'no files'}.{unread}"


def _nothing_matches(tree: Tree, archive: ArchiveSettings) -> InputError:
    return InputError(
        f"No recording under {archive.root} matches '{some(archive.files)}'. {describe_contents(tree)} "
        "Correct `files` or `root` in [archive]; `tfpipe init FOLDER` proposes a pattern."
    )


def _check_templates(archive: ArchiveSettings, patterns: list[Pattern]) -> None:
    known = ["record", "bids", *(name for pattern in patterns for name in pattern.names)]
    for marks in (archive.beats, archive.events):
        templates = marks.templates if marks else ()
        for name in (name for template in templates for name in Pattern(template).names):
            if name not in known:
                raise InputError(
                    f"`files` has no {{{name}}} to fill into its side file. {suggestion(name, known)}"
                )


def _header_of(tree: Tree, path: str, archive: ArchiveSettings) -> tuple[str, str]:
    """The main file of the recording that `path` belongs to, and its format."""
    kind = archive.format or format_of(path)
    suffixes = [".hea"] if kind in (None, "wfdb", "nihon") else []
    if not archive.format:
        suffixes += HEADER_OF.get(suffix_of(path), ())
    for suffix in suffixes:
        if header := tree.locate(split_ending(path)[0] + suffix):
            return header, format_of(header) or "text"
    return path, kind or "text"


def gather_entries(tree: Tree, matches: Matches, archive: ArchiveSettings) -> tuple[Listing, dict[str, str]]:
    """Entries for the matched files that are not part of another record, and the path of each.

    `attach_side_files` completes their signatures.
    """
    kinds: dict[str, str] = {}
    for path, columns in list(matches.items()):
        header, kind = _header_of(tree, path, archive)
        kinds[header] = kind
        matches[header] = bids.columns_of(header) | columns
    formats = {kind: FORMATS[kind] for kind in set(kinds.values())}
    parts = {path: named(tree, path) for path, kind in kinds.items() if (named := formats[kind].parts)}
    owned = {part for path in parts for part in parts[path] if part != path}
    sidecars = bids.Sidecars(tree)

    def fitting(path: str, template: str) -> list[str]:
        if template.startswith("{bids}_"):
            return list(filter(None, [sidecars.find(path, template.removeprefix("{bids}_"))]))
        return beside(tree, path, template, matches[path])

    def side_files(marks: MarkSettings | None) -> dict[str, list[list[str]]]:
        """For each recording, the files that fit each template. They are no recordings themselves."""
        if not (marks and marks.file):
            return {}
        by_path = {path: [fitting(path, name) for name in marks.templates] for path in kinds}
        owned.update(side for path in by_path for sides in by_path[path] for side in sides if side != path)
        return by_path

    beats = side_files(archive.beats)
    events = side_files(archive.events)
    reading = archive.events.model_dump_json(exclude={"background", "cover"}) if archive.events else ""
    listing = Listing()
    paths: dict[str, str] = {}
    order = {kind: rank for rank, kind in enumerate(FORMATS)}
    for name, _, path in sorted((split_ending(path)[0], order[kinds[path]], path) for path in kinds):
        if path in owned:
            continue
        try:
            if name in paths:
                raise InputError(f"{paths[name]} has the same record name. Rename one, or narrow `files`.")
            first = next(filter(None, beats[path]), []) if beats else []
            if len(first) > 1:
                raise InputError(f"Several files of beats fit it: {some(first)}. Make `file` more exact.")
            file = tree.file(path)
            named_files = tuple(map(tree.file, parts[path])) if path in parts else ()
            beats_file = tree.file(first[0]) if first else None
            channel_table = tree.file(side) if (side := sidecars.find(path, "channels.tsv")) else None
            event_paths = dict.fromkeys(side for sides in events[path] for side in sides) if events else ()
            event_files = tuple(map(tree.file, event_paths))
        except (InputError, OSError) as error:
            why = f"It cannot be read: {error.strerror}." if isinstance(error, OSError) else str(error)
            listing.skipped.append((path if name in paths else name, why))
            continue
        files = [file, *named_files, channel_table] if channel_table else [file, *named_files]
        version = FORMATS.extensions[kinds[path]].version if kinds[path] in FORMATS.extensions else ""
        entry = Entry(
            name=name,
            columns=matches[path],
            signature=signature_of(reading + version, *(f"{part.name} {part.stamp}" for part in files)),
            size=sum(part.size for part in files),
            modified=max(part.modified for part in files),
            file=file,
            format=kinds[path],
            parts=named_files,
            beats=beats_file,
            events=event_files,
            channel_table=channel_table,
        )
        listing.entries.append(entry)
        paths[name] = path
    return listing, paths


def _apply_classes(listing: Listing, known: set[str], archive: ArchiveSettings, every_class: bool) -> None:
    picked = labels.classes_of(known, archive.classes)
    if not archive.classes or (archive.events and not picked):
        return
    if every_class and not archive.events:
        for name, patterns in archive.classes.items():
            for pattern in patterns:
                if not matching(pattern, known):
                    raise labels.unknown_label(name, pattern, known)
            if labels.splits_by_case(archive.classes) and name not in picked.values():
                raise labels.unknown_label(name, patterns[0], known)
    entries = listing.entries
    listing.entries = []
    for entry in entries:
        label = entry.columns.get("label")
        if label in picked:
            entry.columns["label"] = picked[label]
        if label is None or label in picked:
            listing.entries.append(entry)
        else:
            listing.left_out.append(entry)


def _note_missing_events(listing: Listing, archive: ArchiveSettings) -> None:
    if not (archive.events and archive.events.file):
        return
    if without := [entry.name for entry in listing.entries if not entry.events]:
        outcome = "count as background" if archive.events.optional else "have no labels"
        names = some(archive.events.templates)
        listing.notes.append(f"{len(without)} records have no file '{names}' and {outcome}: {some(without)}.")
    if several := [entry for entry in listing.entries if len(entry.events) > 1]:
        listing.notes.append(
            f"{len(several)} records have several files of events, which add up, such as "
            f"{some(file.name for file in several[0].events)}."
        )


def settled(find: Callable[[], Listing], seconds: float) -> Listing:
    """What `find` lists. If any of it changed within `seconds`, wait, and skip what has changed again."""
    listing = find()
    newest = max((entry.modified for entry in listing.entries), default=0.0)
    wait = min(newest + seconds - time.time(), seconds)
    if wait > 0:
        time.sleep(max(wait, seconds / 2))
        later = {entry.name: entry.signature for entry in find().entries}
        growing = {entry.name for entry in listing.entries if later.get(entry.name) != entry.signature}
        listing.entries = [entry for entry in listing.entries if entry.name not in growing]
        listing.skipped += [
            (name, "It is still being written. The next run will take it.") for name in sorted(growing)
        ]
    return listing
