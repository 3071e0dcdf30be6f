"""Stored features, the modality, and what is refused before ingestion."""

import shutil
import tracemalloc
from collections import namedtuple

import numpy as np
import pytest

import tfpipe
from tests import hearts, simulated
from tests.simulated import ARCHIVE, NIGHTS, STFT
from tfpipe.cli import main
from tfpipe.core.cubes import ArrayCubes, Folding
from tfpipe.learn.reduce import REDUCERS, Request

POOLED = '[[methods]]\nreducer = "spectrum"\nscale = "power"\n'


def assert_features_are_those_of_the_cubes(folder, records):
    store = tfpipe.open_store(folder / "out/store.zarr")
    features, cubes = store.features("stft"), store.select("stft")
    assert features["record"].tolist() == cubes.record.values.tolist()
    assert features["record"].nunique() == records
    spectrum = features.filter(like="spectrum-")
    assert spectrum.columns[0].endswith(": ch1 0 Hz mean")
    np.testing.assert_allclose(spectrum, cubes.mean("time")[:, 0], rtol=1e-5)
    assert main(["store", "verify", str(folder / "out/store.zarr")]) == 0


def feature_chunks(folder):
    return sorted(path for path in (folder / "out/store.zarr/_tfpipe/features").rglob("*") if path.is_file())


def test_features_follow_their_cubes_through_a_stores_life(tmp_path, scheduler):
    study = simulated.archive(tmp_path, study=ARCHIVE + STFT)

    def ingest(more=POOLED):
        study.write_text(ARCHIVE + STFT + more)
        summary = simulated.ingest(study, scheduler)
        return summary["computed"], summary["features_computed"]

    assert ingest("") == (24, 0)
    assert ingest() == (0, 24)
    assert ingest() == (0, 0)
    simulated.write(tmp_path / "archive/fast/100_0.txt", simulated.signal("fast", 100))
    assert ingest() == (1, 1)
    assert_features_are_those_of_the_cubes(tmp_path, 25)

    simulated.write(tmp_path / "archive/fast/101_0.txt", simulated.signal("fast", 101))
    assert ingest("") == (1, 0)  # another study of the same store
    assert ingest() == (0, 1)
    simulated.write(tmp_path / "archive/slow/000_0.txt", simulated.signal("slow", 102))
    (tmp_path / "archive/fast/002_1.txt").unlink()
    assert ingest() == (1, 1)
    assert_features_are_those_of_the_cubes(tmp_path, 25)

    chunk = feature_chunks(tmp_path)[-1]
    chunk.write_bytes(chunk.read_bytes()[:-9])
    with pytest.raises(SystemExit, match="1"):
        main(["store", "verify", str(tmp_path / "out/store.zarr")])
    assert ingest() == (0, 2)
    assert_features_are_those_of_the_cubes(tmp_path, 25)


def test_a_removed_record_leaves_no_features_behind(tmp_path, scheduler):
    study = simulated.nights(tmp_path, subjects=2, study=NIGHTS + STFT + POOLED)
    simulated.ingest(study, scheduler)
    assert len(feature_chunks(tmp_path)) == 10
    shutil.rmtree(tmp_path / "archive/s00")
    simulated.ingest(study, scheduler)
    assert main(["store", "compact", str(tmp_path / "out/store.zarr")]) == 0
    assert len(feature_chunks(tmp_path)) == 5
    assert_features_are_those_of_the_cubes(tmp_path, 2)


