"""From a model's scores to its calls for segments, events, records and subjects."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.evaluation.metrics import score_columns
from tfpipe.learn.decide.events import Detector, scored_spans
from tfpipe.learn.decide.rates import called
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.model.model import Model
from tfpipe.model.scoring import Scored


def segment_table(model: Model, scored: Mapping[str, Scored]) -> pd.DataFrame:
    scores = np.concatenate([record.scores for record in scored.values()], dtype=float)
    table = {
        "record": np.repeat(list(scored), [len(record.starts) for record in scored.values()]),
        "start": np.concatenate([record.starts for record in scored.values()]),
        "label": np.array(model.classes)[called(scores, model.decision.offsets.get("segment"))],
    }
    return pd.DataFrame(table | score_columns(model.classes, scores))


def summing_up(
    model: Model, segments: pd.DataFrame, subjects: Mapping[str, str], seconds: Mapping[str, float]
) -> dict[str, pd.DataFrame]:
    """The tables "events", "records" and "subjects", as far as they mean something for this model."""
    tables = {}
    scores = segments[[f"score_{name}" for name in model.classes]].to_numpy()
    table = segments[["record", "start"]].assign(
        subject=[subjects.get(name, "") for name in segments["record"]]
    )
    timeline = Timeline.of(table, model.segments.usual_step)
    if detector := model.decision.detector:
        records = table.iloc[timeline.firsts][["record", "subject"]].reset_index(drop=True)
        lengths = np.array([seconds[name] for name in records["record"]])
        return _detections(detector, model.classes[detector.label], scores, timeline, records, lengths)
    decided = model.decision.calls(scores, timeline)
    if model.layout.kind == "window":
        confidence = scores[np.arange(len(scores)), decided["segment"].predicted]
        tables["events"] = merge_windows(segments, confidence, model.layout.seconds, timeline.step)
    for level in model.usage.levels:
        first = np.flatnonzero(~table[level].duplicated() & (table[level] != ""))
        if len(first) and level != model.layout.kind:
            units = table.iloc[first][list(dict.fromkeys([level, "subject"]))]
            rows = units.assign(
                segments=units[level].map(table[level].value_counts()),
                label=np.array(model.classes)[decided[level].predicted[first]],
                **score_columns(model.classes, decided[level].scores[first]),
            )
            tables[f"{level}s"] = rows.sort_values(level, ignore_index=True)
    return tables


def _detections(
    detector: Detector, label: str, scores: Array, timeline: Timeline, records: pd.DataFrame, seconds: Array
) -> dict[str, pd.DataFrame]:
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
    return {"events": pd.DataFrame(events), "records": per_record}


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
