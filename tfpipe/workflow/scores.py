"""What a run and an evaluation both say of their predictions: in the summary, in tables and in warnings."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from tfpipe.archive import Listing
from tfpipe.evaluation.chance import chance_scores
from tfpipe.evaluation.detection import Detected
from tfpipe.evaluation.metrics import OutOfFoldIndex, calibration_error
from tfpipe.evaluation.scoring import diagnostic_accuracy
from tfpipe.evaluation.sites import scores_by_site
from tfpipe.evaluation.subgroups import COLUMNS as SUBGROUP_COLUMNS
from tfpipe.evaluation.subgroups import scores_by_column
from tfpipe.io.text import some
from tfpipe.learn.decide.decision import PredictionsByLevel
from tfpipe.report.summary import Participants, Rows, ScoredSummary, Scores
from tfpipe.report.wording import METRICS, as_figure, as_range, event_figures
from tfpipe.workflow.outputs import Table
from tfpipe.workflow.spool import SpooledTable

MOST_CLASSES = 12
"""With more, and none of them positive, there is no table of diagnostic accuracy."""


@dataclass(frozen=True, kw_only=True)
class Results:
    """Predictions beside the truth. `columns` and `sites` have a value for each row of the trials' table."""

    trials: OutOfFoldIndex
    calls: PredictionsByLevel
    rows: SpooledTable | None
    """Of predictions.csv, unless the trials have every test."""
    columns: Mapping[str, pd.Series]
    sites: pd.Series | None
    detected: Detected | None

    @cached_property
    def used(self) -> pd.DataFrame:
        """The rows of the trials' table that have a label."""
        return self.trials.table[self.trials.design.labels >= 0]

    def summary_keys(self) -> dict[str, Any]:
        """Those of a ScoredSummary that follow from the predictions alone."""
        trials, design = self.trials, self.trials.design
        segments = self.calls["segment"]
        return {
            "classes": dict(zip(design.classes, design.sizes, strict=True)),
            "subjects": _subjects(trials.table["subject"]),
            "chance": Scores.parse(chance_scores(design)),
            "diagnostic": self._diagnostic(),
            "sites": [] if self.sites is None else scores_by_site(trials, self.calls, self.sites),
            "by_column": scores_by_column(trials, segments, self.columns).to_dict("records"),
            "calibration_error": calibration_error(trials.tested("segment", self.calls)),
        }

    def _diagnostic(self) -> Rows:
        trials, design = self.trials, self.trials.design
        level = trials.label_level
        tested = trials.tested(level, self.calls)
        units = trials.counts(level)
        labels = list(range(len(design.classes))) if len(design.classes) <= MOST_CLASSES else []
        return [
            {
                "label": design.classes[label],
                "count": int(units["count"].sum()),
                "cases": int(units["count"][units["truth"] == label].sum()),
            }
            | diagnostic_accuracy(tested, label, design.overlap)
            for label in (labels if design.positive is None else [design.positive])
        ]

    def participants(self, listing: Listing, unusable: int, seen_in_training: int = 0) -> Participants:
        entries = [*listing.entries, *listing.left_out]
        listed = len(entries) + len(listing.skipped)
        analysed = self.used["record"].nunique()
        return Participants(
            listed=listed,
            other_classes=len(listing.left_out),
            unusable=unusable,
            seen_in_training=seen_in_training,
            unlabelled=listed - len(listing.left_out) - unusable - seen_in_training - analysed,
            analysed=analysed,
            tested=self.trials.index["record"].nunique(),
            subjects_listed=_subjects(pd.Series([entry.columns.get("subject", "") for entry in entries])),
            subjects_analysed=_subjects(self.used["subject"]),
            subjects_tested=_subjects(self.trials.index["subject"]),
        )

    def tables(self, summary: ScoredSummary) -> dict[str, Table]:
        trials = self.trials
        tables: dict[str, Table] = {
            "predictions.csv": self.rows or trials.predictions(self.calls),
            "records.csv": trials.by("record", self.calls),
            "scores-by-column.csv": pd.DataFrame(summary.by_column, columns=SUBGROUP_COLUMNS),
            "diagnostic-accuracy.csv": _flat(summary.diagnostic).assign(level=trials.label_level),
        }
        if trials.design.unit == "subject":
            tables["subjects.csv"] = trials.by("subject", self.calls)
        if summary.sites:
            tables["scores-by-site.csv"] = _flat(summary.sites).assign(level=trials.label_level)
        if self.detected:
            tables |= {"events.csv": self.detected.events, "events-by-subject.csv": self.detected.subjects}
        return tables

    def notes(self, named_positive: str | None) -> list[str]:
        trials, design = self.trials, self.trials.design
        notes = list(design.notes)
        for level, (first, truth) in trials.levels.items():
            if mixed := sorted(set(trials.index[level].to_numpy()[first[truth < 0]])):
                notes.append(
                    f"The scores per {level} leave out {len(mixed)} with more than one label: {some(mixed)}."
                )
        if trials.tests and trials.tests.weight.max() > 1:
            notes.append(
                f"ROC areas and calibration by segment are estimated from {len(trials.index):,} of the "
                "tests. All counts are exact. Raise `compared_segments` in [evaluation] for more."
            )
        if design.positive is not None and named_positive is None:
            notes.append(
                f"Sensitivity is that of '{design.classes[design.positive]}'. `positive` in [evaluation] "
                "overrules that."
            )
        return notes


