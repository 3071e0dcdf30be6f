"""Studies of simulated noise show skill that nothing explains no more often than a test at 5% would."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from scipy.stats import binom

import tfpipe
from tfpipe.report.findings import has_skill

RATE = 64
WITHIN = ("leave_one_record_out", "earlier_to_later")
SCHEMES = ("kfold", "holdout", "leave_one_subject_out", "fixed", *WITHIN)
METRICS = ("accuracy", "balanced_accuracy", "macro_f1", "kappa", "roc_auc")
BASELINES = ("record", "subject", "none")
CAUSES = {
    "nothing": None,
    "length": "in length",
    "count": "the number of records",
    "rate": "in sample rate",
    "site": "The column 'site' predicts the label",
}
"""What the classes differ in, and the words of the warning that names it."""
SEGMENTS = {"record": {}, "window": {"seconds": 2}, "beat": {"beats": True, "seconds": 0.5}}


def records_of(random, scheme, cause):
    """Within subjects, a difference in count gives each person mostly one class."""
    rows = []
    for subject in range(6 if scheme in WITHIN else 24):
        usual = subject % 2
        if scheme in WITHIN:
            labels = [
                1 - usual,
                usual,
                *random.permutation([usual] * 7 + [1 - usual] if cause == "count" else [0, 1] * 4),
            ]
        else:
            labels = [usual] * (1 + 3 * usual if cause == "count" else 2)
        luck = random.random()
        for number, label in enumerate(labels):
            is_usual_site = (random.random() if scheme in WITHIN else luck) < 0.9
            rows.append(
                {
                    "record": f"s{subject:02}_{number:02}",
                    "subject": f"s{subject:02}",
                    "label": "ab"[label],
                    "set": "test" if subject % 4 > 1 else "train",
                    "site": "xy"[int(label == is_usual_site)] if cause == "site" else "x",
                    "sample_rate": RATE * (1 + label * (cause == "rate")),
                    "seconds": 12 if label and cause == "length" else 4,
                }
            )
    return pd.DataFrame(rows)


def null_study(
    folder, seed, scheme="kfold", metric="accuracy", baseline="record", cause="nothing", kind="window"
):
    """The summary of the default study."""
    random = np.random.default_rng(seed)
    table = records_of(random, scheme, cause)
    (folder / "archive").mkdir(parents=True)
    for row in table.itertuples():
        noise = random.standard_normal(row.seconds * row.sample_rate)
        np.save(
            folder / f"archive/{row.record}.npy",
            scipy.signal.lfilter([1], [1, -0.6 * (row.site == "y")], noise),
        )
        beats = np.cumsum(random.normal(0.8, 0.03, 20)) - 0.5
        pd.DataFrame({"time (s)": beats[beats < row.seconds]}).to_csv(
            folder / f"archive/{row.record}.csv", index=False
        )
    table.drop(columns="seconds").to_csv(folder / "labels.csv", index=False)
    archive = {
        "root": folder / "archive",
        "files": "*.npy",
        "table": folder / "labels.csv",
        "modality": "other",
    }
    evaluation = {"scheme": scheme, "metric": metric, "baseline": baseline, "seed": seed, "inner_folds": 3}
    evaluation |= {"fixed": {"split_column": "set"}, "kfold": {"folds": 4}}.get(scheme, {})
    study = {
        "archive": archive | ({"beats": {"file": "{record}.csv"}} if kind == "beat" else {}),
        "segments": SEGMENTS[kind] | {"resample": RATE},
        "evaluation": evaluation,
        "report": {"explain": 0, "confounds": 1},
    }
    return tfpipe.run(study, out=folder / "out", cluster=False, settle=0)


def designs():
    """Every scheme with every metric and baseline. Causes and kinds of segment are dealt at random."""
    random = np.random.default_rng(0)
    settings = list(product(SCHEMES, METRICS, BASELINES))
    others = random.permutation(list(product(CAUSES, SEGMENTS)) * 6).tolist()
    return [(*settings[index], *other) for index, other in zip(random.permutation(90), others, strict=True)]


def is_unexplained(summary, cause):
    words = CAUSES[cause]
    return has_skill(summary) and not (words and any(words in warning for warning in summary.warnings))


@pytest.mark.parametrize("count", [6, pytest.param(90, marks=pytest.mark.long)])
def test_noise_shows_no_unexplained_skill(tmp_path, count):
    unexplained = [
        design
        for seed, design in enumerate(designs()[:count])
        if is_unexplained(null_study(tmp_path / str(seed), seed, *design), design[3])
    ]
    assert len(unexplained) <= binom.ppf(0.95, count, 0.05), unexplained


def test_chance_for_macro_f1_is_what_guessing_gets(tmp_path):
    summary = null_study(tmp_path, 1, metric="macro_f1", kind="record")
    assert summary.chance.macro_f1 == 0.5
    assert not has_skill(summary)


def test_chance_within_subjects_knows_their_usual_class(tmp_path):
    summary = null_study(tmp_path, 2, "earlier_to_later", cause="count", kind="record")
    tested = pd.read_csv(tmp_path / "out/predictions.csv")
    usual = tested["subject"].str[1:].astype(int).mod(2).map({0: "a", 1: "b"})
    assert summary.chance.accuracy == pytest.approx((tested["label"] == usual).mean())
    assert summary.chance.accuracy > 0.75
    assert not has_skill(summary)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"cause": "length", "kind": "beat"}, "how many segments or beats"),
        ({"cause": "count", "baseline": "subject", "kind": "record"}, "how many records a person has"),
    ],
)
def test_what_context_can_count_is_named(tmp_path, keys, words):
    (warning,) = (text for text in null_study(tmp_path, 3, **keys).warnings if words in text)
    assert "alone gives a ROC area of 1.00" in warning
