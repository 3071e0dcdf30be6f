"""Each command, as its list of steps. `executor.execute` calls these functions by their names.

What comes before the first step has to be quick and change nothing: `executor.check` runs it too.
Steps are imported where they are needed, so that a command loads only its own libraries.
"""

import time
from collections.abc import Sequence
from pathlib import PurePath

from tfpipe.archive.sources import Source
from tfpipe.core.errors import InputError
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute
from tfpipe.model.file import load_model
from tfpipe.report.summary import Timing
from tfpipe.workflow.executor import CommandResult, Runner
from tfpipe.workflow.ingest import update
from tfpipe.workflow.ingest.duration import comparison_seconds
from tfpipe.workflow.ingest.job import open_job
from tfpipe.workflow.options import PathLike, default_evaluation_out
from tfpipe.workflow.study_file import GivenStudy, load_study, path_of


def ingest(runner: Runner, study: GivenStudy) -> CommandResult:
    job = open_job(runner, load_study(study, runner.options.root), path_of(study))
    only_cubes = job.study.representations and not job.study.methods and job.study.store.keep is None
    purpose: update.Purpose = "cubes" if only_cubes else "features"
    if job.dry_run:
        return CommandResult(update.rehearse(job, purpose))
    return CommandResult(runner.step(update.ingest, job, purpose).summary_of())


def run(runner: Runner, study: GivenStudy, source: Source | None = None) -> CommandResult:
    """`source` stands in for the study's files."""
    from tfpipe.workflow.run.methods import check_labels
    from tfpipe.workflow.run.unchanged import unchanged_results

    job = open_job(runner, load_study(study, runner.options.root), path_of(study), source=source)
    # A study that has run before goes on, so that ingestion can name the records that have gone.
    if job.dry_run or not job.has_run_before:
        check_labels(job.study, job.listing)
    out = job.out
    if job.dry_run:
        return CommandResult(
            update.rehearse(job, "comparison", lambda plan: bool(unchanged_results(plan, out)))
        )
    ingested = runner.step(update.ingest, job, "comparison")
    if not source and (earlier := runner.step(unchanged_results, ingested, out)):
        return CommandResult(earlier)
    return _compare(runner, ingested, out)


def _compare(runner: Runner, ingested: update.Ingested, out: Folder) -> CommandResult:
    from tfpipe.report.overview import Evidence
    from tfpipe.workflow.run.checks import find_confounds, permutation_test
    from tfpipe.workflow.run.explaining import explain_methods
    from tfpipe.workflow.run.methods import compare_methods
    from tfpipe.workflow.run.model import fit_model
    from tfpipe.workflow.run.pictures import picture_data
    from tfpipe.workflow.run.results import write_results
    from tfpipe.workflow.run.testing import score_tests

    started = time.monotonic()
    sweep = runner.step(compare_methods, ingested, runner.cluster, out)
    results = runner.step(score_tests, ingested, sweep, out)
    model = runner.step(fit_model, ingested, sweep, out)
    evidence = Evidence(
        pictures=runner.step(picture_data, ingested, sweep, out),
        importance=runner.step(explain_methods, ingested, sweep, out),
        confounds=runner.step(find_confounds, ingested, sweep, out, runner.log),
        permutation_test=runner.step(permutation_test, ingested, sweep, out, runner.log),
    )
    summary = runner.step(
        write_results, ingested, sweep, results, model, evidence=evidence, out=out, options=runner.options
    )
    if sweep.computed == len(sweep.methods):  # or else saved work would flatter the rates
        segments = int(ingested.records["_segments"].sum())
        modelled = comparison_seconds(ingested.study, ingested.portfolio, segments, runner.cluster.threads)
        timing = Timing(measured=round(time.monotonic() - started, 2), modelled=round(modelled, 2))
        summary.timing = {**(summary.timing or {}), "comparison": timing}
    return CommandResult(summary, model=model)


def fit(runner: Runner, study: GivenStudy, source: Source) -> CommandResult:
    """The model of `run`, without its tables and its report. The scikit-learn classifier asks for this."""
    from tfpipe.workflow.run.methods import check_labels, compare_methods
    from tfpipe.workflow.run.model import fit_model

    job = open_job(runner, load_study(study), path_of(study), source=source)
    check_labels(job.study, job.listing)
    ingested = runner.step(update.ingest, job, "comparison")
    if ingested.skipped:
        raise InputError("Segment {} cannot be used. {}".format(*min(ingested.skipped.items())))
    sweep = runner.step(compare_methods, ingested, runner.cluster, job.out)
    return CommandResult(ingested.summary, model=runner.step(fit_model, ingested, sweep))


def stages(runner: Runner, study: GivenStudy) -> CommandResult:
    from tfpipe.workflow.stages.outputs import write_stages
    from tfpipe.workflow.stages.steps import compare_groups, measure_stages, windowed

    job = open_job(runner, load_study(study, runner.options.root), path_of(study), adapt=windowed)
    if job.dry_run:
        return CommandResult(update.rehearse(job, "cubes"))
    ingested = runner.step(update.ingest, job)
    measured = runner.step(measure_stages, ingested, runner.cluster)
    compared = runner.step(compare_groups, job.study, measured, runner.cluster)
    return CommandResult(runner.step(write_stages, ingested, measured, compared, runner.cluster, job.out))


