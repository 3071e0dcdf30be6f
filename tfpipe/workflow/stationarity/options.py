"""The [stationarity] table of a study."""

from typing import Annotated, Literal, get_args

from pydantic import Field

from tfpipe.core.settings import Listed, Settings
from tfpipe.learn.relevance.measures import Weighting


class StationaritySettings(Settings):
    representation: str | None = None
    weighting: Annotated[tuple[Weighting, ...], Listed] = Field(get_args(Weighting), min_length=1)
    window_seconds: float | None = Field(None, gt=0)
    surrogates: int = Field(99, ge=2)
    alpha: float = Field(0.05, gt=0, lt=1)
    per_class: int | None = Field(None, ge=2)
    seed: int = Field(0, ge=0)
    export: Annotated[tuple[Literal["signals", "representations"], ...], Listed] = ("signals",)
