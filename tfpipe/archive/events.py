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

BEAT_SECONDS = 0.15  # a beat takes an annotation this near, or else what follows its mark for this long
_ROUNDING = 1e-6


def label_segments(
    entry: Entry, facts: RecordInfo, archive: ArchiveSettings, layout: Layout, starts: Array
) -> list[str | None]:
    """A label, or None, for each segment of the record that begins at `starts` (n,) seconds."""
    settings = archive.events
    if settings is None:
        return [entry.columns.get("label")] * len(starts)
    if settings.file and not entry.events and not settings.optional:
        return [None] * len(starts)
    begins = np.asarray(starts, float) + layout.before
    span = {"beat": BEAT_SECONDS, "record": min(layout.seconds, facts.seconds)}.get(
        layout.kind, layout.seconds
    )
    class_of = classes_of({label for _, _, label in facts.events}, archive.classes, facts.codes)
    if layout.kind == "epoch":
        return _of_epochs(facts.events, class_of, begins)
    grouped: dict[str, list[tuple[float, float]]] = {}
    for onset, duration, label in facts.events:
        if label in class_of:
            grouped.setdefault(class_of[label], []).append((onset, onset + duration))
    background = settings.background
    if background:
        background = classes_of([background], archive.classes).get(background, background)
    if layout.kind == "beat" and classes_of(BEAT_CODES, archive.classes, BEAT_CODES):
        codes = BEAT_CODES.intersection(facts.codes)
        if beats := [
            (onset, label) for onset, length, label in facts.events if label in codes and not length
        ]:
            return [class_of.get(code, background) for code in _nearest(beats, begins)]
    if not grouped:
        return [background] * len(starts)
    names = list(grouped)
    shares = np.array([_covered(np.array(grouped[name]), begins, span, settings.cover) for name in names])
    most = shares.max(axis=0)
    alone = (shares > most - _ROUNDING).sum(axis=0) == 1
    decided = alone & (most > settings.cover - _ROUNDING)
    return [
        names[best] if sure else background if share < _ROUNDING else None
        for best, sure, share in zip(shares.argmax(axis=0), decided, most, strict=True)
    ]


def _of_epochs(events: list[TimedLabel], class_of: dict[str, str], onsets: Array) -> list[str | None]:
    """The class of the events at each of `onsets` (n,) seconds. Two classes at one onset give none."""
    times, found = epoch_onsets(events), defaultdict[float, set[str]](set)
    for onset, _, label in events:
        found[onset] |= {class_of[label]} if label in class_of else set()
    nearest = times[np.searchsorted((times[:-1] + times[1:]) / 2, onsets)].tolist() if len(times) else onsets
    return [min(found[onset]) if len(found[onset]) == 1 else None for onset in nearest]


def _nearest(beats: list[tuple[float, str]], times: Array) -> list[str]:
    """The code of the annotated beat at each of `times` (n,) seconds, or "" where none is near."""
    onsets = np.array([onset for onset, _ in beats])
    nearest = np.searchsorted((onsets[:-1] + onsets[1:]) / 2, times)
    near = np.abs(onsets[nearest] - times) <= BEAT_SECONDS
    return [beats[index][1] if found else "" for index, found in zip(nearest, near, strict=True)]


def _covered(events: Array, begins: Array, span: float, enough: float) -> Array:
    """The share of each [begin, begin + span) that `events` (n, 2: onset and end, sorted) cover.

    An event of no length counts as `enough` for the segment that it falls in.
    """
    onsets, ends = events[:, 0], np.maximum.accumulate(events[:, 1])
    onsets = np.maximum(onsets, np.concatenate([[-np.inf], ends[:-1]]))  # overlaps count once
    lengths = ends - onsets
    total = np.cumsum(lengths)
    knots, covered = (
        np.column_stack([onsets, ends]).ravel(),
        np.column_stack([total - lengths, total]).ravel(),
    )
    shares = (np.interp(begins + span, knots, covered) - np.interp(begins, knots, covered)) / span
    instants = events[events[:, 0] == events[:, 1], 0] + _ROUNDING
    struck = np.searchsorted(instants, begins + span) > np.searchsorted(instants, begins)
    return np.asarray(np.maximum(shares, enough * struck))
