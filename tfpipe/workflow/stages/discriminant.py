"""Which parameters differ between groups, their discriminant functions, and how well those classify."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg, special

from tfpipe.core.arrays import Array
from tfpipe.evaluation.intervals import rate_intervals
from tfpipe.learn.classify.linear import Step, class_means, linear_rule, score_linear, select, within_scatter
from tfpipe.learn.classify.problem import Memo
from tfpipe.learn.reduce.directions import signs
from tfpipe.workflow.stages.protocol import StageSettings

LEAST_KNOWN = 0.5
"""A parameter is tested if this share of each group has it."""
WIDEST_RANGE = 14.0
"""In standard deviations. Normal values lie further apart with a probability below 1e-20."""
OVERLAP = 3.0
"""The factor by which the variance at chance may exceed that of independent trials. Folds have nearly the
same people, so they mostly choose the same parameters out of hundreds, even those that are only lucky."""


@dataclass(frozen=True)
class Screen:
    """The tests of each parameter, as arrays (parameter,). NaN where a parameter was not tested."""

    normality: Array
    """The p of the Anderson-Darling test."""
    levene: Array
    """The p of Levene's test."""
    f: Array
    p: Array
    """The p of the ANOVA, whose statistic is `f`."""
    tukey: Array
    """The p (pair of groups, parameter) of the Tukey-Kramer comparisons."""
    means: Array
    """(group, parameter)"""
    assumptions_hold: Array
    passed: Array

    @property
    def adjusted(self) -> Array:
        """Benjamini and Hochberg's adjustment of `p`, over all tested parameters."""
        from scipy.stats import false_discovery_control

        adjusted = self.p.copy()
        tested = np.isfinite(self.p)
        adjusted[tested] = false_discovery_control(self.p[tested])
        return adjusted

    @property
    def merit(self) -> tuple[int, float]:
        """Sorts configurations, the best first: by the number that pass, then by their smallest p."""
        return -int(self.passed.sum()), float(self.p[self.passed].min(initial=1.0))


class _Anova:
    """One-way analysis of variance of values (n, parameter)."""

    def __init__(self, values: Array, labels: Array) -> None:
        member = np.eye(labels.max() + 1)[labels].T
        self.counts = member @ np.isfinite(values)
        self.means = member @ np.nan_to_num(values) / self.counts
        self.residuals = values - self.means[labels]
        self.freedom = self.counts.sum(axis=0) - len(member)
        self.variance = np.nansum(self.residuals**2, axis=0) / self.freedom
        between = (self.counts * (self.means - np.nanmean(values, axis=0)) ** 2).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.f = between / (len(member) - 1) / self.variance
        self.p = special.fdtrc(len(member) - 1, self.freedom, self.f)

    def tukey_kramer(self) -> Array:
        groups = len(self.means)
        one, other = np.array(list(combinations(range(groups), 2))).T
        error = np.sqrt(self.variance * (1 / self.counts[one] + 1 / self.counts[other]) / 2)
        ranges = np.abs(self.means[one] - self.means[other]) / np.maximum(error, 1e-150)
        p: Array = np.empty_like(ranges)
        for freedom in np.unique(self.freedom):
            columns = self.freedom == freedom
            p[:, columns] = studentized_range_tail(ranges[:, columns], groups, int(freedom))
        return p


def anderson_darling(values: Array) -> Array:
    """The p (parameter,) of normality with unknown mean and variance, after D'Agostino and Stephens."""
    n = np.isfinite(values).sum(axis=0)
    rank = np.arange(1, len(values) + 1)[:, None]
    spread = np.maximum(np.nanstd(values, axis=0, ddof=1), 1e-150)
    z = np.sort((values - np.nanmean(values, axis=0)) / spread, axis=0)  # NaN goes last
    terms = (2 * rank - 1) * special.log_ndtr(z) + (2 * (n - rank) + 1) * special.log_ndtr(-z)
    a = np.minimum((-n - np.nansum(terms, axis=0) / n) * (1 + 0.75 / n + 2.25 / n**2), 100)
    pieces = [
        1 - np.exp(-13.436 + 101.14 * a - 223.73 * a**2),
        1 - np.exp(-8.318 + 42.796 * a - 59.938 * a**2),
        np.exp(0.9177 - 4.279 * a - 1.38 * a**2),
        np.exp(1.2937 - 5.709 * a + 0.0186 * a**2),
    ]
    return np.asarray(np.select([a < 0.2, a < 0.34, a < 0.6, a >= 0.6], pieces, np.nan))


@lru_cache(maxsize=8)
def _range_tail(groups: int) -> Any:
    """The probability that the range of `groups` standard normal values exceeds a width, as a function."""
    from scipy.interpolate import CubicSpline

    width = np.linspace(0, WIDEST_RANGE, 1401)
    top, step = np.linspace(-9, 14, 231, retstep=True)
    below = special.ndtr(top)
    outside = below ** (groups - 1) - (below - special.ndtr(top - width[:, None])) ** (groups - 1)
    return CubicSpline(width, groups * outside @ np.exp(-(top**2) / 2) * step / np.sqrt(2 * np.pi))


