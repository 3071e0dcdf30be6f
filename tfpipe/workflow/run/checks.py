"""The comparison run again as a check: with a column held apart, and with shuffled labels."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.errors import InputError
from tfpipe.evaluation.columns import groupings
from tfpipe.evaluation.comparison import Comparison
from tfpipe.evaluation.significance import shuffled_labels
from tfpipe.evaluation.subgroups import predictive_columns, within_folds
from tfpipe.io.folder import Folder
from tfpipe.study import Evaluation
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.log import RunLog
from tfpipe.workflow.run.methods import SweepResult, compare_on
from tfpipe.workflow.run.segments import ComparedSegments, design_of

APART_FOLDS = 3


def archive_columns(table: pd.DataFrame, evaluation: Evaluation) -> dict[str, pd.Series]:
    """The groupings of `table`, less that by the column from which the study takes its split."""
    split = (evaluation.split_column or "").lower()
    return groupings(table[[name for name in table if name.lower() != split]])


def _again(
    ingested: Ingested, sweep: SweepResult, evaluation: Evaluation, columns: dict[str, Any], out: Folder
) -> Comparison:
    """On the segments of `sweep`, with another `evaluation`, and other `columns` in their table."""
    changed = replace(ingested, study=ingested.study.model_copy(update={"evaluation": evaluation}))
    segments = replace(sweep.compared.segments, table=sweep.compared.segments.table.assign(**columns))
    compared = ComparedSegments.whole(segments, design_of(changed, segments.table))
    return compare_on(compared, changed, sweep.views.cluster, out).comparison


def _holding_apart(column: str, evaluation: Evaluation, splits: int) -> Evaluation:
    keys = {"seed", "nested", "average", "baseline", "smooth", "training_mb", "harmonise"}
    kept = evaluation.model_dump(include=keys)
    folds = int(np.clip(splits, 2, APART_FOLDS))
    # The classes' shares differ from fold to fold, so the thresholds must not follow them.
    return Evaluation(
        **kept, metric="balanced_accuracy", decide=True, folds=folds, inner_folds=3, hold_apart=column
    )


def find_confounds(ingested: Ingested, sweep: SweepResult, out: Folder, log: RunLog) -> list[dict[str, Any]]:
    """The columns that predict the label. The first few get the score with that column held apart."""
    trials = sweep.compared.archive
    evaluation = ingested.study.evaluation
    checks_left = ingested.study.report.confounds
    columns = archive_columns(trials.table, evaluation)
    confounds = predictive_columns(trials.design, columns)
    for number, confound in enumerate(confounds, 1):
        confound |= {"held_apart": None, "held_apart_interval": None, "reason": ""}
        name = confound["column"]
        comparison = sweep.comparison
        if name.lower() != (evaluation.hold_apart or "").lower():
            if not checks_left or evaluation.within_subjects or confound["blank_for_a_class"]:
                continue
            log.say(f"'{name}' predicts the label. Comparing again, with it held apart")
            values = sweep.compared.of_segments(columns[name]).astype(str)
            apart = _holding_apart(name, evaluation, len(trials.design.splits))
            try:
                comparison = _again(ingested, sweep, apart, {name: values}, out / f"checks/apart-{number}")
            except InputError as error:
                confound["reason"] = str(error)
                continue
            checks_left -= 1
        confound["held_apart"], confound["held_apart_interval"] = within_folds(
            comparison.trials, comparison.calls["segment"]
        )
    return confounds


def permutation_test(
    ingested: Ingested, sweep: SweepResult, out: Folder, log: RunLog
) -> dict[str, Any] | None:
    """How often the whole comparison, with its folds and choices, scores as well on shuffled labels."""
    if not (count := ingested.study.report.permutations):
        return None
    metric = sweep.comparison.trials.design.metric
    evaluation = ingested.study.evaluation.model_copy(update={"metric": metric})
    scores = []
    for number in range(count):
        log.say(f"Shuffled labels: {number + 1} of {count}")
        labels = shuffled_labels(
            sweep.compared.segments.table, np.random.default_rng([evaluation.seed, number])
        )
        folder = out / f"checks/shuffled-{number + 1}"
        with suppress(InputError):  # as when a class has landed on one side of a fixed split
            shuffled = _again(ingested, sweep, evaluation, {"label": labels}, folder)
            scores.append((shuffled.nested or shuffled.best)[metric])
    observed = (sweep.comparison.nested or sweep.comparison.best)[metric]
    beaten = sum(score >= observed - 1e-12 for score in scores)
    return {"metric": metric, "asked": count, "scores": scores, "p": (1 + beaten) / (1 + len(scores))}
