"""What each command does, as a sequence of steps. The command line, the functions and the flows come here."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

from tfpipe.store.layout import DamagedChunk
from tfpipe.store.upkeep import verify
from tfpipe.store.writer import report_damage
from tfpipe.workflow.ingest.update import Purpose, ingest, rehearse
from tfpipe.workflow.job import Job, start_job
from tfpipe.workflow.log import Progress, RunStep, directly
from tfpipe.workflow.options import Options
from tfpipe.workflow.study_file import GivenStudy, load_study, path_of
from tfpipe.workflow.summary import Summary, dry_run_summary, ingestion_summary, write_summary

__all__ = ["COMMANDS", "Summary", "execute", "load_study", "open_job", "prepared"]


def _purpose(job: Job) -> Purpose:
    if job.command == "run":
        return "comparison"
    return "cubes" if job.study.representations and not job.study.methods else "features"


def prepared(job: Job) -> Job:
    """The job as its command ingests it. Raises InputError for what the listing already shows cannot work."""
    if job.command == "stages":
        from tfpipe.workflow.stages.steps import windowed

        job = windowed(job)
    elif job.command == "stationarity":
        from tfpipe.workflow.stationarity.decomposition import with_signals

        job = with_signals(job)
    elif job.command == "run":
        from tfpipe.workflow.run.methods import check_labels

        check_labels(job)
    return job


def _ingest(job: Job, run_step: RunStep) -> Summary:
    return write_summary(job, ingestion_summary(job, run_step(ingest, job, _purpose(job))))


def _run(job: Job, run_step: RunStep) -> Summary:
    from tfpipe.report.overview import Evidence
    from tfpipe.workflow.run.checks import find_confounds, permutation_test
    from tfpipe.workflow.run.explaining import explain_methods
    from tfpipe.workflow.run.methods import compare_methods
    from tfpipe.workflow.run.model import fit_model
    from tfpipe.workflow.run.pictures import picture_data
    from tfpipe.workflow.run.results import write_results

    ingested = run_step(ingest, job, _purpose(job))
    compared = run_step(compare_methods, job, ingested)
    model = run_step(fit_model, job, ingested, compared)
    evidence = Evidence(
        run_step(picture_data, job, compared),
        run_step(explain_methods, job, ingested, compared),
        run_step(find_confounds, job, ingested, compared),
        run_step(permutation_test, job, ingested, compared),
    )
    summary: Summary = run_step(write_results, job, ingested, compared, model, evidence)
    return summary


def _stages(job: Job, run_step: RunStep) -> Summary:
    from tfpipe.workflow.stages.outputs import write_stages
    from tfpipe.workflow.stages.steps import compare_groups, measure_stages

    ingested = run_step(ingest, job)
    measured = run_step(measure_stages, job, ingested)
    compared = run_step(compare_groups, job, measured)
    summary: Summary = run_step(write_stages, job, ingested, measured, compared)
    return summary


def _stationarity(job: Job, run_step: RunStep) -> Summary:
    from tfpipe.workflow.stationarity.decomposition import export_parts, map_variability
    from tfpipe.workflow.stationarity.measurements import index_parts, measure_distances
    from tfpipe.workflow.stationarity.outputs import write_stationarity

    ingested = run_step(ingest, job)
    decomposition = run_step(map_variability, job, ingested)
    run_step(export_parts, job, decomposition)
    indices = run_step(index_parts, job, decomposition)
    distances = run_step(measure_distances, job, decomposition)
    summary: Summary = run_step(write_stationarity, job, ingested, decomposition, indices, distances)
    return summary


COMMANDS: dict[str, Callable[[Job, RunStep], Summary]] = {
    "ingest": _ingest,
    "run": _run,
    "stages": _stages,
    "stationarity": _stationarity,
}


def open_job(
    command: str, study: GivenStudy, options: Options, progress: Progress | None = None
) -> AbstractContextManager[Job]:
    return start_job(command, load_study(study, options.root), path_of(study), options, progress)


def _carry_out(job: Job, run_step: RunStep) -> Summary:
    job = prepared(job)
    if job.options.dry_run:
        summary = dry_run_summary(job, *rehearse(job, _purpose(job)))
    else:
        summary = COMMANDS[job.command](job, job.log.steps(run_step))
    job.options.require_few_skipped(summary)
    return summary


def execute(
    command: str,
    study: GivenStudy,
    options: Options,
    progress: Progress | None = None,
    run_step: RunStep = directly,
) -> Summary:
    """Run a command on a study file, and return its summary."""
    with suppress(DamagedChunk), open_job(command, study, options, progress) as job:
        return _carry_out(job, run_step)
    report_damage(job.store, verify(job.store))  # which ingestion then mends
    with open_job(command, study, options, progress) as job:
        return _carry_out(job, run_step)
