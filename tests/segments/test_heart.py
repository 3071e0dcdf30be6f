import numpy as np
import pytest

from tfpipe.segments.conditioning import array_reader
from tfpipe.segments.heartbeats import r_peaks, rr_series


def modulated(times, mean):
    return mean * (1 + 0.05 * np.sin(2 * np.pi * 0.1 * times))


def beat_times(mean, seconds):
    times = [0.4]
    while times[-1] < seconds:
        following = times[-1] + mean
        for _ in range(8):
            following = times[-1] + modulated(following, mean)
        times.append(following)
    return np.array(times[:-1])


@pytest.mark.parametrize("per_minute", [50, 100])
def test_the_series_is_sampled_in_time(per_minute):
    times, clock = beat_times(60 / per_minute, 300), np.arange(20, 1180) / 4
    series = rr_series(times[1:], np.diff(times), clock)
    np.testing.assert_allclose(series, modulated(clock, 60 / per_minute), atol=1e-3)


def test_missed_and_false_beats_are_corrected_and_long_gaps_left_out():
    times, clock = beat_times(0.8, 300), np.arange(1200) / 4
    times = np.sort(np.append(np.delete(times, 40), times[90] + 0.3))
    times = times[(times < 200) | (times > 215)]
    series = rr_series(times[1:], np.diff(times), clock)
    assert np.isnan(series[(clock > 200) & (clock < 215)]).all()
    known = (clock < 199) | (clock > 217)
    np.testing.assert_allclose(series[known], modulated(clock[known], 0.8), atol=0.035)
    assert np.nanmax(rr_series(times[1:], np.diff(times), clock, tolerance=0)) > 1.4


@pytest.mark.parametrize(("rate", "per_minute", "gain"), [(100, 45, 1), (360, 75, -1e-3), (500, 180, 300)])
def test_r_peaks_among_t_waves_drift_and_noise(rate, per_minute, gain):
    clock, beats = np.arange(400 * rate) / rate, beat_times(60 / per_minute, 399.5)
    ecg = 0.5 * np.sin(clock) + np.random.default_rng(0).normal(0, 0.03, len(clock))
    for beat in beats:
        near = slice(max(0, int((beat - 0.3) * rate)), int((beat + 0.6) * rate))
        for height, delay, width in (
            (1, 0, 0.012),
            (-0.25, 0.03, 0.012),
            (0.5, 0.3 * (60 / per_minute) ** 0.5, 0.045),
        ):
            ecg[near] += height * np.exp(-0.5 * ((clock[near] - beat - delay) / width) ** 2)
    ecg *= gain * (1 + clock / 100)
    np.testing.assert_allclose(r_peaks(array_reader(ecg[None], rate)), beats, atol=0.005)


def test_a_flat_line_has_no_beats():
    assert not len(r_peaks(array_reader(np.full((1, 5000), 3.0), 250)))


def test_r_peaks_against_the_cardiologists_marks(data):
    import wfdb

    path = str(data / "formats/wfdb/100")
    marks = wfdb.rdann(path, "atr")
    reference = marks.sample[np.isin(marks.symbol, list("NAV"))] / 360
    found = r_peaks(array_reader(wfdb.rdrecord(path).p_signal.T[:1], 360))
    distances = np.abs(found[:, None] - reference)
    assert (distances.min(axis=0) < 0.05).mean() > 0.998
    assert (distances.min(axis=1) < 0.05).mean() > 0.998
