import json
import re
import shutil

import edfio
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import tfpipe
from tests import simulated
from tests.simulated import ARCHIVE, STFT, results, run
from tfpipe.learn.reduce import axes
from tfpipe.segments.sketch import coherence
from tfpipe.store import layout
from tfpipe.workflow.cluster import placement
from tfpipe.workflow.run.duplicates import COHERENT

GRID = """
[[methods]]
relevance = ["uncertainty", "correlation"]
keep = [0.3, 1.0]
reducer = ["pca", "pls", "pca2d", "pls2d", "fpca", "tiles+pca"]
components = 3

[[methods]]
scale = "power"
part = "stationary"
reducer = ["pca", "spectrum"]
components = 3

[evaluation]
folds = 3
"""


@pytest.mark.report
def test_a_run_leaves_what_it_promises(tmp_path, scheduler):
    study, out = simulated.archive(tmp_path), tmp_path / "out"
    (tmp_path / "archive/slow/000_<b>.txt").write_text("not a signal")
    summary = run(study, scheduler)
    assert summary == json.loads((out / "summary.json").read_text())
    assert (summary["records"], summary["segments"], summary["subjects"]) == (24, 24, 6)
    assert summary["nested"]["accuracy"] > 0.8
    assert summary["best"]["accuracy"] == results(study)["accuracy"].max()
    assert results(study)[["keep", "reducer"]].values.tolist() == [
        [0.3, "pls"],
        [0.3, "pca2d"],
        [1, "pls"],
        [1, "pca2d"],
    ]
    predictions = pd.read_csv(out / "predictions.csv", dtype={"subject": str})
    assert (predictions["label"] == predictions["predicted"]).mean() == summary["nested"]["accuracy"]
    assert predictions.groupby("subject")["fold"].nunique().tolist() == [1] * 6
    assert pd.read_csv(out / "subjects.csv")["segments"].tolist() == [4] * 6
    assert summary["warnings"] == []
    page = (out / "report.html").read_text()
    assert page.count("data:image/svg+xml") >= 6
    links = re.findall(r'(?:src|href)="(?!data:|#)(.*?)"', page)
    assert [link for link in links if not (out / link).is_file()] == []
    assert "slow/000_&lt;b&gt;" in page
    assert f"{summary['nested']['accuracy']:.1%}" in page


def test_results_do_not_depend_on_chunks_workers_or_where_the_passes_run(tmp_path, scheduler, monkeypatch):
    study = simulated.archive(tmp_path, study=ARCHIVE + STFT + GRID, strength=0.25)
    run(study, None, "one worker", workers=1)
    monkeypatch.setattr(layout, "CHUNK_BYTES", 1024)
    run(study, scheduler, "small chunks")
    monkeypatch.setattr(placement, "RESIDENT_SHARE", 0)
    monkeypatch.setattr("tfpipe.workflow.cluster.stored.StoredCubes.blocks", None)  # the client must not read
    run(study, scheduler, "spread")
    monkeypatch.setattr(axes, "MOST_SEGMENTS", 4)
    run(study, scheduler, "streamed")
    expected = results(study, "one worker")
    assert expected["accuracy"].nunique() > 3
    assert expected["error"].isna().all()
    for out in ("small chunks", "spread", "streamed"):
        pd.testing.assert_series_equal(results(study, out)["accuracy"], expected["accuracy"], obj=out)


def test_a_sweep_keeps_its_finished_work(tmp_path, scheduler):
    study = simulated.archive(tmp_path)
    assert run(study, scheduler)["methods"]["computed"] == 4
    assert run(study, scheduler)["methods"]["computed"] == 0
    study.write_text(study.read_text().replace("[0.3, 1.0]", "[0.3, 0.6, 1.0]"))
    assert run(study, scheduler)["methods"]["computed"] == 2
    whole = results(study)
    newest = max((tmp_path / "out/sweep").glob("*.outcomes"), key=lambda path: path.stat().st_mtime_ns)
    newest.write_bytes(newest.read_bytes()[:50])
    assert run(study, scheduler)["methods"]["computed"] == 2
    assert results(study).equals(whole)
    simulated.write(tmp_path / "archive/slow/000_0.txt", simulated.signal("fast", 1))
    assert run(study, scheduler)["methods"]["computed"] == 6
    study.write_text(study.read_text().replace("window_samples = 32", "window_samples = 16"))
    assert run(study, scheduler)["methods"]["computed"] == 6


