"""Each pooling against its definition, written as loops."""

import numpy as np
import pytest
import scipy.linalg

from tfpipe.core.errors import InputError
from tfpipe.features.parts import CubeAxes
from tfpipe.features.pooling import POOLINGS, parts_of, pool

RANDOM = np.random.default_rng(0)
FREQUENCY = np.linspace(0, 32, 9)
POWER = RANDOM.uniform(0.5, 4, (3, 2, 9, 21)).astype(np.float32)
WAVES = RANDOM.normal(size=(3, 2, 1, 64)).astype(np.float32)


def pooled(name, values=POWER, quantity="power", **options):
    attributes = {"quantity": quantity, "rows": "frequency"}
    axes = CubeAxes.of("ab"[: values.shape[1]], FREQUENCY[: values.shape[2]], values.shape[3], attributes)
    parts = parts_of(POOLINGS.choose(name, options), options.get("scale", "log"), axes)
    tables = pool(parts, axes, values)
    for part, table in zip(parts, tables, strict=True):
        assert len(set(part.names(axes))) == table.shape[1]
    return np.hstack(tables)


def assert_close(features, *parts, atol=1e-3):
    expected = np.hstack([np.reshape(part, (len(features), -1)) for part in parts])
    np.testing.assert_allclose(features, expected, rtol=1e-5, atol=atol)


def test_tiles_are_sums_over_bands_and_stretches():
    energy = np.stack(
        [
            POWER[:, :, rows, t : t + 7].sum(axis=(2, 3))
            for rows in (slice(2), slice(2, 6))
            for t in (0, 7, 14)
        ],
        -1,
    )
    total = energy.sum(axis=-1, keepdims=True)
    assert_close(pooled("tiles", tile_edges=(0, 8, 20)), np.log(np.dstack([energy, total])))
    shares = pooled("tiles", tile_edges=(0, 8, 20), tile_fractions=True, scale="power")
    assert_close(shares, np.dstack([energy / total, total]))
    assert_close(pooled("tiles", scale="power")[:, -1:], POWER[:, 1].sum(axis=(1, 2)))
    with pytest.raises(InputError, match="between 1 and 3 Hz"):
        pooled("tiles", tile_edges=(0, 1, 3, 8))


def test_wavelet_statistics():
    signed = POWER - 2
    level = np.abs(signed).mean(axis=-1) ** 2
    expected = [level, (signed**2).mean(axis=-1), signed.var(axis=-1), level[..., :-1] / level[..., 1:]]
    assert_close(pooled("wavelet_stats", signed, "amplitude", scale="power"), np.dstack(expected))


@pytest.mark.parametrize(("scale", "function"), [("log", np.log), ("magnitude", np.sqrt), ("power", np.abs)])
def test_spectrum_quantiles_and_contrasts(scale, function):
    mean, level = function(POWER.mean(axis=-1)), function(POWER).mean(axis=-1)
    assert_close(pooled("spectrum", scale=scale), mean)
    assert_close(pooled("spectrum", -np.sqrt(POWER), "amplitude", scale=scale), mean)
    points = np.percentile(function(POWER), [5, 25, 50, 75, 95], axis=-1)
    assert_close(pooled("quantiles", scale=scale), np.moveaxis(points, 0, -1))
    steps = [each[..., 1:] - each[..., :-1] for each in (mean, level)]
    contrasts = np.dstack([mean - mean.mean(axis=-1)[..., None], steps[0], level, steps[1]])
    assert_close(pooled("contrasts", scale=scale), mean, contrasts)


@pytest.mark.parametrize(("cycles", "octave"), [(1, 0), (3, 1), (4, 2), (15, 3)])
def test_scattering_finds_the_rate_and_depth_of_a_modulation(cycles, octave):
    envelope = 7 * (1 + 0.5 * np.cos(2 * np.pi * cycles * np.arange(64) / 64 + 1))
    features = pooled("scattering", envelope.reshape(1, 1, 1, 64) ** 2, scale="power")
    assert_close(features[:, 1:], np.eye(6)[octave] * 0.25**2 / 1.125, atol=1e-6)


def test_the_course_is_a_coarse_picture():
    cells = [
        np.log(POWER[:, :, f : f + 3, t : t + 7]).mean(axis=(2, 3)) for f in (0, 3, 6) for t in (0, 7, 14)
    ]
    assert_close(pooled("course", cells=3), pooled("spectrum"), np.dstack(cells))
    assert_close(pooled("course", cells=50), pooled("spectrum"), np.log(POWER))
    unrelated_rows = POWER.reshape(3, 2, 9, 3, 7).mean(axis=-1)
    assert_close(pooled("course", quantity="other", cells=3), POWER.mean(axis=-1), unrelated_rows)


