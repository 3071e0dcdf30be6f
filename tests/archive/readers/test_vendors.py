"""The formats that MNE reads, and MATLAB's structs."""

import gzip
import zipfile

import mne
import numpy as np
import pytest
from scipy.io import savemat

from tests import exports
from tfpipe.core.errors import InputError

NAMES = ["C3", "O1"]
SAMPLES = exports.noise(2, 2000)


@pytest.mark.parametrize("suffix", [".vhdr", ".set", ".fif"])
def test_samples_and_events_from_a_folder_and_a_zip(study, tmp_path, suffix):
    exports.save(tmp_path / f"plain/a_eeg{suffix}", NAMES, SAMPLES, 100, [(10, 5, "fit")])
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as zipped:
        for path in (tmp_path / "plain").iterdir():
            zipped.write(path, path.name)
    for root in ("plain", "all.zip"):
        settings = study(
            {"seconds": 5},
            tmp_path / root,
            events={"background": "calm"},
            classes={"fit": "*fit", "calm": "calm"},
        )
        _, signals, labels = settings.cut("a_eeg")
        assert (settings.channels("a_eeg"), labels) == (
            [("C3", 100, "uV"), ("O1", 100, "uV")],
            ["calm", "calm", "fit", "calm"],
        )
        np.testing.assert_allclose(np.hstack(signals), SAMPLES, atol=1e-4)


@pytest.mark.parametrize("files", ["*.vhdr", "*.eeg", "*.vmrk", "*"])
def test_any_of_brainvisions_files_gives_the_recording_also_once_renamed(study, tmp_path, files):
    exports.save(tmp_path / "old.vhdr", NAMES, SAMPLES, 100)
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem("a"))
    np.testing.assert_allclose(study(files=files, sample_rate=100).series().values, SAMPLES, atol=1e-4)


def test_brainvision_with_a_file_missing(study, tmp_path):
    exports.save(tmp_path / "a.vhdr", NAMES, SAMPLES, 100)
    (tmp_path / "a.vmrk").unlink()
    assert "!a: The marker file" in study().said()
    with pytest.raises(InputError, match="BrainVision header"):
        study(files="*.vhdr", format="text", sample_rate=100).facts()
    (tmp_path / "a.eeg").unlink()
    with pytest.raises(InputError, match="samples is not beside it"):
        study().facts()


def test_no_window_spans_a_place_where_eeglab_cut(study, tmp_path):
    exports.save(tmp_path / "a.set", NAMES, SAMPLES, 100, [(7, 0, "boundary")])
    assert study({"seconds": 5}).cut("a")[0].tolist() == [0, 10, 15]


@pytest.mark.parametrize("side", ["a-eve.fif", "a-annot.fif", None])
def test_mnes_events_count_from_its_first_sample(study, tmp_path, side):
    pulses = np.zeros(2000)
    pulses[[500, 1500]] = [1e6, 2e6]
    raw = exports.raw(
        [*NAMES, "STI 014"], [*SAMPLES, pulses], 100, types=["eeg", "eeg", "stim"], first_samp=700
    )
    raw.info["bads"] = ["O1"]
    raw.save(tmp_path / "a_raw.fif.gz", verbose="error")
    events = mne.find_events(raw, shortest_event=1, verbose="error")
    mne.write_events(tmp_path / "a-eve.fif", events)
    mne.annotations_from_events(events, 100, orig_time=raw.info["meas_date"]).save(tmp_path / "a-annot.fif")
    settings = study({"epochs": True, "seconds": 2, "before": 0.5}, events={"file": side})
    starts, signals, labels = settings.cut("a_raw")
    assert (starts.tolist(), labels) == ([4.5, 14.5], ["1", "2"])
    epochs = mne.Epochs(raw, events, tmin=-0.5, tmax=1.49, baseline=None, picks=NAMES, verbose="error")
    np.testing.assert_allclose(signals, 1e6 * epochs.get_data(verbose="error"), atol=1e-4)
    assert [channel.is_bad for channel in settings.facts()["a_raw"].channels] == [False, True, False]


@pytest.mark.parametrize("name", ["a-epo.fif", "a-epo.set"])
def test_a_file_of_epochs_gives_a_segment_each(study, tmp_path, name):
    trials = SAMPLES.reshape(2, 4, 500).swapaxes(0, 1)
    events = np.array([[0, 0, 1], [600, 0, 2], [1200, 0, 2], [1800, 0, 1]])
    epochs = mne.EpochsArray(
        trials * 1e-6, mne.create_info(NAMES, 100, "eeg"), events, event_id={"l": 1, "r": 2}, verbose="error"
    )
    (epochs.save if name.endswith("fif") else epochs.export)(tmp_path / name, verbose="error")
    _, signals, labels = study(events={}).cut("a-epo")
    np.testing.assert_allclose(signals, trials, atol=1e-4)
    assert labels == list("lrrl")


