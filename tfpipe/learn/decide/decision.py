"""The decision of a method: stacking and calibration, smoothing and thresholds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from tfpipe.core.arrays import Array
from tfpipe.core.sampling import draw
from tfpipe.learn.decide.events import Detector
from tfpipe.learn.decide.rates import balancing, called, fit_offsets
from tfpipe.learn.decide.timeline import Timeline, mostly_one_label, unit_labels, unit_means, unit_quantiles

SMALLEST = 1e-4
"""No opinion counts as surer than this."""
MOST_FITTED = 8000
PULL = 0.5
"""Towards the usual weights and no bias, in labelled cases. It keeps a flawless fit finite."""


def log_odds(scores: Array) -> Array:
    """Of scores (..., class) that sum to 1: their logarithms, less the mean of those."""
    logs = np.log(np.asarray(scores, float) + SMALLEST)
    return np.asarray(logs - logs.mean(axis=-1, keepdims=True))


@dataclass(frozen=True)
class Blend:
    weights: Array
    """(opinion,)"""
    bias: Array
    """(class,)"""

    def __call__(self, opinions: Array) -> Array:
        """From log odds (opinion, n, class) to probabilities (n, class)."""
        return np.asarray(softmax(np.tensordot(self.weights, opinions, 1) + self.bias, axis=1))


def fit_blend(opinions: Array, labels: Array, subjects: Array, usual: Array) -> Blend:
    """Fit to log odds (opinion, n, class) and `labels` (n,), of which those below 0 are passed over.

    The weights leave their `usual` proportions as far as the gain from that holds across `subjects` (n,). One
    odd patient with thousands of segments would otherwise set them for everybody.
    """
    rows, sample_weight = draw(labels, MOST_FITTED)
    opinions, labels = opinions[:, rows], labels[rows]
    scaled = _regress(np.tensordot(usual, opinions, 1)[None], labels, sample_weight, np.ones(1))
    plain = Blend(scaled.weights * usual, scaled.bias)
    if len(usual) == 1:
        return plain
    free = _regress(opinions, labels, sample_weight, plain.weights)
    right = [np.log(blend(opinions)[np.arange(len(rows)), labels] + SMALLEST) for blend in (plain, free)]
    subject = np.unique(subjects[rows], return_inverse=True)[1]
    gains, sizes = (
        np.bincount(subject, sample_weight * (right[1] - right[0])),
        np.bincount(subject, sample_weight),
    )
    doubt = np.square(gains - gains.sum() * sizes / sizes.sum()).sum()
    trust = max(0.0, 1 - doubt / gains.sum() ** 2) if gains.sum() > 0 else 0.0
    return Blend(
        plain.weights + trust * (free.weights - plain.weights), plain.bias + trust * (free.bias - plain.bias)
    )


def _regress(opinions: Array, labels: Array, sample_weight: Array, start: Array) -> Blend:
    from scipy.optimize import minimize

    count, rows, classes = opinions.shape
    values = opinions.swapaxes(1, 2).reshape(count, -1)  # classes first, so that sums over them are quick
    share = sample_weight / sample_weight.sum()
    targets, origin = np.eye(classes)[:, labels] * share, np.r_[start, np.zeros(classes)]
    pull = PULL / rows * np.r_[np.ones(count), np.full(classes, 0.1)]

    def loss(point: Array) -> tuple[float, Array]:
        logits = (point[:count] @ values).reshape(classes, rows) + point[count:, None]
        logits -= logits.max(axis=0)
        powers = np.exp(logits)
        total = powers.sum(axis=0)
        errors, astray = powers * (share / total) - targets, point - origin
        slope = np.r_[values @ errors.ravel(), errors.sum(axis=1)] + pull * astray
        return share @ np.log(total) - np.vdot(targets, logits) + pull @ astray**2 / 2, slope

    bounds = [(0.01 * weight, None) for weight in start] + [(None, None)] * classes  # keeps the scores' order
    found = minimize(loss, origin, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7).x
    return Blend(found[:count], found[count:])


LEVELS = ("segment", "record", "subject")
REACHES = (1, 3, 9, 27)
"""Smoothing blends a segment's scores with their means over so many steps to each side."""
HIGH = {"record": 0.9, "subject": 1.0}
"""A finding may show in a part only. So this quantile of the parts' scores counts beside their mean."""


class Predictions(NamedTuple):
    """For each segment: the scores (n, class) and the class (n,) of itself, its record or its subject."""

    scores: Array
    predicted: Array


PredictionsByLevel = dict[str, Predictions]
"""By level."""


