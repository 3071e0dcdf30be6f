"""The scores by event of a study that detects events, overall and per subject, with their 95% intervals.

An interval is the wider of two. One weights the subjects at random, as they differ. The other is exact for
independent events, and keeps a doubt where there are few subjects, or where all were right.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tfpipe.core.arrays import Array
from tfpipe.evaluate.folds import Design
from tfpipe.evaluate.metrics import RESAMPLES
from tfpipe.learn.decide.events import THRESHOLDS, Detector, Spans, Truth
from tfpipe.learn.decide.timeline import Timeline

COUNTS = ("events", "found", "false_alarms", "hours")
RATES = ("f1", "sensitivity", "precision", "false_alarms_per_day")


def event_rates(counts: Array) -> dict[str, Array]:
    """From COUNTS along the last axis. A rate of nothing is NaN."""
    events, found, false, hours = np.moveaxis(np.asarray(counts, float), -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = (
            2 * found / (events + found + false),
            found / events,
            found / (found + false),
            24 * false / hours,
        )
    return dict(zip(RATES, rates, strict=True))


def _binomial(right: Array, wrong: Array) -> Array:
    """Clopper and Pearson's."""
    low = np.where(right > 0, special.betaincinv(np.maximum(right, 1e-9), wrong + 1, 0.025), 0)
    high = np.where(wrong > 0, special.betaincinv(right + 1, np.maximum(wrong, 1e-9), 0.975), 1)
    return np.where(right + wrong > 0, [low, high], np.nan)


def exact_intervals(counts: Array) -> dict[str, Array]:
    """The two ends (2, ...) of each rate, for events that are independent."""
    events, found, false, hours = np.moveaxis(np.asarray(counts, float), -1, 0)
    jaccard = _binomial(found, events - found + false)
    alarms = (
        np.where(false > 0, special.gammaincinv(np.maximum(false, 1e-9), 0.025), 0),
        special.gammaincinv(false + 1, 0.975),
    )
    ends = (
        2 * jaccard / (1 + jaccard),
        _binomial(found, events - found),
        _binomial(found, false),
        24 * np.array(alarms) / np.where(hours > 0, hours, np.nan),
    )
    return dict(zip(RATES, ends, strict=True))


def _tails(subjects: int) -> Array:
    """Percentiles of few subjects lie too close together. These are widened as Student's t is."""
    spread = special.stdtrit(max(subjects - 1, 1), 0.025) * np.sqrt((subjects + 1) / max(subjects - 1, 1))
    return np.asarray(special.ndtr([spread, -spread]))


def event_intervals(per_subject: Array) -> dict[str, list[float]]:
    """For the pooled rates of the counts (subject, COUNTS)."""
    kinds, alike = np.unique(per_subject, axis=0, return_counts=True)
    drawn = event_rates(np.random.default_rng(0).gamma(alike, size=(RESAMPLES, len(alike))) @ kinds)
    found = {}
    for name, (low, high) in exact_intervals(per_subject.sum(axis=0)).items():
        ends = np.quantile(drawn[name], _tails(len(per_subject)))
        found[name] = [float(np.minimum(low, ends[0])), float(np.maximum(high, ends[1]))]
    return found