@pytest.mark.parametrize("suffix", [".mat", ".set"])
def test_an_eeglab_struct_names_its_channels(study, tmp_path, suffix):
    for name, order in (("a", [0, 1]), ("b", [1, 0])):
        places = np.array([(NAMES[index], 0.0) for index in order], [("labels", object), ("X", float)])
        events = np.array([("fit", 1001.0), ("end", 1501.0)], [("type", object), ("latency", float)])
        struct = {
            "data": SAMPLES[order],
            "srate": 100.0,
            "times": np.arange(2000) * 10.0,
            "chanlocs": places,
            "event": events,
        }
        savemat(tmp_path / f"{name}{suffix}", {"EEG": struct}, appendmat=False)
    for name in "ab":
        _, signals, labels = study({"seconds": 5}, channels=NAMES, events={}).cut(name)
        np.testing.assert_allclose(np.hstack(signals), SAMPLES, atol=1e-4)
        assert labels == [None, None, "fit", "end"]
    if suffix == ".mat":  # as a model of version 0.1 knows them
        np.testing.assert_allclose(study(files="b.mat", channels="ch2").series().values, SAMPLES[:1])


def cell(items):
    made = np.empty((1, len(items)), object)
    made[0, :] = list(items)
    return made


def save_as_hdf5(path, struct):
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, value):
            is_text = isinstance(value, str)
            made = file.create_dataset(
                name, data=np.array([[ord(c)] for c in value], "u2") if is_text else np.atleast_2d(value).T
            )
            made.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
            return made.ref

        for key, value in struct.items():
            if np.asarray(value).dtype.kind == "O":
                places = [[put(f"#refs#/{key}{index}", each)] for index, each in enumerate(value[0])]
                file.create_dataset(f"data/{key}", data=places, dtype=h5py.ref_dtype)
            else:
                put(f"data/{key}", value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("save", [lambda path, struct: savemat(path, {"data": struct}), save_as_hdf5])
def test_fieldtrips_trials(study, tmp_path, save, count):
    trials = np.split(SAMPLES, 5, axis=1)[:count]
    struct = {
        "trial": cell(trials),
        "time": cell([np.arange(400) / 100] * count),
        "label": cell(NAMES),
        "fsample": 100.0,
        "sampleinfo": np.arange(2.0 * count).reshape(count, 2),
        "trialinfo": np.array([[index % 2, 9.0] for index in range(count)]),
    }
    save(tmp_path / "a.mat", struct)
    starts, signals, labels = study(events={}).cut("a")
    assert (study().channels(), labels) == ([("C3", 100, ""), ("O1", 100, "")], list("01010"[:count]))
    np.testing.assert_allclose(signals, trials, atol=1e-4)
    assert starts.tolist() == study({"seconds": 3}).cut("a")[0].tolist() == [0, 4, 8, 12, 16][:count]


def test_times_are_never_the_signal(study, tmp_path):
    times = np.arange(2000) / 100
    savemat(tmp_path / "a.mat", {"EEG": {"data": "a.fdt", "srate": 100.0, "times": times}})
    with pytest.raises(InputError, match="only times or a header"):
        study().facts()
    savemat(tmp_path / "a.mat", {"x": times, "y": SAMPLES[0]})
    np.save(tmp_path / "b.npy", [times, SAMPLES[0]])
    for files in ("a.mat", "b.npy"):
        np.testing.assert_array_equal(study(files=files, sample_rate=100).series().values, SAMPLES[:1])


@pytest.mark.parametrize("name", ["a.csv", "a.edf", "a.npy"])
def test_a_compressed_file_is_the_same_record(study, tmp_path, write, name):
    path = tmp_path / name
    writers = {"a.csv": lambda: np.savetxt(path, SAMPLES.T), "a.npy": lambda: np.save(path, SAMPLES)}
    writers.get(name, lambda: exports.edf(path, NAMES, SAMPLES, 100))()
    write("a.events", "onset,duration,label\n0,20,x\n")
    settings = study(sample_rate=100, events={"file": "{record}.events"})
    plain = settings.facts(), settings.series().values
    packed = write(name + ".gz", gzip.compress(path.read_bytes()))
    path.unlink()
    assert settings.facts() == plain[0]
    np.testing.assert_array_equal(settings.series().values, plain[1])
    packed.write_bytes(packed.read_bytes()[:-100])
    with pytest.raises(InputError, match="cannot be decompressed"):
        settings.facts()
