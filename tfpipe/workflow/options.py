"""Where and on what a study runs: the flags of the command line, and the arguments of the functions."""

import math
import os
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from tfpipe.core.errors import InputError, TooManySkipped
from tfpipe.io.locations import absolute
from tfpipe.report.summary import Summary
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.cluster.inline import Inline

PathLike = str | os.PathLike[str]
ANNOTATIONS = ("tsv", "edf", "both", "none")
SCHEDULED_SETTLE = 10.0
"""Nobody waits for a scheduled run, so it can watch new files for longer."""


@dataclass(frozen=True)
class Options:
    root: PathLike | None = None
    out: PathLike | None = None
    store: PathLike | None = None
    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None
    settle: float = 2.0
    """Seconds. A file that was changed so recently is watched, and skipped if it changes again."""
    subjects: PathLike | None = None
    """For `predict`: a table that gives each record's subject."""
    dry_run: bool = False
    accept_changes: bool = False
    max_skipped: float | None = None
    """The share of the records that may be skipped before the command fails."""
    dashboard: bool = False
    sample_rate: float | None = None
    """For `predict`: Hz, for files that store none."""
    annotations: str = "both"
    """For `predict` with a detector: one of ANNOTATIONS."""
    cluster: bool = True
    """Without one, the work is done in this process."""
    security: Any = None
    """Dask's TLS settings for `scheduler`, where they are not those of its configuration."""
    site: str | None = None
    """For `predict` with a harmonised model: where all the recordings are from."""

    def __post_init__(self) -> None:
        if self.annotations not in ANNOTATIONS:
            raise InputError(f"--annotations is '{self.annotations}'. Choose from: {', '.join(ANNOTATIONS)}.")
        if self.sample_rate is not None and not 0 < self.sample_rate < math.inf:
            raise InputError(
                f"--sample-rate is {self.sample_rate:g}. Give the samples a second, such as 250."
            )
        if self.max_skipped is not None and not 0 <= self.max_skipped <= 1:
            raise InputError(
                f"--max-skipped is {self.max_skipped:g}. Give a share from 0 to 1, such as 0.05."
            )

    def open_cluster(self) -> Cluster:
        if not self.cluster:
            return Inline(memory_limit=self.memory_limit)
        return Cluster(self.workers, self.memory_limit, self.scheduler, self.dashboard, self.security)

    def excess_skipped(self, summary: Summary) -> str | None:
        """A sentence, if the command skipped more than `max_skipped`."""
        skipped = summary.skipped
        total = summary.records + len(skipped)
        if self.max_skipped is None or len(skipped) <= self.max_skipped * total + 1e-9:
            return None
        return (
            f"{len(skipped):,} of {total:,} records were skipped, and --max-skipped allows "
            f"{100 * self.max_skipped:g}%. {skipped[0].record}: {skipped[0].reason}"
        )

    def require_few_skipped(self, summary: Summary) -> None:
        if excess := self.excess_skipped(summary):
            error = TooManySkipped(excess)
            error.summary = summary
            raise error


def default_out(study: PathLike) -> str:
    return absolute(f"out/{PurePath(study).stem}")


def default_evaluation_out(study: PathLike) -> str:
    return f"{default_out(study)}-evaluation"
