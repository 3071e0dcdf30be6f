"""A bad channel is named, and the others stand in for it: in a comparison, and in a model."""

import shutil

import numpy as np
import pandas as pd
import pytest

import tfpipe
from tests import simulated
from tests.simulated import ARCHIVE, STFT
from tfpipe.cli import main

CHANNELS = 5
HARMS = {
    "flat": lambda values: 0 * values + 12,
    "clipped": lambda values: values.clip(-30, 30),
    "out of range": lambda values: 1000 * values,
}


def recording(label, seed, channel=0, fault=None):
    values = np.array([simulated.signal(label, [seed, number], 8, 0.7) for number in range(CHANNELS)])
    values *= [[1], [1], [1], [1], [50]]
    values[channel] = HARMS[fault](values[channel]) if fault else values[channel]
    return values.T


def cohort(folder, tables=""):
    for subject in range(6):
        for number, label in enumerate(("slow", "fast")):
            simulated.write(
                folder / f"archive/{label}/{subject}_0.txt", recording(label, 2 * subject + number)
            )
    (folder / "study.toml").write_text(
        ARCHIVE + "[segments]\nseconds = 2\n[evaluation]\nfolds = 3\n" + tables
    )
    return folder / "study.toml"


@pytest.fixture(
    scope="module", params=["", STFT + "[[methods]]\ncomponents = 4\n"], ids=["default", "on cubes"]
)
def model(request, tmp_path_factory, scheduler):
    folder = tmp_path_factory.mktemp("channels")
    assert simulated.run(cohort(folder, request.param), scheduler)["bad_channels"] == []
    return folder / "out/model.tfpipe"


@pytest.mark.parametrize(
    ("channel", "fault"), [*((c, "flat") for c in range(CHANNELS)), (1, "clipped"), (2, "out of range")]
)
def test_predictions_follow_the_other_channels(model, tmp_path, channel, fault):
    for number, label in enumerate(("slow", "fast")):
        simulated.write(tmp_path / f"{label}_0.txt", recording(label, 50 + number, channel, fault))
    table = tfpipe.predict(model, tmp_path)
    assert table["label"].tolist() == ["fast"] * 4 + ["slow"] * 4
    assert table["score_slow"][4:].min() - table["score_slow"][:4].max() > 0.5
    (warning,) = table.attrs["warnings"]
    assert f"ch{channel + 1} is {fault} in fast_0, slow_0" in warning


def test_a_recording_unlike_those_of_training_is_named(model, tmp_path):
    simulated.write(tmp_path / "usual_0.txt", recording("slow", 50))
    simulated.write(tmp_path / "amplified_0.txt", 12 * recording("slow", 51))
    simulated.write(tmp_path / "filtered_0.txt", np.cumsum(recording("slow", 52), axis=0))
    (warning,) = tfpipe.predict(model, tmp_path).attrs["warnings"]
    assert (
        "unlike anything in training, so their scores may mean nothing: amplified_0, filtered_0." in warning
    )


def test_a_run_keeps_reports_and_replaces_a_flat_channel_without_looking_at_the_test_fold(
    tmp_path, scheduler
):
    study, store = cohort(tmp_path), str(tmp_path / "out/store.zarr")
    for number, label in enumerate(("slow", "fast")):
        simulated.write(tmp_path / f"archive/{label}/0_0.txt", recording(label, number, 4, "flat"))
    summary = simulated.run(study, scheduler)
    assert summary["bad_channels"] == [
        {"record": f"{label}/0_0", "channel": "ch5", "fault": "flat", "segments": 4, "of": 4}
        for label in ("fast", "slow")
    ]
    assert "ch5 is flat in fast/0_0, slow/0_0" in summary["warnings"][0]
    assert "<h2>Bad channels</h2>" in (tmp_path / "out/report.html").read_text()
    before = pd.read_csv(tmp_path / "out/predictions.csv")
    own = before[before["subject"] == 0]
    assert (own["label"] == own["predicted"]).all()
    assert np.ptp(own["score_slow"]) > 0.5
    assert main(["store", "query", store, "--quality", "--channel", "ch5", "--out", f"{tmp_path}/q.csv"]) == 0
    quality = pd.read_csv(tmp_path / "q.csv")
    assert quality["quality"].tolist() == np.where(quality["subject"] == 0, "flat", "good").tolist()
    neighbour = before["subject"][(before["fold"] == own["fold"].iloc[0]) & (before["subject"] != 0)].iloc[0]
    for label in ("slow", "fast"):
        simulated.write(
            tmp_path / f"archive/{label}/{neighbour}_0.txt", 9 * recording(label, 70 + len(label))
        )
    simulated.run(study, scheduler)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/predictions.csv").loc[own.index], own)


def test_a_released_model_names_a_flat_channel_that_it_cannot_do_without(tmp_path):
    simulated.channels(tmp_path)
    values = np.loadtxt(tmp_path / "archive/slow/000_0.txt") * [1, 0, 1]
    shutil.rmtree(tmp_path / "archive")
    simulated.write(tmp_path / "archive/new_0.txt", values)
    table = tfpipe.predict(simulated.PROJECT / "tests/formats/model-1-default.tfpipe", tmp_path / "archive")
    assert "ch2 is flat in new_0. This model cannot do without" in table.attrs["warnings"][0]


@pytest.mark.parametrize(
    ("methods", "resident"),
    [
        ("", 0.2),
        (STFT + "[[methods]]\ncomponents = 4\nclassifier = 'lda'\n", 0.2),
        (STFT + "[[methods]]\ncomponents = 4\nclassifier = 'lda'\n", 0),
    ],
    ids=["default", "on cubes", "on cubes that are never loaded"],
)
def test_the_test_folds_and_the_model_treat_a_bad_channel_alike(
    tmp_path, scheduler, monkeypatch, methods, resident
):
    monkeypatch.setattr("tfpipe.workflow.cluster.placement.RESIDENT_SHARE", resident)
    study = cohort(tmp_path, methods)
    text = study.read_text().replace("folds = 3", 'scheme = "fixed"\nsplit_column = "set"')
    study.write_text(text.replace("[segments]", 'table = "sets.csv"\n[segments]'))
    (tmp_path / "sets.csv").write_text(
        "subject,set\n" + "".join(f"{n},{'test' if n > 3 else 'train'}\n" for n in range(6))
    )
    simulated.write(tmp_path / "archive/slow/0_0.txt", recording("slow", 0, 1, "flat"))
    simulated.write(tmp_path / "archive/fast/5_0.txt", recording("fast", 11, 2, "out of range"))
    simulated.run(study, scheduler)
    tested = pd.read_csv(tmp_path / "out/predictions.csv")
    scored = tfpipe.predict(tmp_path / "out/model.tfpipe", tmp_path / "archive")
    np.testing.assert_allclose(
        scored["score_fast"][scored["record"].isin(tested["record"])], tested["score_fast"], atol=1e-4
    )
    assert (tested["predicted"] == tested["label"]).all()


def test_a_flat_channel_is_not_pictured_as_the_place_where_the_classes_differ(tmp_path, scheduler):
    study = cohort(tmp_path, STFT + '[[methods]]\nreducer = "spectrum"\n')
    simulated.write(tmp_path / "archive/slow/0_0.txt", recording("slow", 0, 2, "flat"))
    (overview,) = simulated.steps(study, scheduler)["picture_data"].overviews
    slow, fast = overview.means.mean(axis=(2, 3))
    np.testing.assert_allclose(slow, fast, atol=0.5)
