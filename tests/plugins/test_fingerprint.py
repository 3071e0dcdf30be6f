"""A name that is registered again: other behaviour is computed again, and the same behaviour is reused."""

import functools
import inspect
import logging
import os
import subprocess
import sys
import threading
from dataclasses import dataclass, replace
from functools import partial

import numba
import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.feature_selection import f_classif
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import tfpipe
from tests import simulated
from tests.simulated import ARCHIVE, PROJECT, STFT, run
from tfpipe.core.fingerprint import estimator_fingerprint, function_fingerprint
from tfpipe.core.registry import REGISTRIES
from tfpipe.core.settings import digest

FOLDS = "[evaluation]\nfolds = 3\n"
LENGTH = 32


def closure(value):
    return lambda x, y: value


def default(value):
    def function(x, y, weights=np.array([value])):  # noqa: B008
        return weights

    return function


def decorated(gain):
    @functools.wraps(plain)
    def wrapper(x, y):
        return gain * plain(x, y)

    return wrapper


def plain(x, y, length=2**5, *, edges=[1, 2], average=np.median):  # noqa: B006
    return x


@dataclass
class Scaled:
    gain: float

    def __call__(self, x, y):
        return self.gain * x

    def method(self, x, y):
        return self.gain * x


def of_class(value):
    class Constant:
        constant = value

        def __call__(self, x, y):
            return self.constant

    return Constant()


def without_source(value):
    return eval(f"lambda x, y: [{value} * v for v in x if v in {{'a', 'b', 'c'}}]")


def recursive(value):
    def function(x, y):
        return function(x, y - 1) if y else value

    return function


def user_estimator(value):
    class Shift(BaseEstimator):
        def transform(self, X):
            return X + value

    return Shift()


def long_array(value):
    return np.r_[np.zeros(1000), value, np.zeros(1000)]


FUNCTIONS = {
    "closure": closure,
    "closure over an array": lambda n: closure(long_array(n)),
    "closure over a table": lambda n: closure(pd.DataFrame({"name": ["a"], "gain": [n]})),
    "closure over a set": lambda n: closure({"alpha", "beta", "gamma", "delta", n}),
    "closure over a function": lambda n: closure(closure(n)),
    "closure over a library's function": lambda n: closure([np.sin, np.cos, np.median][n]),
    "closure over a lock": lambda n: closure([threading.Lock(), logging.getLogger("a"), object(), n]),
    "compiled closure": lambda n: closure(numba.njit(closure(n))),
    "recursive closure": recursive,
    "decorator": decorated,
    "default": default,
    "partial": lambda n: partial(plain, n),
    "partial with a keyword": lambda n: partial(plain, edges=[n]),
    "partial with a name": lambda n: functools.update_wrapper(partial(plain, edges=[n]), plain),
    "partial of another function": lambda n: partial([None, plain, f_classif][n]),
    "object": Scaled,
    "method": lambda n: Scaled(n).method,
    "class attribute": of_class,
    "lambdas on a line": lambda n: [None, lambda x, y: x + 1, lambda x, y: x + 2][n],
    "no source": without_source,
}
ESTIMATORS = {
    "number": lambda n: LogisticRegression(C=n),
    "array": lambda n: FunctionTransformer(np.dot, kw_args={"b": long_array(n)}),
    "long list": lambda n: FunctionTransformer(np.dot, kw_args={"b": [0] * 40 + [n]}),
    "set": lambda n: FunctionTransformer(np.isin, kw_args={"test_elements": {"a", "b", "c", n}}),
    "function": lambda n: make_pipeline(FunctionTransformer(closure(n)), LogisticRegression()),
    "class": user_estimator,
}


def fingerprints(n):
    functions = {name: function_fingerprint(make(n), 1) for name, make in FUNCTIONS.items()}
    return functions | {name: estimator_fingerprint(make(n), 1) for name, make in ESTIMATORS.items()}


def test_other_behaviour_has_another_fingerprint():
    first, second = fingerprints(1), fingerprints(2)
    assert [name for name in first if first[name] == second[name]] == []


def test_another_process_finds_the_same_fingerprints():
    command = [sys.executable, "-c", f"from {__name__} import fingerprints; print(fingerprints(1))"]
    paths = os.pathsep.join([str(PROJECT), *sys.path])
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": paths}
    assert subprocess.check_output(command, env=environment, text=True).strip() == str(fingerprints(1))


def with_a_key(x, y, length=LENGTH):
    return x


