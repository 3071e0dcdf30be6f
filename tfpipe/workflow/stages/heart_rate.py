"""The usual measures of heart rate in each stage, and their paired tests with subjects as the unit."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, combinations, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tfpipe.core.arrays import Array
from tfpipe.evaluation.significance import holm
from tfpipe.features.heart.hrv import UNITS, variability
from tfpipe.workflow.stages.parameters import LEAST_COVER, known_mean
from tfpipe.workflow.stages.protocol import Span, StageSettings
from tfpipe.workflow.stages.records import Tachogram


class UsualMeasure(NamedTuple):
    """A skewed measure is compared as a logarithm, so that its change is a ratio."""

    name: str
    unit: str
    is_skewed: bool

    @property
    def title(self) -> str:
        name = self.name if self.name[1].isupper() else self.name[0].upper() + self.name[1:]
        return f"{name} ({self.unit})" if self.unit else name


USUAL = {
    "heart_rate": UsualMeasure("heart rate", "beats/min", False),
    "sdnn": UsualMeasure("SDNN", "ms", True),
    "rmssd": UsualMeasure("RMSSD", "ms", True),
    "pnn50": UsualMeasure("pNN50", "%", False),
    "lf": UsualMeasure("LF power", "ms²", True),
    "hf": UsualMeasure("HF power", "ms²", True),
    "lf_hf": UsualMeasure("LF/HF", "", True),
    "lf_nu": UsualMeasure("normalised LF", "n.u.", False),
    "hf_nu": UsualMeasure("normalised HF", "n.u.", False),
}
COUNTS = ["intervals", "artefacts"]
COLUMNS = ["occurrences", "seconds", *UNITS, "shared_beats"]
SUMMED = ["occurrences", *COUNTS, "shared_beats"]
TESTED = [key for key in USUAL if key != "hf_nu"]
"""Normalised HF is 100 less normalised LF, and would be the same test again."""
FEWEST_SUBJECTS = 3
MOST_EXACT = 50
"""Up to this many subjects, Wilcoxon's p is exact."""
TEST_COLUMNS = [
    *("between", "within", "reference", "compared", "measure", "subjects", "higher", "lower"),
    *("mean_reference", "mean_compared", "scale", "change", "change_low", "change_high"),
    *("dz", "dz_low", "dz_high", "t", "p", "p_adjusted", "tests", "p_wilcoxon", "significant"),
]
Contrast = tuple[str, str, str, str]
"""The column whose values are compared ("stage" or "group"), the group or the stage within which that is
done ("" for all groups), the reference, and what is compared with it."""


def stage_variability(beats: Tachogram, stages: Sequence[Sequence[Span]]) -> Array:
    """The COLUMNS (stage, column), from the spans of each stage's occurrences.

    SUMMED columns are sums over all occurrences; the others are means over those that normal beats cover well
    enough. `seconds` is the time that an occurrence's beats span. `shared_beats` lie in another stage too.
    """
    is_summed = np.isin(COLUMNS, SUMMED)
    stages_of_beat = np.zeros(len(beats.times), int)
    for start, end in chain(*stages):
        stages_of_beat[slice(*np.searchsorted(beats.times, [start, end]))] += 1
    shared = beats.times[stages_of_beat > 1]
    rows = []
    for spans in stages:
        occurrences = np.full((len(spans), len(COLUMNS)), np.nan)
        for row, (start, end) in zip(occurrences, spans, strict=True):
            inside = beats.between(start, end)
            row[2:] = *variability(*inside), np.ptp(np.searchsorted(shared, [start, end]))
            if inside.intervals[inside.good].sum() >= LEAST_COVER * (end - start):
                row[:2] = 1, np.ptp(inside.times)
            else:
                row[~is_summed] = np.nan
        rows.append(np.where(is_summed, np.nansum(occurrences, axis=0), known_mean(occurrences)))
    return np.array(rows)