@dataclass(frozen=True)
class Decision:
    """One that has learnt nothing takes means, and calls the class with the highest."""

    blends: Mapping[str, Blend] = field(default_factory=dict)
    """By step: "members", "smoothing", "record" and "subject"."""
    offsets: Mapping[str, Array] = field(default_factory=dict)
    """By level."""
    usual: int = 0
    """The commonest class, which stands for the absence of findings."""
    detector: Detector | None = None

    def probabilities(self, scores: Array, timeline: Timeline) -> Array:
        """From the members' scores (member, n, class) to the segments' (n, class)."""
        if "members" not in self.blends:
            return np.asarray(np.mean(scores, axis=0))
        found = self.blends["members"](log_odds(scores))
        return self.blends["smoothing"](_smoothed(found, timeline)) if "smoothing" in self.blends else found

    def weights(self, members: int) -> Array:
        """What each member's log odds count for."""
        return self.blends["members"].weights if "members" in self.blends else np.full(members, 1 / members)

    def calls(self, probabilities: Array, timeline: Timeline) -> PredictionsByLevel:
        offsets = self.offsets.get("segment")
        decided, parts = (
            {"segment": Predictions(probabilities, called(probabilities, offsets))},
            probabilities,
        )
        for level, (of_part, of_segment) in _units(timeline).items():
            if level in self.blends:
                parts, offsets = (
                    self.blends[level](_pooled(level, of_part, parts, self.usual)),
                    self.offsets[level],
                )
            else:
                parts = unit_means(of_part, parts) if self.blends else unit_means(of_segment, probabilities)
            decided[level] = Predictions(parts[of_segment], called(parts, offsets)[of_segment])
        return decided

    def describe(self, classes: list[str]) -> dict[str, Any]:
        """What was learnt, for a summary. The weights of "members" come in the order of the model's."""
        weights = {step: blend.weights.round(3).tolist() for step, blend in self.blends.items()}
        offsets = {
            level: dict(zip(classes, own.round(3).tolist(), strict=True))
            for level, own in self.offsets.items()
        }
        return {"weights": weights, "offsets": offsets}

    def __call__(self, scores: Array, timeline: Timeline) -> PredictionsByLevel:
        return self.calls(self.probabilities(scores, timeline), timeline)


def _units(timeline: Timeline) -> dict[str, tuple[Array, Array]]:
    """By level: the unit of each of its parts, and that of each segment. A subject's parts are records."""
    return {
        "record": (timeline.record, timeline.record),
        "subject": (timeline.subject[timeline.firsts], timeline.subject),
    }


def _smoothed(probabilities: Array, timeline: Timeline) -> Array:
    odds = log_odds(probabilities)
    return np.array([odds, *(timeline.around(odds, steps) for steps in REACHES)])


def _pooled(level: str, unit: Array, probabilities: Array, usual: int) -> Array:
    """The log odds of a unit's parts against the `usual` class: their mean, and their high quantile."""
    odds = log_odds(probabilities)
    odds -= odds[:, [usual]]
    return np.array([unit_means(unit, odds), unit_quantiles(unit, odds, HIGH[level])])


def fit_decision(scores: Array, timeline: Timeline, labels: Array, metric: str, smooth: bool) -> Decision:
    """From scores (member, n, class) that were given out of fold. A segment without a label has -1."""
    odds, usual = log_odds(scores), int(np.bincount(labels[labels >= 0]).argmax())
    blends = {"members": fit_blend(odds, labels, timeline.subject, np.full(len(scores), 1 / len(scores)))}
    found, shift = blends["members"](odds), blends["members"].bias
    known = labels >= 0
    # Records of one label cannot tell how long a state lasts, and would teach a model to blur every event.
    if smooth and np.diff(labels[known])[np.diff(timeline.record[known]) == 0].any():
        opinions = _smoothed(found, timeline)
        blends["smoothing"] = blend = fit_blend(opinions, labels, timeline.subject, np.eye(len(opinions))[0])
        found, shift = blend(opinions), blend.weights.sum() * shift + blend.bias
    offsets = {"segment": fit_offsets(metric, found, labels, timeline.subject, -shift)}
    for level, (of_part, of_segment) in _units(timeline).items():
        own = unit_labels(of_segment, labels)
        every_class = set(own[own >= 0]) == set(labels[labels >= 0])
        if len(own) == len(found) or not (every_class and mostly_one_label(of_segment, labels)):
            found = unit_means(of_part, found)
            continue
        opinions, subjects = (
            _pooled(level, of_part, found, usual),
            timeline.subject[np.unique(of_segment, return_index=True)[1]],
        )
        blends[level] = fit_blend(opinions, own, subjects, np.full(2, 0.5))
        found = blends[level](opinions)
        offsets[level] = fit_offsets(metric, found, own, subjects, np.zeros(found.shape[1]))
    return Decision(blends, offsets, usual)


def untried_decision(labels: Array, classes: int, metric: str) -> Decision:
    """For a training set too small to give scores out of fold."""
    return Decision({}, {"segment": balancing(labels, classes)} if metric == "balanced_accuracy" else {})
