"""Fitting the chosen methods, and deciding whether that model replaces model.tfpipe.

Every model stays in the history.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

from tfpipe.archive.listing import formats_of
from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Folding, Training
from tfpipe.core.documents import Document, encode_json
from tfpipe.core.errors import InputError
from tfpipe.evaluation.explain.atlas import Atlas
from tfpipe.evaluation.sites import class_shares
from tfpipe.evaluation.sweep import fit_method
from tfpipe.features.pooling import POOLINGS
from tfpipe.features.reference import Reference
from tfpipe.io.folder import Folder
from tfpipe.io.text import some
from tfpipe.learn.classify import Fitted
from tfpipe.learn.decide.timeline import segments_by
from tfpipe.learn.reduce.projections import Projection
from tfpipe.model.file import decode_model, encode_model, file_hash, model_id
from tfpipe.model.model import Member, Model, TrainingData, Usage
from tfpipe.report.summary import RunSummary, Scores
from tfpipe.report.wording import METRICS, as_figure
from tfpipe.study import Inputs, Method, Study
from tfpipe.tfr import KINDS
from tfpipe.workflow.cluster.client import Call
from tfpipe.workflow.cluster.features import StoredFeatures
from tfpipe.workflow.cluster.placement import Views
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.options import Options
from tfpipe.workflow.outputs import MODEL, model_in_history, read_json, read_summary
from tfpipe.workflow.run.cubes import CubeBlocks
from tfpipe.workflow.run.explaining import timed_cubes, typical, typical_rows
from tfpipe.workflow.run.methods import SweepResult
from tfpipe.workflow.run.saved import SavedStep

MOST_GONE = 0.2
LEAST_DROP = 0.05
"""Of the metric. With many subjects, a drop that is beyond doubt may still be of no account."""


class Provenance(Document):
    """What a model was fitted to, and how it scored. Its file lies beside the model's in the history."""

    history: str | None
    settings: dict[str, Any]
    classes: list[str]
    metric: str
    scores: Scores
    records: dict[str, str]
    """The hash of each record's content, where that is known."""


def fit_model(ingested: Ingested, sweep: SweepResult, out: Folder | None = None) -> Model:
    """It is kept in `out`, and a rerun that chooses the same methods on the same data takes its fits."""
    study = ingested.study
    comparison = sweep.comparison
    design = comparison.trials.design
    chosen = comparison.members
    saved = out and SavedStep(out, "model", sweep.fingerprint, [method.key for method in chosen])
    members = _saved_members(saved) if saved else None
    archive = sweep.compared.archive
    everyone, their_training = archive.design.of_the_model()
    learnt_from = archive.table[~everyone.held_out(their_training)]
    used = {name: ingested.representations[name] for method in chosen for name in method.representations}
    model = Model(
        archive=study.archive,
        segments=study.segments,
        layout=ingested.layout,
        representations=used,
        classes=design.classes,
        members=members or _fit_chosen(ingested, sweep),
        extensions=[
            *formats_of(study.archive, ingested.listing.entries),
            *KINDS.extensions_among(*(representation.kind for representation in used.values())),
            *POOLINGS.extensions_among(*dict.fromkeys(method.pooling for method in chosen)),
        ],
        decision=comparison.decision,
        usage=_usage(ingested, sweep, learnt_from, list(used)),
        norms=sweep.norms,
        training_data=TrainingData.of(
            (ingested.infos[name] for name in learnt_from["record"].unique()), learnt_from["subject"].unique()
        ),
    )
    if saved and not members:
        saved.write(encode_model(model))
    return model


def _saved_members(saved: SavedStep) -> list[Member] | None:
    with suppress(InputError):  # then they are fitted again
        if content := saved.read():
            return decode_model(content, saved.name).members
    return None


def _fit_chosen(ingested: Ingested, sweep: SweepResult) -> list[Member]:
    chosen = sweep.comparison.members
    folding, training = sweep.comparison.trials.design.of_the_model()
    rows = typical_rows(folding.rows(training))
    cubes = {
        inputs: timed_cubes(ingested, sweep, inputs, rows) for inputs in {each.inputs for each in chosen}
    }
    reference = partial(_reference, ingested.portfolio.kinds, Atlas.of(ingested.layout), cubes)
    return fit_members(sweep.views, folding, training, chosen, reference)


