"""The screening and the discriminant analysis of simulated data, against other libraries."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from statsmodels.multivariate.manova import MANOVA
from statsmodels.stats.diagnostic import normal_ad
from statsmodels.stats.multitest import multipletests

from tfpipe.learn.classify import Classification, fit_classifier, score
from tfpipe.learn.classify.linear import select
from tfpipe.workflow.stages.discriminant import (
    canonical_functions,
    choose,
    leave_out,
    performance,
    posteriors,
    screen,
    studentized_range_tail,
)
from tfpipe.workflow.stages.protocol import StageSettings

LABELS = np.repeat([0, 1, 2], [11, 10, 6])
SETTINGS = StageSettings()


def cohort(seed, size, effect=1.0):
    generator = np.random.default_rng(seed)
    values = generator.normal(size=(27, size)) + effect * generator.normal(size=(3, size))[LABELS]
    return values + generator.normal(size=(27, 1))


def manova(values, labels=LABELS):
    design = np.column_stack([np.ones(len(labels)), np.eye(3)[labels][:, 1:]])
    return MANOVA(values, design).mv_test([("group", np.eye(3)[1:])]).results["group"]["stat"]["Value"]


def test_the_screen_matches_scipy_and_statsmodels_also_with_missing_values():
    values = cohort(0, 16, 0.6)
    values[:, :4] = np.exp(values[:, :4])
    values[:, 4:6] *= 1 + 4 * LABELS[:, None]
    values[[0, 12, 26], [1, 7, 7]] = np.nan
    found, expected = screen(values, LABELS, 0.05, 0.05), []
    for place, column in enumerate(values.T):
        groups = [column[(group == LABELS) & np.isfinite(column)] for group in range(3)]
        anova, levene = stats.f_oneway(*groups), stats.levene(*groups, center="mean").pvalue
        normality = normal_ad(np.hstack([group - group.mean() for group in groups]))[1]
        tukey = stats.tukey_hsd(*groups).pvalue[np.triu_indices(3, 1)]
        own = found.f[place], found.p[place], found.levene[place], found.normality[place]
        assert_allclose(own, [*anova, levene, normality], rtol=1e-8)
        assert_allclose(found.tukey[:, place], tukey, atol=1e-8)
        expected.append(min(levene, normality) >= 0.05 and max(anova.pvalue, tukey.min()) < 0.05)
    assert found.passed.tolist() == expected
    assert 0 < found.passed.sum() < (found.p < 0.05).sum()
    assert_allclose(found.adjusted, multipletests(found.p, method="fdr_bh")[1])


@pytest.mark.parametrize(("groups", "freedom"), [(2, 1), (2, 47), (3, 4), (5, 24), (10, 2000)])
def test_the_studentized_range_matches_scipy(groups, freedom):
    ranges = np.array([0, 0.5, 2, 3.5, 6, 12])
    expected = stats.studentized_range.sf(ranges, groups, freedom)
    assert_allclose(studentized_range_tail(ranges, groups, freedom), expected, atol=1e-7)


def test_constant_and_mostly_missing_parameters_are_not_tested():
    values = cohort(1, 4)
    values[:, 0], values[:, 1], values[-4:, 2] = 0.1, np.nan, np.nan
    found = screen(values, LABELS, 0.05, 0.0)
    assert np.isnan(found.adjusted).tolist() == [True, True, True, False]
    assert choose([values[:, :3]], LABELS, SETTINGS).chosen == []


@given(st.integers(0, 999), st.integers(2, 7))
def test_canonical_functions_match_manova_and_lda(seed, size):
    values = cohort(seed, size)
    units = 10.0 ** np.random.default_rng(seed).integers(-5, 6, size)
    found, oracle = canonical_functions(values * units, LABELS), manova(values)
    assert found.wilks[0] == pytest.approx(oracle["Wilks' lambda"], rel=1e-6)
    assert found.eigenvalues[0] == pytest.approx(oracle["Roy's greatest root"], rel=1e-6)
    assert found.eigenvalues.sum() == pytest.approx(oracle["Hotelling-Lawley trace"], rel=1e-6)
    places = values * units @ found.coefficients + found.constants
    theirs = LinearDiscriminantAnalysis().fit(values, LABELS).transform(values)
    theirs /= np.sqrt(sum(np.var(theirs[g == LABELS], axis=0) * (g == LABELS).sum() for g in range(3)) / 24)
    assert_allclose(np.abs(places), np.abs(theirs), atol=1e-5)


def test_the_chi_square_test_reproduces_the_papers_table():
    """Mendoza Reyes, Table 5: 27 people, 7 parameters, lambdas of 0.051 and 0.407."""
    found = canonical_functions(cohort(2, 7), LABELS)
    assert found.freedom.tolist() == [14, 6]
    assert_allclose(found.chi_square / np.log(found.wilks), [62.351, 18.861] / np.log([0.051, 0.407]), 3e-3)
    assert_allclose(found.p, stats.chi2.sf(found.chi_square, [14, 6]))


def test_calls_match_lda_fitted_without_the_subject():
    values = cohort(3, 4, 0.5)
    for subject in range(27):
        training = np.arange(27) != subject
        lda = LinearDiscriminantAnalysis(priors=[1 / 3] * 3).fit(values[training], LABELS[training])
        theirs = np.diff(lda.decision_function(values))
        own = np.diff(np.log(posteriors(values, LABELS, training)))
        # scikit-learn's versions divide the scatter by n or by n - groups.
        assert any(np.allclose(own, theirs * factor, atol=1e-6) for factor in (1, 23 / 26))


def textbook_steps(values, p_enter, p_remove):
    def scatter(columns, within):
        parts = [values[g == LABELS] for g in range(3)] if within else [values]
        residuals = np.vstack([part - part.mean(axis=0) for part in parts])[:, columns]
        return residuals.T @ residuals

    def wilks(columns):
        return np.linalg.det(scatter(columns, True)) / np.linalg.det(scatter(columns, False))

    def partial_p(others, one):
        freedom = 24 - len(others)
        return stats.f.sf((wilks(others) / wilks([*others, one]) - 1) * freedom / 2, 2, freedom)

    def closest(columns):
        means = [values[g == LABELS][:, columns].mean(axis=0) for g in range(3)]
        inverse = np.linalg.inv(scatter(columns, True) / 24)
        return min((a - b) @ inverse @ (a - b) for a, b in combinations(means, 2))

    chosen, steps = [], []
    while able := [c for c in range(values.shape[1]) if c not in chosen and partial_p(chosen, c) < p_enter]:
        best = max(able, key=lambda one: closest([*chosen, one]))
        steps.append((best, True, partial_p(chosen, best), closest([*chosen, best])))
        chosen.append(best)
        while (worst := max((partial_p([c for c in chosen if c != x], x), x) for x in chosen))[0] > p_remove:
            chosen.remove(worst[1])
            steps.append((worst[1], False, worst[0], closest(chosen)))
    return steps


def test_the_steps_match_the_textbook():
    removals = 0
    for seed in range(12):
        values = cohort(seed, 10, 0.6)
        steps = select(values, LABELS, 0.05, 0.1, 20)[1]
        assert_allclose(np.array(steps, float), np.array(textbook_steps(values, 0.05, 0.1), float), rtol=1e-5)
        removals += sum(not step.entered for step in steps)
    assert removals


def test_the_stepwise_classifier_passes_over_copies_constants_and_noise():
    generator = np.random.default_rng(0)
    labels = np.arange(300) % 3
    features = generator.normal(size=(300, 400)).astype(np.float32)
    features[:, [7, 30]] += 4 * np.eye(3)[labels][:, :2]
    features[:, 8], features[:, 9] = features[:, 7], 5
    state = fit_classifier(
        Classification.of(classifier="stepwise", p_enter=1e-5), features[:150], labels[:150]
    )
    assert sorted(state["chosen"]) in ([7, 30], [8, 30])
    assert (score("stepwise", state, features[150:], 3).argmax(axis=1) == labels[150:]).mean() > 0.9


def test_the_stepwise_classifier_uses_a_perfect_feature_and_falls_back_on_the_priors():
    settings, perfect = Classification.of(classifier="stepwise"), LABELS[:, None].astype(float)
    scores = score("stepwise", fit_classifier(settings, perfect, LABELS), perfect, 3)
    assert scores.argmax(axis=1).tolist() == LABELS.tolist()
    scores = score("stepwise", fit_classifier(settings, np.ones((27, 2)), LABELS), np.ones((1, 2)), 3)
    assert_allclose(scores, [[11 / 27, 10 / 27, 6 / 27]])


def test_nothing_is_learnt_from_the_subject_who_is_left_out():
    tables, rows = [cohort(4, 30, 0.5), cohort(5, 30, 0.5)], np.array([3, 15])
    tables[0][5, :] = tables[1][5, :] = np.nan
    before = leave_out(tables, LABELS, SETTINGS, tables[0][:, :2], rows)
    labels = LABELS.copy()
    labels[rows], tables[0][15], tables[1][15] = 2, 1e3, -1e3
    after = leave_out(tables, labels, SETTINGS, tables[0][:, :2], rows)
    assert before.chosen
    assert (before.best, before.chosen) == (after.best, after.chosen)
    assert_allclose(before.honest[0], after.honest[0])


def test_without_an_effect_only_the_honest_estimate_is_at_chance():
    honest, paper = [], []
    for seed in range(10):
        tables = list(np.random.default_rng(seed).normal(size=(2, 27, 120)))
        choice = choose(tables, LABELS, SETTINGS)
        fixed = tables[choice.best][:, choice.chosen]
        folds = [leave_out(tables, LABELS, SETTINGS, fixed, np.array([row])) for row in range(27)]
        honest.append(
            performance(np.vstack([fold.honest for fold in folds]), LABELS, np.arange(27))["accuracy"]
        )
        paper.append(
            performance(np.vstack([fold.paper for fold in folds]), LABELS, np.arange(27))["accuracy"]
        )
    assert np.mean(honest) == pytest.approx(1 / 3, abs=0.1)
    assert np.mean(paper) > 0.6


def test_performance_counts_the_undecided_as_guesses():
    scores = np.eye(3)[LABELS]
    scores[:3] = 1 / 3
    found = performance(scores, LABELS, np.arange(27))
    assert (found["accuracy"], found["undecided"]) == (pytest.approx(25 / 27), 3)
    assert found["confusion"][0].tolist() == [8, 0, 0, 3]
    assert_allclose(found["accuracy_interval"], stats.binomtest(25, 27).proportion_ci(), atol=0.04)
