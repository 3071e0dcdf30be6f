"""`tfpipe evaluate`, against scikit-learn on the tables of `predict`."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

import tfpipe
from tests import exports, simulated
from tests.simulated import ARCHIVE, PROJECT, RATE, STFT
from tfpipe import InputError
from tfpipe.cli import main

HERE = {"cluster": False, "settle": 0}
RIDGE = '[[methods]]\nreducer = "spectrum"\nclassifier = "ridge"\n'
WINDOWS = "[segments]\nseconds = 1\n"
MEASURES = {
    "accuracy": metrics.accuracy_score,
    "balanced_accuracy": metrics.balanced_accuracy_score,
    "kappa": metrics.cohen_kappa_score,
    "macro_f1": lambda *labels: metrics.f1_score(*labels, average="macro"),
    "sensitivity": lambda *labels: metrics.recall_score(*labels, pos_label="fast"),
    "specificity": lambda *labels: metrics.recall_score(*labels, pos_label="slow"),
}


def cohort(folder, subjects, tables="", names=("slow", "fast"), strength=0.3):
    """Each subject has one class and two records. Returns the path of a study."""
    for subject in subjects:
        label = int(subject % 3 == 0)
        for take in range(2):
            values = simulated.signal(("slow", "fast")[label], [subject, take], 3, strength)
            simulated.write(folder / f"archive/{names[label]}/p{subject:02}_{take}.txt", values)
    (folder / "study.toml").write_text(ARCHIVE + tables)
    return folder / "study.toml"


def train(folder, subjects=range(18), tables=WINDOWS + STFT + RIDGE, **options):
    evaluation = '[evaluation]\nfolds = 3\ndecide = true\npositive = "fast"\nmetric = "roc_auc"\n'
    evaluation += "[report]\nexplain = 0\n"
    tfpipe.run(cohort(folder, subjects, tables + evaluation, **options), out=folder / "out", **HERE)
    return folder / "out/model.tfpipe"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return train(tmp_path_factory.mktemp("training"))


@pytest.mark.report
def test_the_figures_are_scikit_learns_on_the_tables_of_predict(model, tmp_path, capsys):
    study = cohort(tmp_path, range(20, 60), strength=0.2)
    assert main(["evaluate", str(model), str(study), "--out", str(tmp_path / "out"), "--settle", "0"]) == 0
    assert "external" in capsys.readouterr().out
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    external = summary["external"]
    assert set(external) == set(json.loads((model.parent / "summary.json").read_text())["nested"])
    tfpipe.predict(model, tmp_path / "archive", out=tmp_path / "p.csv")
    for prefix, name in (("", "p"), ("record_", "p-records"), ("subject_", "p-subjects")):
        table = pd.read_csv(tmp_path / f"{name}.csv")
        person = table["subject" if "subject" in table else "record"].str.extract(r"p(\d+)")[0].astype(int)
        truth = np.where(person % 3 == 0, "fast", "slow")
        expected = {key: measure(truth, table["label"]) for key, measure in MEASURES.items()}
        expected["roc_auc"] = metrics.roc_auc_score(truth == "fast", table["score_fast"])
        assert 0.55 < expected["roc_auc"] < 1
        for key, value in expected.items():
            low, high = external[f"{prefix}{key}_interval"]
            assert external[prefix + key] == pytest.approx(value)
            assert low <= external[prefix + key] <= high

    (row,) = summary["diagnostic"]
    assert (summary["evaluation"]["label_level"], row["label"], row["count"], row["cases"]) == (
        "subject",
        "fast",
        40,
        13,
    )
    assert row["precision"] == pytest.approx(metrics.precision_score(truth, table["label"], pos_label="fast"))
    assert row["npv"] == pytest.approx(metrics.precision_score(truth, table["label"], pos_label="slow"))
    odds = logit(table[["score_fast"]].clip(1e-4, 1 - 1e-4))
    line = LogisticRegression(C=1e9, tol=1e-9).fit(odds, truth == "fast")
    assert row["calibration_slope"] == pytest.approx(line.coef_[0, 0], rel=1e-3)
    page = (tmp_path / "out/report.html").read_text()
    assert "Diagnostic accuracy, by subject" in page
    assert "negative predictive value" in page
    assert len(tfpipe.open_results(tmp_path / "out").predictions) == summary["segments"] == 240


def test_training_records_are_left_out_under_any_name_and_shared_subjects_are_named(model, tmp_path):
    study = cohort(tmp_path, range(20, 26))
    trained = model.parent.parent / "archive"
    shutil.copy(trained / "fast/p00_0.txt", tmp_path / "archive/fast/renamed_0.txt")
    shutil.copy(trained / "slow/p01_1.txt", tmp_path / "archive/slow/p01_1.txt")
    simulated.write(tmp_path / "archive/slow/P02_7.txt", simulated.signal("slow", 99, 3))
    (tmp_path / "archive/slow/broken_0.txt").write_text("no numbers\n")
    summary = tfpipe.evaluate(model, study, out=tmp_path / "out", **HERE)
    assert (summary.seen_in_training, summary.seen_records) == (2, ["fast/renamed_0", "slow/p01_1"])
    assert summary.shared_subjects == ["P02"]
    assert any("in training too: P02" in text for text in summary.warnings)
    counts = {
        key: summary.participants[key] for key in ("listed", "unusable", "seen_in_training", "analysed")
    }
    assert counts == {"listed": 16, "unusable": 1, "seen_in_training": 2, "analysed": 13}
    with pytest.raises(InputError, match="all 36 recordings were used in training"):
        tfpipe.evaluate(model, study, root=trained, out=tmp_path / "out", **HERE)


def test_an_older_model_says_that_it_cannot_tell(tmp_path):
    study = simulated.channels(tmp_path, seed=1)
    summary = tfpipe.evaluate(
        PROJECT / "tests/formats/model-2-default.tfpipe", study, out=tmp_path / "out", **HERE
    )
    expected = pd.read_csv(PROJECT / "tests/formats/model-2-default.csv")
    assert summary.external.accuracy == (expected["label"] == expected["record"].str[:4]).mean()
    assert summary.seen_in_training is None
    assert any("cannot tell which recordings" in text for text in summary.warnings)


def test_classes_and_channels_are_mapped_by_the_study(model, tmp_path):
    plain = tfpipe.evaluate(model, cohort(tmp_path / "a", range(20, 26)), out=tmp_path / "a/out", **HERE)
    for path in (tmp_path / "a/archive").glob("*/*.txt"):
        values = np.loadtxt(path)
        target = tmp_path / "b" / {"slow": "0", "fast": "1"}[path.parent.name] / f"{path.stem}.edf"
        target.parent.mkdir(parents=True, exist_ok=True)
        exports.edf(target, ["Resp", "Lead 7"], np.array([values[::-1], values]), RATE)
    archive = {"root": tmp_path / "b", "files": "{label}/{subject}_*.edf", "channels": "Lead 7"}
    with pytest.raises(InputError, match=r"labels are 0, 1, and the model's classes .* Map them"):
        tfpipe.evaluate(model, {"archive": archive}, out=tmp_path / "out", **HERE)
    archive["classes"] = {"Slow": 0, "fast": 1}
    mapped = tfpipe.evaluate(model, {"archive": archive}, out=tmp_path / "out", **HERE)
    assert mapped.external.roc_auc == pytest.approx(plain.external.roc_auc, abs=0.01)
    assert any("Its channel Lead 7 is taken for the model's ch1" in text for text in mapped.notes)


@pytest.mark.report
def test_a_class_that_is_absent_or_unknown_is_named(model, tmp_path):
    study = cohort(tmp_path, range(20, 26), names=("slow", "odd"))
    summary = tfpipe.evaluate(model, study, out=tmp_path / "out", **HERE)
    assert (summary.external.roc_auc, summary.participants.unlabelled) == (None, 4)
    for words in ("none of the model's classes: odd (12)", "No segment here is of the class fast"):
        assert any(words in text for text in summary.warnings)


@pytest.mark.report
def test_two_models_are_compared_on_what_neither_has_seen(model, tmp_path):
    blind = train(tmp_path / "blind", range(20, 32), STFT + "fmin = 26\n" + RIDGE)
    study = cohort(tmp_path, range(40, 80), strength=0.5)
    shutil.copy(tmp_path / "blind/archive/slow/p20_0.txt", tmp_path / "archive/slow")
    summary = tfpipe.evaluate(model, study, against=blind, out=tmp_path / "out", **HERE)
    alone = tfpipe.evaluate(blind, study, out=tmp_path / "alone", **HERE)
    assert (summary.seen_in_training, summary.against.records, summary.against.subjects) == (1, 80, 40)
    for key in ("roc_auc", "record_kappa", "subject_roc_auc"):
        assert summary.against.difference[key] == pytest.approx(summary.external[key] - alone.external[key])
        assert summary.against.difference.interval(key)[0] > 0
    assert "It is better than the model" in (tmp_path / "out/report.html").read_text()


def test_the_results_of_a_run_are_not_written_over(model, tmp_path):
    with pytest.raises(InputError, match="holds the results of `tfpipe run`"):
        tfpipe.evaluate(model, cohort(tmp_path, range(20, 23)), out=model.parent, **HERE)


@pytest.mark.parametrize(
    ("tables", "nested"),
    [(WINDOWS + "[report]\nexplain = 0\n", "true"), (STFT + "[[methods]]\ncomponents = [1, 3]\n", "false")],
    ids=["default", "cubes"],
)
def test_a_fixed_split_saves_the_model_that_it_tested(tmp_path, tables, nested):
    evaluation = f'[evaluation]\nscheme = "fixed"\nsplit_column = "set"\nnested = {nested}\n'
    study = cohort(tmp_path, range(30), 'table = "sets.csv"\n' + tables + evaluation)
    sets = {"subject": [f"p{n:02}" for n in range(30)], "set": ["train"] * 18 + ["test"] * 12}
    pd.DataFrame(sets).to_csv(tmp_path / "sets.csv", index=False)
    run = tfpipe.run(study, out=tmp_path / "out", **HERE)
    again = tfpipe.evaluate(tmp_path / "out/model.tfpipe", study, out=tmp_path / "again", **HERE)
    assert (again.seen_in_training, again.shared_subjects) == (36, [])
    tested, scored = (tfpipe.open_results(tmp_path / name).predictions for name in ("out", "again"))
    pd.testing.assert_frame_equal(tested, scored, atol=1e-4)
    assert again.external["subject_accuracy"] == run.scores["subject_accuracy"]


@pytest.mark.report
def test_events_are_scored_by_the_models_rules(tmp_path):
    rules = '[detection]\nlabel = "loud"\ntolerance_before = 0\ntolerance_after = 0\nmerge_within = 0\n'
    tables = simulated.NIGHTS + STFT + RIDGE + 'context = "relative"\n[evaluation]\nfolds = 3\n' + rules
    tfpipe.run(
        simulated.nights(tmp_path / "a", study=tables + "[report]\nexplain = 0\n"),
        out=tmp_path / "out",
        **HERE,
    )
    model = tmp_path / "out/model.tfpipe"
    study = simulated.nights(tmp_path / "b", subjects=3, seed=1)
    summary = tfpipe.evaluate(model, study, against=model, out=tmp_path / "external", **HERE)
    events = pd.read_csv(tmp_path / "external/events.csv").query("kind == 'detection'")
    predicted = pd.DataFrame(tfpipe.predict(model, tmp_path / "b/archive").attrs["events"])
    np.testing.assert_allclose(events[["onset", "duration"]], predicted[["onset", "duration"]])
    assert (summary.events["rules"]["merge_within"], summary.against.events["f1_difference"]) == (0, 0)
    assert summary.events["f1"] > 0.8
