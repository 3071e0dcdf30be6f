"""The last step of a comparison: its summary, and the files in the output folder."""

from typing import Any

import pandas as pd

from tfpipe.evaluate.comparison import Comparison, selection_stability
from tfpipe.evaluate.explain.importance import Importance
from tfpipe.evaluate.explain.suspects import suspect_evidence
from tfpipe.evaluate.metrics import calibration_error
from tfpipe.evaluate.pitfalls import few_folds, pitfalls
from tfpipe.evaluate.subgroups import scores_by_column
from tfpipe.io.text import some
from tfpipe.model.file import encode_model
from tfpipe.model.model import Model
from tfpipe.report.overview import Evidence
from tfpipe.report.wording import METRICS, as_figure, as_range, event_figures, like_chance
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.job import Job
from tfpipe.workflow.run.checks import archive_columns
from tfpipe.workflow.run.detection import event_warnings, events_summary
from tfpipe.workflow.run.methods import SweepResult, emptied_classes
from tfpipe.workflow.run.model import model_in_place, offer_model
from tfpipe.workflow.run.pictures import event_excerpts, worst_excerpts
from tfpipe.workflow.summary import (
    SUMMARY,
    Summary,
    ingestion_summary,
    read_json,
    write_report,
    write_summary,
    write_table,
)

MOST_REGIONS = 100
"""In the summary. regions.csv has them all."""
REGION_COLUMNS = (
    "representation label reference channel low high start end peak_frequency peak_time effect_size mass p"
)


def write_evidence(
    job: Job, ingested: Ingested, compared: SweepResult, evidence: Evidence, summary: Summary
) -> None:
    """Write the tables, and add to `summary`."""
    pictures, trials, calls = (
        evidence.pictures,
        compared.comparison.trials,
        compared.comparison.calls["segment"],
    )
    importance = evidence.importance if isinstance(evidence.importance, Importance) else None
    regions, by_column = (
        pictures.differences.regions(),
        scores_by_column(trials, calls, archive_columns(job, trials.table)),
    )
    summary["notes"] += pictures.differences.notes
    summary["warnings"] += _of_confounds(evidence.confounds, len(trials.design.classes))
    summary["warnings"] += suspect_evidence(
        pictures.differences, importance, pictures.limit, ingested.modality != "pcg"
    )
    if isinstance(evidence.importance, str):
        summary["warnings"].append(f"The model could not be explained: {evidence.importance}")
    summary |= {
        "relevant_frequencies": {each.name: peaks for each in pictures.overviews if (peaks := each.peaks())},
        "importance": importance and importance.summary(),
        "regions": regions[:MOST_REGIONS],
        "confounds": evidence.confounds,
        "by_column": by_column.to_dict("records"),
        "calibration_error": calibration_error(trials.index["truth"].to_numpy(), calls.scores),
        "permutation_test": evidence.permutation_test,
    }
    write_table(job, "regions.csv", pd.DataFrame(regions, columns=REGION_COLUMNS.split()))
    write_table(job, "scores-by-column.csv", by_column)
    if importance:
        write_table(job, "importance.csv", importance.table())
    elif read_json(job.out, SUMMARY).get("importance"):
        job.out.remove(["importance.csv"])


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


_QUESTIONS = {
    "subject": "The scores are for a new patient, of whom the model has seen nothing.",
    "record": "The scores are for a new recording, which may be of a patient whom the model has seen.",
    "leave_one_record_out": "The scores are for a known patient: each recording was scored by a model of "
    "that patient's other recordings, earlier and later. They say nothing of a new patient.",
    "earlier_to_later": "The scores are for a known patient: later recordings were scored by a model of that "
    "patient's earlier ones. They say nothing of a new patient.",
}


