"""What each outer split learns from its inner folds: which methods to take, and how to decide."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Training
from tfpipe.evaluation.design import Design, Split
from tfpipe.evaluation.sweep import Outcome
from tfpipe.learn.decide.decision import Decision, PredictionsByLevel, fit_decision, untried_decision
from tfpipe.learn.decide.events import Detector, Truth, fit_detector
from tfpipe.learn.decide.rates import OperatingPoint, merit, rates
from tfpipe.learn.decide.timeline import Timeline

AllOutcomes = Mapping[tuple[str, int, Training], Outcome | str]
"""By method key, folding and training set. A text says why the method failed."""
RankKey = tuple[float, float]


def rank_key(value: float, loss: float) -> RankKey:
    """Sorts the method with the best `value` of the metric first. The scores' squared error breaks ties."""
    return -round(float(np.nan_to_num(value)), 12), float(loss)


@dataclass(frozen=True)
class Rule:
    """How a study gets from its methods' scores to one prediction."""

    metric: str
    average: int
    """How many methods are combined."""
    learns: bool = False
    """Whether a `Decision` is fitted to the inner folds' scores."""
    smooth: bool = True
    detector: Detector | None = None
    """The detector before it is fitted, if the study detects events."""
    most_false_alarms: float | None = None
    operating_point: OperatingPoint | None = None
    holds_apart: bool = False

    @property
    def needs_inner_scores(self) -> bool:
        """Otherwise the inner folds' confusion matrices are enough."""
        return self.learns or self.metric == "roc_auc" or bool(self.detector)


@dataclass(frozen=True)
class OutOfFoldScores:
    """The scores (method, n, class) of whole subjects, from classifiers that were not trained on them."""

    scores: Array
    timeline: Timeline
    labels: Array
    truth: Truth | None = None
    sites: Array | None = None
    """If these were held apart."""

    def fit_decision(self, methods: Sequence[int], rule: Rule) -> Decision:
        if not rule.learns:
            return Decision()
        scores = self.scores[list(methods)]
        return fit_decision(
            scores, self.timeline, self.labels, rule.metric, rule.smooth, rule.operating_point, self.sites
        )

    def fit_detector(self, methods: Sequence[int], decision: Decision, rule: Rule) -> Detector | None:
        if not (rule.detector and self.truth):
            return None
        probabilities = decision.probabilities(self.scores[list(methods)], self.timeline)
        return fit_detector(rule.detector, probabilities, self.timeline, self.truth, rule.most_false_alarms)

    def rank_key(self, method: int, decision: Decision, metric: str) -> RankKey:
        labelled = self.labels >= 0
        labels = self.labels[labelled]
        predictions = decision(self.scores[[method]], self.timeline)["segment"]
        scores = predictions.scores[labelled]
        weights = None if self.timeline.weights is None else self.timeline.weights[labelled]
        loss = np.average(np.square(scores - np.eye(scores.shape[1])[labels]).sum(axis=1), weights=weights)
        return rank_key(merit(metric, labels, scores, predictions.predicted[labelled], weights), loss)


@dataclass(frozen=True, kw_only=True)
class SplitCalls:
    """The predictions for the segments that one split holds out."""

    by_method: list[PredictionsByLevel]
    """From each method alone."""
    chosen: list[int]
    """The numbers of the methods that the inner folds chose, best first."""
    combined: PredictionsByLevel
    """From the chosen methods together."""
    decision: Decision
    """That of the chosen methods together, with the detector if there is one."""
    decisions_alone: list[Decision]


@dataclass(frozen=True, kw_only=True)
class SplitScores:
    """All that the predictions of one split depend on. The labels of its test fold are not part of it."""

    rule: Rule
    held_out: Array
    """The scores (method, n, class) of the held-out segments."""
    timeline: Timeline
    inner: OutOfFoldScores | None
    rank_keys: list[RankKey]
    """From the inner folds' confusion matrices. Used if there are no `inner` scores."""
    default_decision: Decision
    """Used if there are no `inner` scores."""

    def decide(self) -> SplitCalls:
        rule, inner = self.rule, self.inner
        methods = range(len(self.held_out))
        alone = [inner.fit_decision([method], rule) if inner else self.default_decision for method in methods]
        rank_keys = self.rank_keys
        if inner and len(methods) > rule.average:
            rank_keys = [inner.rank_key(method, alone[method], rule.metric) for method in methods]
        chosen = sorted(methods, key=rank_keys.__getitem__)[: rule.average]
        joint = inner.fit_decision(chosen, rule) if inner and len(chosen) > 1 else alone[chosen[0]]
        detector = inner.fit_detector(chosen, joint, rule) if inner else rule.detector
        return SplitCalls(
            by_method=[alone[method](self.held_out[[method]], self.timeline) for method in methods],
            chosen=chosen,
            combined=joint(self.held_out[chosen], self.timeline),
            decision=replace(joint, detector=detector),
            decisions_alone=alone,
        )


