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


def _stages(job: Job, stage: Stage) -> Summary:
    from tfpipe.pipeline.stages import compare_groups, measure_stages, windowed
    from tfpipe.pipeline.stages_results import write_stages

    job = windowed(job)
    ingested = stage(ingest, job)
    measured = stage(measure_stages, job, ingested)
    compared = stage(compare_groups, job, measured)
    summary: Summary = stage(write_stages, job, ingested, measured, compared)
    return summary


def _stationarity(job: Job, stage: Stage) -> Summary:
    from tfpipe.pipeline.parts import export_parts, map_variability, with_signals
    from tfpipe.pipeline.stationarity import index_parts, measure_distances
    from tfpipe.pipeline.stationarity_results import write_stationarity

    job = with_signals(job)
    ingested = stage(ingest, job)
    split = stage(map_variability, job, ingested)
    stage(export_parts, job, split)
    indices = stage(index_parts, job, split)
    distances = stage(measure_distances, job, split)
    summary: Summary = stage(write_stationarity, job, ingested, split, indices, distances)
    return summary


COMMANDS: dict[str, Callable[[Job, Stage], Summary]] = {
    "ingest": _ingest,
    "run": _run,
    "stages": _stages,
    "stationarity": _stationarity,
}


def execute(
    command: str, study: Place, options: Options, progress: Progress | None = None, stage: Stage = directly
) -> Summary:
    """Run a command on a study file, and return its summary."""
    with suppress(DamagedChunk), open_job(study, options, progress) as job:
        return COMMANDS[command](job, stage)
    verify(job.store)  # notes all the damage, which ingestion then mends
    with open_job(study, options, progress) as job:
        return COMMANDS[command](job, stage)
