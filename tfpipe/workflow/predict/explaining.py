"""The steps of `tfpipe explain`: why a model scores one segment as it does."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from tfpipe.archive import Batch, Listing
from tfpipe.core.errors import InputError, suggestion
from tfpipe.evaluation.explain.atlas import Atlas, by_channel
from tfpipe.evaluation.explain.importance import VIEWS, Importance
from tfpipe.evaluation.explain.shapley import levels
from tfpipe.io.folder import Folder
from tfpipe.model.explaining import Explainer
from tfpipe.model.model import Model
from tfpipe.model.scoring import Scorer
from tfpipe.report.summary import ExplainedSegment, ExplanationSummary
from tfpipe.workflow.outputs import REPORT, SUMMARY, write_report, write_tables
from tfpipe.workflow.predict.scoring import Predicted, sharing_a_baseline

ROUNDS, ORDERS = 4, 6
"""ROUNDS × ORDERS permutations are sampled. The rounds show how precise their mean is."""


def _require_centres(model: Model) -> None:
    if not any("centre" in member.reference for member in model.members):
        raise InputError(
            "this model is too old to hold a typical segment to compare with. Run its study again."
        )


def class_number(model: Model, label: object) -> int:
    if str(label) not in model.classes:
        raise InputError(f"the model has no class '{label}'. {suggestion(str(label), model.classes)}")
    return model.classes.index(str(label))


def check_request(model: Model, out: Folder, label: str | None) -> None:
    _require_centres(model)
    if out.exists(SUMMARY):
        raise InputError(f"{out.url} holds a study's report. Give --out a folder of its own.")
    if label is not None:
        class_number(model, label)


def explain_segment(
    model: Model, recordings: Sequence[Iterator[Batch]], segment: int, label: int
) -> Importance:
    """For the class `label`. `segment` counts within the first of `recordings`, which share a baseline."""
    _require_centres(model)
    wanted: list[Batch] = []

    def keeping_the_segment(batches: Iterator[Batch]) -> Iterator[Batch]:
        index = segment
        for batch in batches:
            if 0 <= index < len(batch.starts):
                wanted.append(batch.take(slice(index, index + 1)))
            index -= len(batch.starts)
            yield batch

    atlas = Atlas.of(model.layout)
    weights = model.decision.weights(len(model.members))
    labels = np.full(ROUNDS * ORDERS, label)
    random = np.random.default_rng(0)
    credits = []
    with Scorer(model) as scorer:
        for batches in (keeping_the_segment(recordings[0]), *recordings[1:]):
            if fault := scorer.add(batches):
                raise InputError(fault)
        signals = wanted[0].signals
        for inputs, features in scorer.features(wanted[0]):
            context = by_channel(scorer.contexts[inputs])
            if inputs.is_alone:
                cube = context.arranged([features])
            else:
                cube = scorer.reader(inputs, context).cubes(np.array([segment]))
            sources = scorer.sources[inputs]
            explainer = Explainer(
                members=[(model.members[number], weights[number]) for number in scorer.members[inputs]],
                classes=len(model.classes),
                sources=sources,
                kinds={name: representation.kind for name, representation in model.representations.items()},
                context=scorer.contexts[inputs],
                typical=scorer.references[inputs],
                atlas=atlas,
            )
            timed = explainer.timed_source
            power = levels(scorer.plans[timed](signals), sources[timed].axes, atlas) if timed else None
            repeated = np.broadcast_to(cube, (len(labels), *cube.shape[1:]))
            credits.append(explainer.credits([repeated], labels, power, random))
    rounds = pd.MultiIndex.from_product([np.arange(ROUNDS).repeat(ORDERS), [label]], names=["fold", "label"])
    return Importance(pd.concat(credits).groupby(level=0).sum().set_axis(rounds), atlas)


def choose_segment(
    model: Model, table: pd.DataFrame, record: str | None, start: float | None, label: str | None
) -> int:
    """The row of the segment that was asked for, or else that with the strongest finding."""
    names = table["record"].unique().tolist()
    if record is not None and record not in names:
        raise InputError(f"no recording called '{record}' was scored. {suggestion(record, names)}")
    table = table if record is None else table[table["record"] == record]
    if start is None and label is None:
        return int(table[f"score_{model.classes[model.decision.usual]}"].idxmin())
    if start is None:
        return int(table[f"score_{label}"].idxmax())
    if table["record"].nunique() > 1:
        raise InputError(f"--start needs one recording, and there are {len(names):,}. Name it with --record.")
    begun = table["start"][table["start"] <= start + 1e-6]
    if not (start < begun + model.layout.seconds).any():
        raise InputError(
            f"no scored segment holds the time {start:g} s. They start from "
            f"{table['start'].min():g} to {table['start'].max():g} s."
        )
    return int(begun.idxmax())


def write_explanation(
    listing: Listing, predicted: Predicted, table: pd.DataFrame, row: int, *, label: str | None, out: Folder
) -> ExplanationSummary:
    """Of the segment in that `row` of the `table`: for the class `label`, or else the one called."""
    from tfpipe.report.prediction import prediction_page

    model = predicted.model
    chosen = table.loc[row]
    segment = ExplainedSegment(
        record=chosen["record"],
        start=chosen["start"],
        called=chosen["label"],
        explained=label or chosen["label"],
    )
    groups = sharing_a_baseline(
        model, (entry for entry in listing.entries if entry.name in predicted.signatures)
    )
    group = next(group for group in groups if segment.record in [entry.name for entry in group])
    group.sort(key=lambda entry: entry.name != segment.record)
    first_row = table.index[table["record"] == segment.record][0]
    recordings = [model.cut(entry) for entry in group]
    importance = explain_segment(model, recordings, row - first_row, class_number(model, segment.explained))
    summary = ExplanationSummary(
        **predicted.summary,
        out=out.url,
        segment=segment,
        scores={name: chosen[f"score_{name}"] for name in model.classes},
        importance=importance.summary(),
    )
    leading = {view: summary.importance[view][0] for view in VIEWS}
    summary.headline = [[f"{segment.record} at {segment.start:g} s", f"for '{segment.explained}'", "share"]]
    summary.headline += [[view, item["item"], f"{item['share']:.0%}"] for view, item in leading.items()]
    summary.files = [out.path(REPORT), out.path("importance.csv")]
    write_tables(out, {"importance.csv": importance.table()})
    write_report(out, prediction_page(summary, model.layout, importance))
    return summary
