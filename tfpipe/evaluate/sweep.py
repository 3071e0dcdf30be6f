"""Fitting and testing many methods on many training sets of one view, sharing all that can be shared."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tfpipe.classify import Fitted, Memo, fit_classifier, score
from tfpipe.core.arrays import Array
from tfpipe.core.cubes import STATISTICS_BYTES, Cubes, Folding, Training
from tfpipe.errors import InputError, StoreError, reason
from tfpipe.reduce import REDUCERS, Engine, Fit, Reduction, Request
from tfpipe.reduce.projections import Projection, together
from tfpipe.relevance import Selection, Selector
from tfpipe.study import Method

NOT_THE_METHOD = (StoreError, OSError, CancelledError)
"""Faults that stop the sweep. Any other is recorded as the reason why a method failed."""


@dataclass(frozen=True)
class Outcome:
    """How one method, fitted to one training set, did on the folds that the set lacks."""

    confusion: Array
    """(fold, true class, predicted class)"""
    loss: Array
    """(fold, true class): summed squared error of the scores."""
    features: int
    scores: Array | None = None
    """(held-out segment, class), for an outer training set."""
    bands: Array | None = None
    """(channel, frequency): the share of each band that selection kept, for an outer training set."""


Outcomes = dict[tuple[str, Training], Outcome | str]
"""By method key and training set. A text says why the method failed."""


@dataclass(frozen=True)
class _Work:
    request: Request[Any]
    methods: list[Method]


def sweep(
    cubes: Cubes, folding: Folding, trainings: Mapping[Training, bool], methods: Sequence[Method]
) -> Iterator[Outcomes]:
    """Yield outcomes as they are finished. `trainings` says of each set whether it is an outer one."""
    try:
        selector = Selector(cubes, folding, list(trainings), [method.selection for method in methods])
    except NOT_THE_METHOD:
        raise
    except Exception as error:
        selections = {method.selection for method in methods}
        if len(selections) == 1:
            yield {(method.key, training): reason(error) for method in methods for training in trainings}
        for selection in selections if len(selections) > 1 else ():
            yield from sweep(cubes, folding, trainings, [m for m in methods if m.selection == selection])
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
                    yield {(method.key, training): reason(error) for method in own}
                    continue
                reductions = list(dict.fromkeys(method.reduction for method in own))
                batch.append(_Work(Request(training, mask, reductions, selection), own))
                if sum(engine.request_bytes(cubes.shape, work.request) for work in batch) >= STATISTICS_BYTES:
                    yield _fit_and_test(cubes, folding, trainings, engine, batch)
                    batch = []
        if batch:
            yield _fit_and_test(cubes, folding, trainings, engine, batch)


def _fit_and_test(
    cubes: Cubes, folding: Folding, outer: Mapping[Training, bool], engine: Engine, batch: list[_Work]
) -> Outcomes:
    try:
        consumers = []
        for work, fits in zip(
            batch, engine.fit(cubes, folding, [work.request for work in batch], False), strict=True
        ):
            training, mask = work.request.training, work.request.mask
            bands = (
                None if mask.size == 1 else np.broadcast_to(mask.mean(axis=2), cubes.shape[1:3]).astype("f2")
            )
            for fit in fits:
                own = [method for method in work.methods if method.reduction in fit.columns]
                consumers.append(
                    (fit, partial(_test, folding, training, outer[training], bands, fit.columns, own))
                )
        results = cubes.consume([(fit.features, fit.width, test) for fit, test in consumers], together)
    except NOT_THE_METHOD:
        raise
    except Exception as error:  # find the culprits, so that the others keep their results
        kinds = list(dict.fromkeys((m.selection, m.reduction) for work in batch for m in work.methods))
        if len(kinds) == 1:
            return {(m.key, work.request.training): reason(error) for work in batch for m in work.methods}
        results = [_fit_and_test(cubes, folding, outer, engine, _only(batch, *kind)) for kind in kinds]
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


def _test(
    folding: Folding,
    training: Training,
    outer: bool,
    bands: Array | None,
    columns: dict[Reduction, Array],
    methods: list[Method],
    features: Array,
) -> Outcomes:
    rows, outcomes = folding.rows(training), Outcomes()
    fold, truth, classes = folding.fold[~rows], folding.labels[~rows], folding.classes
    for reduction, kept in columns.items():
        table = features if len(kept) == features.shape[1] else features[:, kept]
        known, unseen, memo = table[rows], table[~rows], Memo()
        for method in (method for method in methods if method.reduction == reduction):
            try:
                fitted = fit_classifier(method.classification, known, folding.labels[rows], memo)
                scores = score(method.classifier, fitted, unseen, classes, memo)
                if not np.isfinite(scores).all():
                    raise InputError("the scores are not finite. Try another `scale`.")
            except Exception as error:
                outcomes[method.key, training] = reason(error)
                continue
            scores = scores.astype(np.float32)
            confusion = np.zeros((folding.fold.max() + 1, classes, classes), np.int32)
            np.add.at(confusion, (fold, truth, scores.argmax(axis=1)), 1)
            loss = np.zeros(confusion.shape[:2])
            np.add.at(loss, (fold, truth), np.square(scores - np.eye(classes)[truth]).sum(axis=1))
            details = (scores, bands) if outer else ()
            outcomes[method.key, training] = Outcome(confusion, loss, len(kept), *details)
    return outcomes


def fit_method(
    cubes: Cubes, folding: Folding, training: Training, method: Method
) -> tuple[Projection, Fitted]:
    """One method, fitted so that it applies to new cubes."""
    mask = Selector(cubes, folding, [training], [method.selection]).mask(method.selection, training)
    request = Request(training, mask, [method.reduction])
    fit: Fit = REDUCERS[method.projection].engine.fit(cubes, folding, [request], True)[0][0]
    assert isinstance(fit.features, Projection)
    finish = partial(_fit_classifier, method, folding.rows(training), folding.labels)
    return fit.features, cubes.consume([(fit.features, fit.width, finish)], together)[0]


def _fit_classifier(method: Method, rows: Array, labels: Array, features: Array) -> Fitted:
    return fit_classifier(method.classification, features[rows], labels[rows])
