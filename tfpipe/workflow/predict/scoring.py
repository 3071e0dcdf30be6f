"""The steps of `tfpipe predict`: finding new recordings, and scoring them with a saved model."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any, Protocol

import numpy as np
import pandas as pd

from tfpipe.archive import Entry, Listing, find_paths
from tfpipe.archive.incoming import join_subjects
from tfpipe.archive.listing import formats_of, settled
from tfpipe.core.errors import InputError
from tfpipe.core.settings import digest
from tfpipe.formats.remarks import summed_up
from tfpipe.io.locations import absolute, outermost
from tfpipe.io.text import some
from tfpipe.model.file import load_model, model_id
from tfpipe.model.model import Model
from tfpipe.model.scoring import Scored, Scorer
from tfpipe.report.summary import BadChannel, PredictionSummary, remarks_of
from tfpipe.report.wording import bad_channels, channel_remarks
from tfpipe.segments.cutting import Extent
from tfpipe.workflow.cluster.client import Call, Cluster
from tfpipe.workflow.cluster.inline import ALONE_BYTES, on_each
from tfpipe.workflow.log import RunLog
from tfpipe.workflow.options import Options, PathLike
from tfpipe.workflow.predict.outputs import Ledger
from tfpipe.workflow.predict.parts import may_be_long, score_in_parts
from tfpipe.workflow.predict.sites import at_sites, new_sites
from tfpipe.workflow.predict.tables import Scores

SUMMED_SEGMENTS = 2**15
"""Whole records are summed up together until they have so many segments."""
LEAST_SEGMENT_BYTES = 1024
"""A task takes files by their size. Smaller segments count as this large, which bounds a task's scores."""
_NO_SEGMENTS = np.empty(0)


class Sink(Protocol):
    """Where the scores go, some records at a time and in any order."""

    def task(self, scores: Scores) -> Callable[[], Any]:
        """What a worker is to make of them."""

    def add(self, result: Any, /) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Predicted:
    model: Model
    """With the standards of the new sites."""
    summary: PredictionSummary
    extents: dict[str, Extent]
    """Of the records that were scored in this run."""
    signatures: dict[str, str]
    """Of all records in the tables."""


def model_to_apply(path: PathLike, options: Options) -> Model:
    model = load_model(path)
    if options.dry_run:
        raise InputError("predict has no dry run. It changes nothing but its own tables.")
    if options.sample_rate:
        return replace(model, archive=model.archive.model_copy(update={"sample_rate": options.sample_rate}))
    return model


def find_recordings(
    model: Model, paths: Sequence[PathLike], options: Options, cluster: Cluster, wait: bool = False
) -> Listing:
    """With `wait`, a recording that is still being copied is left out."""
    locations = [absolute(path) for path in paths]
    cluster.must_see["the recordings"] = outermost(locations[0])
    column = model.usage.harmonise
    if options.site and not column:
        raise InputError("--site is for a model that was trained with `harmonise`. Leave it out.")
    listing = settled(partial(find_paths, locations, model.archive, column), options.settle if wait else 0)
    named = sorted({entry.columns.get("subject", "") for entry in listing.entries} - {""})
    if options.subjects:
        listing.notes += join_subjects(listing, absolute(options.subjects), column)
    elif named and (model.by_subject or "subject" in model.usage.levels):
        listing.notes.append(
            f"The paths name the subjects ({len(named):,}): {some(named)}. --subjects overrules that."
        )
    if options.site and column:
        for entry in listing.entries:
            entry.columns[column] = options.site
    if options.sample_rate:
        listing.entries = [
            replace(entry, signature=digest(entry.signature, options.sample_rate))
            for entry in listing.entries
        ]
    return listing


def sharing_a_baseline(model: Model, entries: Iterable[Entry]) -> list[list[Entry]]:
    """The recordings, in the groups that have to be scored together."""
    groups: dict[tuple[bool, str], list[Entry]] = {}
    for entry in entries:
        subject = entry.columns.get("subject") if model.by_subject else None
        groups.setdefault((bool(subject), subject or entry.name), []).append(entry)
    return list(groups.values())


