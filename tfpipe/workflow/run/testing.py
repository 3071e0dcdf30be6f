"""The predictions behind a run's headline, for every segment that it tests.

A sweep over all segments has made them already. After one over a sample, each split's chosen methods are
fitted again, and the workers score the held-out records and sum them up.
"""

import io
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.settings import digest
from tfpipe.evaluation.columns import column_named, levels_of
from tfpipe.evaluation.comparison import Choice
from tfpipe.evaluation.detection import EventTally, score_events, tally_events
from tfpipe.evaluation.tally import Thinning, join_tallies
from tfpipe.io.folder import Folder
from tfpipe.learn.decide.timeline import Timeline, people, segments_by
from tfpipe.model.model import Member
from tfpipe.segments.quality import ChannelNorms
from tfpipe.store.segments import BATCH_SEGMENTS, Segments, batches
from tfpipe.study import Inputs
from tfpipe.workflow.cluster.client import Call
from tfpipe.workflow.cluster.features import StoredFeatures
from tfpipe.workflow.cluster.placement import features_of
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.run.checks import archive_columns
from tfpipe.workflow.run.methods import SweepResult
from tfpipe.workflow.run.model import fit_members
from tfpipe.workflow.run.segments import read_used
from tfpipe.workflow.run.sweeping import segments_of_folding
from tfpipe.workflow.scores import Results
from tfpipe.workflow.summing import Summing, Sums, Totals

SAVED = "sweep/scores"
"""The probabilities of each batch, so that a run that was killed or repeated does not score it again."""


def score_tests(ingested: Ingested, sweep: SweepResult, out: Folder) -> Results:
    evaluation = ingested.study.evaluation
    comparison, archive = sweep.comparison, sweep.compared.archive
    trials, calls, rows = comparison.trials, comparison.calls, None
    folder = out / SAVED
    if sweep.compared.is_sample:
        totals = _Testing(ingested, sweep, folder).run()
        decisions = [choice.decision for choice in comparison.tested]
        trials, calls = join_tallies(archive.design, archive.table, totals.tallies, decisions)
        rows, events = totals.rows, totals.events
    else:
        _remove(folder, set(folder.files()))
        events = list(_events_of_the_sweep(ingested, sweep))
    detected = None
    if marked := sweep.marked:
        without_windows = set(marked.records) - set(ingested.records["record"].tolist())
        tests_all = evaluation.scheme in ("kfold", "leave_one_subject_out")
        detected = score_events(marked, events, without_windows, evaluation.repeats, whole=tests_all)
    column = evaluation.site_column
    return Results(
        trials=trials,
        calls=calls,
        rows=rows,
        columns=archive_columns(archive.table, evaluation),
        sites=levels_of(column_named(archive.table, column, "hold_apart")) if column else None,
        detected=detected,
    )


def _remove(folder: Folder, names: set[str]) -> None:
    with suppress(PermissionError):  # they do no harm
        folder.remove(names)


def _events_of_the_sweep(ingested: Ingested, sweep: SweepResult) -> Iterator[EventTally]:
    trials = sweep.comparison.trials
    for number, (choice, probabilities) in enumerate(sweep.comparison.detecting):
        assert sweep.marked
        assert choice.decision.detector
        split = trials.design.splits[number]
        table = trials.table[["record", "subject", "start"]].iloc[trials.design.held_out(split)]
        step = ingested.study.segments.usual_step
        yield from tally_events(
            sweep.marked, split.repeat, choice.decision.detector, probabilities, table, step
        )


@dataclass(frozen=True, kw_only=True)
class _SplitModel:
    """The methods of one split, fitted to its training set."""

    members: Mapping[str, Member]
    """By the methods' keys."""
    features: Mapping[Inputs, StoredFeatures]
    typical: Mapping[Inputs, Array]
    norms: ChannelNorms
    choices: list[Choice]
    classes: int

    def probabilities(self, segments: Segments, sites: Array | None, step: float) -> Array:
        """(choice, segment, class)"""
        bad = self.norms.replaceable(segments.quality)
        scores: dict[str, list[Array]] = {key: [] for key in self.members}
        for inputs, template in self.features.items():
            features = features_of(template, segments, sites)
            if bad.any():
                features = replace(features, replaced=(bad, self.typical[inputs]))
            for cubes in features.stream(np.arange(len(bad))):
                for key, member in self.members.items():
                    if member.inputs == inputs:
                        scores[key].append(member.scores(cubes, self.classes))
        joined = {key: np.concatenate(blocks, dtype=np.float32) for key, blocks in scores.items()}
        timeline = Timeline.of(segments.table, step)
        return np.array(
            [
                choice.decision.probabilities(
                    np.array([joined[each.key] for each in choice.methods]), timeline
                )
                for choice in self.choices
            ]
        )


def _test_batch(
    read: partial[Segments], sites: Mapping[str, int] | None, summing: Summing, scorer: _SplitModel | Array
) -> tuple[Sums, Array | None]:
    """`scorer` is a model, or else the probabilities that it once gave. New ones are returned too."""
    segments = read()
    if isinstance(scorer, _SplitModel):
        site = None if sites is None else segments.table["record"].map(sites).to_numpy(int)
        probabilities = scorer.probabilities(segments, site, summing.step)
    else:
        probabilities = scorer
    sums = summing(segments.table, probabilities[0], probabilities[-1])
    return sums, None if probabilities is scorer else probabilities