def _usage(ingested: Ingested, sweep: SweepResult, learnt_from: pd.DataFrame, used: list[str]) -> Usage:
    study = ingested.study
    trials = sweep.compared.archive
    design = trials.design
    usage = Usage(
        baseline=study.evaluation.baseline,
        levels=tuple(trials.levels),
        fewest_segments=int(segments_by(learnt_from, "record").min()),
        label_type=ingested.listing.label_type,
        metric=design.metric,
        positive=None if design.positive is None else design.classes[design.positive],
        operating_point=study.evaluation.model_dump(
            include={"sensitivity", "specificity"}, exclude_none=True
        ),
        detection=study.detection,
        shares=tuple(class_shares(learnt_from, design.classes).mean()),
        rounded=tuple(name for name in used if ingested.groups[name].rounded),
    )
    if sweep.sites is None:
        return usage
    records = trials.table["record"].groupby(sweep.sites, observed=True).nunique()
    of_sites = {
        "harmonise": study.evaluation.harmonise,
        "sites": tuple(sweep.sites.cat.categories),
        "fewest_site_records": int(records.min()),
    }
    return usage.model_copy(update=of_sites)


def fit_members(
    views: Views,
    folding: Folding,
    training: Training,
    methods: list[Method],
    reference: Callable[[Array, StoredFeatures], Reference],
) -> list[Member]:
    """`reference` is called on a worker for each of their inputs, with the training segments (bool)."""
    weights = [views.part_weights(method.inputs, folding, [training])[0] for method in methods]
    fits = _fit_all(views, folding, training, methods, weights)
    firsts = {method.inputs: number for number, method in reversed(list(enumerate(methods)))}
    tasks = (
        partial(reference, folding.rows(training), views.features(inputs, weights[number]))
        for inputs, number in firsts.items()
    )
    references = dict(zip(firsts.values(), views.cluster.run_all(tasks), strict=True))
    return [
        Member(method.used, method.inputs, weights[number], *fits[number], references.get(number, {}))
        for number, method in enumerate(methods)
    ]


def _fit_all(
    views: Views, folding: Folding, training: Training, methods: list[Method], weights: list[dict[str, Array]]
) -> dict[int, tuple[Projection, Fitted]]:
    """By the methods' numbers. `weights` are the band weights of each."""
    fits = {}
    alike: dict[Inputs, list[int]] = {}
    for number, method in enumerate(methods):
        alike.setdefault(method.inputs, []).append(number)

    def calls() -> Iterator[tuple[list[int], Call]]:
        for inputs, numbers in alike.items():
            view = views.view(inputs, weights[numbers[0]])
            if view.sampled:  # reading the sample takes longer than the fits
                fit_sample = partial(_fit_sample, folding, training, [methods[number] for number in numbers])
                yield numbers, Call(fit_sample, [view.sampled])
                continue
            for number in numbers:
                fit = partial(_fit_each, folding, training, [methods[number]], None)
                if view.spread:
                    (fits[number],) = fit(view.spread.for_training(folding.rows(training)))
                else:
                    yield [number], view.call(fit, folding.rows(training))

    views.cluster.progress("Fitting the model", 0, len(methods))
    for numbers, future in views.cluster.as_done(calls()):
        fits.update(zip(numbers, future.result(), strict=True))
        views.cluster.progress("Fitting the model", len(fits), len(methods))
    views.cluster.progress("Fitting the model", len(methods), len(methods))
    return fits


def _reference(
    kinds: dict[str, str],
    atlas: Atlas,
    cubes: dict[Inputs, CubeBlocks | None],
    training: Array,
    features: StoredFeatures,
) -> Reference:
    inputs = next(iter(features.sources.values())).inputs
    reference = features.reference(training)
    reference |= typical(features.for_training(training), training, kinds, atlas, cubes[inputs])
    return reference if features.standards is None else reference | {"sites": features.standards}


def _fit_each(
    folding: Folding, training: Training, methods: list[Method], sample_weight: Array | None, cubes: Cubes
) -> list[tuple[Projection, Fitted]]:
    return [fit_method(cubes, folding, training, method, sample_weight) for method in methods]


