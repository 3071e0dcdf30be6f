"""The comparison run again as a check: with a column held apart, and with shuffled labels."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.errors import InputError
from tfpipe.evaluate.columns import groupings
from tfpipe.evaluate.significance import shuffled_labels
from tfpipe.evaluate.subgroups import predictive_columns, within_folds
from tfpipe.study import Evaluation
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.job import Job
from tfpipe.workflow.run.methods import SweepResult, compare_methods

APART_FOLDS = 3


def archive_columns(job: Job, table: pd.DataFrame) -> dict[str, pd.Series]:
    """The groupings of `table`, less that by the column from which the study takes its split."""
    split = (job.study.evaluation.split_column or "").lower()
    return groupings(table[[name for name in table if name.lower() != split]])


def _again(job: Job, ingested: Ingested, evaluation: Evaluation, folder: str, **columns: Any) -> SweepResult:
    """With other `columns` in the table of segments. What is finished is kept in a folder of its own."""
    other, first = copy(job), next(iter(ingested.catalogs))
    other.study, other.out = (
        job.study.model_copy(update={"evaluation": evaluation}),
        job.out / "checks" / folder,
    )
    catalogs = ingested.catalogs | {first: ingested.table.assign(**columns)}
    return compare_methods(other, replace(ingested, catalogs=catalogs))


def _headline(compared: SweepResult) -> dict[str, Any]:
    return compared.comparison.nested or compared.comparison.best


def _held_apart(
    job: Job, ingested: Ingested, compared: SweepResult, name: str, levels: pd.Series, folder: str
) -> SweepResult:
    trials, given = compared.comparison.trials, job.study.evaluation
    kept = given.model_dump(include={"seed", "nested", "average", "baseline", "smooth", "training_mb"})
    folds = int(np.clip(len(trials.design.splits), 2, APART_FOLDS))
    # The classes' shares differ from fold to fold, so the thresholds must not follow them.
    evaluation = Evaluation(
        **kept, metric="balanced_accuracy", decide=True, folds=folds, inner_folds=3, hold_apart=name
    )
    of_record = levels.astype(str).groupby(trials.table["record"]).first()
    job.log.say(f"'{name}' predicts the label. Comparing again, with it held apart")
    return _again(
        job, ingested, evaluation, folder, **{name: ingested.table["record"].map(of_record).fillna("")}
    )


def find_confounds(job: Job, ingested: Ingested, compared: SweepResult) -> list[dict[str, Any]]:
    """The columns that predict the label. The first few get the score with that column held apart."""
    trials, given, left = compared.comparison.trials, job.study.evaluation, job.study.report.confounds
    columns = archive_columns(job, trials.table)
    found = predictive_columns(trials.design, columns)
    for number, each in enumerate(found, 1):
        each |= {"held_apart": None, "held_apart_interval": None, "reason": ""}
        again, name = compared, each["column"]
        if name.lower() != (given.hold_apart or "").lower():
            if not left or given.within_subjects or each["blank_for_a_class"]:
                continue
            try:
                again = _held_apart(job, ingested, compared, name, columns[name], f"apart-{number}")
            except InputError as error:
                each["reason"] = str(error)
                continue
            left -= 1
        each["held_apart"], each["held_apart_interval"] = within_folds(
            again.comparison.trials, again.comparison.calls["segment"]
        )
    return found


def permutation_test(job: Job, ingested: Ingested, compared: SweepResult) -> dict[str, Any] | None:
    """How often the whole comparison, with its folds and choices, scores as well on shuffled labels."""
    if not (count := job.study.report.permutations):
        return None
    metric, given = compared.comparison.trials.design.metric, job.study.evaluation
    evaluation, scores = given.model_copy(update={"metric": metric}), []
    for number in range(count):
        job.log.say(f"Shuffled labels: {number + 1} of {count}")
        labels = shuffled_labels(ingested.table, np.random.default_rng([given.seed, number]))
        try:
            scores.append(
                _headline(_again(job, ingested, evaluation, f"shuffled-{number + 1}", label=labels))[metric]
            )
        except InputError:  # as when a class has landed on one side of a fixed split
            continue
    beaten = sum(score >= _headline(compared)[metric] - 1e-12 for score in scores)
    return {"metric": metric, "asked": count, "scores": scores, "p": (1 + beaten) / (1 + len(scores))}