def variability_table(records: pd.DataFrame, stages: list[str], values: Array) -> pd.DataFrame:
    """`values` (record, stage, column) with a row per record and stage, led by `records`."""
    rows = records.loc[records.index.repeat(len(stages))].assign(stage=stages * len(records))
    numbers = pd.DataFrame(values.reshape(-1, len(COLUMNS)), columns=COLUMNS)
    whole = dict.fromkeys(SUMMED, int)
    return pd.concat([rows.reset_index(drop=True), numbers.astype(whole)], axis=1)


def subjects_of(records: pd.DataFrame) -> "pd.Series[str]":
    """The subject of each row. A record of an unknown subject counts as a separate subject."""
    return ("subject " + records["subject"]).where(records["subject"] != "", "record " + records["record"])


def corrected_fraction(table: pd.DataFrame) -> "pd.Series[float]":
    return table["artefacts"] / table[COUNTS].sum(axis=1)


def subject_means(table: pd.DataFrame, by: str = "stage") -> pd.DataFrame:
    """The USUAL measures, indexed by the column `by` and by subject."""
    return table.groupby([table[by], subjects_of(table).rename("who")], sort=False)[list(USUAL)].mean()


def quartiles(table: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    """Over subjects, a row per group, stage and measure. The group "" is everyone."""
    rows = []
    for group in ["", *groups]:
        means = subject_means(table[table["group"] == group] if group else table)
        for stage, values in means.groupby("stage", sort=False):
            spread = values.quantile([0.25, 0.5, 0.75])
            rows += [(group, stage, key, values[key].count(), *spread[key]) for key in USUAL]
    return pd.DataFrame(rows, columns=["group", "stage", "measure", "subjects", "low", "median", "high"])


def stage_pairs(settings: StageSettings) -> list[tuple[str, str]]:
    """Each stage against rest, and then against the one before it."""
    names, rest = settings.names, settings.baseline
    against_rest = [(rest, name) for name in names if rest and name != rest]
    return against_rest + [pair for pair in pairwise(names) if rest not in pair]


def _contrasts(table: pd.DataFrame, settings: StageSettings, groups: list[str]) -> Iterator[Contrast]:
    for group in ["", *groups] if len(groups) > 1 else [""]:
        yield from (("stage", group, *pair) for pair in stage_pairs(settings))
    members = subjects_of(table).groupby(table["group"]).unique()
    for pair in combinations(groups, 2):
        if len(set(members[pair[0]]) & set(members[pair[1]])) >= FEWEST_SUBJECTS:
            yield from (("group", stage, *pair) for stage in settings.names)


def _pairs(table: pd.DataFrame, contrast: Contrast) -> Array:
    """(measure, subject, side), as means over a subject's records, and NaN where there are none.

    Where a subject has records that hold both sides, only those count: another day's level is no change.
    """
    between, within, *sides = contrast
    rows = table[table["group" if between == "stage" else "stage"] == within] if within else table
    rows = rows[rows[between].isin(sides)]
    records, names = pd.factorize(rows["record"])
    subjects, people = pd.factorize(subjects_of(rows))
    values = np.full((len(names), len(TESTED), 2), np.nan)
    values[records, :, (rows[between] == sides[1]).to_numpy(int)] = rows[TESTED]
    subject_of_record = np.empty(len(names), int)
    subject_of_record[records] = subjects

    def by_subject(of_records: Array) -> Array:
        sums = np.zeros((len(people), *of_records.shape[1:]))
        np.add.at(sums, subject_of_record, of_records)
        return sums

    has_both = np.isfinite(values).all(axis=2, keepdims=True)
    kept = np.isfinite(values) & (has_both | (by_subject(has_both)[subject_of_record] == 0))
    with np.errstate(invalid="ignore"):
        return (by_subject(np.where(kept, values, 0)) / by_subject(kept)).swapaxes(0, 1)


def paired_test(pairs: Array, as_ratio: bool) -> dict[str, float]:
    """Student's test of `pairs` (subject, 2), with 95% intervals of the change and of Cohen's d_z.

    With `as_ratio` it is of the logarithms, and the means and the change are geometric. What too few
    subjects, or equal changes in all, cannot give is left out.
    """
    from scipy.stats import wilcoxon

    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    values = np.log(pairs[(pairs > 0).all(axis=1)]) if as_ratio else pairs
    differences = values[:, 1] - values[:, 0]
    count = len(values)
    result = {"subjects": count, "higher": (differences > 0).sum(), "lower": (differences < 0).sum()}
    if not count:
        return result
    mean = differences.mean()
    scaled = {"mean_reference": values[:, 0].mean(), "mean_compared": values[:, 1].mean(), "change": mean}
    if count >= FEWEST_SUBJECTS and np.ptp(differences) > 1e-6 * np.abs(values).max():
        freedom = count - 1
        error = differences.std(ddof=1) / np.sqrt(count)
        t = mean / error
        margin = special.stdtrit(freedom, 0.975) * error
        scaled |= {"change_low": mean - margin, "change_high": mean + margin}
        low, high = _noncentrality_interval(t, freedom) / np.sqrt(count)
        changed = differences[differences != 0]
        is_exact = len(np.unique(np.abs(changed))) == len(changed) <= MOST_EXACT
        result |= {
            "dz": t / np.sqrt(count),
            "dz_low": low,
            "dz_high": high,
            "t": t,
            "p": 2 * special.stdtr(freedom, -abs(t)),
            "p_wilcoxon": wilcoxon(changed, method="exact" if is_exact else "asymptotic").pvalue,
        }
    return result | {name: np.exp(value) if as_ratio else value for name, value in scaled.items()}


@lru_cache(maxsize=64)
def _deviations(freedom: int) -> Array:
    """Equally likely values of S, a normal sample's standard deviation over the true one."""
    return np.asarray(np.sqrt(special.chdtri(freedom, (np.arange(2000) + 0.5) / 2000) / freedom))


def _noncentrality_interval(t: float, freedom: int) -> Array:
    """The noncentralities at which `t` is the 97.5th and the 2.5th percentile of the noncentral t.

    That is the distribution of (Z + noncentrality) / S, so they are percentiles of t S - Z.
    """
    from scipy.optimize import brentq

    scaled = t * _deviations(freedom)

    def excess(noncentrality: float, level: float) -> float:
        return float(special.ndtr(noncentrality - scaled).mean() - level)

    return np.array(
        [brentq(excess, scaled.min() - 9, scaled.max() + 9, (level,)) for level in (0.025, 0.975)]
    )


def paired_tests(table: pd.DataFrame, settings: StageSettings, groups: list[str]) -> pd.DataFrame:
    """A row per contrast and measure, from a `table` with a row per record and stage.

    Holm's correction is over a family of `tests`: those between stages in everyone, those between stages
    within the groups, or those between groups that share their subjects.
    """
    rows = [
        dict(zip(TEST_COLUMNS, (*contrast, key), strict=False))
        | {"scale": "ratio" if USUAL[key].is_skewed else "difference"}
        | paired_test(pairs, USUAL[key].is_skewed)
        for contrast in _contrasts(table, settings, groups)
        for key, pairs in zip(TESTED, _pairs(table, contrast), strict=True)
    ]
    tests = pd.DataFrame(rows, columns=TEST_COLUMNS).astype({"p_adjusted": float}).assign(tests=0)
    for _, family in tests.groupby([tests["between"], tests["within"] == ""]):
        p = family["p"].dropna()
        tests.loc[p.index, "p_adjusted"] = holm(p.to_numpy(float))
        tests.loc[family.index, "tests"] = len(p)
    return tests.assign(significant=tests["p_adjusted"] < settings.alpha)
