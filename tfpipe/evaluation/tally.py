"""The tests of a long archive, summed up some records at a time, so that nobody holds them all.

Of each record's tests with one true and one predicted class, a few stand for all. So every count, and every
score of a record or a subject, is exact. ROC areas and calibration by segment come from those few.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.evaluation.design import Design
from tfpipe.evaluation.metrics import OutOfFoldIndex, Tests
from tfpipe.learn.decide.decision import Decision, Predictions, PredictionsByLevel
from tfpipe.learn.decide.timeline import people

GOLDEN = (5**0.5 - 1) / 2
"""Its multiples spread evenly over 0 to 1."""


@dataclass(frozen=True)
class Thinning:
    """Of a record's like tests, this `share` is kept, but no fewer than `least`."""

    share: float
    least: int

    @classmethod
    def to(cls, most: int, segments: int, records: int) -> "Thinning":
        """Keeps about `most` tests of so many."""
        return cls(1.0 if segments <= most else most / segments / 2, max(1, most // (4 * records)))

    def __call__(self, cell: Array, order: Array, phases: Array) -> tuple[Array, Array]:
        """The rising rows that are kept, and their whole weights.

        The rows of each `cell` (n,) are cut into equal runs along `order` (n,). The cell's value among the
        `phases`, from 0 to 1, says which row stands for a run, so that the extremes get their share.
        """
        sizes = np.bincount(cell)
        kept = np.minimum(sizes, np.maximum(self.least, np.ceil(self.share * sizes).astype(int)))
        of_run = np.repeat(np.arange(len(sizes)), kept)
        run = np.arange(kept.sum()) - (np.cumsum(kept) - kept)[of_run]
        first, end = (edge * sizes[of_run] // kept[of_run] for edge in (run, run + 1))
        ranks = (np.cumsum(sizes) - sizes)[of_run] + first + (phases[of_run] * (end - first)).astype(int)
        rows = np.lexsort((order, cell))[ranks]
        return np.sort(rows), (end - first)[np.argsort(rows)]


@dataclass(frozen=True, kw_only=True)
class Tally:
    """Of some whole records in one split."""

    split: int
    tests: pd.DataFrame
    """The record, truth, start and weight of those that are kept."""
    calls: Predictions
    """Of those."""
    records: pd.DataFrame
    """The record, subject and number of segments of each, labelled or not."""
    record_scores: Array

    @classmethod
    def of(
        cls, split: int, table: pd.DataFrame, probabilities: Array, decision: Decision, thinning: Thinning
    ) -> "Tally":
        """`table` has the record, subject, start and truth of each segment. That is -1 without a label."""
        record, names = pd.factorize(table["record"])
        labelled = np.flatnonzero(table["truth"] >= 0)
        truth = table["truth"].to_numpy()[labelled]
        calls = decision.predictions("segment", probabilities[labelled])
        classes = probabilities.shape[1]
        codes = (record[labelled] * classes + truth) * classes + calls.predicted
        cells, cell = np.unique(codes, return_inverse=True)
        phases = pd.util.hash_array(names.to_numpy(object)) % 997 / 997
        phases = (phases[cells // classes**2] + GOLDEN * (cells % classes**2)) % 1
        rows, weights = thinning(cell, calls.scores[np.arange(len(truth)), truth], phases)
        return cls(
            split=split,
            tests=table[["record", "truth", "start"]].iloc[labelled[rows]].assign(weight=weights),
            calls=calls.take(rows),
            records=table[["record", "subject"]]
            .drop_duplicates("record")
            .assign(segments=np.bincount(record)),
            record_scores=decision.record_scores(probabilities, record),
        )


def join_tallies(
    design: Design, table: pd.DataFrame, tallies: Sequence[Tally], decisions: Sequence[Decision]
) -> tuple[OutOfFoldIndex, PredictionsByLevel]:
    """`table` and `design` have a row for each record and label. `decisions` are those of the splits."""
    by_split: dict[int, list[Tally]] = {}
    for tally in tallies:
        by_split.setdefault(tally.split, []).append(tally)
    joined = [
        _of_one_split(by_split[split], decisions[split], design.within_subjects) for split in sorted(by_split)
    ]
    tests = pd.concat(tests for tests, _ in joined)
    calls = {
        level: Predictions(*map(np.concatenate, zip(*(each[level] for _, each in joined), strict=True)))
        for level in joined[0][1]
    }
    labelled = np.flatnonzero(design.labels >= 0)
    known = pd.MultiIndex.from_arrays([table["record"].iloc[labelled], design.labels[labelled]])
    rows = labelled[known.get_indexer(pd.MultiIndex.from_frame(tests[["record", "truth"]]))]
    columns = {name: tests[name].to_numpy() for name in ("split", "start", "weight")}
    return OutOfFoldIndex(design, table, Tests(row=rows, **columns)), calls


def _of_one_split(
    tallies: list[Tally], decision: Decision, within_subjects: bool
) -> tuple[pd.DataFrame, PredictionsByLevel]:
    """In the order of the records, whatever that of the tallies."""
    records = pd.concat((tally.records for tally in tallies), ignore_index=True).sort_values("record")
    scores = np.concatenate([tally.record_scores for tally in tallies])[records.index]
    tests = pd.concat((tally.tests for tally in tallies), ignore_index=True).sort_values(["record", "start"])
    segments = Predictions(*map(np.concatenate, zip(*(tally.calls for tally in tallies), strict=True)))
    record = pd.Index(records["record"]).get_indexer(tests["record"])
    subject = np.arange(len(records)) if within_subjects else people(records)
    subject_scores = decision.subject_scores(scores, subject, records["segments"].to_numpy())
    return tests.assign(split=tallies[0].split), {
        "segment": segments.take(tests.index.to_numpy()),
        "record": decision.predictions("record", scores).take(record),
        "subject": decision.predictions("subject", subject_scores).take(subject[record]),
    }
