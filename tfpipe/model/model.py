"""A fitted model: from segments to class scores."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np

from tfpipe.archive import ArchiveSettings, Batch, Layout
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.registry import Extension
from tfpipe.core.settings import Settings
from tfpipe.features.context import Baseline, BaselineFeatures, RecordFeatures
from tfpipe.features.reference import Reference, unfamiliar, without_channels
from tfpipe.learn.classify import Fitted, score
from tfpipe.learn.decide.decision import Decision
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.learn.reduce.projections import Projection
from tfpipe.model.spool import Spool
from tfpipe.segments import SegmentSettings
from tfpipe.segments.cutting import Extent
from tfpipe.segments.quality import ChannelNorms, quality_of
from tfpipe.study import Inputs, Representation
from tfpipe.study.inputs import context_of, method_inputs

Baselines = list[BaselineFeatures | None]
"""For each of a model's inputs that have a context."""


@dataclass(frozen=True)
class Member:
    """One fitted method. `weights` has the band weights of a stationary part, by representation."""

    keys: dict[str, Any]
    """The method's keys, as the study had them."""
    inputs: Inputs
    weights: Mapping[str, Array]
    projection: Projection
    fitted: Fitted
    reference: Reference = field(default_factory=dict)
    """Only the first of the members that have the same inputs holds one."""


class Usage(Settings):
    """What the study says about applying its model."""

    baseline: Baseline = "record"
    levels: tuple[str, ...] = ()
    """Which of "record" and "subject" had labels of their own."""
    fewest_segments: int = 0
    """In a training record."""
    label_type: Literal["str", "int", "float", "bool"] = "str"
    """Of the labels that a program gave, which it gets back."""


@dataclass(frozen=True)
class Model:
    archive: ArchiveSettings
    segments: SegmentSettings
    layout: Layout
    representations: dict[str, Representation]
    classes: list[str]
    members: list[Member]
    extensions: list[Extension]
    """The users' formats, representations and poolings that scoring needs."""
    decision: Decision = field(default_factory=Decision)
    usage: Usage = field(default_factory=Usage)
    norms: ChannelNorms | None = None
    """Of the training segments. A model of format 1 has none, and replaces no channel."""
    warnings: tuple[str, ...] = ()
    """From loading it."""

    @property
    def uses_context(self) -> bool:
        return not all(member.inputs.is_alone for member in self.members)

    @property
    def by_subject(self) -> bool:
        """Whether a person's recordings have to be scored together."""
        return self.usage.baseline == "subject" and any(m.inputs.needs_baseline for m in self.members)

    @property
    def reach(self) -> float:
        """The seconds to each side of a segment within which others bear on its members' scores."""
        steps = [max(m.inputs.reach) + 1 for m in self.members if "nearby" in m.inputs.contexts]
        return max(steps, default=0) * self.segments.usual_step

    def probabilities(self, scores: Array, starts: Array) -> Array:
        """(n, class), from the members' `scores` (member, n, class) for one recording."""
        alone = np.zeros(len(starts), int)
        return self.decision.probabilities(scores, Timeline(alone, alone, starts, self.segments.usual_step))

    def scores(self, signals: Array, starts: Array | None = None) -> Array:
        """Scores (n, class) for the segments (n, channel, samples) of one recording, at `starts` seconds."""
        with Scorer(self) as scorer:
            record = scorer.new_record()
            starts = np.arange(len(signals)) * self.segments.usual_step if starts is None else starts
            scorer.add(record, Batch(starts, signals, {}, quality_of(signals)))
            if not record.is_finite:
                raise InputError("the features overflow. Check the signal's unit and range.")
            return scorer.finish([record])[0]


@dataclass
class OpenRecord:
    """A recording whose segments are being added."""

    first: dict[Inputs, int]
    """Its first row in each spool."""
    starts: list[float] = field(default_factory=list)
    scores: defaultdict[int, list[Array]] = field(default_factory=lambda: defaultdict(list))
    """By member."""
    is_finite: bool = True
    verdicts: list[Array] = field(default_factory=list)
    """On the channels (segment, channel), batch by batch."""
    unfamiliar: int = 0
    """The number of segments that are unlike any in training."""
    extent: Extent | None = None


