"""What `predict` writes: its tables, a detector's events for each recording, and what has been scored."""

import io
import json
import os
import re
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta

import pandas as pd

import tfpipe
from tfpipe.core.errors import InputError
from tfpipe.core.settings import digest
from tfpipe.io.folder import Folder, folder_and_name
from tfpipe.io.locations import absolute
from tfpipe.model.model import Model
from tfpipe.segments.cutting import Extent
from tfpipe.workflow.options import PathLike
from tfpipe.workflow.outputs import Table, content_hash, opened, write_tables
from tfpipe.workflow.predict.tables import Scores
from tfpipe.workflow.spool import SpooledTable, read_exactly

SZCORE_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
MOST_DRAWN = 20_000
"""Events. The timeline takes no further record after so many."""
READ_ROWS = 2**15


def check_target(out: PathLike | None) -> str | None:
    """The path of the table of scores, if one is to be written."""
    if out and os.path.isdir(absolute(out)):
        raise InputError(f"--out {out} is a folder. Give a file, such as predictions.csv.")
    return absolute(out) if out else None


def write_scores(path: str, tables: Mapping[str, Table], classes: list[str]) -> list[str]:
    """The segments go to `path`, and the other tables beside it. Returns the files."""
    folder, name = folder_and_name(path)
    stem = os.path.splitext(name)[0]
    files = {name if level == "segments" else f"{stem}-{level}.csv": table for level, table in tables.items()}
    pictures = {}
    if isinstance(events := tables.get("events"), SpooledTable):
        pictures[f"{stem}-timeline.png"] = _timeline(events, tables.get("records"), classes)
    write_tables(folder, files)
    for name, content in pictures.items():
        folder.write(name, content)
    return [folder.path(name) for name in (*files, *pictures)]


def _timeline(events: SpooledTable, records: pd.DataFrame | None, classes: list[str]) -> bytes:
    from tfpipe.report.figures.events import MOST_RECORDS, timeline

    seconds = None
    names = events.records
    if records is not None and "hours" in records:  # a detector's, also those without events
        names = records["record"].tolist()
        seconds = 3600 * (records["hours"] + records["unscored_hours"]).max()
    pieces = []
    for name in names[:MOST_RECORDS]:
        pieces.append(events.read([name]))
        if sum(map(len, pieces)) > MOST_DRAWN:
            break
    shown = pd.concat([piece for piece in pieces if len(piece)] or pieces)
    picture = io.BytesIO()
    timeline(shown, classes, names[: len(pieces)], len(names), seconds).savefig(
        picture, format="png", dpi=120
    )
    return picture.getvalue()


def write_annotations(table: str, events: SpooledTable, extents: Mapping[str, Extent], formats: str) -> str:
    """For the records of `extents`, into a folder beside `table`, which is returned."""
    folder = Folder(f"{os.path.splitext(table)[0]}-annotations")
    # By this file, a later run knows the folder for tfpipe's, and looks for no recordings in it.
    folder.write("summary.json", json.dumps({"versions": {"tfpipe": tfpipe.__version__}}).encode())
    for record, extent in extents.items():
        its_events = events.read([record])
        stem = "/".join(part for part in re.split(r"[/\\:]", record) if part.strip("."))
        stem = re.sub(r"_i?eeg$", "", stem) + "_events"
        if formats in ("tsv", "both"):
            folder.write(f"{stem}.tsv", _szcore(its_events, extent.seconds).encode())
        if formats in ("edf", "both"):
            folder.write(f"{stem}.edf", _edf(its_events, extent))
    return folder.url


def _szcore(events: pd.DataFrame, seconds: float) -> str:
    """SzCORE calls a seizure sz, and gives a recording without one a row of background."""
    rows = [
        (onset, duration, "sz" if re.match(r"(?i)seiz|ictal$", label) else label, f"{confidence:.3f}")
        for onset, duration, label, confidence in events[
            ["onset", "duration", "label", "confidence"]
        ].to_numpy(object)
    ]
    lines = (
        f"{onset:.3f}\t{duration:.3f}\t{label}\t{confidence}\tn/a\tn/a\t{seconds:.3f}"
        for onset, duration, label, confidence in rows or [(0.0, seconds, "bckg", "n/a")]
    )
    return "\n".join(["\t".join(SZCORE_COLUMNS), *lines, ""])


def _edf(events: pd.DataFrame, extent: Extent) -> bytes:
    """It starts at the recording's time of day, and has no date and no patient."""
    import edfio

    rows = events[["onset", "duration", "label"]].to_numpy(object).tolist() or [(0.0, extent.seconds, "bckg")]
    start = datetime.min + timedelta(seconds=int(extent.time_of_day or 0))
    content = io.BytesIO()
    edfio.Edf([], starttime=start.time(), annotations=[edfio.EdfAnnotation(*row) for row in rows]).write(
        content
    )
    return content.getvalue()


class Ledger:
    """Which recordings a table of scores holds, so that a later run can score only the others.

    It lies beside the table, and holds only for the model and for the very table that it was written with.
    """

    def __init__(self, table: str, model: Model) -> None:
        self._folder, self._table = folder_and_name(table)
        self._name = f"{os.path.splitext(self._table)[0]}-scored.json"
        self._model = model.file_hash
        self.seconds: dict[str, float] = {}
        """The length of each recording that is `unchanged`."""

    def _key(self) -> str:
        return digest(self._model, content_hash(self._folder, self._table))

    def unchanged(self, signatures: Mapping[str, str]) -> set[str]:
        """Those of the recordings that had the same signature when they were scored."""
        try:
            ledger = json.loads(self._folder.read(self._name))
            earlier = ledger["records"] if ledger["key"] == self._key() else {}
        except (FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            return set()
        names = {name for name, signature in signatures.items() if earlier.get(name) == signature}
        self.seconds = {name: seconds for name, seconds in ledger.get("seconds", {}).items() if name in names}
        return names

    def scores(self, records: set[str], classes: list[str]) -> Iterator[Scores]:
        """The table's, for some recordings that are `unchanged`."""
        for table in self._whole_records():
            table = table[[name in records for name in table["record"].tolist()]].reset_index(drop=True)
            if len(table):
                seconds = {
                    name: self.seconds[name] for name in table["record"].unique() if name in self.seconds
                }
                values = table[[f"score_{name}" for name in classes]].to_numpy(float)
                yield Scores(table[["record", "start"]], values, seconds)

    def _whole_records(self) -> Iterator[pd.DataFrame]:
        unfinished: list[pd.DataFrame] = []
        with opened(self._folder, self._table) as file:
            for rows in read_exactly(file, chunksize=READ_ROWS):
                table = pd.concat([*unfinished, rows])
                is_last = table["record"] == table["record"].iloc[-1]
                unfinished = [table[is_last]]
                yield table[~is_last]
        yield from unfinished

    def write(self, signatures: Mapping[str, str], extents: Mapping[str, Extent]) -> None:
        """Note that the table, as it now is, holds these recordings. `extents` are of the new ones."""
        ledger = {
            "key": self._key(),
            "records": signatures,
            "seconds": self.seconds | {name: extent.seconds for name, extent in extents.items()},
        }
        self._folder.write(self._name, json.dumps(ledger).encode())
