"""A representation made ready for one signal length and sample rate."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.tfr.grid import Grid

Estimator = Callable[[Array], Array]
RATIO = "ratio to baseline"


@dataclass(frozen=True, eq=False)
class Plan:
    """`frequency` (F,) is in Hz and `time` (T,) in seconds. A plan may be shared between threads.

    `compute` takes one finite float64 signal (samples,) to (F, T). Signals go through it one at a time: the
    working memory stays in the processor's cache, and no result depends on the rest of its batch. Where the
    calls cost more than the arithmetic, `stack` is above 1 and `compute` also takes that many at once.
    `names` (F,) says what each row is, where the rows are no frequencies. `fresh` says that `compute` returns
    a new array with a cube for each signal, which then need not be copied.
    """

    frequency: Array
    time: Array
    units: str
    samples: int
    compute: Estimator
    stack: int = 1
    names: tuple[str, ...] = ()
    fresh: bool = False

    def __post_init__(self) -> None:
        self.frequency.flags.writeable = self.time.flags.writeable = False

    def __call__(self, signal: ArrayLike) -> Array:
        """Transform (..., samples) to float32 (..., F, T)."""
        signals = as_signals(signal)
        if signals.shape[-1] != self.samples:
            raise InputError(
                f"The signal has {signals.shape[-1]} samples, but the plan is for {self.samples}. "
                "Make a plan for this length."
            )
        rows = signals.reshape(-1, self.samples)
        shape = len(self.frequency), len(self.time)
        if self.fresh and 0 < len(rows) <= self.stack:
            cube = np.asarray(self._transform_stack(rows, 0, signals.shape), np.float32)
        else:
            cube = np.empty((len(rows), *shape), np.float32)
            for start in range(0, len(rows), self.stack):
                cube[start : start + self.stack] = self._transform_stack(rows, start, signals.shape)
        return cube.reshape(*signals.shape[:-1], *shape)

    def _transform_stack(self, rows: Array, start: int, shape: tuple[int, ...]) -> Array:
        """Transform the stack that begins at `start`. `shape` is that of the input, for the error."""
        signals = np.array(rows[start : start + self.stack], np.float64, order="C")
        if not np.isfinite(signals).all():
            first = np.unravel_index(start * self.samples + np.argmin(np.isfinite(signals)), shape)
            raise InputError(
                f"The signal holds NaN or infinite values, the first at [{', '.join(map(str, first))}]. "
                "Fill the gaps, or cut them out."
            )
        return self.compute(signals if self.stack > 1 else signals[0])


def event_related(plan: Plan, quantity: str, before: float, baseline: tuple[float, float] | None) -> Plan:
    """For epochs that start `before` their event, from which time is then counted.

    Power is divided by its mean over the `baseline`, and a waveform has that mean subtracted. Cubes with one
    time cell, and other quantities, stay as they are.
    """
    time = plan.time - before
    is_waveform = quantity == "amplitude" and not plan.frequency.any()
    if not baseline or len(time) == 1 or not (quantity == "power" or is_waveform):
        return replace(plan, time=time)
    inside = (time >= baseline[0]) & (time <= baseline[1])
    if not inside.any():
        raise InputError(
            "none of its instants lies in the `baseline`. Raise `times`, or lengthen the baseline."
        )

    def compute(signal: Array) -> Array:
        values = plan.compute(signal)
        if is_waveform:
            return np.asarray(values - values[..., inside].mean(axis=-1, keepdims=True))
        reference = np.abs(values[..., inside]).mean(axis=-1, keepdims=True)
        return np.asarray(values / np.where(reference > 0, reference, np.inf))

    return replace(plan, time=time, compute=compute, units=plan.units if is_waveform else RATIO)


def as_signals(signal: ArrayLike) -> Array:
    """The input as a real array (..., samples); masked values become NaN."""
    try:
        signals = np.asarray(signal)
    except ValueError:
        raise InputError("The signals differ in length. Cut them to one length.") from None
    if signals.dtype.kind not in "biuf":
        raise InputError(f"The signal must hold real numbers, not {signals.dtype}. Convert it first.")
    if signals.ndim == 0 or signals.shape[-1] == 0:
        raise InputError("The signal has no samples. Give an array with time along its last axis.")
    return np.where(np.ma.getmask(signal), np.nan, signals) if np.ma.is_masked(signal) else signals


def density_plan(grid: Grid, estimate: Estimator, stack: int = 1) -> Plan:
    """The plan of a one-sided power density, in unit^2/Hz.

    `estimate` gets a float64 signal of zero mean and unit variance, so that neither an offset nor the unit
    reaches float32 arithmetic. It returns a new array (F, T) of power per cycle per sample.
    """

    def compute(signal: Array) -> Array:
        centred = signal - signal[..., :1]  # exactly zero for a flat signal, unlike subtracting the mean
        centred -= centred.mean(axis=-1, keepdims=True)
        variance = np.vecdot(centred, centred)[..., None] / grid.samples
        if not variance.any():
            return np.zeros((len(grid.frequency), grid.times), np.float32)
        density = estimate(centred / np.sqrt(np.where(variance > 0, variance, 1)))
        density *= (variance[..., None] / grid.sample_rate).astype(density.dtype)
        return density

    return Plan(grid.frequency, grid.time, "unit^2/Hz", grid.samples, compute, stack)


def named_plan(
    names: Collection[str], units: str, samples: int, sample_rate: float, compute: Estimator, stack: int = 1
) -> Plan:
    """The plan of a kind that has a named row for each statistic of the whole signal, and one time cell."""
    rows = np.arange(len(names), dtype=float)
    middle = np.array([(samples - 1) / 2 / sample_rate])
    return Plan(rows, middle, units, samples, compute, stack=stack, names=tuple(names))


def row_unit(rows: str, frequency: ArrayLike) -> str:
    """Of the axis called frequency: "Hz", or "1" where it only numbers coefficients, or holds a waveform."""
    return "Hz" if rows != "coefficient" and np.any(frequency) else "1"
