"""What the report of a run and that of an evaluation both show, and the page of the latter."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from tfpipe.evaluation.detection import Detected
from tfpipe.evaluation.metrics import OutOfFoldIndex
from tfpipe.learn.decide.decision import PredictionsByLevel
from tfpipe.report import findings
from tfpipe.report.figures import events, scores
from tfpipe.report.overview import Excerpt
from tfpipe.report.page import Drawn, Files, drawn, render
from tfpipe.report.summary import ExternalSummary, ScoredSummary
from tfpipe.report.wording import DIAGNOSTIC, METRICS, as_figure, as_range, event_figures

WORST_LISTED = 8
Makers = dict[str, Callable[[], Figure]]
"""Functions that make figures, by the names of their files."""
DrawAll = Callable[[Iterable[Callable[[], Drawn]]], list[Drawn]]


def score_figures(
    trials: OutOfFoldIndex,
    calls: PredictionsByLevel,
    detected: Detected | None,
    excerpts: Sequence[Excerpt],
    channel: int | None = None,
) -> Makers:
    """`channel` is the one whose spectrogram the excerpts show."""
    design = trials.design
    tested = trials.tested("segment", calls)
    labelled = trials.tested(trials.label_level, calls)
    makers: Makers = {
        f"error-{number}": partial(events.example, each, channel) for number, each in enumerate(excerpts, 1)
    }
    if detected:
        makers["false-alarms"] = partial(
            events.trade_off, detected.curve, detected.summary, detected.subjects
        )
        makers["timelines"] = partial(events.timelines, detected.events, detected.records)
    makers["predictions"] = partial(scores.predictions, tested, design.classes)
    makers["calibration"] = partial(scores.calibration, tested, design.classes)
    if len(labelled.truth) < tested.counts().sum():
        makers["predictions-by-label"] = partial(scores.predictions, labelled, design.classes)
    groups = trials.by(design.unit, calls)
    if groups["segments"].median() > 2 and groups["accuracy"].min() < 1:
        makers[f"each-{design.unit}"] = partial(scores.per_group, groups, design.unit)
    return makers


def score_values(
    summary: ScoredSummary,
    trials: OutOfFoldIndex,
    calls: PredictionsByLevel,
    makers: Makers,
    run_all: DrawAll,
) -> dict[str, Any]:
    """For the templates that both pages include. `run_all` draws the figures, which is the slow part."""
    unit = trials.design.unit
    groups = trials.by(unit, calls)
    return {
        "figures": dict(zip(makers, run_all(partial(drawn, each) for each in makers.values()), strict=True)),
        "errors": sum(name.startswith("error-") for name in makers),
        "metrics": METRICS,
        "diagnostic_measures": DIAGNOSTIC,
        "event_figures": event_figures,
        "as_figure": as_figure,
        "as_range": as_range,
        "has_skill": findings.has_skill(summary),
        "verdict": {
            "found": findings.found(summary),
            "sure": findings.sure(summary, groups),
            "distrust": findings.distrust(summary, groups),
        },
        "worst": {
            level: trials.worst(level, calls, WORST_LISTED) for level in dict.fromkeys((unit, "record"))
        },
    }


def external_page(
    summary: ExternalSummary,
    *,
    trials: OutOfFoldIndex,
    calls: PredictionsByLevel,
    detected: Detected | None,
    excerpts: Sequence[Excerpt],
    run_all: DrawAll,
) -> Files:
    values = score_values(summary, trials, calls, score_figures(trials, calls, detected, excerpts), run_all)
    values["verdict"]["found"] += findings.against(summary)
    return render(
        "detection.html" if detected else "external.html", summary, parent="external.html", **values
    )
