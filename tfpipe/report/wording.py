"""Figures and warnings in words, as the report, the terminal and Prefect all show them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.io.text import some
from tfpipe.report.summary import BadChannel, Scores
from tfpipe.segments.quality import GOOD, VERDICTS

METRICS = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "macro_f1": "macro F1",
    "kappa": "kappa",
    "roc_auc": "ROC area",
}
DIAGNOSTIC = {
    "prevalence": "prevalence",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "precision": "positive predictive value",
    "npv": "negative predictive value",
    "roc_auc": "ROC area",
    "calibration_slope": "calibration slope",
    "calibration_intercept": "calibration intercept",
}
SERIOUS = 0.1
"""A channel that is bad in this share of a record's segments gets a warning, and otherwise a note."""
MOST_FAULTS = 24


def as_figure(value: float | None, metric: str) -> str:
    """Accuracies are percentages, and the others plain numbers, as papers give them."""
    if value is None or value != value:
        return "–"
    return f"{value:.1%}" if metric.endswith("accuracy") else f"{value:.3f}"


def as_range(ends: Sequence[float | None], metric: str) -> str:
    return " to ".join(as_figure(end, metric) for end in ends)


def event_figures(scores: dict[str, Any]) -> list[list[str]]:
    """The name, the value and the interval of each score by event."""
    forms = {
        "f1": ("F1", "{:.3f}"),
        "sensitivity": ("sensitivity", "{:.1%}"),
        "precision": ("precision", "{:.1%}"),
        "false_alarms_per_day": ("false alarms a day", "{:,.1f}"),
        "delay": ("median delay", "{:,.1f} s"),
    }

    def shown(value: float | None, form: str) -> str:
        return "–" if value is None or value != value else form.format(value)

    return [
        [name, shown(scores[key], form), " to ".join(shown(end, form) for end in scores[f"{key}_interval"])]
        for key, (name, form) in forms.items()
    ]


def like_chance(scores: Scores, chance: Scores, metric: str) -> list[str]:
    """A warning, unless the interval of the metric lies above chance."""
    low, high = scores.interval(metric)
    if not low <= chance[metric]:  # also where it has no value
        return []
    ends = as_range((low, high), metric)
    level = as_figure(chance[metric], metric)
    relation = "includes" if high >= chance[metric] else "lies below"
    return [
        f"The 95% interval of {METRICS[metric]}, {ends}, {relation} chance ({level}). "
        "These data do not show that the classes can be told apart."
    ]


def bad_channels(verdict_counts: Mapping[str, Array], channels: Sequence[str]) -> list[BadChannel]:
    """An item for each record, channel and fault, from each record's segments by (channel, verdict)."""
    return [
        BadChannel(
            record=record,
            channel=channels[channel],
            fault=VERDICTS[verdict],
            segments=int(counts[channel, verdict]),
            of=int(counts[channel].sum()),
        )
        for record, counts in sorted(verdict_counts.items())
        for channel, verdict in np.argwhere(counts)
        if verdict != GOOD
    ]


def channel_remarks(bad: list[BadChannel], consequence: str) -> tuple[list[str], list[str]]:
    """Notes on the channels that are bad now and then, and warnings on the others."""
    rare = [item for item in bad if item.segments < SERIOUS * item.of]
    serious = [item for item in bad if item.segments >= SERIOUS * item.of]
    return (
        _channel_lines("Channels that are bad now and then", rare, consequence),
        _channel_lines("Bad channels", serious, consequence),
    )


def _channel_lines(heading: str, bad: list[BadChannel], consequence: str) -> list[str]:
    records: dict[str, list[str]] = {}
    for item in bad:
        records.setdefault(f"{item.channel} is {item.fault}", []).append(item.record)
    parts = [f"{fault} in {some(names, 3)}" for fault, names in records.items()]
    if len(parts) > MOST_FAULTS:
        parts[MOST_FAULTS:] = [f"and {len(parts) - MOST_FAULTS} more"]
    return [f"{heading}: {'; '.join(parts)}. {consequence}".strip()] if parts else []
