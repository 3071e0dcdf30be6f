"""The work of `tfpipe stages`.

The store holds short overlapping windows of each RR series, whatever the protocol. So records may differ
in length, and a change of stages, sections or bands computes no cube again.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.io.text import some
from tfpipe.segments import SegmentSettings
from tfpipe.store.layout import Group
from tfpipe.study import Representation, Study
from tfpipe.tfr import KINDS
from tfpipe.workflow.cluster.client import Call, Cluster
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.stages.discriminant import LeftOut, ParameterChoice, choose, leave_out
from tfpipe.workflow.stages.heart_rate import stage_variability, subjects_of, variability_table
from tfpipe.workflow.stages.parameters import Configuration, band_cells, stage_statistics
from tfpipe.workflow.stages.protocol import StageSettings, find_stage
from tfpipe.workflow.stages.records import RecordReader, StoredRecord, stored_records

PREFIX = "stages-"
"""Of the groups in the store, which `tfpipe run` may share."""
STEP = 20.0
"""Seconds from one window to the next. A window also stands in for a missing neighbour, as at the end."""
LEAST_MARGIN = 30.0
"""Seconds at each end of a window that are never used."""
FREQUENCY_STEP = 0.005
DEFAULT = {"window": "gaussian", "time_window": "gaussian", "sigma": 0.1}
DEFAULT_WINDOW = 32.0


def windowed(study: Study) -> Study:
    """The study, with the windows and the grids that the stages need."""
    settings = study.table(StageSettings)
    if study.archive.events is None and any(rule.event or rule.until for rule in settings.protocol):
        raise InputError("stages.protocol names events, but the archive has none. Add [archive.events].")
    rate = study.segments.rr_rate
    edges = np.array(list(settings.bands.values()))
    if edges.max() > rate / 2:
        raise InputError(
            f"stages.bands reach {edges.max():g} Hz, and the RR series is sampled at {rate:g} Hz. "
            "Lower the band, or raise `resample` in [segments]."
        )
    declared = study.declared() or {"choi_williams": Representation.of("choi_williams", DEFAULT)}
    tables = {name: _with_window(name, representation) for name, representation in declared.items()}
    reach = max(_seconds(t, "window", rate) + _seconds(t, "time_window", rate) for t in tables.values()) / 2
    context = STEP + max(LEAST_MARGIN, 10 * math.ceil(reach / 10))
    for name, table in tables.items():
        table.setdefault("times", round(STEP + 2 * context))
        table.setdefault("fmax", min(rate / 2, 1.25 * max(0.4, float(edges.max()))))
        table.setdefault("freqs", max(2, round((table["fmax"] - table.get("fmin", 0)) / FREQUENCY_STEP) + 1))
        if table["kind"] == "cwt":
            table.setdefault("fmin", float(edges.min()) / 2)
        if table.get("fmin", 0) > edges.min() or table["fmax"] < edges.max():
            raise InputError(
                f"representations.{name} does not cover the bands, {edges.min():g} to {edges.max():g} Hz. "
                "Leave out its `fmin` and `fmax`."
            )
    kept = study.segments.model_dump(include={"rr_tolerance", "resample", "max_gap", "bandpass", "highpass"})
    if not (kept["bandpass"] or kept["highpass"]):  # a change of heart rate dwarfs the bands, and would leak
        kept["highpass"] = float(edges.min()) / 2 or None
    changes = {
        "segments": SegmentSettings(rr=True, seconds=STEP, context=context, **kept),
        "representations": {PREFIX + name: table for name, table in tables.items()},
        "methods": [],
    }
    return study.model_copy(update=changes)


def _with_window(name: str, representation: Representation) -> dict[str, Any]:
    kind = KINDS[representation.kind]
    table = {"kind": representation.kind, **representation.options}
    if not kind.is_density:
        raise InputError(
            f"representations.{name} is not a power density over frequency, so it has no bands. "
            "Use a kind such as choi_williams or stft."
        )
    if "window_seconds" in kind.options.model_fields and "window_samples" not in table:
        table.setdefault("window_seconds", DEFAULT_WINDOW)
    return table


def _seconds(table: dict[str, Any], window: str, rate: float) -> float:
    given = table.get(f"{window}_seconds") or table.get(f"{window}_samples", 0) / rate
    return float(given or (0 if window == "window" else _seconds(table, "window", rate) / 2))


@dataclass(frozen=True)
class Measured:
    """`records` has the record, subject and group of each row of the configurations' values."""

    records: pd.DataFrame
    configurations: list[Configuration]
    incomplete: list[tuple[str, str]]
    """A record, and what it lacks."""
    skipped: dict[str, str]
    variability: pd.DataFrame
    """The measures from the beats, with a row per record and stage."""


def _measure(
    reader: RecordReader, groups: list[Group], settings: StageSettings, records: list[StoredRecord]
) -> list[tuple[list[Array], list[str], Array]]:
    """For each record: (slot, measure, statistic) in each configuration, what it lacks, and (stage, column)
    from its beats."""
    results = []
    for record in records:
        found = {r.name: find_stage(r, record.info.events, record.info.seconds) for r in settings.protocol}
        remarks = {name: remark for name, (_, remark) in found.items() if remark}
        values = []
        for group in groups:
            density = reader.density(group, record)
            for sections in settings.sections:
                stages = []
                for name, count in settings.cuts(sections).items():
                    stages.append(stage_statistics(density, found[name][0], count, settings))
                    if empty := np.isnan(stages[-1]).all(axis=(1, 2)).sum():
                        remarks.setdefault(
                            name,
                            f"The stage '{name}' has too little signal in {empty} of {count} sections. "
                            "Use fewer sections, or bridge gaps with `max_gap` in [segments].",
                        )
                values.append(np.concatenate(stages))
        beats, fault = reader.beats(record)
        from_beats = stage_variability(beats, [spans for spans, _ in found.values()])
        results.append((values, list(filter(None, [*remarks.values(), fault])), from_beats))
    return results


