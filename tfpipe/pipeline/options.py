"""Where and on what a study runs: the flags of the command line, and the arguments of the functions."""

import os
from dataclasses import dataclass

Place = str | os.PathLike[str]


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