def test_the_modality_is_found_said_kept_and_overruled(tmp_path, scheduler):
    for number in range(3):
        simulated.write(
            tmp_path / f"archive/a/{number}_0.txt",
            hearts.ecg(hearts.beat_times(10, 0.7 + number / 10, 0.02), 250, 10),
        )
    study, text = tmp_path / "study.toml", ARCHIVE.replace("= 64", "= 250")
    study.write_text(text)
    summary = simulated.ingest(study, scheduler)
    assert summary["modality"] == "ecg"
    assert "found to be ecg, from the signals" in summary["notes"][0]
    intervals = (
        tfpipe.open_store(tmp_path / "out/store.zarr").features("rhythm").filter(like="ch1 mean_interval")
    )
    np.testing.assert_allclose(np.exp(intervals.to_numpy()[:, 0]), [0.7, 0.8, 0.9], atol=0.02)
    for number in range(3, 9):
        simulated.write(
            tmp_path / f"archive/a/{number}_0.txt", np.random.default_rng(number).normal(size=2500)
        )
    assert [simulated.ingest(study, scheduler, out)["modality"] for out in ("out", "fresh")] == [
        "ecg",
        "other",
    ]
    study.write_text(text + 'modality = "EEG"')
    summary = simulated.ingest(study, scheduler, "told")
    assert (summary["modality"], summary["notes"]) == ("eeg", [])
    assert list(summary["settings"]["representations"]) == ["cwt", "coupling", "signal", "psd"]


WIDE = "[representations.stft]\nfreqs = {}\ntimes = {}\n[[methods]]\n"


@pytest.mark.parametrize(
    ("methods", "remedy"),
    [
        (WIDE.format(256, 64) + 'reducer = "none"', 'reducer = "profile"'),
        (
            WIDE.format(256, 64) + 'context = "segment+relative"\n[evaluation]\ntraining_mb = 5000',
            "training_mb = 440",
        ),
        (WIDE.format(4000, 8) + 'reducer = "pca2d"', r"`times` in \[representations.stft\]"),
        (WIDE.format(4000, 64) + 'reducer = "pca"', "`components`"),
    ],
)
def test_what_cannot_fit_into_a_worker_is_refused_before_any_cube(tmp_path, scheduler, methods, remedy):
    study = simulated.nights(tmp_path, subjects=2, windows=1000, channels=4, study=NIGHTS + methods)
    with pytest.raises(tfpipe.InputError, match=f"needs about .* GB in a worker, which has 2.0 GB.*{remedy}"):
        simulated.run(study, scheduler)
    assert tfpipe.open_store(tmp_path / "out/store.zarr").representations == []


@pytest.mark.parametrize(
    ("reducer", "shape"),
    [
        ("pca", (2600, 1, 50, 60)),
        ("pls", (2600, 1, 50, 60)),
        ("pca", (600, 1, 50, 60)),
        ("pca", (900, 1, 20, 40)),
        ("pca2d", (50, 2, 500, 4)),
    ],
)
def test_a_reducer_takes_at_least_what_is_estimated(reducer, shape):
    """So nothing is refused that would have worked."""
    cubes, entry = ArrayCubes(np.random.default_rng(0).random(shape, np.float32)), REDUCERS[reducer]
    folding, reduction = (
        Folding(np.arange(shape[0]) % 5, np.arange(shape[0]) % 2, 2),
        entry.options(components=3),
    )
    requests = [
        Request(tuple({0, 1, 2, 3, 4} - {fold}), np.ones((1, 1, 1), bool), [reduction]) for fold in range(5)
    ]
    tracemalloc.start()
    entry.engine.fit(cubes, folding, requests, True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert entry.engine.working_bytes(shape, reduction, 5, 2) < peak


def test_what_the_disk_cannot_hold_is_refused_and_the_estimate_is_near(tmp_path, scheduler, monkeypatch):
    study = simulated.nights(tmp_path, subjects=2, windows=1024, channels=4, study=NIGHTS + STFT + POOLED)
    monkeypatch.undo()  # chunks of the usual size
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(4e6))
        with pytest.raises(
            tfpipe.InputError, match=r"has 4 MB free.*representations.stft.*`step` in \[segments\] to 4 "
        ):
            simulated.ingest(study, scheduler)
    estimate = simulated.ingest(study, scheduler)["estimate"]["disk_mb"]
    taken = sum(path.stat().st_size for path in (tmp_path / "out/store.zarr").rglob("*") if path.is_file())
    assert estimate == pytest.approx(taken / 1e6, rel=0.2)
