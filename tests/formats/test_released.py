"""What a release wrote opens, whole, in this one. Never rewrite these files: add a pair for a new format.

They were made by the study in the store's zip: from `simulated.archive`, and those that are called default
or harmonised from `simulated.channels`. The model with context is from `simulated.nights`. The store of
format 2 was filled by two runs, so that its catalogues have two parts. The stores of nights are default
studies of `nights` below, from which one recording has gone; that of format 3 keeps only some cubes.
"""

import itertools
import json
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import tfpipe
from tests import simulated
from tfpipe.cli import main
from tfpipe.io.folder import Folder
from tfpipe.model import file
from tfpipe.store import layout

HERE = Path(__file__).parent


def unpacked(folder, version):
    simulated.archive(folder, subjects=3)
    shutil.unpack_archive(HERE / f"store-{version}.zip", folder)
    return folder / "out/store.zarr"


@pytest.mark.parametrize("version", range(1, layout.FORMAT + 1))
def test_a_released_store_opens_and_takes_new_records(tmp_path, scheduler, version):
    store, expected = unpacked(tmp_path, version), np.load(tmp_path / "cubes.npy")
    np.testing.assert_array_equal(tfpipe.open_store(store).select("stft"), expected)
    np.testing.assert_array_equal(xarray.open_zarr(store, group="stft")["cube"], expected)
    assert main(["store", "verify", str(store)]) == 0
    simulated.write(tmp_path / "archive/slow/009_0.txt", simulated.signal("slow", 9))
    assert simulated.ingest(tmp_path / "study.toml", scheduler)["records"] == 13
    np.testing.assert_allclose(
        tfpipe.open_store(store).select("stft")[:12], expected, atol=1e-5 * expected.max()
    )


def nights(folder):
    study = simulated.nights(folder, subjects=3, windows=12, channels=2)
    (folder / "archive/s01/night0.npy").rename(folder / "gone.npy")
    return study


def ingest_here(study, out="out"):
    return tfpipe.ingest(study, out=study.parent / out, cluster=False, settle=0)


def assert_holds_what_it_held(folder, rows=slice(None)):
    store = tfpipe.open_store(folder / "out/store.zarr")
    with np.load(folder / "held.npz") as held:
        for name in ("psd", "signal"):
            plain = xarray.open_zarr(folder / "out/store.zarr", group=name)["cube"].load()
            plain = plain[np.argsort(plain.record.values, kind="stable")]
            for cubes in (store.select(name), plain[plain.record.values != ""]):
                np.testing.assert_array_equal(cubes[rows], held[name])
                for column in ("record", "start", "label"):
                    assert cubes[column].values[rows].tolist() == held[column].tolist()
        np.testing.assert_array_equal(store.features("cwt").filter(like=": ")[rows], held["features"])
    assert set(store.quality("cwt")["quality"]) == {"good"}


@pytest.mark.parametrize("version", range(2, layout.FORMAT + 1))
def test_a_released_store_of_events_opens_grows_and_still_has_its_absent_record(
    tmp_path, monkeypatch, version
):
    monkeypatch.setattr("tfpipe.workflow.ingest.reuse.KEPT_DAYS", 10**6)
    study = nights(tmp_path)
    shutil.unpack_archive(HERE / f"store-{version}-nights.zip", tmp_path)
    assert_holds_what_it_held(tmp_path)
    assert (ingest_here(study).computed, main(["store", "verify", str(tmp_path / "out/store.zarr")])) == (
        0,
        0,
    )
    assert_holds_what_it_held(tmp_path)
    (tmp_path / "gone.npy").rename(tmp_path / "archive/s02/night7.npy")
    np.save(tmp_path / "archive/s02/night8.npy", np.random.default_rng(0).normal(size=(2, 640)))
    summary = ingest_here(study)
    assert (summary.records, summary.computed) == (7, 1)
    assert main(["store", "compact", summary.store]) == 0
    assert_holds_what_it_held(tmp_path, slice(60))


