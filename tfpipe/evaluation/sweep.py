"""Fit and test many methods on many training sets of the same cubes, sharing the work that they can."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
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


@dataclass(frozen=True)
class Sample:
    """Says that a sweep's cubes are a sample of its one training set, and how to read the held-out ones."""

    sample_weight: Array
    everyone: Folding
    """The folds and labels of all segments, not only of the sample."""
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
        outcomes: dict[str, Outcome | str] = {}
        for reduction, kept in self.columns.items():
            methods = {method.key: method for method in self.methods if method.reduction == reduction}
            fitted = self._fit(methods, features, kept, outcomes)
            if not fitted:
                continue
            scores: dict[str, list[Array]] = {key: [] for key in fitted}
            for block in self._held_out(features):
                table = _columns(block, kept)
                memo = Memo()
                for key in fitted.keys() - outcomes.keys():
                    with _recording_failure(outcomes, key):
                        name = methods[key].classifier
                        scores[key].append(score(name, fitted[key], table, self.folding.classes, memo))
            for key in fitted.keys() - outcomes.keys():
                outcomes[key] = self._outcome(np.concatenate(scores[key], dtype=np.float32), len(kept))
        return {(key, self.training): outcome for key, outcome in outcomes.items()}

    def _fit(
        self, methods: dict[str, Method], features: Array, kept: Array, outcomes: dict[str, Outcome | str]
    ) -> dict[str, Fitted]:
        """The classifiers that could be fitted, by key. The others leave their reasons in `outcomes`."""
        rows = self.folding.rows(self.training)
        trained = self.folding.take(rows)
        table = _columns(features if rows.all() else features[rows], kept)
        weight = self.sample.sample_weight if self.sample else trained.weights
        fitted = {}
        ordered = sorted(methods.values(), key=lambda method: method.classifier)
        for _, group in groupby(ordered, key=lambda method: method.classifier):
            memo = Memo()  # one for each classifier, so that the tables of the last are freed
            for method in group:
                with _recording_failure(outcomes, method.key):
                    fitted[method.key] = fit_classifier(
                        method.classification,
                        table,
                        trained.labels,
                        memo,
                        weight,
                        trained.subjects,
                        trained.sites,
                    )
        return fitted

    def _held_out(self, features: Array) -> Iterator[Array]:
        """The features of the held-out segments, in blocks."""
        if self.sample:
            return map(self.projection, self.sample.unseen())
        return iter([features[self.folding.held_out(self.training)]])

    def _outcome(self, scores: Array, features: int) -> Outcome | str:
        if not np.isfinite(scores).all():
            return "the scores are not finite. Try another `scale`."
        folding = self.sample.everyone if self.sample else self.folding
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
        outcome = Outcome(confusion, loss, features)
        return replace(outcome, scores=scores, bands=self.bands) if self.details else outcome


def _columns(table: Array, kept: Array) -> Array:
    return table if len(kept) == table.shape[1] else table[:, kept]


@contextmanager
def _recording_failure(outcomes: dict[str, Outcome | str], key: str) -> Iterator[None]:
    """A classifier that fails leaves its reason in `outcomes`, and the others go on."""
    try:
        yield
    except Exception as error:
        outcomes[key] = method_fault(error)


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
