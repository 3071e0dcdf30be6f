"""Scoring new recordings with a saved model, through the code that training used."""

import os
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.archive import Entry, find_paths
from tfpipe.archive.incoming import join_subjects
from tfpipe.archive.listing import formats_of, settled
from tfpipe.core.errors import InputError
from tfpipe.core.settings import digest
from tfpipe.evaluate.metrics import score_columns
from tfpipe.formats.remarks import summed_up
from tfpipe.io.folder import folder_and_name
from tfpipe.io.locations import absolute, outermost
from tfpipe.io.text import some
from tfpipe.learn.decide.rates import called
from tfpipe.model.file import decode_model, model_id
from tfpipe.model.model import Model
from tfpipe.report.wording import channel_remarks
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.log import Progress, RunLog, RunStep, directly
from tfpipe.workflow.options import Options, PathLike
from tfpipe.workflow.predict.outputs import Ledger, summing_up, write_annotations, write_scores
from tfpipe.workflow.predict.parts import may_be_long, score_in_parts
from tfpipe.workflow.predict.records import Scored, score_whole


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
    model_id: str
    bad_channels: list[dict[str, Any]]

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
            "headline": _headline(labels, self.others.get("records")),
            "model_id": self.model_id,
            "bad_channels": self.bad_channels,
            "files": self.files,
            "seconds": round(self.seconds, 1),
        }


def _headline(labels: pd.Series, records: pd.DataFrame | None) -> list[list[str]]:
    if records is None or "events" not in records:
        return [["label", "segments"], *([label, str(count)] for label, count in labels.items())]
    events, hours = records["events"].sum(), records["hours"].sum()
    return [
        ["events", "hours scored", "events a day"],
        [f"{events:,}", f"{hours:,.2f}", f"{24 * events / hours:,.1f}"],
    ]


def load_model(path: PathLike) -> Model:
    return decode_model(_read_model(path), os.path.basename(path))


def _read_model(path: PathLike) -> bytes:
    folder, name = folder_and_name(path)
    try:
        return folder.read(name)
    except (FileNotFoundError, IsADirectoryError):
        raise InputError(f"{path} is not a model file. Give the model.tfpipe that a run wrote.") from None


def predict(
    model_path: PathLike,
    paths: Sequence[PathLike],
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
    if options.sample_rate:
        model = replace(model, archive=model.archive.model_copy(update={"sample_rate": options.sample_rate}))
    out, log = absolute(options.out) if options.out else None, RunLog(None, progress)
    if options.dry_run:
        raise InputError("predict has no dry run. It changes nothing but its own tables.")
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
    if options.sample_rate:
        listing.entries = [
            replace(e, signature=digest(e.signature, options.sample_rate)) for e in listing.entries
        ]
    together = scored_together(model, listing.entries)
    signed = [replace(entry, signature=_signature(own)) for own in together for entry in own]
    ledger = Ledger(out, content) if out and only_new else None
    kept = ledger.current_rows(signed) if ledger else None
    known = set() if kept is None else set(kept["record"])
    waiting = [own for own in together if any(entry.name not in known for entry in own)]
    entries = [entry for own in waiting for entry in own]
    log.say(f"The model {model_id(content)} is to score {len(entries):,} of {len(signed):,} records")
    with options.cluster() as cluster:
        cluster.progress = log.progress
        cluster.must_see = {"the recordings": outermost(places[0])}
        cluster.must_have = model.extensions + formats_of(model.archive, entries)
        scored, failed = run_step(score_records, cluster, model, waiting)
    skipped = dict(listing.skipped) | failed
    kept = None if kept is None else kept[~kept["record"].isin([entry.name for entry in entries])]
    tables = [
        rows for rows in (kept, _table(model, scored) if scored else None) if rows is not None and len(rows)
    ]
    if not tables:
        name = min(skipped, default=str(paths[0]))
        raise InputError(f"no recording could be scored. {name}: {skipped.get(name, 'There is none.')}")
    table = pd.concat(tables).sort_values("record", kind="stable", ignore_index=True)
    subjects = {entry.name: entry.columns.get("subject", "") for entry in listing.entries}
    extents = (ledger.extents if ledger else {}) | {
        name: each.extent for name, each in scored.items() if each.extent
    }
    others = {
        what: own.assign(model=model_id(content))
        for what, own in summing_up(model, table, subjects, extents).items()
    }
    table["model"] = model_id(content)
    files = run_step(write_scores, out, table, others, model.classes) if out else []
    if out and model.decision.detector and options.annotations != "none":
        fresh = {name: extents[name] for name in scored}
        files.append(run_step(write_annotations, out, others["events"], fresh, options.annotations))
    if ledger:
        ledger.write((entry for entry in signed if entry.name not in failed), extents)
    bad = [item for each in scored.values() for item in each.bad_channels]
    notes, warnings = doubts(model, scored, bad)
    warnings += [
        *listing.warnings,
        *model.warnings,
        *_lacking_context(model, table["record"].value_counts().sort_index(), subjects),
    ]
    predicted = Predicted(
        segments=table,
        others=others,
        skipped=skipped,
        dropped=dict(sum((each.dropped for each in scored.values()), Counter())),
        notes=listing.notes + notes,
        warnings=warnings,
        files=files,
        computed=len(scored),
        seconds=time.monotonic() - started,
        model_id=model_id(content),
        bad_channels=bad,
    )
    options.require_few_skipped(predicted.summary())
    return predicted


def score_records(
    cluster: Cluster, model: Model, together: list[list[Entry]]
) -> tuple[dict[str, Scored], dict[str, str]]:
    """The records that have scores, and the reasons of those that have none."""
    results = score_in_parts(cluster, model, [own[0] for own in together if may_be_long(model, own[0])])
    results |= score_whole(cluster, model, [own for own in together if own[0].name not in results])
    scored = {name: found for name, found in sorted(results.items()) if isinstance(found, Scored)}
    return scored, {name: why for name, why in results.items() if isinstance(why, str)}


def scored_together(model: Model, entries: list[Entry]) -> list[list[Entry]]:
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


def doubts(
    model: Model, scored: Mapping[str, Scored], bad: list[dict[str, Any]]
) -> tuple[list[str], list[str]]:
    """Notes and warnings on the signals themselves."""
    if len(model.layout.channels) == 1:
        consequence = "Trust those scores less."
    elif model.norms:
        consequence = "The scores come from the other channels, where most of those are good."
    else:
        consequence = (
            "This model cannot do without a channel, so those scores are unreliable. Train it again."
        )
    notes, warnings = channel_remarks(bad, consequence)
    notes += summed_up({name: each.remarks.notes for name, each in scored.items()})
    warnings += summed_up({name: each.remarks.warnings for name, each in scored.items()})
    if unfamiliar := [name for name, each in scored.items() if each.is_unfamiliar]:
        warnings.append(
            f"These recordings are unlike anything in training, so their scores may mean nothing: "
            f"{some(unfamiliar)}. Check their unit, gain, filters and montage."
        )
    return notes, warnings


def _table(model: Model, scored: Mapping[str, Scored]) -> pd.DataFrame:
    scores = np.concatenate([each.scores for each in scored.values()], dtype=float)
    table = {
        "record": np.repeat(list(scored), [len(each.starts) for each in scored.values()]),
        "start": np.concatenate([each.starts for each in scored.values()], dtype=float),
        "label": np.array(model.classes)[called(scores, model.decision.offsets.get("segment"))],
    }
    return pd.DataFrame(table | score_columns(model.classes, scores))
