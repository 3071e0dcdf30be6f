"""What some fitted methods use in some segments, whether those are a held-out fold's or a new recording's."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfpipe.core.arrays import Array
from tfpipe.evaluation.explain.atlas import Atlas, Places
from tfpipe.evaluation.explain.shapley import credits_of, laid_over_time, timed_source
from tfpipe.features.context import Context
from tfpipe.features.reference import Reference
from tfpipe.learn.decide.decision import log_odds
from tfpipe.model.model import Member
from tfpipe.study.inputs import MethodInput


@dataclass(frozen=True, kw_only=True)
class Explainer:
    members: Sequence[tuple[Member, float]]
    """Those that see the same inputs, each with its weight."""
    classes: int
    sources: Mapping[str, MethodInput]
    kinds: Mapping[str, str]
    """Of each representation."""
    context: Context
    typical: Reference
    atlas: Atlas

    @property
    def timed_source(self) -> str | None:
        """The representation whose `levels` tell when in a segment the evidence arose."""
        return timed_source(self.sources, self.kinds)

    def _log_odds(self, cubes: Array) -> Array:
        weighted = (weight * log_odds(member.scores(cubes, self.classes)) for member, weight in self.members)
        return np.asarray(sum(weighted))

    def credits(
        self, blocks: Iterable[Array], labels: Array, levels: Array | None, random: np.random.Generator
    ) -> pd.DataFrame:
        """A row for each cube of `blocks`, whose context is by channel, for its class among `labels`.

        `levels` are of the segments' `timed_source`, if there is one.
        """
        origins = Places(self.sources, self.kinds, self.context, self.atlas)
        tables = []
        done = 0
        for cubes in blocks:
            its_labels = labels[done : done + len(cubes)]
            tables.append(
                credits_of(
                    self._log_odds, cubes, its_labels, self.typical["centre"], origins, self.atlas, random
                )
            )
            done += len(cubes)
        credits = pd.concat(tables, ignore_index=True).fillna(0)
        if levels is None:
            return credits
        departures = np.broadcast_to(levels - self.typical["levels"], (len(labels), *levels.shape[1:]))
        return laid_over_time(credits, departures, labels, self.atlas)
