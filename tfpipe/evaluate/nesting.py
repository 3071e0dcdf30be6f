"""What each outer split learns from its inner folds: which methods to take, and how to decide."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Training
from tfpipe.evaluate.folds import Design, Split
from tfpipe.evaluate.sweep import Outcome
from tfpipe.learn.decide.decision import Decision, PredictionsByLevel, fit_decision, untried_decision
from tfpipe.learn.decide.events import Detector, Truth, fit_detector
from tfpipe.learn.decide.rates import merit, rates
from tfpipe.learn.decide.timeline import Timeline


@dataclass(frozen=True)
class Rule:
    """How a study gets from its methods' scores to one call."""

    metric: str
    average: int
    """How many methods take part."""
    learns: bool = False
    smooth: bool = True
    detector: Detector | None = None
    """Of a study that detects events, before anything is learnt."""
    most_false_alarms: float | None = None

    @property
    def needs_inner_scores(self) -> bool:
        """Otherwise the inner folds' confusion matrices are enough."""
        return self.learns or self.metric == "roc_auc" or bool(self.detector)


@dataclass(frozen=True)
class OutOfFold:
    """The scores (method, n, class) of whole subjects, from classifiers that had not seen them."""

    scores: Array
    timeline: Timeline
    labels: Array
    truth: Truth | None = None

    def detector(self, methods: Sequence[int], decision: Decision, rule: Rule) -> Detector | None:
        if not (rule.detector and self.truth):
            return None
        probabilities = decision.probabilities(self.scores[list(methods)], self.timeline)
        return fit_detector(rule.detector, probabilities, self.timeline, self.truth, rule.most_false_alarms)

    def decision(self, methods: Sequence[int], rule: Rule) -> Decision:
        if not rule.learns:
            return Decision()
        return fit_decision(self.scores[list(methods)], self.timeline, self.labels, rule.metric, rule.smooth)

    def standing(self, method: int, decision: Decision, metric: str) -> tuple[float, float]:
        known = self.labels >= 0
        scores, predicted = (
            part[known] for part in decision(self.scores[[method]], self.timeline)["segment"]
        )
        loss = np.square(scores - np.eye(scores.shape[1])[self.labels[known]]).sum()
        return standing(merit(metric, self.labels[known], scores, predicted), loss)


def standing(value: float, loss: float) -> tuple[float, float]:
    """Sorts the best method first. The scores' squared error breaks ties."""
    return -round(float(np.nan_to_num(value)), 12), float(loss)


@dataclass(frozen=True)
class SplitCalls:
    """For the segments that a split holds out."""

    each: list[PredictionsByLevel]
    """Of each method alone."""
    chosen: list[int]
    together: PredictionsByLevel
    """Of the chosen methods."""
    weights: Array
    """What each of the chosen methods counts for."""
    detector: Detector | None = None


@dataclass(frozen=True)
class SplitScores:
    """All that the calls of one split follow from. The labels of its test fold are not among it."""

    rule: Rule
    held_out: Array
    """(method, n, class)"""
    timeline: Timeline
    inner: OutOfFold | None
    standings: list[tuple[float, float]]
    """From the confusion matrices. They serve where there are no `inner` scores, as does `untried`."""
    untried: Decision

    def decide(self) -> SplitCalls:
        methods, inner, standings = range(len(self.held_out)), self.inner, self.standings
        alone = [inner.decision([method], self.rule) if inner else self.untried for method in methods]
        if inner and len(methods) > self.rule.average:
            standings = [inner.standing(method, alone[method], self.rule.metric) for method in methods]
        chosen = sorted(methods, key=standings.__getitem__)[: self.rule.average]
        joint = inner.decision(chosen, self.rule) if inner and len(chosen) > 1 else alone[chosen[0]]
        each = [alone[method](self.held_out[[method]], self.timeline) for method in methods]
        detector = inner.detector(chosen, joint, self.rule) if inner else self.rule.detector
        return SplitCalls(
            each, chosen, joint(self.held_out[chosen], self.timeline), joint.weights(len(chosen)), detector
        )


@dataclass(frozen=True)
class Nesting:
    """The `outcomes` of the methods that worked, which are numbered in the order of their `keys`."""

    design: Design
    timeline: Timeline
    rule: Rule
    keys: list[str]
    outcomes: Mapping[tuple[str, int, Training], Outcome | str]
    truth: Truth | None = None
    """Of the records of `timeline`."""

    def outcome(self, method: int, split: Split, training: Training | None = None) -> Outcome:
        found = self.outcomes[self.keys[method], split.folding, training or split.training]
        assert isinstance(found, Outcome)
        return found

    def of_split(self, split: Split) -> SplitScores:
        design, rule, methods = self.design, self.rule, range(len(self.keys))
        inner = self._out_of_fold([split], outer=False) if split.inner and rule.needs_inner_scores else None
        standings = [(0.0, 0.0) if inner or not split.inner else self._by_counts(m, split) for m in methods]
        trained = design.labels[design.foldings[split.folding].rows(split.training)]
        return SplitScores(
            rule,
            np.array([self.outcome(method, split).scores for method in methods]),
            self.timeline.take(design.held_out(split)),
            inner,
            standings,
            untried_decision(trained, len(design.classes), rule.metric) if rule.learns else Decision(),
        )

    def calls(self, splits: slice = slice(None)) -> list[SplitCalls]:
        return [self.of_split(split).decide() for split in self.design.splits[splits]]

    def final_decision(self, methods: Sequence[int]) -> Decision:
        """For the model, from the scores of the first repeat."""
        if not (self.rule.learns or self.rule.detector):
            return Decision()
        splits = [split for split in self.design.splits if split.repeat == 0]
        scores = self._out_of_fold(splits, outer=True)
        decision = scores.decision(methods, self.rule)
        return replace(decision, detector=scores.detector(methods, decision, self.rule))

    def _by_counts(self, method: int, split: Split) -> tuple[float, float]:
        own = [(self.outcome(method, split, training), np.asarray(folds)) for training, folds in split.inner]
        confusion = np.sum([found.confusion[folds].sum(axis=0) for found, folds in own], axis=0)
        return standing(
            float(rates(confusion)[self.rule.metric]), sum(found.loss[folds].sum() for found, folds in own)
        )

    def _out_of_fold(self, splits: Sequence[Split], outer: bool) -> OutOfFold:
        """From the inner folds of one split. With `outer` from the test folds too, or from those of many."""
        design, methods = self.design, range(len(self.keys))
        scores = np.zeros((len(methods), len(design.labels), len(design.classes)), np.float32)
        scored = np.zeros(len(design.labels), bool)
        for split in splits:
            folding = design.foldings[split.folding]
            for training, folds in split.inner if len(splits) == 1 else ():
                wanted = folding.held_out(training)
                among = np.isin(folding.fold[wanted], np.asarray(folds))
                wanted[wanted] = among
                for method in methods:
                    scores[method, wanted] = np.asarray(self.outcome(method, split, training).scores)[among]
                scored |= wanted
            if outer:
                rows = design.held_out(split)
                scores[:, rows], scored[rows] = (
                    [self.outcome(method, split).scores for method in methods],
                    True,
                )
        truth = self.truth and self.truth.take(np.unique(self.timeline.record[scored]))
        return OutOfFold(scores[:, scored], self.timeline.take(scored), design.labels[scored], truth)
