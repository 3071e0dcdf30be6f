"""The steps of a study that detects events: its true events, and what is said of their scores."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from tfpipe.archive import Entry, RecordInfo
from tfpipe.archive.labels import classes_of
from tfpipe.archive.marks import TimedLabel, read_events
from tfpipe.core.errors import InputError, suggestion
from tfpipe.evaluation.detection import Detected, Marked
from tfpipe.formats.recording import Timebase
from tfpipe.io.text import some
from tfpipe.learn.decide.events import DetectionSettings, Detector, Spans, Truth
from tfpipe.study import Study


def untried_detector(study: Study, classes: list[str]) -> Detector | None:
    if not (detection := study.detection):
        return None
    if detection.label not in classes:
        raise InputError(
            f"detection.label: no window has the label '{detection.label}'. "
            f"{suggestion(detection.label, classes)} "
            "Events that are short need shorter windows, or a lower `cover`."
        )
    return Detector(classes.index(detection.label), study.segments.span)


def marked_events(study: Study, listed: Sequence[Entry], infos: Mapping[str, RecordInfo]) -> Marked | None:
    detection, archive = study.detection, study.archive
    if not (detection and archive.events):
        return None
    entries = {entry.name: entry for entry in listed}
    names = sorted(entries)
    rows = []
    seconds = []
    for number, name in enumerate(names):
        events: list[TimedLabel] = []
        codes: tuple[str, ...] = ()
        if info := infos.get(name):
            events, codes = info.events, info.codes
        elif entries[name].events:  # the recording cannot be read, but the file beside it may
            with suppress(InputError, OSError):
                events, codes = read_events(entries[name], archive, None, Timebase(archive.sample_rate))
        class_of = classes_of({label for _, _, label in events}, archive.classes, codes)
        seconds.append(
            info.seconds if info else max((onset + length for onset, length, _ in events), default=0)
        )
        rows += [
            (number, max(onset, 0), min(onset + length, seconds[-1]))
            for onset, length, label in events
            if class_of.get(label) == detection.label and onset + length >= 0 and onset < seconds[-1]
        ]
    is_annotated = [
        bool(entries[name].events or archive.events.optional or not archive.events.file) for name in names
    ]
    return Marked(
        Truth(Spans.of(rows), np.array(seconds, float), Spans.of([]), detection),
        names,
        [entries[name].columns.get("subject") or name for name in names],
        np.array(is_annotated),
    )


def events_summary(rules: DetectionSettings, detected: Detected, detector: Detector | None) -> dict[str, Any]:
    assert detector
    chosen = {key: value for key, value in asdict(detector).items() if key not in ("label", "window")}
    return (
        {"label": rules.label}
        | detected.summary
        | {"rules": rules.model_dump(exclude={"label"}), "detector": chosen}
        | {"subjects": detected.subjects.to_dict("records")}
    )


def event_warnings(rules: DetectionSettings, detected: Detected, marked: Marked) -> list[str]:
    scores = detected.summary
    limit = rules.false_alarms_per_day
    warnings = []
    if not scores["f1_interval"][0] > scores["chance"]["f1"]:
        warnings.append(
            f"The interval of the F1 by event includes {scores['chance']['f1']:.3f}, which the same "
            "detections get "
            "at random times. These data do not show that the events can be found."
        )
    if scores["unscored_events"] or scores["unscored_hours"] > 0.05 * scores["hours"]:
        warnings.append(
            f"{scores['unscored_hours']:.3g} hours could not be scored. "
            f"The {scores['unscored_events']:g} events in "
            "them count as missed."
        )
    if limit is not None and scores["false_alarms_per_day"] > limit:
        warnings.append(
            f"The limit of {limit:g} false alarms a day held in the inner folds. The tested recordings had "
            f"{scores['false_alarms_per_day']:.3g}."
        )
    if unknown := [
        name for name, known in zip(marked.records, marked.is_annotated, strict=True) if not known
    ]:
        warnings.append(
            f"{len(unknown):,} records have no file of events, and are not in the scores by event: "
            f"{some(unknown)}."
        )
    return warnings
