"""report.html of a staged protocol."""

from typing import Any

import pandas as pd

from tfpipe.features.heart import hrv
from tfpipe.io.text import some
from tfpipe.report.page import Files, render
from tfpipe.report.summary import StagesSummary
from tfpipe.segments import SegmentSettings, heartbeats
from tfpipe.tfr import KINDS
from tfpipe.tfr.cohen import distribution
from tfpipe.workflow.stages import findings
from tfpipe.workflow.stages.figures import course, members_of, record_figure, scatter, subject_lines
from tfpipe.workflow.stages.heart_rate import COUNTS, USUAL, subjects_of
from tfpipe.workflow.stages.parameters import Configuration
from tfpipe.workflow.stages.traces import Trace

MOST_ROWS = 200
MOST_REMARKS = 2
"""More remarks on single records would fill the first screen, and go to a table."""


def _warnings(summary: StagesSummary, remarks: list[str]) -> list[str]:
    if len(remarks) <= MOST_REMARKS:
        return list(summary.warnings)
    names = list(dict.fromkeys(item.record for item in summary.incomplete))
    return [warning for warning in summary.warnings if warning not in remarks] + [
        f"A stage is missing or incomplete in {findings.counted(len(names), 'record')} ({some(names, 3)}). "
        'See "Incomplete records" below.'
    ]


def _transform(table: dict[str, Any]) -> str:
    """A representation and its options, as a paper would name them."""
    options = dict(table)
    kind, fmax, count = (options.pop(key) for key in ("kind", "fmax", "freqs"))
    if KINDS[kind].build is distribution:
        name = kind.title().replace("Pseudo_", "pseudo ").replace("Smoothed_", "smoothed pseudo ")
        name = f"the {name.replace('_', '-')} distribution"
    else:
        name = f"the representation {kind}, “{KINDS[kind].summary}”"
    details = [
        f"{key.removesuffix('_seconds').replace('_', ' ')} length {value:g} s"
        if key.endswith("_seconds")
        else f"{str(value).capitalize()} {key.replace('_', ' ')}"
        if key.endswith("window")
        else f"{key.replace('_', ' ')} {value}"
        for key, value in options.items()
        if key != "times"
    ]
    return f"{name} ({', '.join([*details, f'{count} frequencies up to {fmax:g} Hz'])})"


def _heart_values(
    summary: StagesSummary, best: Configuration, tables: dict[str, pd.DataFrame]
) -> dict[str, Any]:
    table = tables["hrv.csv"]
    tests = tables["paired_tests.csv"]
    settings = best.settings
    groups = list(summary.groups) if len(summary.groups) > 1 else []
    by, order = ("group", groups) if groups and not settings.baseline else ("stage", settings.names)
    medians: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for row in summary.hrv:
        medians.setdefault((row["group"], row["stage"]), []).append(row)
    made = tests[(tests["between"] == "stage") & tests["p"].notna()]
    contrasts = tests.groupby(["between", "within", "reference", "compared"], sort=False)
    return {
        "usual": USUAL,
        "subjects": subjects_of(table).nunique(),
        "has_subjects": (table["subject"] != "").all(),
        "by": by,
        "lines": subject_lines(table, by, order) if len(order) > 1 else None,
        "first_medians": {key: rows for key, rows in medians.items() if bool(key[0]) == (by == "group")},
        "group_medians": {key: rows for key, rows in medians.items() if key[0] and by == "stage"},
        "contrasts": {key: rows.to_dict("records") for key, rows in contrasts},
        "stage_pairs": list(dict.fromkeys(zip(made["reference"], made["compared"], strict=True))),
        "counts": table.groupby("record")[COUNTS].sum(),
        "repeats": table["occurrences"].max() > 1,
        "found": findings.found(summary, tests, settings),
        "sure": findings.sure(summary, table, tests, settings),
        "distrust": findings.distrust(table, tests),
    }


def stages_page(
    summary: StagesSummary,
    best: Configuration,
    *,
    records: pd.DataFrame,
    tables: dict[str, pd.DataFrame],
    traces: list[Trace],
    segments: SegmentSettings,
    remarks: list[str],
) -> Files:
    """`remarks` are those of the summary's warnings that concern single records."""
    members = members_of(summary.groups, records)
    figures = {
        "course": course(best, members, "none"),
        "relative": course(best, members, "ratio") if best.settings.baseline else None,
        "scatter": scatter(tables["predictions.csv"], summary.compared) if summary.discriminant else None,
    }
    if summary.compared:
        screening = tables["screening.csv"]
        parameters = screening[screening["configuration"] == best.name].head(MOST_ROWS)
    else:
        parameters = best.parameters.quantile([0.25, 0.5, 0.75]).T.set_axis(["low", "median", "high"], axis=1)
        parameters = parameters.assign(parameter=parameters.index, records=best.parameters.count())
    means = best.stage_means()
    return render(
        "stages.html",
        summary | {"warnings": _warnings(summary, remarks)},
        heart=_heart_values(summary, best, tables),
        traces=[(trace, record_figure(trace, best.settings.bands)) for trace in traces],
        figures=figures,
        settings=best.settings,
        configuration=best,
        segments=segments,
        transforms=[_transform(table) for table in summary.settings["representations"].values()],
        rr=heartbeats,
        variability=hrv,
        wording=findings,
        parameters=parameters.to_dict("records"),
        coefficients=tables["discriminant.csv"].to_dict("records") if summary.discriminant else [],
        measures=list(means.columns),
        people=records.head(MOST_ROWS).to_dict("records"),
        means={stage: means.loc[stage].to_numpy().tolist() for stage in best.settings.cuts(best.sections)},
    )
