import numpy as np
import pytest

from tfpipe.segments import SegmentSettings
from tfpipe.segments.conditioning import array_reader, condition
from tfpipe.segments.cutting import cut_windows
from tfpipe.segments.quality import VERDICTS, ChannelNorms, faults, quality_of

TIME = np.arange(1000) / 250
WAVE = 50 * np.sin(2 * np.pi * 3 * TIME) + 10 * np.random.default_rng(0).standard_normal(1000)


@pytest.mark.parametrize(
    ("samples", "verdict"),
    [
        (WAVE, "good"),
        (np.full(1000, 7.0), "flat"),
        (np.where(TIME < 2, WAVE, 0), "flat"),
        (np.where(TIME < 3.8, WAVE, 0), "good"),
        (WAVE.clip(-45, 45), "clipped"),
        (WAVE.clip(None, 40).round(), "clipped"),
        (np.sign(np.sin(2 * np.pi * 9 * TIME)), "good"),
        (np.round(40 * np.sin(2 * np.pi * TIME)), "good"),
        (np.repeat(WAVE[::25], 25), "good"),
    ],
)
def test_flat_and_clipped_are_told_from_square_rounded_and_held_signals(samples, verdict):
    assert VERDICTS[faults(samples[None])[0]] == verdict


def test_channels_are_judged_as_recorded_whatever_the_filters_and_rates():
    settings = SegmentSettings(seconds=4, resample=100, bandpass=(1, 30))
    fast = np.array([np.r_[WAVE, WAVE.clip(-40, 40), WAVE], np.r_[WAVE, WAVE, np.full(1000, 300.0)]])
    slow = np.r_[np.zeros(500), WAVE[::2], WAVE[::2]][None]
    stretch = condition([array_reader(fast, 250), array_reader(slow, 125)], [[2, 0], [1]], 100, settings)
    (batch,) = cut_windows(stretch, 400, 0, settings)
    assert np.array(VERDICTS)[batch.quality["fault"]].tolist() == [
        ["good", "flat", "good"],
        ["good", "good", "clipped"],
        ["flat", "good", "good"],
    ]


def test_a_channel_is_replaced_only_if_it_is_usually_good_and_others_are_good_now():
    signals = np.random.default_rng(0).standard_normal((20, 4, 64)) * [[1], [1000], [1], [0]]
    signals[0, 0] *= 100
    signals[1, 1] /= 100
    signals[2, 2] = 0
    signals[3] *= 100
    signals[4, 0] *= 15
    quality = quality_of(signals)
    norms = ChannelNorms.of(quality)
    assert np.array(VERDICTS)[norms.verdicts(quality)[3]].tolist() == ["out of range"] * 3 + ["flat"]
    assert np.argwhere(norms.replaceable(quality)).tolist() == [[0, 0], [1, 1], [2, 2]]
