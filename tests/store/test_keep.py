"""[store]: which cubes stay, and how exactly."""

import numpy as np
import pandas as pd
import pytest
import xarray

import tfpipe
from tests import simulated
from tests.simulated import ARCHIVE, STFT
from tfpipe.cli import main
from tfpipe.io.folder import Folder
from tfpipe.store.catalog import read_state

WINDOWS = ARCHIVE + "[segments]\nseconds = 2\n"
POOLED = WINDOWS + STFT + '[[methods]]\nreducer = "spectrum"\n[evaluation]\nfolds = 2\n'


@pytest.fixture(autouse=True)
def _small_chunks_and_waves():
    """These tests are of the ordinary ones."""


def run(folder, text, out="out", command=tfpipe.run, name="study", **options):
    if not (folder / "archive").exists():
        simulated.channels(folder)
    (folder / f"{name}.toml").write_text(text)
    return command(folder / f"{name}.toml", out=folder / out, cluster=False, settle=0, **options)


def ingest(folder, text, out="out", **options):
    return run(folder, text, out, tfpipe.ingest, **options)


def groups(summary):
    return read_state(Folder(summary.store)).groups


def test_the_default_is_rounded_and_what_a_study_declares_is_exact(tmp_path):
    exact = ingest(tmp_path, WINDOWS + '[store]\nprecision = "exact"\n', "exact")
    default = ingest(tmp_path, WINDOWS)
    declared = ingest(tmp_path, WINDOWS + "[representations.psd]\n", "declared")
    asked = ingest(tmp_path, WINDOWS + '[representations.psd]\n[store]\nprecision = "rounded"\n', "asked")
    psd = [tfpipe.open_store(each.store).select("psd").values for each in (exact, default, declared, asked)]
    signals = np.loadtxt(tmp_path / "archive/fast/000_0.txt").T
    np.testing.assert_array_equal(psd[0][0], tfpipe.transform(signals[:, :128], simulated.RATE, "psd"))
    np.testing.assert_array_equal(psd[2], psd[0])
    np.testing.assert_array_equal(psd[3], psd[1])
    assert 0.001 < np.abs(psd[1] / psd[0] - 1).max() < 0.004
    for name in groups(default):
        ours = tfpipe.open_store(default.store).select(name)
        np.testing.assert_array_equal(xarray.open_zarr(default.store, group=name)["cube"], ours)


def test_rounded_cubes_are_computed_again_for_a_study_that_wants_exact_ones_and_then_stay(tmp_path):
    ingest(tmp_path, WINDOWS)
    assert ingest(tmp_path, WINDOWS + '[store]\nprecision = "exact"\n').computed == 8
    again = ingest(tmp_path, WINDOWS)
    assert (again.computed, any(group.rounded for group in groups(again).values())) == (0, False)
    asked = ingest(tmp_path, WINDOWS + '[store]\nprecision = "rounded"\n')
    assert (asked.computed, all(group.rounded for group in groups(asked).values())) == (8, True)


def test_features_that_are_the_cubes_are_stored_once(tmp_path):
    store = tfpipe.open_store(ingest(tmp_path, WINDOWS).store)
    assert not (tmp_path / "out/store.zarr/_tfpipe/features/coupling").exists()
    features = store.features("coupling").filter(like="spectrum")
    np.testing.assert_array_equal(features, store.select("coupling").values.reshape(16, -1))


@pytest.mark.report
def test_without_cubes_a_run_has_the_same_results_explanation_and_model(tmp_path):
    whole = run(tmp_path, WINDOWS + "[report]\nexplain = 1\n", "whole")
    lean = run(tmp_path, WINDOWS + "[report]\nexplain = 1\n[store]\nkeep = []\n")
    assert [name for name, group in groups(lean).items() if group.has_cubes] == ["coupling"]
    assert (lean.model_id, lean.relevant_frequencies) == (whole.model_id, whole.relevant_frequencies)
    for name in ("results.csv", "predictions.csv", "importance.csv", "regions.csv"):
        assert (tmp_path / "out" / name).read_text() == (tmp_path / "whole" / name).read_text()
    assert any("keeps no cubes of cwt" in note for note in lean.notes)
    assert not (tmp_path / "out/store.zarr/_tfpipe/staging").exists()
    assert main(["store", "verify", lean.store]) == 0


def test_cubes_go_when_they_are_left_out_and_come_back_when_they_are_wanted(tmp_path, capsys):
    store = tfpipe.open_store(ingest(tmp_path, WINDOWS).store)
    cubes, features = store.select("cwt").values, store.features("cwt")
    lean = ingest(tmp_path, WINDOWS + '[store]\nkeep = "PSD"\n')
    assert lean.computed == 0
    assert sorted(path.parent.name for path in tmp_path.glob("out/store.zarr/*/cube")) == ["coupling", "psd"]
    assert "cube" not in xarray.open_zarr(lean.store, group="cwt")
    pd.testing.assert_frame_equal(store.features("cwt"), features)
    assert len(store.band_power("psd", {"alpha": (8, 13)})) == len(store.quality("cwt")) == 48
    with pytest.raises(tfpipe.InputError, match=r"only the features of 'cwt'.*`keep`"):
        store.select("cwt")
    assert main(["store", "info", lean.store]) == 0
    assert "not kept" in capsys.readouterr().out
    assert ingest(tmp_path, WINDOWS).computed == 8
    np.testing.assert_array_equal(store.select("cwt"), cubes)


def test_a_store_without_cubes_grows_shrinks_and_takes_another_pooling(tmp_path):
    lean = POOLED + "[store]\nkeep = []\n"
    ingest(tmp_path, lean)
    (tmp_path / "archive/slow/000_0.txt").rename(tmp_path / "archive/slow/009_0.txt")
    simulated.write(tmp_path / "archive/fast/001_0.txt", np.random.default_rng(0).normal(size=(256, 3)))
    changed, fresh = ingest(tmp_path, lean), ingest(tmp_path, POOLED, "fresh")
    assert changed.computed == 1
    pd.testing.assert_frame_equal(*(tfpipe.open_store(s.store).features("stft") for s in (changed, fresh)))
    assert run(tmp_path, lean.replace("spectrum", "tiles")).computed == 8


def test_cubes_that_a_method_or_another_study_needs_stay_with_a_note(tmp_path):
    lean = "[store]\nkeep = []\n"
    whole = run(tmp_path, POOLED.replace('"spectrum"', '"pca"\ncomponents = 2') + lean, "whole")
    assert any("reads those cubes whole" in note for note in whole.notes)
    store = ingest(tmp_path, POOLED, "theirs", name="theirs").store
    shared = ingest(tmp_path, POOLED + lean, store=store)
    assert any("stay, for the study theirs" in note for note in shared.notes)
    assert groups(whole)["stft"].has_cubes
    assert groups(shared)["stft"].has_cubes


def test_a_misspelt_name_is_refused(tmp_path):
    with pytest.raises(tfpipe.InputError, match=r"store.keep: .*'pds'.*psd"):
        ingest(tmp_path, WINDOWS + '[store]\nkeep = ["pds"]\n')
