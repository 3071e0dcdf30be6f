"""The default portfolio, from simulated segments to scores."""

import numpy as np
import pytest

from tfpipe.archive import Layout
from tfpipe.classify import fit_classifier, score
from tfpipe.model.inputs import MethodInput, look
from tfpipe.study import Representation
from tfpipe.study.defaults import AVERAGE, MOST_FEATURE_VALUES, default_methods, default_representations
from tfpipe.study.grid import expand
from tfpipe.tfr import KINDS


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


def features_by_method(signals, layout, tables=None, segments=None):
    """Each default method with its features of signals (n, channel, sample)."""
    tables = tables or default_representations(layout)
    chosen = {name: Representation.of(name, table) for name, table in tables.items()}
    plans = {name: representation.plan(layout) for name, representation in chosen.items()}
    cubes = {name: plan(signals) for name, plan in plans.items()}
    for method in expand(
        default_methods(layout, list(tables), segments or len(signals), False), list(tables)
    ):
        lenses = {
            n: MethodInput(method.inputs, plans[n].frequency, KINDS[chosen[n].kind].quantity)
            for n in method.representations
        }
        yield method, look(lenses, cubes).reshape(len(signals), -1)


def scores_by_method(signals, layout, tables=None):
    """Scores (method, segment, class) of the second half after training on the first. Classes alternate."""
    half, found = len(signals) // 2, []
    for method, features in features_by_method(signals, layout, tables):
        state = fit_classifier(method.classification, features[:half], np.arange(half) % 2)
        found.append(score(method.classifier, state, features[half:], 2))
    return np.array(found)


def accuracies(scores):
    return (scores.argmax(axis=-1) == np.arange(scores.shape[-2]) % 2).mean(axis=-1)


@pytest.mark.parametrize(
    ("samples", "channels", "rate", "kind"),
    [
        (2, 1, 1.0, "record"),
        (7, 3, 0.01, "window"),
        (8, 1, 173.61, "record"),
        (9, 2, 4.0, "beat"),
        (31, 70, 250.0, "window"),
        (250, 12, 360.0, "beat"),
        (200_000, 1, 44_100.0, "record"),
    ],
)
def test_every_method_works_on_any_layout(samples, channels, rate, kind):
    signals = np.random.default_rng(0).normal(size=(4, channels, samples))
    signals[0, 0] = 0
    scores = scores_by_method(signals, layout_of(samples, channels, rate, kind))
    assert len(scores) >= AVERAGE
    np.testing.assert_allclose(scores.sum(axis=-1), 1)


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
def test_the_best_methods_together_see_each_kind_of_difference(difference):
    signals = simulate(difference)
    scores = scores_by_method(signals, layout_of(400, signals.shape[1]))
    assert accuracies(scores[np.argsort(-accuracies(scores))[:AVERAGE]].mean(axis=0)) >= 0.95


def test_scores_do_not_depend_on_the_unit():
    signals, layout = simulate("covariance"), layout_of(400, 2)
    np.testing.assert_allclose(
        scores_by_method(1e-6 * signals, layout), scores_by_method(signals, layout), atol=2e-3
    )


@pytest.mark.parametrize("kinds", [["stft"], ["dwt"], ["centroids"], ["signal"], ["coupling", "cepstrum"]])
def test_a_studys_own_representations_get_methods(kinds):
    tables = {f"my_{kind}": {"kind": kind} for kind in kinds}
    signals = simulate("polarity" if kinds == ["signal"] else "pitch")
    assert accuracies(scores_by_method(signals, layout_of(400), tables)).max() >= 0.9


def test_a_picture_comes_first_and_uneven_classes_are_weighted():
    layout = layout_of(3000)
    names = list(default_representations(layout))
    for method in expand(default_methods(layout, names, 1000, True), names):
        assert KINDS[method.representations[0]].rows == "frequency"
        assert method.class_weight == "balanced"


@pytest.mark.parametrize(("channels", "segments"), [(1, 100_000), (2, 100_000), (19, 20_000), (64, 5000)])
def test_the_features_of_a_large_archive_stay_within_bounds(channels, segments):
    signals = np.random.default_rng(0).normal(size=(1, channels, 3000))
    for _, features in features_by_method(signals, layout_of(3000, channels), segments=segments):
        assert features.size * segments <= MOST_FEATURE_VALUES
