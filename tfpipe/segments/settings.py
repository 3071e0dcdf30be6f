"""The [segments] table of a study."""

from typing import Any, Literal, Self

from pydantic import NonNegativeFloat, PositiveFloat, field_validator, model_validator

from tfpipe.core.settings import Settings

SegmentType = Literal["record", "window", "beat"]


class SegmentSettings(Settings):
    """How recordings are conditioned and cut. Times are in seconds, frequencies in Hz."""

    seconds: PositiveFloat | None = None
    step: PositiveFloat | None = None
    context: NonNegativeFloat = 0.0
    length: PositiveFloat | None = None
    beats: bool = False
    before: NonNegativeFloat = 0.0
    rr: bool = False
    rr_tolerance: NonNegativeFloat = 0.3
    resample: PositiveFloat | None = None
    bandpass: tuple[NonNegativeFloat, PositiveFloat] | None = None
    highpass: PositiveFloat | None = None
    notch: tuple[PositiveFloat, ...] = ()
    normalize: Literal["none", "center", "zscore", "peak"] = "none"
    max_gap: NonNegativeFloat | None = None
    max_flat: NonNegativeFloat = 0.5

    @field_validator("notch", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return given if isinstance(given, list | tuple) else [given]

    @field_validator("bandpass", mode="before")
    @classmethod
    def _two_edges(cls, given: Any) -> Any:
        if given is not None and not (isinstance(given, list | tuple) and len(given) == 2):
            raise ValueError("give its two edges in Hz, as in bandpass = [0.5, 40].")
        return given

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.beats and self.rr:
            raise ValueError("`beats` cuts a signal and `rr` replaces it by its intervals. Choose one.")
        if self.kind != "window" and (self.step or self.context):
            raise ValueError("`step` and `context` belong to windows. Set `seconds`, without `beats`.")
        if self.kind != "record" and self.length:
            raise ValueError("`length` belongs to whole records. Windows and beats take `seconds`.")
        if self.before and not self.beats:
            raise ValueError("`before` belongs to heart beats. Set beats = true, or leave it out.")
        if self.before >= self.span:
            raise ValueError("`before` must be less than `seconds`, the length of a beat.")
        if self.bandpass and self.highpass:
            raise ValueError("`bandpass` has its own lower edge. Leave out `highpass`.")
        if self.bandpass and self.bandpass[0] >= self.bandpass[1]:
            raise ValueError("`bandpass` takes the lower edge first, as in bandpass = [0.5, 40].")
        return self

    @property
    def kind(self) -> SegmentType:
        return "beat" if self.beats else "window" if self.seconds else "record"

    @property
    def span(self) -> float:
        """Seconds of a window without its context, or of a padded beat."""
        return self.seconds or 1.0

    @property
    def usual_step(self) -> float:
        """Seconds from one segment to the next. For beats it is that of a resting heart."""
        return 0.8 if self.beats else self.step or self.span

    @property
    def rr_rate(self) -> float:
        """Hz of the RR series."""
        return self.resample or 4.0

    @property
    def bridged(self) -> float:
        """Seconds of the longest gap that is filled by interpolation."""
        if self.max_gap is not None:
            return self.max_gap
        return 5.0 if self.rr else 0.05
