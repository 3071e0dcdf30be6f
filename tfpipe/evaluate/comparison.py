"""From the outcomes of a sweep to the table of methods and the nested headline."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Training
from tfpipe.core.errors import InputError
from tfpipe.evaluate.metrics import OutOfFoldIndex
from tfpipe.evaluate.nesting import Nesting, Rule, SplitCalls, standing
from tfpipe.evaluate.significance import LEVEL, corrected_p, holm, stability
from tfpipe.evaluate.sweep import Outcome
from tfpipe.learn.decide.decision import Decision, PredictionsByLevel
from tfpipe.learn.decide.events import Detector, Truth
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.study.methods import ALWAYS, Method, in_column_order

AllOutcomes = Mapping[tuple[str, int, Training], Outcome | str]
"""By method key, folding and training set."""
RunSplits = Callable[[Nesting], list[SplitCalls]]


@dataclass(frozen=True)
class Comparison:
    trials: OutOfFoldIndex
    methods: Sequence[Method]
    results: pd.DataFrame
    """A row per method, in the order of the grid."""
    axes: list[str]
    effects: pd.DataFrame
    ranking: list[Method]
    """Distinct methods that worked, best first."""
    average: int
    decision: Decision
    """For a model of the first `average` methods."""
    calls: PredictionsByLevel
    """The headline's out-of-fold calls."""
    best: dict[str, Any]
    nested: dict[str, Any] | None
    selected: tuple[Method, Array] | None
    """The best method that selects, and what it kept in each split (split, channel, frequency)."""
    detectors: list[tuple[Detector, Array]]
    """Of each split that detects events, with the probabilities (n, class) of its held-out windows."""
    choices: list[list[tuple[Method, float]]]
    """The methods behind the headline's calls in each split, with their weights."""


def compare(
    trials: OutOfFoldIndex,
    timeline: Timeline,
    methods: Sequence[Method],
    outcomes: AllOutcomes,
    rule: Rule,
    nested: bool,
    run_splits: RunSplits = Nesting.calls,
    truth: Truth | None = None,
) -> Comparison:
    design = trials.design
    failures = {key: outcome for (key, _, _), outcome in outcomes.items() if isinstance(outcome, str)}
    by_key = {method.key: method for method in reversed(methods) if method.key not in failures}
    working = [by_key[key] for key in dict.fromkeys(method.key for method in methods) if key in by_key]
    if not working:
        raise InputError(f"every method failed. {methods[0].describe()}: {failures[methods[0].key]}")
    nesting = Nesting(design, timeline, rule, [method.key for method in working], outcomes, truth)
    splits = run_splits(nesting)
    ranking, measured = _measure(trials, nesting, splits)

    axes = in_column_order(
        [*ALWAYS, *(key for method in methods for key in method.used if key in method.given)]
    )
    settings = pd.DataFrame(
        [[_cell(method.used.get(axis)) for axis in axes] for method in methods], None, axes, object
    )
    rows = dict(zip(nesting.keys, measured, strict=True))
    figures = pd.DataFrame([rows.get(method.key, {}) for method in methods])
    results = pd.concat([settings, figures], axis=1).assign(error=[failures.get(m.key, "") for m in methods])

    first = ranking[0]
    calls = trials.join([split.each[first] for split in splits])
    best = {"method": working[first].used, "description": working[first].describe(), **measured[first]}
    best |= trials.intervals(calls)
    headline: dict[str, Any] | None = None
    if nested:
        calls = trials.join([split.together for split in splits])
        counts = Counter(place for split in splits for place in split.chosen).most_common()
        headline = trials.measure(calls) | trials.intervals(calls)
        headline |= {"chosen": [{"method": working[place].describe(), "splits": n} for place, n in counts]}
    selected = None
    for place in ranking:
        bands = [nesting.outcome(place, split).bands for split in design.splits]
        if bands[0] is not None:
            selected = working[place], np.array(bands, float)
            break
    return Comparison(
        trials,
        methods,
        results,
        axes,
        axis_effects(results, axes, design.metric),
        [working[place] for place in ranking],
        rule.average,
        nesting.final_decision(ranking[: rule.average]),
        calls,
        best,
        headline,
        selected,
        [(split.detector, split.together["segment"].scores) for split in splits if split.detector],
        [
            [(working[place], float(weight)) for place, weight in zip(own.chosen, own.weights, strict=True)]
            if nested
            else [(working[first], 1.0)]
            for own in splits
        ],
    )


