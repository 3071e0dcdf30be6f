"""The sample rate and the breaks of a recording, from a column of times."""

import math
import re

import numpy as np

from tfpipe.archive.recording import FrameRange
from tfpipe.core.arrays import Array
from tfpipe.errors import InputError
from tfpipe.io.dialect import name_and_unit, seconds_per_unit

_TIME = re.compile(
    r"(elapsed[ _]?)?(t|times?|time[ _]?stamps?|date[ _]?time|zeit|temps|tiempo|tempo|s|secs?|seconds|ms)"
    r"([ _/]+(in[ _])?(s|secs?|seconds|ms|msec|us|min))?"
)
_COUNTER = re.compile(r"(samples?|index|idx|frame|row|n|no|nr|unnamed: 0)?[ _]?(#|no|nr|number|index)?")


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
    return bool(steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.35) > 0.95)


def read_clock(heading: str, times: Array, stated: float | None) -> tuple[float | None, list[FrameRange]]:
    """The rate in Hz and the runs for `times` (n,). `stated` is the study's rate for files that have none."""
    if len(times) < 3:
        return stated, [FrameRange(0, len(times), 0.0)]
    known = np.flatnonzero(np.isfinite(times))
    if 2 <= len(known) < len(times):
        usual = np.median(np.diff(times[known]) / np.diff(known))
        line = usual * np.arange(len(times))
        times = line + np.interp(np.arange(len(times)), known, (times - line)[known])
    steps = np.diff(times)
    if not (steps >= 0).all():
        raise InputError(
            f"Its time column is blank or goes backwards at sample {np.argmin(steps >= 0) + 2}. "
            "Correct it, or split the file there."
        )
    breaks = np.flatnonzero(steps > 2.5 * np.median(steps[steps > 0])) + 1
    edges = [0, *breaks.tolist(), len(times)]
    pairs = [(edges[index], edges[index + 1]) for index in range(len(edges) - 1)]
    span = sum(float(times[last - 1] - times[first]) for first, last in pairs)
    if not span:
        raise InputError("Its time column does not advance evenly. Resample the file to an even rate.")
    step = span / (len(times) - len(pairs))
    jitter = max(float(np.ptp(times[first:last] - step * np.arange(last - first))) for first, last in pairs)
    if jitter > max(10 * step, 2.5 * np.median(steps[steps > 0])):
        raise InputError("Its time column does not advance evenly. Resample the file to an even rate.")
    unit = seconds_per_unit(heading) or _unit(step, stated)
    if unit is None:
        rate, unit = stated, 1 / (step * (stated or 1))
    else:
        rate = _roundest(1 / (step * unit), len(pairs) * jitter / span + 1e-9, stated)
    return rate, [
        FrameRange(first, last - first, float(times[first] - times[0]) * unit) for first, last in pairs
    ]


def _unit(step: float, stated: float | None) -> float | None:
    """Seconds per unit of a column that does not say; None where only the study can tell."""
    if stated and math.isclose(step * stated, 1000, rel_tol=0.01):
        return 1e-3
    return 1.0 if step < 0.2 else None


def _roundest(rate: float, uncertainty: float, stated: float | None) -> float:
    """The rate with the fewest digits that the rounded times allow, so that like files agree on it."""
    choices = [stated or 0.0, *(float(f"{rate:.{digits}g}") for digits in range(1, 10))]
    return next((choice for choice in choices if abs(choice / rate - 1) <= uncertainty), rate)
