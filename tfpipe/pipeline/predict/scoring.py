"""Scoring new recordings with a saved model, through the code that training used."""

import os
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.archive import Entry, cut, find_paths
from tfpipe.archive.incoming import join_subjects
from tfpipe.archive.listing import formats_of
from tfpipe.cluster.client import Cluster
from tfpipe.core.arrays import Array
from tfpipe.core.settings import digest
from tfpipe.decide.thresholds import called
from tfpipe.errors import InputError
from tfpipe.evaluate.metrics import score_columns
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute, outermost
from tfpipe.io.text import some
from tfpipe.model.file import decode_model
from tfpipe.model.model import Model, Scorer
from tfpipe.pipeline.ingest.workers import take_segments
from tfpipe.pipeline.job import Progress, RunStep, directly
from tfpipe.pipeline.options import Options, Place
from tfpipe.pipeline.predict.ledger import Ledger
from tfpipe.pipeline.predict.outputs import summing_up, write_scores
from tfpipe.pipeline.settle import settled

ALONE_BYTES = 2**20
"""Recordings that are smaller than this together are scored sooner than a cluster starts."""
NOT_FINITE = "Its scores are not finite. Check the signal's unit and range."


@dataclass(frozen=True)
class Predicted:
    segments: pd.DataFrame
    others: dict[str, pd.DataFrame]
    """The tables "events", "records" and "subjects", as far as the model has them."""
    skipped: dict[str, str]
    dropped: dict[str, int]
    notes: list[str]
    warnings: list[str]
    files: list[str]
    computed: int
    """Records that were scored in this run, and not taken from the table of an earlier one."""
    seconds: float

    def summary(self) -> dict[str, Any]:
        """The counts, under the keys that a study's summary has."""
        records, labels = int(self.segments["record"].nunique()), self.segments["label"].value_counts()
        return {
            "records": records,
            "segments": len(self.segments),
            "computed": self.computed,
            "reused": records - self.computed,
            "skipped": [{"record": name, "reason": why} for name, why in sorted(self.skipped.items())],
            "dropped_segments": self.dropped,
            "notes": self.notes,
            "warnings": self.warnings,
            "headline": [["label", "segments"], *([label, str(count)] for label, count in labels.items())],
            "files": self.files,
            "seconds": round(self.seconds, 1),
        }


def load_model(path: Place) -> Model:
    return decode_model(_read_model(path), os.path.basename(path))


def _read_model(path: Place) -> bytes:
    folder, name = os.path.split(absolute(path))
    try:
        return Folder(folder).read(name)
    except (FileNotFoundError, IsADirectoryError):
        raise InputError(f"{path} is not a model file. Give the model.tfpipe that a run wrote.") from None


def predict(
    model_path: Place,
    paths: Sequence[Place],
    options: Options,
    progress: Progress | None = None,
    run_step: RunStep = directly,
    only_new: bool = False,
) -> Predicted:
    """Score the recordings in `paths`. With `options.out`, write that file and those that go with it.

    With `only_new`, rows that the file already has for an unchanged recording and model are kept, and a
    recording that is still being copied waits for the next run.
    """
    started, content, places = time.monotonic(), _read_model(model_path), [absolute(path) for path in paths]
    model = decode_model(content, os.path.basename(model_path))
    out = absolute(options.out) if options.out else None
    if out and os.path.isdir(out):
        raise InputError(f"--out {options.out} is a folder. Give a file, such as predictions.csv.")
    listing = settled(partial(find_paths, places, model.archive), options.settle if only_new else 0)
    named = sorted({entry.columns.get("subject", "") for entry in listing.entries} - {""})
    if options.subjects:
        listing.notes += join_subjects(listing, absolute(options.subjects))
    elif named and (model.by_subject or "subject" in model.usage.levels):
        listing.notes.append(
            f"The paths name {len(named)} subjects: {some(named)}. --subjects overrules that."
        )
    together = _scored_together(model, listing.entries)
    signed = [replace(entry, signature=_signature(own)) for own in together for entry in own]
    ledger = Ledger(out, content) if out and only_new else None
    kept = ledger.current_rows(signed) if ledger else None
    known = set() if kept is None else set(kept["record"])
    waiting = [own for own in together if any(entry.name not in known for entry in own)]
    entries = [entry for own in waiting for entry in own]
    with Cluster(options.workers, options.memory_limit, options.scheduler) as cluster:
        cluster.progress = progress or cluster.progress
        cluster.must_see = {"the recordings": outermost(places[0])}
        cluster.must_have = model.extensions + formats_of(model.archive, entries)
        fresh, failed, dropped = run_step(score_records, cluster, model, waiting)
    skipped = dict(listing.skipped) | failed
    kept = None if kept is None else kept[~kept["record"].isin([entry.name for entry in entries])]
    tables = [rows for rows in (kept, fresh) if rows is not None and len(rows)]
    if not tables:
        name = min(skipped, default=str(paths[0]))
        raise InputError(f"no recording could be scored. {name}: {skipped.get(name, 'There is none.')}")
    table = pd.concat(tables).sort_values("record", kind="stable", ignore_index=True)
    subjects = {entry.name: entry.columns.get("subject", "") for entry in listing.entries}
    others = summing_up(model, table, subjects)
    files = run_step(write_scores, out, table, others, model.classes) if out else []
    if ledger:
        ledger.write(entry for entry in signed if entry.name not in failed)
    computed, spent = len(entries) - len(failed), time.monotonic() - started
    warnings = _lacking_context(model, table["record"].value_counts().sort_index(), subjects)
    return Predicted(table, others, skipped, dict(dropped), listing.notes, warnings, files, computed, spent)


