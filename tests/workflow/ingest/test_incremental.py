"""Whatever happens to the archive, the store holds what a fresh run would compute."""

import os
import shutil

import numpy as np
import pytest
import xarray
import zarr

import tfpipe
from tests import simulated
from tests.simulated import assert_holds_the_archive, ingest
from tfpipe.cli import main
from tfpipe.workflow.ingest import update as ingestion


def counts(summary):
    return summary["computed"], summary["reused"], len(summary["skipped"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("consolidated", [None, False])
def test_xarray_opens_the_cubes_and_a_second_run_computes_nothing(tmp_path, scheduler, consolidated):
    study = simulated.archive(tmp_path)
    assert counts(ingest(study, scheduler)) == (24, 0, 0)
    cubes = xarray.open_zarr(tmp_path / "out/store.zarr", group="stft", consolidated=consolidated)
    (cube,) = cubes.data_vars.values()
    assert (cube.dims, cube.shape, cube.dtype) == (
        ("segment", "channel", "frequency", "time"),
        (24, 1, 16, 12),
        "f4",
    )
    assert (cube.record.values[1], cube.subject.values[1], cube.start.values[1]) == ("fast/000_1", "000", 0)
    assert (cube.frequency.units, cube.time.units, float(cube.frequency[-1])) == ("Hz", "s", 32)
    assert_holds_the_archive(tmp_path)
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "out/store.zarr/stft").rglob("*")}
    assert counts(ingest(study, scheduler)) == (0, 24, 0)
    assert before == {path: path.stat().st_mtime_ns for path in before}


@pytest.mark.parametrize("cheap", [0, 2**30], ids=["dead rows stay", "dead rows are dropped"])
def test_adding_changing_removing_and_relabelling(tmp_path, scheduler, monkeypatch, cheap):
    monkeypatch.setattr(ingestion, "CHEAP_BYTES", cheap)
    study, archive = simulated.archive(tmp_path), tmp_path / "archive"

    def change_keeping_size_and_time():
        path = archive / "slow/001_0.txt"
        before = path.stat()
        path.write_text("".join(reversed(path.read_text().splitlines(True))))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    ingest(study, scheduler)
    for change, expected in [
        (lambda: simulated.write(archive / "fast/002_7.txt", simulated.signal("fast", 99)), (1, 24, 0)),
        (change_keeping_size_and_time, (1, 24, 0)),
        (lambda: (archive / "fast/000_0.txt").unlink(), (0, 24, 0)),
        (lambda: (archive / "slow/003_1.txt").rename(archive / "fast/003_9.txt"), (0, 24, 0)),
        (lambda: (archive / "slow/004_0.txt").touch(), (0, 24, 0)),
        (lambda: shutil.copy(archive / "slow/004_0.txt", archive / "slow/005_5.txt"), (1, 24, 0)),
    ]:
        change()
        assert counts(ingest(study, scheduler)) == expected
        assert_holds_the_archive(tmp_path)
    assert xarray.open_zarr(tmp_path / "out/store.zarr", group="stft").sizes["segment"] == (
        26 if cheap else 27
    )
    simulated.run(study, scheduler)
    simulated.run(study, scheduler, "fresh")
    assert simulated.results(study).equals(simulated.results(study, "fresh"))


def test_a_bad_file_is_skipped_with_its_reason_and_tried_again(tmp_path, scheduler):
    study, path = simulated.archive(tmp_path), tmp_path / "archive/slow/002_0.txt"
    ingest(study, scheduler)
    good = path.read_bytes()
    for content in (b"", b"\x00\x01\xff" * 99, b"5\n" * 256):
        path.write_bytes(content)
        summary = ingest(study, scheduler)
        assert (summary["records"], [item["record"] for item in summary["skipped"]]) == (23, ["slow/002_0"])
        assert not len(tfpipe.open_store(summary["store"]).select("stft", record="slow/002_0"))
    path.write_bytes(good)
    assert counts(ingest(study, scheduler)) == (0, 24, 0)


