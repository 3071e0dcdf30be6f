"""The last step of a comparison: its summary, and the files in the output folder."""

from dataclasses import replace
from typing import Any

import pandas as pd

from tfpipe.evaluation.comparison import Comparison, selection_stability
from tfpipe.evaluation.explain.importance import Importance
from tfpipe.evaluation.explain.suspects import suspect_evidence
from tfpipe.evaluation.metrics import OutOfFoldIndex
from tfpipe.evaluation.pitfalls import few_folds, pitfalls
from tfpipe.evaluation.sites import small_sites, unequal_prevalence
from tfpipe.io.folder import Folder
from tfpipe.io.text import some
from tfpipe.learn.decide.timeline import segments_by
from tfpipe.model.model import Model
from tfpipe.report.overview import Evidence, encode_overviews
from tfpipe.report.summary import EvaluationSummary, MethodCounts, RunSummary, Scores
from tfpipe.report.wording import as_figure, as_range, like_chance
from tfpipe.study import Evaluation
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.options import Options
from tfpipe.workflow.outputs import MODEL, OVERVIEWS, read_summary, write_report, write_tables
from tfpipe.workflow.run.detection import event_warnings, events_summary
from tfpipe.workflow.run.duplicates import find_copies
from tfpipe.workflow.run.methods import SweepResult
from tfpipe.workflow.run.model import offer_model
from tfpipe.workflow.run.pictures import read_excerpts
from tfpipe.workflow.run.segments import emptied_classes
from tfpipe.workflow.run.unchanged import stamp_of
from tfpipe.workflow.scores import Results, headline, missed_operating_point, optional_tables

MOST_REGIONS = 100
"""In the summary. regions.csv has them all."""
REGION_COLUMNS = (
    "representation label reference channel low high start end peak_frequency peak_time effect_size mass p"
)


QUESTIONS = {
    "subject": "The scores are for a new patient, of whom the model has seen nothing.",
    "record": "The scores are for a new recording, which may be of a patient whom the model has seen.",
    "leave_one_record_out": "The scores are for a known patient: each recording was scored by a model of "
    "that patient's other recordings, earlier and later. They say nothing of a new patient.",
    "earlier_to_later": "The scores are for a known patient: later recordings were scored by a model of that "
    "patient's earlier ones. They say nothing of a new patient.",
}


def write_results(
    ingested: Ingested,
    sweep: SweepResult,
    results: Results,
    model: Model,
    *,
    evidence: Evidence,
    out: Folder,
    options: Options,
) -> RunSummary:
    from tfpipe.report.comparison import comparison_page

    comparison = sweep.comparison
    study = ingested.study
    summary = _summary(ingested, sweep, model, evidence, results)
    if results.detected and study.detection:
        summary.events = events_summary(study.detection, results.detected, model.decision.detector)
    summary.notes += (
        _of_samples(sweep) + results.notes(study.evaluation.positive) + evidence.pictures.differences.notes
    )
    summary.warnings += _warnings(ingested, sweep, results, summary) + _of_sites(
        study.evaluation, results, sweep
    )
    summary.warnings += _doubts(summary, evidence)
    best = ("best", summary.best, f"optimistic: {summary.best['description']}")
    summary.headline = headline(summary, "nested" if summary.nested else None, best)
    tables = results.tables(summary) | {
        "results.csv": comparison.results,
        "regions.csv": pd.DataFrame(evidence.pictures.differences.regions(), columns=REGION_COLUMNS.split()),
    }
    if isinstance(evidence.importance, Importance):
        tables["importance.csv"] = evidence.importance.table()

    excerpts = read_excerpts(results, study, ingested.layout, ingested.listing, sweep.views.cluster.run_all)
    offer_model(model, study, summary, results.used, out=out, options=options)
    if isinstance(earlier := read_summary(out), RunSummary):
        out.remove(
            {*optional_tables(earlier), *(["importance.csv"] if earlier.importance else [])} - tables.keys()
        )
    write_tables(out, tables)
    out.write(OVERVIEWS, encode_overviews(evidence.pictures.overviews), durable=False)
    page = comparison_page(
        summary,
        study=ingested.study,
        comparison=replace(comparison, trials=results.trials, calls=results.calls),
        evidence=evidence,
        detected=results.detected,
        excerpts=excerpts,
        run_all=sweep.views.cluster.run_all,
    )
    write_report(out, page)
    summary.unchanged = False
    summary.outputs = sorted([*tables, *page, OVERVIEWS, MODEL])
    summary.stamp = stamp_of(ingested, out, summary.outputs)
    return summary


