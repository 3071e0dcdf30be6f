"""What the models of some folds use, measured on segments that each had not seen."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Folding, Training
from tfpipe.core.sampling import draw, evenly
from tfpipe.evaluation.explain.atlas import Atlas, by_channel
from tfpipe.evaluation.explain.importance import Importance
from tfpipe.evaluation.explain.shapley import (
    KEYS,
    TYPICAL_SEGMENTS,
    levels,
    timed_source,
)
from tfpipe.evaluation.sweep import fit_method, method_fault
from tfpipe.features.reference import Reference
from tfpipe.io.folder import Folder
from tfpipe.model.explaining import Explainer
from tfpipe.model.model import Member
from tfpipe.study import Inputs, Method
from tfpipe.study.inputs import method_inputs
from tfpipe.workflow.cluster.client import Call
from tfpipe.workflow.cluster.features import StoredFeatures
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.run.cubes import CubeBlocks, cube_blocks
from tfpipe.workflow.run.methods import SweepResult
from tfpipe.workflow.run.saved import SavedStep
from tfpipe.workflow.run.sweeping import segments_of_folding

LEAST_WEIGHT = 0.03
"""A method with less than this share of a blend is passed over."""
FEWEST_SEGMENTS, MOST_SEGMENTS, FOLD_VALUES = 16, 96, 2**19
"""Of a fold, as many segments are explained as hold so many values together."""


@dataclass(frozen=True, kw_only=True)
class _Task:
    """The methods of one split that see the same cubes, and the held-out `rows` to explain."""

    split: int
    features: StoredFeatures
    folding: Folding
    training: Training
    methods: list[tuple[Method, float]]
    rows: Array
    kinds: Mapping[str, str]
    atlas: Atlas
    cubes: CubeBlocks | None
    """Those of the `rows` in the representation that shows power over time, if there is one."""
    typical_cubes: CubeBlocks | None

    def run(self, seed: int) -> pd.DataFrame:
        trained = self.folding.rows(self.training)
        features = self.features.for_training(trained)
        cubes, drawn, sample_weight = features.sample(self.folding, self.training)
        members = []
        for method, weight in self.methods:
            projection, fitted = fit_method(cubes, drawn, self.training, method, sample_weight)
            members.append((Member(method.used, method.inputs, {}, projection, fitted), weight))
        del cubes
        explainer = Explainer(
            members=members,
            classes=self.folding.classes,
            sources=features.sources,
            kinds=self.kinds,
            context=features.context,
            typical=typical(features, trained, self.kinds, self.atlas, self.typical_cubes),
            atlas=self.atlas,
        )
        power = _levels(self.cubes, features, self.kinds, self.atlas) if self.cubes else None
        blocks = replace(features, context=by_channel(features.context)).stream(self.rows)
        return explainer.credits(blocks, self.folding.labels[self.rows], power, np.random.default_rng(seed))


def _levels(cubes: CubeBlocks, features: StoredFeatures, kinds: Mapping[str, str], atlas: Atlas) -> Array:
    axes = features.sources[str(timed_source(features.sources, kinds))].axes
    return np.concatenate([levels(block, axes, atlas) for block in cubes()])


def timed_cubes(ingested: Ingested, sweep: SweepResult, inputs: Inputs, rows: Array) -> CubeBlocks | None:
    """Of some `rows` of the compared segments, if any of the `inputs` shows power over a segment's time."""
    axes = {name: ingested.groups[name].axes for name in inputs.representations}
    name = timed_source(method_inputs(inputs, axes), ingested.portfolio.kinds)
    return cube_blocks(ingested, sweep.compared.segments, name, rows) if name else None


def typical_rows(training: Array) -> Array:
    """A few of the segments `training` (bool)."""
    rows = np.flatnonzero(training)
    return rows[evenly(len(rows), TYPICAL_SEGMENTS)]


