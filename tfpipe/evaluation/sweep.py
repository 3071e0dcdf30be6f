"""Fit and test many methods on many training sets of the same cubes, sharing the work that they can."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import STATISTICS_BYTES, Cubes, Folding, Training, one_of_many
from tfpipe.core.errors import ClusterError, InputError, StoreError, reason
from tfpipe.learn.classify import Fitted, Memo, fit_classifier, score
from tfpipe.learn.classify.problem import ESTIMATOR
from tfpipe.learn.reduce import REDUCERS, Engine, Fit, Reduction, Request
from tfpipe.learn.reduce.projections import Projection, together
from tfpipe.learn.relevance import Selection, Selector
from tfpipe.study import Method

WAITING_BYTES = 2**27
"""Of fitted classifiers and their scores, which wait for one pass over the held-out segments."""


def method_fault(error: Exception) -> str:
    """Why a method failed. An error of the store or the cluster is not the method's, and is raised again."""
    is_from_dask = type(error).__module__.partition(".")[0] == "distributed"
    if is_from_dask or isinstance(error, StoreError | ClusterError | OSError | CancelledError):
        raise error
    return reason(error)


@dataclass(frozen=True)
class Outcome:
    """How one method, fitted to one training set, did on the folds that the set lacks."""

    confusion: Array
    """(fold, true class, predicted class). A set that lacks only one of many folds has that fold alone."""
    loss: Array
    """(fold, true class): summed squared error of the scores."""
    features: int
    scores: Array | None = None
    """(held-out segment, class), where details were asked for."""
    bands: Array | None = None
    """(channel, frequency): the share of each band that selection kept, where details were asked for."""


Outcomes = dict[tuple[str, Training], Outcome | str]
"""By method key and training set. A text says why the method failed."""


class Tester:
    """Tests the classifiers that were fitted to samples. Those of many training sets share a pass.

    `folding` is of all segments. `held_out` yields the cubes that each of some sets lacks, in order.
    """

    def __init__(
        self, folding: Folding, held_out: Callable[[list[Training]], Iterator[tuple[Training, Array]]]
    ) -> None:
        self.folding = folding
        self._held_out = held_out
        self._waiting: list[tuple[Callable[[Array], Array], _Trial]] = []
        self._bytes = 0
        self._outcomes: Outcomes = {}

    def add(self, projection: Any, trial: "_Trial") -> None:
        self._waiting.append((projection, trial))
        states = [getattr(projection, "__dict__", {}), *trial.fitted.values()]
        self._bytes += sum(getattr(value, "nbytes", 0) for state in states for value in state.values())
        self._bytes += 4 * len(trial.fitted) * self.folding.classes * len(self.folding.labels)
        is_of_unknown_size = any(ESTIMATOR in state for state in states)
        if is_of_unknown_size or self._bytes >= WAITING_BYTES:
            self._test()

    def finish(self) -> Outcomes:
        """The outcomes of all that were added."""
        if self._waiting:
            self._test()
        return self._outcomes

    def _test(self) -> None:
        waiting = self._waiting
        self._waiting = []
        self._bytes = 0
        for training, cubes in self._held_out(list(dict.fromkeys(trial.training for _, trial in waiting))):
            for projection, trial in waiting:
                if trial.training == training:
                    with _recording_failure(trial.faults, *trial.fitted):
                        trial.score(projection(cubes), self.folding.classes)
        for _, trial in waiting:
            self._outcomes |= trial.outcomes(self.folding)


@dataclass(frozen=True)
class Sample:
    """Says that a sweep's cubes are a sample of its one training set. The `tester` then has its outcomes."""

    sample_weight: Array
    tester: Tester


@dataclass(frozen=True)
class _Work:
    request: Request[Any]
    methods: list[Method]


