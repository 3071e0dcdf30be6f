"""What each command found. summary.json, the report and the closing lines are all made from its summary.

Every key is declared here, once. The keys are released, so none may be renamed or removed.
"""

from html import escape
from typing import Any

from tfpipe.core.documents import Document
from tfpipe.formats.entries import LabelType

Rows = list[dict[str, Any]]
"""A table, row by row."""
SKIPPED_IN_NOTEBOOK = 5


class Remark(Document):
    record: str
    reason: str


def remarks_of(reasons: dict[str, str]) -> list[Remark]:
    return [Remark(record=record, reason=reason) for record, reason in sorted(reasons.items())]


class BadChannel(Document):
    """The channel has this `fault` in so many `segments`, `of` all that the record has."""

    record: str
    channel: str
    fault: str
    segments: int
    of: int


class Summary(Document):
    """What a command did and found. It is also a dict, with the keys of summary.json."""

    records: int
    segments: int
    computed: int
    reused: int
    """Records that were taken from an earlier run, and not `computed` in this one."""
    skipped: list[Remark]
    dropped_segments: dict[str, int]
    """By reason."""
    notes: list[str]
    warnings: list[str]
    bad_channels: list[BadChannel] | None = None
    headline: list[list[str]] | None = None
    """The main figures, as rows of texts under a row of headings."""
    files: list[str] | None = None
    """What was written, by a command that has no output folder."""
    seconds: float = 0.0

    def counts(self) -> str:
        return f"{self._counts()} in {self.seconds} s"

    def _counts(self, more: str = "") -> str:
        return (
            f"{self.records:,} records, {self.segments:,} segments ({self.computed:,} computed, "
            f"{self.reused:,} reused, {len(self.skipped)} skipped{more})"
        )

    def whereabouts(self) -> str:
        """A line on where the outputs are."""
        return "Wrote " + ", ".join(self.files or ())

    def _repr_html_(self) -> str:
        rows = []
        for number, row in enumerate(self.headline or ()):
            tag = "td" if number else "th"
            rows.append("".join(f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in row))
        lines = [f"<b>Warning:</b> {escape(text)}" for text in self.warnings]
        lines += [
            f"Skipped {escape(item.record)}: {escape(item.reason)}"
            for item in self.skipped[:SKIPPED_IN_NOTEBOOK]
        ]
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<p>{escape(self.counts())}</p><table>{table}</table>" + "".join(f"<p>{x}</p>" for x in lines)


class Estimate(Document):
    """What the store gains, and what the largest method needs in a worker."""

    disk_mb: int
    worker_mb: int


class StudySummary(Summary):
    """Of a command that fills the store."""

    study: str
    command: str
    removed: int
    """Records that left the store's results and queries with this run."""
    absent: Rows
    """Each `record` that has left and whose cubes are still kept, and `since` which day."""
    layout: dict[str, Any]
    modality: str | None
    estimate: Estimate
    out: str
    store: str
    settings: dict[str, Any]
    """The study's tables, without their defaults."""
    versions: dict[str, str]
    features_computed: int = 0
    """Records whose features were pooled in this run, from new cubes or from stored ones."""
    history: str | None = None
    """This run's folder, within `out`."""
    dry_run: bool = False

    def counts(self) -> str:
        counts = self._counts(f", {self.removed:,} removed" if self.removed else "")
        return f"A run would have about {counts}" if self.dry_run else f"{counts} in {self.seconds} s"

    def whereabouts(self) -> str:
        if self.dry_run:
            memory = self.estimate.worker_mb
            needs = f", and a worker would need about {memory:,} MB" if memory else ""
            return (
                f"The store would grow by about {self.estimate.disk_mb:,} MB{needs}. "
                "This was a dry run: nothing was changed."
            )
        if self.files is not None:
            return super().whereabouts()
        return f"Report: {self.out}/report.html" if self.headline else f"Store: {self.store}"


class Scores(Document):
    """Metrics by segment. The keys of a metric's interval, of other levels and of each class are indexed,
    as in `scores["record_accuracy"]`."""

    accuracy: float
    balanced_accuracy: float
    macro_f1: float
    kappa: float
    roc_auc: float

    def interval(self, metric: str) -> tuple[float, float]:
        """The 95% interval."""
        low, high = self[f"{metric}_interval"]
        return low, high


class EvaluationSummary(Document):
    scheme: str
    splits: int
    grouped_by: str
    """The unit that no fold divides: "subject" or "record"."""
    tested_on: str
    question: str
    """A sentence on whom the scores hold for."""
    metric: str
    average: int
    """The number of methods in the model."""
    baseline: str
    decide: bool


class MethodCounts(Document):
    count: int
    computed: int
    failed: int


class RunSummary(StudySummary):
    """Of a comparison of methods."""

    classes: dict[str, int]
    """The segments of each class."""
    label_type: LabelType = "str"
    subjects: int
    evaluation: EvaluationSummary
    methods: MethodCounts
    chance: Scores
    best: Scores
    """Of the best row of results.csv, which is optimistic."""
    nested: Scores | None
    """What to expect on new data: the methods were chosen without the test fold."""
    events: dict[str, Any] | None = None
    """The scores by event, of a study that detects them."""
    stability: dict[str, Any] | None
    axes: Rows
    model: list[str]
    """Its methods."""
    model_id: str | None = None
    model_in_place: str | None = None
    """The id of model.tfpipe, which a bad run does not replace."""
    decision: dict[str, Any]
    relevant_frequencies: dict[str, list[float]]
    importance: dict[str, Any] | None
    regions: Rows
    confounds: Rows
    by_column: Rows
    calibration_error: float
    permutation_test: dict[str, Any] | None

    @property
    def scores(self) -> Scores:
        """The scores to report: the nested ones, unless nesting was switched off."""
        return self.nested or self.best


class StagesSummary(StudySummary):
    """Of a staged protocol. The keys from `discriminating` on are None without two groups to compare."""

    incomplete: list[Remark]
    groups: dict[str, int]
    compared: list[str]
    configuration: str
    parameters: int
    hrv: Rows
    paired_tests: Rows
    examples: list[Remark]
    discriminating: list[str] | None
    discriminant: dict[str, Any] | None
    chance: Scores | None
    honest: Scores | None
    paper: Scores | None
    resubstitution: Scores | None
    configurations: Rows | None = None
    subjects: int | None = None


class StationaritySummary(StudySummary):
    classes: dict[str, int]
    representation: str
    window_seconds: float
    index: Rows
    distances: Rows


class FeaturesSummary(StudySummary):
    tables: dict[str, list[str]]
    """The groups that are exported, each with the keys of a model's feature tables in it."""
    stamp: str | None
    """Changes with all that shapes the features. While it holds, an export needs no ingestion."""


class PredictionSummary(Summary):
    model_id: str


class ExplainedSegment(Document):
    record: str
    start: float
    called: str
    explained: str
    """The class for which the evidence is divided."""


class ExplanationSummary(PredictionSummary):
    out: str
    segment: ExplainedSegment
    scores: dict[str, float]
    importance: dict[str, Any]


SUMMARY_OF: dict[str, type[StudySummary]] = {
    "run": RunSummary,
    "stages": StagesSummary,
    "stationarity": StationaritySummary,
    "features": FeaturesSummary,
}
"""By command, where it is more than a StudySummary."""
