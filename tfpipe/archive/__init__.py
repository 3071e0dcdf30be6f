"""Finding recordings, reading them, and labelling their segments.

The order of use: `find`, `survey` for each entry, `choose_layout`, then `cut` and `label_segments`.
"""

from tfpipe.archive.cutting import cut
from tfpipe.archive.events import label_segments
from tfpipe.archive.incoming import find_paths
from tfpipe.archive.init import describe_folder
from tfpipe.archive.layout import Layout, choose_layout
from tfpipe.archive.listing import find
from tfpipe.archive.record_info import RecordInfo, survey
from tfpipe.formats.entries import Entry, Listing
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.segments.cutting import Batch

__all__ = [
    "ArchiveSettings",
    "Batch",
    "Entry",
    "Layout",
    "Listing",
    "RecordInfo",
    "choose_layout",
    "cut",
    "describe_folder",
    "find",
    "find_paths",
    "label_segments",
    "survey",
]
