"""The default portfolio, from simulated segments to scores."""

import numpy as np
import pytest

from tfpipe.archive import Layout
from tfpipe.core.cubes import ArrayCubes, Folding
from tfpipe.evaluation.sweep import fit_method
from tfpipe.features.context import RecordFeatures
from tfpipe.learn.classify import score
from tfpipe.segments import SegmentSettings
from tfpipe.study import Representation, Study
from tfpipe.study.defaults import default_methods, default_representations
from tfpipe.study.inputs import context_of, method_inputs
from tfpipe.study.methods import expand


def layout_of(samples, channels=1, rate=100.0, kind="window"):
    names = tuple(map(str, range(channels)))
    return Layout(
        channels=names,
        units=names,
        sample_rate=rate,
        samples=samples,
        kind=kind,
        rr=False,
        context=0,
        seconds=samples / rate,
    )


def methods_of(layout, names, declared=False, modality=None, baseline="record"):
    tables = {name: {"kind": "stft"} for name in names if declared}
    study = Study.parse(
        {"archive": {"events": {}}, "representations": tables, "evaluation": {"baseline": baseline}}
    )
    return expand(default_methods(study, layout, modality, list(names)), list(names))


def features_by_method(signals, layout, tables=None, modality=None, baseline="record"):
    """Each default method with its cubes of signals (n, channel, sample), which make up one recording."""
    chosen = {
        n: Representation.of(n, t) for n, t in (tables or default_representations(layout, modality)).items()
    }
    cubes = {name: representation.plan(layout)(signals) for name, representation in chosen.items()}
    segments = SegmentSettings(seconds=layout.seconds, beats=layout.kind == "beat")
    for method in methods_of(layout, chosen, bool(tables), modality, baseline):
        sources = method_inputs(method.inputs, {name: each.axes(layout) for name, each in chosen.items()})
        table = np.hstack([source(cubes[name]) for name, source in sources.items()])
        context = context_of(sources, segments)
        record = RecordFeatures(np.arange(len(table)) * segments.usual_step, table.__getitem__)
        blocks = context.blocks(record, context.baseline([record]), np.arange(len(table)))
        yield method, np.concatenate([block for _, block in blocks])


