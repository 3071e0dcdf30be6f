"""What each command does, as a sequence of stages. The command line and the flows both come here."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from tfpipe.pipeline.ingest import ingest
from tfpipe.pipeline.job import Job, Progress, Stage, directly, open_job
from tfpipe.pipeline.options import Options, Place
from tfpipe.pipeline.summary import ingestion_summary, write_summary
from tfpipe.store.layout import DamagedChunk
from tfpipe.store.upkeep import verify

Summary = dict[str, Any]


def _ingest(job: Job, stage: Stage) -> Summary:
    return write_summary(job, ingestion_summary(job, stage(ingest, job)))


def _run(job: Job, stage: Stage) -> Summary:
    from tfpipe.pipeline.compare import check_labels, compare_methods, fit_model
    from tfpipe.pipeline.results import picture_data, write_results

    check_labels(job)
    ingested = stage(ingest, job)
    compared = stage(compare_methods, job, ingested)
    model = stage(fit_model, job, ingested, compared)
    overviews = stage(picture_data, job, compared)
    summary: Summary = stage(write_results, job, ingested, compared, model, overviews)
    return summary


COMMANDS: dict[str, Callable[[Job, Stage], Summary]] = {"ingest": _ingest, "run": _run}


def execute(
    command: str, study: Place, options: Options, progress: Progress | None = None, stage: Stage = directly
) -> Summary:
    """Run a command on a study file, and return its summary."""
    with suppress(DamagedChunk), open_job(study, options, progress) as job:
        return COMMANDS[command](job, stage)
    verify(job.store)  # notes all the damage, which ingestion then mends
    with open_job(study, options, progress) as job:
        return COMMANDS[command](job, stage)