def studentized_range_tail(ranges: Array, groups: int, freedom: int) -> Array:
    """As `scipy.stats.studentized_range.sf`, which is too slow to be called inside a leave-one-out loop."""
    least, most = special.chdtri(freedom, [1 - 1e-13, 1e-13])
    squares = np.geomspace(least, most, 160)
    # The log of chi-square's density, per unit of its logarithm.
    log_density = freedom / 2 * np.log(squares) - squares / 2
    widths = np.minimum(ranges[..., None] * np.sqrt(squares / freedom), WIDEST_RANGE)
    return np.asarray(np.clip(_range_tail(groups)(widths) @ special.softmax(log_density), 0, 1))


def screen(values: Array, labels: Array, alpha: float, assumptions_alpha: float) -> Screen:
    """Test values (n, parameter) against group numbers (n,), all of which occur.

    A parameter passes if neither Anderson-Darling (on the residuals) nor Levene (about the means) rejects at
    `assumptions_alpha`, and the ANOVA and at least one Tukey-Kramer comparison reject at `alpha`.
    """
    member = np.eye(labels.max() + 1)[labels].T
    counts = member @ np.isfinite(values)
    spread = np.fmax.reduce(values) - np.fmin.reduce(values)
    tested = (counts >= LEAST_KNOWN * member.sum(axis=1, keepdims=True)).all(axis=0)
    tested &= (counts.sum(axis=0) > len(member)) & (spread > 1e-9 * np.fmax.reduce(np.abs(values)))

    def with_untested(results: Array) -> Array:
        full = np.full((*results.shape[:-1], len(tested)), np.nan)
        full[..., tested] = results
        return full

    anova = _Anova(values[:, tested], labels)
    normality = with_untested(anderson_darling(anova.residuals))
    levene = with_untested(np.nan_to_num(_Anova(np.abs(anova.residuals), labels).p, nan=1.0))
    p = with_untested(anova.p)
    tukey = with_untested(anova.tukey_kramer())
    hold = (normality >= assumptions_alpha) & (levene >= assumptions_alpha)
    passed = hold & (p < alpha) & (tukey < alpha).any(axis=0)
    return Screen(
        normality=normality,
        levene=levene,
        f=with_untested(anova.f),
        p=p,
        tukey=tukey,
        means=with_untested(anova.means),
        assumptions_hold=hold,
        passed=passed,
    )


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
    best = min(range(len(tables)), key=lambda number: screens[number].merit)
    passed = np.flatnonzero(screens[best].passed)
    chosen, steps = select(
        filled(tables[best][:, passed]), labels, settings.p_enter, settings.p_remove, settings.max_features
    )
    renumbered = [step._replace(feature=int(passed[step.feature])) for step in steps]
    return ParameterChoice(screens, best, passed[chosen].tolist(), renumbered)


def canonical_functions(values: Array, labels: Array) -> Functions:
    """Of values (n, parameter), with Wilks' lambda and Bartlett's chi-square test."""
    n, size = values.shape
    groups = labels.max() + 1
    within = within_scatter(values, labels)
    centre = values.mean(axis=0)
    spread = np.sqrt(np.diag(within))
    offsets = (class_means(values, labels)[labels] - centre) / spread
    eigenvalues, directions = linalg.eigh(offsets.T @ offsets, within / np.outer(spread, spread))
    order = np.arange(min(size, groups - 1))
    eigenvalues = np.maximum(eigenvalues[::-1][order], 0)
    directions = directions[:, ::-1][:, order]
    directions = directions * signs(directions)
    coefficients = directions / spread[:, None] * np.sqrt(n - groups)
    wilks = np.cumprod(1 / (1 + eigenvalues[::-1]))[::-1]
    chi_square = -(n - 1 - (size + groups) / 2) * np.log(wilks)
    freedom = (size - order) * (groups - 1 - order)
    return Functions(
        coefficients=coefficients,
        standardised=directions,
        constants=-centre @ coefficients,
        eigenvalues=eigenvalues,
        wilks=wilks,
        chi_square=chi_square,
        freedom=freedom,
        p=special.chdtrc(freedom, chi_square),
    )


def posteriors(values: Array, labels: Array, training: Array) -> Array:
    """(n, group) for all rows of values (n, parameter), from the training rows (bool) and equal priors.

    Priors that followed the training set would always speak against the group of whoever is left out.
    """
    values = filled(values, training)
    groups = labels.max() + 1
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
    paper = posteriors(fixed, labels, training)
    return LeftOut(rows=rows, paper=paper[rows], honest=honest[rows], best=choice.best, chosen=choice.chosen)


def calls(scores: Array) -> Array:
    """The group that each row of posteriors names, or -1 where there was no parameter to decide by."""
    return np.where(np.ptp(scores, axis=1) > 0, scores.argmax(axis=1), -1)


def performance(scores: Array, labels: Array, subjects: Array) -> dict[str, object]:
    """An undecided row counts as a guess. `subjects` (n,) are numbered from 0."""
    groups = scores.shape[1]
    called = calls(scores)
    guesses = np.where(called[:, None] < 0, 1 / groups, np.eye(groups)[called])
    credit = guesses[np.arange(len(labels)), labels]
    per_subject = np.zeros((subjects.max() + 1, groups, groups))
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
