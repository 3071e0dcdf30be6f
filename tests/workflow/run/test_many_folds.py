"""Leave-one-subject-out on a large cohort takes another route through the client, to the same results."""

import pickle

import numpy as np
import pandas as pd
import pytest

from tests import simulated
from tfpipe.core import cubes
from tfpipe.evaluation import pitfalls
from tfpipe.evaluation.folds import make_design
from tfpipe.study import Evaluation
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.run import methods, sweeping

BY_SUBJECT = '[evaluation]\nscheme = "leave_one_subject_out"\ninner_folds = 3\n'
OF_CUBES = '[[methods]]\ncomponents = [1, 3]\nclassifier = "lda"\n' + BY_SUBJECT
OF_FEATURES = (
    '[[methods]]\npart = ["whole", "stationary"]\nreducer = "spectrum"\nclassifier = "lda"\n' + BY_SUBJECT
)


def cohort(subjects):
    names = np.random.default_rng(0).permutation(2 * subjects) // 2
    table = pd.DataFrame({"record": np.arange(len(names)), "subject": names, "label": names % 3}).astype(str)
    return make_design(table, Evaluation(scheme="leave_one_subject_out"), [], nested=True)


def test_shared_sets_of_folds_are_the_tuples_that_they_stand_for(monkeypatch):
    plain = cohort(13)
    monkeypatch.setattr(cubes, "FEW_FOLDS", 2)
    shared = cohort(13)
    assert [(tuple(own), outer) for own, outer in shared.trainings(0).items()] == [
        *plain.trainings(0).items()
    ]
    for one, other in zip(shared.splits, plain.splits, strict=True):
        assert tuple((tuple(a), tuple(np.asarray(b))) for a, b in one.inner) == other.inner
        np.testing.assert_array_equal(shared.held_out(one), plain.held_out(other))


def test_a_design_grows_in_proportion_to_its_subjects():
    small, large = (len(pickle.dumps(cohort(subjects))) for subjects in (400, 1600))
    assert large < 4.5 * small


@pytest.mark.parametrize(
    ("text", "resident"), [(OF_CUBES, 0), (OF_FEATURES + "decide = true", 0.2)], ids=["streamed", "decided"]
)
def test_many_folds_give_what_few_do(tmp_path, scheduler, monkeypatch, text, resident):
    study = simulated.archive(tmp_path, 5, study=simulated.ARCHIVE + simulated.STFT + text, strength=0.2)

    def compared(out):
        store = tmp_path / "store.zarr"
        return simulated.steps(study, scheduler, out, until="compare_methods", store=store)["compare_methods"]

    few = compared("few").comparison
    for module in (cubes, methods, sweeping):
        monkeypatch.setattr(module, "FEW_FOLDS", 2)
    monkeypatch.setattr(sweeping, "TASKS_PER_THREAD", 1)
    monkeypatch.setattr(sweeping, "SETS_PER_TASK", 1)
    monkeypatch.setattr("tfpipe.workflow.cluster.placement.RESIDENT_SHARE", resident)
    for computed in (2, 0):
        many = compared("many")
        assert many.computed == computed
        pd.testing.assert_frame_equal(many.comparison.results, few.results)
        assert many.comparison.nested["chosen"] == few.nested["chosen"]
        np.testing.assert_allclose(
            many.comparison.calls["segment"].scores, few.calls["segment"].scores, atol=1e-4
        )


def test_workers_find_the_duplicates_that_comparing_every_pair_does(scheduler):
    random = np.random.default_rng(0)
    record = np.repeat(np.arange(500), random.integers(1, pitfalls.APART, 500))
    sketches = random.integers(-100, 100, (len(record), 128), np.int8)
    sketches[random.permutation(len(record))[:600]] = sketches[random.integers(len(record), size=600)]
    names = [f"{number:03d}" for number in record]
    table = pd.DataFrame({"record": names, "_content": names, "_sketch": list(map(bytes, sketches))})
    unit = sketches / np.linalg.norm(sketches, axis=1, keepdims=True)
    here, there = np.nonzero(unit @ unit.T > pitfalls.ALIKE)
    twins = pd.DataFrame({"segment": here, "one": record[here], "other": record[there]}).query("one < other")
    counts, sizes = twins.groupby(["one", "other"])["segment"].nunique(), np.bincount(record)
    expected = [(f"{a:03d}", f"{b:03d}") for (a, b), n in counts.items() if 3 * n >= min(sizes[a], sizes[b])]
    with Cluster(scheduler=scheduler) as cluster:
        assert pitfalls.duplicates(table, cluster) == pitfalls.duplicates(table) == expected
    assert 10 < len(expected) < len(counts)
