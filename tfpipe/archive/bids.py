"""What a study of a BIDS folder may leave out: its files, and where its labels are."""

from collections import Counter
from contextlib import suppress

from tfpipe.archive.labels import classes_of
from tfpipe.core.errors import InputError
from tfpipe.core.sampling import evenly
from tfpipe.formats import bids
from tfpipe.formats.annotations.columns import read_event_table
from tfpipe.formats.annotations.tables import TUH_BACKGROUND, table_marks
from tfpipe.formats.recording import Mark, Timebase
from tfpipe.formats.settings import EVERY_FILE, ArchiveSettings, EventSettings
from tfpipe.io.files import exists
from tfpipe.io.tables import column_key
from tfpipe.io.tree import Pattern, Tree, list_tree
from tfpipe.segments import SegmentSettings

SAMPLED_FILES = 200
_SIGNS = ("dataset_description.json", "participants.tsv")
_OVERRULE = "`label` in [archive.columns] overrules that."
_GROUPS = ("label", "class", "group", "diagnosis", "condition")


def is_bids(tree: Tree) -> bool:
    return any(map(tree.locate, _SIGNS))


def bids_recordings(tree: Tree) -> list[str]:
    return sorted(
        {path for text in bids.FILES for path in Pattern(text).among(tree) if bids.columns_of(path)}
    )


def with_bids_defaults(
    archive: ArchiveSettings, segments: SegmentSettings
) -> tuple[ArchiveSettings, list[str]]:
    """The settings for a BIDS folder whose `files` the study does not name, and notes on what was chosen."""
    if archive.files != (EVERY_FILE,):
        return archive, []
    if ".zip" not in archive.root.lower() and not any(exists(f"{archive.root}/{name}") for name in _SIGNS):
        return archive, []
    tree = list_tree(archive.root).unwrapped()
    if not (is_bids(tree) and (paths := bids_recordings(tree))):
        return archive, []
    sidecars = bids.Sidecars(tree)
    tables = sorted({table for path in paths if (table := sidecars.find(path, "events.tsv"))})
    archive = archive.model_copy(update={"files": bids.FILES})
    if not archive.events and (archive.columns.label or archive.table):
        return archive, []
    marks = _some_marks(tree, tables, archive)
    source = "events" if archive.events else _label_source(tree, paths, marks, archive, segments)
    if source is None:
        return archive, []
    if source != "events":
        chosen = f"The labels are taken from the BIDS column '{source}'. {_OVERRULE}"
        columns = archive.columns.model_copy(update={"label": source})
        return archive.model_copy(update={"columns": columns}), [chosen]
    notes = [f"The labels are taken from the BIDS events. {_OVERRULE}"]
    events = archive.events or EventSettings()
    labels = {mark.label for mark in marks}
    if tables and not events.file:
        # SzCORE gives a file without a seizure one row, and leaves the background of the others unsaid.
        if TUH_BACKGROUND in labels or _are_seizures(labels):
            background: str | None = TUH_BACKGROUND
        else:
            background = "other" if len(labels) == 1 else None
        events = events.model_copy(
            update={"file": bids.EVENTS, "background": events.background or background}
        )
    return archive.model_copy(update={"events": events}), [] if archive.events else notes


def _are_seizures(labels: set[str]) -> bool:
    return bool(labels) and all(label.partition("_")[0] == "sz" for label in labels)


def _some_marks(tree: Tree, tables: list[str], archive: ArchiveSettings) -> list[Mark]:
    marks = []
    settings = archive.events or EventSettings()
    for index in evenly(len(tables), SAMPLED_FILES) if tables else ():
        with suppress(InputError, OSError):  # which the record's own reading reports
            table = read_event_table(tree.file(tables[index]), settings, archive)
            marks += table_marks(table, settings, archive, Timebase(None))
    return marks


def _label_source(
    tree: Tree, paths: list[str], marks: list[Mark], archive: ArchiveSettings, segments: SegmentSettings
) -> str | None:
    """The source of labels, "events" or a column: the one with most of the study's classes, if it has any.

    Otherwise it is the first that has several labels.
    """
    people = bids.participants(tree).values()
    headings = Counter(heading for row in people for heading in row)
    groups = sorted(
        (name for name in headings if column_key(name) in _GROUPS),
        key=lambda name: _GROUPS.index(column_key(name)),
    )
    columns = {
        heading: {row[heading] for row in people if heading in row} for heading in (*groups, *headings)
    }
    tasks = {task for path in paths if (task := bids.columns_of(path).get("task"))}
    lasting = {mark.label for mark in marks if mark.duration or segments.epochs}
    sources = {"events": lasting} if segments.kind != "record" else {}
    if archive.classes:
        sources = {"task": tasks} | columns | ({"events": {mark.label for mark in marks}} if sources else {})
        named = {
            name: len(set(classes_of(labels, archive.classes).values())) for name, labels in sources.items()
        }
        return max(named, key=named.__getitem__) if any(named.values()) else None
    sources |= {"task": tasks} | {heading: columns[heading] for heading in groups}
    if several := [name for name, labels in sources.items() if len(labels) > 1]:
        return several[0]
    return "events" if sources.get("events") else None