def write_results(
    job: Job, ingested: Ingested, compared: SweepResult, model: Model, evidence: Evidence
) -> dict[str, Any]:
    from tfpipe.report.comparison import comparison_page

    comparison = compared.comparison
    trials, design = comparison.trials, comparison.trials.design
    failed = int((comparison.results["error"] != "").sum())
    warnings = emptied_classes(job, ingested) + pitfalls(design, trials.table, ingested.facts, job.cluster)
    if failed:
        warnings.append(
            f"{failed} of {len(compared.methods)} methods failed. results.csv gives each one's reason."
        )
    if not all(split.inner for split in design.splits):
        cases = "record" if design.within_subjects else design.unit
        if comparison.nested and len(comparison.ranking) > comparison.average:
            warnings.append(
                f"Some splits have too few {cases}s for inner folds, and took the grid's first method."
            )
        elif job.study.decides or job.study.detection:
            warnings.append(f"Some splits have too few {cases}s for inner folds, and are not calibrated.")
    warnings += few_folds(design, job.study.evaluation) + _unlike_the_inner_choice(comparison)
    detected = compared.detected
    if detected and compared.marked:
        warnings += event_warnings(job, detected, compared.marked)
    else:
        warnings += like_chance(comparison.nested or comparison.best, trials.chance(), design.metric)
    warnings += _of_one_subject(comparison)
    used = trials.table[design.labels >= 0]
    summary = ingestion_summary(job, ingested, used, _of_bad_channels(compared))
    summary["notes"] = summary["notes"] + _notes(compared)
    summary |= {
        "warnings": summary["warnings"] + warnings,
        "classes": dict(zip(design.classes, design.sizes, strict=True)),
        "subjects": int(trials.table["subject"][trials.table["subject"] != ""].nunique()),
        "evaluation": {
            "scheme": job.study.evaluation.scheme,
            "splits": len(design.splits),
            "grouped_by": design.unit,
            "tested_on": "record" if design.within_subjects else design.unit,
            "question": _QUESTIONS.get(job.study.evaluation.scheme, _QUESTIONS[design.unit]),
            "metric": design.metric,
            "average": comparison.average,
            "baseline": job.study.evaluation.baseline,
            "decide": job.study.decides,
        },
        "methods": {"count": len(compared.methods), "computed": compared.computed, "failed": failed},
        "chance": trials.chance(),
        "best": comparison.best,
        "nested": comparison.nested,
        "stability": selection_stability(comparison),
        "axes": comparison.effects.to_dict("records"),
        "model": [method.describe() for method in comparison.ranking[: comparison.average]],
        "decision": comparison.decision.describe(design.classes),
    }
    write_evidence(job, ingested, compared, evidence, summary)
    summary["headline"] = _headline(summary)
    if detected:
        summary["events"] = events_summary(job, detected, model.decision.detector)
        summary["headline"] = [["by event", "", "95% interval"], *event_figures(summary["events"])]
        write_table(job, "events.csv", detected.events)
        write_table(job, "events-by-subject.csv", detected.subjects)
    else:
        job.out.remove(["events.csv", "events-by-subject.csv"] * ("events" in read_json(job.out, SUMMARY)))
    shown = (
        event_excerpts(job, ingested.layout, detected)
        if detected
        else worst_excerpts(job, ingested.layout, comparison)
    )
    before = model_in_place(job)
    write_table(job, "results.csv", comparison.results)
    write_table(job, "predictions.csv", trials.predictions(comparison.calls))
    write_table(job, "records.csv", trials.by("record", comparison.calls))
    if design.unit == "subject":
        write_table(job, "subjects.csv", trials.by("subject", comparison.calls))
    else:
        job.out.remove(["subjects.csv"])
    offer_model(job, encode_model(model), summary, used, before)
    write_report(
        job.out,
        comparison_page(summary, job.study, comparison, evidence, detected, shown, job.cluster.run_all),
    )
    return write_summary(job, summary)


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
    warnings, subjects = [], set(trials.table["subject"])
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


def _of_bad_channels(compared: SweepResult) -> str:
    if compared.views.quality is None:
        return "They are used as they are."
    if all(method.inputs.is_sampled for method in compared.methods):
        return "The other channels stand in for them, where there are good ones."
    return (
        "Methods on pooled features let the other channels stand in. Methods on cubes see them as they are."
    )


def _notes(compared: SweepResult) -> list[str]:
    """What was left out of the fits, and of the scores."""
    trials, notes = compared.comparison.trials, []
    seen = {method.inputs for method in compared.methods if method.inputs.is_sampled}
    sizes = sorted(
        {
            most
            for inputs in seen
            if (most := compared.views.features(inputs, {}).most) < trials.design.sizes.sum()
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


def _headline(summary: dict[str, Any]) -> list[list[str]]:
    metric = summary["evaluation"]["metric"]
    columns = {"accuracy": "accuracy", "balanced_accuracy": "balanced"}
    columns.setdefault(metric, METRICS[metric])
    remarks = {"best": f"optimistic: {summary['best']['description']}", "chance": ""}
    if nested := summary["nested"]:
        low, high = (as_figure(end, metric) for end in nested[f"{metric}_interval"])
        remarks = {"nested": f"95% interval of {METRICS[metric]}: {low} to {high}"} | remarks
    rows = [
        [name, *(as_figure(summary[name][key], key) for key in columns), remark]
        for name, remark in remarks.items()
    ]
    return [["", *columns.values(), ""], *rows]
