"""The functions on data in memory."""

import json
import subprocess
import sys

import mne
import numpy as np
import pandas as pd
import pytest
import xarray

import tfpipe
from tests import exports, simulated
from tfpipe import InputError

RATE, NAMES = 64, ["C3", "O1"]
Y, SUBJECTS = np.tile(["A", "a"], 12), np.repeat([9, 10, 11, 12], 6)
X = exports.noise(24 * 2, 128).reshape(24, 2, 128)
X[Y == "a", 1] += 14 * np.sin(np.arange(128))
QUICK = {"representation": "psd", "reducer": "spectrum", "classifier": "ridge"}


def epochs_of(values, names=NAMES):
    events = np.column_stack(
        [200 * np.arange(len(values)), np.zeros(len(values), int), np.arange(len(values)) % 2 + 1]
    )
    info = mne.create_info(names, RATE, "eeg")
    return mne.EpochsArray(values * 1e-6, info, events, -0.5, {"A": 1, "a": 2}, verbose="error")


def test_compare_gives_the_scores_of_run_with_the_default_study(tmp_path, scheduler):
    from distributed import Client

    labels = np.where(Y == "A", "rest", "task")
    for place, (values, label, subject) in enumerate(zip(X, labels, SUBJECTS, strict=True)):
        np.save(tmp_path / f"{place:02}_{subject}_{label}.npy", values)
    study = {
        "archive": {"root": tmp_path, "files": ("*_{subject}_{label}.npy",), "sample_rate": np.float64(RATE)}
    }
    with Client(scheduler, set_as_default=False) as client:
        summary = tfpipe.run(study, client=client, out=tmp_path / "out", settle=0)
        assert client.submit(abs, -1).result() == 1
    result = tfpipe.compare(X, labels, RATE, SUBJECTS)
    pd.testing.assert_frame_equal(result.results, pd.read_csv(tmp_path / "out/results.csv"), atol=1e-4)
    theirs = pd.read_csv(tmp_path / "out/predictions.csv")
    np.testing.assert_allclose(
        result.predictions[["fold", "score_task"]], theirs[["fold", "score_task"]], atol=1e-4
    )
    assert 0.5 < result.summary["nested"]["accuracy"] == summary["nested"]["accuracy"]
    of_files = tfpipe.predict(tmp_path / "out/model.tfpipe", sorted(tmp_path.glob("*.npy")))
    for model in (result.model, tfpipe.load_model(tmp_path / "out/model.tfpipe")):
        np.testing.assert_allclose(model.predict_proba(X)[:, 1], of_files["score_task"], atol=1e-4)
    assert "<td" in summary._repr_html_()
    assert "nested" in result._repr_html_()


def test_a_model_of_epochs_keeps_names_units_and_conditioning(tmp_path):
    result = tfpipe.compare(
        epochs_of(X), subjects=SUBJECTS, methods=QUICK, segments={"bandpass": (2, 15), "resample": 32}
    )
    result.model.save(tmp_path / "m.tfpipe")
    model, expected = tfpipe.load_model(tmp_path / "m.tfpipe"), result.model.predict_proba(epochs_of(X))
    assert (model.classes_.tolist(), model.channels) == (["A", "a"], NAMES)
    for given in (X * 1e-6, epochs_of(X[:, ::-1], ["EEG O1-REF", "C3"])):
        np.testing.assert_allclose(model.predict_proba(given), expected, atol=1e-5)
    exports.edf(tmp_path / "new.edf", NAMES, X[3], RATE)
    np.testing.assert_allclose(
        tfpipe.predict(tmp_path / "m.tfpipe", tmp_path / "new.edf").filter(like="score_"),
        expected[3:4],
        atol=1e-3,
    )
    with pytest.warns(UserWarning, match="unlike anything in training"):
        model.predict(X)


def test_labels_come_back_in_their_own_type(tmp_path):
    for labels in (np.where(Y == "A", 10, 2), Y == "A"):
        tfpipe.compare(X[:, 1], pd.Series(labels), RATE, methods=QUICK).model.save(tmp_path / "m.tfpipe")
        found = tfpipe.load_model(tmp_path / "m.tfpipe").predict(X[:, 1])
        assert (found.dtype, np.mean(found == labels) > 0.8) == (labels.dtype, True)


