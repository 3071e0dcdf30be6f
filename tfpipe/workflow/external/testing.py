"""Scoring a labelled archive with a fitted model, and setting the truth beside the scores."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from tfpipe.archive import Entry, Listing, RecordInfo
from tfpipe.archive.events import label_segments
from tfpipe.archive.listing import find, formats_of, settled
from tfpipe.core.errors import InputError
from tfpipe.evaluation.columns import BUILT_IN_COLUMNS, groupings, levels_of
from tfpipe.evaluation.design import one_test, positive_class
from tfpipe.evaluation.detection import Marked, score_events
from tfpipe.evaluation.subsample import label_counts
from tfpipe.evaluation.tally import Thinning, join_tallies
from tfpipe.io.locations import outermost
from tfpipe.io.text import name_key, some
from tfpipe.learn.decide.events import DetectionSettings
from tfpipe.learn.decide.timeline import segments_by
from tfpipe.model.model import Model
from tfpipe.study import Study
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.cluster.inline import on_each
from tfpipe.workflow.ingest.budget import expected_segments
from tfpipe.workflow.ingest.workers import survey_records
from tfpipe.workflow.log import RunLog
from tfpipe.workflow.predict.scoring import Predicted, score_records
from tfpipe.workflow.predict.tables import Scores
from tfpipe.workflow.run.detection import marked_events
from tfpipe.workflow.scores import Results
from tfpipe.workflow.summing import Summing, Sums, Totals


@dataclass(frozen=True, kw_only=True)
class Trial:
    """A model, and the study that gives it recordings and truth. The model has the study's [archive]."""

    model: Model
    study: Study
    listing: Listing
    """Its notes say what the study left open."""


@dataclass(frozen=True, kw_only=True)
class Surveyed:
    trial: Trial
    infos: dict[str, RecordInfo]
    unreadable: dict[str, str]
    seen: set[str]
    """The records that the model was trained on."""


@dataclass(frozen=True, kw_only=True)
class TestedModel:
    surveyed: Surveyed
    predicted: Predicted
    results: Results
    marked: Marked | None
    skipped: dict[str, str]
    foreign: dict[str, int]
    """The segments of each label that is none of the model's classes."""


def open_trial(model: Model, given: Study, settle: float, cluster: Cluster) -> Trial:
    study, notes = _study_for(model, given)
    listing = settled(partial(find, study.archive, False), settle)
    if model.by_subject and not study.archive.events:
        listing.keep_as_context()
    if not study.archive.events:
        _require_known_label({entry.columns.get("label", "") for entry in listing.entries} - {""}, model)
    if not given.archive.sample_rate and study.archive.sample_rate:
        notes.append(
            f"A file that stores no sample rate is taken to have the {study.archive.sample_rate:g} Hz of "
            "training."
        )
    listing.notes += notes
    if model.usage.harmonise and (column := given.evaluation.harmonise):
        model = replace(model, usage=model.usage.model_copy(update={"harmonise": column}))
    cluster.must_see["the archive"] = outermost(study.archive.root)
    cluster.must_have += model.extensions + formats_of(study.archive, listing.entries)
    return Trial(model=replace(model, archive=study.archive), study=study, listing=listing)


def _study_for(model: Model, given: Study) -> tuple[Study, list[str]]:
    """The given study, with the model's segments and with the model's settings where it has none."""
    notes = []
    if "segments" in given.model_fields_set and given.segments != model.segments:
        notes.append("The study's [segments] is not used: the model filters and cuts as in its training.")
    if given.evaluation.harmonise and not model.usage.harmonise:
        notes.append("`harmonise` is not used: the model was trained without it.")
    if given.evaluation.has_operating_point:
        notes.append("The study's operating point is not used: the model keeps its own thresholds.")
    inherited = {"aliases", "beats", "sample_rate"} | ({"events"} if model.segments.epochs else set())
    archive = given.archive.model_copy(
        update={key: getattr(model.archive, key) for key in inherited - given.archive.model_fields_set}
    )
    detection = None
    if detector := model.decision.detector:
        label = model.classes[detector.label]
        detection = given.detection or model.usage.detection or DetectionSettings(label=label)
        if detection.label != label:
            raise InputError(
                f"detection.label is '{detection.label}', and the model finds '{label}'. Set that, and list "
                f"this archive's own words for it under `{label}` in [archive.classes]."
            )
        if not (given.detection or model.usage.detection):
            notes.append("Events are scored by the default rules. [detection] in the study overrules those.")
    elif given.detection:
        notes.append("[detection] is not used: the model was not trained to find events.")
    metric = model.usage.metric if given.evaluation.metric == "auto" else given.evaluation.metric
    positive = given.evaluation.positive or model.usage.positive
    evaluation = given.evaluation.model_copy(update={"metric": metric, "positive": positive})
    positive_class(model.classes, np.ones(len(model.classes)), positive)
    tables = {
        "archive": archive,
        "segments": model.segments,
        "detection": detection,
        "evaluation": evaluation,
    }
    study, implied = given.model_copy(update=tables).completed()
    return study, notes + implied


