"""summary.json, which every command writes, and the tables that go with it."""

import json
import math
import platform
import re
import time
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

import tfpipe
from tfpipe.io.folder import Folder
from tfpipe.report.wording import bad_channels, channel_remarks, counts_of
from tfpipe.segments.quality import ChannelNorms
from tfpipe.workflow.ingest.update import Ingested, Update
from tfpipe.workflow.job import HISTORY, Job

Summary = dict[str, Any]
SUMMARY = "summary.json"
LIBRARIES = ("numpy", "scipy", "scikit-learn", "lightgbm", "dask", "xarray", "zarr")


def _update_summary(job: Job, update: Update) -> Summary:
    study = job.study.model_dump(mode="json", exclude_defaults=True, exclude={"archive": {"study_folder"}})
    study["representations"] = {n: {"kind": r.kind, **r.options} for n, r in update.representations.items()}
    return {
        "study": job.name,
        "command": job.command,
        "records": len(update.records),
        "segments": 0,
        "computed": update.computed,
        "reused": len(update.records) - update.computed,
        "removed": len(update.removed),
        "absent": [{"record": name, "since": day} for name, day in sorted(update.absent.items())],
        "skipped": _listed(update.skipped),
        "dropped_segments": {},
        "notes": list(update.notes),
        "warnings": list(update.warnings),
        "layout": update.layout.model_dump(mode="json"),
        "modality": update.modality,
        "estimate": {"disk_mb": update.estimate.disk // 10**6, "worker_mb": update.estimate.memory // 10**6},
        "out": job.out.url,
        "store": job.store.url,
        "settings": study,
        "versions": {"tfpipe": tfpipe.__version__, "python": platform.python_version()}
        | {name: version(name) for name in LIBRARIES},
    }


def _listed(reasons: dict[str, str]) -> list[dict[str, str]]:
    return [{"record": name, "reason": why} for name, why in sorted(reasons.items())]


def dry_run_summary(job: Job, update: Update, segments: int) -> Summary:
    return _finished(job, _update_summary(job, update) | {"segments": segments, "dry_run": True})


def ingestion_summary(
    job: Job, ingested: Ingested, used: pd.DataFrame | None = None, of_bad_channels: str = ""
) -> Summary:
    """`used` holds the segments that the command went on to use, where those are not all.

    `of_bad_channels` is a sentence on what the command does about them.
    """
    used, summary = ingested.table if used is None else used, _update_summary(job, ingested)
    unlabelled = dict.fromkeys(
        ingested.records - set(used["record"].tolist()), "It has no label. Its cubes are in the store."
    )
    dropped = ingested.dropped | ({"unlabelled": extra} if (extra := len(ingested.table) - len(used)) else {})
    verdicts = ChannelNorms.of(ingested.quality).verdicts(ingested.quality)
    bad = bad_channels(ingested.table["record"].tolist(), verdicts, ingested.layout.channels)
    notes, warnings = channel_remarks(bad, of_bad_channels)
    return summary | {
        "records": int(used["record"].nunique()),
        "segments": len(used),
        "features_computed": ingested.features_computed,
        "skipped": _listed(ingested.skipped | unlabelled),
        "dropped_segments": dropped,
        "bad_channels": bad,
        "notes": summary["notes"] + notes,
        "warnings": summary["warnings"] + warnings,
        "history": job.history,
    }


def _finished(job: Job, summary: Summary) -> Summary:
    plain: Summary = _plain(summary | {"seconds": round(time.monotonic() - job.started, 1)})
    return plain


def encode_json(document: dict[str, Any]) -> bytes:
    return json.dumps(_plain(document), indent=2).encode() + b"\n"


def read_json(folder: Folder, name: str) -> dict[str, Any]:
    """Empty if the file is missing, or is none of ours."""
    try:
        document = json.loads(folder.read(name))
    except (FileNotFoundError, ValueError):
        return {}
    return document if isinstance(document, dict) else {}


def write_summary(job: Job, summary: Summary) -> Summary:
    """Write it, last of a command's files, and return what was written.

    `ingest` and `features` leave the summary.json of any other command, which belongs to the report beside
    it.
    """
    summary, earlier = _finished(job, summary), read_json(job.out, SUMMARY)
    if earlier and "history" not in earlier:  # of version 0.1, which kept none
        job.out.write(f"{HISTORY}/earlier/{SUMMARY}", encode_json(earlier), like=SUMMARY)
    for warning in summary["warnings"]:
        job.log.keep(f"Warning: {warning}")
    job.out.write(f"{job.history}/{SUMMARY}", encode_json(summary), like=SUMMARY)
    if has_no_report := job.command in ("ingest", "features"):
        job.out.write(f"{job.command}.json", encode_json(summary))
    if not has_no_report or "headline" not in earlier:
        job.out.write(SUMMARY, encode_json(summary))
    job.log.keep(counts_of(summary))
    return summary


def write_table(job: Job, name: str, table: pd.DataFrame) -> None:
    job.out.write(name, table.to_csv(index=False).encode())


def write_report(out: Folder, files: Mapping[str, bytes]) -> None:
    """report.html and its figures, in place of those of an earlier run."""
    before = out.read("report.html").decode(errors="replace") if out.exists("report.html") else ""
    for name, content in files.items():
        out.write(name, content, durable=name == "report.html")
    out.remove(set(re.findall(r'<a href="(figures/[\w-]+\.(?:svg|csv))">', before)) - files.keys())


def _plain(value: Any) -> Any:
    """As JSON can hold it. NaN becomes null."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
