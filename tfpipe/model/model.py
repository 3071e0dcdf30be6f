"""A fitted model. `scoring` applies it, and `file` saves it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from tfpipe.archive import ArchiveSettings, Batch, Entry, Layout, cut
from tfpipe.core.arrays import Array
from tfpipe.core.registry import Extension
from tfpipe.core.settings import Settings
from tfpipe.features.context import Baseline
from tfpipe.features.reference import Reference
from tfpipe.formats.entries import LabelType
from tfpipe.learn.classify import Fitted, score
from tfpipe.learn.decide.decision import Decision
from tfpipe.learn.reduce.projections import Projection
from tfpipe.segments import SegmentSettings
from tfpipe.segments.quality import ChannelNorms
from tfpipe.study import Inputs, Representation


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

    def scores(self, cubes: Array, classes: int) -> Array:
        """(n, class), from the cubes (n, channel, frequency, time) that its inputs give."""
        return score(self.keys["classifier"], self.fitted, self.projection(cubes), classes)


class Usage(Settings):
    """What the study says about applying its model."""

    baseline: Baseline = "record"
    levels: tuple[str, ...] = ()
    """Which of "record" and "subject" had labels of their own."""
    fewest_segments: int = 0
    """In a training record."""
    label_type: LabelType = "str"
    """Of the labels that a program gave, which it gets back."""


@dataclass(frozen=True, kw_only=True)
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
    file_hash: str = ""
    """The SHA-256 of the file that it was loaded from."""

    def cut(self, entry: Entry, only: Callable[[Array], Array] | None = None) -> Iterator[Batch]:
        """The segments of a new recording, made as those of training were. `only` picks windows by start."""
        return cut(entry, self.archive, self.segments, self.layout, adapt=True, only=only)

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
