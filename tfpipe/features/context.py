"""A segment in its context: beside its recording's baseline, its neighbours and its person.

An ectopic beat is odd in every patient, though in each in another way.

Nothing here sees a label or learns, and no feature follows from a recording's length or name.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveInt, field_validator

from tfpipe.core.arrays import Array
from tfpipe.core.errors import suggestion
from tfpipe.core.sampling import evenly
from tfpipe.core.settings import Listed, Settings
from tfpipe.features.covariance import of_eigenvalues
from tfpipe.features.heart.beats import CycleStretch, beat_intervals, cycle_lengths

MOST_PIECES, SMALLEST_PIECE = 12, 5
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Deviation:
    """For features (n, feature, channel) that come in parts of these `widths`.

    Each part counts as a whole, and in pieces: stretches of a waveform, or groups of bands.
    """

    widths: Sequence[int]

    @cached_property
    def _means(self) -> Array:
        """The matrix (piece, feature) that averages over each piece."""
        rows = []
        for end, width in zip(np.cumsum(self.widths), self.widths, strict=True):
            for count in sorted({1, min(MOST_PIECES, max(1, width // SMALLEST_PIECE))}):
                for piece in np.array_split(np.arange(end - width, end), count):
                    rows.append(np.isin(np.arange(sum(self.widths)), piece) / len(piece))
        return np.array(rows, np.float32)

    @property
    def size(self) -> int:
        """The number of values for each channel."""
        return 4 * len(self._means)

    def _mean(self, values: Array) -> Array:
        return np.asarray(np.tensordot(self._means, values, (1, 1)).swapaxes(0, 1), float)

    def distances(self, values: Array, baseline: Array) -> Array:
        """(n, piece, channel): the log of the root mean square difference."""
        return np.log(self._mean(np.square(values - baseline)) + _TINY) / 2

    def __call__(self, values: Array, baseline: Array, usual: Array) -> Array:
        """(n, 4 pieces, channel), given the `usual` distances. None depends on the signal's unit.

        They are the distance over the usual one, and over the baseline's own spread; one less the
        correlation with the baseline; and the ratio of the two spreads. All are logarithms.
        """
        differences, level = values - baseline, self._mean(baseline[None])
        shift, squares = self._mean(differences), self._mean(np.square(differences))
        own = (
            np.maximum(self._mean(np.square(baseline[None], dtype=float)) - level**2, 1e-6 * level**2) + _TINY
        )
        shared = own + self._mean(differences * baseline) - shift * level
        spread = np.maximum(squares - shift**2 + 2 * shared - own, 1e-4 * own)  # well above rounding
        likeness = np.clip(shared / np.sqrt(spread * own), -1, 1)
        distance = np.log(squares + _TINY) / 2
        ratios = [
            distance - usual,
            distance - np.log(own) / 2,
            np.log(1.001 - likeness),
            np.log(spread / own) / 2,
        ]
        return np.asarray(np.clip(np.concatenate(ratios, axis=1), -7, 7), np.float32)


Baseline = Literal["record", "subject", "none"]
CONTEXTS = ("segment", "relative", "baseline", "deviation", "nearby", "intervals")
BASELINE_SEGMENTS = 255
"""A longer recording's baseline is taken from this many segments, evenly spread."""
BLOCK_VALUES, BLOCK_SEGMENTS = 2**22, 256
"""The most that is read or made at once."""


class ContextKeys(Settings):
    context: str = "segment"
    reach: Annotated[tuple[PositiveInt, ...], Listed] = Field((5,), min_length=1)
    across_channels: bool = False
    per_cycle: bool = False

    @field_validator("context")
    @classmethod
    def _known_parts(cls, context: str) -> str:
        parts = context.lower().replace(" ", "").split("+")
        for part in parts:
            if part not in CONTEXTS:
                raise ValueError(f"'{part}' is unknown. {suggestion(part, CONTEXTS)}")
        return "+".join(part for part in CONTEXTS if part in parts)

    @property
    def contexts(self) -> list[str]:
        return self.context.split("+")

    @property
    def is_alone(self) -> bool:
        """Whether a segment's features follow from that segment alone."""
        return self.context == "segment" and not self.per_cycle

    @property
    def needs_baseline(self) -> bool:
        return bool({"relative", "baseline", "deviation"} & set(self.contexts))


