"""The usual measures by stage, their paired tests, and the sentences on them, without a run."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tfpipe.report.summary import StagesSummary
from tfpipe.workflow.stages import findings
from tfpipe.workflow.stages.heart_rate import (
    COLUMNS,
    USUAL,
    paired_test,
    paired_tests,
    stage_pairs,
    stage_variability,
)
from tfpipe.workflow.stages.protocol import StageSettings
from tfpipe.workflow.stages.records import Tachogram
from tfpipe.workflow.stages.traces import MOST_BEATS, choose_examples, thinned


def protocol(*names, **keys):
    return StageSettings(protocol=[{"name": name} for name in names], **keys)


TILT = protocol("supine", "upright")


def cohort(subjects, rise=0.0):
    """People differ far more than their stages do. Only the heart rate can `rise`."""
    generator = np.random.default_rng(0)
    values = generator.normal(70, 10, (subjects, 1, len(USUAL))) + generator.normal(
        size=(subjects, 2, len(USUAL))
    )
    values[:, 1, 0] += rise
    names = np.repeat([f"s{number}" for number in range(subjects)], 2)
    return (
        pd.DataFrame(values.reshape(-1, len(USUAL)), columns=list(USUAL))
        .assign(record=names, subject=names, group="", stage=TILT.names * subjects)
        .assign(seconds=300, intervals=300, artefacts=0, shared_beats=0)
    )


@pytest.mark.parametrize(("count", "shift", "as_ratio"), [(3, 1, False), (9, -2, True), (80, 0.2, False)])
def test_a_paired_test_is_scipys(count, shift, as_ratio):
    values = np.random.default_rng(count).normal([0, shift], 1, (count, 2))
    back = np.exp if as_ratio else np.asarray
    found, expected = paired_test(back(values), as_ratio), stats.ttest_rel(values[:, 1], values[:, 0])
    differences = values[:, 1] - values[:, 0]
    assert [found["t"], found["p"]] == pytest.approx([expected.statistic, expected.pvalue])
    assert [found["change_low"], found["change_high"]] == pytest.approx(back(expected.confidence_interval()))
    assert found["p_wilcoxon"] == pytest.approx(stats.wilcoxon(differences).pvalue)
    assert found["dz"] == pytest.approx(differences.mean() / differences.std(ddof=1))
    ends = np.sqrt(count) * np.array([found["dz_low"], found["dz_high"]])
    assert stats.nct.cdf(found["t"], count - 1, ends) == pytest.approx([0.975, 0.025], abs=3e-4)


@pytest.mark.parametrize(
    "pairs", [np.empty((0, 2)), [[1, 2], [2, 5]], [[0, 0]] * 5, [[1, 2], [2, 3], [5, 6]]]
)
def test_too_few_or_equal_changes_are_not_tested(pairs):
    assert "p" not in paired_test(np.array(pairs, float), False)


@pytest.mark.parametrize(("rise", "clear"), [(0, []), (3, ["heart_rate"])])
def test_only_a_planted_change_is_clear(rise, clear):
    tests = paired_tests(cohort(12, rise), TILT, []).sort_values("p")
    assert tests["measure"][tests["significant"]].tolist() == clear
    holm = np.maximum.accumulate(tests["p"] * np.arange(8, 0, -1)).clip(upper=1)
    np.testing.assert_allclose(tests["p_adjusted"], holm)
    (sentence,) = findings.found(StagesSummary(compared=[]), tests, TILT)
    expected = f"heart rate rose by {tests['change'].iloc[0]:.1f} beats/min" if rise else "no measure changed"
    assert sentence.startswith(f"From supine to upright, {expected}")


def test_further_records_of_a_subject_add_no_evidence():
    table = cohort(6, 1)
    half = table.iloc[:1].assign(record="only supine", heart_rate=200)
    more = pd.concat([table, table.assign(record=table["record"] + " again"), half], ignore_index=True)
    apart = table.assign(record=table["record"] + table["stage"])
    for other in (more, apart):
        pd.testing.assert_frame_equal(paired_tests(other, TILT, []), paired_tests(table, TILT, []))


def test_groups_are_paired_only_if_they_share_subjects():
    by_stage = paired_tests(cohort(6, 3), TILT, [])
    table = cohort(6, 3).assign(record=list("abcdefghijkl"), group=TILT.names * 6, stage="task")
    by_group = paired_tests(table, protocol("task"), TILT.names)
    np.testing.assert_allclose(by_group["p_adjusted"], by_stage["p_adjusted"])
    assert paired_tests(table.assign(subject=table["record"]), protocol("task"), TILT.names).empty


def test_stages_are_compared_with_rest_and_with_the_one_before():
    assert ["".join(pair) for pair in stage_pairs(protocol(*"abcd", rest="b"))] == ["ba", "bc", "bd", "cd"]


def test_two_subjects_get_a_description_and_no_test():
    table = cohort(2, 20).assign(seconds=60, artefacts=[100, 0, 0, 0])
    tests = paired_tests(table, TILT, [])
    assert findings.found(StagesSummary(compared=[]), tests, TILT)[0].endswith("(2 subjects; not tested).")
    assert "No change was tested" in findings.sure(StagesSummary(compared=[]), table, tests, TILT)[0]
    corrected, short, _ = findings.distrust(table, tests)
    assert "corrected in 1 record (s0)." in corrected
    assert "under two minutes" in short


def test_a_stage_is_the_mean_of_its_occurrences_without_artefacts():
    intervals = np.array([1.0] * 50 + [2.0] + [1.0] * 48 + [0.48, 0.52] * 100)
    beats = Tachogram(np.cumsum(intervals) - 0.01, intervals, intervals < 2)
    stages = [[(0, 100), (100, 200)], [(90, 100)], [(190, 300)], []]
    both, within, cut_short, missing = (
        dict(zip(COLUMNS, row, strict=True)) for row in stage_variability(beats, stages)
    )
    assert [both[key] for key in ("heart_rate", "rmssd", "occurrences", "artefacts")] == pytest.approx(
        [90, 20, 2, 1]
    )
    assert (within["shared_beats"], both["shared_beats"]) == (10, 30)
    for lacking in (cut_short, missing):
        assert lacking["occurrences"] == 0
        assert np.isnan(lacking["heart_rate"])


def test_the_records_that_are_drawn_follow_the_rule():
    table = cohort(5).assign(**dict.fromkeys(USUAL, np.repeat([2, 3, 1, 4, 5], 2)))
    table.loc[6, "artefacts"], table.loc[9, list(USUAL)] = 1, np.nan
    assert list(choose_examples(table, [])) == ["s1", "s4", "s3"]


def test_a_long_tachogram_keeps_its_extremes_and_its_artefacts():
    intervals = np.random.default_rng(0).normal(0.8, 0.05, 100_000)
    good = np.arange(len(intervals)) != 777
    kept = thinned(Tachogram(np.cumsum(intervals), intervals, good))
    assert len(kept.times) <= MOST_BEATS
    assert np.ptp(kept.intervals) == np.ptp(intervals)
    assert kept.intervals[~kept.good] == intervals[777]