def test_a_setting_changed_and_changed_back_gives_no_stale_cubes(tmp_path, scheduler):
    study = simulated.archive(tmp_path)
    text = study.read_text()
    ingest(study, scheduler)
    study.write_text(text.replace("window_samples = 32", "window_samples = 16"))
    simulated.write(tmp_path / "archive/slow/000_0.txt", simulated.signal("mid", 7))
    assert counts(ingest(study, scheduler)) == (24, 0, 0)
    assert_holds_the_archive(tmp_path, window_samples=16)
    study.write_text(text)
    ingest(study, scheduler)
    assert_holds_the_archive(tmp_path)


def test_other_classes_or_another_representation_cost_only_what_is_new(tmp_path, scheduler):
    study = simulated.archive(tmp_path, labels=("slow", "fast", "mid"))
    ingest(study, scheduler)
    study.write_text(simulated.ARCHIVE + '[archive.classes]\na = "slow"\nb = "mid"\n' + simulated.STFT)
    summary = ingest(study, scheduler)
    assert (summary["records"], summary["computed"]) == (24, 0)
    study.write_text(simulated.ARCHIVE + simulated.STFT)
    assert counts(ingest(study, scheduler)) == (0, 36, 0)
    chunks = {path: path.stat().st_mtime_ns for path in (tmp_path / "out/store.zarr/stft/cube").rglob("*")}
    study.write_text(simulated.ARCHIVE + simulated.STFT + "[representations.cwt]\nfreqs = 4\n")
    ingest(study, scheduler)
    assert chunks == {path: path.stat().st_mtime_ns for path in chunks}


def test_an_unchanged_archive_is_not_opened(tmp_path, scheduler, monkeypatch):
    study = simulated.archive(tmp_path)
    ingest(study, scheduler)
    monkeypatch.setattr("tfpipe.workflow.ingest.workers.survey", None)
    monkeypatch.setattr("tfpipe.workflow.cluster.client.Cluster.submit", None)
    assert counts(ingest(study, scheduler)) == (0, 24, 0)


@pytest.mark.parametrize("cheap", [0, 2**30])
def test_after_compact_no_trace_of_a_removed_recording_is_on_disk(tmp_path, scheduler, monkeypatch, cheap):
    monkeypatch.setattr(ingestion, "CHEAP_BYTES", cheap)
    study, store = simulated.archive(tmp_path), tmp_path / "out/store.zarr"
    (tmp_path / "other.toml").write_text(simulated.ARCHIVE + "[representations.signal]\n")
    secret = tmp_path / "archive/slow/Zimmermann_0.txt"
    simulated.write(secret, simulated.signal("mid", 1))
    ingest(tmp_path / "other.toml", scheduler)
    ingest(study, scheduler)
    secret.unlink()
    ingest(study, scheduler)
    assert main(["store", "compact", str(store)]) == 0
    assert_holds_the_archive(tmp_path)
    for name in ("stft", "signal"):
        cube = xarray.open_zarr(store, group=name)["cube"]
        assert cube.sizes["segment"] == 24
        shards = zarr.open_array(store / name / "cube", mode="r").shards
        files = [path for path in (store / name / "cube").rglob("*") if path.is_file()]
        assert len(files) == -(-24 // shards[0]) + 1
    assert not [path for path in store.rglob("*") if path.is_file() and b"Zimmermann" in path.read_bytes()]
    assert np.isfinite(cube).all()


def test_a_folder_of_other_files_is_never_taken_for_a_store(tmp_path, scheduler):
    study = simulated.archive(tmp_path)
    with pytest.raises(tfpipe.InputError, match="holds other files"):
        ingest(study, scheduler, store=tmp_path / "archive")
    assert sorted(path.name for path in (tmp_path / "archive").iterdir()) == ["fast", "slow"]


def test_a_record_whose_cube_overflows_is_skipped_alone(tmp_path, scheduler):
    study, path = simulated.archive(tmp_path), tmp_path / "archive/slow/002_0.txt"
    simulated.write(path, 1e25 * simulated.signal("slow", 77))
    (skipped,) = ingest(study, scheduler)["skipped"]
    assert (skipped["record"], "overflows" in skipped["reason"]) == ("slow/002_0", True)
    path.unlink()
    assert_holds_the_archive(tmp_path)
