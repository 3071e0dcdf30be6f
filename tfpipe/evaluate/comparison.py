"""From the outcomes of a sweep to the table of methods and the nested headline."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Training
from tfpipe.errors import InputError
from tfpipe.evaluate.folds import Design, Split
from tfpipe.evaluate.metrics import Trials, rates
from tfpipe.evaluate.significance import LEVEL, axis_effects, corrected_p, holm, stability
from tfpipe.evaluate.sweep import Outcome
from tfpipe.study.methods import ALWAYS, Method, in_column_order

AllOutcomes = Mapping[tuple[str, int, Training], Outcome | str]
"""By method key, folding and training set."""


@dataclass(frozen=True)
class Comparison:
    trials: Trials
    results: pd.DataFrame
    """A row per method, in the order of the grid."""
    axes: list[str]
    effects: pd.DataFrame
    ranking: list[Method]
    """Distinct methods that worked, best first."""
    average: int
    scores: Array
    """The headline's out-of-fold scores (trial, class)."""
    best: dict[str, Any]
    nested: dict[str, Any] | None
    selected: tuple[Method, Array] | None
    """The best method that selects, and what it kept in each split (split, channel, frequency)."""


def compare(
    design: Design,
    table: pd.DataFrame,
    methods: Sequence[Method],
    outcomes: AllOutcomes,
    nested: bool,
    average: int,
) -> Comparison:
    trials = Trials(design, table)
    failures = {key: outcome for (key, _, _), outcome in outcomes.items() if isinstance(outcome, str)}
    working = {method.key: method for method in reversed(methods) if method.key not in failures}
    keys = [key for key in dict.fromkeys(method.key for method in methods) if key in working]
    if not keys:
        raise InputError(f"every method failed. {methods[0].describe()}: {failures[methods[0].key]}")

    def outcome(key: str, split: Split, training: Training) -> Outcome:
        found = outcomes[key, split.folding, training]
        assert isinstance(found, Outcome)
        return found

    def tested(key: str, split: Split) -> Array:
        return np.asarray(outcome(key, split, split.training).scores)

    def rank(tests: list[tuple[Split, Training, Any]]) -> list[str]:
        """Best first, on some folds of some training sets. The scores' squared error breaks ties."""
        merits = {}
        for key in keys if tests else ():
            own = [(outcome(key, split, training), folds) for split, training, folds in tests]
            confusion = np.sum([found.confusion[folds].sum(axis=0) for found, folds in own], axis=0)
            loss = sum(found.loss[folds].sum() for found, folds in own)
            merits[key] = (-round(float(rates(confusion)[design.metric]), 12), loss)
        return sorted(keys, key=lambda key: merits.get(key, (0, 0)))

    ranking = rank([(split, split.training, slice(None)) for split in design.splits])
    measured, per_split = {}, {}
    for key in keys:
        scores = np.concatenate([tested(key, split) for split in design.splits])
        widths = [outcome(key, split, split.training).features for split in design.splits]
        measured[key] = trials.measure(scores) | {"features": float(np.mean(widths))}
        per_split[key] = rates(trials.confusions("split", scores))[design.metric]
    others = ranking[1:]
    share = len(trials.index) / len(design.splits) / len(table)
    differences = np.reshape(
        [per_split[key] - per_split[ranking[0]] for key in others], (-1, len(design.splits))
    )
    adjusted = dict(zip(others, holm(corrected_p(differences, share / (1 - share))), strict=True)) | {
        ranking[0]: 1.0
    }
    for key in keys:
        measured[key] |= {"p_against_best": adjusted[key], "ties_with_best": not adjusted[key] < LEVEL}

    axes = in_column_order(
        [*ALWAYS, *(key for method in methods for key in method.used if key in method.given)]
    )
    settings = pd.DataFrame(
        [[_cell(method.used.get(axis)) for axis in axes] for method in methods], None, axes, object
    )
    figures = pd.DataFrame([measured.get(method.key, {}) for method in methods])
    results = pd.concat([settings, figures], axis=1).assign(error=[failures.get(m.key, "") for m in methods])

    best = {
        "method": working[ranking[0]].used,
        "description": working[ranking[0]].describe(),
        **measured[ranking[0]],
    }
    scores = np.concatenate([tested(ranking[0], split) for split in design.splits])
    headline: dict[str, Any] | None = None
    best |= trials.intervals(scores)
    if nested:
        inner = [
            [(split, training, list(folds)) for training, folds in split.inner] for split in design.splits
        ]
        chosen = [rank(tests)[:average] for tests in inner]
        pairs = zip(chosen, design.splits, strict=True)
        scores = np.concatenate(
            [np.mean([tested(key, split) for key in own], axis=0) for own, split in pairs]
        )
        counts = Counter(key for own in chosen for key in own).most_common()
        headline = trials.measure(scores) | trials.intervals(scores)
        headline |= {
            "chosen": [{"method": working[key].describe(), "splits": count} for key, count in counts]
        }
    selected = None
    for key in ranking:
        bands = [outcome(key, split, split.training).bands for split in design.splits]
        if bands[0] is not None:
            selected = working[key], np.array(bands, float)
            break
    effects = axis_effects(results, axes, design.metric)
    return Comparison(
        trials,
        results,
        axes,
        effects,
        [working[key] for key in ranking],
        average,
        scores,
        best,
        headline,
        selected,
    )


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
