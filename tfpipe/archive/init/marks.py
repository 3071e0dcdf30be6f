"""The files of marks that go with the recordings, and the beats, events and classes to propose from them."""

import math
import posixpath
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

import numpy as np

from tfpipe.archive.init.draft import Draft, counted
from tfpipe.archive.init.names import MOST_LABELS
from tfpipe.archive.init.probe import Probe
from tfpipe.archive.init.signals import window_within
from tfpipe.archive.marks import read_marks
from tfpipe.core.errors import InputError
from tfpipe.formats.annotations import kind_of
from tfpipe.formats.annotations.columns import read_event_table
from tfpipe.formats.annotations.wfdb import BEAT_CODES
from tfpipe.formats.recording import Mark, open_recording
from tfpipe.formats.settings import ArchiveSettings, EventSettings
from tfpipe.io.files import File
from tfpipe.io.text import some
from tfpipe.io.tree import Tree
from tfpipe.segments.heartbeats import LONGEST_INTERVAL

AAMI = {"N": "NLRej", "S": "AaJS", "V": "VE", "F": "F", "Q": "/fQ"}
"""The classes of heart beats in ANSI/AAMI EC57, with their WFDB codes."""
FEWEST_PEOPLE = 5
LONGEST_TRIAL = 20.0  # seconds
_NO_MARKS = (".hea", ".json", ".pdf", ".png", ".jpg", ".xws", ".md", ".html")


@dataclass
class SideFiles:
    """Files that lie beside many recordings, or with no `templates` the recordings' own annotations.

    {stem} in a template is a recording's name without its last part. `marks` has those of each sampled
    recording, and `keys` what the study needs to read them.
    """

    templates: list[str]
    paths: dict[str, list[str]]
    marks: list[list[Mark]] = field(default_factory=list)
    keys: dict[str, int] = field(default_factory=dict)

    @property
    def every_mark(self) -> list[Mark]:
        return [mark for marks in self.marks for mark in marks]

    def steps(self, label: str | None = None) -> list[float]:
        """The seconds from one mark to the next."""
        onsets = ([mark.onset for mark in marks if label in (None, mark.label)] for marks in self.marks)
        return [step for times in onsets for step in np.diff(np.unique(times)).tolist()]

    @property
    def spacing(self) -> float:
        return median(self.steps() or [np.inf])

    @property
    def has_beats(self) -> bool:
        """Whether the marks are as close and as uneven as heart beats."""
        steps = self.steps()
        return (
            len(steps) > 20
            and median(steps) < LONGEST_INTERVAL
            and float(np.ptp(np.quantile(steps, [0.2, 0.8]))) > 1e-3
        )


def side_files(tree: Tree, paths: list[str], probes: list[Probe]) -> list[SideFiles]:
    """The kinds of file that are named after many of the sampled recordings. Those that differ only in a
    digit, as two scorers' do, are one kind."""
    others = sorted(path for path in set(tree.paths) - set(paths) if not path.lower().endswith(_NO_MARKS))
    kinds: dict[str, SideFiles] = {}
    for probe in probes:
        folder, name = posixpath.split(probe.entry.name)
        stem = re.sub(r"(?<=[\w\]])[_-][^_/-]*$", "", name)
        parts = {part.name for part in probe.entry.parts}
        for path in others:
            if stem not in path or posixpath.basename(path) in parts:
                continue
            if template := _template(path, folder, name, stem):
                side = kinds.setdefault(re.sub(r"\d", "#", template), SideFiles([], {}))
                side.templates = sorted({*side.templates, template})
                side.paths.setdefault(probe.entry.name, []).append(path)
    often = [
        side for side in kinds.values() if 5 * len(side.paths) > len(probes) and len(side.templates) <= 5
    ]
    return sorted(often, key=lambda side: (-len(side.paths), side.templates))


def _template(path: str, folder: str, name: str, stem: str) -> str | None:
    relative, file_name = posixpath.split(posixpath.relpath(path, folder or "."))
    for known, key in ((name, "{record}"), (stem, "{stem}")):
        if parts := re.fullmatch(rf"((?:.*[._-])?){re.escape(known)}([._-].*)", file_name):
            return posixpath.join(relative, parts[1] + key + parts[2])
    return None


