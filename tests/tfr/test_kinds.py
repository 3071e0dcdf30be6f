"""What holds for every kind."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray

from tfpipe.core.errors import InputError
from tfpipe.tfr import KINDS, plan, transform
from tfpipe.tfr.measures import UNITS

RATE = 200.0
TIME = np.arange(2001) / RATE
NOISE = np.random.default_rng(0).normal(size=len(TIME))
DENSITIES = [name for name, kind in KINDS.items() if kind.rows == "frequency"]
# Their means over cells keep energy; the magnitude of a complex mean and a model's narrow peaks do not.
CONSERVING = [name for name in DENSITIES if name not in ("rihaczek", "tar", "tarma")]


@pytest.mark.parametrize("kind", DENSITIES)
def test_the_grid_is_the_one_asked_for(kind):
    cube = transform(NOISE, RATE, kind, freqs=37, times=50, fmin=2.5, fmax=43.4)
    assert (cube.shape, cube.dtype, cube.units) == ((37, 50), np.float32, "unit^2/Hz")
    np.testing.assert_allclose(cube.frequency[[0, -1]], [2.5, 43.4])
    np.testing.assert_allclose(cube.time, ((np.arange(50) + 0.5) * 2001 / 50 - 0.5) / RATE)
    assert transform(NOISE[:100], RATE, kind, times=500, fmin=0).sizes["time"] == 100


@pytest.mark.parametrize("kind", DENSITIES)
def test_a_tone_burst_lands_at_its_frequency_and_time(kind):
    burst = np.exp(-(((TIME - 6.3) / 0.4) ** 2)) * np.cos(2 * np.pi * 31 * TIME) + 0.05 * NOISE
    cube = transform(burst, RATE, kind, freqs=101, times=100, fmin=0)
    peak = cube.isel(cube.argmax(...))
    assert peak.frequency.item() == pytest.approx(31, abs=1)
    assert peak.time.item() == pytest.approx(6.3, abs=0.35 if kind.startswith("tar") else 0.1)


@pytest.mark.parametrize("kind", DENSITIES)
def test_a_chirp_is_followed(kind):
    chirp = np.cos(2 * np.pi * (20 * TIME + 2.5 * TIME**2)) + 0.02 * NOISE
    ridge = transform(chirp, RATE, kind, freqs=101, times=50, fmin=0)[:, 5:-5].idxmax("frequency")
    assert abs(ridge - (20 + 5 * ridge.time)).max() <= 1.5


@pytest.mark.parametrize("kind", [name for name in DENSITIES if name != "rihaczek"])
def test_white_noise_has_its_density(kind):
    assert transform(3 * NOISE, RATE, kind, fmin=10).mean() == pytest.approx(9 * 2 / RATE, rel=0.1)


@pytest.mark.parametrize("kind", CONSERVING)
def test_nothing_falls_between_the_cells_of_a_coarse_grid(kind):
    windowed = "window_samples" in KINDS[kind].options.model_fields
    options = {"freqs": 21, "times": 5, "fmin": 0, **({"window_samples": 128} if windowed else {})}
    tones = np.sqrt(2) * np.cos(2 * np.pi * np.linspace(20, 25, 11)[:, None] * TIME)
    clicks = np.sqrt(len(TIME)) * np.eye(len(TIME))[800:1200:23]
    power = transform(np.vstack([tones, clicks]), RATE, kind, **options).mean("time").integrate("frequency")
    np.testing.assert_allclose(power, 1, rtol=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_batches_change_nothing(kind):
    batch = NOISE[:1806].reshape(2, 3, 301) * np.array([1e-6, 1, 1e6])[:, None]
    cube = transform(batch, RATE, kind)
    assert np.all(np.diff(cube.frequency) > 0)
    np.testing.assert_array_equal(cube[1, 0], transform(batch[1, 0], RATE, kind))
    assert transform(batch[:0], RATE, kind).shape == (0, *cube.shape[1:])


@pytest.mark.parametrize("kind", KINDS)
def test_results_follow_the_unit(kind):
    microvolts, volts = (transform(scale * NOISE[:500], RATE, kind).values for scale in (10, 1e-5))
    if kind == "cepstrum":
        volts[0] += np.sqrt(10) * np.log(1e12)
    factor = {"power": 1e12, "amplitude": 1e6, "other": 1}[KINDS[kind].quantity]
    if kind == "measures":  # each row has a unit of its own
        units = [UNITS[name] for name in transform(NOISE[:500], RATE, kind).names]
        factor = np.array([[1e12 if unit == "unit^2" else 1e6 if "unit" in unit else 1] for unit in units])
    np.testing.assert_allclose(volts * factor, microvolts, atol=1e-5 * np.nanmax(abs(microvolts)))


@pytest.mark.parametrize("kind", [name for name in KINDS if name != "signal"])
def test_a_large_offset_changes_nothing(kind):
    plain, offset = (transform(NOISE[:500] + level, RATE, kind)[kind == "dwt" :] for level in (0, 1e7))
    np.testing.assert_allclose(offset, plain, atol=1e-4 * abs(plain).max().item())


@pytest.mark.parametrize("kind", KINDS)
def test_degenerate_signals_give_finite_results(kind):
    n = np.arange(600)
    signals = np.array([0 * n, 0 * n + 0.1, n, n == 0, n == 599, n > 300, (-1) ** n, np.sin(n * np.pi / 4)])
    cube = transform(signals, RATE, kind)
    assert not np.isinf(cube).any()
    assert kind == "hrv" or not np.isnan(cube).any()  # what takes more beats than there are is empty
    if KINDS[kind].quantity == "power":
        assert not cube[:2].any()


@pytest.mark.parametrize("kind", KINDS)
def test_thirty_seconds_at_two_kilohertz_take_little_memory(kind):
    signal = np.random.default_rng(0).normal(size=60_000)
    transform(NOISE, RATE, kind)  # compiling is slow while memory is traced
    tracemalloc.start()
    cube = transform(signal, 2000, kind)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    if KINDS[kind].quantity != "amplitude":
        assert cube.sizes["frequency"] <= {"coupling": 256, "rhythm": 256, "psd": 2049}.get(kind, 128)
        assert cube.sizes["time"] <= 256


@pytest.mark.parametrize(
    ("signal", "kind", "options", "message"),
    [
        (np.append(NOISE, np.nan), "stft", {}, r"NaN.*\[2001\]"),
        (np.ma.masked_less(NOISE, -2), "dwt", {}, "NaN"),
        (NOISE + 0j, "stft", {}, "real numbers"),
        ([], "signal", {}, "no samples"),
        (NOISE[:, None], "cwt", {}, "along the last axis"),
        (NOISE[:100], "stft", {"window_samples": 101}, "shorter than the window"),
        (NOISE[:100], "choi_williams", {"time_window_seconds": 1}, "Lower time_window_seconds"),
        (NOISE[:100], "centroids", {"source": {"window_samples": 101}}, "shorter than the window"),
        (NOISE[:40], "tar", {}, "Lower the order"),
        (NOISE[:100], "dwt", {"levels": 5}, "Lower levels"),
        (NOISE, "stft", {"window_seconds": 0.001}, "Raise it"),
        (NOISE, "stft", {"window_seconds": 1, "window_samples": 64}, "Remove one"),
        (NOISE, "stft", {"window": "hanning"}, "Did you mean 'hann'"),
        (NOISE, "stft", {"fmax": 101}, "Set fmax to 100"),
        (NOISE, "stft", {"fmin": 100}, "below 100"),
        (NOISE, "stft", {"fmin": 9, "fmax": 8}, "Lower fmin"),
        (NOISE, "multitaper", {"tapers": 9}, "leak"),
        (NOISE, "multitaper", {"window_samples": 5}, "too short for time_bandwidth"),
        (NOISE, "cwt", {"fmin": 0, "spacing": "log"}, "cannot start at 0"),
        (NOISE, "dwt", {"wavelet": "morl"}, "unknown wavelet"),
        (NOISE, "choi_wiliams", {}, "Did you mean 'choi_williams'"),
        (NOISE, "cepstrum", {"source": "dwt"}, "not a kind of power"),
        (NOISE, "cepstrum", {"source": {"kind": "tar", "ordre": 3}}, "Did you mean 'order'"),
        (NOISE, "cepstrum", {"coefficients": 11}, "Raise bands"),
        (NOISE, "centroids", {"freqs": 8}, "Raise freqs"),
    ],
)
def test_errors_name_the_cause_or_the_remedy(signal, kind, options, message):
    with pytest.raises(InputError, match=message):
        transform(signal, RATE, kind, **options)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("cwt", {}), ("coupling", {}), ("coupling", {"times": 3}), ("signal", {}), ("signal", {"times": 77})],
)
def test_stacked_signals_are_exactly_what_they_are_alone(kind, options):
    signals = np.random.default_rng(0).normal(size=(157, 1001))
    signals[5] = 3
    ready = plan(kind, KINDS[kind].options(**options), 1001, RATE)
    assert 1 < ready.stack < len(signals)
    np.testing.assert_array_equal(ready(signals), [ready(signal) for signal in signals])
    signals[30, 7] = np.inf
    with pytest.raises(InputError, match=r"\[30, 7\]"):
        ready(signals)


def test_a_plan_refuses_another_length_and_a_bad_rate():
    options = KINDS["stft"].options()
    with pytest.raises(InputError, match="plan is for 100"):
        plan("stft", options, 100, RATE)(NOISE)
    with pytest.raises(InputError, match="positive"):
        plan("stft", options, 100, 0.0)


def test_signal_is_the_samples():
    cube = transform(NOISE, RATE, "signal")
    np.testing.assert_array_equal(cube, [NOISE.astype(np.float32)])
    np.testing.assert_allclose(cube.time, TIME)


def test_a_data_array_keeps_its_leading_coordinates():
    signal = xarray.DataArray([NOISE, NOISE], {"channel": ["Fz", "Cz"], "time": TIME})
    assert transform(signal, RATE, "stft").sel(channel="Cz").dims == ("frequency", "time")
    xarray.testing.assert_identical(transform(signal.T, RATE, "stft"), transform(signal, RATE, "stft"))


def test_importing_is_light():
    code = "import sys, tfpipe.tfr; print({'numba', 'xarray', 'scipy', 'pywt'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("kind", KINDS)
def test_the_kind_and_its_options_are_documented(kind):
    page = (Path(__file__).parents[2] / "docs/reference/representations.md").read_text(encoding="utf-8")
    sections = page.split("\n## ")
    common = next(section for section in sections if section.startswith("Grid and windows"))
    own = next((section for section in sections if f"\n| `{kind}` |" in section), None)
    assert own, "the kind has no row in a table"
    for option in KINDS[kind].options.model_fields:
        assert f"`{option}`" in common + own


def test_results_share_nothing():
    first = transform(NOISE, RATE, "stft")
    first.attrs["units"] = first.time.attrs["units"] = "changed"
    first["frequency"] = first.frequency + 1
    first *= 0
    second = transform(NOISE, RATE, "stft")
    assert (second.units, second.time.units, second.frequency[0]) == ("unit^2/Hz", "s", 0)
    assert second.any()


def test_signal_with_fewer_times_is_the_mean_of_each_cell():
    cube = transform(NOISE, RATE, "signal", times=667)
    np.testing.assert_allclose(cube[0], NOISE.reshape(667, 3).mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(cube.time, TIME[1::3])
