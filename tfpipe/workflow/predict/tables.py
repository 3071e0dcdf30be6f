"""From a model's scores to its calls for segments, events, records and subjects."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.evaluation.metrics import score_columns
from tfpipe.learn.decide.decision import Predictions
from tfpipe.learn.decide.events import Detector, scored_spans
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.model.file import model_id
from tfpipe.model.model import Model
from tfpipe.workflow.outputs import Table
from tfpipe.workflow.spool import CsvRows, SpooledTable


class Scores(NamedTuple):
    """Of the segments of some whole records."""

    table: pd.DataFrame
    """The record and start of each, in their order."""
    values: Array
    """(segment, class)"""
    seconds: Mapping[str, float]
    """The length of each record, where that is known."""


class _Calls(NamedTuple):
    segments: CsvRows
    events: CsvRows | None
    records: pd.DataFrame
    labels: Counter[str]


class PredictionTables:
    """Those of `predict`, filled some records at a time. `subjects` has that of each record."""

    def __init__(self, model: Model, subjects: Mapping[str, str]) -> None:
        self.model = replace(model, members=[], training_data=None)  # it goes along with each task
        self.subjects = subjects
        self.segments = SpooledTable()
        self.events = SpooledTable()
        self.labels = Counter[str]()
        self._records: list[pd.DataFrame] = []

    def task(self, scores: Scores) -> Callable[[], _Calls]:
        subjects = [self.subjects.get(name, "") for name in scores.table["record"].unique()]
        return partial(_calls, self.model, scores, subjects)

    def add(self, calls: _Calls) -> None:
        self.segments.add(calls.segments)
        if calls.events:
            self.events.add(calls.events)
        self._records.append(calls.records)
        self.labels += calls.labels

    @property
    def records(self) -> pd.DataFrame:
        return pd.concat(self._records).sort_values("record", ignore_index=True)

    def tables(self) -> dict[str, Table]:
        """The "segments"; and "events", "records" and "subjects" where they mean something for this model."""
        model, records = self.model, self.records
        spooled: dict[str, Table] = {"segments": self.segments}
        if model.layout.kind == "window":
            spooled["events"] = self.events
        levels = {}
        if model.decision.detector or ("record" in model.usage.levels and model.layout.kind != "record"):
            levels["records"] = records
        if "subject" in model.usage.levels and not model.decision.detector and any(records["subject"]):
            levels["subjects"] = _subjects(model, records[records["subject"] != ""])
        return spooled | {
            name: table.assign(model=model_id(model.file_hash)) for name, table in levels.items()
        }

    def headline(self) -> list[list[str]]:
        if not self.model.decision.detector:
            counts = sorted(self.labels.items(), key=lambda item: (-item[1], item[0]))
            return [["label", "segments"], *([label, str(count)] for label, count in counts)]
        records = self.records
        events = records["events"].sum()
        hours = records["hours"].sum()
        return [
            ["events", "hours scored", "events a day"],
            [f"{events:,}", f"{hours:,.2f}", f"{24 * events / hours:,.1f}"],
        ]


def _called(model: Model, predictions: Predictions) -> dict[str, Array]:
    labels = np.array(model.classes)[predictions.predicted]
    return {"label": labels} | score_columns(model.classes, predictions.scores)


def _calls(model: Model, scores: Scores, subjects: list[str]) -> _Calls:
    decision, values = model.decision, scores.values
    record, names = pd.factorize(scores.table["record"])
    timeline = Timeline(record, record, scores.table["start"].to_numpy(), model.segments.usual_step)
    calls = decision.predictions("segment", values)
    segments = scores.table.assign(**_called(model, calls))
    records = pd.DataFrame({"record": names, "subject": subjects})
    events = None
    if detector := decision.detector:
        seconds = np.array([scores.seconds[name] for name in names])
        events, records = _detections(
            detector, model.classes[detector.label], values, timeline, records, seconds
        )
    else:
        of_records = decision.predictions("record", decision.record_scores(values, record))
        records = records.assign(segments=np.bincount(record), **_called(model, of_records))
        if model.layout.kind == "window":
            confidence = values[np.arange(len(values)), calls.predicted]
            events = merge_windows(segments, confidence, model.layout.seconds, timeline.step)
    identifier = model_id(model.file_hash)
    return _Calls(
        segments=CsvRows.of(segments.assign(model=identifier)),
        events=None if events is None else CsvRows.of(events.assign(model=identifier)),
        records=records,
        labels=Counter(segments["label"].value_counts().to_dict()),
    )


def _subjects(model: Model, records: pd.DataFrame) -> pd.DataFrame:
    subject, names = pd.factorize(records["subject"], sort=True)
    segments = records["segments"].to_numpy()
    record_scores = records[[f"score_{name}" for name in model.classes]].to_numpy()
    scores = model.decision.subject_scores(record_scores, subject, segments)
    table = pd.DataFrame({"subject": names, "segments": np.bincount(subject, segments).astype(int)})
    return table.assign(**_called(model, model.decision.predictions("subject", scores)))


def _detections(
    detector: Detector, label: str, scores: Array, timeline: Timeline, records: pd.DataFrame, seconds: Array
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The events, and each record's count, rate and burden. Those two are of the time that was scored."""
    detections = detector(scores, timeline)
    scored = scored_spans(timeline, detector.window, seconds)
    events = {
        "record": records["record"].to_numpy()[detections.record],
        "onset": detections.onset,
        "duration": detections.lengths.round(6),
        "label": label,
        "confidence": detector.confidence(detections, scores, timeline),
    }
    hours = np.bincount(scored.record, scored.lengths) / 3600
    counts = np.bincount(detections.record, minlength=len(records))
    lasting = np.bincount(detections.record, detections.lengths, len(records))
    per_record = records.assign(
        hours=hours,
        unscored_hours=(seconds / 3600 - hours).round(9).clip(0),
        events=counts,
        events_per_hour=counts / hours,
        event_seconds=lasting.round(6),
        burden=np.minimum(lasting / 3600 / hours, 1),
    )
    return pd.DataFrame(events), per_record


def merge_windows(table: pd.DataFrame, confidence: Array, seconds: float, step: float) -> pd.DataFrame:
    """Neighbouring windows with one label as one event. Where windows overlap, events meet half-way."""
    start, record, label = (table[column].to_numpy() for column in ("start", "record", "label"))
    follows = np.r_[False, (record[1:] == record[:-1]) & (np.diff(start) < max(seconds, step) + 1e-3 * step)]
    onset = start.copy()
    end = start + seconds
    meeting = (start[1:] + end[:-1]) / 2
    onset[follows] = end[:-1][follows[1:]] = meeting[follows[1:]]
    event = np.cumsum(~(follows & np.r_[False, label[1:] == label[:-1]]))
    windows = pd.DataFrame(
        {"record": record, "onset": onset, "end": end, "label": label, "confidence": confidence}
    )
    events = windows.groupby(event).agg(
        {"record": "first", "onset": "min", "end": "max", "label": "first", "confidence": "mean"}
    )
    events["duration"] = events["end"] - events["onset"]
    return events[["record", "onset", "duration", "label", "confidence"]].reset_index(drop=True)
