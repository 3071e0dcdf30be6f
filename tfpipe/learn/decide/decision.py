"""From the members' scores to predictions: stacking and calibration, smoothing and thresholds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from tfpipe.core.arrays import Array
from tfpipe.core.sampling import draw
from tfpipe.learn.decide.events import Detector
from tfpipe.learn.decide.rates import OperatingPoint, balancing, called, class_sizes, fit_offsets
from tfpipe.learn.decide.timeline import Timeline, mostly_one_label, unit_labels, unit_means, unit_quantiles

SMALLEST = 1e-4
"""Added to each probability before its logarithm is taken, which bounds the log odds."""
MOST_FITTED = 8000
PENALTY = 0.5
"""The L2 penalty towards the prior weights and no bias, in segments. It keeps a perfect fit finite."""
LEVELS = ("segment", "record", "subject")
REACHES = (1, 3, 9, 27)
"""Smoothing blends a segment's scores with their means over so many steps to each side."""
QUANTILES = {"record": 0.9, "subject": 1.0}
"""A finding may show in a part only. So this quantile of the parts' scores counts beside their mean."""


def log_odds(scores: Array) -> Array:
    """Of scores (..., class) that sum to 1: their logarithms, less the mean of those."""
    logs = np.log(np.asarray(scores, float) + SMALLEST)
    return np.asarray(logs - logs.mean(axis=-1, keepdims=True))


@dataclass(frozen=True)
class Blend:
    """Multinomial logistic regression on several inputs' log odds, with one weight for each input."""

    weights: Array
    """(input,)"""
    bias: Array
    """(class,)"""

    def __call__(self, odds: Array) -> Array:
        """From log odds (input, n, class) to probabilities (n, class)."""
        return np.asarray(softmax(np.tensordot(self.weights, odds, 1) + self.bias, axis=1))


def fit_blend(
    odds: Array,
    labels: Array,
    subjects: Array,
    prior: Array,
    sites: Array | None = None,
    weights: Array | None = None,
) -> Blend:
    """Fit to log odds (input, n, class) and `labels` (n,). Labels below 0 are ignored.

    The weights leave their `prior` proportions only as far as the gain holds across `subjects` (n,).
    One unusual patient with thousands of segments would otherwise set them for everybody. With `sites` (n,)
    the gain must hold across those, and that goes for the weights' sum too.
    """
    rows, sample_weight = draw(labels, MOST_FITTED, weights)
    odds = odds[:, rows]
    labels = labels[rows]
    unit = np.unique((subjects if sites is None else sites)[rows], return_inverse=True)[1]

    def towards(start: Blend, end: Blend) -> Blend:
        before, after = (
            np.log(blend(odds)[np.arange(len(rows)), labels] + SMALLEST) for blend in (start, end)
        )
        gains = np.bincount(unit, sample_weight * (after - before))
        sizes = np.bincount(unit, sample_weight)
        variance = np.square(gains - gains.sum() * sizes / sizes.sum()).sum()
        step = max(0.0, 1 - variance / gains.sum() ** 2) if gains.sum() > 0 else 0.0
        return Blend(
            start.weights + step * (end.weights - start.weights), start.bias + step * (end.bias - start.bias)
        )

    def scaled(is_free: bool) -> Blend:
        fitted = _regress(np.tensordot(prior, odds, 1)[None], labels, sample_weight, np.ones(1), is_free)
        return Blend(fitted.weights * prior, fitted.bias)

    plain = scaled(True) if sites is None else towards(scaled(False), scaled(True))
    return plain if len(prior) == 1 else towards(plain, _regress(odds, labels, sample_weight, plain.weights))


def _regress(odds: Array, labels: Array, sample_weight: Array, start: Array, is_free: bool = True) -> Blend:
    from scipy.optimize import minimize

    count, rows, classes = odds.shape
    values = odds.swapaxes(1, 2).reshape(count, -1)  # classes first, so that sums over them are quick
    share = sample_weight / sample_weight.sum()
    targets = np.eye(classes)[:, labels] * share
    origin = np.r_[start, np.zeros(classes)]
    penalty = PENALTY / rows * np.r_[np.ones(count), np.full(classes, 0.1)]

    def loss(point: Array) -> tuple[float, Array]:
        logits = (point[:count] @ values).reshape(classes, rows) + point[count:, None]
        logits -= logits.max(axis=0)
        powers = np.exp(logits)
        total = powers.sum(axis=0)
        errors = powers * (share / total) - targets
        deviation = point - origin
        gradient = np.r_[values @ errors.ravel(), errors.sum(axis=1)] + penalty * deviation
        return share @ np.log(total) - np.vdot(targets, logits) + penalty @ deviation**2 / 2, gradient

    lowest = 0.01 if is_free else 1  # over 0, which keeps the scores' order
    bounds = [(lowest * weight, None if is_free else weight) for weight in start] + [(None, None)] * classes
    solution = minimize(loss, origin, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7).x
    return Blend(solution[:count], solution[count:])


class Predictions(NamedTuple):
    """For each segment: the scores (n, class) and the class (n,) of itself, its record or its subject."""

    scores: Array
    predicted: Array

    def take(self, rows: Array) -> "Predictions":
        return Predictions(self.scores[rows], self.predicted[rows])


PredictionsByLevel = dict[str, Predictions]
"""By level."""


