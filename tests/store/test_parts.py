"""Catalogues in parts: a commit writes what it adds or changes, and readers see one table."""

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
from tfpipe.store import catalog, documents
from tfpipe.store.catalog import catalog_pieces, read_segments, read_state, unmerged
from tfpipe.store.writer import open_writer


def add(folder, name):
    simulated.write(folder / f"archive/{name}.txt", simulated.signal("slow", list(name.encode())))


def test_a_run_writes_only_the_parts_that_change(tmp_path, scheduler, monkeypatch):
    monkeypatch.setattr("tfpipe.workflow.ingest.update.CHEAP_BYTES", 0)
    study, store = simulated.archive(tmp_path, subjects=3), Folder(str(tmp_path / "out/store.zarr"))

    def parts():
        state = read_state(store)
        (files,) = state.studies.values()
        return state.group("stft").live_catalogs, files.catalogs

    ingest(study, scheduler)
    segments, files = parts()
    add(tmp_path, "fast/001_5")
    ingest(study, scheduler)
    assert [names[:-1] for names in parts()] == [segments, files]
    assert [len(catalog.read_catalog(store, names[-1])) for names in parts()] == [1, 1]
    assert_holds_the_archive(tmp_path)
    assert tfpipe.open_store(store.url).select("stft", record="fast/001_5").shape[0] == 1

    (tmp_path / "archive/fast/001_5.txt").unlink()
    ingest(study, scheduler)
    assert parts() == (segments, files)
    add(tmp_path, "fast/001_6")
    (tmp_path / "archive/fast/001_6.txt").rename(tmp_path / "archive/fast/001_5.txt")
    ingest(study, scheduler)  # the absent record is back, with another content
    assert (parts()[0][:-1], read_state(store).group("stft").absent) == (segments, 0)
    assert_holds_the_archive(tmp_path)

    assert read_state(store).format == 2
    assert main(["store", "compact", store.url]) == 0
    assert (read_state(store).format, *map(len, parts())) == (1, 1, 1)
    assert_holds_the_archive(tmp_path)


def test_many_small_commits_read_as_one_table(tmp_path, scheduler, monkeypatch):
    monkeypatch.setattr(catalog, "ROW_GROUP", 3)
    monkeypatch.setattr(documents, "COORDINATE_CHUNK", 7)
    ingest(simulated.archive(tmp_path, subjects=1), scheduler)
    store, random = Folder(str(tmp_path / "out/store.zarr")), np.random.default_rng(0)
    with open_writer(store) as writer:
        template = writer.catalogs["stft"]
        for names in random.permutation(24).astype(str).reshape(-1, 2):
            group, counts = writer.state.group("stft"), random.integers(1, 4, 2)
            records = np.repeat(names, counts)
            rows = template.iloc[[0] * len(records)].assign(record=records, start=np.arange(len(records)) / 2)
            rows = rows.assign(_row=group.rows + np.arange(len(rows)))
            writer.append({"stft": (group.model_copy(update={"rows": group.rows + len(rows)}), rows)})
        group, expected = writer.state.group("stft"), writer.catalogs["stft"].drop(columns="_absent")
    assert 2 < len(group.parts) < 12
    assert expected["record"].is_monotonic_increasing
    assert sorted(expected["_row"]) == list(range(group.live))
    pd.testing.assert_frame_equal(read_segments(store, group), expected)
    streamed = pd.concat(catalog_pieces(store, group, ["record", "_row"]), ignore_index=True)
    pd.testing.assert_frame_equal(streamed, expected[["record", "_row"]])
    plain = xarray.open_zarr(store.url, group="stft")
    for column in ("record", "start"):
        assert plain[column].values[expected["_row"]].tolist() == expected[column].tolist()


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
        files = documents.group_files(group, read_segments(store, group))
        assert all(map(store.exists, files))
        for key in filter(documents.is_metadata, files):
            ours, theirs = (json.loads(text) | {"attributes": {}} for text in (files[key], store.read(key)))
            assert ours == theirs or "consolidated_metadata" in ours
