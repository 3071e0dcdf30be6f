import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from tfpipe.core.errors import InputError
from tfpipe.segments import SegmentSettings
from tfpipe.segments.conditioning import array_reader, condition
from tfpipe.segments.quality import long_runs

NOISE = np.random.default_rng(0).normal(size=(2, 40_000))


def conditioned(samples, rate, target=None, **settings):
    rows = [list(range(len(samples)))]
    return condition([array_reader(samples, rate)], rows, target or rate, SegmentSettings(**settings))


@given(st.integers(0, 15_000), st.integers(1, 4_000))
def test_any_piece_is_what_scipy_gives_for_the_whole_signal(first, count):
    sos = np.vstack(
        [
            signal.tf2sos(*signal.iirnotch(50, 30, fs=256)),
            signal.butter(4, [0.5, 40], "bandpass", fs=256, output="sos"),
        ]
    )
    whole = signal.resample_poly(signal.sosfiltfilt(sos, NOISE), 1, 2, axis=1, padtype="edge")
    piece = conditioned(NOISE, 256, 128, bandpass=(0.5, 40), notch=50).read(first, first + count)
    np.testing.assert_allclose(piece.values, whole[:, first : first + count], atol=1e-7)


@pytest.mark.parametrize(("rate", "target"), [(173.61, 125), (256, 100), (100, 250), (44100, 1000)])
def test_a_tone_on_an_offset_survives_resampling_in_pieces(rate, target):
    def tone(times):
        return 10_000 + np.sin(2 * np.pi * 11 * times)

    stretch = conditioned(tone(np.arange(40_000) / rate)[None], rate, target)
    edges = np.linspace(0, stretch.samples, 8).astype(int)
    joined = np.hstack([stretch.read(*edges[index : index + 2]).values for index in range(7)])[0]
    np.testing.assert_allclose(joined[30:-30], tone(np.arange(len(joined)) / target)[30:-30], atol=3e-3)


def test_sources_of_two_rates_keep_their_order():
    fast, slow = np.sin(np.arange(2000) / 200 * [[1], [3]]), np.sin(np.arange(500) / 50 * 2)[None]
    sources = [array_reader(fast, 200), array_reader(slow, 50)]
    values = condition(sources, [[0, 2], [1]], 100, SegmentSettings()).read(100, 900).values
    np.testing.assert_allclose(values, np.sin(np.arange(100, 900) / 100 * [[1], [2], [3]]), atol=3e-3)


def test_short_gaps_are_bridged_and_long_ones_marked():
    samples = np.arange(1000.0)[None].repeat(2, axis=0)
    samples[0, 100:103], samples[1, 500:540] = np.nan, np.inf
    piece = conditioned(samples, 100).read(0, 1000)
    np.testing.assert_allclose(piece.values[0], np.arange(1000))
    assert np.flatnonzero(piece.missing).tolist() == list(range(500, 540))
    assert conditioned(samples, 100).read(538, 600).missing.sum() == 2


def test_padding_is_flat_in_every_channel():
    samples = NOISE[:, :1000].copy()
    samples[0], samples[1, 800:] = 0, 5
    assert np.flatnonzero(conditioned(samples, 100).read(0, 1000).flat).tolist() == list(range(800, 1000))
    assert not conditioned(samples, 100, max_flat=0).read(0, 1000).flat.any()


@given(st.text("01", max_size=30), st.integers(1, 5))
def test_long_runs(bits, least):
    expected = "0".join(run if len(run) >= least else "0" * len(run) for run in bits.split("0"))
    mask = np.array([bit == "1" for bit in bits], bool)
    assert long_runs(mask, least).tolist() == [bit == "1" for bit in expected]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"step": 2}, "Set `seconds`"),
        ({"seconds": 2, "length": 3}, "whole records"),
        ({"rr": True, "beats": True}, "Choose one"),
        ({"bandpass": [40, 1]}, "lower edge first"),
        ({"bandpass": 40}, "two edges"),
        ({"beats": True, "before": 2}, "less than"),
        ({"secnds": 2}, "Did you mean 'seconds'"),
    ],
)
def test_settings_that_cannot_work(table, words):
    with pytest.raises(InputError, match=words):
        SegmentSettings.parse(table)
