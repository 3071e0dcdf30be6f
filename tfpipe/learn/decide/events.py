"""From the scores of windows to events, and scoring those by SzCORE's rules (Dan and others 2024)."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator

from tfpipe.core.arrays import Array
from tfpipe.core.settings import Settings
from tfpipe.learn.decide.timeline import Timeline

DAY = 86_400
THRESHOLDS = np.round(1 / (1 + np.exp(-np.arange(-5, 6.1, 0.25))), 4)
MOST_ALARMED = 2.0
"""Any overlap finds an event, so an alarm that never stops would score well. Detections may therefore last
only this many times as long as the true events, each with one window more."""
ALARMED_SHARE = 0.05
"""Detections may always last this share of the scored time."""
EXTENT_WEIGHT = 0.1
"""Of the F1 by time. Among rules that find the same events, it prefers one with their extent right."""


class ScoringRules(Settings):
    """Times are in seconds."""

    tolerance_before: NonNegativeFloat = 30.0
    tolerance_after: NonNegativeFloat = 60.0
    min_overlap: float = Field(0.0, ge=0, lt=1)
    merge_within: NonNegativeFloat = 90.0
    split_over: NonNegativeFloat = 300.0
    resolution: PositiveFloat = 0.1


class Spans(NamedTuple):
    """Stretches of time (n,) in seconds, in the order of their records' numbers and their onsets."""

    record: Array
    onset: Array
    end: Array

    @classmethod
    def of(cls, rows: list[tuple[int, float, float]]) -> "Spans":
        """The union of spans that may overlap, in any order."""
        kept: list[tuple[int, float, float]] = []
        for record, onset, end in sorted(rows):
            if kept and kept[-1][0] == record and onset <= kept[-1][2] + 1e-9:
                _, onset, previous_end = kept.pop()
                end = max(end, previous_end)
            kept.append((record, onset, end))
        table = np.reshape(np.array(kept, float), (-1, 3))
        return cls(table[:, 0].astype(int), table[:, 1], table[:, 2])

    @property
    def lengths(self) -> Array:
        return np.asarray(self.end - self.onset)

    def take(self, rows: Array) -> "Spans":
        return Spans(self.record[rows], self.onset[rows], self.end[rows])

    def within(self, others: "Spans") -> "Spans":
        """The parts that lie in any of the `others`, which must not overlap one another."""
        length = 1 + max(self.end.max(initial=0), others.end.max(initial=0))
        first = np.searchsorted(
            others.record * length + others.end, self.record * length + self.onset, "right"
        )
        end = np.searchsorted(others.record * length + others.onset, self.record * length + self.end)
        counts = np.maximum(end - first, 0)
        parts = self.take(np.repeat(np.arange(len(counts)), counts))
        limits = others.take(np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum()))
        return Spans(parts.record, np.maximum(parts.onset, limits.onset), np.minimum(parts.end, limits.end))

    def merged(self, within: float) -> "Spans":
        """Those that are less than `within` seconds apart, as one."""
        if not len(self.record):
            return self
        apart = (np.diff(self.record) != 0) | (self.onset[1:] - self.end[:-1] >= within)
        first, last = np.r_[True, apart], np.r_[apart, True]
        return Spans(self.record[first], self.onset[first], self.end[last])

    def split(self, longest: float) -> tuple["Spans", Array]:
        """In pieces of at most `longest` seconds, unless that is 0; and each piece's number in its span."""
        counts = np.maximum(np.ceil(self.lengths / (longest or np.inf)), 1).astype(int)
        piece = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        record, onset, end = (np.repeat(column, counts) for column in self)
        onset = onset + piece * longest
        return Spans(record, onset, np.minimum(end, onset + (longest or np.inf))), piece


class Matched(NamedTuple):
    """The `detections` as they are scored, of which some are `false`; and which true events were `found`."""

    detections: Spans
    false: Array
    found: Array


