"""The steps of a study that detects events: its true events, and what is said of their scores."""

from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.archive.labels import classes_of
from tfpipe.archive.marks import read_events
from tfpipe.core.errors import InputError, suggestion
from tfpipe.evaluate.detection import Detected, Marked
from tfpipe.formats.recording import Timebase
from tfpipe.io.text import some
from tfpipe.learn.decide.events import Detector, Spans, Truth, scored_spans
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.job import Job


def untried_detector(job: Job, classes: list[str]) -> Detector | None:
    if not (detection := job.study.detection):
        return None
    if detection.label not in classes:
        raise InputError(
            f"detection.label: no window has the label '{detection.label}'. "
            f"{suggestion(detection.label, classes)} "
            "Events that are short need shorter windows, or a lower `cover`."
        )
    return Detector(classes.index(detection.label), job.study.segments.span)


def marked_events(job: Job, ingested: Ingested, table: pd.DataFrame, timeline: Timeline) -> Marked | None:
    """For the records of `table`, and then for those that gave no window, whose events count as missed."""
    detection, archive, window = job.study.detection, job.study.archive, job.study.segments.span
    if not (detection and archive.events):
        return None
    entries = {entry.name: entry for entry in job.listing.entries}
    names = table["record"].iloc[timeline.firsts].tolist()
    names += sorted(entries.keys() - set(ingested.table["record"]))
    rows, seconds = [], []
    for number, name in enumerate(names):
        events, codes = list[tuple[float, float, str]](), tuple[str, ...]()
        if facts := ingested.facts.get(name):
            events, codes = facts.events, facts.codes
        elif entries[name].events:  # the recording cannot be read, but the file beside it may
            with suppress(InputError, OSError):
                events, codes = read_events(entries[name], archive, None, Timebase(archive.sample_rate))
        class_of = classes_of({label for _, _, label in events}, archive.classes, codes)
        seconds.append(
            facts.seconds if facts else max((onset + length for onset, length, _ in events), default=0)
        )
        rows += [
            (number, max(onset, 0), min(onset + length, seconds[-1]))
            for onset, length, label in events
            if class_of.get(label) == detection.label and onset + length >= 0 and onset < seconds[-1]
        ]
    scored = scored_spans(timeline, window, np.array(seconds))
    is_annotated = [
        bool(entries[name].events or archive.events.optional or not archive.events.file) for name in names
    ]
    return Marked(
        Truth(Spans.of(rows), np.array(seconds, float), scored, detection),
        names,
        [entries[name].columns.get("subject") or name for name in names],
        np.array(is_annotated),
    )


def events_summary(job: Job, detected: Detected, detector: Detector | None) -> dict[str, Any]:
    assert job.study.detection
    assert detector
    chosen = {key: value for key, value in asdict(detector).items() if key not in ("label", "window")}
    return (
        {"label": job.study.detection.label}
        | detected.summary
        | {"rules": job.study.detection.model_dump(exclude={"label"}), "detector": chosen}
        | {"subjects": detected.subjects.to_dict("records")}
    )


def event_warnings(job: Job, detected: Detected, marked: Marked) -> list[str]:
    found, warnings = detected.summary, []
    limit = job.study.detection and job.study.detection.false_alarms_per_day
    if not found["f1_interval"][0] > found["chance"]["f1"]:
        warnings.append(
            f"The interval of the F1 by event includes {found['chance']['f1']:.3f}, which the same "
            "detections get "
            "at random times. These data do not show that the events can be found."
        )
    if found["unscored_events"] or found["unscored_hours"] > 0.05 * found["hours"]:
        warnings.append(
            f"{found['unscored_hours']:.3g} hours could not be scored. "
            f"The {found['unscored_events']:g} events in "
            "them count as missed."
        )
    if limit is not None and found["false_alarms_per_day"] > limit:
        warnings.append(
            f"The limit of {limit:g} false alarms a day held in the inner folds. The test folds had "
            f"{found['false_alarms_per_day']:.3g}."
        )
    if unknown := [
        name for name, known in zip(marked.records, marked.is_annotated, strict=True) if not known
    ]:
        warnings.append(
            f"{len(unknown):,} records have no file of events, and are not in the scores by event: "
            f"{some(unknown)}."
        )
    return warnings