def _subjects(names: pd.Series) -> int:
    return int(names[names != ""].nunique())


def _flat(rows: Rows) -> pd.DataFrame:
    """With two columns for each interval."""
    table = pd.DataFrame(rows)
    for column in [name for name in table if name.endswith("_interval")]:
        name = column.removesuffix("_interval")
        ends = table.pop(column)
        for offset, end in enumerate(("low", "high")):
            table.insert(table.columns.get_loc(name) + 1 + offset, f"{name}_{end}", ends.str[offset])
    return table


def optional_tables(earlier: ScoredSummary) -> list[str]:
    """Those that an earlier run wrote. A file of such a name may otherwise be the user's."""
    names = ["subjects.csv", *(["scores-by-site.csv"] if earlier.sites else [])]
    return names + (["events.csv", "events-by-subject.csv"] if earlier.events else [])


def missed_operating_point(summary: ScoredSummary) -> list[str]:
    """A warning, if the whole interval of the rate lies under what the thresholds were set for."""
    return [
        f"The thresholds were set for a {rate} of {value:.0%}, and the tests gave {row[rate]:.0%} "
        f"({as_range(row[f'{rate}_interval'], 'accuracy')})."
        for rate, value in summary.evaluation.operating_point.items()
        for row in summary.diagnostic
        if row[f"{rate}_interval"][1] < value
    ]


def headline(summary: ScoredSummary, main: str | None, *others: tuple[str, Scores, str]) -> list[list[str]]:
    """`main` names the row of the summary's own scores. The `others` each have a name and a remark."""
    if summary.events:
        return [["by event", "", "95% interval"], *event_figures(summary.events)]
    metric = summary.evaluation.metric
    columns = {"accuracy": "accuracy", "balanced_accuracy": "balanced"}
    columns.setdefault(metric, METRICS[metric])
    rows = [*others, ("chance", summary.chance, "")]
    if main:
        interval = as_range(summary.scores.interval(metric), metric)
        rows.insert(0, (main, summary.scores, f"95% interval of {METRICS[metric]}: {interval}"))
    level = summary.evaluation.label_level
    if level != "segment" and summary.diagnostic and summary.diagnostic[0]["count"] < summary.segments:
        scores = Scores.parse({key: summary.scores[f"{level}_{key}"] for key in columns})
        interval = as_range(summary.scores.interval(f"{level}_{metric}"), metric)
        rows.append((f"by {level}", scores, f"95% interval of {METRICS[metric]}: {interval}"))
    figures = [
        [name, *(as_figure(scores[key], key) for key in columns), remark] for name, scores, remark in rows
    ]
    return [["", *columns.values(), ""], *figures]