@pytest.mark.parametrize(
    "function",
    [
        plain,
        with_a_key,
        f_classif,
        numba.njit(plain),
        lambda x, y: x,
    ],
)
def test_a_plain_function_has_the_fingerprint_that_released_stores_hold(function):
    tfpipe.register_measure("mine", function, version=3)
    assert REGISTRIES["measure"].extensions["mine"].version == f"3-{digest(inspect.getsource(function))[:8]}"


def test_a_plain_estimator_has_the_fingerprint_that_released_stores_hold():
    pipeline = make_pipeline(StandardScaler(), LogisticRegression(C=2))
    assert estimator_fingerprint(pipeline, 1) == f"1-{digest('sklearn.pipeline', repr(pipeline))[:8]}"


def test_what_cannot_be_hashed_is_never_reused():
    nested = functools.reduce(lambda inner, _: [inner], range(5000), [])
    assert function_fingerprint(closure(nested), 1) != function_fingerprint(closure(nested), 1)


def register(what, n):
    """Each time with the same source."""
    if what == "format":
        tfpipe.register_format("mine", lambda file, gain=n: (gain * np.loadtxt(file), 128), ".txt")
    elif what == "representation":
        tfpipe.register_representation("mine", lambda x, rate: ([1, 2], [0], [[x.var()], [n]]))
    elif what == "pooling":
        tfpipe.register_pooling("mine", lambda cubes, frequency: cubes[..., n])
    elif what == "measure":
        tfpipe.register_measure("mine", lambda X, y, row=n: X[row])
    elif what == "reducer":
        tfpipe.register_reducer("drop", FunctionTransformer(partial(np.delete, obj=n, axis=1)))
    else:
        drop = FunctionTransformer(partial(np.delete, obj=n, axis=1))
        tfpipe.register_classifier("mine", make_pipeline(drop, LogisticRegression()))


@pytest.mark.parametrize(
    ("what", "tables", "records"),
    [
        ("format", 'format = "mine"\n' + STFT + '[[methods]]\nreducer = "spectrum"\n', 24),
        ("representation", '[[methods]]\nrepresentation = "mine"\nreducer = "spectrum"\n', 24),
        ("pooling", STFT + '[[methods]]\nreducer = "mine"\n', 0),
        ("measure", STFT + '[[methods]]\nrelevance = "mine"\nkeep = 0.5\nreducer = "pca"\n', 0),
        ("reducer", STFT + '[[methods]]\nreducer = "spectrum+drop"\n', 0),
        ("classifier", STFT + '[[methods]]\nreducer = "spectrum"\nclassifier = "mine"\n', 0),
    ],
    ids=lambda value: value if str(value).isalpha() else "",
)
def test_a_run_computes_other_behaviour_again(what, tables, records, tmp_path, scheduler):
    study = simulated.archive(tmp_path, study=ARCHIVE + tables + FOLDS)
    computed = []
    for n in (1, 1, 2):
        register(what, n)
        summary = run(study, scheduler)
        computed.append((summary["computed"], summary["methods"]["computed"]))
    assert computed == [(24, 1), (0, 0), (records, 1)]


def counting(calls):
    def means(cubes, frequency):
        calls.append(len(cubes))
        return cubes.mean(axis=-1)

    return means


def test_a_closure_may_count_its_calls_and_its_model_opens_with_another_count(tmp_path, scheduler):
    calls = []
    tfpipe.register_pooling("mine", counting(calls))
    study = simulated.archive(tmp_path, study=ARCHIVE + STFT + '[[methods]]\nreducer = "mine"\n' + FOLDS)
    assert [run(study, scheduler)["methods"]["computed"] for _ in range(2)] == [1, 0]
    before = tfpipe.predict(tmp_path / "out/model.tfpipe", tmp_path / "archive")
    assert calls
    tfpipe.register_pooling("mine", counting(calls))
    after = tfpipe.predict(tmp_path / "out/model.tfpipe", tmp_path / "archive")
    pd.testing.assert_frame_equal(after, before)


def test_a_worker_takes_the_clients_fingerprint_of_a_plugin_with_the_same_source():
    poolings = REGISTRIES["pooling"]
    tfpipe.register_pooling("mine", counting([1]))
    clients = replace(poolings.extensions["mine"], plugin="ward", register=None)
    tfpipe.register_pooling("mine", counting([]))
    assert poolings["mine"].parts[0].version != clients.version
    clients.adopt()
    assert poolings["mine"].parts[0].version == clients.version
    tfpipe.register_pooling("mine", plain)
    with pytest.raises(LookupError, match="has another version of the plugin ward"):
        clients.adopt()
