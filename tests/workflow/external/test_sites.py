"""Simulated sites, each with its own gain and colouring: harmonising them, and holding them apart."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from sklearn.metrics import roc_auc_score

import tfpipe
from tests.simulated import RATE
from tfpipe import InputError
from tfpipe.evaluation.folds import make_design
from tfpipe.study import Evaluation

HERE = {"cluster": False, "settle": 0}
DEVICES = {"a": (1, 0), "b": (3, 0.6), "c": (0.4, -0.6), "d": (8, 0.3)}
POOLED = {"representation": "stft", "reducer": "spectrum", "classifier": "ridge"}
CUBES = {"representation": "stft", "reducer": "pls", "components": 2, "classifier": "lda"}
MATRICES = {"representation": "signal", "reducer": "tangent", "classifier": "ridge"}


def recording(site, number, is_ill):
    """Two channels, of which the first is twice as strong in the ill."""
    gain, pole = DEVICES[site]
    noise = np.random.default_rng([ord(site), number]).standard_normal((2, 2 * RATE))
    return scipy.signal.lfilter([gain], [1, -pole], noise * [[1 + is_ill], [1 + gain % 3 * 4]])


def study(folder, sites="abc", methods=POOLED, counts=None, **evaluation):
    """`counts` has each site's healthy and ill subjects."""
    for site in sites:
        for number, is_ill in enumerate(np.repeat([0, 1], (counts or {}).get(site, (10, 10)))):
            path = folder / f"archive/{site}/{('well', 'ill')[is_ill]}/{site}{number:02}.npy"
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, recording(site, number, is_ill))
    return {
        "archive": {"root": folder / "archive", "files": "{site}/{label}/{subject}.npy", "sample_rate": RATE},
        "representations": {"stft": {"window_samples": 32, "freqs": 8, "times": 4}, "signal": {}},
        "methods": methods,
        "evaluation": {"positive": "ill"} | evaluation,
        "report": {"explain": 0},
    }


def area(table):
    return roc_auc_score(table["record"].str.contains("ill"), table["score_ill"])


@pytest.mark.parametrize("methods", [POOLED, CUBES, MATRICES], ids=["pooled", "cubes", "matrices"])
def test_a_harmonised_model_holds_at_a_new_site_and_scores_it_as_its_test_fold_was(tmp_path, methods):
    tables = study(tmp_path, "abcd", methods, scheme="fixed", split_column="set", harmonise="site")
    subjects = [f"{site}{number:02}" for site in "abcd" for number in range(20)]
    pd.DataFrame({"subject": subjects, "set": ["train"] * 60 + ["test"] * 20}).to_csv(
        tmp_path / "sets.csv", index=False
    )
    tables["archive"]["table"] = tmp_path / "sets.csv"
    summary = tfpipe.run(tables, out=tmp_path / "out", **HERE)
    assert summary.nested.accuracy >= 0.9
    assert "centred and scaled within each" in (tmp_path / "out/report.html").read_text()
    model, tested = tmp_path / "out/model.tfpipe", tfpipe.open_results(tmp_path / "out").predictions

    (tmp_path / "archive/d").rename(tmp_path / "archive/new")
    as_new = tfpipe.predict(model, tmp_path / "archive/new")
    as_known = tfpipe.predict(model, tmp_path / "archive/new/ill/d10.npy", site="D")
    X = np.array([np.load(path) for path in sorted((tmp_path / "archive/new").glob("*/*.npy"))])
    in_memory = tfpipe.load_model(model).predict_proba(X)[:, 0]
    for scores in (as_new["score_ill"], in_memory, as_known["score_ill"]):
        np.testing.assert_allclose(scores, tested["score_ill"][: len(scores)], atol=1e-3)


def test_without_harmonising_the_same_sites_fail_and_each_has_its_row(tmp_path):
    plain, harmonised = (
        tfpipe.run(study(tmp_path, "abcd", hold_apart="site", **keys), out=tmp_path / "out", **HERE)
        for keys in ({}, {"harmonise": "site"})
    )
    assert plain.nested.accuracy < 0.85 < harmonised.nested.accuracy
    tested = tfpipe.open_results(tmp_path / "out").predictions
    rows = pd.read_csv(tmp_path / "out/scores-by-site.csv").set_index("site")
    assert rows["count"].to_dict() == dict.fromkeys("abcd", 20)
    for site, table in tested.groupby(tested["record"].str[0]):
        assert table["fold"].nunique() == 1
        assert rows.loc[site, "accuracy"] == pytest.approx((table["label"] == table["predicted"]).mean())


