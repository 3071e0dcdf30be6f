"""The last step of a comparison: its summary, and the files in the output folder."""

from typing import Any

import pandas as pd

from tfpipe.evaluate.comparison import Comparison, selection_stability
from tfpipe.evaluate.explain.importance import Importance
from tfpipe.evaluate.explain.suspects import suspect_evidence
from tfpipe.evaluate.metrics import calibration_error
from tfpipe.evaluate.pitfalls import few_folds, pitfalls
from tfpipe.evaluate.subgroups import COLUMNS as SUBGROUP_COLUMNS
from tfpipe.evaluate.subgroups import scores_by_column
from tfpipe.io.folder import Folder
from tfpipe.io.text import some
from tfpipe.model.model import Model
from tfpipe.report.overview import Evidence, encode_overviews
from tfpipe.report.summary import EvaluationSummary, MethodCounts, RunSummary, Scores, StudySummary
from tfpipe.report.wording import METRICS, as_figure, as_range, event_figures, like_chance
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.options import Options
from tfpipe.workflow.outputs import OVERVIEWS, read_summary, write_report, write_tables
from tfpipe.workflow.run.checks import archive_columns
from tfpipe.workflow.run.detection import event_warnings, events_summary
from tfpipe.workflow.run.methods import SweepResult, emptied_classes
from tfpipe.workflow.run.model import offer_model
from tfpipe.workflow.run.pictures import read_excerpts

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
    ingested: Ingested, sweep: SweepResult, model: Model, evidence: Evidence, *, out: Folder, options: Options
) -> RunSummary:
    from tfpipe.report.comparison import comparison_page

    comparison = sweep.comparison
    trials = comparison.trials
    used = trials.table[trials.design.labels >= 0]
    summary = _summary(ingested, sweep, evidence, used)
    summary.notes += _notes(sweep) + evidence.pictures.differences.notes
    summary.warnings += _warnings(ingested, sweep, summary) + _doubts(summary, evidence)
    summary.headline = _headline(summary)
    tables = {
        "results.csv": comparison.results,
        "predictions.csv": trials.predictions(comparison.calls),
        "records.csv": trials.by("record", comparison.calls),
        "regions.csv": pd.DataFrame(evidence.pictures.differences.regions(), columns=REGION_COLUMNS.split()),
        "scores-by-column.csv": pd.DataFrame(summary.by_column, columns=SUBGROUP_COLUMNS),
    }
    if trials.design.unit == "subject":
        tables["subjects.csv"] = trials.by("subject", comparison.calls)
    if isinstance(evidence.importance, Importance):
        tables["importance.csv"] = evidence.importance.table()
    if sweep.detected and ingested.study.detection:
        summary.events = events_summary(ingested.study.detection, sweep.detected, model.decision.detector)
        summary.headline = [["by event", "", "95% interval"], *event_figures(summary.events)]
        tables |= {"events.csv": sweep.detected.events, "events-by-subject.csv": sweep.detected.subjects}

    excerpts = read_excerpts(ingested, sweep)
    offer_model(model, ingested.study, summary, used, out=out, options=options)
    out.remove(set(_optional_tables(read_summary(out))) - tables.keys())
    write_tables(out, tables)
    out.write(OVERVIEWS, encode_overviews(evidence.pictures.overviews), durable=False)
    page = comparison_page(
        summary,
        study=ingested.study,
        comparison=comparison,
        evidence=evidence,
        detected=sweep.detected,
        excerpts=excerpts,
        run_all=sweep.views.cluster.run_all,
    )
    write_report(out, page)
    return summary


def _optional_tables(earlier: StudySummary | None) -> list[str]:
    """Those that an earlier run wrote. A file of such a name may otherwise be the user's."""
    if not isinstance(earlier, RunSummary):
        return []
    names = ["subjects.csv"]
    names += ["importance.csv"] if earlier.importance else []
    return names + (["events.csv", "events-by-subject.csv"] if earlier.events else [])