def with_marks(tree: Tree, sides: list[SideFiles], probes: list[Probe]) -> list[SideFiles]:
    """Those of `sides` that hold marks, and then the recordings' own annotations."""
    sides = [*sides, SideFiles([], {})]
    for probe in probes:
        with ExitStack() as cleanup, suppress(InputError, OSError):
            recording = (
                None
                if probe.is_beats
                else cleanup.enter_context(open_recording(probe.entry, ArchiveSettings()))
            )
            for side in sides:
                marks: list[Mark] = []
                files = [tree.file(path) for path in side.paths.get(probe.entry.name, ())]
                for file in files if side.templates else [None]:
                    with suppress(InputError, OSError):
                        side.keys |= _keys_for(file) if file else {}
                        events = EventSettings.parse(side.keys)
                        marks += read_marks(probe.entry, ArchiveSettings(), events, file, recording)
                if marks:
                    side.marks.append(marks)
    return [side for side in sides if side.marks]


def _keys_for(file: File) -> dict[str, int]:
    """Three columns of numbers without a header are taken for start, end and state."""
    settings = EventSettings()
    if kind_of(file, settings) != "table":
        return {}
    table = read_event_table(file, settings, ArchiveSettings())
    is_coded = not table.headed and len(table.header) == 3 and all(cell.isdigit() for cell in table.cells(2))
    return {"onset": 1, "label": 3} if is_coded else {}


def _file(templates: list[str]) -> str | list[str]:
    return templates[0] if len(templates) == 1 else templates


def propose_classes(draft: Draft, people: Mapping[str, int]) -> None:
    """Leave out labels that too few `people` have to be tested on them."""
    rare = [label for label, count in people.items() if count < min(FEWEST_PEOPLE, max(people.values()) / 4)]
    if rare and len(people) - len(rare) > 1:
        draft.say("archive.classes", f"Too few have these labels, which are left out: {some(rare)}.")
        for label in sorted(people.keys() - set(rare)):
            draft.put("archive.classes", label, [label])
    elif len(people) > 2:
        draft.say("archive", "Labels can be picked and merged in [archive.classes].")


def propose_beats(draft: Draft, beats: SideFiles, modality: str | None, is_labelled: bool) -> None:
    """Segments of one beat, where the marks label beats or follow the heart sounds."""
    if beats.keys and modality == "pcg":
        cycles = {
            label: median(beats.steps(label) or [math.inf])
            for label in {mark.label for mark in beats.every_mark}
        }
        states = sorted(label for label, step in cycles.items() if step < LONGEST_INTERVAL and label != "0")
        if not states:
            return
        draft.put(
            "archive.beats", "file", _file(beats.templates), "start, end and state of each part of a beat"
        )
        for key, column in beats.keys.items():
            draft.put("archive.beats", key, column)
        draft.put("archive.beats", "only", states[:1], "the state with which a beat starts")
        seconds = 0.8
        before = 0.05
    elif not is_labelled and len(classes := _beat_classes(beats)) > 1:
        draft.put("archive.beats", "file", _file(beats.templates))
        draft.put("archive.events", "file", _file(beats.templates), "a code for each beat")
        draft.say("archive.classes", "The AAMI classes that have 1% of the beats.")
        for name, codes in classes.items():
            draft.put("archive.classes", name, codes)
        seconds = 0.75
        before = 0.25
    else:
        return
    draft.put("segments", "beats", True)
    draft.put("segments", "seconds", seconds)
    draft.put("segments", "before", before)


def _beat_classes(beats: SideFiles) -> dict[str, list[str]]:
    counts = Counter(code for mark in beats.every_mark if (code := mark.code or mark.label) in BEAT_CODES)
    shares = {
        name: sum(counts[code] for code in codes) / max(1, counts.total()) for name, codes in AAMI.items()
    }
    return {name: list(AAMI[name]) for name, share in shares.items() if share >= 0.01}


def holds_labels(side: SideFiles) -> bool:
    return not side.has_beats and (bool(side.templates) or len({mark.label for mark in side.every_mark}) > 1)


