"""Credits against the closed forms of simple models, and the places of features against their names."""

import re

import numpy as np
import pytest

from tfpipe.archive import Layout
from tfpipe.evaluation.explain.atlas import NO_CHANNEL, NO_TIME, Atlas, Places, by_channel
from tfpipe.evaluation.explain.shapley import credits_of, laid_over_time, levels
from tfpipe.features.context import RecordFeatures
from tfpipe.features.pooling import POOLINGS
from tfpipe.segments import SegmentSettings
from tfpipe.study import Inputs, Representation
from tfpipe.study.inputs import context_of, method_inputs

CHANNELS = ("Fz", "C3", "O1")
LAYOUT = Layout(
    channels=CHANNELS,
    units=("uV",) * 3,
    sample_rate=128,
    samples=256,
    kind="beat",
    rr=False,
    context=0,
    seconds=2,
)
ATLAS = Atlas.of(LAYOUT)
TABLES = {"stft": {"freqs": 9, "times": 8}, "signal": {}}


def seen(pooling=None, kind="stft", **keys):
    """The places of a method's values; and the cubes of one record, by channel and as the method sees
    them."""
    representation = Representation.of(kind, TABLES[kind])
    sources = method_inputs(
        Inputs.of(pooling, representation=kind, **keys), {kind: representation.axes(LAYOUT)}
    )
    context, random = context_of(sources, SegmentSettings(seconds=2)), np.random.default_rng(0)
    features = sources[kind](representation.plan(LAYOUT)(random.normal(size=(12, 3, 256))))
    record = RecordFeatures(np.cumsum(random.uniform(1, 2, 12)), features.__getitem__)
    cubes = [
        next(own.blocks(record, own.baseline([record]), np.arange(12)))[1]
        for own in (by_channel(context), context)
    ]
    return Places(sources, {kind: kind}, context, ATLAS), *cubes, sources[kind]


def credits(odds, cubes, centre, places, rounds=1):
    cubes = cubes.repeat(rounds, axis=0)
    both = lambda mixed: odds(mixed)[:, None] * [-1, 1]  # noqa: E731
    return credits_of(both, cubes, np.ones(len(cubes), int), centre, places, ATLAS, np.random.default_rng(0))


def test_a_linear_model_gets_its_weights_times_the_differences():
    places, cubes, _, _ = seen()
    weights, centre = np.random.default_rng(1).normal(size=cubes.shape[1:]), np.median(cubes, axis=0)
    found, terms = (
        credits(lambda x: (x * weights).sum(axis=(1, 2, 3)), cubes, centre, places),
        (cubes - centre) * weights,
    )
    np.testing.assert_allclose(
        found["channel"].droplevel("time", axis=1)[list(CHANNELS)], terms.sum(axis=(2, 3)), atol=1e-3
    )
    # The rows lie at 0, 8, ... 64 Hz, so those of 16 and 24 Hz are in the beta band.
    np.testing.assert_allclose(
        found["cell", "beta, 13 to 30 Hz", "0.5 to 0.75 s"], terms[:, :, 2:4, 2].sum(axis=(1, 2)), atol=1e-3
    )
    for by in ("channel", "cell", "family"):
        np.testing.assert_allclose(found[by].sum(axis=1), terms.sum(axis=(1, 2, 3)), atol=1e-3)


def test_two_channels_that_count_only_together_share_the_credit():
    places, cubes, _, _ = seen()
    found = credits(
        lambda x: x[:, 0, 0, 0] * x[:, 2, 0, 0], np.ones_like(cubes[:1]), 0 * cubes[0], places, 400
    )
    assert found["channel"].mean().tolist() == pytest.approx([0.5, 0, 0.5], abs=0.08)


@pytest.mark.parametrize("pooling", [None, "time_course", "profile"])
@pytest.mark.parametrize(
    "context", ["segment", "relative+nearby+intervals", "segment+baseline+deviation+intervals"]
)
@pytest.mark.parametrize("across", [False, True])
def test_the_origins_give_the_cube_that_the_method_sees(pooling, context, across):
    places, plain, cubes, _ = seen(pooling, context=context, across_channels=across, reach=(1, 3))
    assert len(places.channel) == plain[0].size
    for values, expected in zip(plain.reshape(12, -1), cubes, strict=True):
        np.testing.assert_array_equal(values[places.origins(values)], expected.ravel())


def test_the_highest_over_the_channels_is_credited_to_the_channel_that_has_it():
    places, plain, cubes, _ = seen("spectrum", across_channels=True)
    found = credits(lambda x: x[:, 0, 2 * 9 + 4, 0], plain, 0 * cubes[0], places)["channel"]
    assert (
        found.abs().to_numpy().argmax(axis=1).tolist()
        == plain.reshape(12, 3, 9)[..., 4].argmax(axis=1).tolist()
    )


def test_covariances_stay_positive_definite_on_the_way():
    places, cubes, _, _ = seen("covariance_matrices", "signal")

    def odds(matrices):
        assert (np.linalg.eigvalsh(matrices) > 0).all()
        return np.linalg.slogdet(matrices)[1].sum(axis=1)

    found = credits(odds, cubes, centre := cubes.mean(axis=0), places)["channel"]
    np.testing.assert_allclose(found.sum(axis=1), odds(cubes) - odds(centre[None]), atol=1e-3)
    assert NO_CHANNEL not in found


@pytest.mark.parametrize(
    "pooling", [name for name in POOLINGS if name not in ("tiles", "lines") and "covariance" not in name]
)
def test_a_features_place_is_what_its_name_says(pooling):
    places, _, _, source = seen(pooling)
    names = [name for part in source.parts for name in part.names(source.axes)]
    for name, channel, cell in zip(names, places.channel, places.cell, strict=True):
        band, time = ATLAS.cell_names()[cell]
        low, high = map(float, re.findall(r"[\d.]+", band))
        assert CHANNELS[channel] == name.split()[0]
        assert low <= float(name.split()[1]) - 4 * ("step" in name) <= high
        assert time == (ATLAS.stretch_names[int(name[-1]) - 1] if "stretch" in name else NO_TIME)


def test_the_credit_of_a_whole_band_goes_to_the_time_of_its_departure():
    places, cubes, _, source = seen("spectrum")
    found = credits(lambda x: x[:, 0, 9 + 2, 0], cubes[:1] + 1, cubes[0], places)
    power = np.ones((1, *source.axes.shape), np.float32)
    power[0, 1, 2, 5], power[0, 0, 2, 1] = 9, 99  # the model does not look at the second
    departures = levels(power, source.axes, ATLAS) - levels(power**0, source.axes, ATLAS)
    timed = laid_over_time(found, departures, np.zeros(1), ATLAS)["cell"].iloc[0]
    assert timed[timed.abs() > 1e-6].to_dict() == {("beta, 13 to 30 Hz", "1.25 to 1.5 s"): pytest.approx(1)}
