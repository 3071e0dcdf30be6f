"""A list with one stage a line, and no times."""

import re
from itertools import pairwise

from tfpipe.core.errors import InputError
from tfpipe.formats.recording import Mark
from tfpipe.formats.remarks import note, warn

USUAL_EPOCHS = (30.0, 20.0, 60.0, 10.0, 5.0, 4.0)  # seconds
_STAGE = re.compile(r"(sleep[ _]?)?(stage[ _-]?)?(w(ake)?|[ns]?[1-4]|n?rem|r|mt?|0|\?)", re.IGNORECASE)
_WHOLE = re.compile(r"(-?\d{1,2})([.,]0+)?|(-?\d)\.0+e\+00")


def stages_in(text: str) -> list[str] | None:
    """The stages; None for a table, or for a list of onsets."""
    lines = [line.strip().rstrip(",;").strip('"\t ') for line in text.split("\n") if not line.startswith("#")]
    stages = [line for line in lines if line]
    if (
        len(stages) > 1
        and stages.count(stages[0]) == 1
        and not (_STAGE.fullmatch(stages[0]) or _WHOLE.fullmatch(stages[0]))
    ):
        is_coded = (
            2 * sum(bool(_STAGE.fullmatch(each) or _WHOLE.fullmatch(each)) for each in stages[1:])
            >= len(stages) - 1
        )
        if re.search(r"onset|start|time|sample", stages[0], re.IGNORECASE):
            return None
        if is_coded or re.search(r"stage|label|hypno|class|event|^\[", stages[0], re.IGNORECASE):
            stages = stages[1:]
    numbers = [_WHOLE.fullmatch(stage) for stage in stages]
    if len(stages) < 2 or any(
        not (number or _STAGE.fullmatch(stage)) and re.search(r"[,;\t|]|^[\d.+-]|\d[.:]\d|\d \d", stage)
        for stage, number in zip(stages, numbers, strict=True)
    ):
        return None
    stages = [
        (number[1] or number[3]) if number else stage for stage, number in zip(stages, numbers, strict=True)
    ]
    if all(numbers) and all(int(one) < int(other) for one, other in pairwise(stages)) and int(stages[-1]) > 5:
        return None
    return stages


def stage_marks(stages: list[str], epoch: float | None, seconds: float, name: str) -> list[Mark]:
    """Without an `epoch`, it is the usual length that makes the stages fill the recording's `seconds`."""

    def fills(length: float) -> bool:
        return abs(len(stages) * length - seconds) < max(length, 0.002 * seconds)

    epoch = epoch or next(filter(fills, USUAL_EPOCHS), None)
    if not epoch:
        raise InputError(
            f"{name} has one label a line and no times. "
            "Set `seconds` in [archive.events] to an epoch's length."
        )
    note(f"{name} is read as one label for each {epoch:g} s.")
    if seconds and not fills(epoch):
        warn(
            f"The {len(stages):,} epochs of {name} last {len(stages) * epoch:,.0f} s, and the recording "
            f"{seconds:,.0f} s. They are taken to start together."
        )
    return [Mark(index * epoch, epoch, stage) for index, stage in enumerate(stages)]
