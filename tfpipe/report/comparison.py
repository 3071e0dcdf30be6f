"""report.html of a comparison of methods."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from tfpipe.evaluate.comparison import Comparison
from tfpipe.evaluate.detection import Detected
from tfpipe.evaluate.explain.importance import Importance
from tfpipe.report import findings
from tfpipe.report.figures import cubes, events, scores
from tfpipe.report.figures.importance import importance_figure
from tfpipe.report.names import kind_name, plain_names
from tfpipe.report.overview import Evidence, Excerpt, Pictures
from tfpipe.report.page import Drawn, Files, drawn, render
from tfpipe.report.paragraph import methods_paragraph
from tfpipe.report.summary import RunSummary
from tfpipe.report.wording import METRICS, as_figure, as_range, event_figures
from tfpipe.study import Study

WORST_LISTED = 8
MOST_LEADING = 7


Makers = dict[str, Callable[[], Figure]]
"""Functions that make figures, by the names of their files."""
DrawAll = Callable[[Iterable[Callable[[], Drawn]]], list[Drawn]]


def _of_scores(comparison: Comparison, groups: pd.DataFrame, is_grid: bool) -> Makers:
    trials, results, design = comparison.trials, comparison.results, comparison.trials.design
    truth = trials.index["truth"].to_numpy()
    probabilities = comparison.calls["segment"].scores
    counts = trials.confusions("split", comparison.calls).sum(axis=0)
    makers: Makers = {
        "predictions": partial(scores.predictions, truth, probabilities, counts, design.classes),
        "calibration": partial(scores.calibration, truth, probabilities, design.classes),
    }
    if groups["segments"].median() > 2 and groups["accuracy"].min() < 1:
        makers[f"each-{design.unit}"] = partial(scores.per_group, groups, design.unit)
    if results["keep"].nunique() > 1:
        makers["keep"] = partial(scores.against_keep, results, design.metric)
    if len(comparison.effects) and is_grid:  # the default portfolio varies its axes together
        makers["axes"] = partial(scores.axis_effects, comparison.effects, design.metric)
    return makers


def _of_pictures(pictures: Pictures, comparison: Comparison) -> Makers:
    """Effect sizes are shown in the first representation, and in any other that has a region."""
    classes = comparison.trials.design.classes
    found = pictures.differences
    makers = Makers()
    for name in dict.fromkeys(each.representation for each in found.effects):
        effects = [each for each in found.effects if each.representation == name]
        if not makers or any(each.survives.any() for each in effects):
            makers[f"effects-{name}"] = partial(cubes.effect_maps, effects, pictures.limit)
    if found.spectra:
        channels = list(range(len(found.spectra.channels)))
        channels = cubes.telling_channels(found.effects, pictures.limit) if found.effects else channels
        makers["spectra"] = partial(cubes.class_spectra, found.spectra, classes, channels, pictures.limit)
    for each in pictures.overviews:
        makers[f"means-{each.name}"] = partial(cubes.class_means, each, classes)
        makers[f"relevance-{each.name}"] = partial(cubes.relevance_map, each)
        if (
            comparison.selected
            and not (method := comparison.selected[0]).pooling
            and method.representation == each.name
        ):
            makers["kept-bands"] = partial(cubes.kept_bands, each, comparison.selected[1])
    return makers


def comparison_page(
    summary: RunSummary,
    *,
    study: Study,
    comparison: Comparison,
    evidence: Evidence,
    detected: Detected | None,
    excerpts: Sequence[Excerpt],
    run_all: DrawAll,
) -> Files:
    """`run_all` draws the figures, which takes most of the time."""
    trials, results, design = comparison.trials, comparison.results, comparison.trials.design
    groups = trials.by(design.unit, comparison.calls)
    makers = Makers()
    if isinstance(evidence.importance, Importance):
        makers["importance"] = partial(importance_figure, evidence.importance)
    found = evidence.pictures.differences.effects
    channel = cubes.telling_channels(found, evidence.pictures.limit)[0] if found and not detected else None
    makers |= {
        f"error-{number}": partial(events.example, each, channel) for number, each in enumerate(excerpts, 1)
    }
    if detected:
        makers["false-alarms"] = partial(
            events.trade_off, detected.curve, detected.summary, detected.subjects
        )
        makers["timelines"] = partial(events.timelines, detected.events, detected.records)
    makers |= _of_pictures(evidence.pictures, comparison) | _of_scores(
        comparison, groups, bool(study.methods)
    )
    figures = dict(zip(makers, run_all(partial(drawn, each) for each in makers.values()), strict=True))
    tested = max((each.subjects for each in found), default=0)
    kinds = {name: table["kind"] for name, table in summary.settings["representations"].items()}
    names = plain_names(comparison.methods, kinds)
    varying = [axis for axis in comparison.axes if results[axis].nunique(dropna=False) > 1]
    constant = {axis: results[axis].iloc[0] for axis in comparison.axes if axis not in varying}
    is_wide = len(varying) > MOST_LEADING  # many axes would push the scores off the page
    rows = results.assign(name=[names[method.describe()] for method in comparison.methods])
    levels = dict.fromkeys((design.unit, "record"))
    return render(
        "detection.html" if detected else "comparison.html",
        summary,
        figures=figures,
        errors=len(excerpts),
        metrics=METRICS,
        event_figures=event_figures,
        as_figure=as_figure,
        as_range=as_range,
        names=names,
        kinds={name: kind_name(kind) for name, kind in kinds.items()},
        differences=evidence.pictures.differences,
        has_skill=findings.has_skill(summary),
        verdict={
            "found": findings.found(summary, tested),
            "sure": findings.sure(summary, groups),
            "distrust": findings.distrust(summary, groups),
        },
        worst={level: trials.worst(level, comparison.calls, WORST_LISTED) for level in levels},
        paragraph=methods_paragraph(summary, study, comparison, bool(tested)),
        varying=[] if is_wide else varying,
        later=varying if is_wide else [],
        constant={axis: value for axis, value in constant.items() if value is not None},
        rows=rows.sort_values(design.metric, ascending=False, kind="stable").to_dict("records"),
        ties=int(results["ties_with_best"].eq(True).sum()),
    )
