"""A fitted model. `scoring` applies it, and `file` saves it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tfpipe.archive import ArchiveSettings, Batch, Entry, Layout, RecordInfo, cut
from tfpipe.core.arrays import Array
from tfpipe.core.registry import Extension
from tfpipe.core.settings import Settings, digest
from tfpipe.evaluation.columns import level_of
from tfpipe.features.context import Baseline
from tfpipe.features.reference import Reference
from tfpipe.formats.entries import LabelType
from tfpipe.io.text import name_key
from tfpipe.learn.classify import Fitted, score
from tfpipe.learn.decide.decision import Decision
from tfpipe.learn.decide.events import DetectionSettings
from tfpipe.learn.reduce.projections import Projection
from tfpipe.segments import SegmentSettings
from tfpipe.segments.quality import ChannelNorms
from tfpipe.study import Inputs, Representation

UNNAMED = "unnamed"
"""The site of the recordings that name none."""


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
    metric: str = "auto"
    positive: str | None = None
    operating_point: dict[str, float] = {}
    """The sensitivity or the specificity that the thresholds were set for."""
    detection: DetectionSettings | None = None
    shares: tuple[float, ...] = ()
    """Of each class in training, where each record counts alike."""
    harmonise: str | None = None
    sites: tuple[str, ...] = ()
    """The values of that column, in the order of the standards in the members' references."""
    new_sites: tuple[str, ...] = ()
    """Those whose standards follow, and come from the recordings that are being scored."""
    fewest_site_records: int = 0
    rounded: tuple[str, ...] = ()
    """The representations that the store held rounded. A new recording's are rounded too."""


class TrainingData(NamedTuple):
    """Sorted hashes, by which an evaluation recognises what the model has learnt from."""

    records: Array
    subjects: Array

    @classmethod
    def of(cls, records: Iterable[RecordInfo], subjects: Iterable[str]) -> "TrainingData":
        identities = [record.identity for record in records]
        hashes = [_subject_hash(name) for name in set(subjects) - {""}]
        return cls(np.unique(np.array(identities, "S32")), np.unique(np.array(hashes, "S32")))

    def has_records(self, records: Iterable[RecordInfo]) -> Array:
        return np.isin(np.array([record.identity for record in records], "S32"), self.records)

    def has_subjects(self, subjects: Iterable[str]) -> Array:
        return np.isin(np.array(list(map(_subject_hash, subjects)), "S32"), self.subjects)


def _subject_hash(name: str) -> str:
    return digest("subject", name_key(name))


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
    training_data: TrainingData | None = None
    """A model of format 1 or 2 does not know it."""
    warnings: tuple[str, ...] = ()
    """From loading it."""
    file_hash: str = ""
    """The SHA-256 of the file that it was loaded from."""

    def cut(self, entry: Entry, only: Callable[[Array], Array] | None = None) -> Iterator[Batch]:
        """The segments of a new recording, made as those of training were. `only` picks windows by start."""
        batches = cut(entry, self.archive, self.segments, self.layout, adapt=True, only=only)
        return (replace(batch, site=self.site_of(entry)) for batch in batches)

    def site_of(self, entry: Entry) -> str:
        """Its value in the column that the model harmonises by."""
        columns = {name.lower(): value for name, value in entry.columns.items()}
        return self.site_called(columns.get((self.usage.harmonise or "").lower(), ""))

    def site_called(self, value: str) -> str:
        """Spelt as in training, if it was there."""
        if not value:
            return UNNAMED
        site = level_of(value)
        if site in self.usage.sites:
            return site
        return next((known for known in self.usage.sites if name_key(known) == name_key(site)), site)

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
