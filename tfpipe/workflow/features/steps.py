"""The steps of `tfpipe features`: bringing the named features up to date, and tabulating them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.archive import Layout
from tfpipe.archive.record_info import SURVEY_VERSION
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.settings import digest
from tfpipe.io.locations import absolute
from tfpipe.io.text import some
from tfpipe.model.model import Model
from tfpipe.segments.channels import channel_type
from tfpipe.segments.modality import Modality
from tfpipe.store.catalog import ROOT, read_state
from tfpipe.study import Method, Representation
from tfpipe.tfr import KINDS
from tfpipe.workflow.features.table import FeatureRows, check_target, write_features
from tfpipe.workflow.ingest.portfolio import Portfolio
from tfpipe.workflow.ingest.update import Ingested, ingest
from tfpipe.workflow.ingest.workers import ecg_place
from tfpipe.workflow.job import Job, start_job
from tfpipe.workflow.log import Progress
from tfpipe.workflow.options import Options, PathLike
from tfpipe.workflow.predict.scoring import load_model
from tfpipe.workflow.stages.protocol import StageRule, find_stage
from tfpipe.workflow.study_file import GivenStudy, load_study, path_of
from tfpipe.workflow.summary import Summary, ingestion_summary, read_json, write_summary


@dataclass(frozen=True)
class StoredMeasures:
    """`summary["tables"]` names the groups to export, each with the keys of a model's feature tables in
    it."""

    summary: Summary
    ingested: Ingested | None


def _portfolio(job: Job, model: Model | None, layout: Layout, modality: Modality | None) -> Portfolio:
    has_heart = layout.rr or layout.kind == "beat" or modality == "ecg" or ecg_place(layout) is not None
    is_all_heart = (
        layout.rr or modality == "ecg" or {channel_type(name) for name in layout.channels} == {"ecg"}
    )
    kinds = ["measures"] * (not is_all_heart) + ["hrv"] * has_heart
    representations = {kind: Representation(kind=kind) for kind in kinds}
    if model is None:
        return Portfolio(layout, representations, [])
    if (model.layout, model.segments) != (layout, job.study.segments):
        raise InputError(
            f"the model was fitted to other segments ({model.layout.describe()}) than this study's "
            f"({layout.describe()}). Give the model's own study."
        )
    methods = [
        Method.parse({k: v for k, v in member.keys.items() if v is not None}) for member in model.members
    ]
    return Portfolio(layout, model.representations | representations, methods)


def measure(job: Job, model: Model | None, needs_events: bool) -> StoredMeasures:
    """Ingestion holds the whole catalogue in memory. So it is left out where nothing has changed since
    the last."""
    listed = digest([(entry.name, entry.signature, entry.columns) for entry in job.listing.entries])
    recipe = [
        listed,
        job.study.archive,
        job.study.segments,
        SURVEY_VERSION,
        KINDS["measures"].version,
        KINDS["hrv"].version,
    ]
    earlier = read_json(job.out, "features.json")
    is_whole = earlier.get("skipped") == [] and not (model or needs_events or job.listing.skipped)
    if is_whole and job.store.exists(ROOT) and earlier.get("stamp") == _stamp(job, recipe, earlier["tables"]):
        job.log.begin()
        unchanged = {
            "computed": 0,
            "features_computed": 0,
            "removed": 0,
            "reused": earlier["records"],
            "history": job.history,
        }
        return StoredMeasures(earlier | unchanged, None)
    job.cluster.must_have += model.extensions if model else []
    plain = replace(job, study=job.study.model_copy(update={"representations": {}, "methods": []}))
    plain.listing = job.listing
    ingested = ingest(plain, partial(_portfolio, job, model))
    summary = ingestion_summary(
        plain, ingested, of_bad_channels="They are left out of the means over channels."
    )
    tables = {name: [part.key for part in parts] for name, parts in ingested.portfolio.stored_parts().items()}
    if model and (whole := [name for name in model.representations if not tables[name]]):
        summary["notes"].append(
            f"The model reads whole cubes of {some(whole)}. `tfpipe store query` exports those."
        )
    return StoredMeasures(
        summary | {"tables": tables, "stamp": None if model else _stamp(job, recipe, tables)}, ingested
    )


def _stamp(job: Job, recipe: list[Any], tables: dict[str, list[str]]) -> str:
    groups = read_state(job.store).groups
    return digest(
        recipe, job.store.url, [name in groups and groups[name].live_catalogs for name in sorted(tables)]
    )


STAGE_WINDOW = 60.0  # seconds


@contextmanager
def _features(
    given: GivenStudy, options: Options, by: str, model: PathLike | None, progress: Progress | None
) -> Iterator[tuple[Job, Summary, Iterator[pd.DataFrame], dict[str, str]]]:
    if by not in ("segment", "record", "stage"):
        raise InputError(f"by is {by!r}. Choose from: segment, record, stage.")
    if options.dry_run:
        raise InputError("features has no dry run. It adds only a few numbers a segment to the store.")
    study, fitted = load_study(given, options.root), load_model(model) if model else None
    segments = study.segments
    protocol = study.stages.protocol if "protocol" in study.stages.model_fields_set else ()
    if protocol and not (segments.rr or segments.beats or segments.seconds):  # `stages` implies an RR series
        study = study.model_copy(
            update={"segments": segments.model_copy(update={"rr": True, "seconds": STAGE_WINDOW})}
        )
    # The log goes where the store's other runs have theirs.
    store = absolute(options.store) if options.store else ""
    folder = os.path.dirname(store) if store.endswith("/store.zarr") else None
    with start_job("features", study, path_of(given), replace(options, out=folder), progress) as job:
        by_protocol = by == "stage" and bool(protocol)
        measured = measure(job, fitted, by_protocol)
        rows = FeatureRows(job, measured.summary)
        stages = partial(_stages, protocol, measured.ingested) if by_protocol and measured.ingested else None
        if by == "stage" and not (stages or job.study.archive.events):
            raise InputError(
                "the study has no stages. Add [archive.events] or [[stages.protocol]], or go by record."
            )
        yield job, measured.summary, rows.pieces(by, stages), rows.units


def _stages(protocol: tuple[StageRule, ...], ingested: Ingested, record: str, starts: Array) -> Array:
    """The first stage of the protocol within which each segment lies."""
    found, facts = np.full(len(starts), "", object), ingested.facts[record]
    for rule in reversed(protocol):
        for start, end in find_stage(rule, facts.events, facts.seconds)[0]:
            found[(starts >= start - 1e-6) & (starts + ingested.layout.seconds <= end + 1e-6)] = rule.name
    return found


def export_features(
    study: GivenStudy,
    options: Options,
    by: str = "segment",
    model: PathLike | None = None,
    progress: Progress | None = None,
) -> Summary:
    """To the file or folder `options.out`."""
    check_target(out := absolute(options.out or ""))
    with _features(study, options, by, model, progress) as (job, summary, pieces, units):
        summary = write_summary(job, summary | {"files": write_features(out, pieces, units)})
    options.require_few_skipped(summary)
    return summary


def features_table(
    study: GivenStudy, options: Options, by: str = "segment", model: PathLike | None = None
) -> pd.DataFrame:
    with _features(study, options, by, model, None) as (job, summary, pieces, units):
        table = pd.concat(pieces, ignore_index=True)
        summary = write_summary(job, summary | {"files": []})
    options.require_few_skipped(summary)
    table.attrs = {"units": units} | {key: summary[key] for key in ("skipped", "notes", "warnings")}
    return table