class Scorer(ExitStack):
    """Scores recordings that share a baseline. Features that wait for their context go to temporary files."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model
        self.plans = {name: each.plan(model.layout) for name, each in model.representations.items()}
        axes = {name: each.axes(model.layout) for name, each in model.representations.items()}
        self.readers: dict[Inputs, list[int]] = {}
        for place, member in enumerate(model.members):
            self.readers.setdefault(member.inputs, []).append(place)
        self.sources = {
            inputs: method_inputs(inputs, axes, model.members[own[0]].weights)
            for inputs, own in self.readers.items()
        }
        self.contexts = {inputs: context_of(own, model.segments) for inputs, own in self.sources.items()}
        self.references = {inputs: model.members[own[0]].reference for inputs, own in self.readers.items()}
        self.novelty_inputs = min(self.readers, key=lambda inputs: self.contexts[inputs].matrices)
        """The features by which a segment is found unfamiliar."""
        self.spools = {
            inputs: self.enter_context(Spool(own.width))
            for inputs, own in self.contexts.items()
            if not inputs.is_alone
        }

    def new_record(self) -> OpenRecord:
        return OpenRecord({inputs: spool.count() for inputs, spool in self.spools.items()})

    def add(self, record: OpenRecord, batch: Batch) -> None:
        """The next segments of the newest record."""
        starts, signals, record.extent = batch.starts, batch.signals, batch.extent
        values = signals.shape[1] * sum(len(each.frequency) * len(each.time) for each in self.plans.values())
        step, norms = max(1, 2**23 // values), self.model.norms
        record.verdicts.append(norms.verdicts(batch.quality) if norms else batch.quality["fault"])
        for start in range(0, len(signals), step):
            cubes = {name: each(signals[start : start + step]) for name, each in self.plans.items()}
            for inputs, sources in self.sources.items():
                features = np.hstack([source(cubes[name]) for name, source in sources.items()])
                if norms and (reference := self.references[inputs]):
                    bad = norms.replaceable(batch.quality[start : start + step])
                    features = without_channels(features, bad, reference["typical"], self.contexts[inputs])
                    if inputs == self.novelty_inputs:
                        record.unfamiliar += int(unfamiliar(features, reference).sum())
                record.is_finite &= bool(np.isfinite(features).all())
                if not record.is_finite:
                    return
                if inputs.is_alone:
                    self._score(record, inputs, self.contexts[inputs].arranged([features]))
                else:
                    self.spools[inputs].append(features)
        record.starts += starts.tolist()

    def finish(self, records: Sequence[OpenRecord]) -> list[Array]:
        """Each record's scores (n, class). The next records start afresh."""
        found = self.members_scores(records, self.baselines(records)) if records else []
        for spool in self.spools.values():
            spool.truncate(0)
        return [
            self.model.probabilities(own, np.array(each.starts))
            for each, own in zip(records, found, strict=True)
        ]

    def _features(self, record: OpenRecord, inputs: Inputs) -> RecordFeatures:
        return RecordFeatures(
            np.array(record.starts), partial(self.spools[inputs].rows, record.first[inputs])
        )

    def baselines(self, records: Sequence[OpenRecord]) -> Baselines:
        return [
            self.contexts[inputs].baseline([self._features(each, inputs) for each in records])
            for inputs in self.spools
        ]

    def members_scores(self, records: Sequence[OpenRecord], baselines: Baselines) -> list[Array]:
        """For each record, (member, n, class)."""
        for inputs, baseline in zip(self.spools, baselines, strict=True):
            for record in records:
                own = self._features(record, inputs)
                for _, cubes in self.contexts[inputs].blocks(own, baseline, np.arange(len(own.starts))):
                    self._score(record, inputs, cubes)
        members = range(len(self.model.members))
        return [np.array([np.concatenate(record.scores[place]) for place in members]) for record in records]

    def _score(self, record: OpenRecord, inputs: Inputs, cubes: Array) -> None:
        for place in self.readers[inputs]:
            member, classes = self.model.members[place], len(self.model.classes)
            record.scores[place].append(
                score(member.keys["classifier"], member.fitted, member.projection(cubes), classes)
            )
