"""From the outcomes of a sweep to the table of methods, the headline score, and the effect of each axis."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.settings import digest
from tfpipe.evaluation.metrics import OutOfFoldIndex
from tfpipe.evaluation.nesting import AllOutcomes, Nesting, Rule, SplitCalls, rank_key
from tfpipe.evaluation.significance import LEVEL, corrected_p, holm, stability
from tfpipe.learn.decide.decision import Decision, PredictionsByLevel
from tfpipe.learn.decide.events import Truth
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.study.methods import ALWAYS, Method, in_column_order

MAX_PERMUTED_AXES = 5
"""Up to this many axes, variance shares are averaged over all orders of the axes."""
SAMPLED_ORDERS = 64
"""With more axes, this many orders are drawn, and each is also reversed."""
CONFOUNDED_SHARE = 0.5
"""An axis varies with another if the other explains this share of it."""

RunSplits = Callable[[Nesting], list[SplitCalls]]


@dataclass(frozen=True)
class Choice:
    """What one split's inner folds chose: some methods, and how their scores become predictions."""

    methods: list[Method]
    decision: Decision

    def stamp(self) -> str:
        """Changes with the probabilities that it gives."""
        blends = {step: [*blend.weights, *blend.bias] for step, blend in self.decision.blends.items()}
        return digest([method.key for method in self.methods], blends)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """How the methods did. The headline is the nested choice if there is one, and else the best method."""

    trials: OutOfFoldIndex
    methods: Sequence[Method]
    results: pd.DataFrame
    """A row per method, in the order of the grid."""
    axes: list[str]
    """The columns of `results` that hold settings."""
    effects: pd.DataFrame
    """See `axis_effects`."""
    ranking: list[Method]
    """Distinct methods that worked, best first."""
    members: list[Method]
    """Of the model: the best ones, or after a fixed split those that were tested."""
    decision: Decision
    """Of the model."""
    calls: PredictionsByLevel
    """The headline's out-of-fold predictions."""
    best: dict[str, Any]
    """The best method's settings, metrics and intervals."""
    nested: dict[str, Any] | None
    """The metrics and intervals when each split chooses its methods from its inner folds."""
    selected: tuple[Method, Array] | None
    """The best method that selects features, and what it kept in each split (split, channel, frequency)."""
    tested: list[Choice]
    """Behind the headline's predictions in each split."""
    detecting: list[tuple[Choice, Array]]
    """If events are detected: each split's choice for that, and its held-out windows' probabilities."""

    @property
    def choices(self) -> list[list[tuple[Method, float]]]:
        """The methods that were `tested` in each split, with their weights."""
        return [
            list(zip(each.methods, each.decision.weights(len(each.methods)).tolist(), strict=True))
            if self.nested
            else [(each.methods[0], 1.0)]
            for each in self.tested
        ]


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
    """Rank the `methods` by their `outcomes`. `run_splits` lets a cluster make each split's predictions."""
    design = trials.design
    failures = {key: outcome for (key, _, _), outcome in outcomes.items() if isinstance(outcome, str)}
    distinct: dict[str, Method] = {}
    for method in methods:
        if method.key not in failures:
            distinct.setdefault(method.key, method)
    if not distinct:
        raise InputError(f"every method failed. {methods[0].describe()}: {failures[methods[0].key]}")
    working = list(distinct.values())
    nesting = Nesting(
        design=design, timeline=timeline, rule=rule, keys=list(distinct), outcomes=outcomes, truth=truth
    )
    splits = run_splits(nesting)
    ranking, metrics = _rank_methods(trials, nesting, splits)
    results, axes = _results_table(methods, dict(zip(distinct, metrics, strict=True)), failures)

    winner = ranking[0]
    calls = trials.join([split.by_method[winner] for split in splits])
    best = {"method": working[winner].used, "description": working[winner].describe(), **metrics[winner]}
    best |= trials.intervals(calls) if nested else trials.headline(calls)
    headline: dict[str, Any] | None = None
    combined = [Choice([working[number] for number in split.chosen], split.decision) for split in splits]
    tested = (
        combined if nested else [Choice([working[winner]], split.decisions_alone[winner]) for split in splits]
    )
    if nested:
        calls = trials.join([split.combined for split in splits])
        counts = Counter(number for split in splits for number in split.chosen).most_common()
        chosen = [{"method": working[number].describe(), "splits": count} for number, count in counts]
        headline = trials.headline(calls) | {"chosen": chosen}
    members = ranking[: rule.average]
    if not design.is_fixed:
        decision = nesting.final_decision(members)
    elif nested or rule.detector:
        members = splits[0].chosen
        decision = splits[0].decision
    else:
        members = [winner]
        decision = splits[0].decisions_alone[winner]
    return Comparison(
        trials=trials,
        methods=methods,
        results=results,
        axes=axes,
        effects=axis_effects(results, axes, design.metric),
        ranking=[working[number] for number in ranking],
        members=[working[number] for number in members],
        decision=decision,
        calls=calls,
        best=best,
        nested=headline,
        selected=_best_selection(nesting, working, ranking),
        tested=tested,
        detecting=[
            (choice, split.combined["segment"].scores)
            for choice, split in zip(combined, splits, strict=True)
            if choice.decision.detector
        ],
    )


