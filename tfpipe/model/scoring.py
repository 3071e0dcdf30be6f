"""Applying a model to new segments. Files, parts of long files, arrays and explanations all come here."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from tfpipe.archive import Batch
from tfpipe.archive.cutting import take_segments
from tfpipe.core.arrays import Array
from tfpipe.features.context import BaselineFeatures, Context
from tfpipe.features.harmonising import harmonised
from tfpipe.features.reference import unfamiliar, without_channels
from tfpipe.features.rounding import rounded_cubes
from tfpipe.formats.remarks import Remarks, collecting
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.model.features import FeatureReader, Spool
from tfpipe.model.model import Model
from tfpipe.segments.cutting import Extent
from tfpipe.segments.quality import VERDICTS
from tfpipe.study import Inputs
from tfpipe.study.inputs import context_of, method_inputs
from tfpipe.tfr import KINDS

NOT_FINITE = "Its scores are not finite. Check the signal's unit and range."
CUBE_VALUES = 2**23
"""The most that are computed at once."""
Baselines = Mapping[Inputs, BaselineFeatures | None]


@dataclass(frozen=True, kw_only=True)
class Scored:
    """A model's scores for the segments of one recording."""

    starts: Array
    scores: Array
    """(segment, class)"""
    verdict_counts: Array
    """(channel, verdict): the segments in which each channel was good, flat, and so on."""
    is_unfamiliar: bool
    """Whether most segments are unlike any in training."""
    dropped: Counter[str]
    remarks: Remarks
    extent: Extent | None


@dataclass(frozen=True, kw_only=True)
class MemberScores:
    """What each of a model's members makes of the segments of a recording, or of a part of one."""

    starts: Array
    scores: Array
    """(member, segment, class)"""
    verdicts: Array
    """(segment, channel)"""
    is_unfamiliar: Array
    """(segment,)"""
    dropped: Counter[str]
    remarks: Remarks
    extent: Extent | None

    def take(self, segments: Array) -> "MemberScores":
        return replace(
            self,
            starts=self.starts[segments],
            scores=self.scores[:, segments],
            verdicts=self.verdicts[segments],
            is_unfamiliar=self.is_unfamiliar[segments],
        )


def decide(model: Model, parts: Sequence[MemberScores]) -> Scored | str:
    """The scores of the recording that has these `parts`, in order; or why there are none."""
    starts = np.concatenate([part.starts for part in parts])
    one_record = np.zeros(len(starts), int)
    timeline = Timeline(one_record, one_record, starts, model.segments.usual_step)
    scores = model.decision.probabilities(np.concatenate([part.scores for part in parts], axis=1), timeline)
    if not np.isfinite(scores).all():
        return NOT_FINITE
    verdicts = np.vstack([part.verdicts for part in parts])
    return Scored(
        starts=starts,
        scores=scores,
        verdict_counts=np.array([np.bincount(column, minlength=len(VERDICTS)) for column in verdicts.T]),
        is_unfamiliar=2 * sum(int(part.is_unfamiliar.sum()) for part in parts) > len(starts),
        dropped=sum((part.dropped for part in parts), Counter[str]()),
        remarks=parts[0].remarks,
        extent=parts[0].extent,
    )


@dataclass
class _Recording:
    """One whose segments are being added. The lists have an item for each batch or block."""

    scores: list[list[Array]]
    """By member."""
    starts: list[Array] = field(default_factory=list)
    verdicts: list[Array] = field(default_factory=list)
    is_unfamiliar: list[Array] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    remarks: Remarks = field(default_factory=Remarks)
    extent: Extent | None = None
    is_finite: bool = True


