"""Progress, and the lines that close a command."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TimeElapsedColumn
from rich.table import Table

from tfpipe.report.summary import Summary
from tfpipe.workflow.log import logging_to, stamped

MOST_SKIPPED = 10


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(stamped(record.getMessage()), file=sys.stderr, flush=True)


@contextmanager
def showing_progress() -> Iterator[Callable[[str, float, float], None] | None]:
    """Bars in a terminal. Anywhere else, a line with the time for each step and every ten seconds."""
    watched = sys.stderr.isatty()
    with logging_to(_Lines(logging.WARNING if watched else logging.INFO)), _bars() as show:
        yield show if watched else None


@contextmanager
def _bars() -> Iterator[Callable[[str, float, float], None]]:
    bars = Progress(
        "{task.description:18}",
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
    )
    tasks: dict[str, TaskID] = {}

    def show(activity: str, done: float, total: float) -> None:
        if activity not in tasks:
            bars.start()
            tasks[activity] = bars.add_task(activity)
        bars.update(tasks[activity], completed=done, total=total)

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


def print_summary(summary: Summary) -> None:
    print(summary.counts())
    for item in summary.skipped[:MOST_SKIPPED]:
        print(f"Skipped {item.record}: {item.reason}")
    if len(summary.skipped) > MOST_SKIPPED:
        print(f"Skipped {len(summary.skipped) - MOST_SKIPPED} more.")
    if dropped := summary.dropped_segments:
        print("Segments dropped: " + ", ".join(f"{count:,} ({why})" for why, count in dropped.items()))
    for note in summary.notes:
        print(f"Note: {note}")
    if summary.headline:
        print()
        print_table(summary.headline[0], summary.headline[1:])
        print()
    for warning in summary.warnings:
        print(f"Warning: {warning}")
    print(summary.whereabouts())
