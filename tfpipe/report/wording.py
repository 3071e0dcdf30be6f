"""The lines that sum up a run, for the terminal and for Prefect."""

from typing import Any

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


def counts_of(summary: dict[str, Any]) -> str:
    counts = "{records:,} records, {segments:,} segments ({computed:,} computed, {reused:,} reused"
    return f"{counts.format(**summary)}, {len(summary['skipped'])} skipped) in {summary['seconds']} s"


def whereabouts(summary: dict[str, Any]) -> str:
    if "store" not in summary:
        return "Wrote " + ", ".join(summary["files"])
    return (
        f"Report: {summary['out']}/report.html" if summary.get("headline") else f"Store: {summary['store']}"
    )