def _rank_methods(
    trials: OutOfFoldIndex, nesting: Nesting, splits: list[SplitCalls]
) -> tuple[list[int], list[dict[str, Any]]]:
    """The methods' numbers, best first; and each one's metrics, with its test against the best."""
    design = trials.design
    metrics: list[dict[str, Any]] = []
    rank_keys, per_split = [], []
    for number in range(len(nesting.keys)):
        calls = trials.join([split.by_method[number] for split in splits])
        outcomes = [nesting.outcome(number, split) for split in design.splits]
        features = float(np.mean([outcome.features for outcome in outcomes]))
        loss = sum(outcome.loss.sum() for outcome in outcomes)
        metrics.append(trials.measure(calls) | {"features": features})
        rank_keys.append(rank_key(metrics[number][design.metric], loss))
        per_split.append(trials.per_split(calls))
    ranking = sorted(range(len(metrics)), key=rank_keys.__getitem__)
    values = np.array(per_split)[:, np.isfinite(per_split).all(axis=0)]
    test_share = trials.index["weight"].sum() / len(design.splits) / design.sizes.sum()
    adjusted = holm(corrected_p(values[ranking[1:]] - values[ranking[0]], test_share / (1 - test_share)))
    for number, p in zip(ranking, [1.0, *adjusted], strict=True):
        metrics[number] |= {"p_against_best": p, "ties_with_best": not p < LEVEL}
    return ranking, metrics


def _results_table(
    methods: Sequence[Method], metrics: dict[str, dict[str, Any]], failures: dict[str, str]
) -> tuple[pd.DataFrame, list[str]]:
    """A row per method, and the names of the columns of settings. The dictionaries are by method key."""
    axes = in_column_order(
        [*ALWAYS, *(key for method in methods for key in method.used if key in method.given)]
    )
    cells = [[_cell(method.used.get(axis)) for axis in axes] for method in methods]
    settings = pd.DataFrame(cells, columns=axes, dtype=object)
    scores = pd.DataFrame([metrics.get(method.key, {}) for method in methods])
    errors = [failures.get(method.key, "") for method in methods]
    return pd.concat([settings, scores], axis=1).assign(error=errors), axes


def _cell(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    return " ".join(f"{item:g}" if isinstance(item, float) else str(item) for item in value)


def _best_selection(
    nesting: Nesting, methods: list[Method], ranking: list[int]
) -> tuple[Method, Array] | None:
    for number in ranking:
        bands = [nesting.outcome(number, split).bands for split in nesting.design.splits]
        if bands[0] is not None:
            return methods[number], np.array(bands, float)
    return None


def selection_stability(comparison: Comparison) -> dict[str, Any] | None:
    if comparison.selected is None:
        return None
    method, bands = comparison.selected
    return {"method": method.describe(), "overlap": stability(bands)}


def _span(columns: Array) -> Array:
    """An orthonormal basis of the columns."""
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-8])


def _contrasts(values: pd.Series) -> Array:
    """A basis (method, contrast) of the contrasts between an axis's values. Methods that lack it get 0."""
    codes = pd.factorize(values)[0]
    member = (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    return _span((member - member[codes >= 0].mean(axis=0)) * (codes >= 0)[:, None])


def _variance_shares(bases: list[Array], scores: Array) -> Array:
    """What each axis adds to the explained variance, averaged over the orders of adding them.

    These are the shares of Lindeman, Merenda and Gold. Their sum is at most 1.
    """
    count = len(bases)
    scores = scores - scores.mean()
    if count <= MAX_PERMUTED_AXES:
        orders = list(permutations(range(count)))
    else:
        random = np.random.default_rng(0)
        orders = [tuple(random.permutation(count)) for _ in range(SAMPLED_ORDERS)]
        orders += [order[::-1] for order in orders]
    shares = np.zeros(count)
    for order in orders:
        explained = np.empty((len(scores), 0))
        for axis in order:
            new = _span(bases[axis] - explained @ (explained.T @ bases[axis]))
            shares[axis] += np.square(scores @ new).sum()
            explained = np.hstack([explained, new])
    return shares / len(orders) / (scores @ scores) if scores.var() > 1e-20 else 0 * shares


def axis_effects(results: pd.DataFrame, axes: list[str], metric: str) -> pd.DataFrame:
    """For each value of each axis that varies: the mean and best score, and the axis's share of variance."""
    results = results.dropna(subset=[metric])
    bases = {axis: _contrasts(results[axis]) for axis in axes if results[axis].nunique() > 1}
    shares = _variance_shares(list(bases.values()), results[metric].to_numpy(float))
    rows = []
    for (axis, basis), share in zip(bases.items(), shares, strict=True):
        varies_with = ", ".join(
            name
            for name, other in bases.items()
            if name != axis and np.square(basis.T @ other).sum() >= CONFOUNDED_SHARE * basis.shape[1]
        )
        rows += [
            (axis, str(value), len(scores), scores.mean(), scores.max(), share, varies_with)
            for value, scores in results.groupby(axis, sort=False)[metric]
        ]
    columns = ["axis", "value", "methods", "mean", "best", "variance_share", "varies_with"]
    return pd.DataFrame(rows, columns=columns).sort_values(
        "variance_share", ascending=False, kind="stable", ignore_index=True
    )
