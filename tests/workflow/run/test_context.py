"""Context, samples and decisions, through whole runs."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest
from sklearn import metrics

import tfpipe
from tests import simulated
from tests.simulated import ARCHIVE, NIGHTS, RATE, STFT
from tfpipe.cli import main
from tfpipe.learn.classify import score

METHODS = """
[[methods]]
reducer = "spectrum"
context = ["segment", "relative+deviation+nearby"]
classifier = "logistic"

[[methods]]
context = "relative"
relevance = "f_ratio"
keep = 0.5
components = 4
classifier = "lda"

[evaluation]
folds = 3
"""


def table(study, name="predictions.csv", out="out"):
    return pd.read_csv(study.parent / out / name, dtype={"subject": str}, keep_default_na=False)


@pytest.mark.report
def test_the_default_learns_what_only_the_record_shows_and_its_model_sees_what_training_saw(
    tmp_path, scheduler
):
    study = simulated.nights(tmp_path, study=NIGHTS + '[evaluation]\nmetric = "kappa"\nfolds = 3\n')
    steps = simulated.steps(study, scheduler)
    summary = steps["write_results"]
    rows, found = simulated.results(study), table(study)
    assert rows["kappa"][rows["context"].isna()].max() < 0.5
    assert summary["nested"]["kappa"] > 0.9
    assert summary["nested"]["kappa"] == pytest.approx(
        metrics.cohen_kappa_score(found["label"], found["predicted"])
    )
    assert summary["nested"]["macro_f1"] == pytest.approx(
        metrics.f1_score(found["label"], found["predicted"], average="macro")
    )
    assert summary["dropped_segments"] == {"unlabelled": 96}
    assert "Nested kappa" in (tmp_path / "out/report.html").read_text()

    model, views = steps["fit_model"], steps["compare_methods"].views
    scores = []
    for member in model.members:
        cubes = views.features(member.inputs, {}).load()
        features = member.projection(cubes.as_cubes(cubes.values))
        scores.append(score(member.keys["classifier"], member.fitted, features, 2))
    predicted = tfpipe.predict(tmp_path / "out/model.tfpipe", tmp_path / "archive", scheduler=scheduler)
    expected = model.decision.probabilities(np.array(scores), views.timeline)
    np.testing.assert_allclose(predicted[["score_calm", "score_loud"]], expected, atol=1e-4)
    assert predicted.attrs["warnings"] == []

    np.save(tmp_path / "strip.npy", np.load(tmp_path / "archive/s00/night0.npy")[:, : 5 * RATE])
    (warning,) = tfpipe.predict(tmp_path / "out/model.tfpipe", tmp_path / "strip.npy").attrs["warnings"]
    assert "40 segments or more" in warning


def test_a_sample_that_holds_the_whole_training_set_gives_what_the_loaded_table_gives(tmp_path, scheduler):
    study = simulated.nights(tmp_path, study=NIGHTS + STFT + METHODS, windows=20)
    simulated.run(study, scheduler)
    loaded = simulated.results(study)
    study.write_text(NIGHTS + STFT + METHODS + f"training_mb = {200 * 4 * 16 / 1e6}")  # 200 of 240 spectra
    summary = simulated.run(study, scheduler)
    assert (summary["methods"]["computed"], summary["features_computed"]) == (3, 0)
    sampled = simulated.results(study)
    pd.testing.assert_series_equal(sampled.iloc[0], loaded.iloc[0], atol=1e-6)
    assert loaded["accuracy"][1:].min() > 0.9
    np.testing.assert_allclose(sampled["accuracy"], loaded["accuracy"], atol=0.05)
    assert any("samples of 100 segments" in note for note in summary["notes"])


@pytest.mark.parametrize("training_mb", [128, 0.01])
def test_the_test_sets_labels_change_none_of_its_predictions(tmp_path, scheduler, training_mb):
    text = NIGHTS.replace("sample_rate", 'table = "sides.csv"\nsample_rate')
    text += '[evaluation]\nscheme = "fixed"\nsplit_column = "side"\nbaseline = "subject"\n'
    text += f"training_mb = {training_mb}\ninner_folds = 3"
    study = simulated.nights(tmp_path, study=text, channels=5, windows=20)
    pd.DataFrame({"subject": [f"s{n:02d}" for n in range(6)], "side": ["train"] * 4 + ["test"] * 2}).to_csv(
        tmp_path / "archive/sides.csv", index=False
    )
    simulated.run(study, scheduler)
    before = table(study)
    for path in tmp_path.glob("archive/s0[45]/*.csv"):  # other labels, and on other windows
        pd.DataFrame({"onset": [0, 6], "duration": [5, 10], "label": "loud"}).to_csv(path, index=False)
    assert simulated.run(study, scheduler)["methods"]["computed"] == 5
    both = before.merge(table(study), on=["record", "start"])
    assert len(both) > 40
    assert (both["label_x"] != both["label_y"]).mean() > 0.5
    np.testing.assert_array_equal(both["score_loud_x"], both["score_loud_y"])
    np.testing.assert_array_equal(both["predicted_x"], both["predicted_y"])


@pytest.mark.parametrize("unit", ["subject", "record"])
def test_labels_drawn_at_random_stay_at_chance(tmp_path, scheduler, unit):
    """People and their recordings are easy to recognise, so any leak would show."""
    random, rows = np.random.default_rng(0), []
    (tmp_path / "archive").mkdir()
    for subject in range(40):
        mixing, label = random.normal(size=(5, 5)), "ab"[subject % 2]
        for record in range(2):
            signal = (
                random.uniform(0.5, 2, (5, 1))
                * mixing
                @ random.normal(size=(5, RATE * random.integers(3, 8)))
            )
            np.save(tmp_path / f"archive/{subject}_{record}.npy", signal)
            rows.append((f"{subject}_{record}", label if unit == "subject" else random.choice(list("ab"))))
    pd.DataFrame(rows, columns=["record", "label"]).to_csv(tmp_path / "archive/labels.csv", index=False)
    study = tmp_path / "study.toml"
    study.write_text(
        ARCHIVE.replace("{label}/{subject}_*.txt", "{subject}_*.npy")
        + 'table = "labels.csv"\n[segments]\nseconds = 1\n'
        + '[evaluation]\nbaseline = "subject"\nmetric = "macro_f1"\nfolds = 3\ninner_folds = 3'
    )
    summary, calls = simulated.run(study, scheduler), table(study, f"{unit}s.csv")
    assert (
        binomtest(int((calls["label"] == calls["predicted"]).sum()), len(calls), alternative="greater").pvalue
        > 0.025
    )
    assert summary["nested"]["roc_auc_interval"][0] < 0.5
    assert simulated.results(study)["roc_auc"].max() < 0.68


def test_a_subject_with_two_labels_leaves_the_others_their_scores(tmp_path, scheduler):
    for subject in range(8):
        for take in range(2):
            label = ("slow", "fast")[(subject + (subject == 7) * take) % 2]
            simulated.write(
                tmp_path / f"archive/{label}/p{subject}_{take}.txt",
                simulated.signal(label, [subject, take], strength=1.5),
            )
    study, model = tmp_path / "study.toml", tmp_path / "out/model.tfpipe"
    study.write_text(
        ARCHIVE
        + STFT
        + '[segments]\nseconds = 1\n[[methods]]\nreducer = "spectrum"\n'
        + '[evaluation]\ndecide = true\nmetric = "roc_auc"'
    )
    summary, subjects = simulated.run(study, scheduler), table(study, "subjects.csv")
    assert summary["nested"]["subject_accuracy"] == 1
    assert subjects["label"].tolist() == ["slow", "fast"] * 3 + ["slow", ""]
    assert "The scores per subject leave out 1 with more than one label: p7." in summary["notes"]
    found = table(study)
    assert summary["nested"]["roc_auc"] == pytest.approx(
        metrics.roc_auc_score(found["label"] == "slow", found["score_slow"]), abs=1e-3
    )

    assert main(["predict", str(model), str(tmp_path / "archive"), "--out", str(tmp_path / "new/p.csv")]) == 0
    records, subjects = table(study, "p-records.csv", "new"), table(study, "p-subjects.csv", "new")
    assert list(records) == ["record", "subject", "segments", "label", "score_fast", "score_slow", "model"]
    assert records["label"].tolist() == [name.split("/")[0] for name in records["record"]]
    assert subjects[["subject", "segments", "label"]][:2].values.tolist() == [
        ["p0", 8, "slow"],
        ["p1", 8, "fast"],
    ]


def test_a_subjects_baseline_takes_in_unpicked_records_in_training_and_in_predict(
    tmp_path, scheduler, capsys
):
    """A person's level says nothing, and each has a recording of either class and one of neither."""
    random = np.random.default_rng(0)
    for subject in range(6):
        for label, gain in (("rest", 1), ("task", 2), ("other", 1.4)):
            simulated.write(
                tmp_path / f"archive/p{subject}/{label}.txt",
                gain * 5.0**subject * random.normal(size=4 * RATE),
            )
    study, model, out = tmp_path / "study.toml", tmp_path / "out/model.tfpipe", tmp_path / "p.csv"
    study.write_text(
        ARCHIVE.replace("{label}/{subject}_*", "{subject}/{label}")
        + '[archive.classes]\nrest = "rest"\ntask = "task"\n'
        + STFT
        + '[segments]\nseconds = 2\n[[methods]]\nreducer = "spectrum"\ncontext = "relative"\n'
        + 'classifier = "logistic"\n[evaluation]\nbaseline = "subject"\nfolds = 3'
    )
    summary = simulated.run(study, scheduler)
    assert (summary["nested"]["accuracy"], summary["computed"], summary["records"]) == (1, 18, 12)

    def predict(*more):
        capsys.readouterr()
        assert main(["predict", str(model), *map(str, more), "--out", str(out)]) == 0
        return pd.read_csv(out).set_index("record"), capsys.readouterr().out

    whole, said = predict(tmp_path / "archive", "--only-new")
    assert "Warning" not in said
    assert "The paths name the subjects (6): p0, p1" in said
    assert set(whole["label"][whole.index.str.endswith("task")]) == {"task"}
    one, _ = predict(tmp_path / "archive/p3")
    np.testing.assert_allclose(
        one["score_task"], whole["score_task"][whole.index.str.startswith("p3")], atol=1e-6
    )
    assert "stand alone: task" in predict(tmp_path / "archive/p3/task.txt")[1]

    (tmp_path / "who.csv").write_text("record,subject\nrest,x\ntask,y\nother,y\n")
    assert "stand alone: rest." in predict(tmp_path / "archive/p3", "--subjects", tmp_path / "who.csv")[1]

    predict(tmp_path / "archive", "--only-new")
    (tmp_path / "archive/p3/other.txt").unlink()
    again, said = predict(tmp_path / "archive", "--only-new")
    assert "(2 computed, 15 reused" in said
    pd.testing.assert_frame_equal(again, predict(tmp_path / "archive")[0])


@pytest.mark.parametrize("baseline", ["record", "subject"])
def test_the_default_cannot_tell_noise_by_the_length_of_its_record(tmp_path, scheduler, baseline):
    for subject in range(16):
        for label, seconds in (("short", 6), ("long", 18)):
            (tmp_path / "archive" / label).mkdir(parents=True, exist_ok=True)
            noise = np.random.default_rng([subject, seconds]).normal(size=(8, seconds * RATE))
            np.save(tmp_path / f"archive/{label}/{subject}_0.npy", noise)
    (tmp_path / "study.toml").write_text(
        ARCHIVE.replace(".txt", ".npy")
        + f'[segments]\nseconds = 1\n[evaluation]\nbaseline = "{baseline}"\nfolds = 3'
    )
    summary = simulated.run(tmp_path / "study.toml", scheduler)
    assert summary["nested"]["roc_auc_interval"][0] < 0.5
    assert simulated.results(tmp_path / "study.toml")["roc_auc"].max() < 0.65