class Scorer(ExitStack):
    """Scores recordings that share a baseline: `add` each, then `finish`, or else call `score`.

    Members that see a segment alone score it at once. The others' features wait in temporary files.
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model
        self.plans = {name: kind.plan(model.layout) for name, kind in model.representations.items()}
        axes = {name: kind.axes(model.layout) for name, kind in model.representations.items()}
        self.members: dict[Inputs, list[int]] = {}
        """The numbers of the members that see the same inputs. The first has their weights and reference."""
        for number, member in enumerate(model.members):
            self.members.setdefault(member.inputs, []).append(number)
        firsts = {inputs: model.members[numbers[0]] for inputs, numbers in self.members.items()}
        self.references = {inputs: member.reference for inputs, member in firsts.items()}
        self.sources = {
            inputs: method_inputs(inputs, axes, member.weights) for inputs, member in firsts.items()
        }
        self.contexts = {inputs: context_of(self.sources[inputs], model.segments) for inputs in firsts}
        self._novelty_inputs = min(firsts, key=lambda inputs: self.contexts[inputs].matrices)
        self._spools = {
            inputs: self.enter_context(Spool(context.width))
            for inputs, context in self.contexts.items()
            if not inputs.is_alone
        }
        self._recordings: list[_Recording] = []
        self.segments = 0
        """Of the recordings that were added."""

    def score(self, recordings: Mapping[str, Iterator[Batch]]) -> dict[str, Scored | str]:
        """By name: each recording's scores, or why it has none."""
        faults = {name: self.add(batches) for name, batches in recordings.items()}
        finished = iter(self.finish())
        return {name: fault or decide(self.model, [next(finished)]) for name, fault in faults.items()}

    def add(self, batches: Iterator[Batch]) -> str | None:
        """Take in the segments of one recording. If it cannot be scored, leave it out and return why."""
        recording = _Recording([[] for _ in self.model.members])
        with collecting() as recording.remarks:
            dropped = take_segments(batches, partial(self._add_batch, recording))
        if isinstance(dropped, str) or not recording.is_finite:
            self._keep_rows(self.segments)
            return dropped if isinstance(dropped, str) else NOT_FINITE
        recording.dropped = dropped
        self._recordings.append(recording)
        self.segments += sum(map(len, recording.starts))
        return None

    def _add_batch(self, recording: _Recording, batch: Batch) -> None:
        norms = self.model.norms
        recording.extent = batch.extent
        recording.starts.append(batch.starts)
        recording.verdicts.append(norms.verdicts(batch.quality) if norms else batch.quality["fault"])
        for block in self.blocks(batch):
            for inputs, features in self.features(block):
                recording.is_finite &= bool(np.isfinite(features).all())
                if not recording.is_finite:
                    return
                if inputs == self._novelty_inputs:
                    reference = self.references[inputs] if norms else None
                    recording.is_unfamiliar.append(
                        unfamiliar(features, reference) if reference else np.zeros(len(features), bool)
                    )
                if inputs.is_alone:
                    self._score(recording, inputs, self.contexts[inputs].arranged([features]))
                else:
                    self._spools[inputs].append(features)

    def blocks(self, batch: Batch) -> Iterator[Batch]:
        """The batch in parts whose cubes fit into memory."""
        points = sum(len(plan.frequency) * len(plan.time) for plan in self.plans.values())
        step = max(1, CUBE_VALUES // (batch.signals.shape[1] * points))
        return (batch.take(slice(first, first + step)) for first in range(0, len(batch.starts), step))

    def bad_channels(self, block: Batch) -> Array:
        """Those (segment, channel) that are to be replaced."""
        norms = self.model.norms
        return norms.replaceable(block.quality) if norms else np.zeros(block.quality.shape, bool)

    def raw_features(self, block: Batch) -> Iterator[tuple[Inputs, Array]]:
        """(segment, width), as the store would give them."""
        cubes = {name: plan(block.signals) for name, plan in self.plans.items()}
        rounded = self.model.usage.rounded
        for name in rounded:
            cubes[name] = rounded_cubes(cubes[name], KINDS[self.model.representations[name].kind].quantity)
        for inputs, sources in self.sources.items():
            yield (
                inputs,
                np.hstack([source(cubes[name], name in rounded) for name, source in sources.items()]),
            )

    def features(self, block: Batch) -> Iterator[tuple[Inputs, Array]]:
        """Harmonised if the model does that, and with bad channels replaced."""
        bad = self.bad_channels(block)
        for inputs, features in self.raw_features(block):
            reference, context = self.references[inputs], self.contexts[inputs]
            if self.model.usage.harmonise:
                features = harmonised(features, self._standard(reference["sites"], block.site), context)
            if reference:
                features = without_channels(features, bad, reference["typical"], context)
            yield inputs, features

    def _standard(self, standards: Array, site: str) -> Array:
        """A site that has none gets the mean of those of training."""
        usage = self.model.usage
        sites = (*usage.sites, *usage.new_sites)
        return np.asarray(
            standards[sites.index(site)] if site in sites else standards[: len(usage.sites)].mean(axis=0)
        )

    def _score(self, recording: _Recording, inputs: Inputs, cubes: Array) -> None:
        for number in self.members[inputs]:
            recording.scores[number].append(self.model.members[number].scores(cubes, len(self.model.classes)))

    def _timeline(self) -> Timeline:
        starts = [np.concatenate(recording.starts) for recording in self._recordings]
        record = np.repeat(np.arange(len(starts)), list(map(len, starts)))
        return Timeline(record, np.zeros_like(record), np.concatenate(starts), self.model.segments.usual_step)

    def reader(
        self, inputs: Inputs, context: Context | None = None, baseline: BaselineFeatures | None = None
    ) -> FeatureReader:
        """Of the recordings that were added, for `inputs` that have a context."""
        read = self._spools[inputs].features
        context = context or self.contexts[inputs]
        return FeatureReader(read, context, self._timeline(), by_subject=True, baseline=baseline)

    def baselines(self) -> Baselines:
        """Of the recordings that were added."""
        return {inputs: self.reader(inputs).baseline(0) for inputs in self._spools}

    def finish(self, baselines: Baselines | None = None) -> list[MemberScores]:
        """For each recording that was added, against `baselines` or else their own. The next start afresh."""
        for inputs in self._spools if self._recordings else ():
            reader = self.reader(inputs, baseline=baselines[inputs] if baselines else None)
            rows = np.split(np.arange(self.segments), reader.timeline.firsts[1:])
            for recording, its_rows in zip(self._recordings, rows, strict=True):
                for cubes in reader.blocks(its_rows):
                    self._score(recording, inputs, cubes)
        finished = [
            MemberScores(
                starts=np.concatenate(recording.starts, dtype=float),
                scores=np.array([np.concatenate(blocks) for blocks in recording.scores]),
                verdicts=np.vstack(recording.verdicts),
                is_unfamiliar=np.concatenate(recording.is_unfamiliar),
                dropped=recording.dropped,
                remarks=recording.remarks,
                extent=recording.extent,
            )
            for recording in self._recordings
        ]
        self._recordings = []
        self._keep_rows(0)
        return finished

    def _keep_rows(self, rows: int) -> None:
        self.segments = rows
        for spool in self._spools.values():
            spool.keep(rows)
