"""The last step of an evaluation: its summary, and the files in the output folder."""

import platform
from typing import Any

import numpy as np
import pandas as pd

import tfpipe
from tfpipe.core.errors import InputError
from tfpipe.evaluation.detection import paired_f1
from tfpipe.evaluation.scoring import Tested, overall_scores, paired_differences
from tfpipe.evaluation.sites import unequal_prevalence
from tfpipe.formats.remarks import summed_up
from tfpipe.io.folder import Folder
from tfpipe.io.text import some
from tfpipe.learn.decide.timeline import people, segments_by
from tfpipe.model.file import model_id
from tfpipe.model.model import Model
from tfpipe.report.summary import Against, EvaluationSummary, ExternalSummary, Scores, remarks_of
from tfpipe.report.wording import METRICS, as_figure, as_range, like_chance
from tfpipe.study import Method
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.external.testing import TestedModel
from tfpipe.workflow.outputs import SUMMARY, read_json, read_summary, write_report, write_tables
from tfpipe.workflow.run.detection import event_warnings, events_summary
from tfpipe.workflow.run.pictures import read_excerpts
from tfpipe.workflow.scores import Results, headline, missed_operating_point, optional_tables


def check_request(model: Model, other: Model | None, out: Folder) -> None:
    if other and set(other.classes) != set(model.classes):
        raise InputError(
            f"the two models cannot be compared: one has the classes {some(model.classes, 12)}, and the "
            f"other {some(other.classes, 12)}."
        )
    if (command := read_json(out, SUMMARY).get("command", "evaluate")) != "evaluate":
        raise InputError(
            f"{out.url} holds the results of `tfpipe {command}`. Give --out a folder of its own."
        )


def write_evaluation(
    tested: TestedModel, other: TestedModel | None, *, name: str, out: Folder, history: str, cluster: Cluster
) -> ExternalSummary:
    from tfpipe.report.scores import external_page

    trial, results = tested.surveyed.trial, tested.results
    model, study = trial.model, trial.study
    seen = tested.surveyed.seen | (other.surveyed.seen if other else set())
    summary = _summary(tested, seen)
    summary.study = name
    summary.out = out.url
    summary.history = history
    if results.detected and study.detection and tested.marked:
        summary.events = events_summary(study.detection, results.detected, model.decision.detector)
        summary.warnings += event_warnings(study.detection, results.detected, tested.marked)
    else:
        summary.warnings += like_chance(summary.scores, summary.chance, summary.evaluation.metric)
    summary.warnings += _overlap(tested) + _of_classes(tested) + missed_operating_point(summary)
    rows = []
    if other:
        summary.against = _against(tested, other)
        summary.warnings += [f"Of the model {summary.against.model_id}: {text}" for text in _overlap(other)]
        if lacking := sorted(other.skipped.keys() - tested.skipped.keys()):
            summary.warnings.append(
                f"The other model cannot score {some(lacking)}, so the two are compared without them. "
                f"{other.skipped[lacking[0]]}"
            )
        metric = summary.evaluation.metric
        difference = summary.against.difference
        gap = f"{as_figure(difference[metric], metric)} ({as_range(difference.interval(metric), metric)})"
        rows.append(
            ("against", summary.against.scores, f"the first less this one, in {METRICS[metric]}: {gap}")
        )
    summary.headline = headline(summary, "external", *rows)
    if summary.against and (events := summary.against.events):
        cells = [as_figure(events["f1_difference"], "f1"), as_range(events["f1_difference_interval"], "f1")]
        summary.headline.append(["F1 less the other model's", *cells])

    tables = results.tables(summary)
    if isinstance(earlier := read_summary(out), ExternalSummary):
        out.remove(set(optional_tables(earlier)) - tables.keys())
    write_tables(out, tables)
    excerpts = read_excerpts(results, study, model.layout, trial.listing, cluster.run_all)
    page = external_page(
        summary,
        trials=results.trials,
        calls=results.calls,
        detected=results.detected,
        excerpts=excerpts,
        run_all=cluster.run_all,
    )
    write_report(out, page)
    return summary


