"""The kinds of the heart, on simulated beats whose times and shapes are known."""

import numpy as np
import pytest
from scipy import signal

from tests import hearts
from tfpipe.core.errors import InputError
from tfpipe.features.heart.intervals import sample_entropy
from tfpipe.tfr import KINDS, plan, transform

BEATS = hearts.beat_times()
CASES = [
    (kind, modality) for kind in ("rhythm", "median_beat", "median_beat_cwt") for modality in ("ecg", "pcg")
]


def rhythm(values, rate, modality="ecg"):
    ready = plan("rhythm", KINDS["rhythm"].options(modality=modality), len(values), rate)
    return dict(zip(ready.names, ready(values)[:, 0], strict=True))


def size(logarithm):
    return np.exp(logarithm) - 1e-3


@pytest.mark.parametrize("rate", [128, 300, 1000])
def test_interval_statistics_are_those_of_the_beats(rate):
    rows, intervals = rhythm(hearts.ecg(BEATS, rate), rate), np.diff(BEATS)
    assert size(rows["mean_interval"]) == pytest.approx(intervals.mean(), abs=1e-3)
    assert size(rows["sdnn"]) == pytest.approx(intervals.std(), abs=1e-3)
    assert size(rows["rmssd"]) == pytest.approx(np.sqrt(np.mean(np.diff(intervals) ** 2)), abs=1e-3)
    assert rows["pnn50"] == pytest.approx(np.mean(abs(np.diff(intervals)) > 0.05), abs=0.04)
    assert np.exp(rows["interval_max"]) == pytest.approx(intervals.max(), abs=2e-3)
    assert (rows["pr_time"], rows["t_peak_time"]) == pytest.approx((0.16, 0.26), abs=0.011)
    assert rows["abnormal_beats"] == 0


def test_a_ventricular_beat_is_early_wide_and_unlike_the_others():
    beats = np.arange(0.5, 29, 0.9)
    beats[10] -= 0.3
    rows = rhythm(hearts.ecg(beats, 250, ventricular=[10]), 250)
    assert rows["abnormal_beats"] ** 2 == pytest.approx(1 / len(beats))
    assert rows["oddest_beat_interval_before"] < -2 < 2 < rows["oddest_beat_interval_after"]
    assert rows["earliest_beat_width"] > 1
    assert size(rows["normal_rmssd"]) < 0.002 < 0.1 < size(rows["rmssd"])


def test_sample_entropy_is_the_defining_count():
    values = np.random.default_rng(0).normal(size=120)
    near = [(i, j) for i in range(119) for j in range(119) if i != j and abs(values[i] - values[j]) <= 0.8]
    still = sum(abs(values[i + 1] - values[j + 1]) <= 0.8 for i, j in near)
    assert sample_entropy(values, 0.8)[1] == pytest.approx(-np.log(still / len(near)), abs=0.02)


@pytest.mark.parametrize("kind", ["rhythm", "median_beat", "median_beat_cwt"])
def test_neither_mirrored_padding_nor_polarity_counts(kind):
    record = hearts.ecg(hearts.beat_times(11), 300, 11)
    alone = transform(record, 300, kind).values
    padded = transform(np.pad(record, (0, 5700), mode="reflect"), 300, kind)
    np.testing.assert_array_equal(padded, alone)
    np.testing.assert_allclose(transform(-record, 300, kind), alone, atol=1e-5 * abs(alone).max())


def test_the_median_beat_is_the_normal_one():
    cube = transform(
        5 * hearts.ecg(BEATS, 500, ventricular=[3, 20], noise=0.05), 500, "median_beat", times=160
    )
    difference = cube.values[0] - 5 * hearts.beat(cube.time.values)
    assert abs(difference - difference.mean()).max() < 0.5
    picture = transform(hearts.ecg(BEATS, 500), 500, "median_beat_cwt")
    assert abs(picture.sel(frequency=20, method="nearest").idxmax("time")) < 0.025