def measure_stages(ingested: Ingested, cluster: Cluster) -> Measured:
    settings = ingested.study.table(StageSettings)
    groups = [ingested.groups[name] for name in ingested.representations]
    for group in groups:
        for band, edges in settings.bands.items():
            if len(band_cells(np.array(group.frequency), edges)[0]) < 2:
                raise InputError(
                    f"the band '{band}' holds under two frequencies of {group.name.removeprefix(PREFIX)}. "
                    "Widen it, or raise `freqs`."
                )
    records = stored_records(ingested)
    work = partial(_measure, RecordReader.of(ingested), groups, settings)
    window_bytes = sum(group.cube_bytes for group in groups)
    sizes = [record.entry.size + len(record.starts) * window_bytes for record in records]
    results = {}
    skipped = {}
    for done, (record, result) in enumerate(cluster.each_record(work, records, sizes), 1):
        if isinstance(result, str):
            skipped[record.entry.name] = result
        elif all(np.isnan(values).all() for values in result[0]):
            skipped[record.entry.name] = " ".join(result[1])
        else:
            results[record.entry.name] = result
        cluster.progress("Measuring stages", done, len(records))
    if not results:
        name = min(skipped)
        labels = some(sorted({label for _, _, label in ingested.infos[name].events}), 8)
        raise InputError(
            f"no record has any stage. {name}: {skipped[name]} Check [stages]."
            + (f" Its events are: {labels}." if labels else "")
        )
    names = sorted(results)
    columns = {entry.name: entry.columns for entry in ingested.listing.entries}
    people = [(name, columns[name].get("subject") or "", columns[name].get("label") or "") for name in names]
    cuts = [(group.name.removeprefix(PREFIX), sections) for group in groups for sections in settings.sections]
    table = pd.DataFrame(people, columns=["record", "subject", "group"])
    return Measured(
        table,
        [
            Configuration(*cut, settings, np.array([results[name][0][number] for name in names]))
            for number, cut in enumerate(cuts)
        ],
        [(name, remark) for name in names for remark in results[name][1]],
        skipped,
        variability_table(table, settings.names, np.array([results[name][2] for name in names])),
    )


@dataclass(frozen=True)
class Cohort:
    """The `rows` of the records that take part in the statistics, with their group and subject numbers."""

    groups: list[str]
    rows: Array
    labels: Array
    subjects: Array
    warnings: list[str]


@dataclass(frozen=True)
class GroupComparison:
    """Without two groups to compare, there is no choice and nobody is left out."""

    cohort: Cohort
    choice: ParameterChoice | None
    left_out: list[LeftOut]


def _cohort(records: pd.DataFrame, order: list[str]) -> Cohort:
    who = subjects_of(records)
    labelled = records["group"] != ""
    sizes = who[labelled].groupby(records["group"][labelled]).nunique()
    groups = [name for name in dict.fromkeys([*order, *sizes.index]) if sizes.get(name, 0) > 1]
    warnings = [
        f"The group '{name}' has one subject only, so it is not compared with the others. "
        "Its parameters are kept."
        for name in sizes.index[sizes == 1]
    ]
    if labelled.any() and not labelled.all():
        warnings.append(
            f"Without a group, and so not in the comparison of groups: {some(records['record'][~labelled])}."
        )
    rows = np.flatnonzero(records["group"].isin(groups))
    subjects = pd.factorize(who.iloc[rows])[0]
    if len(groups) > 1 and subjects.max() + 1 < len(rows):
        warnings.append(
            "Some subjects have several records. The p-values under Parameters and Wilks' lambda treat "
            "records as independent, so they are a guide only. Accuracy and paired tests go by subject."
        )
    labels = np.array([groups.index(name) for name in records["group"].iloc[rows]], int)
    return Cohort(groups, rows, labels, subjects, warnings)


def compare_groups(study: Study, measured: Measured, cluster: Cluster) -> GroupComparison:
    settings = study.table(StageSettings)
    cohort = _cohort(measured.records, list(study.archive.classes))
    if len(cohort.groups) < 2:
        return GroupComparison(cohort, None, [])
    tables = [configuration.parameters.to_numpy()[cohort.rows] for configuration in measured.configurations]
    choice = choose(tables, cohort.labels, settings)
    fixed = tables[choice.best][:, choice.chosen]
    shared = cluster.share(partial(leave_out, tables, cohort.labels, settings, fixed))
    count = cohort.subjects.max() + 1
    left_out = []
    calls = (
        (subject, Call(partial(_leave, np.flatnonzero(cohort.subjects == subject)), [shared]))
        for subject in range(count)
    )
    for _, future in cluster.as_done(calls):
        left_out.append(future.result())
        cluster.progress("Leaving one out", len(left_out), count)
    return GroupComparison(cohort, choice, sorted(left_out, key=lambda fold: fold.rows[0]))


def _leave(rows: Array, leaver: "partial[LeftOut]") -> LeftOut:
    return leaver(rows)
