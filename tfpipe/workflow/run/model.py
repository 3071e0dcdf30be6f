"""Fitting the chosen methods to everything, and deciding whether that model replaces model.tfpipe.

Every model stays in the history.
"""

import io
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.archive.listing import formats_of
from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Folding
from tfpipe.evaluate.explain.atlas import Atlas
from tfpipe.evaluate.sweep import fit_method
from tfpipe.features.pooling import POOLINGS
from tfpipe.features.reference import Reference
from tfpipe.io.text import some
from tfpipe.learn.classify import Fitted
from tfpipe.learn.reduce.projections import Projection
from tfpipe.model.file import model_id
from tfpipe.model.model import Member, Model, Usage
from tfpipe.report.wording import METRICS, as_figure
from tfpipe.study import Method
from tfpipe.tfr import KINDS
from tfpipe.workflow.cluster.client import Call
from tfpipe.workflow.cluster.features import StoredFeatures
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.job import HISTORY, Job
from tfpipe.workflow.run.explaining import typical
from tfpipe.workflow.run.methods import SweepResult
from tfpipe.workflow.summary import SUMMARY, Summary, encode_json, read_json


def fit_model(job: Job, ingested: Ingested, compared: SweepResult) -> Model:
    comparison, views, study = compared.comparison, compared.views, job.study
    design, chosen = comparison.trials.design, comparison.ranking[: comparison.average]
    folding = Folding.whole(design.labels, len(design.classes), design.groups)
    weights = [views.part_weights(method.inputs, folding, [(0,)])[0] for method in chosen]
    fits: dict[int, tuple[Projection, Fitted]] = {}

    def calls() -> Iterator[tuple[int, Call]]:
        for place, method in enumerate(chosen):
            view, fit = (
                views.view(method.inputs, weights[place]),
                partial(fit_method, folding=folding, training=(0,), method=method),
            )
            if view.spread:
                fits[place] = fit(view.spread)
            else:
                yield (
                    place,
                    Call(partial(_fit_sample, folding, method), [view.sampled])
                    if view.sampled
                    else view.call(fit),
                )

    job.cluster.progress("Fitting the model", 0, len(chosen))
    for place, future in job.cluster.as_done(calls()):
        fits[place] = future.result()
        job.cluster.progress("Fitting the model", len(fits), len(chosen))
    job.cluster.progress("Fitting the model", len(chosen), len(chosen))
    firsts = {method.inputs: place for place, method in reversed(list(enumerate(chosen)))}
    kinds = {name: each.kind for name, each in ingested.representations.items()}
    found = job.cluster.run_all(
        partial(
            _reference,
            views.features(inputs, weights[place]),
            folding.rows((0,)),
            kinds,
            Atlas.of(ingested.layout),
        )
        for inputs, place in firsts.items()
    )
    references = dict(zip(firsts.values(), found, strict=True))
    members = [
        Member(method.used, method.inputs, weights[place], *fits[place], references.get(place, {}))
        for place, method in enumerate(chosen)
    ]
    used = {name: ingested.representations[name] for method in chosen for name in method.representations}
    extensions = [
        *formats_of(study.archive, job.listing.entries),
        *KINDS.extensions_among(*(representation.kind for representation in used.values())),
        *POOLINGS.extensions_among(*dict.fromkeys(method.pooling for method in chosen)),
    ]
    assert views.timeline
    return Model(
        study.archive,
        study.segments,
        ingested.layout,
        used,
        design.classes,
        members,
        extensions,
        comparison.decision,
        Usage(
            baseline=study.evaluation.baseline,
            levels=tuple(comparison.trials.levels),
            fewest_segments=int(np.bincount(views.timeline.record).min()),
        ),
        compared.norms,
    )


def _reference(features: StoredFeatures, training: Array, kinds: dict[str, str], atlas: Atlas) -> Reference:
    return features.reference(training) | typical(features.for_training(training), training, kinds, atlas)


def _fit_sample(folding: Folding, method: Method, features: StoredFeatures) -> tuple[Projection, Fitted]:
    cubes, drawn, sample_weight = features.for_training(folding.rows((0,))).sample(folding, (0,))
    return fit_method(cubes, drawn, (0,), method, sample_weight)


