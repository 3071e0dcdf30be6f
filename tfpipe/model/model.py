"""A fitted model: from segments to class scores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfpipe.archive import ArchiveSettings, Layout
from tfpipe.classify import Fitted, score
from tfpipe.core.arrays import Array
from tfpipe.core.registry import Extension
from tfpipe.model.inputs import MethodInput, look
from tfpipe.reduce.projections import Projection
from tfpipe.segments import SegmentSettings
from tfpipe.study import Inputs, Representation
from tfpipe.tfr import KINDS, Plan


@dataclass(frozen=True)
class Member:
    """One fitted method. `weights` has the band weights of a stationary part, by representation."""

    keys: dict[str, Any]
    """The method's keys, as the study had them."""
    inputs: Inputs
    weights: Mapping[str, Array]
    projection: Projection
    fitted: Fitted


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

    def scores(self, signals: Array) -> Array:
        """The members' mean scores (n, class) for segments (n, channel, samples)."""
        plans = {name: each.plan(self.layout) for name, each in self.representations.items()}
        values = signals.shape[1] * sum(len(each.frequency) * len(each.time) for each in plans.values())
        step, pieces = max(1, 2**23 // values), []
        for start in range(0, len(signals), step):
            cubes = {name: each(signals[start : start + step]) for name, each in plans.items()}
            pieces.append(
                np.mean([self._member_scores(member, plans, cubes) for member in self.members], axis=0)
            )
        return np.concatenate(pieces)

    def _member_scores(self, member: Member, plans: dict[str, Plan], cubes: dict[str, Array]) -> Array:
        quantities = {name: KINDS[each.kind].quantity for name, each in self.representations.items()}
        inputs = {
            name: MethodInput(
                member.inputs, plans[name].frequency, quantities[name], member.weights.get(name)
            )
            for name in member.inputs.representations
        }
        return score(
            member.keys["classifier"],
            member.fitted,
            member.projection(look(inputs, cubes)),
            len(self.classes),
        )
