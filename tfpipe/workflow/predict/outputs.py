"""What `predict` writes: its tables, a detector's events for each recording, and what has been scored."""

import hashlib
import io
import json
import os
import re
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

import tfpipe
from tfpipe.archive import Entry
from tfpipe.core.arrays import Array
from tfpipe.core.settings import digest
from tfpipe.evaluate.metrics import score_columns
from tfpipe.io.folder import Folder, folder_and_name
from tfpipe.learn.decide.events import Detector, scored_spans
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.model.model import Model
from tfpipe.segments.cutting import Extent


def summing_up(
    model: Model, segments: pd.DataFrame, subjects: Mapping[str, str], extents: Mapping[str, Extent]
) -> dict[str, pd.DataFrame]:
    """The tables "events", "records" and "subjects", as far as they mean something for this model."""
    tables, names = {}, np.array(model.classes)
    scores = segments[[f"score_{name}" for name in model.classes]].to_numpy()
    table = segments[["record", "start"]].assign(
        subject=[subjects.get(name, "") for name in segments["record"]]
    )
    timeline = Timeline.of(table, model.segments.usual_step)
    if detector := model.decision.detector:
        records = table.iloc[timeline.firsts][["record", "subject"]].reset_index(drop=True)
        seconds = np.array([extents[name].seconds for name in records["record"]])
        return _detections(detector, model.classes[detector.label], scores, timeline, records, seconds)
    decided = model.decision.calls(scores, timeline)
    if model.layout.kind == "window":
        confidence = scores[np.arange(len(scores)), decided["segment"].predicted]
        tables["events"] = merge_windows(segments, confidence, model.layout.seconds, timeline.step)
    for level in model.usage.levels:
        first = np.flatnonzero(~table[level].duplicated() & (table[level] != ""))
        if len(first) and level != model.layout.kind:
            own = table.iloc[first][list(dict.fromkeys([level, "subject"]))]
            counts, (found, predicted) = own[level].map(table[level].value_counts()), decided[level]
            columns = {"segments": counts, "label": names[predicted[first]]} | score_columns(
                model.classes, found[first]
            )
            tables[f"{level}s"] = own.assign(**columns).sort_values(level, ignore_index=True)
    return tables


def _detections(
    detector: Detector, label: str, scores: Array, timeline: Timeline, records: pd.DataFrame, seconds: Array
) -> dict[str, pd.DataFrame]:
    """The events, and each record's count, rate and burden. Those two are of the time that was scored."""
    found, scored = detector(scores, timeline), scored_spans(timeline, detector.window, seconds)
    events = {
        "record": records["record"].to_numpy()[found.record],
        "onset": found.onset,
        "duration": found.lengths.round(6),
        "label": label,
        "confidence": detector.confidence(found, scores, timeline),
    }
    hours, counts = (
        np.bincount(scored.record, scored.lengths) / 3600,
        np.bincount(found.record, minlength=len(records)),
    )
    lasting = np.bincount(found.record, found.lengths, len(records))
    per_record = records.assign(
        hours=hours,
        unscored_hours=(seconds / 3600 - hours).round(9).clip(0),
        events=counts,
        events_per_hour=counts / hours,
        event_seconds=lasting.round(6),
        burden=np.minimum(lasting / 3600 / hours, 1),
    )
    return {"events": pd.DataFrame(events), "records": per_record}


def merge_windows(table: pd.DataFrame, confidence: Array, seconds: float, step: float) -> pd.DataFrame:
    """Neighbouring windows with one label as one event. Where windows overlap, events meet half-way."""
    start, record, label = (table[column].to_numpy() for column in ("start", "record", "label"))
    follows = np.r_[False, (record[1:] == record[:-1]) & (np.diff(start) < max(seconds, step) + 1e-3 * step)]
    onset, end = start.copy(), start + seconds
    meeting = (start[1:] + end[:-1]) / 2
    onset[follows], end[:-1][follows[1:]] = meeting[follows[1:]], meeting[follows[1:]]
    event = np.cumsum(~(follows & np.r_[False, label[1:] == label[:-1]]))
    windows = pd.DataFrame(
        {"record": record, "onset": onset, "end": end, "label": label, "confidence": confidence}
    )
    events = windows.groupby(event).agg(
        {"record": "first", "onset": "min", "end": "max", "label": "first", "confidence": "mean"}
    )
    events["duration"] = events["end"] - events["onset"]
    return events[["record", "onset", "duration", "label", "confidence"]].reset_index(drop=True)


