"""What is asked of a reducer, and what it hands back."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Generic, TypeVar

import numpy as np
from pydantic import BeforeValidator

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Features, Training
from tfpipe.core.settings import Settings


def _count_or_share(value: Any) -> Any:
    if isinstance(value, int | float | np.number):
        if 0 < value < 1:
            return float(value)
        if value >= 1 and value == int(value):
            return int(value)
    raise ValueError(f"{value!r} is neither a count, such as 28, nor a share below 1, such as 0.95.")


Components = Annotated[int | float, BeforeValidator(_count_or_share)]


class Reduction(Settings):
    """The base of the reducers' options. An engine asks them, not their names, what is to be fitted."""

    supervised: ClassVar[bool] = False
    """Whether its search for directions follows the classes, as that of PLS does."""


class ComponentOptions(Reduction):
    components: Components = 0.95


R = TypeVar("R", bound=Reduction)


@dataclass(frozen=True)
class Request(Generic[R]):
    """Fit `reductions` to what `mask` keeps of one training set."""

    training: Training
    mask: Array
    """bool, broadcasts to (channel, frequency, time)."""
    reductions: Sequence[R]
    family: Hashable = None
    """Requests of one family have similar masks, and share the work on what all of them keep."""


@dataclass(frozen=True)
class Fit:
    """One projection with the most components that were asked for, and each reduction's columns of it."""

    features: Features
    columns: dict[Any, Array]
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

    def shift(self, block: Array, band_range: slice = slice(None), in_place: bool = False) -> Array:
        shifted: Array = np.subtract(block, self.centre[band_range], out=block if in_place else None)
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
