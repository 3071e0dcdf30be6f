"""A catalogue has a row for each record, and readers see a row for each segment."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import xarray
from hypothesis import given
from hypothesis import strategies as st

import tfpipe
from tests import simulated
from tests.simulated import assert_holds_the_archive, ingest
from tfpipe.cli import main
from tfpipe.io.folder import Folder
from tfpipe.store import catalog, documents, parquet
from tfpipe.store.catalog import read_ranges, read_state, unmerged


def add(folder, name):
    simulated.write(folder / f"archive/{name}.txt", simulated.signal("slow", list(name.encode())))


def test_a_run_leaves_the_lists_of_other_records_alone(tmp_path, scheduler, monkeypatch):
    monkeypatch.setattr("tfpipe.workflow.ingest.update.CHEAP_BYTES", 0)
    study, store = simulated.archive(tmp_path, subjects=3), Folder(str(tmp_path / "out/store.zarr"))

    def parts():
        state = read_state(store)
        (files,) = state.studies.values()
        return set(read_ranges(store, state.group("stft"))["_list"]), files.catalogs

    ingest(study, scheduler)
    lists, files = parts()
    add(tmp_path, "fast/001_5")
    ingest(study, scheduler)
    (new_list,) = parts()[0] - lists
    assert (parts()[0] > lists, parts()[1][:-1]) == (True, files)
    assert [len(parquet.read_table(store, name)) for name in (new_list, parts()[1][-1])] == [1, 1]
    assert_holds_the_archive(tmp_path)
    assert tfpipe.open_store(store.url).select("stft", record="fast/001_5").shape[0] == 1

    (tmp_path / "archive/fast/001_5.txt").unlink()
    ingest(study, scheduler)
    add(tmp_path, "fast/001_6")
    (tmp_path / "archive/fast/001_6.txt").rename(tmp_path / "archive/fast/001_5.txt")
    ingest(study, scheduler)  # the absent record is back, with another content
    assert (new_list in parts()[0], read_state(store).group("stft").absent) == (False, 0)
    assert_holds_the_archive(tmp_path)


def test_compacting_leaves_no_segment_of_a_removed_record_in_any_list(tmp_path, scheduler):
    study, store = simulated.archive(tmp_path, subjects=3), tmp_path / "out/store.zarr"
    ingest(study, scheduler)
    (tmp_path / "archive/fast/001_0.txt").unlink()
    ingest(study, scheduler)
    assert main(["store", "compact", str(store)]) == 0
    tables = map(pd.read_parquet, store.glob("_tfpipe/catalogs/*"))
    assert sum(len(table) for table in tables if "_sketch" in table) == 11
    assert_holds_the_archive(tmp_path)


def test_many_commits_and_new_labels_read_as_one_fresh_store(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "ROW_GROUP", 3)
    monkeypatch.setattr(documents, "COORDINATE_CHUNK", 7)
    study = simulated.nights(tmp_path, subjects=4, windows=20, study=simulated.NIGHTS + simulated.STFT)
    hidden = {path: path.read_bytes() for path in sorted(tmp_path.glob("archive/*/*.npy"), reverse=True)}
    for path in hidden:
        path.unlink()
    for path, content in hidden.items():
        path.write_bytes(content)
        tfpipe.ingest(study, out=tmp_path / "out", cluster=False, settle=0)
    (tmp_path / "archive/s01/night1.csv").write_text("onset,duration,label\n3,5,odd\n")
    ours, fresh = (
        tfpipe.ingest(study, out=tmp_path / out, cluster=False, settle=0) for out in ("out", "fresh")
    )
    assert ours.computed == 0
    assert len(read_ranges(Folder(ours.store), read_state(Folder(ours.store)).group("stft"))) == 8
    expected = tfpipe.open_store(fresh.store).select("stft").load()
    assert expected.start[expected.label == "odd"].values.tolist() == [3, 4, 5, 6, 7]
    xarray.testing.assert_identical(tfpipe.open_store(ours.store).select("stft").load(), expected)
    plain = xarray.open_zarr(ours.store, group="stft")["cube"].load()
    plain = plain[np.argsort(plain.record.values, kind="stable")]
    np.testing.assert_array_equal(plain, expected)
    for column in ("record", "subject", "label", "start"):
        assert plain[column].values.tolist() == expected[column].values.tolist()


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=100))
def test_parts_stay_few_and_the_first_is_never_rewritten(commits):
    sizes = [1]
    for size in commits:
        kept = unmerged([*sizes, size])
        sizes[kept:] = [sum(sizes[kept:]) + size]
    assert sizes[0] == 1
    assert len(sizes) <= 2 + catalog.MERGED * np.log(1 + sum(sizes))


def test_the_metadata_is_what_zarr_wrote_for_the_release(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "formats/store-1-default.zip", tmp_path)
    store = Folder(str(tmp_path / "out/store.zarr"))
    for group in read_state(store).groups.values():
        files = documents.small_files(group)
        assert all(map(store.exists, [*files, *documents.coordinate_keys(group)]))
        for key in filter(documents.is_metadata, files):
            ours, theirs = (json.loads(text) | {"attributes": {}} for text in (files[key], store.read(key)))
            assert ours == theirs or "consolidated_metadata" in ours
