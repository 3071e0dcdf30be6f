"""The sweep over methods as tasks for the workers, less what an earlier run has finished."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import pandas as pd
from threadpoolctl import threadpool_limits

import tfpipe
from tfpipe.core.arrays import Array
from tfpipe.core.cubes import FEW_FOLDS, Cubes, Folding, Training
from tfpipe.core.settings import digest
from tfpipe.evaluation.design import Design
from tfpipe.evaluation.nesting import Rule
from tfpipe.evaluation.sweep import Outcome, Outcomes, Sample, Tester, sweep
from tfpipe.io.folder import Folder
from tfpipe.study import Inputs, Method
from tfpipe.workflow.cluster.client import IN_FLIGHT, Call
from tfpipe.workflow.cluster.features import StoredFeatures
from tfpipe.workflow.cluster.placement import RESIDENT_SHARE, View, Views
from tfpipe.workflow.cluster.stored import StoredCubes
from tfpipe.workflow.cluster.training_sets import TrainingSets
from tfpipe.workflow.run.checkpoint import Checkpoint

SETS_PER_TASK = 16
"""More share more of their statistics; fewer spread better, and lose less in a crash. On whole cubes,
where there is most to share, a task takes twice as many."""
TASKS_PER_THREAD = 16
"""For one input. Each takes all segments' folds along, so more sets make larger tasks, not more tasks."""
SAMPLES_BYTES = 2**29
"""The most that the training samples of one task take together."""
SetsTogether = tuple[dict[Training, bool], dict[str, Array]]
"""Training sets that are fitted together, and their band weights if the method takes a stationary part."""


class Sweep:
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
        for each in (views.sites, design.foldings[0].sites, design.foldings[0].weights):
            data.update(b"none" if each is None else each.tobytes())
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
        recipes: list[object] = [self.views.groups[name].stamp for name in method.representations]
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

    def _size(self, wanted: dict[Training, list[Method]]) -> int:
        """A measure of the work for some methods that have the same inputs."""
        method = next(iter(wanted.values()))[0]
        return sum(self.views.groups[name].cube_bytes for name in method.representations)

    def _calls(
        self, missing: dict[tuple[object, int], dict[Training, list[Method]]]
    ) -> Iterator[tuple[int, Call]]:
        """Tasks for the workers. A view that needs the whole cluster is swept from here instead."""
        last: tuple[object, View, StoredFeatures | None] | None = None
        left = sum(map(self._size, missing.values()))
        # The largest go first, so that the small tasks fill the gaps at the end.
        for inputs, number in sorted(missing, key=lambda key: (-self._size(missing[key]), repr(key))):
            wanted = missing[inputs, number]
            workers = _even(self._size(wanted) * self.cluster.threads, left)
            left -= self._size(wanted)
            first = next(iter(wanted.values()))[0]
            views, folding = segments_of_folding(self.views, self.design, number)
            scope = (inputs, number) if self.design.within_subjects else inputs
            weights = dict(zip(wanted, views.part_weights(first.inputs, folding, list(wanted)), strict=True))
            if not last or last[0] != scope:
                last = scope, *self._view(views, first.inputs)
            _, view, features = last
            size = self._sets_together(view, features, first, len(wanted), workers)
            for methods, sets in _by_methods(wanted):
                if features and not features.fit_whole:  # the outer sets together hold out each segment once
                    sets.sort(key=len, reverse=True)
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

    def _view(self, views: Views, inputs: Inputs) -> tuple[View, StoredFeatures | None]:
        if not inputs.is_sampled:
            return views.view(inputs, {}), None
        features = views.features(inputs, {})
        shared = self.cluster.share(features)
        return View(lambda function: Call(function, [shared])), features

    def _sets_together(
        self, view: View, features: StoredFeatures | None, method: Method, sets: int, workers: int
    ) -> int:
        """These inputs' share of the work that is left would keep so many `workers` busy."""
        if method.part != "whole":
            return 1
        if features and features.fit_whole:  # classifiers take the time here, and share nothing between sets
            return min(_even(sets, 2 * self.cluster.threads), FEW_FOLDS)
        if features:  # these share their reading
            room = min(SAMPLES_BYTES, int(RESIDENT_SHARE * self.cluster.memory))
            sample = 4 * features.context.size * min(features.most, len(features.timeline.start))
            most = max(1, min(room // sample, SETS_PER_TASK))
            return _even(sets, self.cluster.threads * _even(sets, most * self.cluster.threads))
        if self.views.quality is not None:
            return 1
        if view.spread:
            return 2 * SETS_PER_TASK
        return _even(sets, max(workers, _even(sets, 2 * SETS_PER_TASK)))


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
        if isinstance(source, StoredFeatures) and not source.fit_whole:
            outcomes |= _sweep_samples(TrainingSets(source, folding, list(trainings)), trainings, methods)
            continue
        if isinstance(source, StoredCubes) and source.has_bad_channels:
            (training,) = trainings
            cubes = None  # so that two are never held at once
            source = source.for_training(folding.rows(training))
            cubes = source.load() if load else source
        elif isinstance(source, StoredCubes) and not load:
            cubes = source
        elif weights or cubes is None:
            cubes = None  # as above
            cubes = source.load()
        for some in sweep(cubes, folding, trainings, methods):
            outcomes |= some
    return outcomes


def _sweep_samples(
    sets: TrainingSets, details: Mapping[Training, bool], methods: Sequence[Method]
) -> Outcomes:
    outcomes: Outcomes = {}
    tester = Tester(sets.folding, sets.held_out)
    for training, cubes, drawn, sample_weight in sets.samples():
        for some in sweep(
            cubes, drawn, {training: details[training]}, methods, Sample(sample_weight, tester)
        ):
            outcomes |= some
    return outcomes | tester.finish()
