"""From the probabilities of some whole records to all that a run or an evaluation keeps of them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.evaluation.detection import EventTally, Marked, tally_events
from tfpipe.evaluation.metrics import prediction_rows
from tfpipe.evaluation.tally import Tally, Thinning
from tfpipe.learn.decide.decision import Decision
from tfpipe.learn.decide.events import Detector
from tfpipe.model.scoring import NOT_FINITE
from tfpipe.workflow.spool import CsvRows, SpooledTable


@dataclass(frozen=True, kw_only=True)
class Sums:
    tally: Tally
    events: list[EventTally]
    rows: CsvRows
    """Of predictions.csv."""
    repeat: int


@dataclass(frozen=True, kw_only=True)
class Summing:
    """For some records in one split. `marked` has their true events."""

    split: int = 0
    repeat: int = 0
    fold: int = 0
    classes: list[str]
    decision: Decision
    detector: Detector | None
    step: float
    thinning: Thinning
    marked: Marked | None

    def __call__(self, table: pd.DataFrame, probabilities: Array, of_detector: Array) -> Sums:
        """`table` has the record, subject, start and label of each segment."""
        if len(failed := table["record"][~np.isfinite(probabilities).all(axis=1)]):
            raise InputError(f"{failed.iloc[0]} cannot be tested. {NOT_FINITE} `exclude` leaves it out.")
        truth = pd.Index(self.classes).get_indexer(table["label"])
        table = table[["record", "subject", "start"]].assign(repeat=self.repeat, fold=self.fold, truth=truth)
        calls = self.decision.predictions("segment", probabilities[truth >= 0])
        events = []
        if self.marked and self.detector:
            events = tally_events(self.marked, self.repeat, self.detector, of_detector, table, self.step)
        return Sums(
            tally=Tally.of(self.split, table, probabilities, self.decision, self.thinning),
            events=events,
            rows=CsvRows.of(prediction_rows(table[truth >= 0], self.classes, calls)),
            repeat=self.repeat,
        )


@dataclass
class Totals:
    tallies: list[Tally] = field(default_factory=list)
    events: list[EventTally] = field(default_factory=list)
    rows: SpooledTable = field(default_factory=SpooledTable)

    def add(self, sums: Sums) -> None:
        self.tallies.append(sums.tally)
        self.events += sums.events
        self.rows.add(sums.rows, sums.repeat)