def stationarity(runner: Runner, study: GivenStudy) -> CommandResult:
    from tfpipe.workflow.stationarity.decomposition import export_parts, map_variability, with_signals
    from tfpipe.workflow.stationarity.measurements import index_parts, measure_distances
    from tfpipe.workflow.stationarity.outputs import write_stationarity

    job = open_job(runner, load_study(study, runner.options.root), path_of(study), adapt=with_signals)
    if job.dry_run:
        return CommandResult(update.rehearse(job, "cubes"))
    cluster, out = runner.cluster, job.out
    ingested = runner.step(update.ingest, job)
    decomposition = runner.step(map_variability, ingested, cluster)
    runner.step(export_parts, decomposition, cluster, out)
    indices = runner.step(index_parts, decomposition, cluster, out)
    distances = runner.step(measure_distances, decomposition, cluster)
    return CommandResult(runner.step(write_stationarity, ingested, decomposition, indices, distances, out))


def features(
    runner: Runner, study: GivenStudy, by: str = "segment", model: PathLike | None = None
) -> CommandResult:
    """The table goes to `options.out`, a piece at a time. Without that, the result has it whole."""
    from tfpipe.workflow.features import steps, table

    target = runner.options.out and absolute(runner.options.out)
    steps.check_request(runner.options, by)
    loaded = load_study(study, runner.options.root)
    fitted = load_model(model) if model else None
    out = steps.output_folder(runner.options, path_of(study))
    job = open_job(runner, loaded, path_of(study), adapt=steps.for_measuring, out=out)
    summary, rows = runner.step(steps.measure_features, job, fitted, by)
    if target:
        summary.files = runner.step(table.write_features, str(target), rows.pieces(), rows.units)
        return CommandResult(summary)
    summary.files = []
    return CommandResult(summary, {"features": runner.step(rows.whole_table)})


def predict(
    runner: Runner, model: PathLike, paths: Sequence[PathLike], only_new: bool = False
) -> CommandResult:
    """With `only_new`, the rows that `options.out` has for an unchanged recording and model are kept, and a
    recording that is still being copied waits for the next run."""
    from tfpipe.workflow.predict import outputs, scoring
    from tfpipe.workflow.predict.tables import PredictionTables

    options = runner.options
    fitted = scoring.model_to_apply(model, options)
    target = outputs.check_target(options.out)
    listing = runner.step(scoring.find_recordings, fitted, paths, options, runner.cluster, wait=only_new)
    ledger = outputs.Ledger(target, fitted) if target and only_new else None
    sink = PredictionTables(fitted, scoring.subjects_of(listing))
    predicted = runner.step(
        scoring.score_records, fitted, listing, runner.cluster, runner.log, sink, ledger=ledger
    )
    tables = sink.tables()
    files = runner.step(outputs.write_scores, target, tables, fitted.classes) if target else []
    if target and fitted.decision.detector and options.annotations != "none":
        files.append(
            runner.step(
                outputs.write_annotations, target, sink.events, predicted.extents, options.annotations
            )
        )
    if ledger:
        ledger.write(predicted.signatures, predicted.extents)
    predicted.summary.headline = sink.headline()
    predicted.summary.files = files
    return CommandResult(predicted.summary, tables)


def evaluate(
    runner: Runner, model: PathLike, study: GivenStudy, against: PathLike | None = None
) -> CommandResult:
    from tfpipe.workflow.external import results, testing

    options, cluster = runner.options, runner.cluster
    if options.dry_run or options.store:
        raise InputError("evaluate has neither a dry run nor a store. It writes only into --out.")
    given = load_study(study, options.root)
    first, other = load_model(model), load_model(against) if against else None
    target = options.out or default_evaluation_out(path_of(study))
    results.check_request(first, other, Folder(absolute(target)))
    trials = [testing.open_trial(each, given, options.settle, cluster) for each in (first, other) if each]
    out, _ = runner.use_folders(target)
    surveyed = [runner.step(testing.survey_trial, trial, cluster) for trial in trials]
    seen = {record for each in surveyed for record in each.seen}
    tested, *others = (runner.step(testing.apply_model, each, seen, cluster, runner.log) for each in surveyed)
    summary = runner.step(
        results.write_evaluation,
        tested,
        others[0] if others else None,
        name=PurePath(path_of(study)).stem,
        out=out,
        history=runner.history,
        cluster=cluster,
    )
    return CommandResult(summary)


def explain(
    runner: Runner,
    model: PathLike,
    paths: Sequence[PathLike],
    record: str | None = None,
    start: float | None = None,
    label: str | None = None,
) -> CommandResult:
    """Score the recordings, and write a report on one segment into the folder `options.out`."""
    from tfpipe.workflow.predict import explaining, scoring
    from tfpipe.workflow.predict.tables import PredictionTables

    fitted = scoring.model_to_apply(model, runner.options)
    out = Folder(absolute(runner.options.out or "explanation"))
    explaining.check_request(fitted, out, label)
    listing = runner.step(scoring.find_recordings, fitted, paths, runner.options, runner.cluster)
    sink = PredictionTables(fitted, scoring.subjects_of(listing))
    predicted = runner.step(scoring.score_records, fitted, listing, runner.cluster, runner.log, sink)
    table = sink.segments.read()
    row = explaining.choose_segment(fitted, table, record, start, label)
    summary = runner.step(explaining.write_explanation, listing, predicted, table, row, label=label, out=out)
    return CommandResult(summary)
