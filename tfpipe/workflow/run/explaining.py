"""What the models of some folds use, measured on segments that each had not seen."""

import io
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

import tfpipe
from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Folding, Training
from tfpipe.core.sampling import draw, evenly
from tfpipe.core.settings import digest
from tfpipe.evaluate.explain.atlas import Atlas, Places, by_channel
from tfpipe.evaluate.explain.importance import Importance
from tfpipe.evaluate.explain.shapley import (
    KEYS,
    TYPICAL_SEGMENTS,
    credits_of,
    laid_over_time,
    levels,
    odds_of,
    timed_source,
)
from tfpipe.evaluate.sweep import fit_method, method_fault
from tfpipe.features.reference import Reference
from tfpipe.study import Inputs, Method
from tfpipe.workflow.cluster.client import Call
from tfpipe.workflow.cluster.features import StoredFeatures
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.job import Job
from tfpipe.workflow.run.methods import SweepResult

LEAST_WEIGHT = 0.03
"""A method with less than this share of a blend is passed over."""
FEWEST_SEGMENTS, MOST_SEGMENTS, FOLD_VALUES = 16, 96, 2**19
"""Of a fold, as many segments are explained as hold so many values together."""
SAVED = "sweep/importance.npz"


@dataclass(frozen=True)
class _Task:
    """The methods of one split that see the same cubes."""

    features: StoredFeatures
    folding: Folding
    training: Training
    members: list[tuple[Method, float]]
    rows: Array
    kinds: Mapping[str, str]
    atlas: Atlas

    def run(self, seed: int) -> pd.DataFrame:
        trained = self.folding.rows(self.training)
        features = self.features.for_training(trained)
        cubes, drawn, sample_weight = features.sample(self.folding, self.training)
        fits = [
            (method.classifier, *fit_method(cubes, drawn, self.training, method, sample_weight), weight)
            for method, weight in self.members
        ]
        del cubes
        odds, usual = odds_of(fits, self.folding.classes), typical(features, trained, self.kinds, self.atlas)
        places = Places(features.sources, self.kinds, features.context, self.atlas)
        labels, random, found = self.folding.labels[self.rows], np.random.default_rng(seed), []
        for unseen in replace(features, context=by_channel(features.context)).stream(self.rows):
            found.append(credits_of(odds, unseen, labels, usual["centre"], places, self.atlas, random))
            labels = labels[len(unseen) :]
        credits = pd.concat(found, ignore_index=True).fillna(0)
        if not (name := timed_source(features.sources, self.kinds)):
            return credits
        departures = _levels(features, name, self.rows, self.atlas) - usual["levels"]
        return laid_over_time(credits, departures, self.folding.labels[self.rows], self.atlas)


def _levels(features: StoredFeatures, name: str, rows: Array, atlas: Atlas) -> Array:
    return features.summed_up(name, rows, partial(levels, axes=features.sources[name].axes, atlas=atlas))


def typical(features: StoredFeatures, training: Array, kinds: Mapping[str, str], atlas: Atlas) -> Reference:
    """What an explanation compares a segment with, from the segments `training` (bool)."""
    found, rows = {"centre": features.centre(training)}, np.flatnonzero(training)
    if name := timed_source(features.sources, kinds):
        found["levels"] = _levels(features, name, rows[evenly(len(rows), TYPICAL_SEGMENTS)], atlas).mean(
            axis=0
        )
    return found


def explain_methods(job: Job, ingested: Ingested, compared: SweepResult) -> Importance | str | None:
    """Each split's own choice of methods is fitted again. A rerun that changed nothing reads the result.

    A text says why that failed, which must not cost the run its scores and its model.
    """
    design, atlas = compared.comparison.trials.design, Atlas.of(ingested.layout)
    if not job.study.report.explain:
        return None
    numbers = evenly(sum(split.repeat == 0 for split in design.splits), job.study.report.explain).tolist()
    choices = [[(method.key, weight) for method, weight in compared.comparison.choices[n]] for n in numbers]
    key = digest(tfpipe.__version__, repr(atlas), choices, compared.fingerprint)
    if (credits := _saved(job, key)) is None:
        found: dict[int, dict[int, pd.DataFrame]] = {number: {} for number in numbers}
        tasks = [(n, task) for n in numbers for task in _tasks(ingested, compared, n, atlas)]
        calls = ((place, Call(partial(task.run, place))) for place, (_, task) in enumerate(tasks))
        for done, (place, future) in enumerate(job.cluster.as_done(calls), 1):
            try:
                found[tasks[place][0]][place] = future.result()
            except Exception as error:
                return method_fault(error)
            job.cluster.progress("Explaining the model", done, len(tasks))
        folds = []
        for number, own in found.items():
            task = tasks[min(own)][1]
            index = pd.MultiIndex.from_product(
                [[number], task.folding.labels[task.rows]], names=["fold", "label"]
            )
            folds.append(
                pd.concat(own[place] for place in sorted(own)).groupby(level=0).sum().set_axis(index)
            )
        credits = pd.concat(folds).fillna(0)
        _save(job, key, credits)
    return Importance(credits, atlas)


def _tasks(ingested: Ingested, compared: SweepResult, number: int, atlas: Atlas) -> Iterator[_Task]:
    design, views = compared.comparison.trials.design, compared.views
    split, chosen = design.splits[number], compared.comparison.choices[number]
    folding, alike = design.foldings[split.folding], dict[Inputs, list[tuple[Method, float]]]()
    if design.within_subjects:
        views, folding = views.among(folding.fold >= 0), folding.take(folding.fold >= 0)
    weights = [weight for _, weight in chosen]
    for method, weight in chosen:
        if weight >= min(LEAST_WEIGHT * sum(weights), max(weights)):
            alike.setdefault(method.inputs, []).append((method, weight))
    seen = {
        inputs: views.features(inputs, views.part_weights(inputs, folding, [split.training])[0])
        for inputs in alike
    }
    values = sum(seen[inputs].context.size * len(members) for inputs, members in alike.items())
    most = int(np.clip(FOLD_VALUES // values, FEWEST_SEGMENTS, MOST_SEGMENTS))
    rows = draw(np.where(folding.held_out(split.training), folding.labels, -1), most)[0]
    kinds = {name: each.kind for name, each in ingested.representations.items()}
    for inputs, members in alike.items():
        features = seen[inputs] if inputs.is_sampled else replace(seen[inputs], quality=None)
        yield _Task(features, folding, split.training, members, rows, kinds, atlas)


def _saved(job: Job, key: str) -> pd.DataFrame | None:
    with suppress(Exception), np.load(io.BytesIO(job.out.read(SAVED))) as saved:  # or it is computed again
        if saved["key"] == key:
            rows = pd.MultiIndex.from_arrays(saved["rows"].T, names=["fold", "label"])
            return pd.DataFrame(
                saved["credits"], rows, pd.MultiIndex.from_arrays(saved["columns"].T, names=KEYS)
            )
    return None


def _save(job: Job, key: str, credits: pd.DataFrame) -> None:
    content, rows, columns = (
        io.BytesIO(),
        np.array(credits.index.tolist()),
        np.array(credits.columns.tolist()),
    )
    np.savez(content, key=key, credits=credits.to_numpy(), rows=rows, columns=columns)
    job.out.write(SAVED, content.getvalue(), durable=False)
