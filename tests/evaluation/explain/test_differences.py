"""The cluster test against SciPy and MNE, and the warnings on where its evidence lies."""

import numpy as np
import pytest
from scipy import stats

from tfpipe.core.cubes import add
from tfpipe.evaluation.explain import differences
from tfpipe.evaluation.explain.differences import Differences, Effect, Spectra, contrasts_of, p_values
from tfpipe.evaluation.explain.suspects import band_limit, is_reference, suspect_evidence

SHAPE = (1, 6, 5)


def cohort(random, paired, subjects=14):
    """Smooth pictures (subject, class, point) at each subject's own level, and who has which class."""
    noise = random.normal(size=(subjects, 2, 7, 6))
    means = (
        noise[..., 1:, 1:]
        + noise[..., :-1, 1:]
        + noise[..., 1:, :-1]
        + random.normal(size=(subjects, 1, 1, 1))
    )
    counts = (
        np.ones((subjects, 2)) if paired else np.eye(2)[(np.arange(subjects) >= 0.6 * subjects).astype(int)]
    )
    return means.reshape(subjects, 2, -1) * counts[..., None], counts


def outcome(means, counts, seed=0):
    (contrast,) = contrasts_of(counts, seed)
    parts = [contrast.among(own).sums(means[own]) for own in np.array_split(np.arange(len(means)), 2)]
    found = differences.tested(contrast, SHAPE, add(*parts))
    return contrast, found, p_values(found.masses, [found])


@pytest.mark.parametrize("paired", [True, False])
def test_t_values_and_effect_sizes_are_the_textbooks(paired):
    means, counts = cohort(np.random.default_rng(0), paired)
    contrast, found, _ = outcome(means, counts)
    one, other = means[counts[:, 1] > 0, 1], means[counts[:, 0] > 0, 0]
    assert contrast.is_paired == paired
    if paired:
        np.testing.assert_allclose(found.statistic.ravel(), stats.ttest_rel(one, other)[0], rtol=1e-4)
    else:
        welch = stats.ttest_ind(one, other, equal_var=False, alternative="less")
        np.testing.assert_allclose(found.statistic.ravel(), stats.norm.ppf(welch.pvalue), rtol=0.01)
    pooled = np.sqrt((len(one) * one.var(axis=0) + len(other) * other.var(axis=0)) / 12)
    spread, freedom = ((one - other).std(axis=0, ddof=1), 13) if paired else (pooled, 12)
    expected = (one.mean(axis=0) - other.mean(axis=0)) / spread * (1 - 3 / (4 * freedom - 1))
    np.testing.assert_allclose(found.effect_size.ravel(), expected, rtol=1e-4)


def test_clusters_and_their_p_values_are_mnes():
    from mne.stats import permutation_cluster_1samp_test

    means, counts = cohort(np.random.default_rng(1), True, 10)
    means[:, 1, [6, 7, 11, 12]] += 4
    means[:, 1, [23, 28]] -= 3
    _, found, p = outcome(means, counts)
    t, clusters, expected, _ = permutation_cluster_1samp_test(
        (means[:, 1] - means[:, 0]).reshape(10, 6, 5),
        stats.t.ppf(0.995, 9),
        "all",
        out_type="mask",
        verbose="error",
    )
    assert len(clusters) == len(p) - 1 > 1
    for mask, theirs in zip(clusters, expected, strict=True):
        (number,) = set(found.clusters[0][mask])
        assert found.masses[number] == pytest.approx(np.abs(t[mask]).sum(), rel=1e-4)
        assert p[number] == pytest.approx(theirs, abs=0.04)


@pytest.mark.parametrize("paired", [True, False])
def test_without_an_effect_about_one_cohort_in_twenty_has_a_region(paired, monkeypatch):
    monkeypatch.setattr(differences, "PERMUTATIONS", 19)
    random = np.random.default_rng(2)
    marked = sum(outcome(*cohort(random, paired), seed)[2].min() <= 0.05 for seed in range(150))
    assert 1 <= marked <= stats.binom.ppf(0.99, 150, 0.05)


@pytest.mark.parametrize("noise", [(1, 5), (5, 1)])
def test_a_class_of_short_recordings_has_no_more_regions_than_another(noise, monkeypatch):
    monkeypatch.setattr(differences, "PERMUTATIONS", 19)
    random = np.random.default_rng(3)
    counts = np.eye(2)[np.repeat([0, 1], [30, 10])]
    marked = 0
    for seed in range(150):
        means = (random.normal(size=(40, 2, 30)) * np.array(noise)[:, None] - 20) * counts[..., None]
        marked += outcome(means, counts, seed)[2].min() <= 0.05
    assert 1 <= marked <= stats.binom.ppf(0.99, 150, 0.05)


def test_the_interval_of_a_spectrum_is_students():
    levels = np.random.default_rng(3).normal(size=(9, 1, 1, 4))
    mean, margin = Spectra.estimate(np.array([9]), levels.sum(axis=0), np.square(levels).sum(axis=0))
    expected = stats.ttest_1samp(10 * np.log10(np.exp(levels)), 0).confidence_interval()
    np.testing.assert_allclose([mean - margin, mean + margin], expected)


def spectra(level):
    frequency = np.arange(1, 250.0)
    return Spectra("psd", ("Cz",), frequency, level(frequency)[None, None], np.ones((1, 1, 249)))


def test_a_band_ends_at_a_filter_and_not_at_a_slope_a_notch_or_a_peak():
    assert (
        45 <= band_limit(spectra(lambda f: np.maximum(-10 * np.log10(f * (1 + (f / 40) ** 24)), -80))) <= 65
    )
    assert band_limit(spectra(lambda f: -30 * np.log10(f))) == np.inf
    assert band_limit(spectra(lambda f: -10 * np.log10(f) - 60 * (f == 50) + 30 * (f == 10))) == np.inf


@pytest.mark.parametrize(
    ("channel", "row", "words"),
    [(0, 0, None), (0, 2, "mains"), (0, 4, "above 80 Hz"), (1, 0, "reference channel (EEG A2-A1)")],
)
def test_suspect_evidence_is_named(channel, row, words):
    clusters = np.zeros((2, 5, 1), int)
    clusters[channel, row] = 1
    edges = np.array([8, 13, 45, 55, 100, 200]), np.array([0, 1])
    effect = Effect(
        "cwt",
        "a",
        "b",
        9,
        True,
        ("Cz", "EEG A2-A1"),
        *edges,
        clusters * 2.0,
        clusters,
        np.array([0, 9]),
        np.array([1, 0.01]),
    )
    found = suspect_evidence(Differences([effect], None, "subject", []), None, 80, has_mains=True)
    assert [words in each for each in found] == [True] * bool(words)


def test_a_scalp_channel_against_an_ear_is_no_reference():
    assert [is_reference(name) for name in ("C3-M2", "A1", "EEG A1-REF", "M2-M1", "Ref", "Fp1-F7")] == [
        False,
        True,
        True,
        True,
        True,
        False,
    ]
