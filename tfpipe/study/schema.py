"""The study file."""

import re
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, field_validator, model_validator

from tfpipe.archive import ArchiveSettings, Layout
from tfpipe.archive.bids import with_bids_defaults
from tfpipe.core.errors import InputError, suggestion
from tfpipe.core.registry import Extension
from tfpipe.core.settings import Listed, Settings, one_of
from tfpipe.features.context import Baseline
from tfpipe.features.parts import CubeAxes
from tfpipe.formats.settings import EventSettings
from tfpipe.learn.decide.events import DetectionSettings
from tfpipe.segments import SegmentSettings
from tfpipe.study.methods import Method, expand, representation_named
from tfpipe.tfr import KINDS, Plan, plan
from tfpipe.tfr.plans import event_related

S = TypeVar("S", bound=Settings)
FEWEST_SAMPLED = 100


class Evaluation(Settings):
    scheme: Literal[
        "kfold", "holdout", "leave_one_subject_out", "fixed", "leave_one_record_out", "earlier_to_later"
    ] = "kfold"
    folds: int | None = Field(default=None, ge=2)
    repeats: int = Field(default=1, ge=1)
    test_share: float = Field(default=0.5, gt=0, lt=1)
    split_column: str | None = None
    order_column: str | None = None
    hold_apart: str | None = None
    harmonise: str | None = None
    positive: str | None = None
    sensitivity: float | None = Field(default=None, gt=0, lt=1)
    specificity: float | None = Field(default=None, gt=0, lt=1)
    seed: int = Field(default=0, ge=0, lt=2**31)
    nested: bool = True
    inner_folds: int = Field(default=5, ge=3)
    metric: Literal["auto", "accuracy", "balanced_accuracy", "macro_f1", "kappa", "roc_auc"] = "auto"
    average: int | None = Field(default=None, ge=1)
    baseline: Baseline = "record"
    decide: bool | None = None
    smooth: bool = True
    training_mb: float = Field(default=128.0, gt=0)
    compared_segments: int = Field(default=200_000, ge=100)

    @field_validator("positive", mode="before")
    @classmethod
    def _as_text(cls, label: object) -> object:
        return str(label) if isinstance(label, int | float) else label

    @field_validator("harmonise")
    @classmethod
    def _column_of_sites(cls, column: str | None) -> str | None:
        if column and column.lower() in ("label", "record", "start"):
            raise ValueError(
                f"'{column}' is no site. Name a column that says where or with what a record was made."
            )
        return column

    @model_validator(mode="after")
    def _one_operating_point(self) -> Self:
        if self.sensitivity and self.specificity:
            raise ValueError("one threshold cannot meet both `sensitivity` and `specificity`. Keep one.")
        if self.has_operating_point and self.decide is False:
            raise ValueError("an operating point is a part of the decision. Leave out decide = false.")
        return self

    @model_validator(mode="after")
    def _keys_fit_the_scheme(self) -> Self:
        schemes_of = {
            "folds": ["kfold"],
            "hold_apart": ["holdout", "fixed", "kfold"],
            "repeats": ["kfold", "holdout"],
            "test_share": ["earlier_to_later", "holdout"],
            "order_column": ["earlier_to_later"],
            "split_column": ["fixed"],
        }
        for key, schemes in schemes_of.items():
            if getattr(self, key) != type(self).model_fields[key].default and self.scheme not in schemes:
                raise ValueError(f'`{key}` needs scheme = "{schemes[-1]}". Set that, or leave the key out.')
        if self.scheme == "fixed" and not self.split_column:
            raise ValueError("name the column that says train or test, as `split_column`.")
        return self

    @property
    def site_column(self) -> str | None:
        return self.hold_apart or self.harmonise

    @property
    def has_operating_point(self) -> bool:
        return bool(self.sensitivity or self.specificity)

    @property
    def within_subjects(self) -> bool:
        return self.scheme in ("leave_one_record_out", "earlier_to_later")

    def sample_size(self, features: int) -> int:
        """How many segments with so many features each a training sample holds."""
        return max(FEWEST_SAMPLED, int(self.training_mb * 1e6) // (4 * features))


class ReportSettings(Settings):
    """What the report of a comparison goes on to compute. None of it changes a score or the model."""

    explain: int = Field(default=5, ge=0)
    confounds: int = Field(default=2, ge=0)
    permutations: int = Field(default=0, ge=0)


class StoreSettings(Settings):
    keep: Annotated[tuple[str, ...], Listed] | None = None
    precision: Annotated[str, one_of("auto", "exact", "rounded")] = "auto"


class Representation(Settings):
    kind: str
    options: dict[str, Any] = {}

    @classmethod
    def of(cls, name: str, table: dict[str, Any]) -> Self:
        where = f"representations.{name}"
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", name):
            raise InputError(f"{where}: use letters, digits, '_' and '-' in a name. It becomes a folder.")
        options = {key.lower(): value for key, value in table.items()}
        kind = KINDS.spelt(str(options.pop("kind", name)))
        if kind not in KINDS:
            raise InputError(f"{where}: '{kind}' is no kind of representation. {suggestion(kind, KINDS)}")
        KINDS[kind].options.parse(options, where)
        return cls(kind=kind, options=options)

    @property
    def settings(self) -> Settings:
        return KINDS[self.kind].options.parse(self.options, self.kind)

    def plan(self, layout: Layout) -> Plan:
        transform = plan(self.kind, self.settings, layout.samples, layout.sample_rate)
        if layout.kind != "epoch":
            return transform
        return event_related(transform, KINDS[self.kind].quantity, layout.before, layout.baseline)

    def attributes(self, layout: Layout) -> dict[str, Any]:
        """What the store says of its cubes."""
        kind = KINDS[self.kind]
        transform = self.plan(layout)
        return {
            "quantity": kind.quantity,
            "rows": kind.rows,
            "units": transform.units,
            "channel_units": list(layout.units),
            "sample_rate": layout.sample_rate,
        } | ({"names": list(transform.names)} if transform.names else {})

    def axes(self, layout: Layout) -> CubeAxes:
        transform = self.plan(layout)
        return CubeAxes.of(layout.channels, transform.frequency, len(transform.time), self.attributes(layout))


class Study(Settings):
    """The tables of a comparison. `tfpipe.workflow.study_file` adds those of the analyses."""

    archive: ArchiveSettings
    segments: SegmentSettings = SegmentSettings()
    representations: dict[str, dict[str, Any]] = {}
    methods: list[dict[str, Any]] = []
    evaluation: Evaluation = Evaluation()
    detection: DetectionSettings | None = None
    report: ReportSettings = ReportSettings()
    store: StoreSettings = StoreSettings()

    @model_validator(mode="after")
    def _events_are_found_in_windows(self) -> Self:
        if self.detection and self.segments.kind != "window":
            raise ValueError(
                "[detection] finds events in windows. "
                "Set `seconds` in [segments], without `beats` or `epochs`."
            )
        if self.detection and self.evaluation.has_operating_point:
            raise ValueError(
                "`sensitivity` and `specificity` are of segments, and [detection] scores events. Set "
                "`false_alarms_per_day` there."
            )
        if self.detection and self.report.permutations:
            raise ValueError(
                "report.permutations shuffles labels, and [detection] scores events. Leave it out: such a "
                "report compares its F1 with that of detections at random times."
            )
        if self.detection and self.archive.classes and self.detection.label not in self.archive.classes:
            label = self.detection.label
            raise ValueError(
                f"detection.label: '{label}' is no class. {suggestion(label, self.archive.classes)}"
            )
        return self

    def completed(self) -> tuple[Self, list[str]]:
        """With what a BIDS folder, epochs and detection imply for the archive; and notes on that."""
        archive = self.archive
        evaluation = self.evaluation
        if (self.detection or self.segments.epochs) and not archive.events:
            archive = archive.model_copy(update={"events": EventSettings()})
        archive, notes = with_bids_defaults(archive, self.segments)
        if self.detection and archive.events:
            if len(archive.classes) < 2:  # everything else is background. SzCORE's subtypes start with sz_
                label = self.detection.label
                events = archive.events.model_copy(update={"background": archive.events.background or "bckg"})
                archive = archive.model_copy(
                    update={"events": events, "classes": archive.classes or {label: (label, f"{label}_*")}}
                )
            if evaluation.metric == "auto":
                evaluation = evaluation.model_copy(update={"metric": "macro_f1"})
        return self.model_copy(update={"archive": archive, "evaluation": evaluation}), notes

    def declared(self) -> dict[str, Representation]:
        """The representations that the file names. A method may name a kind that has no table."""
        tables = dict(self.representations)
        for table in self.methods:
            named: Any = next((value for key, value in table.items() if key.lower() == "representation"), [])
            for name in "+".join(map(str, named if isinstance(named, list) else [named])).split("+"):
                if (kind := representation_named(name.strip(), tables)) in KINDS and kind not in tables:
                    tables[kind] = {}
        if self.methods and not tables:
            tables["stft"] = {}
        if len({name.lower() for name in tables}) < len(tables):
            raise InputError("two representations differ in letter case only. Rename one.")
        declared = {name: Representation.of(name, table) for name, table in tables.items()}
        if any(KINDS[representation.kind].from_beats for representation in declared.values()):
            raise InputError(
                "`hrv` is for `tfpipe features`, and may have gaps. For a method, take `rhythm`."
            )
        return declared

    def grid(self) -> list[Method]:
        methods = expand(self.methods, list(self.declared()))
        for method in methods:
            if not method.is_alone and self.evaluation.baseline == "none":
                raise InputError(
                    "methods: `context` and `per_cycle` look at the rest of a recording, which "
                    'baseline = "none" forbids. Set it to "record" in [evaluation].'
                )
            if method.part != "whole" and self.evaluation.harmonise:
                raise InputError(
                    "methods: a `part` weights each band, and `harmonise` would take those weights out "
                    "again. Leave one of them out."
                )
            if ("intervals" in method.contexts or method.per_cycle) and not self.segments.beats:
                raise InputError(
                    "methods: intervals and `per_cycle` take heart beats. Set beats = true in [segments]."
                )
        return methods

    @property
    def decides(self) -> bool:
        """Whether calibration, smoothing and thresholds are learnt. A grid of its own has to ask for them."""
        if self.evaluation.decide is not None:
            return self.evaluation.decide
        evaluation = self.evaluation
        return (
            not self.methods or evaluation.metric in ("macro_f1", "kappa") or evaluation.has_operating_point
        )

    @property
    def rounds(self) -> bool:
        """Whether new representations are stored rounded. Those that a study declares have to ask for it."""
        return self.store.precision == "rounded" or (self.store.precision == "auto" and not self.declared())

    def scores_unlabelled(self, methods: list[Method]) -> bool:
        """Whether segments without a label bear on the others: as their context, or through the decision."""
        return self.decides or bool(self.detection) or not all(method.is_alone for method in methods)

    def table(self, kind: type[S]) -> S:
        """The table of an analysis, by its class."""
        return next(table for _, table in self if isinstance(table, kind))

    def extensions(self) -> list[Extension]:
        """The users' representations and parts of methods that the study names."""
        kinds = KINDS.extensions_among(*(representation.kind for representation in self.declared().values()))
        return kinds + [extension for method in self.grid() for extension in method.extensions]