def test_a_waveform_keeps_its_sign():
    means = WAVES.reshape(3, 2, 16, 4).mean(axis=-1)
    assert_close(pooled("course", WAVES, "amplitude", cells=2)[:, 2:], means)
    assert_close(pooled("quantiles", WAVES, "amplitude")[:, :1], np.sort(WAVES[:, 0, 0])[:, 3])


def test_only_the_course_depends_on_where_a_segment_starts():
    shifted = np.roll(POWER, 5, axis=-1)
    for name in ("envelope", "profile", "covariance"):
        assert_close(pooled(name, shifted), pooled(name))
    assert np.abs(pooled("course", shifted) - pooled("course")).max() > 0.1


@pytest.mark.parametrize(
    ("whole", "parts"),
    [
        ("envelope", ["quantiles", "scattering"]),
        ("profile", ["contrasts", "envelope"]),
        ("portrait", ["profile", "course"]),
    ],
)
def test_a_combination_holds_the_features_of_its_parts(whole, parts):
    assert set(pooled(whole)[0]) == {value for part in parts for value in pooled(part)[0]}


def test_covariance_is_the_logarithm_of_that_of_band_passed_channels():
    waves, expected = WAVES[..., :63] + np.float32(0.7) * WAVES[:, ::-1, :, :63], []
    for segment in waves[:, :, 0].astype(float):
        for low in (2, 4, 8, 16):
            band = np.fft.irfft(np.fft.rfft(segment) * (np.arange(32) // low == 1), 63)
            matrix = np.cov(band, bias=True) / 2
            floor = 1e-4 * np.trace(matrix) / 2 * np.eye(2)
            expected.append(scipy.linalg.logm(matrix + floor)[np.triu_indices(2)])
    assert_close(pooled("covariance", waves, "amplitude")[:, 3:], expected)


@pytest.mark.parametrize("name", [name for name in POOLINGS if not POOLINGS[name].matrices])
@pytest.mark.parametrize(
    ("values", "quantity"), [(POWER, "power"), (POWER - 2, "amplitude"), (WAVES, "amplitude")]
)
def test_the_unit_changes_no_standardised_feature(name, values, quantity):
    plain, small = (pooled(name, values * np.float32(gain), quantity) for gain in (1, 1e-6))
    varies = plain.std(axis=0) > 1e-3
    plain, small = (
        (each - each.mean(axis=0))[:, varies] / each.std(axis=0)[varies] for each in (plain, small)
    )
    np.testing.assert_allclose(small, plain, atol=0.01)


@pytest.mark.parametrize("name", POOLINGS)
@pytest.mark.parametrize("quantity", ["power", "amplitude", "other"])
def test_any_cube_gives_finite_features_that_ignore_the_other_segments(name, quantity):
    for bands, times in [(1, 1), (1, 2), (2, 1), (9, 3), (9, 21)]:
        if times == 1 and name in ("picture", "within_bands"):  # these describe a band's course
            continue
        values = POWER[..., :bands, :times] * np.array([0, -1, 1], np.float32).reshape(3, 1, 1, 1)
        features = pooled(name, values, quantity)
        assert features.dtype == np.float32
        assert features.size
        assert np.isfinite(features).all()
        assert_close(features[2:], pooled(name, values[2:], quantity), atol=1e-5)


def test_a_line_that_no_one_channel_shows_stands_out_in_their_mix():
    from tfpipe.features.covariance import lines
    from tfpipe.features.parts import CubeAxes, PoolingInput

    random, tone = np.random.default_rng(0), np.sin(2 * np.pi * 60 * np.arange(512) / 512)
    shared = 10 * random.normal(size=512)
    signals = np.array([shared + tone, shared - tone]) + 0.3 * random.normal(size=(2, 512))
    axes = CubeAxes(("a", "b"), np.zeros(1), ("signal",), 512, "amplitude")
    found, scaled = (
        lines(PoolingInput(each[None, :, None], axes, "log"), None)
        for each in (signals, signals * [[1e-6], [5]])
    )
    assert found.names[found.values.argmax()] == "line at 60 cycles"
    assert np.abs(np.fft.rfft(signals[0])).argmax() != 60
    np.testing.assert_allclose(scaled.values, found.values, atol=1e-3)
