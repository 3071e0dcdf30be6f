"""Running a function on what a method sees, wherever that is cheapest.

Pooled features are computed once and stay on the workers. Cubes that fit into a worker are loaded there,
and each task then works alone. Larger ones are never loaded: every pass over them takes the whole cluster.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from tfpipe.arrays import Array
from tfpipe.cubes import ArrayCubes, Cubes, Folding, Training, in_order
from tfpipe.pipeline.cluster import Call
from tfpipe.pipeline.job import Job
from tfpipe.pipeline.spread import SpreadCubes, StoredCubes
from tfpipe.relevance import relevance_maps
from tfpipe.relevance.variability import stationary_weights
from tfpipe.study import Method
from tfpipe.view import Lens, joined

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

    job: Job
    rows: Mapping[str, Array]

    def stored(self, name: str, method: Method, weights: Array | None = None) -> StoredCubes:
        group = self.job.writer.state.groups[name]
        lens = Lens(method, np.array(group.frequency), group.attributes["quantity"], weights)
        return StoredCubes.of(self.job.store, group, lens, self.rows[name])

    def spread(self, name: str, scale: str) -> SpreadCubes:
        method = Method.parse({"representation": name, "scale": scale})
        return SpreadCubes(self.job.cluster, self.stored(name, method))

    def view(self, method: Method, weights: Mapping[str, Array]) -> View:
        cluster = self.job.cluster
        sources = [self.stored(name, method, weights.get(name)) for name in method.representations]
        if method.pooling:
            parts = [source.parts(2 * cluster.threads) for source in sources]
            seen = [cluster.submit(part.seen) for own in parts for part in own]
            features = cluster.submit(partial(_join, [len(own) for own in parts]), *seen)
            return View(lambda function: Call(partial(_on_features, function), [features]))
        spread = (
            SpreadCubes(cluster, sources[0]) if sources[0].nbytes > RESIDENT_SHARE * cluster.memory else None
        )
        return View(lambda function: Call(partial(_on_loaded, function, sources[0])), spread)

    def run(self, method: Method, weights: Mapping[str, Array], function: Callable[[Cubes], T]) -> T:
        view = self.view(method, weights)
        if view.spread:
            return function(view.spread)
        call = view.call(function)
        result: T = self.job.cluster.submit(call.function, *call.needs).result()
        return result

    def part_weights(
        self, method: Method, folding: Folding, trainings: Sequence[Training]
    ) -> list[dict[str, Array]]:
        """For each training set, the band weights of the method's part, learnt from that set alone."""
        weights: list[dict[str, Array]] = [{} for _ in trainings]
        for name in method.representations if method.part != "whole" else ():
            power = Method.parse({"representation": name, "scale": "power"})
            learnt = self.run(power, {}, partial(_stationary_weights, folding, list(trainings), method))
            for own, stationary in zip(weights, learnt, strict=True):
                own[name] = stationary if method.part == "stationary" else 1 - stationary
        return weights


def _stationary_weights(folding: Folding, trainings: list[Training], method: Method, cubes: Cubes) -> Array:
    maps = relevance_maps(cubes, folding, trainings, ["variability"])["variability"]
    return stationary_weights(maps, method.weighting)


def _join(counts: list[int], *seen: list[tuple[Array, Array]]) -> Array:
    ends = np.cumsum(counts)
    sources = [seen[end - count : end] for count, end in zip(counts, ends, strict=True)]
    return joined([in_order([piece for part in parts for piece in part]) for parts in sources])


def _on_features(function: Callable[[Cubes], T], features: Array) -> T:
    return function(ArrayCubes(features))


def _on_loaded(function: Callable[[Cubes], T], stored: StoredCubes) -> T:
    return function(stored.load())
