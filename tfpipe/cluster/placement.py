"""Running a function on what a method sees, wherever that is cheapest.

Pooled features are computed once and stay on the workers. Cubes that fit into a worker are loaded there,
and each task then works alone. Larger ones are never loaded: every pass over them takes the whole cluster.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from tfpipe.cluster.client import Call, Cluster
from tfpipe.cluster.stored import SpreadCubes, StoredCubes
from tfpipe.core.arrays import Array
from tfpipe.core.cubes import ArrayCubes, Cubes, Folding, Training, in_order
from tfpipe.core.scale import Scale
from tfpipe.io.folder import Folder
from tfpipe.model.inputs import MethodInput, joined
from tfpipe.relevance import relevance_of
from tfpipe.relevance.variability import stationary_weights
from tfpipe.store.layout import Group
from tfpipe.study import Inputs

T = TypeVar("T")

RESIDENT_SHARE = 0.2
"""Of a task's memory: the most that loaded cubes may take."""


@dataclass(frozen=True)
class View:
    """`spread` is set for cubes that are too large for one worker; `call` serves all others."""

    call: Callable[[Callable[[Cubes], object]], Call]
    spread: SpreadCubes | None = None


@dataclass(frozen=True)
class Views:
    """The views of some segments, given by their rows in each representation."""

    cluster: Cluster
    store: Folder
    groups: Mapping[str, Group]
    rows: Mapping[str, Array]

    def stored(self, name: str, inputs: Inputs, weights: Array | None = None) -> StoredCubes:
        group = self.groups[name]
        method_input = MethodInput(inputs, np.array(group.frequency), group.attributes["quantity"], weights)
        return StoredCubes.of(self.store, group, method_input, self.rows[name])

    def spread(self, name: str, scale: Scale) -> SpreadCubes:
        inputs = Inputs(representation=name, scale=scale)
        return SpreadCubes(self.cluster, self.stored(name, inputs))

    def view(self, inputs: Inputs, weights: Mapping[str, Array]) -> View:
        cluster = self.cluster
        sources = [self.stored(name, inputs, weights.get(name)) for name in inputs.representations]
        if inputs.pooling:
            parts = [source.parts(2 * cluster.threads) for source in sources]
            seen = [cluster.submit(part.seen) for own in parts for part in own]
            features = cluster.submit(partial(_join, [len(own) for own in parts]), *seen)
            return View(lambda function: Call(partial(_on_features, function), [features]))
        spread = (
            SpreadCubes(cluster, sources[0]) if sources[0].nbytes > RESIDENT_SHARE * cluster.memory else None
        )
        return View(lambda function: Call(partial(_on_loaded, function, sources[0])), spread)

    def run(self, inputs: Inputs, weights: Mapping[str, Array], function: Callable[[Cubes], T]) -> T:
        view = self.view(inputs, weights)
        if view.spread:
            return function(view.spread)
        call = view.call(function)
        result: T = self.cluster.submit(call.function, *call.needs).result()
        return result

    def part_weights(
        self, inputs: Inputs, folding: Folding, trainings: Sequence[Training]
    ) -> list[dict[str, Array]]:
        """For each training set, the band weights of the method's part, learnt from that set alone."""
        weights: list[dict[str, Array]] = [{} for _ in trainings]
        for name in inputs.representations if inputs.part != "whole" else ():
            power = Inputs(representation=name, scale="power")
            learnt = self.run(power, {}, partial(_stationary_weights, folding, list(trainings), inputs))
            for own, stationary in zip(weights, learnt, strict=True):
                own[name] = stationary if inputs.part == "stationary" else 1 - stationary
        return weights


def _stationary_weights(folding: Folding, trainings: list[Training], inputs: Inputs, cubes: Cubes) -> Array:
    maps = relevance_of(cubes, folding, trainings, "variability")
    return stationary_weights(maps, inputs.weighting)


def _join(counts: list[int], *seen: list[tuple[Array, Array]]) -> Array:
    ends = np.cumsum(counts)
    sources = [seen[end - count : end] for count, end in zip(counts, ends, strict=True)]
    return joined([in_order([piece for part in parts for piece in part]) for parts in sources])


def _on_features(function: Callable[[Cubes], T], features: Array) -> T:
    return function(ArrayCubes(features))


def _on_loaded(function: Callable[[Cubes], T], stored: StoredCubes) -> T:
    return function(stored.load())
