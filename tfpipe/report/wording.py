"""The lines that sum up a run, for the terminal and for Prefect."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.io.text import some
from tfpipe.segments.quality import VERDICTS

METRICS = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "macro_f1": "macro F1",
    "kappa": "kappa",
    "roc_auc": "ROC area",
}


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


def like_chance(scores: dict[str, Any], chance: dict[str, float], metric: str) -> list[str]:
    """A warning, unless the interval of the metric lies above chance."""
    low, high = scores[f"{metric}_interval"]
    if not low <= chance[metric]:
        return []
    ends, level = as_range((low, high), metric), as_figure(chance[metric], metric)
    relation = "includes" if high >= chance[metric] else "lies below"
    return [
        f"The 95% interval of {METRICS[metric]}, {ends}, {relation} chance ({level}). "
        "These data do not show that the classes can be told apart."
    ]


def counts_of(summary: dict[str, Any]) -> str:
    counts = "{records:,} records, {segments:,} segments ({computed:,} computed, {reused:,} reused"
    counts += f", {len(summary['skipped'])} skipped" + (
        ", {removed:,} removed" if summary.get("removed") else ""
    )
    line = f"{counts.format(**summary)})"
    return f"A run would have about {line}" if summary.get("dry_run") else f"{line} in {summary['seconds']} s"


def whereabouts(summary: dict[str, Any]) -> str:
    if summary.get("dry_run"):
        disk, memory = summary["estimate"]["disk_mb"], summary["estimate"]["worker_mb"]
        needs = f", and a worker would need about {memory:,} MB" if memory else ""
        return f"The store would grow by about {disk:,} MB{needs}. This was a dry run: nothing was changed."
    if "files" in summary:
        return "Wrote " + ", ".join(summary["files"])
    return (
        f"Report: {summary['out']}/report.html" if summary.get("headline") else f"Store: {summary['store']}"
    )


SERIOUS = 0.1
"""A channel that is bad in this share of a record's segments gets a warning, and otherwise a note."""


def bad_channels(records: Sequence[str], verdicts: Array, channels: Sequence[str]) -> list[dict[str, Any]]:
    """An item for each record, channel and fault, from `records` (n,) and `verdicts` (n, channel)."""
    segment, channel = np.nonzero(verdicts)
    names = pd.Series(records, dtype=object)
    table = {"record": names.to_numpy()[segment], "channel": channel, "fault": verdicts[segment, channel]}
    sizes = names.value_counts().to_dict()
    return [
        {
            "record": name,
            "channel": channels[place],
            "fault": VERDICTS[fault],
            "segments": n,
            "of": sizes[name],
        }
        for (name, place, fault), n in pd.DataFrame(table).groupby(list(table)).size().items()
    ]


def channel_remarks(found: list[dict[str, Any]], consequence: str) -> tuple[list[str], list[str]]:
    """Notes and warnings on what `bad_channels` found."""
    remarks: tuple[list[str], list[str]] = [], []
    for serious, heading in enumerate(("Channels that are bad now and then", "Bad channels")):
        records: dict[str, list[str]] = {}
        for item in found:
            if (item["segments"] >= SERIOUS * item["of"]) == serious:
                records.setdefault(f"{item['channel']} is {item['fault']}", []).append(item["record"])
        parts = [f"{fault} in {some(names, 3)}" for fault, names in records.items()]
        more = f"; and {len(parts) - 24} more" * (len(parts) > 24)
        remarks[serious].extend(
            [f"{heading}: {'; '.join(parts[:24])}{more}. {consequence}".strip()] * bool(parts)
        )
    return remarks
