"""The files that the commands leave in an output folder."""

import json
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from tfpipe.core.documents import encode_json
from tfpipe.io.folder import Folder
from tfpipe.report.summary import SUMMARY_OF, FolderSummary, StudySummary

SUMMARY = "summary.json"
REPORT = "report.html"
MODEL = "model.tfpipe"
OVERVIEWS = "sweep/relevance.npz"
HISTORY = "history"
"""It has a folder for each run, and one for the models."""


def model_in_history(model_id: str, ending: str = ".tfpipe") -> str:
    return f"{HISTORY}/models/{model_id}{ending}"


def read_json(folder: Folder, name: str) -> dict[str, Any]:
    """Empty if the file is missing, or is none of ours."""
    try:
        document = json.loads(folder.read(name))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return document if isinstance(document, dict) else {}


def read_summary(out: Folder, name: str = SUMMARY) -> FolderSummary | None:
    """That of an earlier run. It may lack keys that later releases have added."""
    values = read_json(out, name)
    return SUMMARY_OF.get(values["command"], StudySummary).parse(values) if "command" in values else None


def write_summary(out: Folder, summary: FolderSummary) -> None:
    """`ingest` and `features` leave the summary.json of other commands, which belongs to their report."""
    earlier = read_json(out, SUMMARY)
    content = encode_json(summary)
    if earlier and "history" not in earlier:  # the first release kept none
        out.write(f"{HISTORY}/earlier/{SUMMARY}", encode_json(earlier), like=SUMMARY)
    out.write(f"{summary.history}/{SUMMARY}", content, like=SUMMARY)
    if not summary.headline:
        out.write(f"{summary.command}.json", content)
    if summary.headline or "headline" not in earlier:
        out.write(SUMMARY, content)


def write_tables(out: Folder, tables: Mapping[str, pd.DataFrame]) -> None:
    for name, table in tables.items():
        out.write(name, table.to_csv(index=False).encode())


def write_report(out: Folder, files: Mapping[str, bytes]) -> None:
    """report.html and its figures, in place of those of an earlier run."""
    before = out.read(REPORT).decode(errors="replace") if out.exists(REPORT) else ""
    for name, content in files.items():
        out.write(name, content, durable=name == REPORT)
    out.remove(set(re.findall(r'<a href="(figures/[\w-]+\.(?:svg|csv))">', before)) - files.keys())
