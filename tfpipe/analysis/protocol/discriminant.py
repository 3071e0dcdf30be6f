"""From tables of parameters to discriminant functions, and how they do on a subject who is left out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from tfpipe.analysis.protocol.options import StageSettings
from tfpipe.analysis.protocol.screening import Screen, screen
from tfpipe.classify.linear import score_linear
from tfpipe.classify.problem import Memo
from tfpipe.classify.stepwise import Step, class_means, linear_rule, select, within_scatter
from tfpipe.core.arrays import Array
from tfpipe.evaluate.intervals import rate_intervals
from tfpipe.reduce.directions import signs

OVERLAP = 3.0
"""By how much the variance at chance may exceed that of independent trials. Parameters chosen out of
hundreds in nearly the same people are the same in most folds, by luck as well."""


@dataclass(frozen=True)
class ParameterChoice:
    """All that is learnt before the coefficients. `chosen` and the steps name columns of the best table."""

    screens: list[Screen]
    best: int
    chosen: list[int]
    steps: list[Step]


@dataclass(frozen=True)
class Functions:
    """Canonical functions, with unit variance within groups. Test k is of function k and all after it."""

    coefficients: Array
    """(parameter, function)"""
    standardised: Array
    constants: Array
    eigenvalues: Array
    wilks: Array
    chi_square: Array
    freedom: Array
    p: Array


def filled(values: Array, training: Array | slice = slice(None)) -> Array:
    """`values` (n, parameter), with the mean of the training rows in place of NaN."""
    known = np.isfinite(values)
    mean = np.nansum(values[training], axis=0) / np.maximum(known[training].sum(axis=0), 1)
    return np.where(known, values, mean)


def choose(tables: Sequence[Array], labels: Array, settings: StageSettings) -> ParameterChoice:
    """Screen each configuration's table (n, parameter), take the best, and step through what passed."""
    screens = [screen(table, labels, settings.alpha, settings.assumptions_alpha) for table in tables]
    best = min(range(len(tables)), key=lambda place: screens[place].merit)
    passed = np.flatnonzero(screens[best].passed)
    chosen, steps = select(
        filled(tables[best][:, passed]), labels, settings.p_enter, settings.p_remove, settings.max_features
    )
    named = [step._replace(feature=int(passed[step.feature])) for step in steps]
    return ParameterChoice(screens, best, passed[chosen].tolist(), named)


def canonical_functions(values: Array, labels: Array) -> Functions:
    """Of values (n, parameter), with Wilks' lambda and Bartlett's chi-square test."""
    (n, size), groups = values.shape, labels.max() + 1
    within, centre = within_scatter(values, labels), values.mean(axis=0)
    spread = np.sqrt(np.diag(within))
    offsets = (class_means(values, labels)[labels] - centre) / spread
    eigenvalues, directions = linalg.eigh(offsets.T @ offsets, within / np.outer(spread, spread))
    order = np.arange(min(size, groups - 1))
    eigenvalues, directions = np.maximum(eigenvalues[::-1][order], 0), directions[:, ::-1][:, order]
    directions = directions * signs(directions)
    coefficients = directions / spread[:, None] * np.sqrt(n - groups)
    wilks = np.cumprod(1 / (1 + eigenvalues[::-1]))[::-1]
    chi_square, freedom = (
        -(n - 1 - (size + groups) / 2) * np.log(wilks),
        (size - order) * (groups - 1 - order),
    )
    p = special.chdtrc(freedom, chi_square)
    return Functions(
        coefficients, directions, -centre @ coefficients, eigenvalues, wilks, chi_square, freedom, p
    )


def posteriors(values: Array, labels: Array, training: Array) -> Array:
    """(n, group) for all rows of values (n, parameter), from the training rows (bool) and equal priors.

    Priors that followed the training set would always speak against the group of whoever is left out.
    """
    values, groups = filled(values, training), labels.max() + 1
    rule = linear_rule(values[training], labels[training], np.full(groups, 1 / groups))
    return score_linear(rule, values, Memo())


@dataclass(frozen=True)
class LeftOut:
    """One subject's `rows`, and their posteriors (row, group) by both kinds of leave-one-out."""

    rows: Array
    paper: Array
    honest: Array
    best: int
    chosen: list[int]


def leave_out(
    tables: Sequence[Array], labels: Array, settings: StageSettings, fixed: Array, rows: Array
) -> LeftOut:
    """`fixed` (n, parameter) was chosen with everyone, as in the paper. The honest way chooses afresh."""
    training = ~np.isin(np.arange(len(labels)), rows)
    choice = choose([table[training] for table in tables], labels[training], settings)
    honest = posteriors(tables[choice.best][:, choice.chosen], labels, training)
    return LeftOut(rows, posteriors(fixed, labels, training)[rows], honest[rows], choice.best, choice.chosen)


def calls(scores: Array) -> Array:
    """The group that each row of posteriors names, or -1 where there was no parameter to decide by."""
    return np.where(np.ptp(scores, axis=1) > 0, scores.argmax(axis=1), -1)


def performance(scores: Array, labels: Array, subjects: Array) -> dict[str, object]:
    """An undecided row counts as a guess. `subjects` (n,) are numbered from 0."""
    groups, called = scores.shape[1], calls(scores)
    guesses = np.where(called[:, None] < 0, 1 / groups, np.eye(groups)[called])
    credit, per_subject = (
        guesses[np.arange(len(labels)), labels],
        np.zeros((subjects.max() + 1, groups, groups)),
    )
    np.add.at(per_subject, (subjects, labels), guesses)
    return {
        "accuracy": credit.mean(),
        "accuracy_interval": rate_intervals(per_subject, OVERLAP)["accuracy"],
        "balanced_accuracy": (np.bincount(labels, credit) / np.bincount(labels)).mean(),
        "undecided": int((called < 0).sum()),
        "confusion": [
            np.bincount(called[labels == g] % (groups + 1), minlength=groups + 1) for g in range(groups)
        ],
    }
