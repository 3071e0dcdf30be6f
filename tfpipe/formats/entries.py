"""A recording as the listing knows it: its files and its columns."""

from dataclasses import dataclass, field
from hashlib import blake2b

from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.files import File
from tfpipe.io.tables import Table
from tfpipe.io.text import some
from tfpipe.io.tree import Tree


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
    events: tuple[File, ...] = ()
    rows: dict[str, Table] = field(default_factory=dict)
    """Its own rows of the side files that it shares with other records, by their paths."""
    channel_table: File | None = None
    """BIDS's channels.tsv."""
    sample_rate: float | None = None
    """From a table, for a file that stores none."""

    @property
    def path(self) -> str:
        return self.name + self.file.ending

    def with_its_rate(self, archive: ArchiveSettings) -> ArchiveSettings:
        return archive.model_copy(update={"sample_rate": self.sample_rate}) if self.sample_rate else archive


@dataclass
class Listing:
    """`skipped` holds (record, reason); `left_out` the records whose label no class picks.

    `paths` has every file under the root, also those that the study does not take.
    """

    entries: list[Entry] = field(default_factory=list)
    skipped: list[tuple[str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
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


def signature_of(*stamps: object) -> str:
    return blake2b("\n".join(map(str, stamps)).encode(errors="replace"), digest_size=12).hexdigest()
