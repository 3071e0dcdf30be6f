"""Shards: what tfpipe writes, zarr reads; and rows can be added anywhere within one."""

import tempfile

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from tfpipe.io.folder import Folder
from tfpipe.store import chunks
from tfpipe.store.chunks import Shard, blank_chunk_rows, read_rows
from tfpipe.store.documents import small_files
from tfpipe.store.layout import DamagedFile, Group, chunk_runs

SHAPE = (3, 5, 2)


def group_of(slab=(2, 5), shard_rows=3, rounded=False):
    return Group(
        name="g",
        recipe="",
        settings={},
        pattern="",
        attributes={"rows": "frequency"},
        channels=tuple("abc"),
        frequency=range(5),
        time=range(2),
        chunks=(4, *slab, 2),
        shard_rows=shard_rows,
        rounded=rounded,
    )


def add(store, group, values):
    rows = group.rows + np.arange(len(values))
    store.write(group.marker, b"")
    for within in chunk_runs(rows, group.shard_segments):
        shard = Shard(store, group, int(rows[within][0]))
        for run in chunk_runs(rows[within], group.chunks[0]):
            shard.add(values[within][run])
        shard.write()
    group = group.model_copy(update={"rows": group.rows + len(values)})
    for key, content in small_files(group).items():
        store.write(key, content, durable=False)
    return group


def noise(count):
    return np.random.default_rng(count).standard_normal((count, *SHAPE), np.float32)


@settings(max_examples=25, deadline=None)
@given(
    counts=st.lists(st.integers(1, 20), min_size=1, max_size=4),
    slab=st.sampled_from([(3, 5), (2, 5), (1, 2)]),
    shard_rows=st.integers(0, 3),
    rounded=st.booleans(),
)
def test_zarr_reads_the_rows_however_they_were_added(counts, slab, shard_rows, rounded):
    values = noise(sum(counts))
    with tempfile.TemporaryDirectory() as folder:
        store, group = Folder(folder), group_of(slab, shard_rows, rounded)
        for part in np.split(values, np.cumsum(counts)[:-1]):
            group = add(store, group, part)
        np.testing.assert_array_equal(zarr.open_array(f"{folder}/g/cube", mode="r")[:], values)
        np.testing.assert_array_equal(read_rows(store, group, np.arange(len(values))[::-1]), values[::-1])
        assert {f"g/cube/{key}" for key in (store / "g/cube").files()} == {
            "g/cube/zarr.json",
            *(key for key, _, _ in group.files()),
        }


def test_damage_costs_only_its_own_chunk_row(tmp_path):
    store, values = Folder(str(tmp_path)), noise(12)
    group = add(store, group_of(), values)
    shard = tmp_path / "g/cube/c/0/0/0/0"
    shard.write_bytes(shard.read_bytes()[:-9])
    with pytest.raises(DamagedFile, match="g/cube/c/0/0/0/0"):
        read_rows(store, group, np.arange(12))
    blank_chunk_rows(store, group, {2})
    values[8:] = np.nan
    np.testing.assert_array_equal(read_rows(store, group, np.arange(12)), values)


def test_a_reader_survives_a_shard_that_is_replaced_between_its_index_and_its_chunk(tmp_path, monkeypatch):
    store, values = Folder(str(tmp_path)), noise(8)
    group = add(store, group_of(), values[:5])
    read = chunks._read

    def overtaken(*arguments):
        index = read(*arguments)
        monkeypatch.setattr(chunks, "_read", read)
        add(store, group, values[5:])
        return index

    monkeypatch.setattr(chunks, "_read", overtaken)
    np.testing.assert_array_equal(read_rows(store, group, np.array([4])), values[4:5])
