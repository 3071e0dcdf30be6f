"""Entries that a program registers by itself. The workers are other processes, which never saw its code."""

import io
import os
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import skops.io
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.feature_selection import f_classif
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils import all_estimators

import tfpipe
from tests import simulated
from tests.simulated import ARCHIVE, PROJECT, STFT, results, run
from tfpipe.learn.classify import CLASSIFIERS, Classification, fit_classifier, score
from tfpipe.model.file import decode_estimator, encode_estimator
from tfpipe.study.methods import expand

FOLDS = "[evaluation]\nfolds = 3\n"


def test_a_classifier_has_its_parameters_as_axes_and_a_model_without_pickle(tmp_path, scheduler):
    tfpipe.register_classifier("forest", ExtraTreesClassifier())
    table = '[[methods]]\nreducer = "spectrum"\nclassifier = "forest"\n'
    table += 'n_estimators = [1, 20]\nmax_features = "log2"\n'
    study = simulated.archive(tmp_path, study=ARCHIVE + STFT + table + FOLDS, strength=0.3)
    best = run(study, scheduler)["best"]["method"]["n_estimators"]
    assert results(study)["n_estimators"].tolist() == [1, 20]
    cubes = tfpipe.open_store(tmp_path / "out/store.zarr").select("stft")
    features = np.log(1.0001 * cubes.values.mean(axis=-1)[:, 0])
    forest = ExtraTreesClassifier(best, max_features="log2", random_state=0).fit(features, cubes.label)
    new = np.array([simulated.signal("mid", seed) for seed in range(5)])
    for number, values in enumerate(new):
        simulated.write(tmp_path / f"new/{number}_0.txt", values)
    del CLASSIFIERS._entries["forest"]
    found = tfpipe.predict(tmp_path / "out/model.tfpipe", tmp_path / "new")
    unseen = tfpipe.transform(new, simulated.RATE, window_samples=32, freqs=16, times=12).mean("time")
    np.testing.assert_allclose(
        found[["score_fast", "score_slow"]], forest.predict_proba(np.log(1.0001 * unseen))
    )
    with zipfile.ZipFile(tmp_path / "out/model.tfpipe") as model:
        assert {name.rpartition(".")[2] for name in model.namelist()} == {"json", "npy", "skops"}


@pytest.mark.report
def test_a_pooling_a_measure_and_a_reducer_equal_their_built_in_twins(tmp_path, scheduler):
    def means(cubes, frequency, power: int = 1):
        return cubes.mean(axis=-1) ** power

    tfpipe.register_pooling("means", means)
    tfpipe.register_measure("anova", f_classif)
    tfpipe.register_reducer("their_pca", PCA(3, svd_solver="full"))
    table = '[[methods]]\nscale = "power"\nkeep = 0.5\nrelevance = "{}"\nreducer = {}\n'
    table += 'classifier = "svm"\ncomponents = 3\n'
    tables = table.format("f_ratio", ["spectrum+pca", "pca"]) + table.format(
        "anova", ["means+their_pca", "their_pca"]
    )
    study = simulated.archive(tmp_path, study=ARCHIVE + STFT + tables + FOLDS + "average = 4", strength=0.4)
    run(study, scheduler)
    found = results(study)[["accuracy", "roc_auc", "features"]].to_numpy()
    assert len(set(found[:, 1])) > 1
    np.testing.assert_allclose(found[:2], found[2:], atol=0.01)
    assert len(tfpipe.predict(tmp_path / "out/model.tfpipe", tmp_path / "archive", scheduler=scheduler)) == 24


def test_changed_code_is_computed_again_and_unchanged_code_is_not(tmp_path, scheduler):
    def first(signal, sample_rate):
        return [1, 2], [0], [[signal.var()], [np.diff(signal).var()]]

    def second(signal, sample_rate):
        return [1, 2], [0], [[1], [1]]

    study = simulated.archive(
        tmp_path,
        study=ARCHIVE + '[[methods]]\nrepresentation = "mine"\nreducer = "spectrum"\n' + FOLDS,
        strength=2,
    )
    found = []
    for function in (first, first, second):
        tfpipe.register_representation("mine", function)
        summary = run(study, scheduler)
        found.append((summary["computed"], summary["methods"]["computed"], summary["best"]["accuracy"] > 0.8))
    assert found == [(24, 1, True), (0, 0, True), (24, 1, False)]


def plain_classifiers():
    for name, kind in all_estimators("classifier"):
        try:
            with warnings.catch_warnings(action="ignore"):
                estimator = kind()
                kind().fit(np.random.default_rng(0).uniform(size=(30, 3)), np.arange(30) % 2)
        except (TypeError, ValueError, AttributeError, IndexError):  # it wraps another one
            continue
        if name != "RadiusNeighborsClassifier":  # it cannot score a point without neighbours
            yield pytest.param(estimator, id=name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [*plain_classifiers(), make_pipeline(StandardScaler(), LinearSVC())])