class RecordFeatures(NamedTuple):
    """One recording's segments, at rising `starts` in seconds. `read` gives (n, d) at rising places."""

    starts: Array
    read: Callable[[Array], Array]


class BaselineFeatures(NamedTuple):
    """A baseline: the usual `features` (d,), and the segments' usual `distances` from them."""

    features: Array
    distances: Array
    records: int


def neighbours(starts: Array, at: Array, seconds: float) -> tuple[Array, Array]:
    """For each time `at`, the first and the end of those rising `starts` that lie within `seconds` of it."""
    return np.searchsorted(starts, at - seconds), np.searchsorted(starts, at + seconds, side="right")


@dataclass(frozen=True, eq=False)
class Context:
    """From the flat features of recordings to the cubes (n, channel, frequency, time) that a reducer gets."""

    keys: ContextKeys
    width: int
    """Of one segment's own features."""
    plane: tuple[int, int] | None
    """The last two axes of cubes and matrices. Pooled features have none, and become bands of one instant."""
    by_channel: Array
    """(feature, channel): where the features lie that every channel has."""
    deviation: Deviation
    stretch: CycleStretch
    matrices: bool
    step: float
    """The usual seconds from one segment to the next."""

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        one = RecordFeatures(np.zeros(1), lambda _: self._typical())
        _, channels, bands, times = next(self.blocks(one, self.baseline([one]), np.zeros(1, int)))[1].shape
        return channels, bands, times

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _typical(self) -> Array:
        if self.matrices and self.plane:
            return np.resize(np.eye(self.plane[0], dtype=np.float32), (1, self.width))
        return np.ones((1, self.width), np.float32)

    @property
    def _baseline_segments(self) -> int:
        return max(15, min(BASELINE_SEGMENTS, 2 * BLOCK_VALUES // self.width))

    def _own_share(self, record: RecordFeatures, usual: BaselineFeatures | None) -> Array | None:
        """(n, d): how far each segment of a short record has drawn its subject's baseline towards itself.

        Left in, it would bring a short record nearer to the baseline than a long one, and so tell its length.
        """
        count = len(record.starts)
        if not (usual and usual.records > 1 and 1 < count <= self._baseline_segments) or self.matrices:
            return None
        values = record.read(np.arange(count))
        ordered = np.sort(values, axis=0)
        middles = (
            np.where(values > ordered[n], ordered[n], ordered[n + 1])
            for n in (count // 2 - 1, (count - 1) // 2)
        )
        return np.asarray((_median(values) - sum(middles) / 2) / usual.records)

    def baseline(self, records: Sequence[RecordFeatures]) -> BaselineFeatures | None:
        """The mean over `records` of each one's median, so that a long one counts as a short one does.

        Matrices take means throughout, which keeps them positive definite.
        """
        if not self.keys.needs_baseline:
            return None
        features, distances = np.zeros(self.width), np.zeros(())
        for record in map(self._in_cycles, records):
            values = record.read(evenly(len(record.starts), self._baseline_segments))
            own = values.mean(axis=0) if self.matrices else _median(values)
            features += own
            if "deviation" in self.keys.contexts:
                found = self.deviation.distances(values.take(self.by_channel, axis=1), own[self.by_channel])
                distances = distances + _median(found)
        return BaselineFeatures(
            (features / len(records)).astype(np.float32), distances / len(records), len(records)
        )

    def blocks(
        self, record: RecordFeatures, usual: BaselineFeatures | None, wanted: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Yield some of the rising places `wanted` and their cubes, until all are done."""
        contexts, starts, record = self.keys.contexts, record.starts, self._in_cycles(record)
        timing = beat_intervals(starts) if "intervals" in contexts else None
        reaches = [(steps + 0.5) * self.step for steps in self.keys.reach] if "nearby" in contexts else []
        size = int(np.clip(BLOCK_VALUES // (self.width * (len(contexts) + len(reaches))), 1, BLOCK_SEGMENTS))
        if reaches:
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted // size)) + 1)
        else:
            runs = np.split(wanted, np.arange(size, len(wanted), size))
        share = self._own_share(record, usual) if "relative" in contexts else None
        for places in runs:
            own, means = _with_neighbours(record, places, reaches)
            parts, others = [own] if "segment" in contexts else [], []
            if usual and "deviation" in contexts:
                found = self.deviation(
                    own.take(self.by_channel, axis=1), usual.features[self.by_channel], usual.distances
                )
                others.append(_extremes(found) if self.keys.across_channels else found.reshape(len(own), -1))
            if usual and "relative" in contexts:
                own, *means = (self._relative(values, usual.features) for values in (own, *means))
                parts.append(own if share is None else own + share[places])
            if usual and "baseline" in contexts:
                parts.append(np.broadcast_to(usual.features, own.shape))
            yield (
                places,
                self.arranged([*parts, *means], others + ([] if timing is None else [timing[places]])),
            )

    def arranged(self, parts: Sequence[Array], others: Sequence[Array] = ()) -> Array:
        """Flat parts (n, d) side by side, as cubes. In a plane, the `others` repeat to fill more channels."""
        parts = [self._across_channels(part) for part in parts] if self.keys.across_channels else list(parts)
        for values in others:
            points = math.prod(self.plane or ())
            parts.append(values[:, np.arange(-(-values.shape[1] // points) * points) % values.shape[1]])
        flat = parts[0] if len(parts) == 1 else np.hstack(parts)
        return flat.reshape(len(flat), -1, *self.plane) if self.plane else flat[:, None, :, None]

    def _in_cycles(self, record: RecordFeatures) -> RecordFeatures:
        if not self.keys.per_cycle:
            return record
        cycles = cycle_lengths(record.starts, self.step)
        return record._replace(read=lambda places: self.stretch(record.read(places), cycles[places]))

    def _relative(self, values: Array, baseline: Array) -> Array:
        """The difference; or matrices whitened, so that the baseline becomes the identity."""
        if not (self.matrices and self.plane):
            return np.asarray(values - baseline)
        whitening = of_eigenvalues(lambda sizes: sizes**-0.5, baseline.reshape(-1, *self.plane).astype(float))
        whitened = whitening @ values.reshape(len(values), -1, *self.plane) @ whitening
        return np.asarray(whitened.reshape(values.shape), np.float32)

    def _across_channels(self, values: Array) -> Array:
        extremes = _extremes(values.take(self.by_channel, axis=1))
        if self.by_channel.size == self.width:
            return extremes
        return np.hstack([extremes, np.delete(values, self.by_channel.ravel(), axis=1)])


def _extremes(values: Array) -> Array:
    """The lowest, the median and the highest over the channels of (n, feature, channel), which it sorts."""
    values.sort()
    return extreme_ranks(values)


def extreme_ranks(ordered: Array) -> Array:
    """The first, the middle and the last along the channels of (n, feature, channel), side by side."""
    return np.hstack(
        [ordered[..., rank] for rank in sorted({0, ordered.shape[2] // 2, ordered.shape[2] - 1})]
    )


def _median(values: Array) -> Array:
    """Along the first axis. Sorting is several times quicker than NumPy's median."""
    ordered = np.moveaxis(values, 0, -1).copy()
    ordered.sort()
    return np.asarray((ordered[..., len(values) // 2] + ordered[..., (len(values) - 1) // 2]) / 2)


def _with_neighbours(
    record: RecordFeatures, places: Array, reaches: list[float]
) -> tuple[Array, list[Array]]:
    """The features at `places`, and their means within each of `reaches` seconds."""
    if not reaches:
        return record.read(places), []
    starts = record.starts
    first, end = neighbours(starts, starts[places[[0, -1]]], max(reaches))
    around = np.arange(first[0], end[1])
    values = record.read(around)
    return values[places - first[0]], [
        _averaging(starts[around], starts[places], reach) @ values for reach in reaches
    ]


def _averaging(starts: Array, at: Array, seconds: float) -> Array:
    """The matrix (at, start) that takes the mean of the segments within `seconds`."""
    near = (np.abs(at[:, None] - starts) <= seconds).astype(np.float32)
    return np.asarray(near / near.sum(axis=1, keepdims=True))