def _summary(
    ingested: Ingested, sweep: SweepResult, model: Model, evidence: Evidence, results: Results
) -> RunSummary:
    comparison = sweep.comparison
    trials = results.trials
    design = trials.design
    evaluation = ingested.study.evaluation
    of_all: dict[str, Any] = trials.headline(results.calls) if sweep.compared.is_sample else {}
    overviews = evidence.pictures.overviews
    return RunSummary(
        **ingested.summary_of(segments_by(results.used, "record"), _of_bad_channels(sweep)),
        **results.summary_keys(),
        label_type=ingested.listing.label_type,
        participants=results.participants(ingested.listing, len(ingested.skipped)),
        evaluation=EvaluationSummary(
            scheme=evaluation.scheme,
            splits=len(design.splits),
            grouped_by=design.unit,
            tested_on="record" if design.within_subjects else design.unit,
            question=_question(evaluation, design.unit),
            metric=design.metric,
            average=len(comparison.members),
            baseline=evaluation.baseline,
            decide=ingested.study.decides,
            label_level=trials.label_level,
            positive=model.usage.positive,
            operating_point=model.usage.operating_point,
            harmonise=evaluation.harmonise,
            hold_apart=evaluation.hold_apart,
        ),
        methods=MethodCounts(
            count=len(sweep.methods),
            computed=sweep.computed,
            failed=int((comparison.results["error"] != "").sum()),
        ),
        best=Scores.parse(comparison.best | ({} if comparison.nested else of_all)),
        nested=Scores.parse(comparison.nested | of_all) if comparison.nested else None,
        stability=selection_stability(comparison),
        axes=comparison.effects.to_dict("records"),
        model=[method.describe() for method in comparison.members],
        decision=comparison.decision.describe(design.classes),
        relevant_frequencies={overview.name: peaks for overview in overviews if (peaks := overview.peaks())},
        importance=evidence.importance.summary() if isinstance(evidence.importance, Importance) else None,
        regions=evidence.pictures.differences.regions()[:MOST_REGIONS],
        confounds=evidence.confounds,
        permutation_test=evidence.permutation_test,
    )


def _question(evaluation: Evaluation, unit: str) -> str:
    if column := evaluation.hold_apart:
        return (
            f"Each '{column}' was scored by a model of the others. The intervals count {unit}s, so a further "
            f"'{column}' may lie outside them."
        )
    return QUESTIONS.get(evaluation.scheme, QUESTIONS[unit])


def _warnings(ingested: Ingested, sweep: SweepResult, results: Results, summary: RunSummary) -> list[str]:
    """On the archive, the folds and the scores."""
    study, comparison = ingested.study, sweep.comparison
    design = comparison.trials.design
    warnings = emptied_classes(ingested)
    beginnings = sweep.compared.beginnings
    warnings += design.warnings + pitfalls(
        results.trials.design,
        results.trials.table,
        ingested.infos,
        copies=find_copies(ingested, beginnings.design, beginnings.table, sweep.views.cluster),
        in_context=not all(method.is_alone for method in sweep.methods),
        subjects_advice=ingested.listing.subjects_advice,
    )
    if failed := summary.methods.failed:
        warnings.append(
            f"{failed} of {len(sweep.methods)} methods failed. results.csv gives each one's reason."
        )
    if not all(split.inner for split in design.splits):
        lacking = f"Some splits have too few {summary.evaluation.tested_on}s for inner folds"
        if comparison.nested and len(comparison.ranking) > len(comparison.members):
            warnings.append(f"{lacking}, and took the grid's first method.")
        elif study.decides or study.detection:
            warnings.append(f"{lacking}, and are not calibrated.")
    warnings += few_folds(results.trials.design, study.evaluation) + _unlike_the_inner_choice(comparison)
    if study.detection and results.detected and sweep.marked:
        warnings += event_warnings(study.detection, results.detected, sweep.marked)
    else:
        warnings += like_chance(summary.scores, summary.chance, design.metric)
    return warnings + missed_operating_point(summary) + _of_one_subject(results.trials)


def _of_sites(evaluation: Evaluation, results: Results, sweep: SweepResult) -> list[str]:
    table, classes = results.trials.table, results.trials.design.classes
    if evaluation.harmonise and sweep.sites is not None:
        gap = unequal_prevalence(table, sweep.sites, classes)
        outcome = "`harmonise` then takes out a part of the difference between the classes."
        return ([f"{gap} {outcome}"] if gap else []) + small_sites(table, sweep.sites, evaluation.harmonise)
    if results.sites is not None and (gap := unequal_prevalence(table, results.sites, classes)):
        return [
            f"{gap} Each is scored by a model of the others, which lowers the pooled scores. See each "
            "site's own."
        ]
    return []