def sweep(
    cubes: Cubes,
    folding: Folding,
    trainings: Mapping[Training, bool],
    methods: Sequence[Method],
    sample: Sample | None = None,
) -> Iterator[Outcomes]:
    """Yield outcomes as they are finished. `trainings` says of each set whether to keep the details."""
    by_selection: dict[Selection, list[Method]] = {}
    by_engine: dict[Engine, dict[Selection, list[Method]]] = {}
    for method in methods:
        engine = REDUCERS[method.projection].engine
        by_selection.setdefault(method.selection, []).append(method)
        by_engine.setdefault(engine, {}).setdefault(method.selection, []).append(method)
    try:
        selector = Selector(cubes, folding, list(trainings), [method.selection for method in methods])
    except Exception as error:
        fault = method_fault(error)
        if len(by_selection) == 1:
            yield {(method.key, training): fault for method in methods for training in trainings}
        else:  # try each selection alone, so that the others keep their results
            for group in by_selection.values():
                yield from sweep(cubes, folding, trainings, group, sample)
        return
    for engine, groups in by_engine.items():
        fit_and_test = partial(_fit_and_test, cubes, folding, trainings, engine, sample)
        batch: list[_Work] = []
        for selection, group in groups.items():
            for training in trainings:
                try:
                    mask = selector.mask(selection, training)
                except InputError as error:
                    yield {(method.key, training): method_fault(error) for method in group}
                    continue
                reductions = list(dict.fromkeys(method.reduction for method in group))
                batch.append(_Work(Request(training, mask, reductions, selection), group))
                if sum(engine.request_bytes(cubes.shape, work.request) for work in batch) >= STATISTICS_BYTES:
                    yield fit_and_test(batch)
                    batch = []
        if batch:
            yield fit_and_test(batch)


def _fit_and_test(
    cubes: Cubes,
    folding: Folding,
    details: Mapping[Training, bool],
    engine: Engine,
    sample: Sample | None,
    batch: list[_Work],
) -> Outcomes:
    """Fit all projections of a batch together, and then the classifiers that follow each."""
    try:
        consumers = []
        fits_by_work = engine.fit(cubes, folding, [work.request for work in batch], bool(sample))
        for work, fits in zip(batch, fits_by_work, strict=True):
            training, mask = work.request.training, work.request.mask
            bands = None
            if mask.size != 1:
                bands = np.broadcast_to(mask.mean(axis=2), cubes.shape[1:3]).astype(np.float16)
            for fit in fits:
                classifiers = _Classifiers(
                    folding=folding,
                    training=training,
                    details=details[training],
                    bands=bands,
                    columns=fit.columns,
                    methods=[method for method in work.methods if method.reduction in fit.columns],
                    sample=sample,
                    projection=fit.features if sample else None,
                )
                consumers.append((fit.features, fit.width, classifiers.fit_and_test))
        results = cubes.consume(consumers, together)
    except Exception as error:
        fault = method_fault(error)
        steps = dict.fromkeys(
            (method.selection, method.reduction) for work in batch for method in work.methods
        )
        if len(steps) == 1:
            return {(method.key, work.request.training): fault for work in batch for method in work.methods}
        # Try each selection and reduction alone, so that the others keep their results.
        retry = partial(_fit_and_test, cubes, folding, details, engine, sample)
        results = [retry(_restricted(batch, selection, reduction)) for selection, reduction in steps]
    return {key: outcome for outcomes in results for key, outcome in outcomes.items()}


def _restricted(batch: list[_Work], selection: Selection, reduction: Reduction) -> list[_Work]:
    return [
        _Work(
            replace(work.request, reductions=[reduction]),
            [method for method in work.methods if method.reduction == reduction],
        )
        for work in batch
        if work.request.family == selection
    ]


@dataclass(frozen=True, kw_only=True)
class _Classifiers:
    """The classifiers that follow one fitted projection."""

    folding: Folding
    training: Training
    details: bool
    bands: Array | None
    columns: dict[Reduction, Array]
    """The columns of the features that each reduction keeps."""
    methods: list[Method]
    sample: Sample | None
    projection: Any
    """With a `sample`: the projection, to apply to the held-out cubes."""

    def fit_and_test(self, features: Array) -> Outcomes:
        """From the `features` (n, feature) of all segments of `folding`."""
        outcomes: Outcomes = {}
        for reduction, kept in self.columns.items():
            methods = {method.key: method for method in self.methods if method.reduction == reduction}
            trial = _Trial(
                training=self.training, details=self.details, bands=self.bands, kept=kept, methods=methods
            )
            self._fit(trial, features)
            if self.sample and trial.fitted:
                self.sample.tester.add(self.projection, trial)
            else:
                trial.score(features[self.folding.held_out(self.training)], self.folding.classes)
                outcomes |= trial.outcomes(self.folding)
        return outcomes

    def _fit(self, trial: "_Trial", features: Array) -> None:
        rows = self.folding.rows(self.training)
        trained = self.folding.take(rows)
        table = _columns(features if rows.all() else features[rows], trial.kept)
        weight = self.sample.sample_weight if self.sample else trained.weights
        ordered = sorted(trial.methods.values(), key=lambda method: method.classifier)
        for _, group in groupby(ordered, key=lambda method: method.classifier):
            memo = Memo()  # one for each classifier, so that the tables of the last are freed
            for method in group:
                with _recording_failure(trial.faults, method.key):
                    trial.fitted[method.key] = fit_classifier(
                        method.classification,
                        table,
                        trained.labels,
                        memo,
                        weight,
                        trained.subjects,
                        trained.sites,
                    )


