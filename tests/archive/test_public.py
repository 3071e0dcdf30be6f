"""Public recordings: second readers, the example studies, and the studies that `init` proposes."""

import re
import tomllib
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import tfpipe
from tests import exports
from tests.simulated import PROJECT
from tfpipe import archive as api
from tfpipe.formats.recording import open_recording

EXAMPLES = PROJECT / "examples"


def channels_of(study, path, **archive):
    """Every channel at its own rate, read in two pieces."""
    settings = study(root=path.parent, files=path.name, **archive)
    with open_recording(settings.entries[path.stem], settings.archive) as recording:
        pieces = (0, recording.frames // 2), (recording.frames // 2, recording.frames)
        return [
            np.concatenate([recording.read([index], *piece)[0] for piece in pieces])
            for index in range(len(recording.channels))
        ]


def test_edf_against_pyedflib(study, data):
    import pyedflib

    paths = [path for path in (data / "formats/edf").iterdir() if "Hypnogram" not in path.name]
    assert len(paths) == 7
    for path in paths:
        with pyedflib.EdfReader(str(path)) as reader:
            ours = channels_of(study, path)
            assert len(ours) == reader.signals_in_file
            for index, values in enumerate(ours):
                np.testing.assert_allclose(values, reader.readSignal(index), atol=1e-9, err_msg=path.name)
            onsets, _, texts = reader.readAnnotations()
        events = study(root=path.parent, files=path.name, events={}).facts()[path.stem].events
        assert [text for _, _, text in events] == list(texts)
        np.testing.assert_allclose([onset for onset, _, _ in events], onsets, atol=1e-6)


@pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")
def test_wav_against_scipy(study, data):
    from scipy.io import wavfile

    paths = [path for path in (data / "formats/wav").iterdir() if "ulaw" not in path.name]
    assert len(paths) == 11
    for path in paths:
        raw = wavfile.read(path)[1]
        scale = 1 if raw.dtype.kind == "f" else 2.0 ** (8 * raw.itemsize - 1)
        expected = raw.reshape(len(raw), -1).T / scale - (raw.dtype.kind == "u")
        np.testing.assert_allclose(channels_of(study, path), expected, atol=1e-12, err_msg=path.name)


def test_wfdb_against_the_checksums_in_its_headers(study, data):
    import wfdb

    paths = sorted((data / "formats/wfdb").glob("*.hea"))
    assert len(paths) == 6
    for path in [*paths, data / "formats/wfdb/041s/041s01.hea"]:
        header = wfdb.rdheader(str(path.with_suffix("")))
        for index, values in enumerate(channels_of(study, path)):
            digital = np.rint(values * header.adc_gain[index] + header.baseline[index])
            missing = {"212": -(2**11), "508": -(2**7), "524": -(2**23)}.get(header.fmt[index], -(2**15))
            if not header.skew[index]:  # the checksum covers samples from before the start
                total = np.nan_to_num(digital, nan=missing).sum()
                assert (total - header.checksum[index]) % 2**16 == 0, (path.name, index)
    parts = [channels_of(study, data / f"formats/wfdb/041s/041s{part}.hea") for part in ("", "01", "02")]
    for whole, first, second in zip(*parts, strict=True):
        np.testing.assert_array_equal(whole, np.concatenate([first, second]))


def test_mat_against_the_values_that_matlab_was_given(study, data):
    theta = np.arange(9) * np.pi / 4
    matrix = [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]]
    paths = list((data / "formats/mat").iterdir())
    assert len(paths) == 12
    for path in paths:
        expected = (
            [[np.sqrt(2), np.e, np.pi]]
            if "struct" in path.name
            else matrix
            if "matrix" in path.name
            else [theta]
        )
        variable = {"variable": "theta"} if "multi" in path.name else {}
        np.testing.assert_allclose(channels_of(study, path, **variable), expected, err_msg=path.name)


