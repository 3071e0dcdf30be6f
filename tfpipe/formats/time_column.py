"""The sample rate and the breaks of a recording, from a column of times.

A wireless device stamps packets of samples as they arrive. Its samples are evenly spaced, but each stamp lags
by a varying time. After a late packet the lag falls back; after a lost packet it stays higher.
"""

import math
import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError
from tfpipe.formats.channels import Channel
from tfpipe.formats.clocks import past_midnight, unit_since_1970
from tfpipe.formats.recording import FrameRange, Recording
from tfpipe.formats.remarks import note, revise, warn
from tfpipe.io.dialect import name_and_unit, seconds_per_unit

LONGEST_PACKET = 1.5  # seconds
FEWEST_COUNTED = 16
USUAL_RATES = (25, 32, 50, 64, 100, 125, 128, 130, 200, 220, 250, 256, 300, 360, 400, 500, 512,
               1000, 1024, 2000, 2048)  # fmt: skip
_TIME = re.compile(
    r"(elapsed[ _]?)?(t|times?|time[ _]?stamps?|date[ _]?time|zeit|temps|tiempo|tempo|s|secs?|seconds|ms)"
    r"([ _/]+(in[ _])?(s|secs?|seconds|ms|msec|us|min))?"
)
_COUNTER = re.compile(r"(samples?|index|idx|frame|row|n|no|nr|unnamed: 0)?[ _]?(#|no|nr|number|index)?")


def packet_starts(times: Array, unit: float | None, stated: float | None) -> Array | None:
    """The first sample of each packet; None if each of `times` (n,), in `unit` seconds, stamps one sample."""
    steps = np.diff(times)
    if np.mean(steps == 0) >= 0.25:
        return np.asarray(np.r_[0, np.flatnonzero(steps) + 1])
    is_gap = steps > 2.5 * np.median(steps[steps > 0])
    gaps = steps[is_gap]
    within = steps[~is_gap]
    if len(gaps) < 3:
        return None
    unit = unit or (1.0 if steps.mean() < 0.2 else 1e-3)
    if len(gaps) * np.median(gaps) > within.sum() and np.median(gaps) * unit <= LONGEST_PACKET:
        is_lossy = stated and abs(within.mean() * unit * stated - 1) < 0.02
        return None if is_lossy else np.asarray(np.r_[0, np.flatnonzero(is_gap) + 1])
    return np.arange(len(times)) if within.std() > 0.3 * within.mean() else None


class PacketFit(NamedTuple):
    """A straight line through the stamps of packets. Times are in the stamps' unit."""

    step: float  # from one sample to the next
    uncertainty: float  # of `step`, as a fraction of it
    gap: float  # from one packet to the next
    firsts: list[int]  # the first sample of each run
    lost: list[float]  # the time lost before each run
    stray: float  # the range of the lag within a run