def test_the_labels_of_a_site_do_not_change_its_scores(tmp_path):
    tables = study(tmp_path, hold_apart="site", harmonise="site", decide=True)
    tfpipe.run(tables, out=tmp_path / "one", **HERE)
    for old, new in (("ill", "x"), ("well", "ill"), ("x", "well")):
        (tmp_path / "archive/c" / old).rename(tmp_path / "archive/c" / new)
    tfpipe.run(tables, out=tmp_path / "other", **HERE)
    one, other = (
        tfpipe.open_results(tmp_path / name).predictions.set_index("subject") for name in ("one", "other")
    )
    at_c = one.index[one.index.str.startswith("c")]
    np.testing.assert_allclose(one.loc[at_c, "score_ill"], other.loc[at_c, "score_ill"], atol=1e-4)


def test_unequal_prevalence_and_small_sites_are_warned_of(tmp_path):
    tables = study(tmp_path, counts={"a": (18, 2), "c": (3, 3)}, harmonise="site")
    said = " ".join(tfpipe.run(tables, out=tmp_path / "out", **HERE).warnings)
    assert "differs between sites: 50% at b, and 90% at a" in said
    assert "too few records to be harmonised well: c (6)" in said
    model = tmp_path / "out/model.tfpipe"
    external = tfpipe.evaluate(
        model, study(tmp_path / "new", "d", counts={"d": (3, 17)}), out=tmp_path / "e", **HERE
    )
    assert any("15% at d, and 67% in training" in text for text in external.warnings)
    alone = tfpipe.predict(model, tmp_path / "new/archive/d/ill/d10.npy")
    assert "too few recordings to be harmonised: d (1)" in " ".join(alone.attrs["warnings"])


def test_a_new_recording_changes_its_sites_scores_also_when_only_new_ones_are_asked_for(tmp_path):
    from tfpipe.workflow.executor import execute
    from tfpipe.workflow.options import Options

    tfpipe.run(study(tmp_path, harmonise="site"), out=tmp_path / "out", **HERE)
    counts = []
    for ill in (4, 4, 5):
        if not counts or ill == 5:
            study(tmp_path, "d", counts={"d": (4, ill)})
        options = Options(out=tmp_path / "p.csv", settle=0)
        paths = [tmp_path / "archive"]
        counts.append(
            execute(
                "predict", tmp_path / "out/model.tfpipe", options, paths=paths, only_new=True
            ).summary.computed
        )
    assert counts == [68, 0, 9]


@pytest.mark.parametrize(
    "keys",
    [{"folds": 2}, {"folds": 3}, {}, {"scheme": "holdout"}, {"scheme": "fixed", "split_column": "set"}],
)
def test_inner_folds_hold_the_sites_apart_too(keys):
    number = np.arange(120)
    table = pd.DataFrame(
        {"record": number, "subject": number, "label": number % 2, "site": number // 20}
    ).astype(str)
    table["set"] = np.where(number < 40, "test", "train")
    design = make_design(table, Evaluation(hold_apart="site", **keys), [], nested=True)
    for split in design.splits:
        fold = design.foldings[split.folding].fold
        tested = set(table["site"][design.tested(split)])
        assert split.inner
        for training, validation in split.inner:
            trained, validated = (
                set(table["site"][np.isin(fold, folds)]) for folds in (training, validation)
            )
            assert len(trained | validated | tested) == len(trained) + len(validated) + len(tested)


@pytest.mark.parametrize(
    ("column", "words"),
    [("sight", "no column 'sight'. Did you mean 'site'"), ("Label", "'Label' is no site")],
)
def test_a_wrong_column_is_refused_before_any_work(tmp_path, column, words):
    with pytest.raises(InputError, match=words):
        tfpipe.run(study(tmp_path, harmonise=column), out=tmp_path / "out", **HERE)
    assert not (tmp_path / "out").exists()


def test_the_default_for_heart_sounds_scores_another_stethoscope_alike():
    random = np.random.default_rng(0)
    time = np.arange(5000) / 1000

    def sound(has_murmur):
        phase = (time + random.random()) % random.uniform(0.75, 0.9)
        envelope = (
            0.05 + (phase < 0.08) + 0.7 * (np.abs(phase - 0.35) < 0.03) + 0.15 * has_murmur * (phase < 0.33)
        )
        return envelope * random.standard_normal(len(time))

    y = np.arange(40) % 2
    X = np.array([sound(label) for label in y])
    coloured = scipy.signal.lfilter([5], [1, -0.7], X)
    X[:24][y[:24] == 1] = coloured[:24][y[:24] == 1]  # in training, the stethoscope gives the label away
    model = tfpipe.compare(X[:24], y[:24], 1000, modality="pcg", report={"explain": 0}).model
    swapped = np.where(y[24:, None] == 1, X[24:], coloured[24:])
    assert roc_auc_score(y[24:], model.predict_proba(swapped)[:, 1]) > 0.9
