"""The report's first screen in plain sentences: what was found, how sure it is, and what to distrust."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.io.text import some
from tfpipe.report.summary import StagesSummary
from tfpipe.workflow.stages.heart_rate import FEWEST_SUBJECTS, USUAL, corrected_fraction, subjects_of
from tfpipe.workflow.stages.protocol import StageSettings

Test = dict[str, Any]
"""A row of paired_tests.csv."""
MOST_CONTRASTS, MOST_MEASURES = 3, 3
FEW_SUBJECTS = 12
MANY_CORRECTED, MANY_SHARED = 0.05, 0.02
SHORT_SECONDS = 110
"""The Task Force asks for about two minutes of beats for LF."""
UNEQUAL_LENGTHS = 1.25
FAST_HEART = 110
STEPS = {"heart_rate": " beats/min", "pnn50": " percentage points", "lf_nu": " n.u."}


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (int(count) != 1)}"


def rounded(value: float, digits: int = 3, sign: str = "") -> str:
    """To so many significant digits, but at least to a whole number, and never with an exponent."""
    if not np.isfinite(value):
        return "–"
    decimals = int(np.clip(digits - 1 - np.floor(np.log10(abs(value))), 0, 3)) if value else 0
    return f"{value:{sign},.{decimals}f}".replace("-", "−")


def change_of(test: Test, key: str = "change") -> str:
    """With its sign. A ratio is given as a percentage."""
    if test["scale"] == "ratio" and np.isfinite(test[key]):
        percent = 100 * (test[key] - 1)
        return rounded(percent, 2 if abs(percent) >= 1 else 1, "+") + "%"
    return rounded(test[key], 2, "+")


def interval_of(test: Test) -> str:
    return f"{change_of(test, 'change_low')} to {change_of(test, 'change_high')}"


def _rose(test: Test) -> bool:
    return bool(test["change"] > (test["scale"] == "ratio"))


def _verb(test: Test) -> str:
    return (("fell", "rose") if test["between"] == "stage" else ("was lower", "was higher"))[_rose(test)]


def _statement(test: Test, with_interval: bool) -> str:
    """The verb gives the sign, so an interval must lie on one side of no change."""
    ends = ("change_low", "change_high") if _rose(test) else ("change_high", "change_low")
    size, least, most = (change_of(test, key).lstrip("+−") for key in ("change", *ends))
    interval = f" ({least} to {most})" if with_interval else ""
    return f"{USUAL[test['measure']].name} {_verb(test)} by {size}{STEPS.get(test['measure'], '')}{interval}"


def _directions(tests: list[Test]) -> str:
    """Such as 'RMSSD and HF power lower, LF/HF higher'."""
    names: dict[str, list[str]] = {}
    for test in tests:
        names.setdefault(("lower", "higher")[_rose(test)], []).append(USUAL[test["measure"]].name)
    return "; ".join(f"{listed(words)} {direction}" for direction, words in names.items())


def _where(test: Test, settings: StageSettings) -> str:
    if test["between"] == "stage":
        return f"from {test['reference']} to {test['compared']}"
    stage = f" (stage {test['within']})" if settings.baseline else ""
    return f"in {test['compared']} than in {test['reference']}{stage}"


def _heading(test: Test, settings: StageSettings) -> str:
    if test["between"] == "stage":
        return f"From {test['reference']} to {test['compared']}"
    stage = f", in {test['within']}" if settings.baseline else ""
    return f"In {test['compared']}, compared with {test['reference']}{stage}"


def main_tests(tests: pd.DataFrame) -> pd.DataFrame:
    """Those between stages in everyone, and those between groups that share their subjects."""
    return tests[(tests["within"] == "") | (tests["between"] == "group")]


def _contrast_sentence(tests: list[Test], settings: StageSettings) -> str:
    lead, subjects = _heading(tests[0], settings), max(test["subjects"] for test in tests)
    if not subjects:
        return f"{lead}, nothing can be compared: no subject has both."
    if subjects < FEWEST_SUBJECTS:
        shown = [
            test
            for test in tests
            if test["higher"] + test["lower"] and test["measure"] in ("heart_rate", "rmssd")
        ]
        changes = listed([_statement(test, False) for test in shown]) or "heart rate did not change"
        return f"{lead}, {changes} ({counted(subjects, 'subject')}; not tested)."
    clear = [test for test in tests if test["significant"]]
    hints = [test for test in tests if test["p"] < settings.alpha and not test["significant"]]
    changes = listed([_statement(test, test["p"] < 0.05) for test in clear[:MOST_MEASURES]])
    return (
        f"{lead}, {changes or 'no measure changed clearly'}."
        + (f" Also clear: {_directions(clear[MOST_MEASURES:])}." if clear[MOST_MEASURES:] else "")
        + (f" Only a hint: {_directions(hints)}." if hints else "")
    )


def found(summary: StagesSummary, tests: pd.DataFrame, settings: StageSettings) -> list[str]:
    by_contrast = main_tests(tests).groupby(["between", "within", "reference", "compared"], sort=False)
    contrasts: list[Any] = [rows.to_dict("records") for _, rows in by_contrast]
    is_clear = [any(test["significant"] for test in rows) for rows in contrasts]
    is_empty = [not any(test["subjects"] for test in rows) for rows in contrasts]
    ranked = sorted(range(len(contrasts)), key=lambda index: (not is_clear[index], is_empty[index]))
    shown = sorted(ranked[:MOST_CONTRASTS])
    sentences = [_contrast_sentence(contrasts[index], settings) for index in shown]
    if more := len(contrasts) - len(shown):
        clear = sum(is_clear) - sum(is_clear[index] for index in shown)
        among = f", {clear} with a clear change" if clear else ""
        sentences.append(f"Further down: {counted(more, 'more comparison')}{among}.")
    if summary.honest and summary.chance:
        groups = summary.compared
        honest = summary.honest
        chance = summary.chance.accuracy
        names = f"the groups {listed(groups)}" if len(groups) < 5 else f"the {len(groups)} groups"
        verdict = "told" if honest["accuracy_interval"][0] > chance else "did not clearly tell"
        sentences.append(
            f"The time-frequency parameters {verdict} {names} apart: {honest['accuracy']:.0%} of the records "
            f"were put in the right group, against {chance:.0%} by chance."
        )
    return sentences or [
        "There is one stage and no second group, so nothing is compared. The table describes the heart rate "
        "and its variability."
    ]


def _p(value: float) -> str:
    return "p\xa0<\xa00.001" if value < 0.001 else f"p\xa0=\xa0{value:.2g}"


def _sure_of_tests(tests: list[Test], settings: StageSettings) -> list[str]:
    counts = sorted({test["subjects"] for test in tests})
    subjects = f"{counts[0]:,} to {counts[-1]:,}" if len(counts) > 1 else f"{counts[0]:,}"
    families = listed([str(size) for size in {test["between"]: test["tests"] for test in tests}.values()])
    unclear = [test for test in tests if not test["p"] < settings.alpha]
    has_hints = any(test["p"] < settings.alpha and not test["significant"] for test in tests)
    sentences = [
        f"Changes are averages within {subjects} subjects, with 95% intervals in brackets. They count as "
        f"clear if p\xa0<\xa0{settings.alpha:g} after correction for {families} tests."
        + (" A hint passes only without the correction, and may be chance." if has_hints else "")
    ]
    if clear := [test for test in tests if test["significant"]]:
        test = min(clear, key=lambda test: test["p"])
        sentences.append(
            f"The surest result: {USUAL[test['measure']].name} {_verb(test)} {_where(test, settings)} in "
            f"{test['higher' if _rose(test) else 'lower']:,} of {test['subjects']:,} subjects "
            f"(corrected {_p(test['p_adjusted'])})."
        )
    if unclear:
        test = next((test for test in unclear if test["measure"] == "hf"), unclear[0])
        sentences.append(
            f"A measure that is not named may still have changed. {_heading(test, settings)}, the interval "
            f"of {USUAL[test['measure']].name} is {interval_of(test)}{STEPS.get(test['measure'], '')}."
        )
    return sentences


def sure(
    summary: StagesSummary, table: pd.DataFrame, tests: pd.DataFrame, settings: StageSettings
) -> list[str]:
    made: list[Any] = main_tests(tests).dropna(subset="p").to_dict("records")
    sentences = _sure_of_tests(made, settings) if made else []
    if not made and len(tests):
        sentences.append(
            f"No change was tested, so any may be chance. A test needs {FEWEST_SUBJECTS} subjects who have "
            "both stages, and whose changes are not all the same."
        )
    if summary.honest:
        low, high = summary.honest.interval("accuracy")
        sentences.append(
            f"The accuracy has a 95% interval of {low:.0%} to {high:.0%}. Each of {summary.subjects:,} "
            "subjects was classified by a rule made without them."
        )
    return sentences or [
        f"The values describe {counted(subjects_of(table).nunique(), 'subject')}. Nothing was tested."
    ]


def _of_beats(table: pd.DataFrame) -> list[str]:
    sentences, by_stage = [], table.groupby("stage", sort=False)
    if len(noisy := table["record"][corrected_fraction(table) > MANY_CORRECTED].unique()):
        sentences.append(
            f"Over {MANY_CORRECTED:.0%} of the intervals of a stage were corrected in "
            f"{counted(len(noisy), 'record')} ({some(noisy, 3)}). Ectopic or missed beats make "
            "variability unreliable."
        )
    overlaps = table[table["shared_beats"] > MANY_SHARED * table["intervals"]]
    if len(overlaps):
        sentences.append(
            f"Stages overlap in {counted(overlaps['record'].nunique(), 'record')} "
            f"({some(overlaps['stage'].unique())}). Shared beats count in both, and blur their difference."
        )
    seconds = by_stage["seconds"].median().dropna()
    if short := list(seconds.index[seconds < SHORT_SECONDS]):
        sentences.append(
            f"There are under two minutes of beats in {some(short, 3)}: too few to trust LF power, LF/HF "
            "and the normalised units."
        )
    if seconds.max() > UNEQUAL_LENGTHS * seconds.min():
        sentences.append(
            f"The stages differ in length ({seconds.idxmin()} {seconds.min():,.0f} s, {seconds.idxmax()} "
            f"{seconds.max():,.0f} s). SDNN grows with length, and with a drift of heart rate."
        )
    is_fast = table.groupby(["group", "stage"])["heart_rate"].median().max() > FAST_HEART
    return [
        *sentences,
        "Breathing is not taken into account. "
        + ("At these heart rates it may be faster than the HF band (24 a minute). " if is_fast else "")
        + "Its rate and depth move LF and HF power, and LF/HF is no direct measure of sympathetic activity.",
    ]


def distrust(table: pd.DataFrame, tests: pd.DataFrame) -> list[str]:
    """Beyond the run's warnings."""
    sentences, made = [], main_tests(tests).dropna(subset="p")
    if len(made) and (subjects := made["subjects"].max()) < FEW_SUBJECTS:
        sentences.append(
            f"With {subjects} subjects, only large changes show, and one unusual person can decide a test."
        )
    if len(made) and (table["subject"] == "").any():
        sentences.append(
            "Records that name no subject count as different people. If someone has several, the tests are "
            "too sure: name the subject in [archive]."
        )
    return sentences + _of_beats(table)