@dataclass(frozen=True, kw_only=True)
class Nesting:
    """The `outcomes` of the methods that worked. A method's number is its position in `keys`."""

    design: Design
    timeline: Timeline
    rule: Rule
    keys: list[str]
    outcomes: AllOutcomes
    truth: Truth | None
    """The true events in the records of `timeline`, if the study detects events."""

    def outcome(self, method: int, split: Split, training: Training | None = None) -> Outcome:
        """For the split's outer training set, or for its inner set `training`."""
        outcome = self.outcomes[self.keys[method], split.folding, training or split.training]
        assert isinstance(outcome, Outcome)
        return outcome

    def of_split(self, split: Split) -> SplitScores:
        design, rule = self.design, self.rule
        methods = range(len(self.keys))
        inner = None
        rank_keys = [(0.0, 0.0)] * len(methods)
        if split.inner and rule.needs_inner_scores:
            inner = self._out_of_fold([split], outer=False)
        elif split.inner:
            rank_keys = [self._rank_key_from_counts(method, split) for method in methods]
        decision = Decision()
        if rule.learns:
            folding = design.foldings[split.folding]
            trained = folding.take(folding.rows(split.training))
            decision = untried_decision(trained.labels, len(design.classes), rule.metric, trained.weights)
        return SplitScores(
            rule=rule,
            held_out=np.array([self.outcome(method, split).scores for method in methods]),
            timeline=self.timeline.take(design.held_out(split)),
            inner=inner,
            rank_keys=rank_keys,
            default_decision=decision,
        )

    def calls(self, splits: slice = slice(None)) -> list[SplitCalls]:
        return [self.of_split(split).decide() for split in self.design.splits[splits]]

    def final_decision(self, methods: Sequence[int]) -> Decision:
        """The saved model's decision, fitted to the out-of-fold scores of the first repeat."""
        if not (self.rule.learns or self.rule.detector):
            return Decision()
        splits = [split for split in self.design.splits if split.repeat == 0]
        scores = self._out_of_fold(splits, outer=True)
        decision = scores.fit_decision(methods, self.rule)
        return replace(decision, detector=scores.fit_detector(methods, decision, self.rule))

    def _rank_key_from_counts(self, method: int, split: Split) -> RankKey:
        inner = [
            (self.outcome(method, split, training), np.asarray(folds)) for training, folds in split.inner
        ]
        confusion = np.sum([outcome.confusion[folds].sum(axis=0) for outcome, folds in inner], axis=0)
        loss = sum(outcome.loss[folds].sum() for outcome, folds in inner)
        return rank_key(float(rates(confusion)[self.rule.metric]), loss)

    def _out_of_fold(self, splits: Sequence[Split], outer: bool) -> OutOfFoldScores:
        """The scores of the inner folds if there is only one split, and with `outer` of the test folds."""
        design = self.design
        methods = range(len(self.keys))
        scores = np.zeros((len(methods), len(design.labels), len(design.classes)), np.float32)
        scored = np.zeros(len(design.labels), bool)
        if len(splits) == 1:
            (split,) = splits
            folding = design.foldings[split.folding]
            for training, folds in split.inner:
                held_out = np.flatnonzero(folding.held_out(training))
                validates = np.isin(folding.fold[held_out], np.asarray(folds))
                rows = held_out[validates]
                for method in methods:
                    scores[method, rows] = np.asarray(self.outcome(method, split, training).scores)[validates]
                scored[rows] = True
        if outer:
            for split in splits:
                rows = design.held_out(split)
                scores[:, rows] = [self.outcome(method, split).scores for method in methods]
                scored[rows] = True
        truth = self.truth and self.truth.take(np.unique(self.timeline.record[scored]))
        sites = design.foldings[0].sites if self.rule.holds_apart else None
        if sites is not None:
            sites = sites[scored] if len(np.unique(sites[scored])) > 1 else None
        return OutOfFoldScores(
            scores[:, scored], self.timeline.take(scored), design.labels[scored], truth, sites
        )