def test_subjects_and_labels_stay_as_they_were_given():
    subjects = np.repeat(["NA", "ab", "AB", " 007"], 6)
    labels = np.where(Y == "A", 10, 2)
    result = tfpipe.compare(X, labels, RATE, subjects, methods=QUICK)
    table = result.predictions.sort_values("segment")
    assert table.groupby("subject")["fold"].unique().map(len).to_dict() == dict.fromkeys(subjects, 1)
    assert table["fold"].nunique() == result.summary.subjects == 4
    assert table["subject"].tolist() == subjects.tolist()
    assert table["label"].tolist() == labels.tolist()
    assert table["predicted"].dtype == labels.dtype


def test_segments_without_subjects_get_advice_that_fits_a_program():
    warnings = tfpipe.compare(X, Y, RATE, methods=QUICK).summary.warnings
    assert [text for text in warnings if text.endswith("Give `subjects`.")]


def test_results_open_again_after_their_folder_has_moved(tmp_path):
    result = tfpipe.compare(X, Y == "A", RATE, SUBJECTS, methods=QUICK, out=tmp_path / "out")
    again = tfpipe.open_results((tmp_path / "out").rename(tmp_path / "moved"))
    assert again.summary == result.summary == json.loads((tmp_path / "moved/summary.json").read_text())
    assert again.summary.nested.accuracy == result.summary["nested"]["accuracy"]
    pd.testing.assert_frame_equal(again.results, result.results)
    assert again.predictions["label"].tolist() == (Y == "A").tolist()
    np.testing.assert_array_equal(again.model.predict_proba(X), result.model.predict_proba(X))
    assert len(again.store.select("psd")) == len(X)
    with pytest.raises(InputError, match=r"has no summary\.json"):
        tfpipe.open_results(tmp_path)


def test_a_model_with_context_scores_a_recording_in_memory_as_it_scores_its_file(tmp_path):
    simulated.nights(tmp_path, subjects=1, records=1, windows=20, channels=2, seed=1)
    path, samples = (
        simulated.PROJECT / "tests/formats/model-2-context.tfpipe",
        np.load(tmp_path / "archive/s00/night0.npy"),
    )
    expected = tfpipe.predict(path, tmp_path / "archive").filter(like="score_")
    for given in (pd.DataFrame(samples.T), samples.reshape(2, 20, -1).swapaxes(0, 1)):
        np.testing.assert_allclose(
            tfpipe.load_model(path).predict_proba(given, subjects="one"), expected, atol=1e-6
        )


@pytest.mark.parametrize("baseline", ["record", "subject"])
def test_a_model_with_context_is_told_whose_the_segments_are(tmp_path, baseline):
    methods = '[[methods]]\nrepresentation = "psd"\nreducer = "spectrum"\n'
    methods += 'context = "relative"\nclassifier = "lda"\n'
    tables = f'{simulated.NIGHTS}{methods}[evaluation]\nbaseline = "{baseline}"\n[report]\nexplain = 0\n'
    tfpipe.run(simulated.nights(tmp_path, 3, windows=20, study=tables), out=tmp_path, cluster=False, settle=0)
    expected = tfpipe.predict(tmp_path / "model.tfpipe", tmp_path / "archive")
    segments = np.vstack(
        [np.load(path).reshape(20, 1, -1) for path in sorted(tmp_path.glob("archive/*/*.npy"))]
    )
    mixed = np.argsort(expected["start"].to_numpy(), kind="stable")
    subjects, records = expected["record"].str.split("/", expand=True).to_numpy()[mixed].T
    model = tfpipe.load_model(tmp_path / "model.tfpipe")
    found = model.predict_proba(segments[mixed], subjects=subjects, records=records)
    np.testing.assert_allclose(found, expected.filter(like="score_").to_numpy()[mixed], atol=1e-5)
    assert model.explain(segments[mixed], 7, subjects=subjects, records=records).log_odds > 0
    with pytest.warns(UserWarning, match="Say whose they are"):
        assert not np.allclose(model.predict_proba(segments[mixed]), found, atol=0.1)


def test_an_operating_point_is_set_in_the_folds_and_kept_in_the_model():
    random = np.random.default_rng(0)
    labels = np.arange(900) % 3 == 0
    values = random.standard_normal((900, 64)) * (1 + 0.1 * labels[:, None])
    evaluation = {"positive": "True", "sensitivity": 0.9, "folds": 5}
    result = tfpipe.compare(values[:300], labels[:300], RATE, methods=QUICK, evaluation=evaluation)
    assert 0.83 < result.summary.nested["sensitivity"] < 0.97
    assert 0.83 < result.model.predict(values[300:])[labels[300:]].mean() < 0.97
    assert result.summary.nested["specificity"] < 0.6


