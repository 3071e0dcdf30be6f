"""`tfpipe stationarity` from files to a report, and the parts in a method grid. Signals are simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA

import tfpipe
from tests import simulated
from tests.simulated import PROJECT
from tfpipe import InputError
from tfpipe.core.cubes import Folding
from tfpipe.study import Method
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.cluster.placement import Views

EXAMPLES = PROJECT / "examples"
ARCHIVE = """
[archive]
root = "signals"
files = "{label}/*.npy"
sample_rate = 100
[representations.stft]
freqs = 17
times = 8
"""
STUDY = ARCHIVE + '[stationarity]\nsurrogates = 19\nexport = ["signals", "representations"]\n'


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """70 records of two channels, which is more than one block. One class has a burst in its second."""
    folder, generator = tmp_path_factory.mktemp("split"), np.random.default_rng(0)
    signals = generator.normal(size=(70, 2, 400))
    signals[:35, 1, 180:240] += 6 * np.sin(np.arange(60))
    for number, own in enumerate(signals):
        path = folder / "signals" / ("burst" if number < 35 else "noise") / f"{number:02}.npy"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, own.T)
    (path.parent / "broken.npy").write_bytes(b"no array")
    return folder, signals, tfpipe.transform(signals, 100, freqs=17, times=8).to_numpy()


@pytest.fixture(scope="module")
def done(archive, command):
    return archive[0] / "out", command("stationarity", archive[0], STUDY)


def mean_weights(cubes):
    pca = PCA(32, svd_solver="full").fit(cubes.reshape(len(cubes), -1).astype(float))
    profile = (pca.explained_variance_ @ np.abs(pca.components_)).reshape(cubes.shape[1:]).mean(axis=-1)
    return profile / profile.max(axis=-1, keepdims=True)


def test_the_exported_parts_add_up_and_follow_the_weights(archive, done):
    (_, signals, cubes), (out, summary) = archive, done
    assert [item["record"] for item in summary["skipped"]] == ["noise/broken"]
    parts = xarray.open_zarr(out / "parts.zarr", consolidated=False).load()
    assert parts["record"].to_numpy()[[0, -1]].tolist() == ["burst/00", "noise/69"]
    assert_allclose(parts["signals"].sum("part"), [signals] * 3, atol=1e-5)
    assert_allclose(parts["representations"].sum("part"), [cubes] * 3, rtol=1e-3, atol=1e-6)
    weights = pd.read_csv(out / "weights.csv")["mean"].to_numpy().reshape(2, 17)
    assert_allclose(weights, mean_weights(cubes), atol=0.01)
    stationary = parts["representations"].sel(weighting="mean", part="stationary")
    assert_allclose(stationary, cubes * weights[..., None], rtol=1e-3, atol=1e-6)


def test_the_index_finds_the_channel_with_the_burst(done):
    indices = pd.read_csv(done[0] / "index.csv")
    assert len(indices) == 70 * 2 * 7
    means = indices.query("part == 'whole'").groupby(["label", "channel"])["index"].mean()
    assert means.pop(("burst", "ch2")) > 3
    assert_allclose(means, 1, atol=0.15)
    assert done[1]["index"][0]["index"] == pytest.approx(indices.query("part == 'whole'")["index"].mean())
    assert (done[0] / "report.html").read_text().count("<img") == 5


def test_distances_in_blocks_match_scipy(done):
    parts = xarray.open_zarr(done[0] / "parts.zarr", consolidated=False).load()
    table = pd.read_csv(done[0] / "distances.csv").dropna()
    assert len(table) == 2 * 6 * 3
    for row in table.to_dict("records"):
        values = parts[row["space"] + "s"].sel(weighting=row["weighting"], part=row["part"]).to_numpy()
        distances = cdist(*[values.reshape(70, -1)] * 2, "correlation") + 9 * np.eye(70)
        own = distances[np.ix_(parts["label"] == row["class"], parts["label"] == row["other"])]
        assert row["hausdorff"] == pytest.approx(max(own.min(0).max(), own.min(1).max()), abs=1e-4)


def test_a_rerun_keeps_sound_blocks_of_surrogates_and_mends_the_others(archive, done, command):
    before = (done[0] / "index.csv").read_text()
    folder = archive[0] / "again"
    summary = command("stationarity", archive[0], STUDY, out=folder, store=done[0] / "store.zarr")
    assert (summary["computed"], (folder / "index.csv").read_text()) == (0, before)
    (block,) = (folder / "surrogates").iterdir()
    block.write_bytes(block.read_bytes()[:100])
    command("stationarity", archive[0], STUDY, out=folder, store=done[0] / "store.zarr")
    written = block.stat().st_ino
    command("stationarity", archive[0], STUDY, out=folder, store=done[0] / "store.zarr")
    assert (block.stat().st_ino, (folder / "index.csv").read_text()) == (written, before)


def test_labels_are_not_needed(archive, command, tmp_path):
    study = ARCHIVE.replace("{label}", "*") + "[stationarity]\nper_class = 6\nsurrogates = 9\nexport = []"
    summary = command("stationarity", tmp_path, study, root=archive[0] / "signals")
    assert (summary["segments"], summary["distances"]) == (6, [])
    assert "no distances" in summary["warnings"][0]
    assert "no p can reach 0.05" in summary["warnings"][1]
    assert not (tmp_path / "out" / "parts.zarr").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('representation = "sftt"', "Did you mean 'stft'"),
        ('representation = "dwt"\n[representations.dwt]', "not a power density"),
        ("window_seconds = 3.5", "Give 0.08 to 3"),
    ],
)
def test_a_study_that_cannot_work_is_refused(archive, done, command, tmp_path, keys, message):
    places = {"root": archive[0] / "signals", "store": done[0] / "store.zarr"}
    with pytest.raises(InputError, match=message):
        command("stationarity", tmp_path, f"{ARCHIVE}[stationarity]\n{keys}", **places)


def test_a_parts_weights_come_from_the_training_folds_alone(archive, scheduler, tmp_path):
    folder, _, cubes = archive
    (tmp_path / "study.toml").write_text(ARCHIVE)
    ingested = simulated.steps(
        tmp_path / "study.toml", scheduler, command="stationarity", until="ingest", root=folder / "signals"
    )["ingest"]
    folding = Folding(np.arange(70) // 35, np.arange(70) % 2, 2)
    method = Method.parse({"representation": "stft", "part": "nonstationary", "scale": "power"}).inputs
    with Cluster(scheduler=scheduler) as cluster:
        views = Views(cluster, ingested.store, ingested.groups, ingested.segments.read(ingested.entries).rows)
        bursts, noise = views.part_weights(method, folding, [(0,), (1,)])
        seen = views.stored("stft", method, noise["stft"]).load().values
    assert_allclose(bursts["stft"], 1 - mean_weights(cubes[:35]), atol=0.01)
    assert_allclose(noise["stft"], 1 - mean_weights(cubes[35:]), atol=0.01)
    assert_allclose(seen.reshape(cubes.shape), cubes * noise["stft"][..., None], rtol=1e-3, atol=1e-6)


def test_parts_variability_and_the_stepwise_classifier_run_in_a_grid(archive, command, scheduler, tmp_path):
    methods = """
    [[methods]]
    part = ["stationary", "nonstationary"]
    scale = "magnitude"
    relevance = "variability"
    keep = 0.2
    reducer = "none"
    classifier = "stepwise"
    [evaluation]
    folds = 3
    nested = false
    """
    command("run", tmp_path, ARCHIVE + methods, root=archive[0] / "signals")
    results = pd.read_csv(tmp_path / "out" / "results.csv").set_index("part")
    assert results["accuracy"]["stationary"] > 0.95
    new = [archive[0] / "signals" / name for name in ("burst/00.npy", "noise/69.npy")]
    called = tfpipe.predict(tmp_path / "out" / "model.tfpipe", new, scheduler=scheduler)
    assert called["label"].tolist() == ["burst", "noise"]


def test_the_bonn_example_gives_the_table_and_the_distances(command, data, tmp_path):
    study = (EXAMPLES / "stationarity-bonn.toml").read_text().replace("*.txt", "*0.txt")
    summary = command("stationarity", tmp_path, study, root=data / "bonn")
    assert summary["classes"] == {"normal": 20, "interictal": 20, "ictal": 10}
    assert len(summary["index"]) == 7
    assert np.isfinite([row["hausdorff"] for row in summary["distances"]]).sum() == 2 * 7 * 6