@dataclass(frozen=True, kw_only=True)
class _Trial:
    """The classifiers of one training set that take the same features, and their held-out scores so far."""

    training: Training
    details: bool
    bands: Array | None
    kept: Array
    """The columns of the projection's features that they take."""
    methods: dict[str, Method]
    fitted: dict[str, Fitted] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    scores: dict[str, list[Array]] = field(default_factory=dict)

    def score(self, features: Array, classes: int) -> None:
        """Take the features (n, feature) of the next held-out segments."""
        table = _columns(features, self.kept)
        memo = Memo()
        for key in self.fitted.keys() - self.faults.keys():
            with _recording_failure(self.faults, key):
                scores = score(self.methods[key].classifier, self.fitted[key], table, classes, memo)
                self.scores.setdefault(key, []).append(scores.astype(np.float32))

    def outcomes(self, folding: Folding) -> Outcomes:
        return {
            (key, self.training): self.faults[key]
            if key in self.faults
            else self._outcome(np.concatenate(self.scores[key]), folding)
            for key in self.methods
        }

    def _outcome(self, scores: Array, folding: Folding) -> Outcome | str:
        if not np.isfinite(scores).all():
            return "the scores are not finite. Try another `scale`."
        held_out = folding.held_out(self.training)
        labelled = folding.labels[held_out] >= 0
        truth = folding.labels[held_out][labelled]
        fold = folding.fold[held_out][labelled]
        folds = folding.fold.max() + 1
        if one_of_many(self.training) is not None:
            fold = np.zeros_like(fold)
            folds = 1
        weights = np.int32(1) if folding.weights is None else folding.weights[held_out][labelled]
        confusion = np.zeros((folds, folding.classes, folding.classes), weights.dtype)
        np.add.at(confusion, (fold, truth, scores[labelled].argmax(axis=1)), weights)
        loss = np.zeros(confusion.shape[:2])
        errors = scores[labelled] - np.eye(folding.classes)[truth]
        np.add.at(loss, (fold, truth), weights * np.square(errors).sum(axis=1))
        outcome = Outcome(confusion, loss, len(self.kept))
        return replace(outcome, scores=scores, bands=self.bands) if self.details else outcome


def _columns(table: Array, kept: Array) -> Array:
    return table if len(kept) == table.shape[1] else table[:, kept]


@contextmanager
def _recording_failure(faults: dict[str, str], *keys: str) -> Iterator[None]:
    """Methods that fail leave their reason in `faults`, and the others go on."""
    try:
        yield
    except Exception as error:
        faults |= dict.fromkeys(keys, method_fault(error)) | faults


def fit_method(
    cubes: Cubes, folding: Folding, training: Training, method: Method, sample_weight: Array | None = None
) -> tuple[Projection, Fitted]:
    """One method's projection and classifier, fitted so that they apply to new cubes."""
    mask = Selector(cubes, folding, [training], [method.selection]).mask(method.selection, training)
    request = Request(training, mask, [method.reduction])
    fit: Fit = REDUCERS[method.projection].engine.fit(cubes, folding, [request], True)[0][0]
    assert isinstance(fit.features, Projection)
    finish = partial(_fit_classifier, method, folding.rows(training), folding, sample_weight)
    return fit.features, cubes.consume([(fit.features, fit.width, finish)], together)[0]


def _fit_classifier(
    method: Method, rows: Array, folding: Folding, sample_weight: Array | None, features: Array
) -> Fitted:
    table = features if rows.all() else features[rows]
    trained = folding.take(rows)
    weights = trained.weights if sample_weight is None else sample_weight
    return fit_classifier(
        method.classification, table, trained.labels, None, weights, trained.subjects, trained.sites
    )
