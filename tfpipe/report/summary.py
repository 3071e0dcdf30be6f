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
    seconds: int | None = None
    """In a dry run: how long the run would take."""
    earlier_runs: int | None = None
    """How many of those gave the rates for that."""

    def duration(self) -> str:
        seconds = self.seconds or 0
        if seconds < 120:
            return f"{seconds} s"
        return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.1f} hours"


class Timing(Document):
    """The seconds that a part of a run took, and those that tfpipe's own rates give for its work."""

    measured: float
    modelled: float


class FolderSummary(Summary):
    """Of a command that has an output folder, where this is summary.json."""

    study: str
    command: str
    layout: dict[str, Any]
    out: str
    settings: dict[str, Any]
    """The study's tables, without their defaults."""
    versions: dict[str, str]
    history: str | None = None
    """This run's folder, within `out`."""
    dry_run: bool = False

    def whereabouts(self) -> str:
        return f"Report: {self.out}/report.html"


class StudySummary(FolderSummary):
    """Of a command that fills the store."""

    removed: int
    """Records that left the store's results and queries with this run."""
    absent: Rows
    """Each `record` that has left and whose cubes are still kept, and `since` which day."""
    modality: str | None
    estimate: Estimate
    store: str
    features_computed: int = 0
    """Records whose features were pooled in this run, from new cubes or from stored ones."""
    grown: int = 0
    """Of the `computed` records, those that have grown and of which only the new part was computed."""
    timing: dict[str, Timing] | None = None
    """Of the "ingestion" and the "comparison", if this run did them. A later dry run takes its rates here."""
    of_the_store: list[str] | None = None
    """Those of the notes and warnings that say what became of the store, and nothing of the results."""

    def counts(self) -> str:
        more = {"grown": self.grown, "removed": self.removed}
        counts = self._counts("".join(f", {count:,} {word}" for word, count in more.items() if count))
        return f"A run would have about {counts}" if self.dry_run else f"{counts} in {self.seconds} s"

    def whereabouts(self) -> str:
        if self.dry_run:
            memory = self.estimate.worker_mb
            needs = f", and a worker would need about {memory:,} MB" if memory else ""
            rates = "the rates of earlier runs" if self.estimate.earlier_runs else "a typical machine's rates"
            return (
                f"The store would grow by about {self.estimate.disk_mb:,} MB{needs}. "
                f"The run would take about {self.estimate.duration()}, at {rates}. "
                "This was a dry run: nothing was changed."
            )
        if self.files is not None:
            return Summary.whereabouts(self)
        return super().whereabouts() if self.headline else f"Store: {self.store}"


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
    label_level: str
    """That at which the labels were given: "segment", "record" or "subject"."""
    positive: str | None
    operating_point: dict[str, float]
    harmonise: str | None
    hold_apart: str | None = None


class Participants(Document):
    """Records, from those that were `listed`, less the next four, to those that were `analysed`."""

    listed: int
    other_classes: int
    unusable: int
    seen_in_training: int
    unlabelled: int
    analysed: int
    tested: int
    subjects_listed: int
    subjects_analysed: int
    subjects_tested: int


class MethodCounts(Document):
    count: int
    computed: int
    failed: int


class ScoredSummary(FolderSummary):
    """Of a command that sets predictions beside the truth."""

    classes: dict[str, int]
    """The segments of each class."""
    label_type: LabelType = "str"
    subjects: int
    participants: Participants
    evaluation: EvaluationSummary
    chance: Scores
    diagnostic: Rows
    """For the positive class, or else for each: what TRIPOD+AI asks for, at the level of the labels."""
    sites: Rows
    by_column: Rows
    calibration_error: float
    events: dict[str, Any] | None = None
    """The scores by event, of a study that detects them."""
    model: list[str]
    """Its methods."""
    model_id: str | None = None

    @property
    def scores(self) -> Scores:
        """The scores to report."""
        raise NotImplementedError


class Against(Document):
    """Another model on the same subjects: its `scores`, and the first model's less those."""

    model_id: str
    records: int
    subjects: int
    scores: Scores
    difference: Scores
    events: dict[str, Any] | None = None


class ExternalSummary(ScoredSummary):
    """Of a fitted model on another archive."""

    external: Scores
    seen_in_training: int | None
    """The records that were left out for that reason. None if the model cannot tell."""
    seen_records: list[str]
    shared_subjects: list[str] | None
    """The tested subjects whose ids were in training too."""
    against: Against | None = None

    @property
    def scores(self) -> Scores:
        return self.external


class RunSummary(StudySummary, ScoredSummary):
    """Of a comparison of methods."""

    methods: MethodCounts
    best: Scores
    """Of the best row of results.csv, which is optimistic."""
    nested: Scores | None
    """What to expect on new data: the methods were chosen without the test fold."""
    stability: dict[str, Any] | None
    axes: Rows
    model_in_place: str | None = None
    """The id of model.tfpipe, which a bad run does not replace."""
    decision: dict[str, Any]
    relevant_frequencies: dict[str, list[float]]
    importance: dict[str, Any] | None
    regions: Rows
    confounds: Rows
    permutation_test: dict[str, Any] | None
    outputs: list[str] | None = None
    """The files that hold these results, within `out`."""
    stamp: str | None = None
    """While it holds, a run has nothing to compare."""
    unchanged: bool = False
    """Whether this run found that, and left the files of an earlier one."""

    def whereabouts(self) -> str:
        return "Nothing has changed since the last run. " * self.unchanged + super().whereabouts()

    @property
    def scores(self) -> Scores:
        """The nested ones, unless nesting was switched off."""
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


SUMMARY_OF: dict[str, type[FolderSummary]] = {
    "evaluate": ExternalSummary,
    "run": RunSummary,
    "stages": StagesSummary,
    "stationarity": StationaritySummary,
    "features": FeaturesSummary,
}
"""By command, where it is more than a StudySummary."""
