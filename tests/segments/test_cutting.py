import numpy as np
import pytest

from tfpipe.segments import SegmentSettings, cutting
from tfpipe.segments.conditioning import array_reader, condition


def stretch_of(samples, rate, settings, start=0.0):
    return condition([array_reader(np.atleast_2d(samples), rate)], [[0]], rate, settings, start)


@pytest.mark.parametrize("piece", [300, 2**21])
def test_windows_lie_on_the_grid_and_mirror_their_context(monkeypatch, piece):
    monkeypatch.setattr(cutting, "PIECE_VALUES", piece)
    settings = SegmentSettings(seconds=4, step=3, context=2)
    ramp = np.arange(600.0)
    batches = list(cutting.cut_windows(stretch_of(ramp, 10, settings, start=2), 80, 20, settings))
    starts = np.concatenate([batch.starts for batch in batches])
    assert starts.tolist() == list(range(3, 58, 3))
    padded = np.pad(ramp, 20, mode="reflect")
    expected = [padded[int(10 * (start - 2)) :][:80] for start in starts]
    np.testing.assert_array_equal(np.concatenate([batch.signals[:, 0] for batch in batches]), expected)
    assert max(batch.signals.size for batch in batches) <= piece


def test_windows_do_not_drift_at_a_fractional_rate():
    settings = SegmentSettings(seconds=1)
    (batch,) = cutting.cut_windows(
        stretch_of(np.arange(100_000) / 173.61, 173.61, settings), 174, 0, settings
    )
    np.testing.assert_allclose(batch.signals[:, 0, 0], batch.starts, atol=0.51 / 173.61)


def test_windows_with_gaps_or_padding_are_dropped_and_counted():
    samples = np.random.default_rng(0).normal(size=1000)
    samples[250:280], samples[50:52], samples[850:], samples[600] = np.nan, np.nan, 0, 1e300
    settings = SegmentSettings(seconds=1)
    (batch,) = cutting.cut_windows(stretch_of(samples, 100, settings), 100, 0, settings)
    assert batch.starts.tolist() == [0, 1, 3, 4, 5, 7]
    assert batch.dropped == {"missing samples": 1, "flat signal": 2, "values too large for float32": 1}


def test_beats_run_to_the_next_mark_and_are_padded_with_their_mean():
    settings = SegmentSettings(beats=True, seconds=1, before=0.1)
    marks = np.array([0.05, 1.0, 1.6, 3.0, 9.0])
    (batch,) = cutting.cut_beats(stretch_of(np.arange(100.0), 10, settings), marks, 10, settings)
    np.testing.assert_allclose(batch.starts[-2:], [0.9, 1.5])
    assert batch.signals[-2:, 0].tolist() == [[9, 10, 11, 12, 13, 14, *[11.5] * 4], list(range(15, 25))]
    assert len(batch.starts) + batch.dropped["unfinished beat"] == 5
    assert batch.starts.max() < 2


def test_a_whole_record_loses_a_little_padding_but_not_a_hole():
    settings, samples = SegmentSettings(), np.arange(1000.0)
    samples[940:] = -1
    kept = cutting.cut_record(stretch_of(samples, 100, settings), 1000, settings)
    np.testing.assert_array_equal(kept.signals[0, 0], np.pad(np.arange(940), (0, 60), mode="reflect"))
    samples[400:450] = np.nan
    lost = cutting.cut_record(stretch_of(samples, 100, settings), 1000, settings)
    assert (lost.signals.shape, lost.dropped) == ((0, 1, 1000), {"missing samples": 1})


def test_normalisation_ignores_the_unit_and_leaves_a_dead_channel_at_zero():
    signals = np.vstack([np.random.default_rng(0).normal(3, 2, 77) * 1e-13, np.full(77, 0.1)])
    np.testing.assert_allclose(cutting.normalize(signals, "zscore").std(axis=1), [1, 0])
    np.testing.assert_allclose(np.abs(cutting.normalize(signals, "peak")).max(axis=1), [1, 0])


def test_common_length():
    assert cutting.common_length([4097, 4097, 300]) == 4097
    assert (
        cutting.common_length([4200, 4500, 4900])
        == cutting.common_length([4200, 4500, 4900, 5000, 9000])
        == 4096
    )
