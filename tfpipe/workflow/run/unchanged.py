"""Whether the results in an output folder still hold, so that a run has nothing to do after ingestion."""

from collections.abc import Iterable

from tfpipe.core.documents import plain
from tfpipe.core.settings import digest
from tfpipe.io.folder import Folder
from tfpipe.report.summary import RunSummary, StudySummary
from tfpipe.workflow.ingest.update import Ingested
from tfpipe.workflow.outputs import content_hash, read_summary

OF_ONE_RUN = (
    "computed",
    "reused",
    "features_computed",
    "grown",
    "removed",
    "absent",
    "of_the_store",
    "estimate",
    "timing",
    "history",
)
"""The keys of a summary that say what a run did, and not what it found."""


def _lasting_remarks(summary: StudySummary) -> dict[str, list[str]]:
    passing = summary.of_the_store or ()
    return {key: [text for text in summary[key] if text not in passing] for key in ("notes", "warnings")}


def stamp_of(ingested: Ingested, out: Folder, files: Iterable[str]) -> str:
    """Changes with all that the results follow from, and with the `files` that hold them."""
    listing = ingested.listing
    found = {key: value for key, value in ingested.summary.items() if key not in OF_ONE_RUN}
    return digest(
        plain(found | _lasting_remarks(ingested.summary)),
        [(entry.name, entry.signature, entry.columns) for entry in (*listing.entries, *listing.left_out)],
        [info.content for _, info in sorted(ingested.infos.items())],
        [ingested.groups[name].stamp for name in ingested.representations],
        [method.key for method in ingested.portfolio.methods],
        {name: [part.key for part in parts] for name, parts in ingested.portfolio.stored_parts().items()},
        {name: content_hash(out, name) for name in files},
    )


def unchanged_results(ingested: Ingested, out: Folder) -> RunSummary | None:
    """The last run's summary as this run's, unless something has changed or deserves another try."""
    summary = read_summary(out)
    if not (isinstance(summary, RunSummary) and summary.stamp and summary.outputs):
        return None
    if summary.methods.failed or summary.model_in_place != summary.model_id:
        return None
    if ingested.summary.computed or (ingested.study.report.explain and not summary.importance):
        return None
    try:
        if summary.stamp != stamp_of(ingested, out, summary.outputs):
            return None
    except FileNotFoundError:
        return None
    for key, lasting in _lasting_remarks(summary).items():
        summary[key] = lasting + [text for text in ingested.summary[key] if text not in lasting]
    summary.update({key: ingested.summary.get(key) for key in OF_ONE_RUN})
    summary.methods.computed = 0
    summary.unchanged = True
    return summary
