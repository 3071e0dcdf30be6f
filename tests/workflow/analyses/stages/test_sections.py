"""Stages, sections and band features, on simulated densities and events."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from tfpipe import InputError
from tfpipe.workflow.stages.parameters import (
    Configuration,
    Density,
    describe,
    measures,
    owned_cells,
    stage_statistics,
)
from tfpipe.workflow.stages.protocol import StageRule, StageSettings, find_stage

EVENTS = [(100, 3, "Start up"), (103, 57, "end UP"), (160, 140, "down"), (300, 50, "start up")]


@pytest.mark.parametrize(
    ("rule", "spans", "remark"),
    [
        ({}, [(0, 400)], ""),
        ({"start": 20, "end": 402}, [(20, 402)], ""),
        ({"start": 20, "end": 450}, [(20, 450)], "shorter than its protocol"),
        ({"until": "*up"}, [(0, 100)], ""),
        ({"event": "down"}, [(160, 300)], ""),
        ({"event": "*up", "start": -60, "end": 0}, [(40, 100), (240, 300)], ""),
        ({"event": "*up", "end": 30, "occurrence": 2}, [(300, 330)], ""),
        ({"event": "*up", "start": 10, "until": "down"}, [(110, 160)], ""),
        ({"event": "down", "occurrence": 2}, [], "no occurrence 2"),
        ({"event": "down", "until": "down"}, [], "no event 'down' ends it"),
        ({"event": "stand"}, [], "no event matches 'stand'"),
    ],
)
def test_finding_a_stage(rule, spans, remark):
    found, said = find_stage(StageRule(name="s", **rule), EVENTS, 400)
    assert found == spans
    assert remark in said if remark else not said


@given(st.sets(st.integers(0, 19), min_size=1), st.floats(400, 419.9))
def test_each_instant_comes_from_the_nearest_window_that_has_it(windows, seconds):
    starts, offsets = 20.0 * np.array(sorted(windows)), np.arange(120) - 49.5
    owned = owned_cells(starts, offsets, (-20, 40), seconds)
    clock = np.arange(0.5, seconds)
    distance = np.abs(clock[:, None] - (starts + 10)).min(axis=1)
    assert_allclose((starts[:, None] + offsets)[owned], clock[distance < 30])
    assert_allclose(np.abs(np.tile(offsets, (len(starts), 1))[owned] - 10), distance[distance < 30])


@given(st.integers(2, 80), st.floats(0, 0.49))
def test_statistics_match_scipy(size, trim):
    values = np.random.default_rng(size).lognormal(size=size)
    expected = values.mean(), stats.trim_mean(values, trim), stats.tstd(values)
    assert_allclose(describe(np.r_[np.nan, values, np.inf], trim), expected)


def test_the_features_of_two_gaussian_peaks_are_their_moments():
    settings, frequency, time = StageSettings(), np.linspace(0, 0.5, 501), np.arange(0.5, 90)
    slow, fast = stats.norm.pdf(frequency, 0.09, 0.008), stats.norm.pdf(frequency, 0.27, 0.02)
    values = np.outer(900e-6 * slow, np.where(time < 40, 1, 3)) + 300e-6 * fast[:, None]
    found = stage_statistics(Density(values, frequency, time, 1), [(0, 160)], 4, settings)
    means = dict(zip([name for name, _ in measures(settings)], found[:, :, 0].T, strict=True))
    expected = {"frequency": 0.27, "bandwidth": 0.02, "power": 300, "density": 1200, "energy": 3000}
    for feature, value in expected.items():
        assert_allclose(means[f"HF {feature}"], [value, value, np.nan, np.nan], rtol=5e-3)
    assert_allclose(means["LF power"][:2], [900, 2700], rtol=1e-3)
    assert_allclose(means["LF/HF ratio"][:2], [3, 9], rtol=0.08)
    twice = stage_statistics(Density(values, frequency, time, 1), [(0, 30), (50, 80), (85, 115)], 1, settings)
    assert twice[0, 2, 0] == pytest.approx(1800, rel=1e-3)


def test_parameters_are_named_and_set_against_rest():
    protocol = [{"name": "load"}, {"name": "calm"}]
    forms = ["ratio", "log_ratio", "difference", "log"]
    settings = StageSettings(protocol=protocol, rest="calm", relative=forms)
    values = np.broadcast_to(np.array([[20.0, 50, 5], [1, 2, 0]])[:, :, None, None], (2, 3, 11, 3))
    table = Configuration("stft", 2, settings, values).parameters
    assert table.shape == (2, 33 * (2 + 2 + 2 + 3))
    assert_allclose(table["HF power, mean, load 1 of 2, ratio to calm"], [4, np.nan])
    assert_allclose(table["LF/HF ratio, SD, load 2 of 2, log ratio to calm"], [1, np.nan])
    assert_allclose(table["LF frequency, trimmed mean, load 2 of 2, difference from calm (Hz)"], [45, 2])
    assert_allclose(table["LF power, mean, calm, log (ms²)"], [np.log10(5), np.nan])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"protocol": [{"name": "a", "start": 9, "end": 3}]}, "ends before it starts"),
        ({"protocol": [{"name": "a", "end": 3, "until": "b"}]}, "Remove one"),
        ({"protocol": [{"name": "a", "start": -3}]}, "Give it an `event`"),
        ({"protocol": [{"name": "a"}, {"name": "a"}]}, "same name"),
        ({"protocol": [{"name": "supine"}], "rest": "supin"}, "Did you mean 'supine'"),
        ({"relative": "ratio"}, "no rest to compare with"),
        ({"relative": "diference"}, "Did you mean 'difference'"),
        ({"bands": {"LF": [0.15, 0.04]}}, "lower edge first"),
        ({"ratios": "LF/VLF"}, "two of the bands LF, HF"),
    ],
)
def test_bad_settings_name_the_remedy(table, message):
    with pytest.raises(InputError, match=message):
        StageSettings.parse(table, "stages")


def test_a_ratio_is_that_of_the_mean_powers_although_hf_all_but_vanishes_at_times():
    settings, time, frequency = StageSettings(), np.arange(200.0), np.linspace(0, 0.5, 101)
    values = np.where(frequency[:, None] < 0.1525, 4e-3, np.where(time % 100 < 50, 1e-3, 1e-7) * (1 + time))
    values[30] = 0
    found = stage_statistics(Density(values, frequency, time, 1.0), [(0, 100), (100, 200)], 1, settings)
    means = dict(zip((name for name, _ in measures(settings)), found[0, :, 0], strict=True))
    assert means["LF/HF ratio"] == pytest.approx(means["LF power"] / means["HF power"])
    assert means["LF/HF ratio"] < 1
