"""The [segments] table of a study."""

import operator
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from tfpipe.core.settings import Settings

SegmentType = Literal["record", "window", "beat", "epoch"]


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
    # Stores know their settings by a digest, so later keys appear in it only where they are set.
    montage: Literal["average", "bipolar"] | tuple[str, ...] | None = Field(None, exclude_if=operator.not_)
    epochs: bool = Field(False, exclude_if=operator.not_)
    baseline: tuple[float, float] | None = Field(None, exclude_if=operator.not_)

    @field_validator("montage", mode="before")
    @classmethod
    def _named_or_listed(cls, value: Any) -> Any:
        if isinstance(value, str) and value.lower() not in ("average", "bipolar"):
            raise ValueError(f'give "average", "bipolar", or a list such as ["Fp1-F7"], not "{value}".')
        if isinstance(value, list | tuple) and not (value and len(set(map(str, value))) == len(value)):
            raise ValueError("list each derivation once.")
        return value.lower() if isinstance(value, str) else value

    @field_validator("notch", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]

    @field_validator("bandpass", mode="before")
    @classmethod
    def _two_edges(cls, value: Any) -> Any:
        if value is not None and not (isinstance(value, list | tuple) and len(value) == 2):
            raise ValueError("give its two edges in Hz, as in bandpass = [0.5, 40].")
        return value

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.beats and self.rr:
            raise ValueError("`beats` cuts a signal and `rr` replaces it by its intervals. Choose one.")
        if self.montage and self.rr:
            raise ValueError("an RR series has no `montage`. Leave it out.")
        if self.kind != "window" and (self.step or self.context):
            raise ValueError(
                "`step` and `context` belong to windows. Set `seconds`, without `beats` or `epochs`."
            )
        if self.kind != "record" and self.length:
            raise ValueError("`length` belongs to whole records. Windows and beats take `seconds`.")
        if self.epochs and (self.beats or not self.seconds):
            raise ValueError("`epochs` need their length as `seconds`, and go without `beats`.")
        if self.before and not (self.beats or self.epochs):
            raise ValueError(
                "`before` belongs to heart beats and epochs. Set one of them true, or leave it out."
            )
        if self.baseline and not (
            self.epochs and -self.before <= self.baseline[0] < self.baseline[1] <= self.span - self.before
        ):
            raise ValueError(
                "`baseline` is a part of an epoch, in seconds from its event, as in baseline = [-0.5, 0]. "
                "It needs epochs = true, and a `before` that takes it in."
            )
        if self.before >= self.span:
            raise ValueError("`before` must be less than `seconds`, the length of a segment.")
        if self.bandpass and self.highpass:
            raise ValueError("`bandpass` has its own lower edge. Leave out `highpass`.")
        if self.bandpass and self.bandpass[0] >= self.bandpass[1]:
            raise ValueError("`bandpass` takes the lower edge first, as in bandpass = [0.5, 40].")
        return self

    @property
    def kind(self) -> SegmentType:
        if self.beats:
            return "beat"
        if self.epochs:
            return "epoch"
        return "window" if self.seconds else "record"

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