def fit_packets(stamps: Array, firsts: Array) -> PacketFit:
    """From the `stamps` of three packets or more, and the numbers of their first samples."""
    stamps, firsts = stamps[1:], firsts[1:]  # the first packet may be a part of one
    reach = int(np.clip(len(stamps) // 10, 1, 50))
    step = float(np.median((stamps[reach:] - stamps[:-reach]) / (firsts[reach:] - firsts[:-reach])))
    gap = float(np.median(np.diff(stamps)))
    lag = stamps - step * firsts
    least = np.minimum.accumulate(lag[::-1])[::-1]
    loss = max(0.75 * gap, 8 * float(np.median(np.abs(np.diff(lag)))), 2.5 * step)
    losses = np.flatnonzero(np.diff(least) > loss) + 1
    runs = [slice(*ends) for ends in pairwise([0, *losses.tolist(), len(stamps)])]
    counts = np.concatenate([firsts[run] - firsts[run].mean() for run in runs])
    if counts.any():
        centred = np.concatenate([stamps[run] - stamps[run].mean() for run in runs])
        step = float(counts @ centred / (counts @ counts))  # least squares, with an intercept for each run
    lag = stamps - step * firsts
    stray = max(float(np.ptp(lag[run])) for run in runs)
    span = max(float(np.ptp(stamps[run])) for run in runs) or gap
    lost = np.maximum.accumulate([lag[run].min() - lag[runs[0]].min() for run in runs])
    return PacketFit(
        step=step,
        uncertainty=stray / span + 1e-9,
        gap=gap,
        firsts=[0, *firsts[losses].tolist()],
        lost=lost.tolist(),
        stray=stray,
    )


def is_time(heading: str) -> bool:
    return bool(_TIME.fullmatch(name_and_unit(heading)[0].lower()))


def is_clock(heading: str, values: Array, is_first: bool) -> bool:
    """Whether a column that starts with `values` counts time or samples, and so is no channel."""
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 2:
        return is_time(heading)
    if is_time(heading):
        return bool(np.mean(steps >= 0) > 0.9 and steps.any())
    if not (heading or is_first) or not _COUNTER.fullmatch(heading.lower()):
        return False
    return _rises_evenly(steps)


def _rises_evenly(steps: Array) -> bool:
    return bool(steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.35) > 0.95)


def counting_type(values: Array) -> str:
    """The type "clock" for a column that rises evenly, "counter" for one that counts and restarts, or ""."""
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < FEWEST_COUNTED:
        return ""
    if _rises_evenly(steps):
        return "clock"
    if steps.min() >= 0 and steps.any() and unit_since_1970(float(np.nanmin(values))):
        return "clock"
    return "counter" if np.mean(steps == 1) > 0.85 and np.mean((steps == 1) | (steps < -2)) > 0.98 else ""


def with_clocks_marked(recording: Recording) -> list[Channel]:
    """The channels, with the type "clock" or "counter" for those whose values count, whatever their names."""
    channels = list(recording.channels)
    if len(channels) > 1 and recording.frames:
        head = recording.read(range(len(channels)), 0, min(recording.frames, 1000))
        for index, values in enumerate(head):
            if not channels[index].type:
                channels[index] = channels[index]._replace(type=counting_type(values))
    return channels


class Clock(NamedTuple):
    """`rate` is in Hz. `first` is the first time in seconds, if the column's unit is known."""

    rate: float | None
    runs: list[FrameRange]
    first: float | None = None


def read_clock(heading: str, times: Array, stated: float | None) -> Clock:
    """The rate and the runs that `times` (n,) imply. `stated` is the file's or the study's rate in Hz."""
    known = np.flatnonzero(np.isfinite(times))
    if len(times) < 3 or not len(known):
        return Clock(stated, [FrameRange(0, len(times), 0.0)])
    unit = seconds_per_unit(heading) or unit_since_1970(float(times[known[0]]))
    if unit == 1:
        times = times.copy()
        times[known] = past_midnight(times[known])
    if 2 <= len(known) < len(times):
        line = np.median(np.diff(times[known]) / np.diff(known)) * np.arange(len(times))
        times = line + np.interp(np.arange(len(times)), known, (times - line)[known])
    steps = np.diff(times)
    if not (steps >= 0).all():
        raise InputError(
            f"Its time column is blank or goes backwards at sample {np.argmin(steps >= 0) + 2}. "
            "Correct it, or split the file there."
        )
    firsts = packet_starts(times, unit, stated)
    if firsts is None:
        return _stamped_one_by_one(times, unit, stated)
    revise("packets")
    if len(firsts) >= 3:
        return _stamped_in_packets(times, firsts, unit, stated)
    if not stated:
        raise InputError("Its time column is too coarse to give a rate. Set `sample_rate` (Hz) in [archive].")
    return Clock(stated, [FrameRange(0, len(times), 0.0)], unit and float(times[0]) * unit)


def _stamped_one_by_one(times: Array, unit: float | None, stated: float | None) -> Clock:
    steps = np.diff(times)
    longest = 2.5 * np.median(steps[steps > 0])
    pairs = list(pairwise([0, *(np.flatnonzero(steps > longest) + 1).tolist(), len(times)]))
    span = sum(float(times[last - 1] - times[first]) for first, last in pairs)
    step = span / (len(times) - len(pairs))
    jitter = max(float(np.ptp(times[first:last] - step * np.arange(last - first))) for first, last in pairs)
    if jitter > max(10 * step, longest):
        raise InputError("Its time column does not advance evenly. Resample the file to an even rate.")
    unit = unit or _unit(step, stated)
    rate = _roundest(1 / (step * unit), len(pairs) * jitter / span + 1e-9, stated) if unit else stated
    if (
        not unit
        and stated
        and step != 1
        and not any(math.isclose(step * stated, n, rel_tol=0.01) for n in (1, 1e6, 1e9))
    ):
        warn(
            f"Its time column advances by {step:.6g}, which in no usual unit fits the rate of {stated:g} Hz."
        )
    seconds = unit or 1 / (step * (stated or 1))
    runs = [
        FrameRange(first, last - first, float(times[first] - times[0]) * seconds) for first, last in pairs
    ]
    return Clock(rate, runs, unit and float(times[0]) * unit)


def _stamped_in_packets(times: Array, firsts: Array, unit: float | None, stated: float | None) -> Clock:
    fit = fit_packets(times[firsts] - times[0], firsts)
    unit = unit or _unit(fit.step, stated)
    rate = stated
    if unit:
        measured = 1 / (fit.step * unit)
        nearest = min(USUAL_RATES, key=lambda usual: abs(usual - measured))
        choices = [(stated or 0, 0.01), (nearest, 0.003)]  # a device's clock is not the computer's
        near = (
            choice for choice, slack in choices if abs(choice / measured - 1) <= max(slack, fit.uncertainty)
        )
        rate = next(near, _roundest(measured, fit.uncertainty, None))
    seconds = unit or 1 / (fit.step * (stated or 1))
    if rate:
        note(
            "Its time stamps are coarse, or those of packets. "
            f"The samples are taken to be evenly spaced, at {rate:g} Hz."
        )
        drift = abs(fit.step * seconds * rate - 1) * len(times) / rate
        if (stray := max(drift, fit.stray * seconds)) > 0.5 + 2 * fit.gap * seconds:
            warn(f"Its time stamps stray from that even rate by up to {stray:.3g} s, and so may its events.")
    edges = pairwise([*fit.firsts, len(times)])
    runs = [
        FrameRange(first, last - first, first / (rate or 1) + lost * seconds)
        for (first, last), lost in zip(edges, fit.lost, strict=True)
    ]
    return Clock(rate, runs, unit and float(times[0]) * unit)


def _unit(step: float, stated: float | None) -> float | None:
    """Seconds per unit of a column that does not say; None where only the study can tell."""
    if stated and math.isclose(step * stated, 1000, rel_tol=0.01):
        return 1e-3
    return 1.0 if step < 0.2 else None


def _roundest(rate: float, uncertainty: float, stated: float | None) -> float:
    """The rate with the fewest digits that the rounded times allow, so that like files agree on it."""
    choices = [stated or 0.0, *(float(f"{rate:.{digits}g}") for digits in range(1, 10))]
    return next((choice for choice in choices if abs(choice / rate - 1) <= uncertainty), rate)
