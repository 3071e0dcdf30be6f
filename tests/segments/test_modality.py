import numpy as np
import pytest
from scipy import io, signal

from tests import hearts
from tfpipe.segments.modality import find_modality


def nameless(signals, rate):
    return find_modality(["ch1"], [values[None, : round(30 * rate)] for values in signals], rate)


@pytest.mark.parametrize(
    ("names", "modality"),
    [
        (["EEG Fp1", "EEG A2-A1", "ECG ECG"], "eeg"),
        (["FP1-F7", "Cz..", "O2"], "eeg"),
        (["MLII", "V5"], "ecg"),
        (["I", "II", "aVR"], "ecg"),
        (["PCG"], "pcg"),
        (["RR"], "rr"),
        (["EMG chin", "Resp"], "other"),
    ],
)
def test_names_overrule_the_signals(names, modality):
    assert find_modality(names, [hearts.ecg(np.arange(1, 9), 100, 10)[None]], 100) == modality


def test_simulated_signals_without_telling_names():
    beats, noise = hearts.beat_times(), np.random.default_rng(0).normal(size=6000)
    hum = 0.3 * np.sin(2 * np.pi * 50 * np.arange(7500) / 250)
    assert nameless([hum - hearts.ecg(beats, 250)], 250) == "ecg"
    assert nameless([hearts.heart_sound(beats, 1000)], 1000) == "pcg"
    assert nameless([signal.lfilter([1], [1, -0.95], noise)], 200) == "eeg"
    assert nameless([0.8 + 0.03 * noise], 4) == "rr"
    assert find_modality(["PCG", "ECG"], [np.zeros((2, 500))], 250) == "other"
    assert find_modality(["ch1"], [], 250) == "other"


@pytest.mark.parametrize("rate", [4, 64, 250, 2000])
@pytest.mark.parametrize("strength", [0, 0.5, 5])
def test_noise_and_tones_are_nothing(rate, strength):
    for hertz in (1.2, rate / 10):
        tone = strength * np.sin(2 * np.pi * hertz * np.arange(10 * rate) / rate)
        assert nameless(tone + np.random.default_rng(0).normal(size=(3, len(tone))), rate) == "other"


@pytest.mark.parametrize("folder", ["A_Z", "B_O", "C_N", "D_F", "E_S"])
def test_bonn_is_eeg(data, folder):
    assert nameless(map(np.loadtxt, sorted((data / "bonn" / folder).iterdir())[:8]), 173.61) == "eeg"


def test_cinc2017_is_ecg(data):
    files = sorted((data / "cinc2017/A00").glob("*.mat"))[:8]
    assert nameless([io.loadmat(file)["val"][0] for file in files], 300) == "ecg"


@pytest.mark.parametrize("folder", ["circor/training_data", "cinc2016"])
def test_heart_sounds_as_recorded_and_as_filtered(data, folder):
    rates, sounds = zip(*map(io.wavfile.read, sorted((data / folder).glob("*.wav"))[:8]), strict=True)
    assert nameless(sounds, rates[0]) == "pcg"
    band = signal.butter(4, (25, 400), "bandpass", fs=rates[0], output="sos")
    assert nameless([signal.sosfiltfilt(band, sound)[:: rates[0] // 1000] for sound in sounds], 1000) == "pcg"