@dataclass(frozen=True)
class Truth:
    """The `marked` events of records that last `seconds` (record,), of which the time `scored` was scored."""

    marked: Spans
    seconds: Array
    scored: Spans
    rules: ScoringRules
    weights: Array | None = None
    """Of each `scored` span, if those are a sample of the archive."""

    def take(self, records: Array) -> "Truth":
        """The truth of some `records` (rising), which are numbered from 0 again."""
        kept = (spans.take(np.isin(spans.record, records)) for spans in (self.marked, self.scored))
        marked, scored = (spans._replace(record=np.searchsorted(records, spans.record)) for spans in kept)
        weights = None if self.weights is None else self.weights[np.isin(self.scored.record, records)]
        return Truth(marked, self.seconds[records], scored, self.rules, weights)

    def sampled(self, timeline: Timeline, window: float) -> "Truth":
        """Within the stretches of a `timeline` that has weights."""
        assert timeline.weights is not None
        scored, firsts = window_spans(timeline, np.arange(len(timeline.start)), window, timeline.weights)
        return Truth(self.marked.within(scored), self.seconds, scored, self.rules, timeline.weights[firsts])

    def weights_at(self, spans: Spans) -> Array:
        """How many of its like in the archive each stands for: the weight of the stretch where it begins."""
        if self.weights is None:
            return np.ones(len(spans.record))
        stretch = np.searchsorted(self._scored_cells[0], self._cells(spans)[0], side="right") - 1
        return np.asarray(self.weights[stretch.clip(0)])

    def total_seconds(self, spans: Spans) -> float:
        """What they stand for in the archive."""
        return float(self.weights_at(spans) @ spans.lengths)

    @cached_property
    def _scored_cells(self) -> tuple[Array, Array]:
        return self._cells(self.scored)

    @cached_property
    def _pieces(self) -> tuple[Spans, Array]:
        return self.marked.merged(self.rules.merge_within).split(self.rules.split_over)

    @property
    def events(self) -> Spans:
        """The true events as they are counted: merged, and then split."""
        return self._pieces[0]

    @cached_property
    def scored_seconds(self) -> Array:
        return np.bincount(self.scored.record, self.scored.lengths, len(self.seconds))

    @cached_property
    def is_scored(self) -> Array:
        """For each event, whether any part of it lies in the scored time."""
        first, end = self._cells(self.events)
        return np.asarray(_covered(self._scored_cells, (first, np.maximum(end, first + 1))) > 0)

    @cached_property
    def _origins(self) -> Array:
        """(record + 1,): the first cell of each record."""
        return np.asarray(np.r_[0, np.cumsum(self._in_cells(self.seconds) + 1)], np.int64)

    def _in_cells(self, seconds: Array) -> Array:
        return np.asarray(np.rint(seconds * (1 / self.rules.resolution)), np.int64)

    def _cells(self, spans: Spans) -> tuple[Array, Array]:
        """The first and the end cell of each span, on a grid along which the records follow one another."""
        origin = self._origins[spans.record]
        last = self._origins[spans.record + 1] - 1
        first = np.clip(origin + self._in_cells(spans.onset), origin, last)
        end = np.clip(origin + self._in_cells(spans.end), origin, last)
        return first, end

    @cached_property
    def _extended(self) -> tuple[tuple[Array, Array], Array]:
        """The cells of the events with their tolerances, and those lengths in seconds."""
        record, onset, end = self.events
        onset = np.maximum(onset - self.rules.tolerance_before, 0)
        end = np.minimum(end + self.rules.tolerance_after, self.seconds[record])
        first, last = self._cells(Spans(record, onset, end))
        return (first, np.maximum(last, first + 1)), np.maximum(end - onset, self.rules.resolution)

    def match(self, detections: Spans) -> Matched:
        """Detections find the events that they overlap, tolerances included. The others are false."""
        detections = detections.merged(self.rules.merge_within).split(self.rules.split_over)[0]
        cells = self._cells(detections)
        (first, end), lengths = self._extended
        share = _covered(cells, (first, end)) * self.rules.resolution / lengths
        found = (share > self.rules.min_overlap + 1e-6) & self.is_scored
        return Matched(detections, _covered((first[found], end[found]), cells) == 0, found)

    def shared_seconds(self, detections: Spans) -> float:
        """The time that lies in both a detection and a marked event."""
        cells = _covered(self._cells(detections), self._cells(self.marked))
        return float(self.weights_at(self.marked) @ cells * self.rules.resolution)

    def delays(self, matched: Matched) -> Array:
        """From each event's onset to that of its first detection. NaN for a missed one, or a later piece."""
        if not matched.found.any():
            return np.full(len(matched.found), np.nan)
        ends = self._cells(matched.detections)[1]
        first = np.minimum(np.searchsorted(ends, self._extended[0][0], side="right"), len(ends) - 1)
        delays = matched.detections.onset[first] - self.events.onset
        return np.where(matched.found & (self._pieces[1] == 0), delays, np.nan)