RANDOM = """
[segments]
seconds = 2
step = 0.5

[[methods]]
scale = ["log", "magnitude"]
relevance = ["uncertainty", "correlation"]
keep = [0.1, 0.3, 0.7]
reducer = ["pca", "pls", "pca2d"]
components = [2, 6]
neighbors = [1, 3, 9]

[evaluation]
folds = 5
"""


def test_random_labels_per_subject_score_at_chance_over_hundreds_of_methods(tmp_path, scheduler):
    """Each subject has a spectrum of their own, so a fold that divided one would score far above chance."""
    random = np.random.default_rng(0)
    for subject, label in enumerate(random.permutation(80) % 2):
        values = scipy.signal.lfilter(random.standard_normal(12), 1, random.standard_normal(64 * 5))
        simulated.write(tmp_path / f"archive/{label}/{subject}_0.txt", values)
    (tmp_path / "study.toml").write_text(ARCHIVE + STFT + RANDOM)
    summary = run(tmp_path / "study.toml", scheduler)
    assert summary["methods"] == {"count": 216, "computed": 216, "failed": 0}
    low, high = summary["nested"]["accuracy_interval"]
    assert low < 0.5 < high < 0.7
    assert summary["best"]["accuracy"] > summary["nested"]["accuracy"]


def test_of_ptbxls_matching_sketches_only_the_copy_is_reported(data, tmp_path):
    pairs = ["00024", "00292", "00040", "00182", "00081", "00119", "00101", "00409", "00145", "00463"]
    (tmp_path / "labels.csv").write_text(
        "record,label\n" + "".join(f"{name}_lr,{'ab'[n // 2 % 2]}\n" for n, name in enumerate(pairs))
    )
    archive = {
        "root": data / "ptbxl",
        "files": [f"records100/*/{name}_lr.hea" for name in pairs],
        "table": tmp_path / "labels.csv",
    }
    study = {
        "archive": archive,
        "methods": {"representation": "psd", "reducer": "spectrum"},
        "evaluation": {"folds": 4},
    }
    (copies,) = (
        text for text in tfpipe.run(study, out=tmp_path, cluster=False).warnings if "Duplicate" in text
    )
    assert "(1): records100/00000/00145_lr and records100/00000/00463_lr." in copies


def test_a_noisy_or_shifted_copy_is_coherent_and_another_heart_of_the_same_rate_is_not():
    random = np.random.default_rng(0)
    beats = np.exp(-0.5 * ((np.arange(1050) % 80 - 20) / 1.5) ** 2)
    one, other = beats + 0.03 * random.standard_normal((2, 1050))
    assert coherence(one[:1000], other[:1000]) < COHERENT
    assert coherence(one[:1000], -3 * one[30:1030] + 0.01 * random.standard_normal(1000)) > COHERENT


def test_copies_unknown_subjects_and_telling_lengths_are_warned_of(tmp_path, scheduler):
    study = simulated.archive(tmp_path, study=ARCHIVE.replace("{subject}", "*") + STFT + simulated.METHODS)
    for number, path in enumerate(sorted((tmp_path / "archive/fast").iterdir())):
        simulated.write(path, simulated.signal("fast", 100 + number, seconds=6))
    for number in range(4):
        shutil.copy(tmp_path / "archive/slow/000_0.txt", tmp_path / f"archive/slow/copy_{number}.txt")
    copies, subjects, lengths = run(study, scheduler)["warnings"][:3]
    assert "slow/000_0 and slow/copy_" in copies
    assert "No subject ids" in subjects
    assert "in length (median 6 s against 4 s)" in lengths
    assert "No subject ids" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("evaluation", "splits"),
    [
        ('scheme = "holdout"\nrepeats = 3', 3),
        ('scheme = "leave_one_subject_out"', 6),
        ("folds = 2\nrepeats = 2", 4),
        ('scheme = "fixed"\nsplit_column = "set"', 1),
        ("nested = false", 6),
    ],
)
@pytest.mark.report
def test_every_scheme_runs(tmp_path, scheduler, evaluation, splits):
    text = ARCHIVE + 'table = "sets.csv"\n' + STFT + simulated.METHODS.replace("folds = 3", evaluation)
    study = simulated.archive(tmp_path, study=text, strength=1)
    (tmp_path / "sets.csv").write_text(
        "subject,set\n" + "".join(f"00{n},{'test' if n < 2 else 'train'}\n" for n in range(6))
    )
    summary = run(study, scheduler)
    assert summary["evaluation"]["splits"] == splits
    assert (summary["nested"] is None) == ("nested" in evaluation)
    assert (summary["nested"] or summary["best"])["accuracy"] > 0.85