def test_a_murmur_shows_in_systole():
    healthy, murmur = (hearts.heart_sound(BEATS, 1000, murmur=level) for level in (0, 0.2))
    rows = rhythm(murmur, 1000, "pcg")
    assert size(rows["mean_interval"]) == pytest.approx(np.diff(BEATS).mean(), abs=0.02)
    assert np.exp(rows["systole"]) == pytest.approx(0.3, abs=0.011)
    name = "mid_systole_over_diastole_100_to_200_hz"
    assert abs(rhythm(healthy, 1000, "pcg")[name]) < 0.5 < 4 < rows[name]
    picture = transform(murmur, 1000, "median_beat_cwt", modality="pcg")
    times = picture.sel(frequency=[50, 85, 150], method="nearest").idxmax("time")
    np.testing.assert_allclose(times, [0, 0.3, 0.15], atol=0.03)
    envelope = transform(healthy, 1000, "median_beat", modality="pcg")[0]
    assert envelope.sel(time=0, method="nearest") == pytest.approx(0.5**0.5, rel=0.2)


@pytest.mark.parametrize(("rate", "seconds"), [(2, 300), (4, 120)])
def test_an_rr_series_has_the_power_of_its_rhythms(rate, seconds):
    clock = np.arange(rate * seconds) / rate
    series = 0.9 + 0.04 * np.sin(2 * np.pi * 0.1 * clock) + 0.02 * np.sin(2 * np.pi * 0.25 * clock)
    rows = rhythm(series, rate, "rr")
    assert np.exp([rows["lf_power"], rows["hf_power"]]) == pytest.approx([0.04**2 / 2, 0.02**2 / 2], rel=0.01)
    assert (rows["lf_centroid"], rows["hf_centroid"]) == pytest.approx((0.1, 0.25), abs=1e-3)
    assert size(rows["mean_interval"]) == pytest.approx(0.9, abs=0.005)
    steps = np.array([0.04, 0.02]) * np.sqrt(2) * np.sin(np.pi * np.array([0.1, 0.25]) * 0.9)
    assert size(rows["rmssd"]) == pytest.approx(np.hypot(*steps), rel=0.06)


def test_repeated_apneas_show_their_period():
    rows = rhythm(1 + 0.1 * signal.sawtooth(2 * np.pi * np.arange(600) / 2 / 45), 2, "rr")
    assert size(rows["autocorrelation_peak_lag"]) == pytest.approx(45, abs=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("kind", "modality"), [*CASES, ("rhythm", "rr")])
@pytest.mark.parametrize("samples", [8, 9, 100, 2500])
def test_any_signal_gives_finite_values(kind, modality, samples):
    n, noise = np.arange(samples), np.random.default_rng(0).normal(size=samples)
    signals = np.array([0 * n, 0 * n + 0.8, n, n == 0, n == 5, n > 4, (-1) ** n, noise * 1e-30, noise * 1e12])
    for rate in (0.5, 4, 100) if modality == "rr" else (50 if modality == "ecg" else 200, 441, 4000):
        assert np.isfinite(transform(signals, rate, kind, modality=modality)).all()


@pytest.mark.parametrize(("kind", "modality"), CASES)
def test_only_amplitudes_follow_the_unit(kind, modality):
    values = (hearts.ecg if modality == "ecg" else hearts.heart_sound)(BEATS[:9], 1000, 8)
    plain, small = (transform(each, 1000, kind, modality=modality) for each in (values, 1e-6 * values + 1e-3))
    factor = {"power": 1e12, "amplitude": 1e6, "other": 1}[plain.quantity]
    np.testing.assert_allclose(small * factor, plain, atol=1e-4 * abs(plain).max().item())


def test_errors_name_the_remedy():
    with pytest.raises(InputError, match="50 Hz or more"):
        transform(np.ones(600), 4, "rhythm")
    with pytest.raises(InputError, match="'rr' is unknown"):
        transform(np.ones(600), 4, "median_beat", modality="rr")
