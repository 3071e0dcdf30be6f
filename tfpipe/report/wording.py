"""The lines that sum up a run, for the terminal and for Prefect."""

from typing import Any


def counts_of(summary: dict[str, Any]) -> str:
    counts = "{records:,} records, {segments:,} segments ({computed:,} computed, {reused:,} reused"
    return f"{counts.format(**summary)}, {len(summary['skipped'])} skipped) in {summary['seconds']} s"


def whereabouts(summary: dict[str, Any]) -> str:
    if "store" not in summary:
        return "Wrote " + ", ".join(summary["files"])
    return (
        f"Report: {summary['out']}/report.html" if summary.get("headline") else f"Store: {summary['store']}"
    )
