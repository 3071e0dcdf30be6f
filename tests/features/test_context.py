"""Each context against its definition, written as loops."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tfpipe.core.errors import InputError
from tfpipe.features import context as module
from tfpipe.features.context import RecordFeatures
from tfpipe.features.heart.beats import INTERVALS, beat_intervals
from tfpipe.features.parts import CubeAxes
from tfpipe.segments import SegmentSettings
from tfpipe.study import Inputs
from tfpipe.study.inputs import context_of, method_inputs

RANDOM = np.random.default_rng(0)
WINDOWS, BEATS = SegmentSettings(seconds=2), SegmentSettings(beats=True, seconds=1, before=0.25)
STARTS = np.r_[0:60:2, 100:142:2].astype(float)
"""Windows on both sides of a gap."""
VALUES = RANDOM.normal(size=(len(STARTS), 3 * 4)).astype(np.float32)


def made(pooling="spectrum", segments=WINDOWS, shape=(3, 4, 8), **keys):
    axes = CubeAxes.of(
        "abc"[: shape[0]], np.arange(shape[1]), shape[2], {"quantity": "power", "rows": "frequency"}
    )
    return context_of(method_inputs(Inputs.of(pooling, representation="x", **keys), {"x": axes}), segments)


def seen(context, values=VALUES, starts=STARTS, others=(), wanted=None):
    records = [RecordFeatures(np.arange(len(own)), own.__getitem__) for own in others]
    record = RecordFeatures(starts, values.__getitem__)
    wanted = np.arange(len(starts)) if wanted is None else wanted
    cubes = np.concatenate(
        [block for _, block in context.blocks(record, context.baseline([record, *records]), wanted)]
    )
    assert cubes.shape[1:] == context.shape
    return cubes.reshape(len(cubes), -1)


@pytest.mark.parametrize("pooling", ["spectrum", None])
def test_a_segment_beside_its_record_and_its_neighbours(pooling):
    context = made(pooling, shape=(3, 4, 1), context="nearby + segment+baseline+Relative", reach=[1, 4])
    median = np.median(VALUES, axis=0)
    near = [
        [VALUES[abs(STARTS - start) <= 2 * steps].mean(axis=0) - median for start in STARTS]
        for steps in (1, 4)
    ]
    expected = np.hstack([VALUES, VALUES - median, np.tile(median, (len(VALUES), 1)), *near])
    np.testing.assert_allclose(seen(context), expected, atol=1e-6)


@pytest.mark.parametrize("count", [2, 3, 6, 51])
def test_a_subjects_baseline_counts_its_records_alike_and_leaves_out_the_segment_itself(count):
    values, other = VALUES[:count].round(1), RANDOM.normal(5, size=(7, 12)).astype(np.float32)
    without = np.array([np.median(np.delete(values, place, axis=0), axis=0) for place in range(count)])
    expected = values - (without + np.median(other, axis=0)) / 2
    for own in (other, np.tile(other, (9, 1))):
        found = seen(made(context="relative"), values, STARTS[:count], others=[own])
        np.testing.assert_allclose(found, expected, atol=1e-6)


@given(st.integers(1, 60), st.sets(st.integers(0, len(STARTS) - 1), min_size=1))
def test_a_segments_features_do_not_depend_on_which_others_are_asked_for(block, wanted):
    keys = {"context": "segment+relative+deviation+nearby+intervals", "per_cycle": True, "cells": 2}
    context, wanted = made("time_course", BEATS, (1, 4, 8), **keys), np.array(sorted(wanted))
    values, starts = VALUES[:, :8], np.cumsum(np.random.default_rng(1).uniform(0.5, 1.2, len(STARTS)))
    expected = seen(context, values, starts)[wanted]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "BLOCK_SEGMENTS", block)
        np.testing.assert_allclose(seen(context, values, starts, wanted=wanted), expected, atol=1e-4)


def test_across_channels_it_does_not_matter_which_shows_an_effect():
    by_channel = VALUES.reshape(-1, 3, 4)
    np.testing.assert_array_equal(
        seen(made(across_channels=True)), np.sort(by_channel, axis=1).reshape(-1, 12)
    )
    context = made(context="relative+deviation+nearby", across_channels=True)
    np.testing.assert_allclose(
        seen(context, by_channel[:, [2, 0, 1]].reshape(-1, 12)), seen(context), atol=1e-5
    )


@pytest.mark.parametrize("gain", [1, 1e-6])
def test_deviation_from_the_records_median(gain):
    values = (np.sin(np.arange(10)) + 0.3 * RANDOM.normal(size=(len(STARTS), 10))).astype(np.float32)
    median, columns = np.median(values, axis=0), []
    for piece in (slice(10), slice(5), slice(5, 10)):
        own, usual = values[:, piece], median[piece]
        distance, likeness = np.sqrt(((own - usual) ** 2).mean(axis=1)), np.corrcoef(usual, own)[0, 1:]
        columns.append(
            [
                distance / np.median(distance),
                distance / usual.std(),
                1.001 - likeness,
                own.std(axis=1) / usual.std(),
            ]
        )
    found = seen(made(shape=(1, 10, 8), context="deviation"), values * np.float32(gain))
    np.testing.assert_allclose(found, np.log(columns).transpose(2, 1, 0).reshape(len(values), -1), atol=1e-3)


def test_covariances_relative_to_their_record_are_whitened_by_its_mean():
    context = made("covariance_matrices", context="relative")
    waves = RANDOM.normal(size=(len(STARTS), 3, 9))
    matrices = waves @ waves.mT
    root = scipy.linalg.inv(scipy.linalg.sqrtm(matrices.mean(axis=0)))
    found = seen(context, matrices.reshape(-1, 9).astype(np.float32))
    np.testing.assert_allclose(found, (root @ matrices @ root).reshape(-1, 9), atol=1e-4)


def test_a_sound_at_one_phase_of_the_cycle_lies_alike_at_any_heart_rate():
    context, time = made(None, BEATS, (1, 1, 100), per_cycle=True), (np.arange(100) + 0.5) / 100 - 0.25

    def beats(cycle):
        return np.tile(np.exp(-(((time / cycle - 0.4) / 0.1) ** 2), dtype=np.float32), (20, 1))

    for cycle in (0.45, 0.7, 1.0):
        found = seen(context, beats(cycle), cycle * np.arange(20))
        np.testing.assert_allclose(found, beats(1.0) - beats(1.0).mean(), atol=0.02)


def test_a_premature_beat_and_a_run_of_tachycardia_are_early_at_any_heart_rate():
    intervals = np.ones(900)
    intervals[100:102], intervals[400:500], intervals[700] = (0.6, 1.4), 0.5, 30
    found = beat_intervals(np.cumsum(np.r_[0, 0.8 * intervals]))
    columns = dict(zip(INTERVALS, np.exp(found.T), strict=True))
    np.testing.assert_allclose(
        columns["interval before, over the background"][[50, 101, 102, 450, 701]], [1, 0.6, 1.4, 0.5, 1], 1e-5
    )
    np.testing.assert_allclose(columns["interval before, over the local rhythm"][[101, 450]], [0.6, 1], 1e-5)
    np.testing.assert_allclose(columns["interval after, over the one before"][101], 1.4 / 0.6, 1e-5)
    np.testing.assert_allclose(beat_intervals(np.cumsum(np.r_[7, 1.1 * intervals])), found, atol=1e-4)


@pytest.mark.parametrize("starts", [[0], [0, 1], [0, 50], [0, 0, 1], [0, 1, 50, 51]])
def test_a_few_beats_have_finite_intervals(starts):
    assert np.isfinite(beat_intervals(np.array(starts, float))).all()


@pytest.mark.parametrize(
    ("pooling", "keys", "message"),
    [
        ("spectrum", {"per_cycle": True}, "time_course"),
        ("covariance", {"context": "deviation"}, "single channels"),
        ("spectrum", {"context": "segment+nearbye"}, "nearby"),
    ],
)
def test_what_cannot_work_is_named(pooling, keys, message):
    with pytest.raises(InputError, match=message):
        made(pooling, BEATS, **keys)
