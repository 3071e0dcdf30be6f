"""BIDS: what the names of its files say, and the tables beside them."""

import posixpath
import re
from collections.abc import Sequence

from tfpipe.core.errors import InputError
from tfpipe.formats.channels import Channel
from tfpipe.formats.remarks import revise, warn
from tfpipe.io.dialect import is_missing
from tfpipe.io.files import File, split_ending
from tfpipe.io.tables import read_table
from tfpipe.io.text import some
from tfpipe.io.tree import Tree
from tfpipe.segments.channels import find_channel

FILES = tuple(
    f"sub-*/**/sub-*_{modality}{suffix}"
    for modality in ("eeg", "ieeg")
    for suffix in (".edf", ".bdf", ".vhdr", ".set", ".fif")
)
EVENTS = "{bids}_events.tsv"
"""As the `file` of events: the one that BIDS gives the recording."""
_NAME = re.compile(r"sub-[a-z0-9+]+(_[a-z]+-[a-z0-9+]+)*_(i?eeg|meg|emg)", re.IGNORECASE)
_COLUMNS = {"ses": "session", "task": "task", "acq": "acquisition", "run": "run"}
_TYPES = {"TRIG": "trigger", "SYSCLOCK": "clock", "ECG": "ecg", "EMG": "emg"}
_TYPES |= dict.fromkeys(("EEG", "ECOG", "SEEG", "DBS"), "eeg") | dict.fromkeys(("EOG", "VEOG", "HEOG"), "eog")


def _entities(path: str) -> dict[str, str]:
    """The pairs in a name such as sub-01_task-rest_eeg.edf."""
    parts = (part.partition("-") for part in posixpath.basename(split_ending(path)[0]).split("_"))
    return {key.lower(): value for key, dash, value in parts if dash}


def columns_of(path: str) -> dict[str, str]:
    """The subject, as participants.tsv has it, the session and so on. Empty if the name is not of BIDS."""
    if "sub-" not in path.lower() or not _NAME.fullmatch(posixpath.basename(split_ending(path)[0])):
        return {}
    entities = _entities(path)
    columns = {name: entities[key] for key, name in _COLUMNS.items() if key in entities}
    return {"subject": f"sub-{entities['sub']}"} | columns


class Sidecars:
    """The .tsv files of a folder. Each applies to the recordings in or below its folder with its entities."""

    def __init__(self, tree: Tree) -> None:
        self._tables: dict[tuple[str, str], list[str]] = {}
        for path in tree.paths:
            if path.endswith(".tsv"):
                folder, name = posixpath.split(path)
                self._tables.setdefault((folder, name.rpartition("_")[2]), []).append(path)

    def find(self, path: str, ending: str) -> str | None:
        """The nearest and most exact one, for an `ending` such as events.tsv."""
        if not (self._tables and columns_of(path)):
            return None
        entities = _entities(path).items()
        folder = path
        while folder:
            folder = posixpath.dirname(folder)
            tables = self._tables.get((folder, ending), ())
            if fitting := [table for table in tables if _entities(table).items() <= entities]:
                return max(fitting, key=len)
        return None


def participants(tree: Tree) -> dict[str, dict[str, str]]:
    """The columns of each subject in participants.tsv."""
    if not (path := tree.locate("participants.tsv")):
        return {}
    table = read_table(tree.file(path).read(), path, headings=["participant_id"])
    key = table.column("participant_id") if table.rows else None
    return {
        "sub-" + row[key or 0].removeprefix("sub-"): {
            heading: cell
            for column, (heading, cell) in enumerate(zip(table.header, row, strict=True))
            if column != key and not is_missing(cell)
        }
        for row in table.rows
    }


def with_channel_table(channels: Sequence[Channel], file: File | None) -> list[Channel]:
    """`channels` with the types and the good or bad status that channels.tsv gives them."""
    described = list(channels)
    unknown = []
    table = file and read_table(file.read(), file.name, headings=["name", "type", "units", "status"])
    if not (table and table.rows):
        return described
    name, kind, status = (table.column(None, [heading]) for heading in ("name", "type", "status"))
    if name is None:
        raise InputError(f"{table.name} has no column 'name'. Add it, or remove the file.")
    for row in table.rows:
        index = find_channel(row[name], [channel.name for channel in channels])
        if index is None:
            unknown.append(row[name])
            continue
        channel = channels[index]
        stated = "" if kind is None else row[kind].upper()
        is_bad = channel.is_bad if status is None else row[status].lower() == "bad"
        # Converters call every channel EEG or MISC, so a name that says otherwise wins.
        is_vague = stated in ("EEG", "MISC", "OTHER", "N/A") and channel.type not in ("", "eeg")
        new_type = channel.type if is_vague or not stated else _TYPES.get(stated, "other")
        described[index] = channel._replace(type=new_type, is_bad=is_bad)
        if is_bad != channel.is_bad:
            revise(f"{channel.name} is {row[status or 0]}")
    if unknown:
        warn(f"{table.name} lists channels that the recording does not have ({some(unknown)}).")
    return described