class _Testing:
    def __init__(self, ingested: Ingested, sweep: SweepResult, folder: Folder) -> None:
        self.ingested = ingested
        self.sweep = sweep
        self.folder = folder
        self.cluster = sweep.views.cluster
        self.design = sweep.compared.archive.design
        self.table = sweep.compared.archive.table
        self.sizes = segments_by(self.table, "record")
        self.total = sum(
            int(self.design.sizes_among(self.design.held_out(s)).sum()) for s in self.design.splits
        )
        evaluation = ingested.study.evaluation
        records = len(self.sizes) * evaluation.repeats
        self.thinning = Thinning.to(evaluation.compared_segments, self.total, records)
        self.stamp = digest(sweep.fingerprint, ingested.study.archive)
        self.files = {
            entry.name: (entry.name, entry.signature, entry.columns) for entry in ingested.listing.entries
        }
        self.names: set[str] = set()

    def run(self) -> Totals:
        totals = Totals()
        done = 0
        self.cluster.progress("Testing", 0, self.total)
        calls = (call for number in range(len(self.design.splits)) for call in self._calls(number))
        for name, future in self.cluster.as_done(calls):
            sums, probabilities = future.result()
            totals.add(sums)
            if probabilities is not None:
                content = io.BytesIO()
                np.savez(content, probabilities=probabilities)
                self.folder.write(name, content.getbuffer(), durable=False)
            done += int(sums.tally.tests["weight"].sum())
            self.cluster.progress("Testing", done, self.total)
        _remove(self.folder, self.folder.files().keys() - self.names)
        return totals

    def _choices(self, number: int) -> list[Choice]:
        """The headline's, and the detector's if that is another."""
        comparison = self.sweep.comparison
        detecting = [choice for choice, _ in comparison.detecting[number : number + 1]]
        tested = comparison.tested[number]
        return [tested, *(choice for choice in detecting if choice is not tested)]

    def _calls(self, number: int) -> Iterator[tuple[str, Call]]:
        study, sweep = self.ingested.study, self.sweep
        choices = self._choices(number)
        with_unlabelled = study.scores_unlabelled(sweep.methods)
        model = None
        for records in self._batches(number):
            names = records["record"].tolist()
            summing = Summing(
                split=number,
                repeat=self.design.splits[number].repeat,
                fold=int(self.design.folds[number]),
                classes=self.design.classes,
                decision=choices[0].decision,
                detector=choices[-1].decision.detector,
                step=study.segments.usual_step,
                thinning=self.thinning,
                marked=sweep.marked and sweep.marked.take(names),
            )
            sites = None
            if sweep.sites is not None:
                sites = dict(zip(names, sweep.sites.cat.codes[records.index].tolist(), strict=True))
            read = partial(read_used, self.ingested.segments, with_unlabelled, names)
            task = partial(_test_batch, read, sites, summing)
            files = [self.files[name] for name in names]
            name = digest(self.stamp, number, [choice.stamp() for choice in choices], files) + ".npz"
            self.names.add(name)
            if (saved := self._saved(name)) is not None:
                yield name, Call(partial(task, saved))
                continue
            model = model or self.cluster.share(self._fit(number, choices))
            yield name, Call(task, [model])

    def _saved(self, name: str) -> Array | None:
        with (
            suppress(Exception),
            np.load(io.BytesIO(self.folder.read(name))) as saved,
        ):  # or it is scored again
            return np.asarray(saved["probabilities"])
        return None

    def _batches(self, number: int) -> Iterator[pd.DataFrame]:
        """A row for each held-out record. Those that share a baseline stay together."""
        records = self.table.iloc[self.design.held_out(self.design.splits[number])].drop_duplicates("record")
        by_subject = self.ingested.study.evaluation.baseline == "subject"
        unit = people(records) if by_subject else np.arange(len(records))
        sizes = np.bincount(unit, self.sizes[records["record"]])
        for run in batches(sizes, BATCH_SEGMENTS // 4):
            yield records[(unit >= run.start) & (unit < run.stop)]

    def _fit(self, number: int, choices: list[Choice]) -> _SplitModel:
        design = self.sweep.comparison.trials.design
        split = design.splits[number]
        views, folding = segments_of_folding(self.sweep.views, design, split.folding)
        methods = list({method.key: method for choice in choices for method in choice.methods}.values())
        members = fit_members(views, folding, split.training, methods, _typical_features)
        firsts = {member.inputs: member for member in reversed(members)}
        trained = design.foldings[split.folding].rows(split.training)
        return _SplitModel(
            members={method.key: member for method, member in zip(methods, members, strict=True)},
            features={inputs: views.template(inputs, member.weights) for inputs, member in firsts.items()},
            typical={inputs: member.reference["typical"] for inputs, member in firsts.items()},
            norms=ChannelNorms.of(self.sweep.compared.segments.quality[trained]),
            choices=choices,
            classes=len(design.classes),
        )


def _typical_features(training: Array, features: StoredFeatures) -> dict[str, Array]:
    return features.reference(training)
