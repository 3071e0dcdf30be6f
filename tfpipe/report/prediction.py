"""report.html of one prediction."""

import tfpipe
from tfpipe.archive import Layout
from tfpipe.evaluation.explain.importance import Importance
from tfpipe.report.figures.importance import importance_figure
from tfpipe.report.findings import what_is_used
from tfpipe.report.page import Files, render
from tfpipe.report.summary import ExplanationSummary


def prediction_page(summary: ExplanationSummary, layout: Layout, importance: Importance) -> Files:
    shown = {
        "study": "{record} at {start:g} s".format(**summary.segment),
        "settings": {"model": summary.model_id},
        "layout": layout.model_dump(mode="json"),
        "versions": {"tfpipe": tfpipe.__version__},
    }
    used = what_is_used(summary.importance)
    return render("prediction.html", summary | shown, figure=importance_figure(importance), used=used)
