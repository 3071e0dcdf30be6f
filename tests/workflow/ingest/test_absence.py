"""Absence is not deletion, a store keeps its layout, and studies can share a store."""

import errno
import shutil
import time

import pytest

import tfpipe
from tests import simulated
from tests.mishaps import failing
from tests.simulated import ARCHIVE, STFT, assert_holds_the_archive, ingest
from tfpipe.cli import main


def records(folder, name="stft"):
    return set(tfpipe.open_store(folder / "out/store.zarr").select(name).record.values)


def everything(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_records_that_go_are_named_and_cost_nothing_when_they_return(tmp_path, scheduler):
    study = simulated.archive(tmp_path)
    ingest(study, scheduler)
    (tmp_path / "archive/fast").rename(tmp_path / "away")
    summary = ingest(study, scheduler)
    assert (summary["records"], summary["removed"], len(summary["absent"])) == (12, 12, 12)
    assert "gone or cannot be used (12): fast/000_0" in summary["warnings"][0]
    assert_holds_the_archive(tmp_path)
    simulated.write(tmp_path / "archive/slow/000_0.txt", simulated.signal("slow", 77))  # so that it compacts
    summary = ingest(study, scheduler)
    assert (summary["computed"], summary["removed"], summary["warnings"]) == (1, 0, [])
    assert "still absent (12)" in summary["notes"][0]
    (tmp_path / "away").rename(tmp_path / "archive/fast")
    summary = ingest(study, scheduler)
    assert (summary["records"], summary["computed"], summary["absent"]) == (24, 0, [])
    assert_holds_the_archive(tmp_path)


@pytest.mark.parametrize(("days", "compact", "computed"), [(29, False, 0), (31, False, 1), (0, True, 1)])
def test_cubes_stay_for_thirty_days_or_until_compaction(
    tmp_path, scheduler, monkeypatch, days, compact, computed
):
    study, path, now = simulated.archive(tmp_path), tmp_path / "archive/fast/000_0.txt", time.time()
    ingest(study, scheduler)
    path.rename(tmp_path / "away")
    ingest(study, scheduler)
    if compact:
        assert main(["store", "compact", str(tmp_path / "out/store.zarr")]) == 0
    with monkeypatch.context() as patch:
        patch.setattr(
            "tfpipe.workflow.ingest.reuse.time", type("later", (), {"time": lambda: now + days * 86400})
        )
        assert len(ingest(study, scheduler)["absent"]) == 1 - computed
    (tmp_path / "away").rename(path)
    assert ingest(study, scheduler)["computed"] == computed
    assert_holds_the_archive(tmp_path)


@pytest.mark.parametrize("drift", ["length", "channels"])
def test_new_files_do_not_change_the_layout_until_the_study_changes(tmp_path, scheduler, drift):
    study = simulated.archive(tmp_path, subjects=2)
    before = ingest(study, scheduler)["layout"]
    for number in range(9):
        values = simulated.signal("slow", number, 6)
        other = values if drift == "length" else values.reshape(-1, 1)[:256] * [1, -2]
        simulated.write(tmp_path / f"archive/slow/9{number}_0.txt", other)
    for computed in (9, 0):
        summary = ingest(study, scheduler)
        assert (summary["layout"], summary["computed"], summary["removed"]) == (before, computed, 0)
        assert "drifted from the store's layout" in summary["warnings"][0]
    assert ingest(study, scheduler, "fresh")["layout"] != before
    study.write_text(study.read_text() + "[segments]\nlength = 3\n")
    assert ingest(study, scheduler)["layout"]["samples"] == 192


def test_studies_with_other_exclusions_keep_each_others_records(tmp_path, scheduler):
    study, store = simulated.archive(tmp_path), tmp_path / "out/store.zarr"
    other = tmp_path / "other.toml"
    other.write_text(ARCHIVE + 'exclude = "000_*"\n' + STFT + "[representations.signal]\n")
    ingest(study, scheduler)
    ingest(other, scheduler, "other", store=store)
    for path, out, count in [(study, "out", 24), (other, "other", 20)] * 2:
        summary = ingest(path, scheduler, out, store=store)
        assert (summary["records"], summary["computed"], summary["removed"]) == (count, 0, 0)
        assert_holds_the_archive(tmp_path)
    study.write_text(ARCHIVE + 'exclude = "000_*"\n' + STFT)  # now nobody wants them
    assert ingest(study, scheduler)["removed"] == 4
    assert len(records(tmp_path)) == 20


def test_studies_with_other_segments_do_not_make_each_other_read_again(tmp_path, scheduler, monkeypatch):
    study, store, other = simulated.archive(tmp_path), tmp_path / "out/store.zarr", tmp_path / "other.toml"
    other.write_text(ARCHIVE + "[segments]\nseconds = 2\n[representations.signal]\n")
    ingest(study, scheduler)
    ingest(other, scheduler, store=store)
    with monkeypatch.context() as patch:
        patch.setattr("tfpipe.workflow.cluster.client.Cluster.submit", None)
        assert [ingest(path, scheduler)["computed"] for path in (study, other, study)] == [0, 0, 0]
    other.write_text(ARCHIVE + "[segments]\nseconds = 2\n" + STFT)
    assert "replaces stft, which the study study computed" in ingest(other, scheduler)["warnings"][0]


@pytest.mark.parametrize("lasting", [False, True], ids=["once", "all night"])
@pytest.mark.parametrize("number", [errno.EIO, errno.ESTALE])
@pytest.mark.parametrize(
    "victim", [".parquet", "store.zarr/zarr.json", "/archive", "/archive/fast", "0_0.txt"]
)
def test_an_io_error_is_neither_absence_nor_damage(tmp_path, scheduler, victim, number, lasting):
    study, failed = simulated.archive(tmp_path, subjects=2), []
    ingest(study, scheduler)

    def should_fail(call, path):
        if path.endswith(victim) and (lasting or (call, path) not in failed):
            failed.append((call, path))
            return True
        return False

    with failing(should_fail, number):
        if lasting and victim not in ("/archive/fast", "0_0.txt"):
            with pytest.raises(OSError, match=rf"Errno {number}"):
                ingest(study, scheduler)
        else:
            skipped = ingest(study, scheduler)["skipped"]
            assert bool(skipped) == lasting
            assert all("cannot be read" in item["reason"] for item in skipped)
    assert failed
    assert ingest(study, scheduler)["computed"] == 0
    assert_holds_the_archive(tmp_path)


def test_a_store_that_has_lost_its_root_is_left_as_it_is(tmp_path, scheduler):
    study, store = simulated.archive(tmp_path, subjects=2), tmp_path / "out/store.zarr"
    ingest(study, scheduler)
    (store / "zarr.json").unlink()
    before = everything(store)
    with pytest.raises(tfpipe.InputError, match="has lost its zarr"):
        ingest(study, scheduler)
    assert everything(store) == before


def test_a_dry_run_foretells_the_run_and_changes_nothing(tmp_path, scheduler):
    study = simulated.archive(tmp_path, subjects=30)
    assert simulated.run(study, scheduler, dry_run=True)["computed"] == 120
    assert not (tmp_path / "out").exists()
    ingest(study, scheduler)
    shutil.rmtree(tmp_path / "archive/fast")
    for number in range(3):
        simulated.write(tmp_path / f"archive/mid/00{number}_0.txt", simulated.signal("mid", number))
    (tmp_path / "archive/mid/009_0.txt").write_text("")
    before = everything(tmp_path / "out")
    foretold = simulated.run(study, scheduler, dry_run=True)
    assert everything(tmp_path / "out") == before
    assert foretold["estimate"]["worker_mb"] > 0
    keys = ["records", "segments", "computed", "reused", "removed", "absent", "skipped"]
    summary = ingest(study, scheduler)
    assert [foretold[key] for key in keys] == [summary[key] for key in keys]
    assert (foretold["computed"], foretold["removed"]) == (3, 60)