def _measure(
    trials: OutOfFoldIndex, nesting: Nesting, splits: list[SplitCalls]
) -> tuple[list[int], list[dict[str, Any]]]:
    """The methods' numbers, best first; and each one's figures."""
    design, measured, standings, per_split = trials.design, list[dict[str, Any]](), [], []
    for place in range(len(nesting.keys)):
        calls = trials.join([split.each[place] for split in splits])
        own = [nesting.outcome(place, split) for split in design.splits]
        measured.append(trials.measure(calls) | {"features": float(np.mean([each.features for each in own]))})
        standings.append(standing(measured[-1][design.metric], sum(each.loss.sum() for each in own)))
        per_split.append(trials.per_split(calls))
    ranking = sorted(range(len(measured)), key=standings.__getitem__)
    values = np.array(per_split)[:, np.isfinite(per_split).all(axis=0)]
    share = len(trials.index) / len(design.splits) / design.sizes.sum()
    adjusted = holm(corrected_p(values[ranking[1:]] - values[ranking[0]], share / (1 - share)))
    for place, p in zip(ranking, [1.0, *adjusted], strict=True):
        measured[place] |= {"p_against_best": p, "ties_with_best": not p < LEVEL}
    return ranking, measured


def selection_stability(comparison: Comparison) -> dict[str, Any] | None:
    if comparison.selected is None:
        return None
    method, bands = comparison.selected
    return {"method": method.describe(), "overlap": stability(bands)}


def _cell(value: Any) -> Any:
    return (
        " ".join(f"{item:g}" if isinstance(item, float) else str(item) for item in value)
        if isinstance(value, tuple)
        else value
    )


ALL_ORDERS, ORDERS = 5, 64
"""Up to so many axes are taken in every order. Of more, so many orders are drawn, and also reversed."""
ENTANGLED = 0.5
"""The share of one axis that another has to explain, for the two to be said to vary together."""


def _span(columns: Array) -> Array:
    """An orthonormal basis of the columns."""
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-8])


def _contrasts(values: pd.Series) -> Array:
    """Between an axis's values. They are 0 for the methods that lack the axis."""
    codes = pd.factorize(values)[0]
    member = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    return _span((member - member[codes >= 0].mean(axis=0)) * (codes >= 0)[:, None])


def _variance_shares(bases: list[Array], scores: Array) -> Array:
    """What each axis adds to the explained variance, averaged over the orders of adding them.

    These are the shares of Lindeman, Merenda and Gold. Their sum is at most 1.
    """
    count, scores, random = len(bases), scores - scores.mean(), np.random.default_rng(0)
    drawn = [tuple(random.permutation(count)) for _ in range(ORDERS)]
    orders = list(permutations(range(count))) if count <= ALL_ORDERS else drawn + [o[::-1] for o in drawn]
    shares = np.zeros(count)
    for order in orders:
        known = np.empty((len(scores), 0))
        for axis in order:
            new = _span(bases[axis] - known @ (known.T @ bases[axis]))
            shares[axis] += np.square(scores @ new).sum()
            known = np.hstack([known, new])
    return shares / len(orders) / (scores @ scores) if scores.var() > 1e-20 else 0 * shares


def axis_effects(results: pd.DataFrame, axes: list[str], metric: str) -> pd.DataFrame:
    """For each value of each axis that varies: the mean and best score, and the axis's share of variance."""
    results = results.dropna(subset=[metric])
    bases = {axis: _contrasts(results[axis]) for axis in axes if results[axis].nunique() > 1}
    shares, rows = _variance_shares(list(bases.values()), results[metric].to_numpy(float)), []
    for (axis, basis), share in zip(bases.items(), shares, strict=True):
        alike = ", ".join(
            name
            for name, other in bases.items()
            if name != axis and np.square(basis.T @ other).sum() >= ENTANGLED * basis.shape[1]
        )
        rows += [
            (axis, str(value), len(own), own.mean(), own.max(), share, alike)
            for value, own in results.groupby(axis, sort=False)[metric]
        ]
    columns = ["axis", "value", "methods", "mean", "best", "variance_share", "varies_with"]
    return pd.DataFrame(rows, columns=columns).sort_values(
        "variance_share", ascending=False, kind="stable", ignore_index=True
    )
