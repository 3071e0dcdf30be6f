"""Fitting and testing many methods on many training sets of one view, sharing all that can be shared."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import STATISTICS_BYTES, Cubes, Folding, Training, one_of_many
from tfpipe.core.errors import ClusterError, InputError, StoreError, reason
from tfpipe.learn.classify import Fitted, Memo, fit_classifier, score
from tfpipe.learn.reduce import REDUCERS, Engine, Fit, Reduction, Request
from tfpipe.learn.reduce.projections import Projection, together
from tfpipe.learn.relevance import Selection, Selector
from tfpipe.study import Method


def method_fault(error: Exception) -> str:
    """Why a method failed. A fault of the store or the cluster is raised: it is not the method's."""
    of_dask = type(error).__module__.partition(".")[0] == "distributed"
    if of_dask or isinstance(error, StoreError | ClusterError | OSError | CancelledError):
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
    """(channel, frequency): the share of each band that selection kept; a detail too."""


Outcomes = dict[tuple[str, Training], Outcome | str]
"""By method key and training set. A text says why the method failed."""


@dataclass(frozen=True)
class Sample:
    """The cubes of a sweep are a sample of its one training set, and the other segments are read in turn."""

    sample_weight: Array
    everyone: Folding
    unseen: Callable[[], Iterator[Array]]
    """Yields the cubes of the held-out segments of `everyone`, in order."""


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
    try:
        selector = Selector(cubes, folding, list(trainings), [method.selection for method in methods])
    except Exception as error:
        fault, selections = method_fault(error), {method.selection for method in methods}
        if len(selections) == 1:
            yield {(method.key, training): fault for method in methods for training in trainings}
        for selection in selections if len(selections) > 1 else ():
            yield from sweep(
                cubes, folding, trainings, [m for m in methods if m.selection == selection], sample
            )
        return
    alike: dict[Engine, dict[Selection, list[Method]]] = {}
    for method in methods:
        alike.setdefault(REDUCERS[method.projection].engine, {}).setdefault(method.selection, []).append(
            method
        )
    for engine, by_selection in alike.items():
        batch: list[_Work] = []
        for selection, own in by_selection.items():
            for training in trainings:
                try:
                    mask = selector.mask(selection, training)
                except InputError as error:
                    yield {(method.key, training): method_fault(error) for method in own}
                    continue
                reductions = list(dict.fromkeys(method.reduction for method in own))
                batch.append(_Work(Request(training, mask, reductions, selection), own))
                if sum(engine.request_bytes(cubes.shape, work.request) for work in batch) >= STATISTICS_BYTES:
                    yield _fit_and_test(cubes, folding, trainings, engine, batch, sample)
                    batch = []
        if batch:
            yield _fit_and_test(cubes, folding, trainings, engine, batch, sample)


def _fit_and_test(
    cubes: Cubes,
    folding: Folding,
    details: Mapping[Training, bool],
    engine: Engine,
    batch: list[_Work],
    sample: Sample | None,
) -> Outcomes:
    try:
        consumers = []
        for work, fits in zip(
            batch, engine.fit(cubes, folding, [work.request for work in batch], bool(sample)), strict=True
        ):
            training, mask = work.request.training, work.request.mask
            bands = (
                None if mask.size == 1 else np.broadcast_to(mask.mean(axis=2), cubes.shape[1:3]).astype("f2")
            )
            for fit in fits:
                own = [method for method in work.methods if method.reduction in fit.columns]
                streamed = (sample, fit.features) if sample else None
                test = _Test(folding, training, details[training], bands, fit.columns, own, streamed)
                consumers.append((fit, test.run))
        results = cubes.consume([(fit.features, fit.width, test) for fit, test in consumers], together)
    except Exception as error:  # find the culprits, so that the others keep their results
        fault = method_fault(error)
        kinds = list(dict.fromkeys((m.selection, m.reduction) for work in batch for m in work.methods))
        if len(kinds) == 1:
            return {(m.key, work.request.training): fault for work in batch for m in work.methods}
        results = [
            _fit_and_test(cubes, folding, details, engine, _only(batch, *kind), sample) for kind in kinds
        ]
    return {key: outcome for outcomes in results for key, outcome in outcomes.items()}


def _only(batch: list[_Work], selection: Selection, reduction: Reduction) -> list[_Work]:
    return [
        _Work(
            replace(work.request, reductions=[reduction]),
            [m for m in work.methods if m.reduction == reduction],
        )
        for work in batch
        if work.request.family == selection
    ]


