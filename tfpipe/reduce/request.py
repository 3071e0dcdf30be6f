"""What is asked of a reducer, and what it hands back."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from tfpipe.arrays import Array
from tfpipe.cubes import Cubes, Features, Training
from tfpipe.settings import Settings


def _count_or_share(value: Any) -> Any:
    if isinstance(value, int | float | np.number):
        if 0 < value < 1:
            return float(value)
        if value >= 1 and value == int(value):
            return int(value)
    raise ValueError(f"{value!r} is neither a count, such as 28, nor a share below 1, such as 0.95.")


Components = Annotated[int | float, BeforeValidator(_count_or_share)]


class Reduction(Settings):
    reducer: str = "pca"
    components: Components = 0.95
    time_components: Components | None = None
    pls_target: Literal["matrices", "means"] = "matrices"
    basis: Literal["cosine", "polynomial"] = "cosine"
    truncation: float = Field(default=0.005, gt=0, lt=1)


@dataclass(frozen=True)
class Request:
    """Fit `reductions` to what `mask` keeps of one training set."""

    training: Training
    mask: Array
    """bool, broadcasts to (channel, frequency, time)."""
    reductions: Sequence[Reduction]
    family: Hashable = None
    """Requests of one family have similar masks, and share the work on what all of them keep."""


@dataclass(frozen=True)
class Fit:
    """One projection with the most components that were asked for, and each reduction's columns of it."""

    features: Features
    columns: dict[Reduction, Array]
    width: int


@dataclass(frozen=True)
class Origin:
    """A point near the data and a factor, which keep sums of float32 products accurate in any unit.

    Both cancel out of every result.
    """

    centre: Array
    gain: float

    @classmethod
    def near(cls, cubes: Cubes) -> "Origin":
        sample = cubes.sample()
        centre = np.sort(sample, axis=0)[len(sample) // 2]
        size = float(np.median(np.abs(sample - centre).max(axis=(1, 2)))) or float(np.abs(centre).max())
        return cls(centre, 2.0 ** -float(np.clip(np.round(np.log2(size)), -120, 120)) if size else 1.0)

    def shift(self, block: Array, rows: slice = slice(None)) -> Array:
        shifted: Array = block - self.centre[rows]
        shifted *= np.float32(self.gain)
        return shifted


def share_out(
    masks: Sequence[Array], families: Sequence[Hashable]
) -> tuple[list[Array], list[list[int]], list[Array]]:
    """Split flat masks into pieces that several of them hold, and the rest of each.

    Returns the shared pieces (index arrays), the pieces that each mask holds, and each mask's rest. What a
    whole family keeps is shared, and builds on the largest such base within it: a sum over the ranking's
    first half serves again for its first three quarters.
    """
    bases: dict[Hashable, Array] = {}
    for mask, family in zip(masks, families, strict=True):
        bases[family] = bases[family] & mask if family in bases else mask
    pieces: list[Array] = []
    held: dict[Hashable, list[int]] = {}
    for family, base in sorted(bases.items(), key=lambda item: np.count_nonzero(item[1])):
        within = [other for other in held if not (bases[other] & ~base).any()]
        held[family] = list(held[within[-1]]) if within else []
        added = np.flatnonzero(base & ~bases[within[-1]] if within else base)
        if len(added):
            held[family].append(len(pieces))
            pieces.append(added)
    rests = [np.flatnonzero(mask & ~bases[family]) for mask, family in zip(masks, families, strict=True)]
    return pieces, [held[family] for family in families], rests