def _scored_together(model: Model, entries: list[Entry]) -> list[list[Entry]]:
    """The recordings that share a baseline."""
    together: dict[tuple[bool, str], list[Entry]] = {}
    for entry in entries:
        subject = entry.columns.get("subject") if model.by_subject else None
        together.setdefault((bool(subject), subject or entry.name), []).append(entry)
    return list(together.values())


def _signature(together: list[Entry]) -> str:
    """A recording is scored again when any that it shares its baseline with comes, goes or changes."""
    return digest([entry.signature for entry in together]) if len(together) > 1 else together[0].signature


def _lacking_context(model: Model, segments: pd.Series, subjects: Mapping[str, str]) -> list[str]:
    """Warnings, from the number of `segments` in each record."""
    warnings, fewest = [], model.usage.fewest_segments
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


Scored = tuple[Array, Array, Counter[str]]
"""A record's starts and scores, and what was dropped of it."""


def score_records(
    cluster: Cluster, model: Model, together: list[list[Entry]]
) -> tuple[pd.DataFrame | None, dict[str, str], Counter[str]]:
    """A row per segment, if there is any; the reasons of the records that have none; what was dropped."""
    sizes = [sum(entry.size for entry in own) for own in together]
    if not together or (sum(sizes) < ALONE_BYTES and not (cluster.scheduler or cluster.workers)):
        results: Iterable[tuple[list[Entry], Any]] = zip(together, _score(together, model), strict=True)
    else:
        results = cluster.each_record(_score, together, sizes, cluster.share(model))
    scored, failed, dropped = {}, {}, Counter[str]()
    for done, (entries, found) in enumerate(results, 1):
        for entry in entries:
            result = found if isinstance(found, str) else found[entry.name]
            if isinstance(result, str):
                failed[entry.name] = result
            else:
                scored[entry.name] = result[:2]
                dropped.update(result[2])
        cluster.progress("Scoring", done, len(together))
    if not scored:
        return None, failed, dropped
    starts, scores = (np.concatenate(part, dtype=float) for part in zip(*scored.values(), strict=True))
    table = {
        "record": np.repeat(list(scored), [len(own) for own, _ in scored.values()]),
        "start": starts,
        "label": np.array(model.classes)[called(scores, model.decision.offsets.get("segment"))],
    }
    return pd.DataFrame(table | score_columns(model.classes, scores)), failed, dropped


def _score(together: list[list[Entry]], model: Model) -> list[dict[str, Scored | str]]:
    """For each record of each group: its scores, or why it has none."""
    with Scorer(model) as scorer:
        return [_score_together(entries, scorer) for entries in together]


def _score_together(entries: list[Entry], scorer: Scorer) -> dict[str, Scored | str]:
    model, results, read = scorer.model, dict[str, Scored | str](), {}
    for entry in entries:
        record = scorer.new_record()
        batches = cut(entry, model.archive, model.segments, model.layout, adapt=True)
        dropped = take_segments(batches, partial(scorer.add, record))
        if isinstance(dropped, str):
            results[entry.name] = dropped
        elif not record.is_finite:
            results[entry.name] = NOT_FINITE
        else:
            read[entry.name] = record, dropped
    found = scorer.finish([record for record, _ in read.values()])
    for (name, (record, dropped)), scores in zip(read.items(), found, strict=True):
        results[name] = (
            (np.array(record.starts), scores, dropped) if np.isfinite(scores).all() else NOT_FINITE
        )
    return results
