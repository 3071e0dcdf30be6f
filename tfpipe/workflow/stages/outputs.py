"""The files that `tfpipe stages` leaves."""

from collections import Counter
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.io.folder import Folder
from tfpipe.report.summary import Remark, Scores, StagesSummary
from tfpipe.report.wording import like_chance
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.outputs import write_report, write_tables
from tfpipe.workflow.stages.discriminant import (
    ParameterChoice,
    Screen,
    calls,
    canonical_functions,
    filled,
    performance,
    posteriors,
)
from tfpipe.workflow.stages.heart_rate import USUAL, paired_tests, quartiles
from tfpipe.workflow.stages.parameters import Configuration
from tfpipe.workflow.stages.steps import PREFIX, GroupComparison, Measured
from tfpipe.workflow.stages.traces import choose_examples, read_traces

OPTIONAL = ("screening.csv", "configurations.csv", "discriminant.csv", "predictions.csv")
MOST_WARNED = 10
ESTIMATES = {
    "honest": "leave-one-out, all choices inside the loop",
    "paper": "optimistic: leave-one-out of the coefficients only",
    "resubstitution": "optimistic: nobody left out",
}


def write_stages(
    ingested: Ingested, measured: Measured, compared: GroupComparison, cluster: Cluster, out: Folder
) -> StagesSummary:
    from tfpipe.workflow.stages.page import stages_page

    records, variability = measured.records, measured.variability
    choice, cohort = compared.choice, compared.cohort
    best = measured.configurations[choice.best if choice else 0]
    sizes = Counter(records["group"][records["group"] != ""])
    groups = list(dict.fromkeys([*cohort.groups, *sizes]))
    tests = paired_tests(variability, best.settings, groups)
    examples = choose_examples(variability, groups)
    summary = StagesSummary(
        **ingested.summary_of(ingested.records.set_index("record")["_segments"][records["record"].unique()]),
        incomplete=[Remark(record=record, reason=remark) for record, remark in measured.incomplete],
        groups={name: sizes[name] for name in groups},
        compared=cohort.groups if choice else [],
        configuration=best.name,
        parameters=best.parameters.shape[1],
        hrv=quartiles(variability, groups if len(groups) > 1 else []).to_dict("records"),
        paired_tests=tests.to_dict("records"),
        examples=[Remark(record=name, reason=why) for name, why in examples.items()],
        discriminating=None,
        discriminant=None,
        chance=None,
        honest=None,
        paper=None,
        resubstitution=None,
    )
    for item in summary.skipped:
        item.reason = measured.skipped.get(item.record, item.reason)
    warnings = [f"{record}: {remark} Its other sections are kept." for record, remark in measured.incomplete]
    if len(warnings) > MOST_WARNED:
        warnings[MOST_WARNED:] = [f"{len(warnings) - MOST_WARNED} more such remarks are in summary.json."]
    summary.warnings += warnings + cohort.warnings
    tables = {
        "parameters.csv": pd.concat([records, best.parameters], axis=1),
        "sections.csv": pd.concat(
            [configuration.course(records) for configuration in measured.configurations]
        ),
        "hrv.csv": variability,
        "paired_tests.csv": tests,
    }
    if choice:
        _add_screening(summary, tables, measured, choice)
        _add_discriminant(summary, tables, measured, compared, choice)
    else:
        summary.notes.append(
            "There are not two groups to compare, so there is no screening and no discriminant analysis. "
            "The parameters and their course are in parameters.csv and sections.csv."
        )
    summary.headline = _scores(summary) if choice else _medians(best, variability)
    out.remove([name for name in OPTIONAL if name not in tables])
    write_tables(out, tables)
    traces = read_traces(ingested, cluster, list(examples), PREFIX + best.representation)
    page = stages_page(
        summary,
        best,
        records=records,
        tables=tables,
        traces=traces,
        segments=ingested.study.segments,
        remarks=warnings,
    )
    write_report(out, page)
    return summary


def _screening_table(configuration: Configuration, screen: Screen, groups: list[str]) -> pd.DataFrame:
    columns = {
        "configuration": configuration.name,
        "parameter": configuration.parameters.columns,
        "passed": screen.passed,
        "p": screen.p,
        "p_adjusted": screen.adjusted,
        "f": screen.f,
        "p_normality": screen.normality,
        "p_levene": screen.levene,
        **{f"p_{a}_vs_{b}": p for (a, b), p in zip(combinations(groups, 2), screen.tukey, strict=True)},
        **{f"mean_{group}": mean for group, mean in zip(groups, screen.means, strict=True)},
    }
    return pd.DataFrame(columns).sort_values(["passed", "p"], ascending=[False, True])