def scores_by_method(signals, layout, tables=None, **study):
    """Scores (method, segment, class) of the second half after training on the first. Classes alternate."""
    half, found = len(signals) // 2, []
    folding = Folding(np.arange(len(signals)) // half, np.arange(len(signals)) % 2, 2)
    for method, cubes in features_by_method(signals, layout, tables, **study):
        projection, fitted = fit_method(ArrayCubes(cubes), folding, (0,), method)
        found.append(score(method.classifier, fitted, projection(cubes[half:]), 2))
    return np.array(found)


def accuracies(scores):
    return (scores.argmax(axis=-1) == np.arange(scores.shape[-2]) % 2).mean(axis=-1)


@pytest.mark.parametrize(
    ("samples", "channels", "rate", "kind", "modality", "baseline"),
    [
        (2, 1, 1.0, "record", "rr", "subject"),
        (7, 3, 0.01, "window", "rr", "record"),
        (8, 1, 173.61, "record", "ecg", "record"),
        (9, 2, 4.0, "beat", "pcg", "record"),
        (31, 70, 250.0, "window", "eeg", "subject"),
        (250, 12, 360.0, "beat", "ecg", "record"),
        (250, 5, 360.0, "beat", "pcg", "subject"),
        (250, 1, 360.0, "beat", "ecg", "none"),
        (500, 6, 100.0, "window", "ecg", "none"),
        (600, 1, 2.0, "window", "rr", "record"),
        (200_000, 1, 44_100.0, "record", "pcg", "record"),
    ],
)
def test_every_method_works_on_any_layout(samples, channels, rate, kind, modality, baseline):
    signals = np.random.default_rng(0).normal(size=(4, channels, samples))
    signals[0, 0] = 0
    layout = layout_of(samples, channels, rate, kind)
    np.testing.assert_allclose(
        scores_by_method(signals, layout, modality=modality, baseline=baseline).sum(axis=-1), 1
    )
    methods = methods_of(layout, default_representations(layout, modality), False, modality, baseline)
    assert len({method.classifier for method in methods}) == 3
    assert baseline != "none" or all(method.is_alone for method in methods)


@pytest.mark.parametrize(
    ("modality", "seconds", "kind", "expected"),
    [
        ("ecg", 10, "window", ["rhythm", "median_beat", "median_beat_cwt"]),
        ("rr", 60, "record", ["rhythm"]),
        ("ecg", 2, "window", []),
        ("pcg", 5, "beat", []),
        ("eeg", 30, "window", []),
    ],
)
def test_segments_with_several_heart_beats_get_their_rhythm(modality, seconds, kind, expected):
    tables = default_representations(layout_of(250 * seconds, 1, 250.0, kind), modality)
    assert list(tables) == ["cwt", "coupling", "signal", *expected, "psd"]


def simulate(difference):
    """80 segments of noise, of which every second one differs in one respect."""
    random = np.random.default_rng(0)
    signals, time = random.normal(size=(80, 2 if difference == "covariance" else 1, 400)), np.arange(400)
    for number, signal in enumerate(signals):
        odd, angle = number % 2, 0.25 * time + random.uniform(0, 7)
        if difference == "covariance":
            signal[1] = 0.8 * signal[1] + (-0.6, 0.6)[odd] * signal[0]
        else:
            signal += {
                "pitch": np.cos((1 + 0.4 * odd) * angle),
                "shape": 3 * np.cos(angle) + (-2, 2)[odd] * np.cos(2 * angle),
                "timing": 3 * np.cos(4 * angle) * (abs(time - 130 - 140 * odd) < 30),
                "polarity": (-3, 3)[odd] * np.exp(-(((time - 200) / 8) ** 2)),
                "level": odd,
            }[difference]
    return signals


@pytest.mark.parametrize("difference", ["pitch", "shape", "timing", "polarity", "level", "covariance"])
def test_the_portfolio_sees_each_kind_of_difference(difference):
    signals = simulate(difference)
    scores = scores_by_method(signals, layout_of(400, signals.shape[1]))
    assert accuracies(scores).max() >= 0.95


def test_scores_do_not_depend_on_the_unit():
    signals, layout = simulate("covariance"), layout_of(400, 2)
    difference = np.abs(scores_by_method(1e-6 * signals, layout) - scores_by_method(signals, layout))
    trees = np.array(
        [m.classifier == "boosted_trees" for m in methods_of(layout, default_representations(layout))]
    )
    assert difference[~trees].max() < 2e-3
    assert difference[trees].mean() < 0.02  # rounding may move a segment across a split


@pytest.mark.parametrize("kinds", [["stft"], ["dwt"], ["centroids"], ["signal"], ["coupling", "cepstrum"]])
def test_a_studys_own_representations_get_methods(kinds):
    tables = {f"my_{kind}": {"kind": kind} for kind in kinds}
    signals = simulate("polarity" if kinds == ["signal"] else "pitch")
    assert accuracies(scores_by_method(signals, layout_of(400), tables)).max() >= 0.9


def test_a_focal_rhythm_is_found_in_a_channel_where_training_never_showed_one():
    random = np.random.default_rng(0)
    signals = random.normal(size=(80, 8, 200))
    for number in range(1, 80, 2):
        signals[number, random.integers(4) + 4 * (number >= 40)] += 1.5 * np.cos(
            0.4 * np.arange(200) + number
        )
    layout = layout_of(200, 8)
    found = accuracies(scores_by_method(signals, layout))
    across = np.array(
        [method.across_channels for method in methods_of(layout, default_representations(layout))]
    )
    assert found[across].min() >= 0.95
    assert found[~across].mean() < 0.7


@pytest.mark.parametrize(
    ("others", "is_lean"), [(("ECG",), True), (("ECG", "EOG left", "EOG right", "EMG chin"), False)]
)
def test_the_windows_of_a_montage_get_fewer_and_bounded_methods(others, is_lean):
    names = ("F3", "F4", "C3", "C4", "O1", "O2", *others)
    layout = layout_of(400, len(names)).model_copy(update={"channels": names})
    methods = methods_of(layout, default_representations(layout))
    assert len(methods) == (5 if is_lean else 7)
    assert all(method.most_segments for method in methods) == is_lean