def labels_of(settings, most):
    """The layout, and the labels of the segments of a few records."""
    entries = list(settings.entries.values())
    entries = entries[:: len(entries) // most or 1][:most]
    facts = {entry.name: api.survey(entry, settings.archive, settings.segments) for entry in entries}
    layout, skipped = api.choose_layout(facts, settings.archive, settings.segments)
    assert not skipped
    labels = Counter()
    for entry in entries:
        for batch in api.cut(entry, settings.archive, settings.segments, layout):
            assert batch.signals.shape[1:] == (len(layout.channels), layout.samples)
            assert np.isfinite(batch.signals).all()
            labels.update(
                api.label_segments(entry, facts[entry.name], settings.archive, layout, batch.starts)
            )
    return layout, labels


@pytest.mark.parametrize(
    ("name", "most", "shape", "classes"),
    [
        ("apnea-ecg", 1, (1, 600), {"apnea", "normal"}),
        ("cinc2016", 6, (1, 1000), {"normal", "abnormal"}),
        ("circor", 12, (1, 800), {"absent", "present"}),
        ("eegmat", 3, (19, 1250), {"rest", "arithmetic"}),
        ("mitdb", 2, (1, 135), {"N", "S", "V"}),
        ("cinc2017", 30, (1, 9000), {"N", "A", "O", "~"}),
        ("slpdb", 2, (1, 540), {"wake", "REM", "NREM"}),
    ],
)
def test_examples(study, data, name, most, shape, classes):
    tables = tomllib.loads((EXAMPLES / f"{name}.toml").read_text())
    layout, labels = labels_of(study(tables["segments"], **tables["archive"] | {"root": data / name}), most)
    assert (len(layout.channels), layout.samples) == shape
    assert set(labels) - {None} == classes


@pytest.mark.parametrize(
    ("name", "rate", "records", "subjects", "channels", "labels"),
    [
        ("apnea-ecg", None, 35, 0, 1, {"A", "N"}),
        ("bonn", 173.61, 500, 0, 1, {"A_Z", "E_S"}),
        ("cinc2016", None, 60, 0, 1, {"-1", "1"}),
        ("cinc2017", 300, 2499, 0, 1, {"N"}),
        ("circor", None, 231, 68, 1, {"Present", "Absent"}),
        ("dreams-spindles", None, 8, 8, 1, {"event", "other"}),
        ("eegmat", None, 16, 8, 19, {"1", "2"}),
        ("gudb", 250, 229, 25, 1, {"hand_bike"}),
        ("mitdb", None, 22, 0, 1, {"N", "S", "V"}),
        ("slpdb", None, 18, 16, 1, {"W", "R", "1", "2", "3", "4"}),
        ("ssvep", None, 8, 4, 8, {"1", "2", "3", "4"}),
        ("tilt", None, 7, 7, 1, {"Stand up", "Conclude slow tilt up"}),
    ],
)
@pytest.mark.long
def test_proposed_studies(study, data, name, rate, records, subjects, channels, labels):
    text = api.describe_folder(str(data / name), rate)
    tables = tomllib.loads(text)
    settings = study(tables["segments"], **tables["archive"])
    assert len(settings.entries) == records
    assert len({entry.columns.get("subject") for entry in settings.entries.values()} - {None}) == subjects
    layout, found = labels_of(settings, 5)
    assert (len(layout.channels), labels - set(found)) == (channels, set())
    assert "# Tried on 6 of" in text


@pytest.mark.parametrize(
    "name",
    [
        "Analyzer_nV_Export.vhdr",
        "test_NO.vhdr",
        "MB0400FU.EEG",
        "MB0400FU.EDF",
        "*.lay",
        "*2021.set",
        "*chanloc.set",
    ],
)
def test_vendors_files_against_mne(study, data, name):
    import mne

    (path,) = (data / "formats/vendors").glob(name)
    raw = (mne.io.read_raw_nihon if name.endswith("EEG") else mne.io.read_raw)(path, verbose="error")
    facts = study(root=path.parent, files=path.name, events={}).facts()[path.stem]
    assert [channel.name for channel in facts.channels] == raw.ch_names
    volts = [[{"uV": 1e-6, "mV": 1e-3, "": 1}[channel.unit]] for channel in facts.channels]
    np.testing.assert_allclose(
        np.multiply(channels_of(study, path), volts), raw.get_data(), rtol=1e-6, atol=1e-10
    )
    theirs = [
        (round(each["onset"], 3), each["description"])
        for each in raw.annotations
        if each["description"] != "boundary"
    ]
    if name == "MB0400FU.EDF":  # MNE takes these onsets for texts, and has them right from the .EEG
        theirs = [(0, "Segment: REC START ALLE EEG"), (1.14, "A1+A2 OFF")]
    assert [(round(onset, 3), label) for onset, _, label in facts.events] == theirs
    assert not re.search(rb"No_Name|NOV|1997|201[489]", replace(facts, content="").encode())


def test_fieldtrip_against_mne(study, data):
    import mne

    path = data / "formats/vendors/fieldtrip_raw_v7.mat"
    with mne.use_log_level("error"):
        raw = mne.io.read_raw_fieldtrip(path, None)
    assert [
        name for name, _, _ in study(root=path.parent, files=path.name).channels(path.stem)
    ] == raw.ch_names
    np.testing.assert_allclose(channels_of(study, path), raw.get_data())


def test_eegmat_saved_in_other_ways_gives_the_same_bipolar_cubes(study, data, tmp_path):
    import mne

    raw = mne.io.read_raw_edf(data / "eegmat/Subject00_2.edf", verbose="error").crop(
        0, 20, include_tmax=False
    )
    names = [name.removeprefix("EEG ") for name in raw.ch_names[:19]]
    values = 1e6 * raw.get_data()
    newer = [{"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}.get(name, name) for name in names]
    copies = {
        "a.edf": ([f"EEG {name.upper()}-REF" for name in names], values[:19]),
        "b.vhdr": ([f"EEG {name}-LE" for name in names], values[:19] - values[19] / 2),
        "c.set": (newer, values[:19] - values[:19].mean(axis=0)),
        "sub-01/eeg/sub-01_task-sums_eeg.vhdr": (newer, values[:19] - values[19] / 2),
    }
    segments = {"seconds": 10, "montage": "bipolar"}
    transform = partial(tfpipe.transform, sample_rate=500, kind="stft")
    expected = transform(study(segments, data / "eegmat", files="Subject00_2.edf").cut("Subject00_2")[1][:2])
    for seed, (name, (labels, samples)) in enumerate(copies.items()):
        order = np.random.default_rng(seed).permutation(19)
        exports.save(tmp_path / name, [labels[place] for place in order], samples[order], 500)
        found = transform(study(segments).cut(name.rpartition(".")[0])[1])
        np.testing.assert_allclose(found, expected, atol=1e-4 * float(expected.max()))


def test_the_heart_sound_example_fits_the_whole_challenge(study, write):
    for folder, name in (("training-a", "a0001"), ("training-b", "b0001"), ("validation", "a0001")):
        write(f"{folder}/{name}.hea", f"{name} 0 2000\n")
        write(f"{folder}/REFERENCE.csv", f"{name},1\n")
    archive = tomllib.loads((EXAMPLES / "cinc2016.toml").read_text())["archive"]
    write("training-a/a0002.hea", "a0002 0 2000\n")
    write("training-a/REFERENCE.csv", "a0001,1\na0002,-1\n")
    entries = study(**{key: value for key, value in archive.items() if key != "root"}).entries
    assert {name: entry.columns["label"] for name, entry in entries.items()} == {
        "training-a/a0001": "abnormal",
        "training-a/a0002": "normal",
    }


def example(study, name, root):
    tables = tomllib.loads((EXAMPLES / f"{name}.toml").read_text())
    return study(tables["segments"], **tables["archive"] | {"root": root})


@pytest.mark.long
def test_the_beat_example_gives_each_beat_the_class_of_its_annotation(study, data):
    import wfdb

    settings = example(study, "mitdb", data / "mitdb")
    class_of = {code: name for name, codes in settings.archive.classes.items() for code in codes}
    for name in ("114", "201", "223"):
        starts, _, labels = settings.cut(name)
        marks = wfdb.rdann(str(data / "mitdb" / name), "atr")
        nearest = np.abs(marks.sample / 360 - starts[:, None] - settings.segments.before).argmin(axis=1)
        assert labels == [class_of.get(marks.symbol[index]) for index in nearest]


@pytest.mark.long
def test_the_sleep_example_reads_every_night_of_16_men(study, data):
    settings = example(study, "slpdb", data / "slpdb")
    assert len(settings.facts()) == 18
    assert len({entry.columns["subject"] for entry in settings.entries.values()}) == 16


def test_the_beat_example_fits_the_whole_database(study, write, tmp_path):
    for name in ("101", "102", "201", "202", "x_mitdb/x_108"):
        write(f"{name}.hea", f"{name} 0 360\n")
    entries = example(study, "mitdb", tmp_path).entries
    subjects = {name: entry.columns["subject"] for name, entry in entries.items()}
    assert subjects == {"101": "101", "201": "201", "202": "201"}


@pytest.mark.parametrize(
    ("root", "folder", "tables"),
    [
        ("", "training/A00", {"training/REFERENCE-v3.csv": "A00/", "REFERENCE-v3.csv": ""}),
        ("", "training/A00", {"training/REFERENCE-v3.csv": "A00/"}),
        ("training", "training/A00", {"training/REFERENCE-v3.csv": "A00/", "REFERENCE-v3.csv": ""}),
        ("", "training2017", {"REFERENCE-v3.csv": ""}),
        ("training2017", "training2017", {"REFERENCE-v3.csv": ""}),
        ("training2017", "training2017", {"training2017/REFERENCE-v3.csv": ""}),
    ],
)
def test_the_rhythm_example_fits_the_whole_challenge(study, write, tmp_path, root, folder, tables):
    for name in (f"{folder}/A00001", f"{folder}/A00002", "validation/A00001"):
        write(f"{name}.mat")
        write(f"{name}.hea")
    write(f"{folder}/REFERENCE.csv", "A00001,O\nA00002,O\n")
    for path, prefix in tables.items():
        write(path, f"{prefix}A00001,N\n{prefix}A00002,~\n")
    entries = example(study, "cinc2017", tmp_path / root).entries
    assert [entry.columns["label"] for entry in entries.values()] == ["N", "~"]
