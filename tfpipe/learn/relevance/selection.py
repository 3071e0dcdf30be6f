"""Keeping the most relevant points, bands or instants."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, InstanceOf

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Folding, Training
from tfpipe.core.errors import InputError
from tfpipe.core.registry import Choice
from tfpipe.core.settings import Settings, one_of
from tfpipe.learn.reduce.scatter import band_correlations
from tfpipe.learn.relevance.measures import MEASURES, relevance_maps


class SelectionKeys(Settings):
    """The keys that every measure has."""

    relevance: Annotated[str, one_of("none", MEASURES)] = "none"
    keep: float = Field(default=1.0, gt=0, le=1)
    threshold: float | None = Field(default=None, ge=0)
    select: Literal["points", "bands", "instants"] | None = None
    prune: float | None = Field(default=None, gt=0, lt=1)

    @property
    def keeps_all(self) -> bool:
        return self.keep == 1 and self.threshold is None and self.prune is None


class Selection(SelectionKeys):
    options: InstanceOf[Settings] = Settings()

    @classmethod
    def of(cls, **keys: Any) -> Self:
        """From a method's keys. Those that the measure does not use are passed over."""
        common = SelectionKeys.among(keys)
        if common.relevance == "none":
            return cls(**dict(common))
        return cls(**dict(common), options=MEASURES.choose(common.relevance, keys).options)

    @property
    def measure(self) -> Choice:
        return Choice(self.relevance, self.options)


def choose(relevance: Array, selection: Selection, correlations: Array | None = None) -> Array:
    """What to keep of a map (channel, frequency, time), as a mask that broadcasts to it.

    Bands and instants count by their mean relevance. Ties go to the earlier one. Pruning needs the
    `correlations` (channel, frequency, frequency) between bands.
    """
    over = {"bands": (2,), "instants": (0, 1)}.get(selection.select or "points")
    scores = relevance.mean(axis=over, keepdims=True, dtype=float) if over else relevance
    flat = scores.ravel()
    count = max(1, round(selection.keep * len(flat)))
    least = np.partition(flat, -count)[-count]
    mask = flat > least
    mask[np.flatnonzero(flat == least)[: count - np.count_nonzero(mask)]] = True
    if selection.threshold is not None:
        mask &= flat >= selection.threshold
        if not mask.any():
            raise InputError(
                f"no {selection.relevance} reaches the threshold {selection.threshold:g}; "
                f"the highest is {flat.max():.3g}. Lower `threshold`."
            )
    kept: Array = mask.reshape(scores.shape)
    if selection.prune is not None and correlations is not None:
        kept = kept & _distinct_bands(relevance.mean(axis=2), kept, correlations, selection.prune)[..., None]
    return kept


def _distinct_bands(relevance: Array, kept: Array, correlations: Array, limit: float) -> Array:
    """Going down each channel's ranking, drop the bands that correlate above `limit` with one that stays."""
    distinct = np.broadcast_to(kept.any(axis=2), relevance.shape).copy()
    for channel, stays in enumerate(distinct):
        ranking = np.argsort(-relevance[channel], kind="stable")
        for rank, band in enumerate(ranking):
            if stays[band]:
                later = ranking[rank + 1 :]
                stays[later] &= np.abs(correlations[channel, band, later]) <= limit
    return distinct


class Selector:
    """Chooses for several selections and training sets, from statistics that are gathered once."""

    def __init__(
        self, cubes: Cubes, folding: Folding, trainings: Sequence[Training], selections: Sequence[Selection]
    ) -> None:
        self.trainings = list(trainings)
        choosing = [selection for selection in selections if not selection.keeps_all]
        measures = list(dict.fromkeys(selection.measure for selection in choosing))
        self.maps = relevance_maps(cubes, folding, trainings, measures)
        pruning = any(selection.prune is not None for selection in choosing)
        self.correlations = band_correlations(cubes, folding, trainings) if pruning else None

    def mask(self, selection: Selection, training: Training) -> Array:
        if selection.keeps_all:
            return np.ones((1, 1, 1), bool)
        index = self.trainings.index(training)
        correlations = None if self.correlations is None else self.correlations[index]
        return choose(self.maps[selection.measure][index], selection, correlations)
