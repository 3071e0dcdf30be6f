import numpy as np
import pytest

import tfpipe
from tests import exports, simulated
from tfpipe.core.errors import InputError

RATE = 64
STUDY = """
[archive]
root = "archive"
files = "{subject}.edf"
[segments]
epochs = true
seconds = 4
before = 1
"""


def trials(folder, subjects=range(3)):
    """From 1 to 3 s after its event, a trial has a tone of 9 or 21 Hz. The first is too early to cut."""
    times, onsets = np.arange(RATE * 125) / RATE, np.arange(0.5, 120, 5)
    for subject in subjects:
        samples, labels = exports.noise(2, len(times), subject), np.resize([9, 21], len(onsets))
        for onset, tone in zip(onsets, labels, strict=True):
            samples[1] += 40 * np.sin(2 * np.pi * tone * times) * (abs(times - onset - 2) < 1)
        notes = [(onset, None, f"{tone} Hz") for onset, tone in zip(onsets, labels, strict=True)]
        exports.edf(folder / f"archive/s{subject}.edf", ["O1", "O2"], samples, RATE, notes)
    return folder / "study.toml"


@pytest.mark.report
def test_the_default_finds_the_tones_and_predicts_at_a_new_recordings_events(tmp_path, scheduler):
    trials(tmp_path).write_text(STUDY)
    summary = simulated.run(tmp_path / "study.toml", scheduler)
    assert (summary["segments"], summary["dropped_segments"]) == (69, {"unfinished epoch": 3})
    assert summary["nested"]["accuracy"] > 0.95
    assert sorted(summary["relevant_frequencies"]["stft"][:2]) == pytest.approx([9, 21], abs=0.5)
    trials(tmp_path / "new", [9])
    found = tfpipe.predict(tmp_path / "out/model.tfpipe", tmp_path / "new/archive")
    assert found["start"].tolist() == np.arange(4.5, 115, 5).tolist()
    assert found["label"].tolist() == np.resize(["21 Hz", "9 Hz"], 23).tolist()


def test_power_is_referred_to_the_baseline_as_mne_does_it(tmp_path, scheduler):
    from mne.baseline import rescale

    cubes = []
    for name, key in (("plain", ""), ("ratio", "baseline = [-1, 0]\n")):
        trials(tmp_path, [0]).write_text(STUDY + key + "[representations.stft]\nwindow_samples = 32\n")
        simulated.ingest(tmp_path / "study.toml", scheduler, name)
        cubes.append((store := tfpipe.open_store(tmp_path / name / "store.zarr")).select("stft").compute())
    plain, ratio = cubes
    times = plain["time"].to_numpy()
    np.testing.assert_allclose(
        ratio, rescale(plain.to_numpy(), times, (None, 0), "ratio", verbose="error"), rtol=1e-3
    )
    rise = (
        ratio.sel(channel="O2").sel(frequency=9, method="nearest")[ratio["label"] == "9 Hz"].median("segment")
    )
    assert -1 < times[0] < 0 and 1 < times[rise.argmax("time")] < 3  # noqa: PT018
    with pytest.raises(InputError, match="not a power density"):
        store.band_power("stft", {"alpha": (8, 12)})