def _covered(cover: tuple[Array, Array], asked: tuple[Array, Array]) -> Array:
    """How many cells of each `asked` range lie in any of the `cover`, whose firsts rise."""
    if not len(cover[0]):
        return np.zeros(len(asked[0]), int)
    ends = np.maximum.accumulate(cover[1])
    firsts = np.minimum(np.maximum(cover[0], np.r_[0, ends[:-1]]), ends)
    before = np.r_[0, np.cumsum(ends - firsts)]

    def up_to(cells: Array) -> Array:
        begun = np.searchsorted(firsts, cells, side="right")
        return np.asarray(before[begun] - np.where(begun > 0, np.maximum(ends[begun - 1] - cells, 0), 0))

    return np.asarray(up_to(asked[1]) - up_to(asked[0]))


class DetectionSettings(ScoringRules):
    """The [detection] table of a study."""

    label: str
    false_alarms_per_day: NonNegativeFloat | None = None

    @field_validator("label", mode="before")
    @classmethod
    def _as_text(cls, label: object) -> object:
        return str(label) if isinstance(label, int) else label


@dataclass(frozen=True)
class Detector:
    """The scores of the class `label` are averaged over `smoothing` steps to each side. An event lasts while
    they stay above `release`, if they reach `threshold`. Events less than `merging` seconds apart become one,
    and those shorter than `least_duration` go. `window` is the length of a window in seconds."""

    label: int
    window: float
    smoothing: int = 0
    threshold: float = 0.5
    release: float = 0.5
    merging: float = 0.0
    least_duration: float = 0.0

    def __call__(self, probabilities: Array, timeline: Timeline) -> Spans:
        """From the windows' `probabilities` (n, class)."""
        return self.tidied(self.runs(self.smoothed(probabilities, timeline), timeline))

    def smoothed(self, probabilities: Array, timeline: Timeline) -> Array:
        scores = probabilities[:, [self.label]]
        return (timeline.around(scores, self.smoothing) if self.smoothing else scores)[:, 0]

    def runs(self, scores: Array, timeline: Timeline) -> Spans:
        above = np.flatnonzero(scores >= self.release)
        spans, firsts = window_spans(timeline, above, self.window)
        if not len(above):
            return spans
        return spans.take(np.maximum.reduceat(scores[above], firsts) >= self.threshold)

    def tidied(self, runs: Spans) -> Spans:
        merged = runs.merged(self.merging)
        return merged.take(merged.lengths >= self.least_duration - 1e-6)

    def confidence(self, events: Spans, probabilities: Array, timeline: Timeline) -> Array:
        """The mean score of the windows whose middles lie in each event."""
        length = np.ceil(timeline.start.max(initial=0) + 2 * (self.window + timeline.step))
        middles = timeline.record * length + timeline.start + self.window / 2
        first, end = (np.searchsorted(middles, events.record * length + times) for times in events[1:])
        sums = np.r_[0, np.cumsum(probabilities[:, self.label], dtype=float)]
        return np.asarray((sums[end] - sums[first]) / np.maximum(end - first, 1))


def window_spans(
    timeline: Timeline, windows: Array, window: float, kinds: Array | None = None
) -> tuple[Spans, Array]:
    """The unbroken runs among the rising `windows`, and the index among those at which each run starts.

    A window stands for the step around its middle, so that overlapping ones do not lengthen an event.
    A run also ends where the windows' `kinds` change.
    """
    record = timeline.record[windows]
    start = timeline.start[windows]
    apart = (np.diff(record) != 0) | (np.diff(start) > 1.001 * timeline.step)
    if kinds is not None:
        apart |= np.diff(kinds) != 0
    first = np.flatnonzero(np.r_[True, apart][: len(windows)])
    last = np.flatnonzero(np.r_[apart, True][: len(windows)])
    margin = (window - timeline.step) / 2
    onset, end = np.maximum(start[first] + margin, 0), start[last] + window - margin
    return Spans(record[first], onset.round(6), end.round(6)), first