def write_scores(
    path: str, segments: pd.DataFrame, others: Mapping[str, pd.DataFrame], classes: list[str]
) -> list[str]:
    folder, name = os.path.split(path)
    stem, files = os.path.splitext(name)[0], {name: segments.to_csv(index=False).encode()}
    files |= {f"{stem}-{what}.csv": table.to_csv(index=False).encode() for what, table in others.items()}
    if "events" in others:
        from tfpipe.report.figures.events import timeline

        picture = io.BytesIO()
        timeline(others["events"], classes, others.get("records")).savefig(picture, format="png", dpi=120)
        files[f"{stem}-timeline.png"] = picture.getvalue()
    for name, content in files.items():
        Folder(folder).write(name, content)
    return [f"{folder}/{name}" for name in files]


SZCORE_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")


def write_annotations(table: str, events: pd.DataFrame, extents: Mapping[str, Extent], formats: str) -> str:
    """For the records of `extents`, into a folder beside `table`, which is returned."""
    folder, by_record = Folder(f"{os.path.splitext(table)[0]}-annotations"), events.groupby("record").indices
    # By this file, a later run knows the folder for tfpipe's, and looks for no recordings in it.
    folder.write("summary.json", json.dumps({"versions": {"tfpipe": tfpipe.__version__}}).encode())
    for record, extent in extents.items():
        own = events.iloc[by_record.get(record, [])]
        stem = "/".join(part for part in re.split(r"[/\\:]", record) if part.strip("."))
        stem = re.sub(r"_i?eeg$", "", stem) + "_events"
        if formats in ("tsv", "both"):
            folder.write(f"{stem}.tsv", _szcore(own, extent.seconds).encode())
        if formats in ("edf", "both"):
            folder.write(f"{stem}.edf", _edf(own, extent))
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
    """Lies beside the table. It holds only for the model and for the very table that it was written with."""

    def __init__(self, table: str, model: bytes) -> None:
        """`model` is the content of the model's file."""
        self.folder, self.table = folder_and_name(table)
        self.name = f"{os.path.splitext(self.table)[0]}-scored.json"
        self.extents: dict[str, Extent] = {}
        """Of the records that `current_rows` has found."""
        self.model = hashlib.sha256(model).hexdigest()

    def _key(self, table: bytes) -> str:
        return digest(self.model, hashlib.sha256(table).hexdigest())

    def current_rows(self, entries: Iterable[Entry]) -> pd.DataFrame | None:
        """The table's rows for those of the recordings that have not changed since they were scored."""
        try:
            ledger, content = json.loads(self.folder.read(self.name)), self.folder.read(self.table)
            signatures = ledger["records"] if ledger["key"] == self._key(content) else {}
        except (FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            return None
        names = {entry.name for entry in entries if signatures.get(entry.name) == entry.signature}
        self.extents = {
            name: Extent(own, None) for name, own in ledger.get("seconds", {}).items() if name in names
        }
        if not names:
            return None
        table = pd.read_csv(io.BytesIO(content), dtype=str, na_filter=False).drop(
            columns="model", errors="ignore"
        )
        numbers = dict.fromkeys(table.columns.drop(["record", "label"]), float)  # exact, as read_csv is not
        return table[table["record"].isin(names)].astype(numbers)

    def write(self, entries: Iterable[Entry], extents: Mapping[str, Extent]) -> None:
        """Note that the table, as it now is, holds these recordings."""
        records = {entry.name: entry.signature for entry in entries}
        ledger: dict[str, object] = {"key": self._key(self.folder.read(self.table)), "records": records}
        ledger["seconds"] = {name: own.seconds for name, own in extents.items()}
        self.folder.write(self.name, json.dumps(ledger).encode())