def test_ingest_needs_no_labels_and_run_says_that_it_does(tmp_path, scheduler):
    study = simulated.archive(tmp_path, study=ARCHIVE.replace("{label}", "*") + STFT)
    summary = simulated.ingest(study, scheduler)
    assert (summary["records"], "best" in summary) == (24, False)
    with pytest.raises(tfpipe.InputError, match="no recording has a label"):
        run(study, scheduler)


@pytest.mark.parametrize(("classes", "least"), [(3, 0.98), pytest.param(5, 0.91, marks=pytest.mark.long)])
def test_bonn_reaches_the_published_level(tmp_path, scheduler, data, classes, least):
    text = (simulated.PROJECT / "examples/bonn.toml").read_text().split("[[methods]]")[0]
    text = text if classes == 3 else re.sub(r"\n\[archive.classes\].*?\n\n", "", text, flags=re.S)
    method = 'relevance = "uncertainty"\nkeep = 0.4\nreducer = "pca2d"\ncomponents = 28\nneighbors = 3\n'
    (tmp_path / "bonn.toml").write_text(f"{text}[[methods]]\n{method}")
    summary = run(tmp_path / "bonn.toml", scheduler, root=data / "bonn")
    assert (summary["records"], len(summary["classes"])) == (500, classes)
    assert summary["nested"]["accuracy"] >= least


def test_a_class_at_another_sample_rate_is_named_and_once_resampled_is_warned_of(tmp_path, scheduler):
    for label, rate, count in (("slow", 64, 6), ("fast", 128, 4)):
        (tmp_path / "archive" / label).mkdir(parents=True)
        for subject in range(count):
            values = np.repeat(simulated.signal(label, [subject, rate]), rate // 64)
            edfio.Edf([edfio.EdfSignal(values, rate)]).write(tmp_path / f"archive/{label}/{subject}_0.edf")
    study = tmp_path / "study.toml"
    study.write_text(ARCHIVE.replace("txt", "edf").replace("sample_rate = 64", "") + STFT + simulated.METHODS)
    with pytest.raises(tfpipe.InputError, match=r"Class 'fast' lost 4 of its 4 records.*Set `resample`"):
        run(study, scheduler)
    study.write_text(study.read_text() + "[segments]\nresample = 64\n")
    warning = run(study, scheduler)["warnings"][0]
    assert "in sample rate (median 128 Hz against 64 Hz)" in warning


def test_labels_that_differ_in_typing_and_an_empty_file_of_events_are_warned_of(tmp_path, scheduler):
    methods = '[[methods]]\nreducer = "spectrum"\n[evaluation]\nfolds = 2\nnested = false\n'
    study = simulated.nights(tmp_path, subjects=4, windows=20, study=simulated.NIGHTS + STFT + methods)
    for path in tmp_path.glob("archive/*/night1.csv"):
        path.write_text(path.read_text().replace("calm", "Calm."))
    (tmp_path / "archive/s00/night0.csv").write_bytes(b"")
    warnings = " ".join(run(study, scheduler)["warnings"])
    assert "'Calm.' and 'calm' differ only in how they are typed" in warnings
    assert "night0.csv is empty" in warnings
