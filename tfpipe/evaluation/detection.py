"""The scores by event of a study that detects events, overall and per subject, with their 95% intervals.

An interval is the wider of two. One weights the subjects at random, as they differ. The other is exact for
independent events, and keeps a doubt where there are few subjects, or where all were right.
"""

from bisect import bisect_left
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tfpipe.core.arrays import Array
from tfpipe.evaluation.intervals import RESAMPLES, randomly_weighted
from tfpipe.learn.decide.events import THRESHOLDS, Detector, Spans, Truth, scored_spans
from tfpipe.learn.decide.timeline import Timeline

COUNTS = ("events", "found", "false_alarms", "hours")
RATES = ("f1", "sensitivity", "precision", "false_alarms_per_day")
EVENT_COLUMNS = ["record", "subject", "repeat", "onset", "duration", "kind", "outcome", "confidence", "delay"]
CHANCE_SHIFTS = 50
"""The detections are shifted at random this many times, to find what chance would score."""


def event_rates(counts: Array) -> dict[str, Array]:
    """The RATES, from COUNTS along the last axis. A rate whose divisor is 0 is NaN."""
    events, found, false, hours = np.moveaxis(np.asarray(counts, float), -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = (
            2 * found / (events + found + false),
            found / events,
            found / (found + false),
            24 * false / hours,
        )
    return dict(zip(RATES, rates, strict=True))


def _binomial_interval(right: Array, wrong: Array) -> Array:
    """Clopper and Pearson's 95% interval (2, ...) of the share that is right."""
    low = np.where(right > 0, special.betaincinv(np.maximum(right, 1e-9), wrong + 1, 0.025), 0)
    high = np.where(wrong > 0, special.betaincinv(right + 1, np.maximum(wrong, 1e-9), 0.975), 1)
    return np.where(right + wrong > 0, [low, high], np.nan)


def exact_intervals(counts: Array) -> dict[str, Array]:
    """The two ends (2, ...) of each rate, for events that are independent."""
    events, found, false, hours = np.moveaxis(np.asarray(counts, float), -1, 0)
    jaccard = _binomial_interval(found, events - found + false)
    alarms = (
        np.where(false > 0, special.gammaincinv(np.maximum(false, 1e-9), 0.025), 0),
        special.gammaincinv(false + 1, 0.975),
    )
    ends = (
        2 * jaccard / (1 + jaccard),
        _binomial_interval(found, events - found),
        _binomial_interval(found, false),
        24 * np.array(alarms) / np.where(hours > 0, hours, np.nan),
    )
    return dict(zip(RATES, ends, strict=True))


def _tail_probabilities(subjects: int) -> Array:
    """The quantiles that bound a 95% interval: 2.5% and 97.5%, widened for few subjects as Student's t is."""
    spread = special.stdtrit(max(subjects - 1, 1), 0.025) * np.sqrt((subjects + 1) / max(subjects - 1, 1))
    return np.asarray(special.ndtr([spread, -spread]))


def event_intervals(per_subject: Array) -> dict[str, list[float]]:
    """For the pooled rates of the counts (subject, COUNTS)."""
    resampled = event_rates(randomly_weighted(per_subject, 1, np.random.default_rng(0)))
    intervals = {}
    for name, (low, high) in exact_intervals(per_subject.sum(axis=0)).items():
        ends = np.quantile(resampled[name], _tail_probabilities(len(per_subject)))
        intervals[name] = [float(np.minimum(low, ends[0])), float(np.maximum(high, ends[1]))]
    return intervals


def delay_interval(delays: Array, subjects: Array) -> tuple[float, list[float]]:
    """The median of `delays` (n,), and its interval. Subjects and their events are weighted at random."""
    if not len(delays):
        return np.nan, [np.nan, np.nan]
    random = np.random.default_rng(0)
    order = np.argsort(delays)
    medians = []
    for _ in range(RESAMPLES // 4):
        subject_weights = random.exponential(size=subjects.max() + 1)
        cumulative = np.cumsum(subject_weights[subjects[order]] * random.exponential(size=len(order)))
        medians.append(delays[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])
    return float(np.median(delays)), np.quantile(medians, [0.025, 0.975]).tolist()


@dataclass(frozen=True)
class Marked:
    """The records that events are scored in, by name. Their `truth` has no scored time until `within`."""

    truth: Truth
    records: list[str]
    subjects: list[str]
    is_annotated: Array
    """(record,) bool. A record whose events are unknown is not scored."""

    def numbers(self, records: Iterable[str]) -> Array:
        return np.array([bisect_left(self.records, name) for name in records], int)

    def take(self, records: Iterable[str]) -> "Marked":
        kept = np.sort(self.numbers(records))
        names, subjects = ([each[number] for number in kept] for each in (self.records, self.subjects))
        return Marked(self.truth.take(kept), names, subjects, self.is_annotated[kept])

    def within(self, timeline: Timeline, window: float) -> Truth:
        """The truth, when these very records have the windows of `timeline`."""
        if timeline.weights is not None:
            return self.truth.sampled(timeline, window)
        return replace(self.truth, scored=scored_spans(timeline, window, self.truth.seconds))


class EventTally(NamedTuple):
    """Of some records in one split. The last two hold events found and false alarms (n, 2)."""

    events: pd.DataFrame
    counts: pd.DataFrame
    curve: Array
    by_chance: Array


@dataclass(frozen=True, kw_only=True)
class Detected:
    """The scores of a detector."""

    events: pd.DataFrame
    """A row per true event and per detection, as they were scored."""
    records: pd.DataFrame
    subjects: pd.DataFrame
    curve: pd.DataFrame
    """The rates at each threshold, with the rest of each split's rule as it was chosen."""
    summary: dict[str, Any]


def paired_f1(one: Detected, other: Detected) -> dict[str, Any]:
    """The `f1` of the other detector, and that of the one less it, on the subjects that both have.

    A subject has the same random weight in both. Each end also gets one event that only one detector finds.
    """
    tables = [each.subjects.set_index("subject")[list(COUNTS)] for each in (one, other)]
    counts = np.stack(
        [table.to_numpy(float) for table in tables[0].align(tables[1], "inner", axis=0)], axis=1
    )
    random = np.random.default_rng(0)
    resampled = randomly_weighted(counts, 1, random)
    extra = random.exponential(size=(RESAMPLES, 1, 1)) * np.array([[1, 0, 0, 0], [1, 1, 0, 0]])
    ends = [
        float(np.quantile(event_rates(resampled + added)["f1"] @ [1, -1], tail))
        for added, tail in zip((extra, extra[:, ::-1]), _tail_probabilities(len(counts)), strict=True)
    ]
    f1 = event_rates(counts.sum(axis=0))["f1"]
    return {"f1": float(f1[1]), "f1_difference": float(f1[0] - f1[1]), "f1_difference_interval": ends}


def tally_events(
    marked: Marked, repeat: int, detector: Detector, probabilities: Array, table: pd.DataFrame, step: float
) -> list[EventTally]:
    """For the windows (record, subject, start) of whole records, which have these `probabilities`.

    There is no tally if none of the records is annotated.
    """
    record, names = pd.factorize(table["record"])
    annotated = marked.is_annotated[marked.numbers(names)][record]
    if not annotated.any():
        return []
    marked = marked.take(table["record"][annotated].unique())
    windows = Timeline.of(table[annotated], step)
    probabilities = probabilities[annotated]
    truth = marked.within(windows, detector.window)
    detections = detector(probabilities, windows)
    events, counts = _event_tables(replace(marked, truth=truth), repeat, detections)
    confidence = detector.confidence(truth.match(detections).detections, probabilities, windows)
    events.loc[events["kind"] == "detection", "confidence"] = confidence
    # A record's shifts follow from its name, so that it does not matter which others come with it.
    shifts = [
        np.random.default_rng([repeat, *name.encode()]).random(CHANCE_SHIFTS) for name in marked.records
    ]
    by_chance = [
        _hits_and_alarms(truth, _shifted(detections, truth.seconds, s)) for s in np.transpose(shifts)
    ]
    curve = _at_each_threshold(detector, probabilities, windows, truth)
    return [EventTally(events, counts, curve, np.array(by_chance))]


def score_events(
    marked: Marked, tallies: Sequence[EventTally], without_windows: Set[str], repeats: int, whole: bool
) -> Detected:
    """Records `without_windows` count too, as all missed: those of the tested subjects, or with `whole`,
    which says that the design tests everybody, all of them."""
    tables = [(tally.events, tally.counts) for tally in tallies]
    tested = {name for tally in tallies for name in tally.counts["subject"]}
    unscored = [
        name
        for name, subject, is_annotated in zip(
            marked.records, marked.subjects, marked.is_annotated, strict=True
        )
        if name in without_windows and is_annotated and (whole or subject in tested)
    ]
    if unscored:
        tables += [_event_tables(marked.take(unscored), repeat, Spans.of([])) for repeat in range(repeats)]
    events, counts = map(pd.concat, zip(*tables, strict=True))
    return _summarise(
        events.sort_values(["repeat", "record", "onset"], ignore_index=True),
        counts.sort_values("record", kind="stable"),
        curve=sum((tally.curve for tally in tallies), np.zeros((len(THRESHOLDS), 2))),
        by_chance=sum((tally.by_chance for tally in tallies), np.zeros((CHANCE_SHIFTS, 2))),
        repeats=repeats,
    )


def _at_each_threshold(detector: Detector, probabilities: Array, windows: Timeline, truth: Truth) -> Array:
    """The events found and the false alarms (threshold, 2) at each of THRESHOLDS."""
    scores = detector.smoothed(probabilities, windows)
    counts = []
    for threshold in THRESHOLDS.tolist():
        release = threshold * detector.release / detector.threshold
        varied = replace(detector, threshold=threshold, release=release)
        counts.append(_hits_and_alarms(truth, varied.tidied(varied.runs(scores, windows))))
    return np.array(counts)


def _hits_and_alarms(truth: Truth, detections: Spans) -> tuple[int, int]:
    _, false, found = truth.match(detections)
    return int(found.sum()), int(false.sum())


def _shifted(detections: Spans, seconds: Array, shares: Array) -> Spans:
    """Each record's detections, shifted circularly by these `shares` (record,) of its `seconds`."""
    length = seconds[detections.record]
    onset = (detections.onset + shares[detections.record] * length) % length
    moved = Spans(detections.record, onset, np.minimum(onset + detections.lengths, length))
    return moved.take(np.lexsort((onset, detections.record)))


def _event_tables(marked: Marked, repeat: int, detections: Spans) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row per true event and detection, and a row of counts per record."""
    truth = marked.truth
    events = truth.events
    matched = truth.match(detections)
    names = pd.DataFrame({"record": marked.records, "subject": marked.subjects})

    def rows(spans: Spans, **columns: Any) -> pd.DataFrame:
        table = names.iloc[spans.record].assign(
            repeat=repeat, onset=spans.onset.round(6), duration=spans.lengths.round(6), **columns
        )
        return table.reindex(columns=EVENT_COLUMNS)

    outcomes = np.where(matched.found, "found", np.where(truth.is_scored, "missed", "missed: not scored"))
    true_rows = rows(events, kind="true", outcome=outcomes, delay=truth.delays(matched).round(6))
    verdicts = np.where(matched.false, "false alarm", "hit")
    detection_rows = rows(matched.detections, kind="detection", outcome=verdicts)

    def count(spans: Spans, weights: Array | None = None) -> Array:
        return np.bincount(spans.record, weights, len(names))

    return pd.concat([true_rows, detection_rows], ignore_index=True), names.assign(
        events=count(events),
        found=count(events, matched.found),
        false_alarms=count(matched.detections, matched.false),
        hours=truth.scored_seconds / 3600,
        unscored_hours=np.maximum(truth.seconds - truth.scored_seconds, 0).round(6) / 3600,
        unscored_events=count(events, ~truth.is_scored),
        true_hours=count(truth.marked, truth.marked.lengths) / 3600,
        detected_hours=count(detections, detections.lengths) / 3600,
        shared_hours=[truth.shared_seconds(detections) / 3600, *[0.0] * (len(names) - 1)],
    )


def _summarise(
    events: pd.DataFrame, counts: pd.DataFrame, curve: Array, by_chance: Array, repeats: int
) -> Detected:
    """`curve` and `by_chance` hold hits and false alarms (n, 2). Counts are averaged over the repeats."""
    total = counts.drop(columns=["record", "subject"]).sum()
    counts = counts.drop(columns="shared_hours")
    records = counts.groupby(["record", "subject"]).sum().div(repeats).reset_index()
    subjects = records.drop(columns="record").groupby("subject").sum()
    per_subject = subjects[list(COUNTS)].to_numpy()
    delays = events.dropna(subset="delay")
    subjects = subjects.assign(**event_rates(per_subject), delay=delays.groupby("subject")["delay"].median())
    for name, (low, high) in exact_intervals(per_subject).items():
        subjects[f"{name}_low"] = low
        subjects[f"{name}_high"] = high

    def pooled(hits_and_alarms: Array) -> dict[str, Array]:
        return event_rates(np.insert(hits_and_alarms, [0, 2], total[["events", "hours"]].to_numpy(), axis=1))

    rates = event_rates(per_subject.sum(axis=0))
    summary: dict[str, Any] = {name: float(value) for name, value in rates.items()}
    summary |= {f"{name}_interval": ends for name, ends in event_intervals(per_subject).items()}
    summary["delay"], summary["delay_interval"] = delay_interval(
        delays["delay"].to_numpy(), pd.factorize(delays["subject"])[0]
    )
    summary |= {
        name: _int_if_whole(total[name] / repeats) for name in (*COUNTS, "unscored_hours", "unscored_events")
    }
    with np.errstate(invalid="ignore"):
        summary["f1_by_time"] = float(
            2 * total["shared_hours"] / (total["true_hours"] + total["detected_hours"])
        )
    summary["subject_mean"] = {name: float(subjects[name].mean()) for name in RATES}
    chance = pooled(by_chance)["f1"]
    summary["chance"] = {
        "f1": float(chance.mean()),
        "f1_interval": np.quantile(chance, [0.025, 0.975]).tolist(),
    }
    subjects = subjects.reset_index()
    if repeats == 1:
        integers = dict.fromkeys(("events", "found", "false_alarms", "unscored_events"), int)
        records = records.astype(integers)
        subjects = subjects.astype(integers)
    by_threshold = pd.DataFrame({"threshold": THRESHOLDS} | pooled(curve))
    return Detected(events=events, records=records, subjects=subjects, curve=by_threshold, summary=summary)


def _int_if_whole(value: float) -> float:
    return int(value) if value == int(value) else float(value)
