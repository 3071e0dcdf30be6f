"""Whether a run's model takes the place of model.tfpipe. Every model stays in the history."""

import io
from typing import Any

import pandas as pd

from tfpipe.io.text import some
from tfpipe.model.file import model_id
from tfpipe.pipeline.job import HISTORY, Job
from tfpipe.pipeline.summary import SUMMARY, Summary, encode_json, read_json
from tfpipe.report.wording import METRICS, as_figure

MODEL = "model.tfpipe"
MOST_GONE = 0.2
LEAST_DROP = 0.05
"""Of the metric. With many subjects, a drop that is beyond doubt may still be of no account."""
Provenance = dict[str, Any]
"""What a model was fitted to, and how it scored: its file lies beside the model's in the history."""


def _provenance(summary: Summary, records: dict[str, str]) -> Provenance:
    """`records` has the content's hash of each record, where that is known."""
    return {
        "history": summary.get("history"),
        "settings": summary["settings"],
        "classes": list(summary["classes"]),
        "metric": summary["evaluation"]["metric"],
        "scores": summary["nested"] or summary["best"],
        "records": records,
    }


def _keep(job: Job, content: bytes, training: Provenance) -> None:
    stem = f"{HISTORY}/models/{model_id(content)}"
    if not job.out.exists(f"{stem}.tfpipe"):
        job.out.write(f"{stem}.tfpipe", content, like=MODEL)
    if training:
        job.out.write(f"{stem}.json", encode_json(training), like=MODEL)


def model_in_place(job: Job) -> tuple[str, Provenance] | None:
    """Its id, and what is known of its training. Call this before the run's tables are written."""
    if not job.out.exists(MODEL):
        return None
    content = job.out.read(MODEL)
    training = read_json(job.out, f"{HISTORY}/models/{model_id(content)}.json")
    if not training:  # version 0.1 wrote it, or somebody put it there
        summary = read_json(job.out, SUMMARY)
        if "classes" in summary and "history" not in summary and job.out.exists("records.csv"):
            table = pd.read_csv(io.BytesIO(job.out.read("records.csv")), dtype=str, na_filter=False)
            training = _provenance(summary, dict.fromkeys(table["record"], ""))
        _keep(job, content, training)
    return model_id(content), training


def _same_study(job: Job, old: dict[str, Any], new: dict[str, Any]) -> bool:
    """The archive may have moved, and the default representations are not the user's doing."""
    ignored = {"archive", *([] if job.study.declared() else ["representations"])}
    tables = [{key: value for key, value in each.items() if key not in ignored} for each in (old, new)]
    archives = [each.get("archive", {}) | {"root": ""} for each in (old, new)]
    return tables[0] == tables[1] and archives[0] == archives[1]


def _losses(old: Provenance, new: Provenance) -> list[str]:
    losses, contents, metric = [], set(new["records"].values()), old["metric"]
    if classes := [name for name in old["classes"] if name not in new["classes"]]:
        losses.append(f"The class {some(classes)} has gone.")
    gone = [
        name
        for name, content in old["records"].items()
        if name not in new["records"] and content not in contents
    ]
    if len(gone) > MOST_GONE * len(old["records"]):
        losses.append(f"{len(gone):,} of its {len(old['records']):,} records have gone: {some(gone)}.")
    (was, low, _), (now, _, high) = (
        (s[metric], *s[f"{metric}_interval"]) for s in (old["scores"], new["scores"])
    )
    if None not in (was, low) and was - now >= LEAST_DROP and (now < low or was > high):
        losses.append(
            f"The new model is clearly worse: its {METRICS[metric]} is {as_figure(now, metric)}, "
            f"against {as_figure(was, metric)}."
        )
    return losses


def offer_model(
    job: Job, content: bytes, summary: Summary, used: pd.DataFrame, before: tuple[str, Provenance] | None
) -> None:
    """Keep the new model, and put it in place unless the night was a bad one. `summary` then says which."""
    owners = used.drop_duplicates("record")
    training = _provenance(summary, dict(zip(owners["record"], owners["_content"], strict=True)))
    new, reasons = model_id(content), []
    if before and before[0] != new and not job.options.accept_changes:
        if before[1] and _same_study(job, before[1]["settings"], summary["settings"]):
            reasons += _losses(before[1], training)
        if job.options.excess_skipped(summary):
            reasons.append("More records were skipped than --max-skipped allows.")
    _keep(job, content, training)
    summary |= {"model_id": new, "model_in_place": before[0] if before and reasons else new}
    if reasons:
        summary["warnings"].insert(
            0,
            f"{MODEL} was not replaced, and is still the model {summary['model_in_place']}. "
            f"{' '.join(reasons)} These results are of the new model, {HISTORY}/models/{new}.tfpipe. "
            "If the change is meant, run again with --accept-changes.",
        )
    else:
        job.out.write(MODEL, content)