def scored_spans(timeline: Timeline, window: float, seconds: Array) -> Spans:
    """The time that has windows, in records of `seconds`. An end too short for one more window is no gap."""
    record, onset, end = window_spans(timeline, np.arange(len(timeline.start)), window)[0]
    length = seconds[record]
    slack = (window + timeline.step) / 2 - 1e-6
    return Spans(record, np.where(onset < slack, 0, onset), np.where(length - end < slack, length, end))


def fit_detector(
    initial: Detector, probabilities: Array, timeline: Timeline, truth: Truth, most_false: float | None
) -> Detector:
    """The rule with the best F1 by event, or the best sensitivity at `most_false` false alarms a day."""
    if not len(truth.marked.record):
        return initial
    typical_length = float(np.median(truth.marked.lengths))
    step = timeline.step
    smoothings = [steps for steps in (0, 1, 2, 4, 8, 16) if steps <= max(1, typical_length / step / 2)]
    mergings = [0.0, *((steps + 0.5) * step for steps in (1, 4) if steps * step <= typical_length)]
    durations = sorted(
        {0.0, *(step * (int(share * typical_length / step) + 1) for share in (0.1, 0.3, 0.6))} - {step}
    )
    merit = _Merit(truth, initial.window, most_false)
    best = replace(initial, threshold=2.0, release=2.0)
    highest = -np.inf
    for smoothing, lowered in product(smoothings, (1.0, 0.5)):
        rule = replace(initial, smoothing=smoothing)
        scores = rule.smoothed(probabilities, timeline)
        rules = [replace(rule, threshold=level, release=level * lowered) for level in THRESHOLDS.tolist()]
        runs = [candidate.runs(scores, timeline) for candidate in rules]
        for merging, duration in product(mergings, durations):
            rule = replace(rule, merging=merging, least_duration=duration)
            merits = np.array([merit(rule.tidied(spans)) for spans in runs])
            # Average over neighbouring thresholds, because a lone peak will not recur in new data.
            padded = np.pad(np.maximum(merits, 0), 2, mode="edge")
            smoothed = np.convolve(padded, np.array([1, 2, 3, 2, 1]) / 9, "valid")
            smoothed[merits <= 0] = -np.inf
            if smoothed.max() > highest + 1e-9:
                tied = np.flatnonzero(smoothed > smoothed.max() - 1e-9)
                best = replace(rules[tied[len(tied) // 2]], merging=merging, least_duration=duration)
                highest = smoothed.max()
    return best


class _Merit:
    """What `fit_detector` maximises. It is 0 for detections that last too long, or are too often false."""

    def __init__(self, truth: Truth, window: float, most_false: float | None) -> None:
        self.truth = truth
        self.most_false = most_false
        self.event_weights = truth.weights_at(truth.events)
        self.events = float(self.event_weights.sum())
        self.marked_seconds = truth.total_seconds(truth.marked)
        self.scored_seconds = truth.total_seconds(truth.scored)
        allowed = MOST_ALARMED * (truth.total_seconds(truth.events) + self.events * window)
        self.allowed_seconds = max(allowed, ALARMED_SHARE * self.scored_seconds)

    def __call__(self, detections: Spans) -> float:
        truth = self.truth
        if not len(detections.record):
            return 0.0
        scored, false, found = truth.match(detections)
        if truth.total_seconds(scored) > self.allowed_seconds:
            return 0.0
        alarms = float(truth.weights_at(scored) @ false)
        hits = float(self.event_weights @ found)
        extent = (
            2 * truth.shared_seconds(detections) / (truth.total_seconds(detections) + self.marked_seconds)
        )
        merit = 2 * hits / (self.events + hits + alarms) + EXTENT_WEIGHT * extent
        if self.most_false is None:
            return merit
        return (
            (hits + merit / 2) / self.events if alarms * DAY <= self.most_false * self.scored_seconds else 0.0
        )