def _doubts(summary: RunSummary, evidence: Evidence) -> list[str]:
    """Warnings on what the model may have learnt."""
    pictures = evidence.pictures
    importance = evidence.importance if isinstance(evidence.importance, Importance) else None
    warnings = _of_confounds(evidence.confounds, len(summary.classes))
    warnings += suspect_evidence(pictures.differences, importance, pictures.limit, summary.modality != "pcg")
    if isinstance(evidence.importance, str):
        warnings.append(f"The model could not be explained: {evidence.importance}")
    return warnings


def _of_confounds(confounds: list[dict[str, Any]], classes: int) -> list[str]:
    """A warning for each of the first columns, and one for the rest."""
    first = [each for each in confounds if each["held_apart"] is not None]
    first = first or [each for each in confounds if not each["blank_for_a_class"]][:2]
    warnings = []
    for each in first:
        outcome = each["reason"] or "The model may have learnt it, and not the condition."
        if each["held_apart"] is not None:
            outcome = (
                f"With it held apart in the folds, the model's balanced accuracy is "
                f"{as_figure(each['held_apart'], 'accuracy')} "
                f"({as_range(each['held_apart_interval'], 'accuracy')})."
            )
        warnings.append(
            f"The column '{each['column']}' predicts the label by itself, with a balanced accuracy of "
            f"{each['balanced_accuracy']:.0%} (chance {1 / classes:.0%}). {outcome}"
        )
    if others := [each["column"] for each in confounds if each not in first]:
        warnings.append(
            f"These columns {'also ' * bool(first)}predict the label: {some(others, 6)}. That does no harm "
            "if they describe the finding itself, and not where or how it was recorded."
        )
    return warnings


def _unlike_the_inner_choice(comparison: Comparison) -> list[str]:
    """The model has the best methods on all folds, and the headline those that the inner folds chose."""
    if not comparison.nested or not all(split.inner for split in comparison.trials.design.splits):
        return []
    splits = {choice["method"]: choice["splits"] for choice in comparison.nested["chosen"]}
    members = [method.describe() for method in comparison.members]
    least = sorted(splits.values(), reverse=True)[: len(members)][-1]
    if not (others := [name for name in members if splits.get(name, 0) < least]):
        return []
    total = len(comparison.trials.design.splits)
    named = "; ".join(f"{name} (in {splits.get(name, 0)} of {total} splits)" for name in others)
    return [
        f"The model holds methods that the inner folds chose less often than others: {named}. "
        "The choice is unstable, so the nested score describes the way of choosing, and not these methods."
    ]


def _of_one_subject(trials: OutOfFoldIndex) -> list[str]:
    """Warnings for an evaluation within subjects."""
    if not trials.design.within_subjects:
        return []
    warnings = []
    subjects = set(trials.table["subject"])
    if untested := sorted(subjects - set(trials.index["subject"])):
        warnings.append(
            "These subjects have too few records, or too few with both classes, to be tested: "
            f"{some(untested)}."
        )
    if len(subjects) > 1:
        warnings.append(
            "The scores are of one model for each subject, but model.tfpipe is fitted to all subjects "
            "together. "
            "For a patient's own model, run the study on that patient's files alone."
        )
    return warnings


def _of_bad_channels(sweep: SweepResult) -> str:
    if sweep.views.quality is None:
        return "They are used as they are."
    return "The other channels stand in for them, where there are good ones."


def _of_samples(sweep: SweepResult) -> list[str]:
    """A note on what was left out of the fits."""
    trials = sweep.comparison.trials
    notes = []
    if sweep.compared.is_sample:
        notes.append(
            f"The methods were fitted and chosen on a weighted sample of {len(trials.table):,} segments, "
            "which results.csv, the pictures and the checks are of. The chosen ones were then tested on "
            "every segment. Raise `compared_segments` in [evaluation] for a larger sample."
        )
    sampled = {method.inputs for method in sweep.methods if method.inputs.is_sampled}
    sizes = sorted(
        {
            most
            for inputs in sampled
            if (most := sweep.views.features(inputs, {}).most) < (trials.design.labels >= 0).sum()
        }
    )
    if sizes:
        notes.append(
            f"Some methods were fitted to weighted samples of {sizes[0]:,} segments or more, with rare "
            "classes whole. Raise `training_mb` in [evaluation] for larger ones."
        )
    return notes