def test_transform_takes_what_programs_hold():
    expected, times = tfpipe.transform(X[0], RATE).to_numpy(), np.arange(128) / RATE
    raw = exports.raw([*NAMES, "STI"], [*X[0] * 1e6, 0 * times], RATE, types=["eeg", "eeg", "stim"])
    table = pd.DataFrame(X[0].T, columns=NAMES)
    labelled = xarray.DataArray(X[0].T, {"time": times, "channel": NAMES})
    given = [
        (raw, None),
        (table, RATE),
        (table.set_index(pd.to_timedelta(times, "s")), None),
        (table.assign(time=times), None),
        (labelled, None),
    ]
    for signal, rate in given:
        found = tfpipe.transform(signal, rate, kind="stft")
        assert (found.dims, found["channel"].to_numpy().tolist()) == (("channel", "frequency", "time"), NAMES)
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    np.testing.assert_allclose(tfpipe.transform(table["C3"], RATE), expected[0])
    cubes = tfpipe.transform(epochs_of(X), "STFT")
    assert (cubes.dims[:2], cubes["label"].to_numpy().tolist(), bool(cubes["time"][0] < 0)) == (
        ("segment", "channel"),
        Y.tolist(),
        True,
    )
    units = {
        kind: tfpipe.transform(X[0, 0], RATE, kind)["frequency"].attrs["units"]
        for kind in ("cwt", "signal", "coupling")
    }
    assert units == {"cwt": "Hz", "signal": "1", "coupling": "1"}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tfpipe.run(X), "tfpipe.compare"),
        (lambda: tfpipe.run(epochs_of(X)), "tfpipe.compare"),
        (lambda: tfpipe.run({"archive": {}}, worker=2), "Did you mean 'workers'"),
        (lambda: tfpipe.run({"archive": {}}, workers="two"), "whole number"),
        (lambda: tfpipe.run({"archive": {}}, client="tcp://somewhere"), "distributed.Client"),
        (lambda: tfpipe.run({"archiv": {}}), "Did you mean 'archive'"),
        (lambda: tfpipe.predict("model.tfpipe", X), "load_model"),
        (lambda: tfpipe.load_model(None), "path"),
        (lambda: tfpipe.transform(X), "sample rate"),
        (lambda: tfpipe.transform(X, "fast"), "positive number"),
        (lambda: tfpipe.transform(epochs_of(X), 100), "is at 64 Hz"),
        (lambda: tfpipe.transform(pd.DataFrame({"a": [1.0], "who": ["x"]}), 1), "'who'"),
        (lambda: tfpipe.compare(X, Y), "sample_rate"),
        (lambda: tfpipe.compare(X, Y[1:], RATE), "24 segments"),
        (lambda: tfpipe.compare(X, Y, RATE, SUBJECTS[1:]), "subjects has the shape"),
        (lambda: tfpipe.compare(X, [None, *Y[1:]], RATE), "segment 0"),
        (lambda: tfpipe.compare(X, X[:, 0, 0], RATE), "continuous"),
        (lambda: tfpipe.compare(X, ["a"] * 24, RATE), "one class"),
        (lambda: tfpipe.compare([X[0], X[1, :, :5]], Y[:2], RATE), "differ in length"),
        (lambda: tfpipe.compare(np.where(X > 90, np.nan, X), Y, RATE), "NaN"),
        (lambda: tfpipe.compare(exports.raw(NAMES, X[0], RATE), Y), "one recording"),
        (lambda: tfpipe.compare(X, Y, RATE, method=QUICK), "unknown option 'method'"),
    ],
)
def test_wrong_arguments(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_a_script_needs_no_guard(tmp_path):
    simulated.archive(tmp_path, subjects=2)
    lines = [
        "import tfpipe",
        "print('started')",
        "print(tfpipe.ingest('study.toml', workers=1, settle=0)['computed'])",
    ]
    (tmp_path / "script.py").write_text("\n".join(lines))
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert (done.stdout.split(), done.stderr) == (["started", "8"], "")
