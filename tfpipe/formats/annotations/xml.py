"""Scored sleep studies as XML: the National Sleep Research Resource's, and Compumedics Profusion's."""

import re
from xml.etree import ElementTree

from tfpipe.core.errors import InputError
from tfpipe.formats.recording import Mark
from tfpipe.formats.remarks import warn
from tfpipe.io.text import decode

PROFUSION_STAGES = {"0": "Wake", "5": "REM sleep", "6": "Movement", "9": "Unscored"}
PROFUSION_STAGES |= {str(stage): f"Stage {stage} sleep" for stage in range(1, 5)}
"""Under the names that the NSRR's own files give them."""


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
    marks, dropped = [], 0
    for event in root.iterfind(".//{*}ScoredEvent"):
        label = (
            (event.findtext("{*}EventConcept") or event.findtext("{*}Name") or "").partition("|")[0].strip()
        )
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
