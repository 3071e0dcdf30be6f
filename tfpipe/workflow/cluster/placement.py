"""Running a function on what a method sees, wherever that is cheapest.

Cubes or features that fit into a worker are loaded there, and each task then works alone. Larger cubes are
never loaded: every pass over them takes the whole cluster. Of more features, each task reads a sample.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Folding, Training
from tfpipe.core.scale import Scale
from tfpipe.io.folder import Folder
from tfpipe.learn.decide.timeline import Timeline
from tfpipe.learn.relevance import relevance_of
from tfpipe.learn.relevance.measures import stationary_weights
from tfpipe.segments import SegmentSettings
from tfpipe.store.layout import Group
from tfpipe.store.segments import Segments
from tfpipe.study import Evaluation, Inputs, Method
from tfpipe.study.inputs import MethodInput, context_of, method_inputs
from tfpipe.workflow.cluster.client import Call, Cluster
from tfpipe.workflow.cluster.features import StoredFeatures
from tfpipe.workflow.cluster.stored import SpreadCubes, StoredCubes

T = TypeVar("T")

RESIDENT_SHARE = 0.2
"""Of a task's memory: the most that loaded cubes may take."""
LEAST_SAMPLE = 4000
"""Segments that selections and projections get, however few their classifiers take."""


@dataclass(frozen=True)
class View:
    """`call` serves what one worker can load. Larger cubes are `spread`, and more features are `sampled`."""

    on_stored: Callable[[Callable[[Any], object]], Call]
    """A task for a function of the StoredCubes or StoredFeatures, which reads them as it sees fit."""
    spread: SpreadCubes | None = None
    sampled: Any = None
    """The future of a StoredFeatures."""

    def call(self, function: Callable[[Cubes], object], training: Array | None = None) -> Call:
        """Bad channels are replaced if the segments `training` (bool) are given."""
        return self.on_stored(partial(_on_loaded, function, training))


@dataclass(frozen=True)
class Views:
    """The views of some segments, given by their rows in each representation."""

    cluster: Cluster
    store: Folder
    groups: Mapping[str, Group]
    rows: Mapping[str, Array]
    timeline: Timeline | None = None
    segments: SegmentSettings = field(default_factory=SegmentSettings)
    evaluation: Evaluation = field(default_factory=Evaluation)
    quality: Array | None = None
    """(segment, channel), if any channel has to be replaced."""
    sites: Array | None = None
    """The number of each segment's site, if the study harmonises."""
    standards: Mapping[Inputs, Array] = field(default_factory=dict)
    methods: Sequence[Method] = ()
    """A training sample is no larger than any of these has a use for."""

    def harmonised(
        self, sites: Array, wanted: Iterable[Inputs], of_sites: Sequence[Callable[[], Segments]] = ()
    ) -> "Views":
        """With the standard of each site, for each of the `wanted` inputs.

        A sample follows the labels, so its standards come from other segments, which `of_sites` read.
        """
        views = replace(self, sites=sites)
        distinct = list(dict.fromkeys(wanted))
        if of_sites:
            tasks = (partial(_standards_of, views.template(inputs, {}), of_sites) for inputs in distinct)
        else:
            tasks = (partial(_standards, views.features(inputs, {})) for inputs in distinct)
        return replace(views, standards=dict(zip(distinct, self.cluster.run_all(tasks), strict=True)))

    def among(self, segments: Array) -> "Views":
        """Of some `segments` (bool) only."""
        return replace(
            self,
            rows={name: rows[segments] for name, rows in self.rows.items()},
            timeline=self.timeline and self.timeline.take(segments),
            quality=None if self.quality is None else self.quality[segments],
            sites=None if self.sites is None else self.sites[segments],
        )

    def stored(self, name: str, inputs: Inputs, weights: Array | None = None) -> StoredCubes:
        group = self.groups[name]
        return StoredCubes.of(self.store, group, MethodInput(inputs, group.axes, weights), self.rows[name])

    def features(self, inputs: Inputs, weights: Mapping[str, Array]) -> StoredFeatures:
        assert self.timeline
        groups = {name: self.groups[name] for name in inputs.representations}
        sources = method_inputs(inputs, {name: group.axes for name, group in groups.items()}, weights)
        context = context_of(sources, self.segments)
        most = self.evaluation.sample_size(context.size)
        if sizes := [method.most_segments or most for method in self.methods if method.inputs == inputs]:
            most = min(most, max(LEAST_SAMPLE, *sizes))
        return StoredFeatures(
            store=self.store,
            groups=groups,
            rows={name: self.rows[name] for name in groups},
            sources=sources,
            context=context,
            timeline=self.timeline,
            by_subject=self.evaluation.baseline == "subject",
            most=most,
            quality=self.quality,
            sites=self.sites,
            standards=self.standards.get(inputs),
        )

    def template(self, inputs: Inputs, weights: Mapping[str, Array]) -> StoredFeatures:
        """`features` without any segment, for `features_of`."""
        assert self.timeline
        return self.among(np.zeros(len(self.timeline.start), bool)).features(inputs, weights)

    def spread(self, name: str, scale: Scale) -> SpreadCubes:
        inputs = Inputs(representation=name, scale=scale)
        return SpreadCubes(self.cluster, self.stored(name, inputs))

    def view(self, inputs: Inputs, weights: Mapping[str, Array]) -> View:
        if inputs.is_sampled:
            features = self.features(inputs, weights)
            shared = self.cluster.share(features)
            return View(
                lambda function: Call(function, [shared]), sampled=None if features.fit_whole else shared
            )
        stored = self.stored(inputs.representations[0], inputs, weights.get(inputs.representations[0]))
        if self.quality is not None or inputs in self.standards:
            stored = replace(stored, as_features=self.features(inputs, weights))
        too_large = stored.nbytes > RESIDENT_SHARE * self.cluster.memory
        return View(
            lambda function: Call(partial(function, stored)),
            SpreadCubes(self.cluster, stored) if too_large else None,
        )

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
            for of_training, stationary in zip(weights, learnt, strict=True):
                of_training[name] = stationary if inputs.part == "stationary" else 1 - stationary
        return weights


def features_of(template: StoredFeatures, segments: Segments, sites: Array | None) -> StoredFeatures:
    """Of all the `segments` of some records, in which no channel is replaced yet."""
    return replace(
        template,
        rows={name: segments.rows[name] for name in template.groups},
        timeline=Timeline.of(segments.table, template.timeline.step),
        quality=None,
        sites=sites,
    )


def _standards_of(template: StoredFeatures, of_sites: Sequence[Callable[[], Segments]]) -> Array:
    standards = []
    for read in of_sites:
        segments = read()
        features = features_of(template, segments, np.zeros(len(segments.table), int))
        standards.append(replace(features, quality=segments.quality).site_standard(0))
    return np.array(standards)


def _standards(features: StoredFeatures) -> Array:
    return np.array([features.site_standard(site) for site in np.unique(np.asarray(features.sites))])


def _stationary_weights(folding: Folding, trainings: list[Training], inputs: Inputs, cubes: Cubes) -> Array:
    maps = relevance_of(cubes, folding, trainings, "variability")
    return stationary_weights(maps, inputs.weighting)


def _on_loaded(
    function: Callable[[Cubes], T], training: Array | None, stored: StoredCubes | StoredFeatures
) -> T:
    return function((stored if training is None else stored.for_training(training)).load())
