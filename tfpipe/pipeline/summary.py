"""summary.json, which every command writes, and the tables that go with it."""

import json
import math
import platform
import time
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

import tfpipe
from tfpipe.pipeline.ingest.update import Ingested
from tfpipe.pipeline.job import Job

Summary = dict[str, Any]
LIBRARIES = ("numpy", "scipy", "scikit-learn", "lightgbm", "dask", "xarray", "zarr")


def ingestion_summary(job: Job, ingested: Ingested, used: pd.DataFrame | None = None) -> dict[str, Any]:
    """`used` holds the segments that the command went on to use, where those are not all."""
    used = ingested.table if used is None else used
    stored = set(ingested.table["record"].tolist())
    unlabelled = dict.fromkeys(
        stored - set(used["record"].tolist()), "It has no label. Its cubes are in the store."
    )
    dropped = ingested.dropped | ({"unlabelled": extra} if (extra := len(ingested.table) - len(used)) else {})
    study = job.study.model_dump(mode="json", exclude_defaults=True, exclude={"archive": {"study_folder"}})
    study["representations"] = {n: {"kind": r.kind, **r.options} for n, r in ingested.representations.items()}
    return {
        "study": job.name,
        "records": int(used["record"].nunique()),
        "segments": len(used),
        "computed": ingested.computed,
        "reused": len(stored) - ingested.computed,
        "features_computed": ingested.features_computed,
        "skipped": [
            {"record": name, "reason": why} for name, why in sorted((ingested.skipped | unlabelled).items())
        ],
        "dropped_segments": dropped,
        "notes": ingested.notes,
        "warnings": [],
        "layout": ingested.layout.model_dump(mode="json"),
        "modality": ingested.modality,
        "estimate": {
            "disk_mb": ingested.estimate.disk // 10**6,
            "worker_mb": ingested.estimate.memory // 10**6,
        },
        "out": job.out.url,
        "store": job.store.url,
        "settings": study,
        "versions": {"tfpipe": tfpipe.__version__, "python": platform.python_version()}
        | {name: version(name) for name in LIBRARIES},
    }


def write_summary(job: Job, summary: dict[str, Any]) -> dict[str, Any]:
    """Write it, last of a command's files, and return what was written."""
    plain: dict[str, Any] = _plain(summary | {"seconds": round(time.monotonic() - job.started, 1)})
    job.out.write("summary.json", json.dumps(plain, indent=2).encode() + b"\n")
    return plain


def write_table(job: Job, name: str, table: pd.DataFrame) -> None:
    job.out.write(name, table.to_csv(index=False).encode())


def _plain(value: Any) -> Any:
    """As JSON can hold it. NaN becomes null."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
