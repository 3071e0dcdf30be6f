"""Where and on what a study runs: the flags of the command line, and the arguments of the functions."""

import os
from dataclasses import dataclass
from pathlib import PurePath

from tfpipe.io.locations import absolute

Place = str | os.PathLike[str]
SCHEDULED_SETTLE = 10.0
"""Nobody waits for a scheduled run, so it can watch new files for longer."""


@dataclass(frozen=True)
class Options:
    root: Place | None = None
    out: Place | None = None
    store: Place | None = None
    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None
    settle: float = 2.0
    """Seconds. A file that was changed so recently is watched, and skipped if it changes again."""
    subjects: Place | None = None
    """For `predict`: a table that gives each record's subject."""


def default_out(study: Place) -> str:
    return absolute(f"out/{PurePath(study).stem}")
