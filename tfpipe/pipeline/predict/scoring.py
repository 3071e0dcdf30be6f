"""Scoring new recordings with a saved model, through the code that training used."""

import io
import os
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.archive import Batch, Entry, cut, find_paths
from tfpipe.archive.listing import formats_of
from tfpipe.cluster.client import Cluster
from tfpipe.core.arrays import Array
from tfpipe.errors import InputError
from tfpipe.evaluate.metrics import score_columns
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute, outermost
from tfpipe.model.file import decode_model
from tfpipe.model.model import Model
from tfpipe.pipeline.ingest.workers import take_segments
from tfpipe.pipeline.job import Progress, RunStep, directly
from tfpipe.pipeline.options import Options, Place
from tfpipe.pipeline.predict.ledger import Ledger
from tfpipe.pipeline.settle import settled

ALONE_BYTES = 2**20
"""Recordings that are smaller than this together are scored sooner than a cluster starts."""


@dataclass(frozen=True)
class Predicted:
    segments: pd.DataFrame
    events: pd.DataFrame | None
    """For a model of windows."""
    skipped: dict[str, str]
    dropped: dict[str, int]
    notes: list[str]
    files: list[str]
    computed: int
    """Records that were scored in this run, and not taken from the table of an earlier one."""
    seconds: float

    def summary(self) -> dict[str, Any]:
        """The counts, under the keys that a study's summary has."""
        records, labels = int(self.segments["record"].nunique()), self.segments["label"].value_counts()
        return {
            "records": records,
            "segments": len(self.segments),
            "computed": self.computed,
            "reused": records - self.computed,
            "skipped": [{"record": name, "reason": why} for name, why in sorted(self.skipped.items())],
            "dropped_segments": self.dropped,
            "notes": self.notes,
            "warnings": [],
            "headline": [["label", "segments"], *([label, str(count)] for label, count in labels.items())],
            "files": self.files,
            "seconds": round(self.seconds, 1),
        }


def load_model(path: Place) -> Model:
    return decode_model(_read_model(path), os.path.basename(path))


def _read_model(path: Place) -> bytes:
    folder, name = os.path.split(absolute(path))
    try:
        return Folder(folder).read(name)
    except (FileNotFoundError, IsADirectoryError):
        raise InputError(f"{path} is not a model file. Give the model.tfpipe that a run wrote.") from None


def predict(
    model_path: Place,
    paths: Sequence[Place],
    options: Options,
    progress: Progress | None = None,
    run_step: RunStep = directly,
    only_new: bool = False,
) -> Predicted:
    """Score the recordings in `paths`. With `options.out`, write that file and those that go with it.

    With `only_new`, rows that the file already has for an unchanged recording and model are kept, and a
    recording that is still being copied waits for the next run.
    """
    started, content, places = time.monotonic(), _read_model(model_path), [absolute(path) for path in paths]
    model = decode_model(content, os.path.basename(model_path))
    out = absolute(options.out) if options.out else None
    if out and os.path.isdir(out):
        raise InputError(f"--out {options.out} is a folder. Give a file, such as predictions.csv.")
    listing = settled(partial(find_paths, places, model.archive), options.settle if only_new else 0)
    ledger = Ledger(out, content) if out and only_new else None
    kept = ledger.current_rows(listing.entries) if ledger else None
    known = set() if kept is None else set(kept["record"])
    entries = [entry for entry in listing.entries if entry.name not in known]
    with Cluster(options.workers, options.memory_limit, options.scheduler) as cluster:
        cluster.progress = progress or cluster.progress
        cluster.must_see = {"the recordings": outermost(places[0])}
        cluster.must_have = model.extensions + formats_of(model.archive, entries)
        fresh, failed, dropped = run_step(score_records, cluster, model, entries)
    skipped = dict(listing.skipped) | failed
    tables = [rows for rows in (kept, fresh) if rows is not None]
    if not tables:
        name = min(skipped, default=str(paths[0]))
        raise InputError(f"no recording could be scored. {name}: {skipped.get(name, 'There is none.')}")
    table = pd.concat(tables).sort_values("record", kind="stable", ignore_index=True)
    events = None
    if model.layout.kind == "window":
        confidence = table.drop(columns=["record", "start", "label"]).to_numpy().max(axis=1)
        seconds = model.layout.seconds
        events = merge_windows(table, confidence, seconds, model.segments.step or seconds)
    files = run_step(write_scores, out, table, events, model.classes) if out else []
    if ledger:
        ledger.write(entry for entry in listing.entries if entry.name not in failed)
    computed, spent = len(entries) - len(failed), time.monotonic() - started
    return Predicted(table, events, skipped, dict(dropped), listing.notes, files, computed, spent)


def score_records(
    cluster: Cluster, model: Model, entries: list[Entry]
) -> tuple[pd.DataFrame | None, dict[str, str], Counter[str]]:
    """A row per segment, if there is any; the reasons of the records that have none; what was dropped."""
    sizes = [entry.size for entry in entries]
    if not entries or (sum(sizes) < ALONE_BYTES and not (cluster.scheduler or cluster.workers)):
        results: Iterable[tuple[Entry, Any]] = zip(entries, _score(entries, model), strict=True)
    else:
        shared = cluster.share(model)
        results = cluster.each_record(_score, entries, sizes, shared)
    scored, failed, dropped = {}, {}, Counter[str]()
    for done, (entry, result) in enumerate(results, 1):
        if isinstance(result, str):
            failed[entry.name] = result
        else:
            scored[entry.name] = result[:2]
            dropped.update(result[2])
        cluster.progress("Scoring", done, len(entries))
    if not scored:
        return None, failed, dropped
    starts, scores = (np.concatenate(part, dtype=float) for part in zip(*scored.values(), strict=True))
    table = {
        "record": np.repeat(list(scored), [len(own) for own, _ in scored.values()]),
        "start": starts,
        "label": np.array(model.classes)[scores.argmax(axis=1)],
    }
    return pd.DataFrame(table | score_columns(model.classes, scores)), failed, dropped


def _score(entries: list[Entry], model: Model) -> list[tuple[Array, Array, Counter[str]] | str]:
    """For each record: its segments' starts and scores, and what was dropped; or why it has none."""
    return [_score_one(entry, model) for entry in entries]


def _score_one(entry: Entry, model: Model) -> tuple[Array, Array, Counter[str]] | str:
    starts, scores = [], []

    def take(batch: Batch) -> None:
        starts.append(batch.starts)
        scores.append(model.scores(batch.signals))

    dropped = take_segments(cut(entry, model.archive, model.segments, model.layout, adapt=True), take)
    if isinstance(dropped, str):
        return dropped
    if not np.isfinite(joined := np.concatenate(scores)).all():
        return "Its scores are not finite. Check the signal's unit and range."
    return np.concatenate(starts), joined, dropped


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
    path: str, table: pd.DataFrame, events: pd.DataFrame | None, classes: list[str]
) -> list[str]:
    folder, name = os.path.split(path)
    files = {name: table.to_csv(index=False).encode()}
    if events is not None:
        from tfpipe.report.timeline import timeline

        picture, stem = io.BytesIO(), os.path.splitext(name)[0]
        timeline(events, classes).savefig(picture, format="png", dpi=120)
        files |= {
            f"{stem}-events.csv": events.to_csv(index=False).encode(),
            f"{stem}-timeline.png": picture.getvalue(),
        }
    for name, content in files.items():
        Folder(folder).write(name, content)
    return [f"{folder}/{name}" for name in files]
