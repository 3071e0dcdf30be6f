"""The steps after ingestion: the checks of the labels, and the sweep over methods."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import pandas as pd

from tfpipe.archive import Listing
from tfpipe.core.cubes import FEW_FOLDS
from tfpipe.core.sampling import evenly
from tfpipe.core.settings import digest
from tfpipe.evaluation.columns import column_named, levels_of
from tfpipe.evaluation.comparison import Comparison, compare
from tfpipe.evaluation.detection import Marked
from tfpipe.evaluation.folds import DEFAULT_FOLDS, check_classes
from tfpipe.evaluation.metrics import OutOfFoldIndex
from tfpipe.evaluation.nesting import Nesting, Rule, SplitCalls
from tfpipe.features.harmonising import FEW_RECORDS, MOST_RECORDS
from tfpipe.io.folder import Folder
from tfpipe.learn.decide.rates import OperatingPoint
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.segments.quality import ChannelNorms
from tfpipe.store.segments import Segments
from tfpipe.study import Evaluation, Method, Study
from tfpipe.workflow.cluster.client import BatchResult, Call, Cluster
from tfpipe.workflow.cluster.placement import Views
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.run.detection import marked_events, untried_detector
from tfpipe.workflow.run.segments import ComparedSegments, choose_segments
from tfpipe.workflow.run.sweeping import Sweep


@dataclass(frozen=True, kw_only=True)
class SweepResult:
    compared: ComparedSegments
    views: Views
    comparison: Comparison
    methods: list[Method]
    computed: int
    """Methods that were not found whole among the outcomes of an earlier run."""
    norms: ChannelNorms
    """Of the segments that the model is fitted to."""
    sites: pd.Series | None
    """Of each row of the archive's table, as categories, if the study harmonises."""
    fingerprint: str
    """Changes with the segments, their labels, their folds and what the methods see of them."""
    marked: Marked | None


def check_labels(study: Study, listing: Listing) -> None:
    """Fail before any work if the listing already shows that the classes cannot be compared."""
    if study.archive.events is None and listing.entries:
        labelled = [entry for entry in listing.entries if entry.columns.get("label")]
        rows = [{"subject": "", **entry.columns, "record": entry.name} for entry in labelled]
        check_classes(pd.DataFrame(rows).fillna(""), study.evaluation)


def compare_methods(ingested: Ingested, cluster: Cluster, out: Folder) -> SweepResult:
    """What is finished is kept in `out`, for the next run."""
    return compare_on(choose_segments(ingested, cluster), ingested, cluster, out)


def compare_on(compared: ComparedSegments, ingested: Ingested, cluster: Cluster, out: Folder) -> SweepResult:
    study = ingested.study
    evaluation = study.evaluation
    methods = ingested.portfolio.methods
    design = compared.design
    table = compared.segments.table
    quality = compared.segments.quality
    timeline = Timeline.of(table, study.segments.usual_step)
    folding, training = design.of_the_model()
    norms = ChannelNorms.of(quality[folding.rows(training)])
    trained = (design.foldings[split.folding].rows(split.training) for split in design.splits[:DEFAULT_FOLDS])
    all_norms = chain([norms], (ChannelNorms.of(quality[rows]) for rows in trained))
    has_bad_channels = quality.shape[1] > 1 and any(each.replaceable(quality).any() for each in all_norms)
    views = Views(
        cluster,
        ingested.store,
        ingested.groups,
        rows=compared.segments.rows,
        timeline=timeline,
        segments=study.segments,
        evaluation=evaluation,
        quality=quality if has_bad_channels else None,
        methods=methods,
    )
    sites = None
    if evaluation.harmonise:
        sites = levels_of(column_named(compared.archive.table, evaluation.harmonise, "harmonise"))
        views = views.harmonised(
            compared.of_segments(sites).cat.codes.to_numpy(int),
            (method.inputs for method in methods),
            _records_of_sites(ingested, compared.archive.table, sites) if compared.is_sample else (),
        )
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

    marked = marked_events(study, ingested.listing.entries, ingested.infos)
    truth = marked.take(table["record"].unique()).within(timeline, study.segments.span) if marked else None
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
        truth=truth,
    )
    return SweepResult(
        compared=compared,
        views=views,
        comparison=comparison,
        methods=methods,
        computed=computed,
        norms=norms,
        sites=sites,
        fingerprint=digest(work.checkpoint.prefix, work.saved_as, evaluation),
        marked=marked,
    )


def _records_of_sites(
    ingested: Ingested, table: pd.DataFrame, sites: pd.Series
) -> list[Callable[[], Segments]]:
    """For each site, what reads some of its records. No label has a part in choosing them."""
    sizes = ingested.records.set_index("record")["_segments"]
    readers: list[Callable[[], Segments]] = []
    for _, of_site in table["record"].groupby(sites, observed=True):
        names = of_site.unique()
        count = int(ingested.study.evaluation.compared_segments / sizes[names].mean())
        chosen = names[evenly(len(names), min(max(count, FEW_RECORDS), MOST_RECORDS))]
        readers.append(partial(ingested.segments.read, list(chosen)))
    return readers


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
