"""The files that the commands leave in an output folder."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import IO, Any, TypeAlias

import pandas as pd

from tfpipe.core.documents import encode_json
from tfpipe.io.faults import with_retries
from tfpipe.io.files import BLOCK_BYTES
from tfpipe.io.folder import Folder
from tfpipe.io.locations import explained
from tfpipe.report.summary import SUMMARY_OF, FolderSummary, StudySummary
from tfpipe.workflow.spool import SpooledTable

Table: TypeAlias = pd.DataFrame | SpooledTable
SUMMARY = "summary.json"
REPORT = "report.html"
MODEL = "model.tfpipe"
OVERVIEWS = "sweep/relevance.npz"
HISTORY = "history"
"""It has a folder for each run, and one for the models."""


def model_in_history(model_id: str, ending: str = ".tfpipe") -> str:
    return f"{HISTORY}/models/{model_id}{ending}"


def opened(folder: Folder, name: str) -> IO[bytes]:
    """For a table, which may be too long for memory."""
    with explained(folder.url):
        file: IO[bytes] = with_retries(lambda: folder.fs.open(folder.path(name), "rb"))
    return file


def content_hash(folder: Folder, name: str) -> str:
    total = hashlib.sha256()
    with opened(folder, name) as file:
        while block := file.read(BLOCK_BYTES):
            total.update(block)
    return total.hexdigest()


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


def in_memory(table: Table) -> pd.DataFrame:
    return table.read() if isinstance(table, SpooledTable) else table


def write_tables(out: Folder, tables: Mapping[str, Table]) -> None:
    for name, table in tables.items():
        if isinstance(table, SpooledTable):
            table.write(out, name)
        else:
            out.write(name, table.to_csv(index=False).encode())


def write_report(out: Folder, files: Mapping[str, bytes]) -> None:
    """report.html and its figures, in place of those of an earlier run."""
    before = out.read(REPORT).decode(errors="replace") if out.exists(REPORT) else ""
    for name, content in files.items():
        out.write(name, content, durable=name == REPORT)
    out.remove(set(re.findall(r'<a href="(figures/[\w-]+\.(?:svg|csv))">', before)) - files.keys())