def _model_classes(labels: Collection[str], model: Model) -> dict[str, str]:
    """The class of each label that has one. Letter case counts only where classes differ by it."""
    by_key = {name_key(name): name for name in model.classes if len(name) > 1}
    by_key = by_key if len(by_key) == sum(len(name) > 1 for name in model.classes) else {}
    classes = {label: label if label in model.classes else by_key.get(name_key(label)) for label in labels}
    return {label: name for label, name in classes.items() if name}


def _require_known_label(labels: Collection[str], model: Model) -> None:
    if not labels:
        raise InputError(
            "no recording has a label, or none that [archive.classes] lists. Put {label} into `files`, "
            "or name a `table` or [archive.events]. `tfpipe predict` needs no labels."
        )
    if not _model_classes(labels, model):
        raise InputError(
            f"the archive's labels are {some(sorted(labels), 12)}, and the model's classes "
            f"{some(model.classes, 12)}. Map them in [archive.classes], as in: {model.classes[0]} = "
            f'["{min(labels)}"].'
        )


def survey_trial(trial: Trial, cluster: Cluster) -> Surveyed:
    """Read each record's events, and the hash by which the model may know it."""
    entries = trial.listing.entries
    survey = partial(survey_records, trial.study.archive, trial.study.segments)
    infos = {}
    unreadable = {}
    for done, (entry, result) in enumerate(on_each(cluster, survey, entries, [e.size for e in entries]), 1):
        if isinstance(result, str):
            unreadable[entry.name] = result
        else:
            infos[entry.name] = RecordInfo.decode(result)
        cluster.progress("Reading headers", done, len(entries))
    known = trial.model.training_data
    seen = set(np.array(list(infos), object)[known.has_records(infos.values())]) if known else set()
    return Surveyed(trial=trial, infos=infos, unreadable=unreadable, seen=seen)


def apply_model(surveyed: Surveyed, seen: set[str], cluster: Cluster, log: RunLog) -> TestedModel:
    """Records that were `seen` in training are not tested. A baseline or a site may still use them."""
    trial, infos = surveyed.trial, surveyed.infos
    model, study, listing = trial.model, trial.study, trial.listing
    if seen and not infos.keys() - seen:
        raise InputError(
            f"all {len(infos):,} recordings were used in training, so none is left to test on. Give a study "
            "of other recordings. The run's own report has the cross-validated scores of these."
        )
    wanted = infos.keys() - (set() if model.by_subject or model.usage.harmonise else seen)
    entries = {entry.name: entry for entry in listing.entries if entry.name in wanted}
    unread = [*listing.skipped, *surveyed.unreadable.items()]
    unseen = [entry for entry in listing.entries if entry.name not in seen]
    marked = marked_events(study, unseen, infos)
    sink = _Truth(surveyed, [entry for entry in unseen if entry.name in entries], marked)
    scored = replace(listing, entries=list(entries.values()), skipped=unread)
    predicted = score_records(model, scored, cluster, log, sink)
    table = sink.table()
    labels = set(table["label"]) - {""}
    _require_known_label(labels, model)
    classes = _model_classes(labels, model)
    foreign = segments_by(table[table["label"].isin(labels - classes.keys())], "label")
    table["label"] = table["label"].map(lambda label: classes.get(label, ""))
    table = segments_by(table, ["record", "label"]).reset_index()
    columns = {key for entry in entries.values() for key in entry.columns if key not in BUILT_IN_COLUMNS}
    for key in ["subject", *sorted(columns)]:
        table[key] = [entries[name].columns.get(key) or "" for name in table["record"].tolist()]

    sizes = segments_by(table, "label").reindex(model.classes, fill_value=0).to_numpy()
    positive = positive_class(model.classes, sizes, study.evaluation.positive)
    design = one_test(table, model.classes, study.evaluation.metric, positive)
    trials, calls = join_tallies(design, table, sink.totals.tallies, [model.decision])
    detected = None
    if marked and model.decision.detector:
        without_windows = set(marked.records) - set(table["record"])
        detected = score_events(marked, sink.totals.events, without_windows, repeats=1, whole=True)
    results = Results(
        trials=trials,
        calls=calls,
        rows=sink.totals.rows,
        columns=groupings(table),
        sites=_sites(table, [study.evaluation.hold_apart, study.evaluation.harmonise, model.usage.harmonise]),
        detected=detected,
    )
    skipped = {item.record: item.reason for item in predicted.summary.skipped if item.record not in seen}
    return TestedModel(
        surveyed=surveyed,
        predicted=predicted,
        results=results,
        marked=marked,
        skipped=skipped,
        foreign=foreign.sort_values(ascending=False, kind="stable").to_dict(),
    )


