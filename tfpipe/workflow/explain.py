"""Why a model scores one segment as it does."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.archive import Batch, cut, find_paths
from tfpipe.archive.incoming import join_subjects
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, suggestion
from tfpipe.evaluate.explain.atlas import Atlas, Places, by_channel
from tfpipe.evaluate.explain.importance import VIEWS, Importance
from tfpipe.evaluate.explain.shapley import credits_of, laid_over_time, levels, odds_of, timed_source
from tfpipe.formats.remarks import collecting
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute
from tfpipe.model.model import Model, OpenRecord, Scorer
from tfpipe.study import Inputs
from tfpipe.workflow.log import Progress
from tfpipe.workflow.options import Options, PathLike
from tfpipe.workflow.predict.scoring import load_model, predict, scored_together
from tfpipe.workflow.summary import write_report

ROUNDS, ORDERS = 4, 6
"""So many times so many orders are sampled. The rounds show how precise their mean is."""


class _Keeper(Scorer):
    """Scores nothing, and keeps the cubes of one segment, by channel."""

    def __init__(self, model: Model, wanted: int) -> None:
        super().__init__(model)
        self.own_contexts = self.contexts
        self.contexts = {inputs: by_channel(context) for inputs, context in self.contexts.items()}
        self.wanted, self.kept = wanted, dict[Inputs, Array]()
        self.passed, self.added, self.signal = dict.fromkeys(self.contexts, 0), 0, np.empty(0)

    def add(self, record: OpenRecord, batch: Batch) -> None:
        if 0 <= (place := self.wanted - self.added) < len(batch.starts):
            self.signal = batch.signals[[place]]
        self.added += len(batch.starts)
        super().add(record, batch)

    def _score(self, record: OpenRecord, inputs: Inputs, cubes: Array) -> None:
        if 0 <= (place := self.wanted - self.passed[inputs]) < len(cubes):
            self.kept[inputs] = cubes[place].copy()
        self.passed[inputs] += len(cubes)
        for member in self.readers[inputs]:
            record.scores[member].append(np.empty(0))


def _require_centres(model: Model) -> None:
    if not any("centre" in member.reference for member in model.members):
        raise InputError(
            "this model is too old to hold a typical segment to compare with. Run its study again."
        )


def explain_segment(model: Model, records: Sequence[Iterable[Batch]], place: int, label: int) -> Importance:
    """For the class `label`, and the segment at `place` in the first of `records`, which share a baseline."""
    _require_centres(model)
    with _Keeper(model, place) as keeper:
        opened = []
        for batches in records:
            opened.append(record := keeper.new_record())
            for batch in batches:
                if len(batch.starts):
                    keeper.add(record, batch)
        keeper.members_scores(opened[:1], keeper.baselines(opened))
    atlas, weights, found = Atlas.of(model.layout), model.decision.weights(len(model.members)), []
    kinds = {name: each.kind for name, each in model.representations.items()}
    labels, random = np.full(ROUNDS * ORDERS, label), np.random.default_rng(0)
    for inputs, own in keeper.readers.items():
        sources, usual, members = keeper.sources[inputs], keeper.references[inputs], model.members
        fits = [
            (members[n].keys["classifier"], members[n].projection, members[n].fitted, weights[n]) for n in own
        ]
        cubes = np.broadcast_to(keeper.kept[inputs], (len(labels), *keeper.kept[inputs].shape))
        odds, places = (
            odds_of(fits, len(model.classes)),
            Places(sources, kinds, keeper.own_contexts[inputs], atlas),
        )
        credits = credits_of(odds, cubes, labels, usual["centre"], places, atlas, random)
        if name := timed_source(sources, kinds):
            departures = (
                levels(keeper.plans[name](keeper.signal), sources[name].axes, atlas) - usual["levels"]
            )
            credits = laid_over_time(credits, departures.repeat(len(labels), axis=0), labels, atlas)
        found.append(credits)
    rounds = pd.MultiIndex.from_product([np.arange(ROUNDS).repeat(ORDERS), [label]], names=["fold", "label"])
    return Importance(pd.concat(found).groupby(level=0).sum().set_axis(rounds), atlas)


def class_number(model: Model, label: object) -> int:
    if str(label) not in model.classes:
        raise InputError(f"the model has no class '{label}'. {suggestion(str(label), model.classes)}")
    return model.classes.index(str(label))


def _chosen(
    model: Model, table: pd.DataFrame, record: str | None, start: float | None, label: str | None
) -> Any:
    """The row of the segment that was asked for, or else that with the strongest finding."""
    names = table["record"].unique().tolist()
    if record is not None and record not in names:
        raise InputError(f"no recording called '{record}' was scored. {suggestion(record, names)}")
    table = table if record is None else table[table["record"] == record]
    if start is None:
        usual = -table[f"score_{model.classes[model.decision.usual]}"]
        return (usual if label is None else table[f"score_{label}"]).idxmax()
    if table["record"].nunique() > 1:
        raise InputError(f"--start needs one recording, and there are {len(names):,}. Name it with --record.")
    if not ((table["start"] <= start + 1e-6) & (start < table["start"] + model.layout.seconds)).any():
        raise InputError(
            f"no scored segment holds the time {start:g} s. They start from "
            f"{table['start'].min():g} to {table['start'].max():g} s."
        )
    return table[table["start"] <= start + 1e-6]["start"].idxmax()


def explain(
    model_path: PathLike,
    paths: Sequence[PathLike],
    options: Options,
    record: str | None = None,
    start: float | None = None,
    label: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Score the recordings, and write a report on one segment into the folder `options.out`."""
    from tfpipe.report.prediction import prediction_page

    model, out = load_model(model_path), Folder(absolute(options.out or "explanation"))
    _require_centres(model)
    if out.exists("summary.json"):
        raise InputError(f"{options.out} holds a study's report. Give --out a folder of its own.")
    if label is not None:
        class_number(model, label)
    predicted = predict(model_path, paths, replace(options, out=None), progress)
    table = predicted.segments
    row = table.loc[number := _chosen(model, table, record, start, label)]
    archive = model.archive.model_copy(
        update={"sample_rate": options.sample_rate or model.archive.sample_rate}
    )
    listing = find_paths([absolute(path) for path in paths], archive)
    if options.subjects:
        join_subjects(listing, absolute(options.subjects))
    scored = [entry for entry in listing.entries if entry.name not in predicted.skipped]
    (together,) = (
        own for own in scored_together(model, scored) if row["record"] in [each.name for each in own]
    )
    together.sort(key=lambda entry: entry.name != row["record"])
    place, label = number - table.index[table["record"] == row["record"]][0], label or row["label"]
    with collecting():  # predict has said all that there is to say of these files
        records = [cut(entry, archive, model.segments, model.layout, adapt=True) for entry in together]
        importance = explain_segment(model, records, place, class_number(model, label))
    summary: dict[str, Any] = predicted.summary() | {
        "out": out.url,
        "segment": {
            "record": row["record"],
            "start": row["start"],
            "called": row["label"],
            "explained": label,
        },
        "scores": {name: row[f"score_{name}"] for name in model.classes},
        "importance": importance.summary(),
    }
    leading = [(view, summary["importance"][view][0]) for view in VIEWS]
    summary["headline"] = [[f"{row['record']} at {row['start']:g} s", f"for '{label}'", "share"]]
    summary["headline"] += [[view, each["item"], f"{each['share']:.0%}"] for view, each in leading]
    summary["files"] = [out.path(name) for name in ("report.html", "importance.csv")]
    out.write("importance.csv", importance.table().to_csv(index=False).encode())
    write_report(out, prediction_page(summary, model.layout, importance))
    return summary