@dataclass(frozen=True)
class _Test:
    """The classifiers that follow one fitted projection."""

    folding: Folding
    training: Training
    details: bool
    bands: Array | None
    columns: dict[Reduction, Array]
    methods: list[Method]
    streamed: tuple[Sample, Any] | None
    """For a sample: it, and the projection to apply to the unseen cubes."""

    def run(self, features: Array) -> Outcomes:
        rows, outcomes = self.folding.rows(self.training), dict[str, Outcome | str]()
        sample_weight, trained = (
            self.streamed[0].sample_weight if self.streamed else None,
            self.folding.take(rows),
        )
        for reduction, kept in self.columns.items():
            known, memo, fitted = _columns(features if rows.all() else features[rows], kept), Memo(), {}
            methods = {method.key: method for method in self.methods if method.reduction == reduction}
            last = None
            for key, method in sorted(methods.items(), key=lambda item: item[1].classifier):
                memo, last = (
                    memo if method.classifier == last else Memo(),
                    method.classifier,
                )  # frees its tables
                with _noting(outcomes, key):
                    fitted[key] = fit_classifier(
                        method.classification, known, trained.labels, memo, sample_weight, trained.subjects
                    )
            del known, memo
            pieces: dict[str, list[Array]] = {key: [] for key in fitted}
            for table in self._unseen(features) if fitted else ():
                unseen, memo = _columns(table, kept), Memo()
                for key in fitted.keys() - outcomes.keys():
                    with _noting(outcomes, key):
                        pieces[key].append(
                            score(methods[key].classifier, fitted[key], unseen, self.folding.classes, memo)
                        )
            for key in fitted.keys() - outcomes.keys():
                outcomes[key] = self._outcome(np.concatenate(pieces[key], dtype=np.float32), len(kept))
        return {(key, self.training): outcome for key, outcome in outcomes.items()}

    def _unseen(self, features: Array) -> Iterator[Array]:
        if self.streamed:
            return map(self.streamed[1], self.streamed[0].unseen())
        return iter([features[self.folding.held_out(self.training)]])

    def _outcome(self, scores: Array, features: int) -> Outcome | str:
        if not np.isfinite(scores).all():
            return "the scores are not finite. Try another `scale`."
        folding = self.streamed[0].everyone if self.streamed else self.folding
        held_out, classes = folding.held_out(self.training), folding.classes
        known = folding.labels[held_out] >= 0
        fold, truth = folding.fold[held_out][known], folding.labels[held_out][known]
        folds = folding.fold.max() + 1
        if one_of_many(self.training) is not None:
            fold, folds = np.zeros_like(fold), 1
        confusion = np.zeros((folds, classes, classes), np.int32)
        np.add.at(confusion, (fold, truth, scores[known].argmax(axis=1)), 1)
        loss = np.zeros(confusion.shape[:2])
        np.add.at(loss, (fold, truth), np.square(scores[known] - np.eye(classes)[truth]).sum(axis=1))
        return Outcome(confusion, loss, features, *((scores, self.bands) if self.details else ()))


def _columns(table: Array, kept: Array) -> Array:
    return table if len(kept) == table.shape[1] else table[:, kept]


@contextmanager
def _noting(outcomes: dict[str, Outcome | str], key: str) -> Iterator[None]:
    """A classifier that fails leaves its reason, and the others go on."""
    try:
        yield
    except Exception as error:
        outcomes[key] = method_fault(error)


def fit_method(
    cubes: Cubes, folding: Folding, training: Training, method: Method, sample_weight: Array | None = None
) -> tuple[Projection, Fitted]:
    """One method, fitted so that it applies to new cubes."""
    mask = Selector(cubes, folding, [training], [method.selection]).mask(method.selection, training)
    request = Request(training, mask, [method.reduction])
    fit: Fit = REDUCERS[method.projection].engine.fit(cubes, folding, [request], True)[0][0]
    assert isinstance(fit.features, Projection)
    finish = partial(_fit_classifier, method, folding.rows(training), folding, sample_weight)
    return fit.features, cubes.consume([(fit.features, fit.width, finish)], together)[0]


def _fit_classifier(
    method: Method, rows: Array, folding: Folding, sample_weight: Array | None, features: Array
) -> Fitted:
    known, trained = features if rows.all() else features[rows], folding.take(rows)
    return fit_classifier(method.classification, known, trained.labels, None, sample_weight, trained.subjects)