def test_a_migration_that_dies_at_any_write_loses_nothing(tmp_path, monkeypatch):
    study, write = nights(tmp_path), Folder.write
    for dies_at in itertools.count(0, 3):
        shutil.rmtree(tmp_path / "out", ignore_errors=True)
        shutil.unpack_archive(HERE / "store-2-nights.zip", tmp_path)
        writes = itertools.count()

        def dying(*arguments, writes=writes, dies_at=dies_at, **options):
            if next(writes) >= dies_at:
                raise KeyboardInterrupt
            write(*arguments, **options)

        with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            patch.setattr(Folder, "write", dying)
            ingest_here(study)
            break
        assert_holds_what_it_held(tmp_path)
        assert ingest_here(study).computed == 0
    assert dies_at > 8
    assert (
        json.loads((tmp_path / "out/store.zarr/zarr.json").read_text())["attributes"]["tfpipe"]["format"] == 3
    )


def test_a_released_model_gives_the_scores_that_it_gave(tmp_path):
    simulated.archive(tmp_path, subjects=3)
    found = tfpipe.predict(HERE / "model-1.tfpipe", tmp_path / "archive")
    expected = pd.read_csv(HERE / "model-1.csv")
    pd.testing.assert_frame_equal(found.drop(columns="model"), expected, atol=1e-4, check_dtype=False)


def test_a_released_default_store_is_reused_and_keeps_its_groups(tmp_path, scheduler):
    simulated.channels(tmp_path)
    shutil.unpack_archive(HERE / "store-1-default.zip", tmp_path)
    store = tmp_path / "out/store.zarr"
    assert main(["store", "verify", str(store)]) == 0
    chunks = {path: path.stat().st_mtime_ns for path in store.glob("*/cube/c/*/*/*/*")}
    assert set(tfpipe.open_store(store).quality("cwt")["quality"]) == {"unknown"}
    assert simulated.run(tmp_path / "study.toml", scheduler)["computed"] == 8  # for psd alone
    assert len(chunks) >= 3
    assert chunks == {path: path.stat().st_mtime_ns for path in chunks}
    assert set(tfpipe.open_store(store).quality("psd")["quality"]) == {"good"}
    exact = (tmp_path / "study.toml").read_text() + '[store]\nprecision = "exact"\n'
    (tmp_path / "exact.toml").write_text(exact)
    simulated.ingest(tmp_path / "exact.toml", scheduler, "fresh")
    with np.load(tmp_path / "cubes.npz") as released:
        assert list(released) == ["coupling", "cwt", "signal"]
        for name, expected in released.items():
            np.testing.assert_array_equal(tfpipe.open_store(store).select(name), expected)
            np.testing.assert_array_equal(xarray.open_zarr(store, group=name)["cube"], expected)
            fresh = tfpipe.open_store(tmp_path / "fresh/store.zarr").select(name)
            np.testing.assert_allclose(fresh, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("version", range(1, file.FORMAT + 1))
def test_a_released_default_model_gives_the_scores_that_it_gave(tmp_path, version):
    simulated.channels(tmp_path, seed=1)
    found = tfpipe.predict(HERE / f"model-{version}-default.tfpipe", tmp_path / "archive")
    expected = pd.read_csv(HERE / f"model-{version}-default.csv")
    pd.testing.assert_frame_equal(found.drop(columns="model"), expected, atol=1e-4, check_dtype=False)


def test_a_released_model_with_context_gives_the_scores_that_it_gave(tmp_path):
    simulated.nights(tmp_path, subjects=2, windows=20, channels=2, seed=1)
    found = tfpipe.predict(HERE / "model-2-context.tfpipe", tmp_path / "archive")
    expected = pd.read_csv(HERE / "model-2-context.csv")
    pd.testing.assert_frame_equal(found.drop(columns="model"), expected, rtol=0.01, atol=0, check_dtype=False)


def test_a_released_model_that_harmonises_gives_the_scores_that_it_gave(tmp_path):
    simulated.channels(tmp_path, seed=1)
    found = tfpipe.predict(HERE / "model-3-harmonised.tfpipe", tmp_path / "archive", site="new")
    expected = pd.read_csv(HERE / "model-3-harmonised.csv")
    pd.testing.assert_frame_equal(found.drop(columns="model"), expected, atol=1e-4, check_dtype=False)
