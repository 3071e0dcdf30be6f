"""Progress bars, and the lines that close a command."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TimeElapsedColumn
from rich.table import Table

MOST_SKIPPED = 10


@contextmanager
def progress_bars() -> Iterator[Callable[[str, float, float], None]]:
    bars = Progress(
        "{task.description:18}",
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
    )
    tasks: dict[str, TaskID] = {}

    def show(stage: str, done: float, total: float) -> None:
        if stage not in tasks:
            bars.start()
            tasks[stage] = bars.add_task(stage)
        bars.update(tasks[stage], completed=done, total=total)

    try:
        yield show
    finally:
        if tasks:
            bars.stop()


def print_table(headings: list[str], rows: Iterable[Iterable[object]]) -> None:
    table = Table(box=None, pad_edge=False, show_header=any(headings))
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 200
    console.print(table)


def print_summary(summary: dict[str, Any]) -> None:
    """A command's summary may have `headline`: rows of texts, the first of which are the headings."""
    print(counts_of(summary))
    skipped = summary["skipped"]
    for item in skipped[:MOST_SKIPPED]:
        print(f"Skipped {item['record']}: {item['reason']}")
    if len(skipped) > MOST_SKIPPED:
        print(f"Skipped {len(skipped) - MOST_SKIPPED} more.")
    if dropped := summary["dropped_segments"]:
        print("Segments dropped: " + ", ".join(f"{count:,} ({why})" for why, count in dropped.items()))
    for note in summary["notes"]:
        print(f"Note: {note}")
    if headline := summary.get("headline"):
        print()
        print_table(headline[0], headline[1:])
        print()
    for warning in summary["warnings"]:
        print(f"Warning: {warning}")
    print(whereabouts(summary))


def counts_of(summary: dict[str, Any]) -> str:
    counts = "{records:,} records, {segments:,} segments ({computed:,} computed, {reused:,} reused"
    return f"{counts.format(**summary)}, {len(summary['skipped'])} skipped) in {summary['seconds']} s"


def whereabouts(summary: dict[str, Any]) -> str:
    if "store" not in summary:
        return "Wrote " + ", ".join(summary["files"])
    return (
        f"Report: {summary['out']}/report.html" if summary.get("headline") else f"Store: {summary['store']}"
    )