MODEL = "model.tfpipe"
MOST_GONE = 0.2
LEAST_DROP = 0.05
"""Of the metric. With many subjects, a drop that is beyond doubt may still be of no account."""
Provenance = dict[str, Any]
"""What a model was fitted to, and how it scored: its file lies beside the model's in the history."""


def _provenance(summary: Summary, records: dict[str, str]) -> Provenance:
    """`records` has the content's hash of each record, where that is known."""
    return {
        "history": summary.get("history"),
        "settings": summary["settings"],
        "classes": list(summary["classes"]),
        "metric": summary["evaluation"]["metric"],
        "scores": summary["nested"] or summary["best"],
        "records": records,
    }


def _keep(job: Job, content: bytes, training: Provenance) -> None:
    stem = f"{HISTORY}/models/{model_id(content)}"
    if not job.out.exists(f"{stem}.tfpipe"):
        job.out.write(f"{stem}.tfpipe", content, like=MODEL)
    if training:
        job.out.write(f"{stem}.json", encode_json(training), like=MODEL)


def model_in_place(job: Job) -> tuple[str, Provenance] | None:
    """Its id, and what is known of its training. Call this before the run's tables are written."""
    if not job.out.exists(MODEL):
        return None
    content = job.out.read(MODEL)
    training = read_json(job.out, f"{HISTORY}/models/{model_id(content)}.json")
    if not training:  # version 0.1 wrote it, or somebody put it there
        summary = read_json(job.out, SUMMARY)
        if "classes" in summary and "history" not in summary and job.out.exists("records.csv"):
            table = pd.read_csv(io.BytesIO(job.out.read("records.csv")), dtype=str, na_filter=False)
            training = _provenance(summary, dict.fromkeys(table["record"], ""))
        _keep(job, content, training)
    return model_id(content), training


def _same_study(job: Job, old: dict[str, Any], new: dict[str, Any]) -> bool:
    """The archive may have moved, and the default representations are not the user's doing."""
    ignored = {"archive", *([] if job.study.declared() else ["representations"])}
    tables = [{key: value for key, value in each.items() if key not in ignored} for each in (old, new)]
    archives = [each.get("archive", {}) | {"root": ""} for each in (old, new)]
    return tables[0] == tables[1] and archives[0] == archives[1]


def _losses(old: Provenance, new: Provenance) -> list[str]:
    losses, contents, metric = [], set(new["records"].values()), old["metric"]
    if classes := [name for name in old["classes"] if name not in new["classes"]]:
        losses.append(f"The class {some(classes)} has gone.")
    gone = [
        name
        for name, content in old["records"].items()
        if name not in new["records"] and content not in contents
    ]
    if len(gone) > MOST_GONE * len(old["records"]):
        losses.append(f"{len(gone):,} of its {len(old['records']):,} records have gone: {some(gone)}.")
    (was, low, _), (now, _, high) = (
        (s[metric], *s[f"{metric}_interval"]) for s in (old["scores"], new["scores"])
    )
    if None not in (was, low) and was - now >= LEAST_DROP and (now < low or was > high):
        losses.append(
            f"The new model is clearly worse: its {METRICS[metric]} is {as_figure(now, metric)}, "
            f"against {as_figure(was, metric)}."
        )
    return losses


def offer_model(
    job: Job, content: bytes, summary: Summary, used: pd.DataFrame, before: tuple[str, Provenance] | None
) -> None:
    """Keep the new model, and put it in place unless the night was a bad one. `summary` then says which."""
    owners = used.drop_duplicates("record")
    training = _provenance(summary, dict(zip(owners["record"], owners["_content"], strict=True)))
    new, reasons = model_id(content), []
    if before and before[0] != new and not job.options.accept_changes:
        if before[1] and _same_study(job, before[1]["settings"], summary["settings"]):
            reasons += _losses(before[1], training)
        if job.options.excess_skipped(summary):
            reasons.append("More records were skipped than --max-skipped allows.")
    _keep(job, content, training)
    summary |= {"model_id": new, "model_in_place": before[0] if before and reasons else new}
    if reasons:
        summary["warnings"].insert(
            0,
            f"{MODEL} was not replaced, and is still the model {summary['model_in_place']}. "
            f"{' '.join(reasons)} These results are of the new model, {HISTORY}/models/{new}.tfpipe. "
            "If the change is meant, run again with --accept-changes.",
        )
    else:
        job.out.write(MODEL, content)
