"""What a run leaves in Prefect: its counts, its headline and the files that it skipped."""

import re
from collections.abc import Sequence

from prefect.artifacts import create_markdown_artifact

from tfpipe.report.summary import Summary

MOST_SKIPPED = 200


def _table(rows: Sequence[Sequence[str]]) -> str:
    """Markdown. The first row holds the headings."""
    escaped = [
        [re.sub(r"([\\|*<\[`])", r"\\\1", " ".join(str(cell).split())) for cell in row] for row in rows
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in (escaped[0], ["---"] * len(rows[0]), *escaped[1:]))


def leave_artifact(title: str, summary: Summary) -> None:
    """Runs with one title are the versions of one artifact."""
    parts = [f"# {title}", summary.counts()]
    if headline := summary.headline:
        parts.append(_table(headline))
    parts += [f"**Warning:** {warning}" for warning in summary.warnings]
    parts += [f"Note: {note}" for note in summary.notes]
    if skipped := [[item.record, item.reason] for item in summary.skipped]:
        parts.append(_table([["skipped", "reason"], *skipped[:MOST_SKIPPED]]))
    if len(skipped) > MOST_SKIPPED:
        parts.append(f"Skipped {len(skipped) - MOST_SKIPPED:,} more.")
    parts.append(summary.whereabouts())
    key = "-".join(re.findall(r"[a-z0-9]+", title.lower()))
    create_markdown_artifact("\n\n".join(parts), key, summary.counts())
