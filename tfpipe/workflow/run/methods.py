"""The steps after ingestion: the checks of the labels, and the sweep over methods."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import tfpipe
from tfpipe.archive import Listing
from tfpipe.core.arrays import Array
from tfpipe.core.cubes import FEW_FOLDS, Cubes, Folding, Training
from tfpipe.core.errors import InputError
from tfpipe.core.settings import digest
from tfpipe.evaluation.columns import column_named, levels_of
from tfpipe.evaluation.comparison import Comparison, compare
from tfpipe.evaluation.design import Design
from tfpipe.evaluation.detection import Detected, Marked, score_events
from tfpipe.evaluation.folds import DEFAULT_FOLDS, check_classes, make_design, of_labelled_people
from tfpipe.evaluation.metrics import OutOfFoldIndex
from tfpipe.evaluation.nesting import Nesting, Rule, SplitCalls
from tfpipe.evaluation.sweep import Outcome, Outcomes, Sample, sweep
from tfpipe.io.folder import Folder
from tfpipe.learn.decide.rates import OperatingPoint
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.segments.quality import ChannelNorms
from tfpipe.study import Evaluation, Method, Study
from tfpipe.workflow.cluster.client import IN_FLIGHT, BatchResult, Call, Cluster
from tfpipe.workflow.cluster.features import StoredFeatures
from tfpipe.workflow.cluster.placement import View, Views
from tfpipe.workflow.cluster.stored import StoredCubes
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.run.checkpoint import Checkpoint
from tfpipe.workflow.run.detection import marked_events, untried_detector

SETS_PER_TASK = 16
"""More share more of their statistics; fewer spread better, and lose less in a crash."""
TASKS_PER_THREAD = 16
"""For one input. Each takes all segments' folds along, so more sets make larger tasks, not more tasks."""
SetsTogether = tuple[dict[Training, bool], dict[str, Array]]
"""Training sets that are fitted together, and their band weights if the method takes a stationary part."""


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
    work = _Sweep(views, design, table, methods=methods, rule=rule, out=out)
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
        size = _even(len(splits), 4 * cluster.threads)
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


