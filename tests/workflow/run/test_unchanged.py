"""A run with nothing new does nothing, and any change makes it run."""

import json

import pytest

import tfpipe
from tests import simulated
from tests.simulated import ARCHIVE, STFT
from tfpipe.workflow.log import LOG

STUDY = (
    ARCHIVE
    + 'table = "people.csv"\n'
    + STFT
    + '[[methods]]\nreducer = "spectrum"\n[report]\nconfounds = 0\nexplain = 0\n'
)


def run(folder, **options):
    return tfpipe.run(folder / "study.toml", out=folder / "out", settle=0, **({"cluster": False} | options))


def written(folder):
    return {path: path.stat().st_mtime_ns for path in (folder / "out").rglob("*") if path.is_file()}


@pytest.fixture
def first(tmp_path):
    simulated.archive(tmp_path, subjects=4, study=STUDY)
    (tmp_path / "people.csv").write_text("subject,sex\n000,f\n001,m\n002,f\n003,m\n")
    return run(tmp_path)


def test_nothing_is_started_or_written_but_the_log_and_the_summary(first, tmp_path, monkeypatch):
    before = written(tmp_path)
    monkeypatch.setattr("tfpipe.workflow.cluster.client.local_cluster", None)
    again = run(tmp_path, cluster=True)
    new = {path.name for path, time in written(tmp_path).items() if before.get(path) != time}
    assert new == {"summary.json", LOG, "writer"}  # the last is the store's lock
    assert (first.unchanged, again.unchanged, again.computed, again.reused) == (False, True, 0, 16)
    for key in ("nested", "warnings", "notes", "model_id", "headline"):
        assert again[key] == first[key]
    assert run(tmp_path).unchanged


@pytest.mark.parametrize(
    "change",
    [
        lambda folder: simulated.write(folder / "archive/slow/000_0.txt", simulated.signal("slow", 77)),
        lambda folder: (folder / "archive/slow/000_0.txt").unlink(),
        lambda folder: (folder / "archive/slow/000_9.txt").write_text("no numbers\n"),
        lambda folder: (folder / "people.csv").write_text("subject,sex\n000,m\n001,m\n002,f\n003,m\n"),
        lambda folder: (folder / "study.toml").write_text(STUDY + "[evaluation]\nseed = 1\n"),
        lambda folder: (folder / "out/predictions.csv").write_text("cut short"),
        lambda folder: (folder / "out/model.tfpipe").unlink(),
    ],
    ids=["samples", "gone", "unusable", "column", "study", "table", "model"],
)
def test_any_change_makes_the_run_go_on(first, tmp_path, change):
    change(tmp_path)
    assert not run(tmp_path).unchanged


def test_the_night_after_a_record_has_gone_is_a_quiet_one(first, tmp_path):
    (tmp_path / "archive/slow/000_0.txt").unlink()
    gone, after = run(tmp_path), run(tmp_path)
    assert (gone.unchanged, gone.removed, after.unchanged, after.removed) == (False, 1, True, 0)
    assert [any("have gone" in text for text in each.warnings) for each in (gone, after)] == [True, False]
    assert any("still absent" in note for note in after.notes)
    assert run(tmp_path).notes == after.notes


@pytest.mark.report
def test_a_change_repeats_only_the_steps_that_it_touches(tmp_path, monkeypatch):
    study = simulated.archive(tmp_path, subjects=4, study=STUDY.replace("explain = 0", "explain = 1"))
    (tmp_path / "people.csv").write_text("subject,sex\n000,f\n001,m\n002,f\n003,m\n")
    first = run(tmp_path)
    files = {name: (tmp_path / "out" / name).read_bytes() for name in ("importance.csv", "regions.csv")}
    for step in ("model._fit_chosen", "pictures._picture", "sweeping._sweep_batches"):
        monkeypatch.setattr(f"tfpipe.workflow.run.{step}", None)
    with monkeypatch.context() as patch:
        patch.setattr("tfpipe.workflow.run.explaining._tasks", None)
        (tmp_path / "people.csv").write_text("subject,sex\n000,m\n001,m\n002,f\n003,m\n")
        again = run(tmp_path)
    assert (again.unchanged, again.by_column == first.by_column) == (False, False)
    assert (again.model_id, again.relevant_frequencies) == (first.model_id, first.relevant_frequencies)
    assert files == {name: (tmp_path / "out" / name).read_bytes() for name in files}
    study.write_text(STUDY.replace("explain = 0", "explain = 2"))
    assert run(tmp_path).importance != first.importance


def test_a_dry_run_takes_its_time_from_earlier_runs(tmp_path):
    study = simulated.archive(tmp_path, subjects=4, study=STUDY)
    (tmp_path / "people.csv").write_text("subject,sex\n000,f\n001,m\n002,f\n003,m\n")
    guess = run(tmp_path, dry_run=True)
    assert (guess.estimate.earlier_runs, "a typical machine" in guess.whereabouts()) == (0, True)
    first = run(tmp_path)
    assert run(tmp_path, dry_run=True).estimate.seconds == 1
    kept = tmp_path / "out" / first.history / "summary.json"
    slow = {part: timing | {"measured": 600} for part, timing in first.timing.items()}
    kept.write_text(json.dumps(first | {"timing": slow}))
    study.write_text(STUDY + "[evaluation]\nseed = 1\n")
    assert run(tmp_path, dry_run=True).estimate.seconds == pytest.approx(600, abs=3)
    both = run(tmp_path, dry_run=True, store=tmp_path / "new.zarr")
    assert "about 20 minutes, at the rates of earlier runs" in both.whereabouts()


def test_unusable_files_that_stay_the_same_start_no_workers(first, tmp_path, monkeypatch):
    (tmp_path / "archive/slow/000_8.txt").write_text("no numbers\n")
    simulated.write(tmp_path / "archive/slow/000_9.txt", [3] * 256)
    found = run(tmp_path)
    assert ["no usable segment" in item.reason for item in found.skipped] == [False, True]
    with monkeypatch.context() as patch:
        patch.setattr("tfpipe.workflow.cluster.client.local_cluster", None)
        again = run(tmp_path, cluster=True)
    assert (again.unchanged, again.skipped) == (True, found.skipped)
    for name in ("000_8", "000_9"):
        simulated.write(tmp_path / f"archive/slow/{name}.txt", simulated.signal("slow", int(name[-1])))
    assert (run(tmp_path).computed, run(tmp_path).skipped) == (2, [])