def delay_interval(delays: Array, subjects: Array) -> tuple[float, list[float]]:
    """The median of `delays` (n,), and its interval. Subjects and their events are weighted at random."""
    if not len(delays):
        return np.nan, [np.nan, np.nan]
    random, order = np.random.default_rng(0), np.argsort(delays)
    medians = []
    for _ in range(RESAMPLES // 4):
        weights = np.cumsum(
            random.exponential(size=subjects.max() + 1)[subjects[order]] * random.exponential(size=len(order))
        )
        medians.append(delays[order[np.searchsorted(weights, weights[-1] / 2)]])
    return float(np.median(delays)), np.quantile(medians, [0.025, 0.975]).tolist()


SHIFTS = 50
EVENT_COLUMNS = ["record", "subject", "repeat", "onset", "duration", "kind", "outcome", "confidence", "delay"]


@dataclass(frozen=True)
class Marked:
    """The records that events are scored in. Those of the timeline come first; the others have no window."""

    truth: Truth
    records: list[str]
    subjects: list[str]
    is_annotated: Array
    """(record,): one whose events are unknown is not scored."""


@dataclass(frozen=True)
class Detected:
    events: pd.DataFrame
    """A row per true event and per detection, as they were scored."""
    records: pd.DataFrame
    subjects: pd.DataFrame
    curve: pd.DataFrame
    """The rates at each threshold, with the rest of each split's rule as it was chosen."""
    summary: dict[str, Any]


def score_events(
    marked: Marked,
    design: Design,
    timeline: Timeline,
    detectors: Sequence[tuple[Detector, Array]],
    whole: bool,
) -> Detected:
    """With `whole`, the design tests everybody, and so also the records that gave no window."""
    tables, counts = [], []
    curve, by_chance = np.zeros((len(THRESHOLDS), 2)), np.zeros((SHIFTS, 2))
    for split, (detector, probabilities) in zip(design.splits, detectors, strict=True):
        rows = design.held_out(split)
        known = marked.is_annotated[timeline.record[rows]]
        if not known.any():
            continue
        records, own, probabilities = (
            np.unique(timeline.record[rows[known]]),
            timeline.take(rows[known]),
            probabilities[known],
        )
        truth, detections = marked.truth.take(records), detector(probabilities, own)
        table, counted = _tables(marked, records, split.repeat, detections)
        scored = table["kind"] == "detection"
        table.loc[scored, "confidence"] = detector.confidence(
            truth.match(detections).detections, probabilities, own
        )
        tables.append(table)
        counts.append(counted)
        scores = detector.smoothed(probabilities, own)
        for place, threshold in enumerate(THRESHOLDS.tolist()):
            rule = replace(
                detector, threshold=threshold, release=threshold * detector.release / detector.threshold
            )
            curve[place] += _hits_and_alarms(truth, rule.tidied(rule.runs(scores, own)))
        random = np.random.default_rng(len(tables))
        by_chance += [
            _hits_and_alarms(truth, _shifted(detections, truth.seconds, random)) for _ in range(SHIFTS)
        ]
    tested = {name for table in counts for name in table["subject"]}
    lost = np.arange(timeline.record.max() + 1, len(marked.records))
    lost = lost[
        marked.is_annotated[lost]
        & np.array([whole or marked.subjects[each] in tested for each in lost], bool)
    ]
    repeats = design.splits[-1].repeat + 1
    for repeat in range(repeats) if len(lost) else ():
        table, counted = _tables(marked, lost, repeat, Spans.of([]))
        tables.append(table)
        counts.append(counted)
    events = pd.concat(tables).sort_values(["repeat", "record", "onset"], ignore_index=True)
    return _summed_up(events, pd.concat(counts), curve, by_chance, repeats)


def _hits_and_alarms(truth: Truth, detections: Spans) -> tuple[int, int]:
    _, false, found = truth.match(detections)
    return int(found.sum()), int(false.sum())


def _shifted(detections: Spans, seconds: Array, random: np.random.Generator) -> Spans:
    """Each record's detections, all moved by one random time round the record."""
    length = seconds[detections.record]
    onset = (detections.onset + random.random(len(seconds))[detections.record] * length) % length
    moved = Spans(detections.record, onset, np.minimum(onset + detections.lengths, length))
    return moved.take(np.lexsort((onset, detections.record)))


def _tables(
    marked: Marked, records: Array, repeat: int, detections: Spans
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The events of some records, and their counts."""
    truth = marked.truth.take(records)
    matched, events = truth.match(detections), truth.events
    names = pd.DataFrame(
        {
            "record": [marked.records[each] for each in records],
            "subject": [marked.subjects[each] for each in records],
        }
    )

    def rows(spans: Spans, **columns: Any) -> pd.DataFrame:
        own = names.iloc[spans.record].assign(
            repeat=repeat, onset=spans.onset.round(6), duration=spans.lengths.round(6), **columns
        )
        return own.reindex(columns=EVENT_COLUMNS)

    outcomes = np.where(matched.found, "found", np.where(truth.is_scored, "missed", "missed: not scored"))
    true = rows(events, kind="true", outcome=outcomes, delay=truth.delays(matched).round(6))
    found = rows(matched.detections, kind="detection", outcome=np.where(matched.false, "false alarm", "hit"))

    def count(spans: Spans, weights: Array | None = None) -> Array:
        return np.bincount(spans.record, weights, len(records))

    return pd.concat([true, found], ignore_index=True), names.assign(
        events=count(events),
        found=count(events, matched.found),
        false_alarms=count(matched.detections, matched.false),
        hours=truth.scored_seconds / 3600,
        unscored_hours=np.maximum(truth.seconds - truth.scored_seconds, 0).round(6) / 3600,
        unscored_events=count(events, ~truth.is_scored),
        true_hours=count(truth.marked, truth.marked.lengths) / 3600,
        detected_hours=count(detections, detections.lengths) / 3600,
        shared_hours=[truth.shared_seconds(detections) / 3600, *[0.0] * (len(records) - 1)],
    )


def _summed_up(
    events: pd.DataFrame, counts: pd.DataFrame, curve: Array, by_chance: Array, repeats: int
) -> Detected:
    """Repeats test the same events again, so counts are means over them."""
    total = counts.drop(columns=["record", "subject"]).sum()
    counts = counts.drop(columns="shared_hours")
    records = counts.groupby(["record", "subject"]).sum().div(repeats).reset_index()
    subjects = records.drop(columns="record").groupby("subject").sum()
    per_subject = subjects[list(COUNTS)].to_numpy()
    delays = events.dropna(subset="delay")
    subjects = subjects.assign(**event_rates(per_subject), delay=delays.groupby("subject")["delay"].median())
    for name, (low, high) in exact_intervals(per_subject).items():
        subjects[f"{name}_low"], subjects[f"{name}_high"] = low, high

    def pooled(hits_and_alarms: Array) -> dict[str, Array]:
        return event_rates(np.insert(hits_and_alarms, [0, 2], total[["events", "hours"]].to_numpy(), axis=1))

    summary: dict[str, Any] = event_rates(per_subject.sum(axis=0))
    summary = {name: float(value) for name, value in summary.items()}
    summary |= {f"{name}_interval": ends for name, ends in event_intervals(per_subject).items()}
    summary["delay"], summary["delay_interval"] = delay_interval(
        delays["delay"].to_numpy(), pd.factorize(delays["subject"])[0]
    )
    summary |= {
        name: _whole(total[name] / repeats) for name in (*COUNTS, "unscored_hours", "unscored_events")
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
    for table in (records, subjects):
        for name in ("events", "found", "false_alarms", "unscored_events") if repeats == 1 else ():
            table[name] = table[name].astype(int)
    return Detected(
        events, records, subjects, pd.DataFrame({"threshold": THRESHOLDS} | pooled(curve)), summary
    )


def _whole(value: float) -> float:
    return int(value) if value == int(value) else float(value)
