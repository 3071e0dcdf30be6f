"""A bad night leaves the last good model in place, and every run leaves its history."""

import hashlib
import json
import shutil
import stat

import pytest

import tfpipe
from tests import simulated
from tests.simulated import ARCHIVE, METHODS, STFT, run

CLASSES = '[archive.classes]\na = "slow"\nb = "fast"\nc = "mid"\n'


@pytest.fixture(autouse=True)
def _without_drawing(monkeypatch):
    monkeypatch.setattr("tfpipe.report.comparison.comparison_page", lambda *_, **__: {})


def in_place(folder):
    return "m" + hashlib.sha256((folder / "out/model.tfpipe").read_bytes()).hexdigest()[:12]


def lose_a_class(archive):
    for path in archive.glob("mid/*"):
        path.unlink()


def lose_a_third(archive):
    for path in archive.glob("*/00[01]_*"):
        path.unlink()


def spoil_the_signals(archive):
    for number, path in enumerate(sorted(archive.glob("*/*"))):
        simulated.write(path, simulated.signal("slow", number, strength=0))


@pytest.mark.parametrize(
    ("harm", "classes", "reason"),
    [
        (lose_a_class, "", "The class mid has gone"),
        (lose_a_class, CLASSES, "The class c has gone"),
        (lose_a_third, "", "12 of its 36 records have gone"),
        (spoil_the_signals, "", "clearly worse"),
    ],
)
def test_the_model_stays_until_the_change_is_accepted(tmp_path, scheduler, harm, classes, reason):
    text = ARCHIVE + classes + STFT + METHODS
    study = simulated.archive(tmp_path, labels=("slow", "fast", "mid"), study=text, strength=1)
    old = run(study, scheduler)["model_id"]
    harm(tmp_path / "archive")
    for _ in range(2):
        summary = run(study, scheduler)
        assert in_place(tmp_path) == summary["model_in_place"] == old != summary["model_id"]
        assert reason in summary["warnings"][0]
        assert "--accept-changes" in summary["warnings"][0]
    assert run(study, scheduler, accept_changes=True)["model_id"] == in_place(tmp_path) != old
    assert not any("not replaced" in warning for warning in run(study, scheduler)["warnings"])
    kept = tfpipe.predict(tmp_path / f"out/history/models/{old}.tfpipe", tmp_path / "archive/slow")
    assert set(kept["model"]) == {old}
    summaries = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("out/history/*/summary.json"))]
    assert [each["model_in_place"] == old for each in summaries] == [True] * 3 + [False] * 2


def test_small_losses_renamed_files_and_a_changed_study_replace_the_model(tmp_path, scheduler):
    study, models = simulated.archive(tmp_path, strength=1), []
    for change in (
        lambda: None,
        (tmp_path / "archive/slow/000_0.txt").unlink,
        lambda: [
            path.rename(path.with_stem("x" + path.stem)) for path in sorted(tmp_path.glob("archive/*/*"))
        ],
        lambda: study.write_text(ARCHIVE + 'exclude = "*_1.txt"\n' + STFT + METHODS),
    ):
        change()
        models.append(run(study, scheduler)["model_id"])
        assert in_place(tmp_path) == models[-1]
    assert len(set(models)) > 2


def test_with_one_class_left_the_run_fails_names_what_is_gone_and_loses_nothing(tmp_path, scheduler):
    study = simulated.archive(tmp_path)
    old = run(study, scheduler)["model_id"]
    (tmp_path / "archive/fast").rename(tmp_path / "away")
    with pytest.raises(tfpipe.InputError, match=r"one class only.*have gone or cannot be used .12."):
        run(study, scheduler)
    assert "Failed: there is one class only" in max(tmp_path.glob("out/history/*/run.log")).read_text()
    (tmp_path / "away").rename(tmp_path / "archive/fast")
    assert (in_place(tmp_path), run(study, scheduler)["computed"]) == (old, 0)


def test_a_model_without_a_history_is_guarded_and_kept_too(tmp_path, scheduler):
    """As version 0.1 left its output folder."""
    study = simulated.archive(tmp_path, labels=("slow", "fast", "mid"))
    summary = run(study, scheduler)
    shutil.rmtree(tmp_path / "out/history")
    del summary["history"]
    (tmp_path / "out/summary.json").write_text(json.dumps(summary))
    lose_a_class(tmp_path / "archive")
    assert run(study, scheduler)["model_in_place"] == summary["model_id"] == in_place(tmp_path)
    assert json.loads((tmp_path / "out/history/earlier/summary.json").read_text()) == summary
    assert (tmp_path / f"out/history/models/{summary['model_id']}.tfpipe").exists()


def test_ingest_leaves_the_summary_of_a_run_and_outputs_keep_their_permissions(tmp_path, scheduler):
    study, out = simulated.archive(tmp_path), tmp_path / "out"
    assert simulated.ingest(study, scheduler) == json.loads((out / "summary.json").read_text())
    summary = run(study, scheduler)
    assert simulated.ingest(study, scheduler) == json.loads((out / "ingest.json").read_text())
    assert summary == json.loads((out / "summary.json").read_text())
    for name in ("model.tfpipe", "results.csv"):
        (out / name).chmod(0o640)
    simulated.write(tmp_path / "archive/slow/009_0.txt", simulated.signal("slow", 9))
    copy = f"history/models/{run(study, scheduler)['model_id']}.tfpipe"
    assert {stat.S_IMODE((out / name).stat().st_mode) for name in ("model.tfpipe", "results.csv", copy)} == {
        0o640
    }


def test_a_class_of_two_subjects_and_an_interval_with_chance_are_warned_of(tmp_path, scheduler):
    study = simulated.archive(
        tmp_path, subjects=12, study=ARCHIVE + STFT + METHODS.replace("folds = 3", ""), strength=0
    )
    for subject in range(2):
        simulated.write(
            tmp_path / f"archive/mid/9{subject}_0.txt", simulated.signal("mid", subject, strength=0)
        )
    warnings = " ".join(run(study, scheduler)["warnings"])
    assert "Class 'mid' has 2 subjects, so there are 2 folds and not 10" in warnings
    assert "includes chance (33.3%)" in warnings


def test_a_model_that_the_inner_folds_did_not_choose_is_warned_of(tmp_path, scheduler):
    """On noise, the best method of all folds and the commonest choice of the inner ones often differ."""
    warned = []
    for seed, strength in enumerate([0, 0, 0, 0, 3]):
        text = ARCHIVE + STFT + METHODS + f"seed = {seed}\n"
        study = simulated.archive(tmp_path, study=text, strength=strength)
        summary = run(study, scheduler)
        splits = {choice["method"]: choice["splits"] for choice in summary["nested"]["chosen"]}
        warned.append(any("inner folds chose less often" in warning for warning in summary["warnings"]))
        assert warned[-1] == (splits.get(summary["model"][0], 0) < max(splits.values()))
    assert set(warned) == {True, False}
