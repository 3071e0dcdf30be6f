"""Scored sleep: lists with one stage a line, and the XML of the NSRR and of Compumedics Profusion."""

import re
from itertools import pairwise
from xml.etree import ElementTree

from tfpipe.core.errors import InputError
from tfpipe.formats.recording import Mark
from tfpipe.formats.remarks import note, warn
from tfpipe.io.text import decode

USUAL_EPOCHS = (30.0, 20.0, 60.0, 10.0, 5.0, 4.0)  # seconds
PROFUSION_STAGES = {"0": "Wake", "5": "REM sleep", "6": "Movement", "9": "Unscored"}
PROFUSION_STAGES |= {str(stage): f"Stage {stage} sleep" for stage in range(1, 5)}
"""Profusion's codes, with the names that the National Sleep Research Resource (NSRR) gives them."""
_STAGE = re.compile(r"(sleep[ _]?)?(stage[ _-]?)?(w(ake)?|[ns]?[1-4]|n?rem|r|mt?|0|\?)", re.IGNORECASE)
_WHOLE = re.compile(r"(-?\d{1,2})([.,]0+)?|(-?\d)\.0+e\+00")


def _is_stage(word: str) -> bool:
    return bool(_STAGE.fullmatch(word) or _WHOLE.fullmatch(word))


def stages_in(text: str) -> list[str] | None:
    """The stages; None for a table, or for a list of onsets."""
    lines = [line.strip().rstrip(",;").strip('"\t ') for line in text.split("\n") if not line.startswith("#")]
    stages = [line for line in lines if line]
    if len(stages) > 1 and stages.count(stages[0]) == 1 and not _is_stage(stages[0]):  # perhaps a heading
        is_coded = 2 * sum(map(_is_stage, stages[1:])) >= len(stages) - 1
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
    if all(numbers) and all(int(low) < int(high) for low, high in pairwise(stages)) and int(stages[-1]) > 5:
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


def read_xml(raw: bytes, name: str, code_page: str | None) -> list[Mark]:
    """An event's label is its concept up to the bar: 'Stage 2 sleep' for 'Stage 2 sleep|2'."""
    text = re.sub(r"^\s*<\?xml.*?\?>", "", decode(raw, name, code_page))
    if "<!ENTITY" in text:  # which can be made to fill the memory
        raise InputError(f"{name} declares entities, which no scoring file needs. Export it again.")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{name} is not well-formed XML: {error}. Copy it again.") from None
    if root.find(".//{*}ScoredEvents") is None and root.find(".//{*}SleepStages") is None:
        raise InputError(
            f"{name} is XML without <ScoredEvents>. Export it as NSRR or Profusion XML, or as a table."
        )
    marks = []
    dropped = 0
    for event in root.iterfind(".//{*}ScoredEvent"):
        concept = event.findtext("{*}EventConcept") or event.findtext("{*}Name") or ""
        label = concept.partition("|")[0].strip()
        onset, duration = (_seconds(event.findtext("{*}" + tag)) for tag in ("Start", "Duration"))
        if onset is None or not label:
            dropped += 1
        elif label != "Recording Start Time":
            marks.append(Mark(onset, duration, label))
    if dropped:
        warn(f"{dropped} events of {name} have no start or no name, and are dropped.")
    epoch = _seconds(root.findtext(".//{*}EpochLength")) or 30.0
    stages = ((stage.text or "").strip() for stage in root.iterfind(".//{*}SleepStage"))
    return marks + [
        Mark(index * epoch, epoch, PROFUSION_STAGES.get(code, code))
        for index, code in enumerate(stages)
        if code
    ]


def _seconds(text: str | None) -> float | None:
    return float(text.replace(",", ".")) if text and re.fullmatch(r"\s*-?\d+([.,]\d*)?\s*", text) else None
