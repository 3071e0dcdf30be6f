"""WFDB's annotations: their codes, their binary files, and what `rdann` and `ann2rr` print.

Letter case tells codes apart: A and a are two kinds of beat.

The wfdb package loops for ever on a leading comment that it does not know, and drops every note at sample 0,
such as the first sleep stage. The format is small enough to be read here.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from tfpipe.core.errors import InputError
from tfpipe.formats.clocks import since_start
from tfpipe.formats.recording import Mark, Timebase
from tfpipe.formats.remarks import warn
from tfpipe.io.files import File
from tfpipe.io.text import decode, header_text

BEAT_CODES = frozenset("NLRBAaJSVrFejnE/fQ?")
CODES = BEAT_CODES | frozenset("[!]x()ptu`'^|~+sT*D=\"@")

# The binary format: the code for each number, and the numbers with a special meaning.
_CODES = dict(enumerate(' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'))
_NOTE = 22
_LAST_CODE = 49
_SKIP = 59
_TEXT = 63

# What the tools print.
_ELAPSED = r"\d+(?::\d\d){1,2}(?:\.\d+)?"
_TIME = rf"(?:{_ELAPSED}|\[[\d:./ ]+\])"  # in brackets, a time of day and perhaps a date
_CODE = r"(?:[^\s\d]|\[\d+\])"
_HEADER = re.compile(r"\s*(?:Elapsed time|Time|Seconds)\b.*\bType\s+Sub\s+Chan\s+Num\b.*")
_RDANN = re.compile(
    rf"\s*(?:(?P<time>{_TIME})\s+(?P<sample>\d+)|(?P<seconds>\d+\.\d+)\s+\d+\.\d+\s+\d+\.\d+)"
    rf"\s+(?P<code>{_CODE})(?:\s+-?\d+){{3}}(?:\s+(?P<note>.*))?"
)
_ANN2RR = re.compile(
    rf"\s*(?:(?P<start>{_TIME})\s+)?(?:(?P<opening>{_CODE})\s+)?\d+(?:\.\d+)?"
    rf"(?:\s+(?P<closing>{_CODE}))?(?:\s+(?P<end>{_TIME}))?\s*"
)
_PRINTED_PRECISION = 0.0011  # seconds
Lines = list[tuple[int, str]]


def matching_codes(pattern: str, codes: Iterable[str]) -> list[str]:
    """The `codes` that equal `pattern` or match it as a glob, in this letter case. A lone ? is a code."""
    pattern = pattern.strip()
    return [code for code in codes if code == pattern or (pattern != "?" and fnmatchcase(code, pattern))]


@dataclass(slots=True)
class _Annotation:
    sample: int
    number: int
    text: str = ""


def read_annotations(file: File, sample_rate: float | None) -> list[Mark]:
    """A mark's label is its note, or else its code."""
    codes = dict(_CODES)
    rate = sample_rate
    is_defining = False
    kept = []
    for annotation in _annotations(file.read(), file.name):
        if annotation.sample or annotation.number != _NOTE:
            if annotation.number:
                kept.append(annotation)
        elif annotation.text.startswith("## "):
            stated = re.match(r"## time resolution: *(\d+\.?\d*)", annotation.text)
            rate = float(stated[1]) if stated else rate
            is_defining = annotation.text.startswith("## annotation type definitions")
        elif is_defining and (defined := re.match(r"(\d+)\s+(\S+)", annotation.text)):
            codes[int(defined[1])] = defined[2]
        else:
            kept.append(annotation)
    if not rate:
        raise InputError(f"{file.name} counts samples. Set `sample_rate` (Hz) in [archive].")
    named = (
        (annotation, codes.get(annotation.number, "").strip() or f"[{annotation.number}]")
        for annotation in kept
    )
    return [Mark(annotation.sample / rate, None, annotation.text or code, code) for annotation, code in named]


