"""The label of each segment: its record's, or that of the events which cover it."""

from collections import defaultdict

import numpy as np

from tfpipe.archive.labels import classes_of
from tfpipe.archive.layout import Layout
from tfpipe.archive.marks import TimedLabel
from tfpipe.archive.record_info import RecordInfo, epoch_onsets
from tfpipe.core.arrays import Array
from tfpipe.formats.annotations.wfdb import BEAT_CODES
from tfpipe.formats.entries import Entry
from tfpipe.formats.settings import ArchiveSettings

BEAT_SECONDS = 0.15  # a beat takes the label of an annotation this near, or of the events in this span
_ROUNDING = 1e-6


def label_segments(
    entry: Entry, info: RecordInfo, archive: ArchiveSettings, layout: Layout, starts: Array
) -> list[str | None]:
    """A label, or None, for each segment of the record that begins at `starts` (n,) seconds."""
    settings = archive.events
    if settings is None:
        return [entry.columns.get("label")] * len(starts)
    if settings.file and not entry.events and not settings.optional:
        return [None] * len(starts)
    begins = np.asarray(starts, float) + layout.before
    spans = {"beat": BEAT_SECONDS, "record": min(layout.seconds, info.seconds)}
    span = spans.get(layout.kind, layout.seconds)
    class_of = classes_of({label for _, _, label in info.events}, archive.classes, info.codes)
    if layout.kind == "epoch":
        return _of_epochs(info.events, class_of, begins)
    grouped: dict[str, list[tuple[float, float]]] = {}
    for onset, duration, label in info.events:
        if label in class_of:
            grouped.setdefault(class_of[label], []).append((onset, onset + duration))
    background = settings.background
    if background:
        background = classes_of([background], archive.classes).get(background, background)
    if layout.kind == "beat" and classes_of(BEAT_CODES, archive.classes, BEAT_CODES):
        codes = BEAT_CODES.intersection(info.codes)
        beats = [(onset, label) for onset, length, label in info.events if label in codes and not length]
        if beats:
            return [class_of.get(code, background) for code in _nearest(beats, begins)]
    if not grouped:
        return [background] * len(starts)
    names = list(grouped)
    shares = np.array([_covered(np.array(grouped[name]), begins, span, settings.cover) for name in names])
    most = shares.max(axis=0)
    alone = (shares > most - _ROUNDING).sum(axis=0) == 1
    decided = alone & (most > settings.cover - _ROUNDING)
    labels: list[str | None] = []
    for best, is_decided, share in zip(shares.argmax(axis=0), decided, most, strict=True):
        if is_decided:
            labels.append(names[best])
        else:
            labels.append(background if share < _ROUNDING else None)
    return labels


def _of_epochs(events: list[TimedLabel], class_of: dict[str, str], onsets: Array) -> list[str | None]:
    """The class of the events at each of `onsets` (n,) seconds. Two classes at one onset give none."""
    classes_at: defaultdict[float, set[str]] = defaultdict(set)
    for onset, _, label in events:
        if label in class_of:
            classes_at[onset].add(class_of[label])
    times = epoch_onsets(events)
    nearest = times[np.searchsorted((times[:-1] + times[1:]) / 2, onsets)].tolist() if len(times) else onsets
    return [min(classes_at[onset]) if len(classes_at[onset]) == 1 else None for onset in nearest]


def _nearest(beats: list[tuple[float, str]], times: Array) -> list[str]:
    """The code of the annotated beat at each of `times` (n,) seconds, or "" where none is near."""
    onsets = np.array([onset for onset, _ in beats])
    nearest = np.searchsorted((onsets[:-1] + onsets[1:]) / 2, times)
    near = np.abs(onsets[nearest] - times) <= BEAT_SECONDS
    return [beats[index][1] if is_near else "" for index, is_near in zip(nearest, near, strict=True)]


def _covered(events: Array, begins: Array, span: float, enough: float) -> Array:
    """The share of each [begin, begin + span) that `events` (n, 2: onset and end, sorted) cover.

    An event of no length counts as `enough` for the segment that it falls in.
    """
    onsets = events[:, 0]
    ends = np.maximum.accumulate(events[:, 1])
    onsets = np.maximum(onsets, np.concatenate([[-np.inf], ends[:-1]]))  # overlaps count once
    lengths = ends - onsets
    total = np.cumsum(lengths)
    knots = np.column_stack([onsets, ends]).ravel()
    covered = np.column_stack([total - lengths, total]).ravel()
    shares = (np.interp(begins + span, knots, covered) - np.interp(begins, knots, covered)) / span
    instants = events[events[:, 0] == events[:, 1], 0] + _ROUNDING
    has_instant = np.searchsorted(instants, begins + span) > np.searchsorted(instants, begins)
    return np.asarray(np.maximum(shares, enough * has_instant))