def _fit_sample(
    folding: Folding, training: Training, methods: list[Method], features: StoredFeatures
) -> list[tuple[Projection, Fitted]]:
    cubes, drawn, sample_weight = features.for_training(folding.rows(training)).sample(folding, training)
    return _fit_each(drawn, training, methods, sample_weight, cubes)


def _provenance(summary: RunSummary, records: dict[str, str]) -> Provenance:
    return Provenance(
        history=summary.history,
        settings=summary.settings,
        classes=list(summary.classes),
        metric=summary.evaluation.metric,
        scores=summary.scores,
        records=records,
    )


def _keep(out: Folder, content: bytes, provenance: Provenance | None) -> None:
    identifier = model_id(file_hash(content))
    if not out.exists(model_in_history(identifier)):
        out.write(model_in_history(identifier), content, like=MODEL)
    if provenance:
        out.write(model_in_history(identifier, ".json"), encode_json(provenance), like=MODEL)


def _model_in_place(out: Folder) -> tuple[str, Provenance | None] | None:
    """Its id, and what is known of its training."""
    if not out.exists(MODEL):
        return None
    content = out.read(MODEL)
    identifier = model_id(file_hash(content))
    provenance = Provenance.parse(read_json(out, model_in_history(identifier, ".json"))) or None
    if not provenance:  # the first release wrote it, or somebody put it there
        summary = read_summary(out)
        if isinstance(summary, RunSummary) and not summary.history and out.exists("records.csv"):
            table = pd.read_csv(io.BytesIO(out.read("records.csv")), dtype=str, na_filter=False)
            provenance = _provenance(summary, dict.fromkeys(table["record"], ""))
        _keep(out, content, provenance)
    return identifier, provenance


def _same_study(study: Study, old: dict[str, Any], new: dict[str, Any]) -> bool:
    """The archive may have moved, and the default representations are not the user's doing."""
    ignored = {"archive", "store", *([] if study.declared() else ["representations"])}
    tables = [
        {key: value for key, value in settings.items() if key not in ignored} for settings in (old, new)
    ]
    archives = [settings.get("archive", {}) | {"root": ""} for settings in (old, new)]
    return tables[0] == tables[1] and archives[0] == archives[1]


def _losses(old: Provenance, new: Provenance) -> list[str]:
    losses = []
    if classes := [name for name in old.classes if name not in new.classes]:
        losses.append(f"The class {some(classes)} has gone.")
    contents = set(new.records.values())
    gone = [
        name for name, content in old.records.items() if name not in new.records and content not in contents
    ]
    if len(gone) > MOST_GONE * len(old.records):
        losses.append(f"{len(gone):,} of its {len(old.records):,} records have gone: {some(gone)}.")
    metric = old.metric
    was, now = old.scores[metric], new.scores[metric]
    old_low, _ = old.scores.interval(metric)
    _, new_high = new.scores.interval(metric)
    if None not in (was, old_low) and was - now >= LEAST_DROP and (now < old_low or was > new_high):
        losses.append(
            f"The new model is clearly worse: its {METRICS[metric]} is {as_figure(now, metric)}, "
            f"against {as_figure(was, metric)}."
        )
    return losses


def offer_model(
    model: Model, study: Study, summary: RunSummary, used: pd.DataFrame, *, out: Folder, options: Options
) -> None:
    """Keep the new model, and put it in place unless the night was a bad one. `summary` then says which.

    Call this before the run's tables are written, which may be all that is known of the old model.
    """
    old_id, old = _model_in_place(out) or (None, None)
    content = encode_model(model)
    records = used.drop_duplicates("record")
    new = _provenance(summary, dict(zip(records["record"], records["_content"], strict=True)))
    new_id = model_id(file_hash(content))
    reasons = []
    if old_id not in (None, new_id) and not options.accept_changes:
        if old and _same_study(study, old.settings, summary.settings):
            reasons += _losses(old, new)
        if options.excess_skipped(summary):
            reasons.append("More records were skipped than --max-skipped allows.")
    _keep(out, content, new)
    summary.model_id = new_id
    summary.model_in_place = old_id if reasons else new_id
    if reasons:
        summary.warnings.insert(
            0,
            f"{MODEL} was not replaced, and is still the model {old_id}. {' '.join(reasons)} "
            f"These results are of the new model, {model_in_history(new_id)}. "
            "If the change is meant, run again with --accept-changes.",
        )
    else:
        out.write(MODEL, content)
