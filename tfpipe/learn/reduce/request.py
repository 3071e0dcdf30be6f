"""The requests that reducers take and the fits that they return, and what their engines share."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Generic, TypeVar

import numpy as np
from pydantic import BeforeValidator

from tfpipe.core.arrays import Array
from tfpipe.core.cubes import Cubes, Features, Shape, Training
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
    """The base of the reducers' options. An engine reads what to fit from these, never from a name."""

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

    def points(self, shape: Shape) -> Array:
        """The indices of the kept points in a flattened cube."""
        return np.flatnonzero(np.broadcast_to(self.mask, shape[1:]))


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
        exponent = float(np.clip(np.round(np.log2(size)), -120, 120)) if size else 0.0
        return cls(centre, 2.0**-exponent)

    def shift(self, block: Array, band_range: slice = slice(None), in_place: bool = False) -> Array:
        """A block (n, band, time) less the centre, times the gain."""
        shifted: Array = np.subtract(block, self.centre[band_range], out=block if in_place else None)
        shifted *= np.float32(self.gain)
        return shifted


def split_masks(
    masks: Sequence[Array], families: Sequence[Hashable]
) -> tuple[list[Array], list[list[int]], list[Array]]:
    """Split flat masks into pieces that several of them hold, and the rest of each.

    Returns the shared pieces (index arrays), the pieces that each mask holds, and each mask's rest. A
    family's base is what all its masks keep. It reuses the pieces of the largest base that it contains, so a
    sum over the top half of a ranking serves again for the top three quarters.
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
