"""Finding beats in an ECG and in a heart sound, and the helpers of both."""

import numpy as np
import pytest
from scipy import signal

from tests import hearts
from tfpipe.segments.conditioning import array_reader, band_pass
from tfpipe.segments.heartbeats import r_peaks
from tfpipe.segments.quality import without_mirror
from tfpipe.segments.sounds import find_cycles


def test_r_peaks_of_the_arrhythmia_database(data):
    """As ANSI/AAMI EC57 scores them: within 150 ms, and not during ventricular flutter."""
    import wfdb
    from wfdb.processing import compare_annotations

    counts = {1: np.zeros(3, int), 2: np.zeros(3, int)}
    for header in (data / "mitdb").glob("*.hea"):
        path = str(header.with_suffix(""))
        source = array_reader(wfdb.rdrecord(path, channel_names=["MLII"]).p_signal.T, 360)
        marks = wfdb.rdann(path, "atr")
        beats, flutter = (marks.sample[np.isin(marks.symbol, list(s))] for s in ("NLRejAaJSVEF/fQ", "[]"))
        for version, total in counts.items():
            found = np.rint(r_peaks(source, version) * 360).astype(int)
            matched = compare_annotations(beats, found[np.searchsorted(flutter, found) % 2 == 0], 55)
            total += matched.tp, matched.fn, matched.fp
    hits, missed, false = counts[2]
    assert hits / (hits + missed) > 0.997
    assert hits / (hits + false) > 0.997
    assert counts[1].tolist() == [50_607, 414, 104], "models of the first version must keep their beats"


@pytest.mark.parametrize(("cycle", "systole"), [(0.5, 0.21), (0.85, 0.3), (1.3, 0.36)])
def test_first_heart_sounds_are_told_from_second_ones(cycle, systole):
    beats = hearts.beat_times(15, cycle, 0.03 * cycle)
    cycles = find_cycles(hearts.heart_sound(beats, 1000, 15, systole, murmur=0.2), 1000)
    assert (cycles.cycle, cycles.systole) == pytest.approx((cycle, systole), rel=0.06)
    assert abs(beats[:, None] - cycles.first_sounds).min(axis=1).max() < 0.025
    assert len(cycles.first_sounds) <= len(beats) + 2


def test_band_pass_is_scipys():
    values = np.random.default_rng(0).normal(size=500)
    expected = signal.sosfiltfilt(signal.butter(2, (1, 40), "bandpass", fs=250, output="sos"), values)
    np.testing.assert_array_equal(band_pass(values, 250, 1, 40), expected)


@pytest.mark.parametrize("length", [200, 333, 500, 990, 1000])
def test_mirrored_padding_is_found_exactly(length):
    record = np.random.default_rng(length).integers(0, 3, length).astype(float)
    record[50:120] = 2
    np.testing.assert_array_equal(without_mirror(np.pad(record, (0, 1000 - length), mode="reflect")), record)