def _summary(ingested: Ingested, sweep: SweepResult, evidence: Evidence, used: pd.DataFrame) -> RunSummary:
    comparison = sweep.comparison
    trials = comparison.trials
    design = trials.design
    evaluation = ingested.study.evaluation
    calls = comparison.calls["segment"]
    overviews = evidence.pictures.overviews
    return RunSummary(
        **ingested.summary_of(used, _of_bad_channels(sweep)),
        classes=dict(zip(design.classes, design.sizes, strict=True)),
        label_type=ingested.listing.label_type,
        subjects=int(trials.table["subject"][trials.table["subject"] != ""].nunique()),
        evaluation=EvaluationSummary(
            scheme=evaluation.scheme,
            splits=len(design.splits),
            grouped_by=design.unit,
            tested_on="record" if design.within_subjects else design.unit,
            question=QUESTIONS.get(evaluation.scheme, QUESTIONS[design.unit]),
            metric=design.metric,
            average=comparison.average,
            baseline=evaluation.baseline,
            decide=ingested.study.decides,
        ),
        methods=MethodCounts(
            count=len(sweep.methods),
            computed=sweep.computed,
            failed=int((comparison.results["error"] != "").sum()),
        ),
        chance=Scores.parse(trials.chance()),
        best=Scores.parse(comparison.best),
        nested=Scores.parse(comparison.nested) if comparison.nested else None,
        stability=selection_stability(comparison),
        axes=comparison.effects.to_dict("records"),
        model=[method.describe() for method in comparison.ranking[: comparison.average]],
        decision=comparison.decision.describe(design.classes),
        relevant_frequencies={overview.name: peaks for overview in overviews if (peaks := overview.peaks())},
        importance=evidence.importance.summary() if isinstance(evidence.importance, Importance) else None,
        regions=evidence.pictures.differences.regions()[:MOST_REGIONS],
        confounds=evidence.confounds,
        by_column=scores_by_column(trials, calls, archive_columns(trials.table, evaluation)).to_dict(
            "records"
        ),
        calibration_error=calibration_error(trials.index["truth"].to_numpy(), calls.scores),
        permutation_test=evidence.permutation_test,
    )


def _warnings(ingested: Ingested, sweep: SweepResult, summary: RunSummary) -> list[str]:
    """On the archive, the folds and the scores."""
    study, comparison = ingested.study, sweep.comparison
    design = comparison.trials.design
    warnings = emptied_classes(ingested)
    warnings += pitfalls(
        design, comparison.trials.table, ingested.infos, sweep.views.cluster, ingested.listing.subjects_advice
    )
    if failed := summary.methods.failed:
        warnings.append(
            f"{failed} of {len(sweep.methods)} methods failed. results.csv gives each one's reason."
        )
    if not all(split.inner for split in design.splits):
        lacking = f"Some splits have too few {summary.evaluation.tested_on}s for inner folds"
        if comparison.nested and len(comparison.ranking) > comparison.average:
            warnings.append(f"{lacking}, and took the grid's first method.")
        elif study.decides or study.detection:
            warnings.append(f"{lacking}, and are not calibrated.")
    warnings += few_folds(design, study.evaluation) + _unlike_the_inner_choice(comparison)
    if study.detection and sweep.detected and sweep.marked:
        warnings += event_warnings(study.detection, sweep.detected, sweep.marked)
    else:
        warnings += like_chance(summary.scores, summary.chance, design.metric)
    return warnings + _of_one_subject(comparison)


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
    members = [method.describe() for method in comparison.ranking[: comparison.average]]
    least = sorted(splits.values(), reverse=True)[: len(members)][-1]
    if not (others := [name for name in members if splits.get(name, 0) < least]):
        return []
    total = len(comparison.trials.design.splits)
    named = "; ".join(f"{name} (in {splits.get(name, 0)} of {total} splits)" for name in others)
    return [
        f"The model holds methods that the inner folds chose less often than others: {named}. "
        "The choice is unstable, so the nested score describes the way of choosing, and not these methods."
    ]


def _of_one_subject(comparison: Comparison) -> list[str]:
    """Warnings for an evaluation within subjects."""
    trials = comparison.trials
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
    if all(method.inputs.is_sampled for method in sweep.methods):
        return "The other channels stand in for them, where there are good ones."
    return (
        "Methods on pooled features let the other channels stand in. Methods on cubes see them as they are."
    )


def _notes(sweep: SweepResult) -> list[str]:
    """What was left out of the fits, and of the scores."""
    trials = sweep.comparison.trials
    notes = []
    sampled = {method.inputs for method in sweep.methods if method.inputs.is_sampled}
    sizes = sorted(
        {
            most
            for inputs in sampled
            if (most := sweep.views.features(inputs, {}).most) < trials.design.sizes.sum()
        }
    )
    if sizes:
        notes.append(
            f"Some methods were fitted to weighted samples of {sizes[0]:,} segments or more, with rare "
            "classes whole. Raise `training_mb` in [evaluation] for larger ones."
        )
    for level, (first, truth) in trials.levels.items():
        if mixed := sorted(set(trials.index[level].to_numpy()[first[truth < 0]])):
            notes.append(
                f"The scores per {level} leave out {len(mixed)} with more than one label: {some(mixed)}."
            )
    return notes


def _headline(summary: RunSummary) -> list[list[str]]:
    metric = summary.evaluation.metric
    columns = {"accuracy": "accuracy", "balanced_accuracy": "balanced"}
    columns.setdefault(metric, METRICS[metric])
    rows = [
        ("best", summary.best, f"optimistic: {summary.best['description']}"),
        ("chance", summary.chance, ""),
    ]
    if summary.nested:
        interval = as_range(summary.nested.interval(metric), metric)
        rows.insert(0, ("nested", summary.nested, f"95% interval of {METRICS[metric]}: {interval}"))
    figures = [
        [name, *(as_figure(scores[key], key) for key in columns), remark] for name, scores, remark in rows
    ]
    return [["", *columns.values(), ""], *figures]
