"""What `predict` writes: its tables, a detector's events for each recording, and what has been scored."""

import hashlib
import io
import json
import os
import re
from collections.abc import Mapping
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

SZCORE_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")


def check_target(out: PathLike | None) -> str | None:
    """The path of the table of scores, if one is to be written."""
    if out and os.path.isdir(absolute(out)):
        raise InputError(f"--out {out} is a folder. Give a file, such as predictions.csv.")
    return absolute(out) if out else None


def write_scores(path: str, tables: Mapping[str, pd.DataFrame], classes: list[str]) -> list[str]:
    """The segments go to `path`, and the other tables beside it. Returns the files."""
    folder, name = folder_and_name(path)
    stem = os.path.splitext(name)[0]
    files = {
        name if level == "segments" else f"{stem}-{level}.csv": table.to_csv(index=False).encode()
        for level, table in tables.items()
    }
    if "events" in tables:
        from tfpipe.report.figures.events import timeline

        picture = io.BytesIO()
        timeline(tables["events"], classes, tables.get("records")).savefig(picture, format="png", dpi=120)
        files[f"{stem}-timeline.png"] = picture.getvalue()
    for name, content in files.items():
        folder.write(name, content)
    return [folder.path(name) for name in files]


def write_annotations(table: str, events: pd.DataFrame, extents: Mapping[str, Extent], formats: str) -> str:
    """For the records of `extents`, into a folder beside `table`, which is returned."""
    folder = Folder(f"{os.path.splitext(table)[0]}-annotations")
    by_record = events.groupby("record").indices
    # By this file, a later run knows the folder for tfpipe's, and looks for no recordings in it.
    folder.write("summary.json", json.dumps({"versions": {"tfpipe": tfpipe.__version__}}).encode())
    for record, extent in extents.items():
        its_events = events.iloc[by_record.get(record, [])]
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
        self._content = b""
        self.seconds: dict[str, float] = {}
        """The length of each recording that is `unchanged`."""

    def _key(self, table: bytes) -> str:
        return digest(self._model, hashlib.sha256(table).hexdigest())

    def unchanged(self, signatures: Mapping[str, str]) -> set[str]:
        """Those of the recordings that had the same signature when they were scored."""
        try:
            ledger = json.loads(self._folder.read(self._name))
            self._content = self._folder.read(self._table)
            earlier = ledger["records"] if ledger["key"] == self._key(self._content) else {}
        except (FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            return set()
        names = {name for name, signature in signatures.items() if earlier.get(name) == signature}
        self.seconds = {name: seconds for name, seconds in ledger.get("seconds", {}).items() if name in names}
        return names

    def rows(self, records: set[str]) -> pd.DataFrame:
        """The table's rows for some recordings that are `unchanged`."""
        table = pd.read_csv(io.BytesIO(self._content), dtype=str, na_filter=False)
        table = table.drop(columns="model", errors="ignore")
        numbers = dict.fromkeys(table.columns.drop(["record", "label"]), float)  # exact, as read_csv is not
        return table[table["record"].isin(records)].astype(numbers)

    def write(self, signatures: Mapping[str, str], extents: Mapping[str, Extent]) -> None:
        """Note that the table, as it now is, holds these recordings. `extents` are of the new ones."""
        ledger = {
            "key": self._key(self._folder.read(self._table)),
            "records": signatures,
            "seconds": self.seconds | {name: extent.seconds for name, extent in extents.items()},
        }
        self._folder.write(self._name, json.dumps(ledger).encode())
