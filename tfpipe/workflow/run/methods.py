"""The steps after ingestion: the checks of the labels, and the sweep over methods."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import pandas as pd

from tfpipe.archive import Listing
from tfpipe.core.cubes import FEW_FOLDS
from tfpipe.core.errors import InputError
from tfpipe.core.settings import digest
from tfpipe.evaluation.columns import column_named, levels_of
from tfpipe.evaluation.comparison import Comparison, compare
from tfpipe.evaluation.detection import Detected, Marked, score_events
from tfpipe.evaluation.folds import DEFAULT_FOLDS, check_classes, make_design, of_labelled_people
from tfpipe.evaluation.metrics import OutOfFoldIndex
from tfpipe.evaluation.nesting import Nesting, Rule, SplitCalls
from tfpipe.io.folder import Folder
from tfpipe.learn.decide.rates import OperatingPoint
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.segments.quality import ChannelNorms
from tfpipe.study import Evaluation, Method, Study
from tfpipe.workflow.cluster.client import BatchResult, Call, Cluster
from tfpipe.workflow.cluster.placement import Views
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.run.detection import marked_events, untried_detector
from tfpipe.workflow.run.sweeping import Sweep


@dataclass(frozen=True, kw_only=True)
class SweepResult:
    views: Views
    comparison: Comparison
    methods: list[Method]
    computed: int
    """Methods that were not found whole among the outcomes of an earlier run."""
    norms: ChannelNorms
    """Of the segments that the model is fitted to."""
    sites: pd.Series | None
    """Each segment's, as categories, if the study harmonises."""
    fingerprint: str
    """Changes with the segments, their labels, their folds and what the methods see of them."""
    marked: Marked | None
    detected: Detected | None


def check_labels(study: Study, listing: Listing) -> None:
    """Fail before any work if the listing already shows that the classes cannot be compared."""
    if study.archive.events is None and listing.entries:
        labelled = [entry for entry in listing.entries if entry.columns.get("label")]
        rows = [{"subject": "", **entry.columns, "record": entry.name} for entry in labelled]
        check_classes(pd.DataFrame(rows).fillna(""), study.evaluation)


def emptied_classes(ingested: Ingested) -> list[str]:
    """A warning for each class that lost over half its records, as when all of it has another sample rate."""
    records: dict[str, list[str]] = {}
    for entry in ingested.listing.entries:
        if label := entry.columns.get("label"):
            records.setdefault(label, []).append(entry.name)
    lost = {label: [name for name in names if name in ingested.skipped] for label, names in records.items()}
    return [
        f"Class '{label}' lost {len(names)} of its {len(records[label])} records. "
        f"{names[0]}: {ingested.skipped[names[0]]}"
        for label, names in lost.items()
        if 2 * len(names) > len(records[label])
    ]


def compare_methods(ingested: Ingested, cluster: Cluster, out: Folder) -> SweepResult:
    """What is finished is kept in `out`, for the next run."""
    study = ingested.study
    evaluation = study.evaluation
    methods = ingested.portfolio.methods
    if study.scores_unlabelled(methods):
        used = of_labelled_people(ingested.table)
    else:
        used = (ingested.table["label"] != "").to_numpy()
    table = ingested.table[used].reset_index(drop=True)
    has_inner_folds = evaluation.nested or study.decides or bool(study.detection)
    try:
        design = make_design(table, evaluation, list(study.archive.classes), has_inner_folds)
    except InputError as error:
        raise InputError(
            " ".join([*emptied_classes(ingested), str(error), *ingested.summary.warnings])
        ) from None

    timeline = Timeline.of(table, study.segments.usual_step)
    quality = ingested.quality[used]
    folding, training = design.of_the_model()
    norms = ChannelNorms.of(quality[folding.rows(training)])
    trained = (design.foldings[split.folding].rows(split.training) for split in design.splits[:DEFAULT_FOLDS])
    all_norms = chain([norms], (ChannelNorms.of(quality[rows]) for rows in trained))
    has_bad_channels = quality.shape[1] > 1 and any(each.replaceable(quality).any() for each in all_norms)
    views = Views(
        cluster,
        ingested.store,
        ingested.groups,
        rows={name: catalog["_row"].to_numpy()[used] for name, catalog in ingested.catalogs.items()},
        timeline=timeline,
        segments=study.segments,
        evaluation=evaluation,
        quality=quality if has_bad_channels else None,
    )
    sites = None
    if evaluation.harmonise:
        sites = levels_of(column_named(table, evaluation.harmonise, "harmonise"))
        views = views.harmonised(sites.cat.codes.to_numpy(int), (method.inputs for method in methods))
    distinct = len({method.key for method in methods})
    rule = Rule(
        metric=design.metric,
        average=evaluation.average or (1 if study.methods else distinct),
        learns=study.decides,
        smooth=evaluation.smooth and evaluation.baseline != "none",
        detector=untried_detector(study, design.classes),
        most_false_alarms=study.detection.false_alarms_per_day if study.detection else None,
        operating_point=_operating_point(evaluation, design.positive),
        holds_apart=bool(evaluation.hold_apart),
    )
    if distinct <= rule.average and not (rule.learns or rule.detector):  # there is nothing to choose
        design = replace(design, splits=[replace(split, inner=()) for split in design.splits])
    work = Sweep(views, design, table, methods=methods, rule=rule, out=out)
    computed = work.run()

    with_windows = set(ingested.table["record"].unique())
    marked = marked_events(study, ingested.listing.entries, ingested.infos, table, timeline, with_windows)
    # Within a subject, what has to hold from one case to the next is a record's.
    cases = replace(timeline, subject=timeline.record) if design.within_subjects else timeline
    comparison = compare(
        OutOfFoldIndex(design, table),
        cases,
        methods,
        work.outcomes,
        rule=rule,
        nested=evaluation.nested,
        run_splits=partial(_decide_splits, cluster),
        truth=marked.truth if marked else None,
    )
    tests_all = evaluation.scheme in ("kfold", "leave_one_subject_out")
    return SweepResult(
        views=views,
        comparison=comparison,
        methods=methods,
        computed=computed,
        norms=norms,
        sites=sites,
        fingerprint=digest(work.checkpoint.prefix, work.saved_as, evaluation),
        marked=marked,
        detected=score_events(marked, design, timeline, comparison.detectors, tests_all) if marked else None,
    )


def _operating_point(evaluation: Evaluation, positive: int | None) -> OperatingPoint | None:
    if positive is not None and evaluation.sensitivity:
        return OperatingPoint(positive, "sensitivity", evaluation.sensitivity)
    if positive is not None and evaluation.specificity:
        return OperatingPoint(positive, "specificity", evaluation.specificity)
    return None


def _decide_splits(cluster: Cluster, nesting: Nesting) -> list[SplitCalls]:
    """Each split looks at the inner scores of all other folds. Of many, the client takes only the calls."""
    splits = nesting.design.splits
    if len(splits) > FEW_FOLDS:
        shared = cluster.share(nesting)
        size = -(-len(splits) // (4 * cluster.threads))
        calls = (
            (at, Call(partial(_calls_of, slice(at, at + size)), [shared]))
            for at in range(0, len(splits), size)
        )
        done = {at: future.result() for at, future in cluster.as_done(calls)}
        return [split for at in sorted(done) for split in done[at].items]
    if nesting.rule.learns or nesting.rule.detector:
        return cluster.run_all(nesting.of_split(split).decide for split in splits)
    return nesting.calls()


def _calls_of(splits: slice, nesting: Nesting) -> BatchResult:
    return BatchResult(nesting.calls(splits))