def _add_screening(
    summary: StagesSummary, tables: dict[str, pd.DataFrame], measured: Measured, choice: ParameterChoice
) -> None:
    ranked = sorted(zip(measured.configurations, choice.screens, strict=True), key=lambda pair: pair[1].merit)
    tables["screening.csv"] = pd.concat([_screening_table(*pair, summary.compared) for pair in ranked])
    rows = [
        {
            "configuration": configuration.name,
            "representation": configuration.representation,
            "sections": configuration.sections,
            "parameters": len(screen.p),
            "tested": np.isfinite(screen.p).sum(),
            "assumptions_hold": screen.assumptions_hold.sum(),
            "discriminating": screen.passed.sum(),
            "after_adjustment": (screen.passed & (screen.adjusted < configuration.settings.alpha)).sum(),
        }
        for configuration, screen in ranked
    ]
    tables["configurations.csv"] = pd.DataFrame(rows)
    summary.configurations = rows
    summary.discriminating = tables["screening.csv"]["parameter"].iloc[: rows[0]["discriminating"]].tolist()


def _add_discriminant(
    summary: StagesSummary,
    tables: dict[str, pd.DataFrame],
    measured: Measured,
    compared: GroupComparison,
    choice: ParameterChoice,
) -> None:
    cohort = compared.cohort
    folds = compared.left_out
    parameters = measured.configurations[choice.best].parameters
    values = parameters.to_numpy()[cohort.rows][:, choice.chosen]
    order = np.argsort(np.concatenate([fold.rows for fold in folds]))
    scores = {"honest": np.concatenate([fold.honest for fold in folds])[order]}
    predictions = measured.records.iloc[cohort.rows].copy()
    if choice.chosen:
        scores["paper"] = np.concatenate([fold.paper for fold in folds])[order]
        scores["resubstitution"] = posteriors(values, cohort.labels, np.ones(len(values), bool))
        functions = canonical_functions(filled(values), cohort.labels)
        names = parameters.columns[choice.chosen]
        again = Counter(
            name
            for fold in folds
            for name in measured.configurations[fold.best].parameters.columns[fold.chosen]
        )
        tables["discriminant.csv"] = pd.DataFrame(
            {"parameter": [*names, "constant"]}
            | _numbered("function", np.vstack([functions.coefficients, functions.constants]))
            | _numbered("standardised", np.vstack([functions.standardised, np.nan * functions.constants]))
            | {"share_of_folds": [*(again[name] / len(folds) for name in names), np.nan]}
        )
        tests = {
            "eigenvalue": functions.eigenvalues,
            "wilks_lambda": functions.wilks,
            "chi_square": functions.chi_square,
            "df": functions.freedom,
            "p": functions.p,
        }
        summary.discriminant = {
            "parameters": list(names),
            "steps": [
                {"parameter": parameters.columns[feature], "entered": entered, "p": p, "distance": distance}
                for feature, entered, p, distance in choice.steps
            ],
            "functions": pd.DataFrame(tests).to_dict("records"),
        }
        coordinates = filled(values) @ functions.coefficients + functions.constants
        predictions = predictions.assign(**_numbered("function", coordinates))
    else:
        summary.warnings.append(
            "No parameter met `p_enter`, so there are no discriminant functions. Raise it in [stages]."
            if summary.discriminating
            else "No parameter passed the screen, so there are no discriminant functions. "
            "screening.csv gives every test, and parameters.csv every value."
        )
    for name, estimate in scores.items():
        summary[name] = Scores.parse(performance(estimate, cohort.labels, cohort.subjects))
        predictions[name] = np.array([*cohort.groups, ""])[calls(estimate)]
    honest = zip(cohort.groups, scores["honest"].T, strict=True)
    tables["predictions.csv"] = predictions.assign(**{f"score_{name}": column for name, column in honest})
    summary.subjects = len(folds)
    assert summary.honest
    summary.honest["configurations"] = dict(Counter(measured.configurations[f.best].name for f in folds))
    commonest = np.bincount(cohort.labels).max() / len(cohort.labels)
    summary.chance = Scores.parse({"accuracy": commonest, "balanced_accuracy": 1 / len(cohort.groups)})
    summary.warnings += like_chance(summary.honest, summary.chance, "accuracy")


def _numbered(name: str, columns: Array) -> dict[str, Any]:
    return {f"{name}_{number}": column for number, column in enumerate(columns.T, 1)}


def _scores(summary: StagesSummary) -> list[list[str]]:
    assert summary.honest
    low, high = summary.honest.interval("accuracy")
    remarks = ESTIMATES | {
        "honest": f"{ESTIMATES['honest']}; 95% interval {low:.1%} to {high:.1%}",
        "chance": "",
    }
    return [["", "accuracy", "balanced", ""]] + [
        [name, f"{summary[name]['accuracy']:.1%}", f"{summary[name]['balanced_accuracy']:.1%}", remark]
        for name, remark in remarks.items()
        if summary[name]
    ]


def _medians(configuration: Configuration, variability: pd.DataFrame) -> list[list[str]]:
    medians = configuration.stage_means().groupby("stage", sort=False).median()
    for key in ("heart_rate", "sdnn", "rmssd"):
        medians[USUAL[key].title] = variability.groupby("stage")[key].median()
    return [["median of records", *medians.columns]] + [
        [str(stage), *("–" if np.isnan(value) else f"{value:.4g}" for value in row)]
        for stage, row in medians.iterrows()
    ]