def _signature(model: Model, group: list[Entry], of_sites: Mapping[str, str]) -> str:
    """A recording is scored again when any that gives its baseline or its site's standard comes, goes or
    changes. `of_sites` has a signature for each new site."""
    parts = [entry.signature for entry in group]
    if model.usage.harmonise:
        parts += [site + of_sites.get(site, "") for site in map(model.site_of, group)]
    return digest(parts) if len(parts) > 1 else parts[0]


def score_records(
    model: Model, listing: Listing, cluster: Cluster, log: RunLog, sink: Sink, *, ledger: Ledger | None = None
) -> Predicted:
    """The recordings that `ledger` has already are not scored again."""
    identifier = model_id(model.file_hash)
    groups = sharing_a_baseline(model, listing.entries)
    sites = new_sites(model, listing.entries)
    of_sites = {site: digest([entry.signature for entry in entries]) for site, entries in sites.items()}
    signatures = {entry.name: _signature(model, group, of_sites) for group in groups for entry in group}
    known = ledger.unchanged(signatures) if ledger else set()
    groups = [group for group in groups if any(entry.name not in known for entry in group)]
    entries = [entry for group in groups for entry in group]
    log.say(f"The model {identifier} is to score {len(entries):,} of {len(signatures):,} records")
    cluster.must_have += model.extensions + formats_of(model.archive, entries)
    wanted = set(map(model.site_of, entries)) if sites else set()
    model, site_notes, site_warnings = at_sites(
        model, {site: sites[site] for site in sites if site in wanted}, cluster
    )
    known -= {entry.name for entry in entries}
    scored: dict[str, Scored] = {}
    skipped = dict(listing.skipped)
    counts: dict[str, int] = {}

    def tasks() -> Iterator[Callable[[], Any]]:
        new = _in_batches(_score(cluster, model, groups), scored, skipped)
        for scores in chain(new, ledger.scores(known, model.classes) if ledger and known else ()):
            counts.update(scores.table["record"].value_counts().to_dict())
            yield sink.task(scores)

    for result in _results(cluster, tasks()):
        sink.add(result)
    if not counts:
        name = min(skipped, default="")
        raise InputError(
            f"no recording could be scored. {f'{name}: {skipped[name]}' if name else 'There is none.'}"
        )
    scored = dict(sorted(scored.items()))
    subjects = subjects_of(listing)
    bad, notes, warnings = doubts(model, scored)
    sizes = pd.Series(counts).sort_index()
    summary = PredictionSummary(
        records=len(sizes),
        segments=int(sizes.sum()),
        computed=len(scored),
        reused=len(known),
        skipped=remarks_of(skipped),
        dropped_segments=dict(sum((record.dropped for record in scored.values()), Counter[str]())),
        notes=listing.notes + site_notes + notes,
        warnings=[
            *warnings,
            *site_warnings,
            *listing.warnings,
            *model.warnings,
            *_lacking_context(model, sizes, subjects),
        ],
        model_id=identifier,
        bad_channels=bad,
    )
    return Predicted(
        model=model,
        summary=summary,
        extents={name: record.extent for name, record in scored.items() if record.extent},
        signatures={name: signatures[name] for name in sizes.index},
    )


def subjects_of(listing: Listing) -> dict[str, str]:
    return {entry.name: entry.columns.get("subject", "") for entry in listing.entries}


def _results(cluster: Cluster, tasks: Iterator[Callable[[], Any]]) -> Iterator[Any]:
    """A lone task is done here, since the workers may not have started."""
    first = list(islice(tasks, 2))
    if len(first) < 2:
        return (task() for task in first)
    calls = ((None, Call(task)) for task in chain(first, tasks))
    return (future.result() for _, future in cluster.as_done(calls, per_thread=1))


