"""A recording as the listing knows it: its files and its columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b, sha256
from typing import Literal

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.files import File
from tfpipe.io.tables import Table
from tfpipe.io.text import some
from tfpipe.io.tree import Tree

LabelType = Literal["str", "int", "float", "bool"]
SUBJECTS_ADVICE = "Put {subject} into `files`, or a subject column into `table`."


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


@dataclass(frozen=True, kw_only=True)
class Samples(File):
    """A program's samples, which stand where a recording has its file. `stamp` is their hash."""

    values: Array = field(compare=False, repr=False)
    """(trial, channel, sample). A recording that is not cut has one trial."""
    sample_rate: float
    channels: Sequence[str]
    units: Sequence[str]

    def digest(self) -> str:
        return self.stamp


def entry_in_memory(
    name: str, values: Array, sample_rate: float, *, channels: Sequence[str], units: Sequence[str]
) -> Entry:
    """A recording whose `values` (trial, channel, sample) a program holds."""
    total = sha256(repr((values.shape, values.dtype.str, sample_rate, channels, units)).encode())
    total.update(np.ascontiguousarray(values).data)
    samples = Samples(
        path=name,
        size=values.nbytes,
        modified=0.0,
        stamp=total.hexdigest(),
        values=values,
        sample_rate=sample_rate,
        channels=channels,
        units=units,
    )
    return Entry(name, {}, samples.stamp, samples.size, samples.modified, samples, "memory")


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
    label_type: LabelType = "str"
    """Of the labels as they were given. The columns hold them as text."""
    subjects_advice: str = SUBJECTS_ADVICE
    """How to say whose each record is."""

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
