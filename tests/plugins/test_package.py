"""A package that registers through the entry-point group, installed apart from the tests' environment."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import tfpipe
from tests import simulated
from tests.cluster.support import Processes

STUDY = """
[archive]
root = "archive"
files = "{label}/{subject}.ward"
options.ward.gain = 0.5

[representations.coarse]
length = 16

[[methods]]
reducer = "spectrum"
classifier = "nearest_mean"
power = [1, 2]

[evaluation]
folds = 3
"""


def write(path, label, seed):
    path.parent.mkdir(parents=True, exist_ok=True)
    values = simulated.signal(label, seed, strength=1.5)
    path.write_bytes(np.r_[simulated.RATE, values].astype("<i2").tobytes())
    return values


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    source = shutil.copytree(Path(__file__).with_name("package"), folder / "source")
    install = ["pip", "install", "--quiet", "--no-index", "--no-build-isolation", "--target", folder / "lib"]
    subprocess.run([sys.executable, "-m", *install, source], check=True)
    return folder / "lib"


def test_a_plugin_serves_separate_workers_and_a_saved_model(site, tmp_path):
    for subject in range(6):
        for label in ("slow", "fast"):
            values = write(tmp_path / f"archive/{label}/{subject}.ward", label, [subject, len(label)])
    for label in ("slow", "fast"):
        write(tmp_path / f"new/{label}.ward", label, 99)
    (tmp_path / "study.toml").write_text(STUDY)
    with Processes(tmp_path, PYTHONPATH=site, PREFECT_API_URL="") as processes:
        _, address = processes.scheduler(PYTHONPATH="")
        for name in ("first", "second"):
            processes.worker(address, name, "--no-nanny")
        cluster = ["--scheduler", address]
        processes.finish("tfpipe", "run", "study.toml", "--out", "out", "--settle", 0, *cluster)
        processes.finish("tfpipe", "predict", "out/model.tfpipe", "new", "--out", "new.csv", *cluster)
        assert "NearestMean (plugin tfpipe-ward)" in processes.finish("tfpipe", "list")
        processes.worker(address, "bare", "--no-nanny", PYTHONPATH="")
        refused = processes.finish("tfpipe", "run", "study.toml", "--out", "again", *cluster, status=2)
    assert "worker bare" in refused
    assert "lacks the plugin tfpipe-ward" in refused
    assert "worker first" not in refused
    results = pd.read_csv(tmp_path / "out/results.csv")
    assert results[["power", "accuracy"]].values.tolist() == [[1, 1], [2, 1]]
    assert pd.read_csv(tmp_path / "new.csv")[["record", "label"]].values.tolist() == [
        ["fast"] * 2,
        ["slow"] * 2,
    ]
    stored = tfpipe.open_store(tmp_path / "out/store.zarr").select("coarse", record="fast/5", channel="Cz")
    expected = scipy.signal.spectrogram(0.5 * values, simulated.RATE, nperseg=16)[2]
    np.testing.assert_allclose(stored[0, 0], expected, rtol=1e-5)
    with pytest.raises(tfpipe.InputError, match=r"needs the format 'ward'\. Install the plugin tfpipe-ward"):
        tfpipe.predict(tmp_path / "out/model.tfpipe", tmp_path / "new")


def test_a_broken_plugin_is_named_and_spoils_nothing_else(site, tmp_path):
    broken = shutil.copytree(site, tmp_path / "lib", ignore=shutil.ignore_patterns("*.pyc"))
    (broken / "tfpipe_ward/__init__.py").write_text("import a_missing_library")
    command = [sys.executable, "-m", "tfpipe", "list"]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": str(broken)}, capture_output=True, text=True
    )
    assert (done.returncode, "kernel_ridge" in done.stdout) == (0, True)
    assert "The plugin ward cannot be loaded: ModuleNotFoundError" in done.stderr