def _score(cluster: Cluster, model: Model, groups: list[list[Entry]]) -> Iterator[tuple[str, Scored | str]]:
    """Each record's scores, or why it has none."""
    finished = set()
    for name, result in score_in_parts(
        cluster, model, [each[0] for each in groups if may_be_long(model, each[0])]
    ):
        finished.add(name)
        yield name, result
    groups = [group for group in groups if group[0].name not in finished]
    sizes = [sum(entry.size for entry in group) for group in groups]
    if sum(sizes) >= ALONE_BYTES:
        samples = len(model.layout.channels) * model.layout.sample_rate * model.segments.usual_step
        factor = max(1, LEAST_SEGMENT_BYTES / (2 * samples)) if model.layout.kind == "window" else 1
        sizes = [int(factor * size) for size in sizes]
    for done, (group, results) in enumerate(on_each(cluster, _score_groups, groups, sizes, model), 1):
        for entry in group:
            yield entry.name, results if isinstance(results, str) else results[entry.name]
        cluster.progress("Scoring", done, len(groups))


def _in_batches(
    results: Iterable[tuple[str, Scored | str]], scored: dict[str, Scored], skipped: dict[str, str]
) -> Iterator[Scores]:
    """Each record also goes into `scored`, less its segments, or with its reason into `skipped`."""
    batch: dict[str, Scored] = {}
    size = 0
    for name, result in results:
        if isinstance(result, str):
            skipped[name] = result
            continue
        scored[name] = replace(result, starts=_NO_SEGMENTS, scores=_NO_SEGMENTS)
        batch[name] = result
        size += len(result.starts)
        if size >= SUMMED_SEGMENTS:
            yield _joined(batch)
            batch = {}
            size = 0
    if batch:
        yield _joined(batch)


def _joined(batch: Mapping[str, Scored]) -> Scores:
    names = sorted(batch)
    starts = [batch[name].starts for name in names]
    records = pd.Series(names).repeat(list(map(len, starts))).reset_index(drop=True)
    return Scores(
        table=pd.DataFrame({"record": records, "start": np.concatenate(starts)}),
        values=np.concatenate([batch[name].scores for name in names], dtype=float),
        seconds={name: record.extent.seconds for name, record in batch.items() if record.extent},
    )


def _score_groups(groups: list[list[Entry]], model: Model) -> list[dict[str, Scored | str]]:
    with Scorer(model) as scorer:
        return [scorer.score({entry.name: model.cut(entry) for entry in group}) for group in groups]


def _lacking_context(model: Model, segments: pd.Series, subjects: Mapping[str, str]) -> list[str]:
    """Warnings, from the number of `segments` in each record."""
    warnings = []
    fewest = model.usage.fewest_segments
    if model.uses_context and (short := segments.index[4 * segments < fewest].tolist()):
        warnings.append(
            f"The model sees each segment beside the rest of its recording, and learnt on recordings of "
            f"{fewest:,} segments or more. These have under a quarter of that, so trust them less: "
            f"{some(short)}."
        )
    sizes = Counter(subjects[name] for name in segments.index)
    alone = [name for name in segments.index if not subjects[name] or sizes[subjects[name]] == 1]
    if model.by_subject and alone:
        warnings.append(
            "The model takes its baseline from all of a subject's recordings, and these stand alone: "
            f"{some(alone)}. Give the person's other recordings too, named as in the study or listed in "
            "--subjects."
        )
    return warnings


def doubts(model: Model, scored: Mapping[str, Scored]) -> tuple[list[BadChannel], list[str], list[str]]:
    """The bad channels; and notes and warnings on the signals themselves."""
    if len(model.layout.channels) == 1:
        consequence = "Trust those scores less."
    elif model.norms:
        consequence = "The scores come from the other channels, where most of those are good."
    else:
        consequence = (
            "This model cannot do without a channel, so those scores are unreliable. Train it again."
        )
    bad = bad_channels(
        {name: record.verdict_counts for name, record in scored.items()}, model.layout.channels
    )
    notes, warnings = channel_remarks(bad, consequence)
    notes += summed_up({name: record.remarks.notes for name, record in scored.items()})
    warnings += summed_up({name: record.remarks.warnings for name, record in scored.items()})
    if unfamiliar := [name for name, record in scored.items() if record.is_unfamiliar]:
        warnings.append(
            f"These recordings are unlike anything in training, so their scores may mean nothing: "
            f"{some(unfamiliar)}. Check their unit, gain, filters and montage."
        )
    return bad, notes, warnings