def _annotations(raw: bytes, name: str) -> list[_Annotation]:
    """Each word has six bits for its code, and ten for the samples since the last annotation."""
    damaged = InputError(
        f"{name} is neither text nor a sound WFDB annotation file. Check `file`, or copy it again."
    )
    words: list[int] = np.frombuffer(raw[: len(raw) // 2 * 2], "<u2").tolist()
    annotations = list[_Annotation]()
    index = 0
    sample = 0
    while index < len(words) and words[index]:
        number, value = divmod(words[index], 1024)
        extra = {_SKIP: 2, _TEXT: (value + 1) // 2}.get(number, 0)
        if _LAST_CODE < number < _SKIP or index + extra >= len(words) or (number > _SKIP and not annotations):
            raise damaged
        if number == _SKIP:
            sample += ((words[index + 1] << 16 | words[index + 2]) ^ 2**31) - 2**31
        elif number == _TEXT:
            text = raw[2 * index + 2 : 2 * index + 2 + value].partition(b"\0")[0]
            annotations[-1].text = header_text(text).strip()
        elif number <= _LAST_CODE:
            sample += value
            annotations.append(_Annotation(sample, number))
        index += 1 + extra
    if any(words[index:]) or len(raw) % 2:
        raise damaged
    if words and index == len(words):
        warn(f"{name} lacks its end mark, and may be cut short.")
    return annotations


def is_printed(head: str) -> bool:
    """Whether a file that starts so is the output of one of the two tools."""
    lines = _lines(head)
    if not lines:
        return False
    _, first = lines[0]
    return bool(_HEADER.fullmatch(first) or _RDANN.fullmatch(first) or _is_ann2rr(first))


def read_printed(file: File, timebase: Timebase, code_page: str | None = None) -> list[Mark]:
    """The marks of a file that `is_printed`. A mark's label is its note, or else its code."""
    lines = [
        line for line in _lines(decode(file.read(), file.name, code_page)) if not _HEADER.fullmatch(line[1])
    ]
    if lines and _is_ann2rr(lines[0][1]):
        return _ann2rr_marks(_rows(lines, _ANN2RR, file.name, "ann2rr"), timebase, file.name)
    marks = []
    for row in _rows(lines, _RDANN, file.name, "rdann"):
        label = (row["note"] or "").strip() or row["code"]
        marks.append(Mark(_rdann_onset(row, timebase.rate, file.name), None, label, row["code"]))
    return marks


def _lines(text: str) -> Lines:
    return [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()]


def _is_ann2rr(line: str) -> bool:
    """Intervals without a time and the code of the mark at that time are an ordinary list of beats."""
    row = _ANN2RR.fullmatch(line)
    return bool(row and ((row["start"] and row["opening"]) or (row["end"] and row["closing"])))


def _rows(lines: Lines, form: re.Pattern[str], name: str, tool: str) -> list[re.Match[str]]:
    rows: list[re.Match[str]] = []
    for number, line in lines:
        row = form.fullmatch(line)
        if row is None or (form is _ANN2RR and rows and _fields(row) != _fields(rows[0])):
            raise InputError(
                f"Line {number} of {name} is not as {tool} prints it: '{' '.join(line.split())[:40]}'. "
                "Correct it, or print the file again."
            )
        rows.append(row)
    return rows


def _fields(row: re.Match[str]) -> list[bool]:
    return [field is not None for field in row.groups()]


def _elapsed(time: str) -> float:
    """Seconds of m:ss.sss or h:mm:ss.sss."""
    return round(sum(float(part) * 60.0**power for power, part in enumerate(reversed(time.split(":")))), 6)


def _rdann_onset(row: re.Match[str], rate: float | None, name: str) -> float:
    """The sample number is exact, and the printed time checks its rate."""
    if row["seconds"]:
        return float(row["seconds"])
    sample = int(row["sample"])
    is_time_of_day = row["time"].startswith("[")
    if not rate:
        if is_time_of_day:
            raise InputError(f"{name} counts samples. Set `sample_rate` (Hz) in [archive].")
        return _elapsed(row["time"])
    if not is_time_of_day:
        precision = _PRINTED_PRECISION if "." in row["time"] else 1.0
        if abs(sample / rate - _elapsed(row["time"])) > precision:
            raise InputError(
                f"{name} has sample {sample} at {row['time']}, which does not fit the rate of {rate:g} Hz. "
                "Check the sample rate, and that the file belongs to this recording."
            )
    return sample / rate


def _ann2rr_marks(rows: list[re.Match[str]], timebase: Timebase, name: str) -> list[Mark]:
    """The marks at the times that have a code. ann2rr gives the start of the record the code [0]."""
    ends = (end for row in rows for end in ((row["start"], row["opening"]), (row["end"], row["closing"])))
    codes = {time: code for time, code in ends if time and code and code != "[0]"}
    onsets = np.array([_elapsed(time.strip("[]").split()[0]) for time in codes])
    if any(time.startswith("[") for time in codes):
        if not timebase.start:
            raise InputError(
                f"{name} gives times of day, which do not say where the recording starts. "
                "Print elapsed times, or name the annotation file itself."
            )
        onsets = since_start(onsets, timebase.start, timebase.seconds).round(6)
    return [
        Mark(onset, None, code, code) for onset, code in zip(onsets.tolist(), codes.values(), strict=True)
    ]