@dataclass(frozen=True)
class Decision:
    """What was learnt from out-of-fold scores. An empty one averages, and predicts the likeliest class."""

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
        probabilities = self.blends["members"](log_odds(scores))
        if "smoothing" in self.blends:
            return self.blends["smoothing"](_smoothed(probabilities, timeline))
        return probabilities

    def weights(self, members: int) -> Array:
        """What each member's log odds count for."""
        return self.blends["members"].weights if "members" in self.blends else np.full(members, 1 / members)

    def predictions(self, level: str, scores: Array) -> Predictions:
        """From the `scores` (unit, class) of a level. One without thresholds takes those of the finer."""
        levels = LEVELS[: LEVELS.index(level) + 1]
        offsets = next((self.offsets[name] for name in reversed(levels) if name in self.offsets), None)
        return Predictions(scores, called(scores, offsets))

    def record_scores(self, probabilities: Array, record: Array) -> Array:
        """(record, class), from the `probabilities` (n, class) of all their segments."""
        if "record" in self.blends:
            return self.blends["record"](_pooled("record", record, probabilities, self.usual))
        return unit_means(record, probabilities)

    def subject_scores(self, record_scores: Array, subject: Array, segments: Array) -> Array:
        """(subject, class), from the scores, the `subject` and the number of `segments` of each record."""
        if "subject" in self.blends:
            return self.blends["subject"](_pooled("subject", subject, record_scores, self.usual))
        return unit_means(subject, record_scores, None if self.blends else segments)

    def calls(self, probabilities: Array, timeline: Timeline) -> PredictionsByLevel:
        """The predictions at each level, from the segments' `probabilities` (n, class)."""
        records = self.record_scores(probabilities, timeline.record)
        subjects = self.subject_scores(
            records, timeline.subject[timeline.firsts], np.bincount(timeline.record)
        )
        return {
            "segment": self.predictions("segment", probabilities),
            "record": self.predictions("record", records).take(timeline.record),
            "subject": self.predictions("subject", subjects).take(timeline.subject),
        }

    def describe(self, classes: list[str]) -> dict[str, Any]:
        """What was learnt, for a summary. The weights of "members" come in the order of the model's."""
        weights = {step: blend.weights.round(3).tolist() for step, blend in self.blends.items()}
        offsets = {
            level: dict(zip(classes, values.round(3).tolist(), strict=True))
            for level, values in self.offsets.items()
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
    """(input, n, class): the log odds, and their moving mean at each reach."""
    odds = log_odds(probabilities)
    return np.array([odds, *(timeline.around(odds, steps) for steps in REACHES)])


def _pooled(level: str, unit: Array, probabilities: Array, background: int) -> Array:
    """The log odds of a unit's parts against the `background` class: their mean, and their high quantile."""
    odds = log_odds(probabilities)
    odds -= odds[:, [background]]
    return np.array([unit_means(unit, odds), unit_quantiles(unit, odds, QUANTILES[level])])


def fit_decision(
    scores: Array,
    timeline: Timeline,
    labels: Array,
    metric: str,
    smooth: bool,
    point: OperatingPoint | None = None,
    sites: Array | None = None,
) -> Decision:
    """From scores (member, n, class) that were given out of fold. A segment without a label has -1."""
    odds = log_odds(scores)
    weights = timeline.weights
    background = int(class_sizes(labels, scores.shape[2], weights).argmax())
    blends = {
        "members": fit_blend(
            odds, labels, timeline.subject, np.full(len(scores), 1 / len(scores)), sites, weights
        )
    }
    probabilities = blends["members"](odds)
    shift = blends["members"].bias
    labelled = labels >= 0
    # Records of one label cannot tell how long a state lasts, and would teach a model to blur every event.
    if smooth and np.diff(labels[labelled])[np.diff(timeline.record[labelled]) == 0].any():
        inputs = _smoothed(probabilities, timeline)
        blend = fit_blend(inputs, labels, timeline.subject, np.eye(len(inputs))[0], sites, weights)
        blends["smoothing"] = blend
        probabilities = blend(inputs)
        shift = blend.weights.sum() * shift + blend.bias
    offsets = {"segment": fit_offsets(metric, probabilities, labels, timeline.subject, -shift, weights)}
    if point:
        offsets["segment"] = point.offsets(probabilities, labels, offsets["segment"], weights)
    for level, (of_part, of_segment) in _units(timeline).items():
        level_labels = unit_labels(of_segment, labels)
        every_class = set(level_labels[level_labels >= 0]) == set(labels[labels >= 0])
        has_labels = every_class and mostly_one_label(of_segment, labels)
        if len(level_labels) == len(probabilities) or not has_labels:
            probabilities = unit_means(of_part, probabilities)
            continue
        inputs = _pooled(level, of_part, probabilities, background)
        first = np.unique(of_segment, return_index=True)[1]
        subjects = timeline.subject[first]
        level_sites = None if sites is None else sites[first]
        level_weights = None if weights is None else unit_means(of_segment, weights[:, None])[:, 0]
        blends[level] = fit_blend(inputs, level_labels, subjects, np.full(2, 0.5), level_sites, level_weights)
        probabilities = blends[level](inputs)
        no_offsets = np.zeros(probabilities.shape[1])
        offsets[level] = fit_offsets(metric, probabilities, level_labels, subjects, no_offsets, level_weights)
        if point:
            offsets[level] = point.offsets(probabilities, level_labels, offsets[level], level_weights)
    return Decision(blends, offsets, background)


def untried_decision(labels: Array, classes: int, metric: str, weights: Array | None = None) -> Decision:
    """For a training set too small to give scores out of fold."""
    return Decision(
        {}, {"segment": balancing(labels, classes, weights)} if metric == "balanced_accuracy" else {}
    )
