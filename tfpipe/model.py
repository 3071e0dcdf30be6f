"""A fitted model: from segments to class scores."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tfpipe.archive import ArchiveSettings, Layout
from tfpipe.arrays import Array
from tfpipe.classify import State, score
from tfpipe.reduce.projections import Projection
from tfpipe.segments import SegmentSettings
from tfpipe.study import Method, Representation
from tfpipe.tfr import KINDS, Plan, plan
from tfpipe.view import Lens, look


def plan_of(representation: Representation, layout: Layout) -> Plan:
    return plan(representation.kind, representation.settings, layout.samples, layout.sample_rate)


@dataclass(frozen=True)
class Member:
    """One fitted method. `weights` has the band weights of a stationary part, by representation."""

    method: Method
    weights: Mapping[str, Array]
    projection: Projection
    state: State


@dataclass(frozen=True)
class Model:
    archive: ArchiveSettings
    segments: SegmentSettings
    layout: Layout
    representations: dict[str, Representation]
    classes: list[str]
    members: list[Member]

    def scores(self, signals: Array) -> Array:
        """The members' mean scores (n, class) for segments (n, channel, samples)."""
        plans = {name: plan_of(each, self.layout) for name, each in self.representations.items()}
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
        lenses = {
            name: Lens(member.method, plans[name].frequency, quantities[name], member.weights.get(name))
            for name in member.method.representations
        }
        return score(
            member.method.classifier, member.state, member.projection(look(lenses, cubes)), len(self.classes)
        )