def test_each_of_scikit_learns_classifiers_is_fitted_saved_and_loaded(estimator):
    tfpipe.register_classifier("theirs", estimator)
    labels = np.arange(60) % 3
    features = np.random.default_rng(0).uniform(0, 2, (60, 3)) + np.eye(3)[labels]
    fitted = fit_classifier(Classification.of(classifier="theirs"), features, labels)
    loaded = fitted | {"estimator": decode_estimator(encode_estimator(fitted["estimator"]))}
    scores = score("theirs", loaded, features, 3)
    np.testing.assert_allclose(scores, score("theirs", fitted, features, 3))
    np.testing.assert_allclose(scores.sum(axis=1), 1)
    assert (scores.argmax(axis=1) == fitted["estimator"].predict(features)).mean() > 0.95


def test_parameters_take_small_letters_lists_none_and_a_prefix_where_the_key_is_ours():
    tfpipe.register_classifier("theirs", LogisticRegression(C=5, class_weight="balanced"))
    tfpipe.register_classifier("net", MLPClassifier())
    (method,) = expand([{"classifier": "theirs", "C": 2, "theirs_class_weight": "none"}], ["a"])
    made = method.classification.options.estimator()
    assert (made.C, made.class_weight) == (2, None)
    sizes = [[3, 2], [[3, 2], [4]]]
    assert [len(expand([{"classifier": "net", "hidden_layer_sizes": s}], ["a"])) for s in sizes] == [1, 2]
    with pytest.raises(tfpipe.InputError, match="'C' parameter"):
        expand([{"classifier": "theirs", "c": -1}], ["a"])


def test_balanced_weights_reach_a_classifier_that_takes_none():
    tfpipe.register_classifier("theirs", KNeighborsClassifier(8))
    features, labels = np.arange(8.0)[:, None], np.array([0] * 6 + [1] * 2)
    fitted = fit_classifier(Classification.of(classifier="theirs", class_weight="balanced"), features, labels)
    np.testing.assert_allclose(score("theirs", fitted, features, 2), 0.5)


@pytest.mark.parametrize("foreign", [os.getcwd, pd.Timedelta])
def test_a_type_from_elsewhere_is_not_loaded(foreign):
    with pytest.raises(tfpipe.InputError, match="neither scikit-learn nor an installed plugin"):
        decode_estimator(skops.io.dumps(FunctionTransformer(foreign)))


def test_what_scikit_learn_merely_imported_is_not_loaded():
    changed = io.BytesIO()
    original = zipfile.ZipFile(io.BytesIO(skops.io.dumps(FunctionTransformer(pd.Timedelta))))
    schema = original.read("schema.json").decode().replace(pd.Timedelta.__module__, "sklearn.datasets._base")
    with zipfile.ZipFile(changed, "w") as target:
        target.writestr("schema.json", schema.replace("Timedelta", "Path"))
    with pytest.raises(tfpipe.InputError, match=r"sklearn\.datasets\._base\.Path"):
        decode_estimator(changed.getvalue())


@pytest.mark.parametrize(
    ("register", "arguments", "message"),
    [
        ("classifier", ("knn", LinearSVC()), "tfpipe has a classifier called 'knn'"),
        ("classifier", ("My Forest", LinearSVC()), "small letters"),
        ("classifier", ("mine", LinearSVC), "with the brackets"),
        ("pooling", ("pca", np.add), "there is a reducer called"),
        ("representation", ("mine", lambda signal: signal), "must take 2 arguments"),
    ],
)
def test_what_cannot_work_is_refused_at_once(register, arguments, message):
    with pytest.raises(tfpipe.InputError, match=message):
        getattr(tfpipe, f"register_{register}")(*arguments)


@pytest.mark.report
def test_the_examples_in_the_docs_run(tmp_path, scheduler):
    page = (PROJECT / "docs/guides/plugins.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), {"__name__": "a_script"})
    for subject in range(4):
        for label in ("slow", "fast"):
            (tmp_path / label).mkdir(exist_ok=True)
            signals = np.array([simulated.signal(label, subject, strength=2)])
            np.savez(tmp_path / label / f"{subject}.npz", signals=signals, rate=simulated.RATE)
    (tmp_path / "study.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.S)[0])
    summary = run(tmp_path / "study.toml", scheduler)
    assert (summary["methods"]["failed"], summary["best"]["accuracy"]) == (0, 1)