def propose_events(draft: Draft, events: SideFiles, rr: bool) -> None:
    marks = events.every_mark
    steps = events.steps()
    labels = [mark.label for mark in marks]
    if events.templates:
        why = "they add up" if len(events.templates) > 1 else ""
        draft.put("archive.events", "file", _file(events.templates), why)
        for key, column in events.keys.items():
            draft.put("archive.events", key, column)
        draft.say("archive.events", f"Labels: {counted(labels)}")
        _merge_labels(draft, events)
    else:  # free text inside a recording may name the patient
        draft.say(
            "archive.events", f"The recordings' own annotations, with {len(set(labels))} different labels."
        )
        draft.say("archive.events", "Pick and merge them in [archive.classes].")
    lengths = [mark.duration for mark in marks if mark.duration]
    spacing = events.spacing
    is_regular = bool(steps) and np.mean(np.isclose(steps, spacing, rtol=1e-3)) > 0.8
    if lengths:
        kinds = {"sz" if label.startswith("sz_") else label for label in labels} - {"bckg"}
        if len(kinds) == 1:
            background = "bckg" if "bckg" in labels else "other"
            draft.put("archive.events", "background", background, "the label of the time between events")
            lengths = [mark.duration for mark in marks if mark.duration and mark.label != "bckg"] or lengths
        median_length = median(lengths)
        window = window_within(
            median_length if len(kinds) > 1 else min(median_length / 1.5, max(2, median_length / 10))
        )
        draft.put("segments", "seconds", max(window, 30) if rr else window, "windows")
        if len(kinds) == 1 and events.templates:
            _propose_detection(draft, kinds.pop(), median_length)
    elif spacing < LONGEST_TRIAL and not rr and len(set(labels)) > 1:
        draft.put("segments", "epochs", True, "a segment from each event on")
        shortest = 0.8 * float(np.quantile(steps, 0.1))
        draft.put(
            "segments", "seconds", math.floor(shortest) or round(shortest, 2), "check how long a trial lasts"
        )
    elif is_regular and spacing <= 300:
        draft.put("archive.events", "seconds", round(spacing), "each mark labels so long")
        draft.put("segments", "seconds", round(spacing), "windows")
        if rr:
            draft.put("segments", "context", 60, "on each side, for the slow rhythms")
    elif rr:
        draft.put("segments", "seconds", 60 if spacing > 90 else 30, "windows")
    elif spacing < 30:
        draft.put("segments", "seconds", window_within(spacing), "windows")
    if rr:
        draft.put("segments", "max_gap", 30, "seconds without usable beats that are bridged")


def _propose_detection(draft: Draft, label: str, median_length: float) -> None:
    """SzCORE's rules are for seizures, and would run short events together."""
    draft.put("detection", "label", label, "the events to find")
    if median_length < 10 and not re.match(r"sz|seiz", label.lower()):
        for key in ("tolerance_before", "tolerance_after", "merge_within"):
            draft.put("detection", key, 0)
    if (window := draft.values["segments"]["seconds"]) < 1:
        draft.put("segments", "context", (2 - window) / 2, "so that the features see two seconds")


def _merge_labels(draft: Draft, events: SideFiles) -> None:
    """Of many labels: merge those that start with one code, or are spellings of one phrase; drop the rare."""
    counts = Counter(mark.label for mark in events.every_mark)
    if len(counts) <= MOST_LABELS:
        return
    codes = {label.split()[0] for label in counts}
    is_coded = len(codes) <= MOST_LABELS and max(map(len, codes)) <= 3

    def key(label: str) -> str:
        if is_coded:
            return label.split()[0]
        words = [word for word in re.findall(r"\w+", label.lower()) if word not in ("of", "the")]
        return " ".join(word[:3] for word in words) if len(words) > 2 else label

    seconds = Counter[str]()
    records = Counter[str]()
    for marks in events.marks:
        records.update({key(mark.label) for mark in marks})
        for mark, following in pairwise(marks):
            seconds[key(mark.label)] += round(mark.duration or following.onset - mark.onset)
    common = [name for name, time in seconds.most_common(MOST_LABELS) if time >= 0.015 * seconds.total()]
    kept = [name for name in common if 3 * records[name] >= len(events.marks)]
    if len(kept) < 2:
        return
    draft.say(
        "archive.classes",
        "The labels that many recordings have, and that last. Merge them as your question needs.",
    )
    for name in sorted(kept):
        if is_coded:
            draft.put("archive.classes", name, [name, f"{name} *"])
        else:
            spellings = [label for label, _ in counts.most_common() if key(label) == name]
            draft.put("archive.classes", spellings[0], spellings)