def _summary(tested: TestedModel, seen: set[str]) -> ExternalSummary:
    trial, results, predicted = tested.surveyed.trial, tested.results, tested.predicted.summary
    model, study, trials = trial.model, trial.study, results.trials
    design = trials.design
    infos = tested.surveyed.infos
    unlabelled = dict.fromkeys(
        set(trials.table["record"]) - set(results.used["record"]),
        "It has no label among the model's classes.",
    )
    members = [
        Method.parse({k: v for k, v in each.keys.items() if v is not None}).describe()
        for each in model.members
    ]
    dropped = dict(predicted.dropped_segments)
    segments = int(design.sizes.sum())
    if left := int(segments_by(trials.table, "record").sum()) - segments:
        dropped["unlabelled"] = left
    notes = predicted.notes + summed_up({name: info.notes for name, info in infos.items()})
    warnings = predicted.warnings + summed_up({name: info.warnings for name, info in infos.items()})
    if seen:
        notes.append(
            f"Records that were used in training are left out ({len(seen):,}): {some(sorted(seen))}."
        )
    keys: dict[str, Any] = results.summary_keys()
    return ExternalSummary(
        **keys,
        study="",
        command="evaluate",
        out="",
        records=results.used["record"].nunique(),
        segments=segments,
        computed=predicted.computed,
        reused=0,
        skipped=remarks_of(tested.skipped | unlabelled),
        dropped_segments=dropped,
        bad_channels=predicted.bad_channels,
        notes=list(dict.fromkeys(notes + results.notes(study.evaluation.positive))),
        warnings=list(dict.fromkeys(warnings)),
        layout=model.layout.model_dump(mode="json"),
        settings=study.model_dump(
            mode="json",
            include={"archive", "segments", "detection"},
            exclude_defaults=True,
            exclude={"archive": {"study_folder"}},
        ),
        versions={"tfpipe": tfpipe.__version__, "python": platform.python_version()},
        label_type=model.usage.label_type,
        model=members,
        model_id=model_id(model.file_hash),
        evaluation=EvaluationSummary(
            scheme="external",
            splits=1,
            grouped_by=design.unit,
            tested_on=design.unit,
            question="The model is applied as it was saved. The evaluation fits nothing to these labels.",
            metric=design.metric,
            average=len(members),
            baseline=model.usage.baseline,
            decide=bool(model.decision.blends),
            label_level=trials.label_level,
            positive=None if design.positive is None else design.classes[design.positive],
            operating_point=model.usage.operating_point
            if study.evaluation.positive == model.usage.positive
            else {},
            harmonise=model.usage.harmonise,
        ),
        external=Scores.parse(
            trials.headline(results.calls) | {"chosen": [{"method": each, "splits": 1} for each in members]}
        ),
        seen_in_training=len(seen) if model.training_data or seen else None,
        seen_records=sorted(seen),
        shared_subjects=_shared_subjects(tested),
        participants=results.participants(trial.listing, len(tested.skipped), len(seen)),
    )


def _shared_subjects(tested: TestedModel) -> list[str] | None:
    if (known := tested.surveyed.trial.model.training_data) is None:
        return None
    subjects = sorted(set(tested.results.used["subject"]) - {""})
    return [name for name, is_known in zip(subjects, known.has_subjects(subjects), strict=True) if is_known]


def _overlap(tested: TestedModel) -> list[str]:
    """Warnings on what this archive has in common with the model's training."""
    shared = _shared_subjects(tested)
    if shared is None:
        return [
            "This model is from an earlier tfpipe, and cannot tell which recordings and subjects it was "
            "trained on. If some are in this archive, the scores are optimistic. Run its study again to "
            "have that checked."
        ]
    if shared:
        return [
            f"These subjects ({len(shared):,}) have ids that were in training too: {some(shared)}. If they "
            "are the same people, the scores are optimistic. Leave them out with `exclude` in [archive]."
        ]
    if tested.surveyed.seen and tested.results.trials.design.unit == "record":
        return [
            "Some recordings of this archive were used in training, and no subject ids are known. The others "
            "may be of the same people, and the scores are then optimistic."
        ]
    return []


def _of_classes(tested: TestedModel) -> list[str]:
    model, results = tested.surveyed.trial.model, tested.results
    design, table = results.trials.design, results.trials.table
    warnings = []
    if tested.foreign:
        counts = some(f"{label} ({count:,})" for label, count in tested.foreign.items())
        warnings.append(
            f"Segments are left out whose label is none of the model's classes: {counts}. [archive.classes] "
            "can map them."
        )
    if absent := [name for name, size in zip(design.classes, design.sizes, strict=True) if not size]:
        warnings.append(
            f"No segment here is of the class {some(absent)}, so the scores do not test that class."
        )
    if model.usage.harmonise:
        sites = pd.Series("this site", table.index) if results.sites is None else results.sites
        if gap := unequal_prevalence(table, sites, design.classes, model.usage.shares):
            warnings.append(f"{gap} `harmonise` then takes out a part of the difference between the classes.")
    return warnings


def _against(one: TestedModel, other: TestedModel) -> Against:
    """On the records that both models could score. Each model has its own segments."""
    tables = [each.results.used.drop_duplicates("record").set_index("record") for each in (one, other)]
    shared = tables[0][tables[0].index.isin(tables[1].index)].reset_index()
    if shared.empty:
        raise InputError("no labelled recording could be scored by both models, so they cannot be compared.")
    group_of = pd.Series(people(shared), shared["record"])
    classes = one.results.trials.design.classes

    def at(level: str, results: Results) -> Tested:
        trials = results.trials
        _, truth, scores, predicted, weights = trials.tested(level, results.calls)
        group = trials.index["record"].iloc[trials.rows(level)].map(group_of).fillna(-1).to_numpy(int)
        number = pd.Index(classes).get_indexer(trials.design.classes)
        tested = Tested(group, number[truth], scores[:, np.argsort(number)], number[predicted], weights)
        return tested.take(group >= 0)

    scores: dict[str, Any] = {}
    difference: dict[str, Any] = {}
    for level in (
        "segment",
        *(level for level in one.results.trials.levels if level in other.results.trials.levels),
    ):
        prefix = "" if level == "segment" else f"{level}_"
        first, second = at(level, one.results), at(level, other.results)
        if len(first.truth) and len(second.truth):
            scores |= {prefix + name: value for name, value in overall_scores(second).items()}
            difference |= {prefix + name: value for name, value in paired_differences(first, second).items()}
    against = Against(
        model_id=model_id(other.surveyed.trial.model.file_hash),
        records=len(shared),
        subjects=int(group_of.nunique()),
        scores=Scores.parse(scores),
        difference=Scores.parse(difference),
    )
    if one.results.detected and other.results.detected:
        against.events = paired_f1(one.results.detected, other.results.detected)
    return against