class _Truth:
    """Sets the truth beside the scores of the `entries`, and sums them up."""

    def __init__(self, surveyed: Surveyed, entries: list[Entry], marked: Marked | None) -> None:
        model, study = surveyed.trial.model, surveyed.trial.study
        self.records = {entry.name: (entry, surveyed.infos[entry.name]) for entry in entries}
        self.marked = marked
        self.totals = Totals()
        self.counts: list[pd.DataFrame] = []
        self.model = replace(model, members=[], training_data=None)  # it goes along with each task
        segments = sum(expected_segments(study, model.layout, info) for _, info in self.records.values())
        self.thinning = Thinning.to(study.evaluation.compared_segments, segments, max(len(entries), 1))

    def task(self, scores: Scores) -> Callable[[], tuple[Sums, pd.DataFrame] | None]:
        model = self.model
        records = {
            name: self.records[name] for name in scores.table["record"].unique() if name in self.records
        }
        summing = Summing(
            classes=model.classes,
            decision=model.decision,
            detector=model.decision.detector,
            step=model.segments.usual_step,
            thinning=self.thinning,
            marked=self.marked and self.marked.take(records),
        )
        return partial(_sum_up, model, records, summing, scores)

    def add(self, result: tuple[Sums, pd.DataFrame] | None) -> None:
        if result:
            self.totals.add(result[0])
            self.counts.append(result[1])

    def table(self) -> pd.DataFrame:
        """A row for each record and each of the archive's own labels."""
        return pd.concat(self.counts) if self.counts else pd.DataFrame({"label": []})


def _sum_up(
    model: Model, records: Mapping[str, tuple[Entry, RecordInfo]], summing: Summing, scores: Scores
) -> tuple[Sums, pd.DataFrame] | None:
    """Of those of the scored records that are among `records`, if any is."""
    wanted = scores.table["record"].isin(list(records)).to_numpy()
    if not wanted.any():
        return None
    table = scores.table[wanted].reset_index(drop=True)
    labels = np.full(len(table), "", object)
    subjects = labels.copy()
    starts = table["start"].to_numpy()
    for name, rows in table.groupby("record").indices.items():
        entry, info = records[name]
        labels[rows] = [
            label or "" for label in label_segments(entry, info, model.archive, model.layout, starts[rows])
        ]
        subjects[rows] = entry.columns.get("subject") or ""
    table = table.assign(subject=subjects, label=labels)
    classes = _model_classes(set(labels) - {""}, model)
    known = table.assign(label=table["label"].map(lambda label: classes.get(label, "")))
    return summing(known, scores.values[wanted], scores.values[wanted]), label_counts(table)


def _sites(table: pd.DataFrame, names: Sequence[str | None]) -> pd.Series | None:
    """By the first of the columns `names` that the archive has."""
    columns = {column.lower(): column for column in table}
    name = next((name.lower() for name in names if name and name.lower() in columns), None)
    return levels_of(table[columns[name]]) if name else None
