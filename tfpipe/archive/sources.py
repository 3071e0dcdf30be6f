"""Where a study's recordings come from: the files of an archive, or a program's arrays.

Both give a Listing, and everything after that is the same for both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from tfpipe.archive.listing import find, settled
from tfpipe.core.arrays import Array
from tfpipe.formats.entries import LabelType, Listing, entry_in_memory
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.locations import outermost

LABEL_TYPES: dict[str, LabelType] = {"i": "int", "u": "int", "f": "float", "b": "bool"}
"""By NumPy's kind of type."""


class Source(Protocol):
    def find(self, archive: ArchiveSettings, every_class: bool) -> Listing:
        """With `every_class`, a class that has no recordings is taken for a misspelling."""

    def locations(self, archive: ArchiveSettings) -> dict[str, str]:
        """The paths or URLs that a worker has to reach, by what they are."""


@dataclass(frozen=True)
class Files:
    """Those under the archive's root. One that changes within `settle` seconds is left for the next run."""

    settle: float

    def find(self, archive: ArchiveSettings, every_class: bool) -> Listing:
        return settled(partial(find, archive, every_class=every_class), self.settle)

    def locations(self, archive: ArchiveSettings) -> dict[str, str]:
        return {"the archive": outermost(archive.root)}


@dataclass(frozen=True, kw_only=True)
class Arrays:
    """Each of the segments `values` (segment, channel, sample) is a record, and is named by its number.

    Labels and subjects are taken as they are, since nobody has typed them. The samples travel to the workers
    with their tasks.
    """

    values: Array
    sample_rate: float
    channels: Sequence[str]
    units: Sequence[str]
    labels: Array
    subjects: Array | None
    sites: Array | None

    def find(self, archive: ArchiveSettings, every_class: bool) -> Listing:
        given = {"label": self.labels, "subject": self.subjects, "site": self.sites}
        columns = {key: column for key, column in given.items() if column is not None}
        label_type = LABEL_TYPES.get(self.labels.dtype.kind, "str")
        listing = Listing(label_type=label_type, subjects_advice="Give `subjects`.")
        digits = len(str(len(self.values)))
        for number, values in enumerate(self.values):
            name = str(number).zfill(digits)
            entry = entry_in_memory(
                name, values[None], self.sample_rate, channels=self.channels, units=self.units
            )
            entry.columns.update({key: str(column[number]) for key, column in columns.items()})
            listing.entries.append(entry)
        return listing

    def locations(self, archive: ArchiveSettings) -> dict[str, str]:
        return {}