class _Sweep:
    def __init__(
        self,
        views: Views,
        design: Design,
        table: pd.DataFrame,
        *,
        methods: list[Method],
        rule: Rule,
        out: Folder,
    ) -> None:
        self.cluster = views.cluster
        self.views = views
        self.design = design
        self.methods = {method.key: method for method in methods}
        data = hashlib.sha256(
            "".join(table["_content"].tolist()).encode() + table["start"].to_numpy().tobytes()
        )
        data.update(design.labels.tobytes() + b"".join(folding.fold.tobytes() for folding in design.foldings))
        data.update(design.groups.tobytes() + pd.factorize(table["record"])[0].tobytes())
        for sites in (views.sites, design.foldings[0].sites):
            data.update(b"none" if sites is None else sites.tobytes())
        self.checkpoint = Checkpoint(out, digest(tfpipe.__version__, data.hexdigest()))
        self.saved_as = {key: self._saved_as(method) for key, method in self.methods.items()}
        self.trainings = [
            {
                training: outer or rule.needs_inner_scores
                for training, outer in design.trainings(folding).items()
            }
            for folding in range(len(design.foldings))
        ]
        self.outcomes: dict[tuple[str, int, Training], Outcome | str] = {}
        self.total = len(self.methods) * sum(map(len, self.trainings))

    def _saved_as(self, method: Method) -> str:
        recipes: list[object] = [self.views.groups[name].recipe for name in method.representations]
        if method.inputs.is_sampled:
            features = self.views.features(method.inputs, {})
            recipes += [part.key for source in features.sources.values() for part in source.parts]
            recipes += [features.by_subject and method.needs_baseline, features.fit_whole or features.most]
        return digest(method.key, recipes, self.views.quality is None)

    def run(self) -> int:
        """Fill `outcomes`. Returns how many methods had anything left to compute."""
        saved = self.checkpoint.load()
        missing: dict[tuple[object, int], dict[Training, list[Method]]] = {}
        for key, method in self.methods.items():
            for folding, trainings in enumerate(self.trainings):
                for training, details in trainings.items():
                    outcome = saved.get((self.saved_as[key], folding, training))
                    if outcome and (outcome.scores is not None or not details):
                        self.outcomes[key, folding, training] = outcome
                    else:
                        missing.setdefault((method.inputs, folding), {}).setdefault(training, []).append(
                            method
                        )
        self._take(0, {})
        # Tasks on whole cubes are few and of very different lengths.
        ahead = IN_FLIGHT if any(method.inputs.is_sampled for method in self.methods.values()) else 1
        with threadpool_limits(1):  # the client's matrices are small, and BLAS threads spin while they wait
            for folding, future in self.cluster.as_done(self._calls(missing), ahead):
                self._take(folding, future.result())
        return len(
            {method.key for sets in missing.values() for methods in sets.values() for method in methods}
        )

    def _take(self, folding: int, outcomes: Outcomes) -> None:
        self.outcomes |= {(key, folding, training): outcome for (key, training), outcome in outcomes.items()}
        self.checkpoint.save(
            {
                (self.saved_as[key], folding, training): outcome
                for (key, training), outcome in outcomes.items()
                if isinstance(outcome, Outcome)
            }
        )
        self.cluster.progress("Comparing methods", len(self.outcomes), self.total)

    def _largest_first(self, item: tuple[object, dict[Training, list[Method]]]) -> tuple[int, str]:
        """So that the small tasks fill the gaps at the end."""
        method = next(iter(item[1].values()))[0]
        return -sum(self.views.groups[name].cube_bytes for name in method.representations), repr(item[0])

    def _calls(
        self, missing: dict[tuple[object, int], dict[Training, list[Method]]]
    ) -> Iterator[tuple[int, Call]]:
        """Tasks for the workers. A view that needs the whole cluster is swept from here instead."""
        last: tuple[object, View] | None = None
        for (inputs, number), wanted in sorted(missing.items(), key=self._largest_first):
            first = next(iter(wanted.values()))[0]
            views, folding = segments_of_folding(self.views, self.design, number)
            scope = (inputs, number) if self.design.within_subjects else inputs
            weights = dict(zip(wanted, views.part_weights(first.inputs, folding, list(wanted)), strict=True))
            if not last or last[0] != scope:
                last = scope, views.view(first.inputs, {})
            view = last[1]
            size = self._sets_together(view, first, len(wanted), len(missing))
            for methods, sets in _by_methods(wanted):
                batches = [
                    ({each: self.trainings[number][each] for each in sets[at : at + size]}, weights[sets[at]])
                    for at in range(0, len(sets), size)
                ]
                # With sets enough for every worker, each makes its own passes, and the client fits nothing.
                if view.spread and len(sets) <= max(FEW_FOLDS, size * self.cluster.threads):
                    for trainings, band_weights in batches:
                        first_set = folding.rows(next(iter(trainings)))  # the only one, with bad channels
                        cubes = view.spread.weighted(band_weights).for_training(first_set)
                        for outcomes in sweep(cubes, folding, trainings, methods):
                            self._take(number, outcomes)
                    continue
                step = _even(len(batches), TASKS_PER_THREAD * self.cluster.threads)
                for at in range(0, len(batches), step):
                    task = partial(_sweep_batches, folding, batches[at : at + step], methods, not view.spread)
                    yield number, view.on_stored(task)

    def _sets_together(self, view: View, method: Method, sets: int, views: int) -> int:
        if method.part != "whole" or view.sampled or self.views.quality is not None:
            return 1
        if view.spread:
            return 2 * SETS_PER_TASK
        if method.inputs.is_sampled:  # classifiers take the time here, and share nothing between sets
            return min(_even(sets, 2 * self.cluster.threads), FEW_FOLDS)
        return _even(sets, max(_even(self.cluster.threads, views), _even(sets, SETS_PER_TASK)))


def segments_of_folding(views: Views, design: Design, number: int) -> tuple[Views, Folding]:
    """An evaluation within subjects has a folding for each, which takes that subject's segments alone."""
    folding = design.foldings[number]
    if not design.within_subjects:
        return views, folding
    return views.among(folding.fold >= 0), folding.take(folding.fold >= 0)


def _even(items: int, pieces: int) -> int:
    return -(-items // pieces)


def _by_methods(wanted: Mapping[Training, list[Method]]) -> list[tuple[list[Method], list[Training]]]:
    alike: dict[tuple[str, ...], tuple[list[Method], list[Training]]] = {}
    for training, methods in wanted.items():
        alike.setdefault(tuple(method.key for method in methods), (methods, []))[1].append(training)
    return list(alike.values())


def _sweep_batches(
    folding: Folding,
    batches: list[SetsTogether],
    methods: Sequence[Method],
    load: bool,
    stored: StoredCubes | StoredFeatures,
) -> Outcomes:
    outcomes: Outcomes = {}
    cubes: Cubes | None = None
    for trainings, weights in batches:
        source = stored.weighted(weights)
        its_folding = folding
        sample = None
        if isinstance(source, StoredFeatures) and not source.fit_whole:
            (training,) = trainings
            cubes = None  # so that two are never held at once
            source = source.for_training(folding.rows(training))
            cubes, its_folding, sample_weight = source.sample(folding, training)
            sample = Sample(
                sample_weight, folding, partial(source.stream, np.flatnonzero(folding.held_out(training)))
            )
        elif isinstance(source, StoredCubes) and source.has_bad_channels:
            (training,) = trainings
            cubes = None  # as above
            source = source.for_training(folding.rows(training))
            cubes = source.load() if load else source
        elif isinstance(source, StoredCubes) and not load:
            cubes = source
        elif weights or cubes is None:
            cubes = None  # as above
            cubes = source.load()
        for some in sweep(cubes, its_folding, trainings, methods, sample):
            outcomes |= some
    return outcomes
