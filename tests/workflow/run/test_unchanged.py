"""A run with nothing new does nothing, and any change makes it run."""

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
