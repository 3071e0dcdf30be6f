"""The steps of `tfpipe features`: which named features a study has, and bringing them up to date."""

import os
from collections.abc import Iterable
from functools import partial

import numpy as np

from tfpipe.archive import Layout
from tfpipe.archive.record_info import READING_VERSION, SURVEY_VERSION
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.core.settings import digest
from tfpipe.io.locations import absolute
from tfpipe.io.text import some
from tfpipe.model.model import Model
from tfpipe.report.summary import FeaturesSummary
from tfpipe.segments.channels import channel_type
from tfpipe.segments.modality import Modality
from tfpipe.store.catalog import ROOT, read_state
from tfpipe.study import Method, Representation, Study
from tfpipe.tfr import KINDS
from tfpipe.workflow.features.table import FeatureRows, check_target
from tfpipe.workflow.ingest.job import Job
from tfpipe.workflow.ingest.portfolio import Portfolio
from tfpipe.workflow.ingest.update import Ingested, ingest
from tfpipe.workflow.ingest.workers import ecg_index
from tfpipe.workflow.options import Options, default_out
from tfpipe.workflow.outputs import read_summary
from tfpipe.workflow.stages.protocol import StageRule, StageSettings, find_stage

STAGE_WINDOW = 60.0  # seconds


def check_request(options: Options, by: str) -> None:
    if options.out is not None:
        check_target(absolute(options.out))
    if by not in ("segment", "record", "stage"):
        raise InputError(f"by is {by!r}. Choose from: segment, record, stage.")
    if options.dry_run:
        raise InputError("features has no dry run. It adds only a few numbers a segment to the store.")


def output_folder(options: Options, study_path: str) -> str:
    """For the log and the summary: where the store's other runs have theirs. `options.out` is the table."""
    store = absolute(options.store) if options.store else ""
    return os.path.dirname(store) if store.endswith("/store.zarr") else default_out(study_path)


def _protocol(study: Study) -> tuple[StageRule, ...]:
    settings = study.table(StageSettings)
    return settings.protocol if "protocol" in settings.model_fields_set else ()


def for_measuring(study: Study) -> Study:
    """Without its representations and methods. A protocol implies an RR series, as it does for `stages`."""
    segments = study.segments
    if _protocol(study) and not (segments.rr or segments.beats or segments.seconds):
        segments = segments.model_copy(update={"rr": True, "seconds": STAGE_WINDOW})
    store = study.store if study.rounds else study.store.model_copy(update={"precision": "exact"})
    return study.model_copy(
        update={"segments": segments, "store": store, "representations": {}, "methods": []}
    )


def _portfolio(study: Study, model: Model | None, layout: Layout, modality: Modality | None) -> Portfolio:
    has_heart = layout.rr or layout.kind == "beat" or modality == "ecg" or ecg_index(layout) is not None
    is_all_heart = (
        layout.rr or modality == "ecg" or {channel_type(name) for name in layout.channels} == {"ecg"}
    )
    kinds = ["measures"] * (not is_all_heart) + ["hrv"] * has_heart
    representations = {kind: Representation(kind=kind) for kind in kinds}
    if model is None:
        return Portfolio(layout, representations, [], frozenset(kinds))
    if (model.layout, model.segments) != (layout, study.segments):
        raise InputError(
            f"the model was fitted to other segments ({model.layout.describe()}) than this study's "
            f"({layout.describe()}). Give the model's own study."
        )
    methods = [
        Method.parse({k: v for k, v in member.keys.items() if v is not None}) for member in model.members
    ]
    return Portfolio(layout, model.representations | representations, methods, frozenset(kinds))


def measure_features(job: Job, model: Model | None, by: str) -> tuple[FeaturesSummary, FeatureRows]:
    """Bring the features up to date in the store."""
    protocol = _protocol(job.study) if by == "stage" else ()
    if by == "stage" and not (protocol or job.study.archive.events):
        raise InputError(
            "the study has no stages. Add [archive.events] or [[stages.protocol]], or go by record."
        )
    if not (model or protocol) and (unchanged := _unchanged(job)):
        return unchanged, FeatureRows(job.study, job.listing, unchanged, by, None)
    job.cluster.must_have += model.extensions if model else []
    ingested = ingest(job, partial(_portfolio, job.study, model))
    tables = {name: [part.key for part in parts] for name, parts in ingested.portfolio.stored_parts().items()}
    summary = FeaturesSummary(
        **ingested.summary_of(of_bad_channels="They are left out of the means over channels."),
        tables=tables,
        stamp=None if model else _stamp(job, tables),
    )
    if model and (whole := [name for name in model.representations if not tables[name]]):
        summary.notes.append(
            f"The model reads whole cubes of {some(whole)}. `tfpipe store query` exports those."
        )
    stages = partial(_stages, protocol, ingested) if protocol else None
    return summary, FeatureRows(job.study, job.listing, summary, by, stages)


def _unchanged(job: Job) -> FeaturesSummary | None:
    """The last summary, if it still holds. The store is then neither locked nor checked."""
    summary = read_summary(job.out, "features.json")
    if not isinstance(summary, FeaturesSummary) or summary.skipped or job.listing.skipped:
        return None
    if not job.store.exists(ROOT) or summary.stamp != _stamp(job, summary.tables):
        return None
    job.runner.log.begin()
    summary.computed = summary.features_computed = summary.removed = 0
    summary.reused = summary.records
    summary.history = job.runner.history
    return summary


def _stamp(job: Job, tables: Iterable[str]) -> str:
    groups = read_state(job.store).groups
    return digest(
        [(entry.name, entry.signature, entry.columns) for entry in job.listing.entries],
        job.study.archive,
        job.study.segments,
        [READING_VERSION, SURVEY_VERSION, KINDS["measures"].version, KINDS["hrv"].version],
        job.store.url,
        [name in groups and groups[name].catalogs for name in sorted(tables)],
    )


def _stages(protocol: tuple[StageRule, ...], ingested: Ingested, record: str, starts: Array) -> Array:
    """The first stage of the protocol within which each segment lies."""
    stages = np.full(len(starts), "", object)
    info = ingested.infos[record]
    for rule in reversed(protocol):
        for start, end in find_stage(rule, info.events, info.seconds)[0]:
            stages[(starts >= start - 1e-6) & (starts + ingested.layout.seconds <= end + 1e-6)] = rule.name
    return stages
