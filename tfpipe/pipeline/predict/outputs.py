"""What `predict` writes: calls for segments, events, records and subjects."""

import io
import os
from collections.abc import Mapping

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.decide.timeline import Timeline
from tfpipe.evaluate.metrics import score_columns
from tfpipe.io.folder import Folder
from tfpipe.model.model import Model


def summing_up(model: Model, segments: pd.DataFrame, subjects: Mapping[str, str]) -> dict[str, pd.DataFrame]:
    """The tables "events", "records" and "subjects", as far as they mean something for this model."""
    tables, names = {}, np.array(model.classes)
    scores = segments[[f"score_{name}" for name in model.classes]].to_numpy()
    table = segments[["record", "start"]].assign(
        subject=[subjects.get(name, "") for name in segments["record"]]
    )
    decided = model.decision.calls(scores, Timeline.of(table, model.segments.usual_step))
    if model.layout.kind == "window":
        confidence, seconds = (
            scores[np.arange(len(scores)), decided["segment"].predicted],
            model.layout.seconds,
        )
        tables["events"] = merge_windows(segments, confidence, seconds, model.segments.step or seconds)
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
        from tfpipe.report.timeline import timeline

        picture = io.BytesIO()
        timeline(others["events"], classes).savefig(picture, format="png", dpi=120)
        files[f"{stem}-timeline.png"] = picture.getvalue()
    for name, content in files.items():
        Folder(folder).write(name, content)
    return [f"{folder}/{name}" for name in files]
