"""Archives with more segments than `compared_segments`: fitted on a sample, and tested on all."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import tfpipe
from tests import simulated
from tfpipe.workflow.predict import outputs, scoring

IN_CONTEXT = """
[representations.psd]
[[methods]]
reducer = "spectrum"
context = "relative+nearby"
classifier = ["ridge", "lda"]
"""
OF_CUBES = simulated.STFT + '[[methods]]\ncomponents = [1, 3]\nclassifier = "lda"\n'
WINDOWS, SUBJECTS = 400, 6


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    simulated.nights(folder, subjects=SUBJECTS, windows=WINDOWS, channels=2)
    flat = np.load(folder / "archive/s00/night1.npy")
    flat[1, : 30 * simulated.RATE] = 0
    np.save(folder / "archive/s00/night1.npy", flat)
    rows = [f"s{n:02},{'test' if n < 2 else 'train'},{'ab'[n % 2]}" for n in range(SUBJECTS)]
    (folder / "people.csv").write_text("\n".join(["subject,side,site", *rows]))
    return folder


def run(folder, scheduler, out, tables, evaluation, most=1500):
    archive = simulated.NIGHTS.replace("[archive.events]", 'table = "../people.csv"\n[archive.events]')
    study = folder / f"{out}.toml"
    study.write_text(f"{archive}{tables}\n[evaluation]\ncompared_segments = {most}\n{evaluation}\n")
    summary = simulated.run(study, scheduler, out, store=folder / "store.zarr")
    return summary, pd.read_csv(folder / out / "predictions.csv")


@pytest.mark.parametrize(
    ("tables", "evaluation"),
    [
        (IN_CONTEXT, "folds = 3\nrepeats = 2\ndecide = true\naverage = 2\ninner_folds = 3"),
        (OF_CUBES, 'scheme = "earlier_to_later"\nnested = false'),
    ],
    ids=["context", "cubes"],
)
def test_every_segment_is_tested_and_the_scores_are_those_of_the_table(folder, scheduler, tables, evaluation):
    whole, expected = run(folder, scheduler, "whole", tables, evaluation, most=10_000)
    summary, table = run(folder, scheduler, "sample", tables, evaluation)
    assert any("weighted sample" in note for note in summary["notes"])
    same = ["record", "subject", "start", "repeat", "fold", "label"]
    pd.testing.assert_frame_equal(table[same], expected[same])
    for key in ("records", "segments", "subjects", "classes", "chance", "participants", "dropped_segments"):
        assert summary[key] == whole[key], key
    assert summary["diagnostic"][0]["count"] == whole["diagnostic"][0]["count"]
    scores = summary.scores
    assert scores["accuracy"] == pytest.approx(metrics.accuracy_score(table["label"], table["predicted"]))
    assert scores["macro_f1"] == pytest.approx(
        metrics.f1_score(table["label"], table["predicted"], average="macro")
    )
    area = metrics.roc_auc_score(table["label"] == "loud", table["score_loud"])
    assert scores["roc_auc"] == pytest.approx(area, abs=0.003)
    assert scores["balanced_accuracy"] == pytest.approx(whole.scores["balanced_accuracy"], abs=0.03)
    records = pd.read_csv(folder / "sample/records.csv")
    right = (table["label"] == table["predicted"]).groupby([table["repeat"], table["record"]])
    assert records["segments"].tolist() == right.size().tolist()
    assert records["accuracy"].tolist() == pytest.approx(right.mean().tolist())


@pytest.mark.parametrize("more", ["", 'baseline = "subject"\nharmonise = "site"'])
def test_the_tests_of_a_fixed_split_are_what_its_model_predicts(folder, scheduler, more):
    evaluation = f'scheme = "fixed"\nsplit_column = "side"\ndecide = true\naverage = 2\n{more}'
    _, table = run(folder, scheduler, "fixed", IN_CONTEXT, evaluation)
    tfpipe.evaluate(
        folder / "fixed/model.tfpipe", folder / "fixed.toml", out=folder / "external", cluster=False, settle=0
    )
    predicted = pd.read_csv(folder / "external/predictions.csv")
    both = table.merge(predicted, on=["record", "start"])
    assert len(both) == len(table) == len(predicted)
    np.testing.assert_allclose(both["score_loud_x"], both["score_loud_y"], atol=1e-3)


def test_events_are_scored_in_all_the_time_and_a_repeated_run_scores_nothing_again(folder, scheduler):
    detection = '[detection]\nlabel = "loud"\ntolerance_before = 0\ntolerance_after = 0\nmerge_within = 1\n'
    evaluation = 'scheme = "holdout"\ninner_folds = 3\ndecide = true'
    whole, _ = run(folder, scheduler, "events", IN_CONTEXT + detection, evaluation, most=10_000)
    summary, table = run(folder, scheduler, "events", IN_CONTEXT + detection, evaluation)
    assert summary["events"]["events"] == whole["events"]["events"]
    assert summary["events"]["hours"] == pytest.approx(SUBJECTS * WINDOWS / 3600)
    assert summary["events"]["f1"] == pytest.approx(whole["events"]["f1"], abs=0.03)

    def saved():
        return {path: path.stat().st_mtime_ns for path in (folder / "events/sweep/scores").iterdir()}

    before = saved()
    (folder / "events/report.html").unlink()
    again, same = run(folder, scheduler, "events", IN_CONTEXT + detection, evaluation)
    assert (again["unchanged"], again["events"], saved()) == (False, summary["events"], before)
    pd.testing.assert_frame_equal(same, table)


def test_predict_gives_the_same_tables_a_few_records_at_a_time(folder, scheduler, monkeypatch):
    from tfpipe.workflow.executor import execute
    from tfpipe.workflow.options import Options

    run(folder, scheduler, "model", IN_CONTEXT, "folds = 3\nnested = false")

    def predict(name, paths):
        options = Options(out=folder / name / "scores.csv", scheduler=scheduler, settle=0)
        summary = execute(
            "predict", folder / "model/model.tfpipe", options, paths=paths, only_new=True
        ).summary
        return summary.reused, [path.read_bytes() for path in sorted((folder / name).glob("*.csv"))]

    _, expected = predict("at-once", [folder / "archive"])
    monkeypatch.setattr(scoring, "SUMMED_SEGMENTS", 500)
    monkeypatch.setattr(outputs, "READ_ROWS", 700)
    assert predict("in-pieces", [folder / "archive"]) == (0, expected)
    assert predict("in-pieces", [folder / "archive"]) == (2 * SUBJECTS, expected)
