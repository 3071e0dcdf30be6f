"""report.html of a comparison of methods."""

from collections.abc import Sequence
from functools import partial

from tfpipe.evaluation.comparison import Comparison
from tfpipe.evaluation.detection import Detected
from tfpipe.evaluation.explain.importance import Importance
from tfpipe.report import findings
from tfpipe.report.figures import cubes, scores
from tfpipe.report.figures.importance import importance_figure
from tfpipe.report.names import kind_name, plain_names
from tfpipe.report.overview import Evidence, Excerpt, Pictures
from tfpipe.report.page import Files, render
from tfpipe.report.paragraph import methods_paragraph
from tfpipe.report.scores import DrawAll, Makers, score_figures, score_values
from tfpipe.report.summary import RunSummary
from tfpipe.study import Study

MOST_LEADING = 7


def _of_methods(comparison: Comparison, is_grid: bool) -> Makers:
    results, design = comparison.results, comparison.trials.design
    makers = Makers()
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
    trials, results, design = comparison.trials, comparison.results, comparison.trials.design
    makers = Makers()
    if isinstance(evidence.importance, Importance):
        makers["importance"] = partial(importance_figure, evidence.importance)
    found = evidence.pictures.differences.effects
    channel = cubes.telling_channels(found, evidence.pictures.limit)[0] if found and not detected else None
    makers |= score_figures(trials, comparison.calls, detected, excerpts, channel)
    makers |= _of_pictures(evidence.pictures, comparison) | _of_methods(comparison, bool(study.methods))
    values = score_values(summary, trials, comparison.calls, makers, run_all)
    tested = max((each.subjects for each in found), default=0)
    band = findings.signal_band(study.segments, evidence.pictures.limit)
    importance = evidence.importance if isinstance(evidence.importance, Importance) else None
    values["verdict"]["found"] += findings.explained(summary, importance, tested, band)
    values["verdict"]["sure"] += findings.checked(summary)
    kinds = {name: table["kind"] for name, table in summary.settings["representations"].items()}
    names = plain_names(comparison.methods, kinds)
    varying = [axis for axis in comparison.axes if results[axis].nunique(dropna=False) > 1]
    constant = {axis: results[axis].iloc[0] for axis in comparison.axes if axis not in varying}
    is_wide = len(varying) > MOST_LEADING  # many axes would push the scores off the page
    rows = results.assign(name=[names[method.describe()] for method in comparison.methods])
    return render(
        "detection.html" if detected else "comparison.html",
        summary,
        parent="comparison.html",
        **values,
        names=names,
        kinds={name: kind_name(kind) for name, kind in kinds.items()},
        differences=evidence.pictures.differences,
        paragraph=methods_paragraph(summary, study, comparison, bool(tested)),
        varying=[] if is_wide else varying,
        later=varying if is_wide else [],
        constant={axis: value for axis, value in constant.items() if value is not None},
        rows=rows.sort_values(design.metric, ascending=False, kind="stable").to_dict("records"),
        ties=int(results["ties_with_best"].eq(True).sum()),
    )