def typical(
    features: StoredFeatures,
    training: Array,
    kinds: Mapping[str, str],
    atlas: Atlas,
    cubes: CubeBlocks | None,
) -> Reference:
    """What an explanation compares a segment with. `cubes` are of the `typical_rows` of `training` (bool)."""
    reference = {"centre": features.centre(training)}
    if cubes:
        reference["levels"] = _levels(cubes, features, kinds, atlas).mean(axis=0)
    return reference


def explain_methods(ingested: Ingested, sweep: SweepResult, out: Folder) -> Importance | str | None:
    """Each split's own choice of methods is fitted again. A rerun that changed nothing reads the result.

    A text says why that failed, which must not cost the run its scores and its model.
    """
    if not (count := ingested.study.report.explain):
        return None
    comparison = sweep.comparison
    cluster = sweep.views.cluster
    atlas = Atlas.of(ingested.layout)
    splits = evenly(sum(split.repeat == 0 for split in comparison.trials.design.splits), count).tolist()
    choices = [[(method.key, weight) for method, weight in comparison.choices[split]] for split in splits]
    saved = SavedStep(out, "importance", repr(atlas), choices, sweep.fingerprint)
    if found := saved.load():
        rows = pd.MultiIndex.from_tuples(found["rows"], names=["fold", "label"])
        columns = pd.MultiIndex.from_tuples(found["columns"], names=KEYS)
        return Importance(pd.DataFrame(found["credits"], rows, columns), atlas)

    tasks = [task for split in splits for task in _tasks(ingested, sweep, split, atlas)]
    results = {}
    calls = ((number, Call(partial(task.run, number))) for number, task in enumerate(tasks))
    for number, future in cluster.as_done(calls):
        try:
            results[number] = future.result()
        except Exception as error:
            return method_fault(error)
        cluster.progress("Explaining the model", len(results), len(tasks))
    by_split = []
    for split in splits:
        numbers = [number for number, task in enumerate(tasks) if task.split == split]
        first = tasks[numbers[0]]
        index = pd.MultiIndex.from_product(
            [[split], first.folding.labels[first.rows]], names=["fold", "label"]
        )
        by_split.append(
            pd.concat(results[number] for number in numbers).groupby(level=0).sum().set_axis(index)
        )
    credits = pd.concat(by_split).fillna(0)
    saved.save({"credits": credits.to_numpy(), "rows": list(credits.index), "columns": list(credits.columns)})
    return Importance(credits, atlas)


def _tasks(ingested: Ingested, sweep: SweepResult, number: int, atlas: Atlas) -> Iterator[_Task]:
    design = sweep.comparison.trials.design
    split = design.splits[number]
    views, folding = segments_of_folding(sweep.views, design, split.folding)
    chosen = sweep.comparison.choices[number]
    weights = [weight for _, weight in chosen]
    alike: dict[Inputs, list[tuple[Method, float]]] = {}
    for method, weight in chosen:
        if weight >= min(LEAST_WEIGHT * sum(weights), max(weights)):
            alike.setdefault(method.inputs, []).append((method, weight))
    features = {
        inputs: views.features(inputs, views.part_weights(inputs, folding, [split.training])[0])
        for inputs in alike
    }
    values = sum(features[inputs].context.size * len(methods) for inputs, methods in alike.items())
    most = int(np.clip(FOLD_VALUES // values, FEWEST_SEGMENTS, MOST_SEGMENTS))
    rows, _ = draw(np.where(folding.held_out(split.training), folding.labels, -1), most)
    # Within subjects, a folding has only some of the compared segments.
    among = np.flatnonzero((design.foldings[split.folding].fold >= 0) | (not design.within_subjects))
    for inputs, methods in alike.items():
        yield _Task(
            split=number,
            features=features[inputs],
            folding=folding,
            training=split.training,
            methods=methods,
            rows=rows,
            kinds=ingested.portfolio.kinds,
            atlas=atlas,
            cubes=timed_cubes(ingested, sweep, inputs, among[rows]),
            typical_cubes=timed_cubes(
                ingested, sweep, inputs, among[typical_rows(folding.rows(split.training))]
            ),
        )
