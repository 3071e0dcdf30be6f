"""Which files of a folder are recordings, and what a sample of them holds."""

import posixpath
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tfpipe.archive.beats import INTERVAL_NAME, open_beats
from tfpipe.archive.channels import Channel
from tfpipe.archive.listing import PAPERWORK, Entry
from tfpipe.archive.marks import is_table, read_marks
from tfpipe.archive.readers import FORMATS, format_of
from tfpipe.archive.recording import Mark, open_recording
from tfpipe.archive.settings import ArchiveSettings, BeatSettings, EventSettings
from tfpipe.core.arrays import Array
from tfpipe.errors import InputError, reason
from tfpipe.io.tree import Tree
from tfpipe.segments import SegmentSettings
from tfpipe.segments.rr import plausible

SAMPLED_FILES = 60
SAMPLED_FAMILIES = 30
FEWEST_FRAMES = 32  # fewer rows of numbers are a table about recordings
_DEFAULTS = ArchiveSettings()


@dataclass
class Probe:
    """One opened file. `frames` counts its samples, or for a list of beats its beats."""

    entry: Entry
    channels: tuple[Channel, ...]
    frames: int
    seconds: float | None
    is_beats: bool = False
    has_samples: bool = True


@dataclass
class SideFiles:
    """Files that lie beside most recordings, or with no `template` the recordings' own annotations."""

    template: str | None
    paths: list[str]
    marks: list[Mark] = field(default_factory=list)


def spread(paths: Sequence[str], count: int) -> list[str]:
    """Up to `count` of `paths`, at uneven steps, so that no regular kind of file is missed."""
    chosen = np.random.default_rng(0).permutation(len(paths))[:count]
    return [paths[index] for index in sorted(chosen)]


def parts_of(tree: Tree, path: str) -> list[str]:
    named = FORMATS[format_of(path) or "text"].parts
    return named(tree, path) if named else []


def probe(tree: Tree, path: str, problems: list[str]) -> Probe | None:
    """None for a file that is no recording. Why a file cannot be read is added to `problems`."""
    try:
        parts = tuple(map(tree.file, parts_of(tree, path)))
        name, kind = posixpath.splitext(path)[0], format_of(path) or "text"
        entry = Entry(name, {}, "", 0, 0.0, tree.file(path), kind, parts)
        with open_recording(entry, _DEFAULTS) as recording:
            if not recording.channels or (kind == "text" and recording.frames < FEWEST_FRAMES):
                return None
            seconds = recording.frames / recording.frame_rate if recording.frame_rate else None
            has_samples = kind != "wfdb" or bool(parts)
            found = Probe(
                entry, tuple(recording.channels), recording.frames, seconds, has_samples=has_samples
            )
            values = recording.read([0], 0, min(recording.frames, 2000))[0] if kind == "text" else None
    except (InputError, OSError) as error:
        problems.append(f"{path}: {reason(error)}")
        return _probe_beats(tree, path)
    if values is not None and len(found.channels) <= 2 and (beats := _probe_beats(tree, path, values)):
        return beats
    return found


def _probe_beats(tree: Tree, path: str, values: Array | None = None) -> Probe | None:
    """A text file as a list of beats, if its numbers are those of a heart."""
    if format_of(path) != "text":
        return None
    counts = values is not None and bool((np.diff(values) > 20).all())
    # At any usual rate, sample numbers pass for beats when they are read as 1/300 s.
    archive = ArchiveSettings(sample_rate=300, beats=BeatSettings(unit="samples")) if counts else _DEFAULTS
    try:
        entry = Entry(posixpath.splitext(path)[0], {}, "", 0, 0.0, tree.file(path), "text")
        with open_beats(entry, archive, SegmentSettings(rr=True)) as (_, beats):
            assert beats
    except (InputError, OSError):
        return None
    if len(beats.times) < FEWEST_FRAMES or plausible(beats.intervals, 0.3).mean() < 0.7:
        return None
    # A signal with an offset, such as a converter's counts, looks like intervals in ms: go by the names.
    named = any(map(INTERVAL_NAME.match, re.split(r"[\W_]+", path + " " + str(entry.file.read()[:80]))))
    if values is not None and not (counts or named):
        return None
    return Probe(entry, (), len(beats.times), None if counts else float(beats.times[-1]), is_beats=True)


def recordings(tree: Tree, problems: list[str]) -> tuple[list[str], list[Probe]]:
    """The paths that seem to be recordings, and a sample of them opened."""
    known = [
        path for path in tree.paths if format_of(path) and not PAPERWORK.fullmatch(posixpath.basename(path))
    ]
    parts = {path: parts_of(tree, path) for path in known}
    # A header that only wraps one sound file adds nothing, and may name its channel after the site.
    wrappers = [path for path in known if [format_of(part) for part in parts[path]] == ["audio"]]
    wrappers = wrappers if len(wrappers) == sum(map(bool, parts.values())) else []
    owned = set(wrappers) or {part for named in parts.values() for part in named}
    known = [path for path in known if path not in owned]
    binary = [path for path in known if format_of(path) != "text"]
    candidates = binary if 10 * len(binary) >= len(known) else known
    families: dict[str, list[str]] = {}
    for path in candidates:
        families.setdefault(re.sub(r"\d+", "#", posixpath.basename(path).lower()), []).append(path)
    kinds: dict[str, bool | None] = {}
    for family in sorted(families, key=lambda family: -len(families[family]))[:SAMPLED_FAMILIES]:
        first = next(
            filter(None, (probe(tree, path, problems) for path in spread(families[family], 3))), None
        )
        kinds[family] = first.is_beats if first else None
    votes = Counter(kind for family, kind in kinds.items() if kind is not None for _ in families[family])
    if not votes:
        return [], []
    is_beats = votes.most_common(1)[0][0]
    paths = sorted(
        path for family in families if kinds.get(family, is_beats) == is_beats for path in families[family]
    )
    probes = filter(None, (probe(tree, path, problems) for path in spread(paths, SAMPLED_FILES)))
    return paths, [found for found in probes if found.is_beats == is_beats]


def side_files(tree: Tree, paths: list[str], probes: list[Probe]) -> list[SideFiles]:
    """The kinds of file that share the start of their name with most sampled recordings, and hold marks."""
    own = set(paths)
    found: dict[str, list[tuple[Probe, str]]] = {}
    for one in probes:
        stem = re.sub(r"(?<=\w)[_-][^_/-]*$", "", one.entry.name)
        parts = {part.name for part in one.entry.parts}
        for path in tree.starting(stem):
            if path in own or posixpath.basename(path) in parts:
                continue
            for start, key in ((one.entry.name, "{record}"), (stem, "{stem}")):
                if path.startswith(start) and re.fullmatch(r"[._-][^/]*", path[len(start) :]):
                    found.setdefault(key + path[len(start) :], []).append((one, path))
                    break
    sides = [
        SideFiles(template, [path for _, path in pairs], _marks(tree, pairs[:3]))
        for template, pairs in sorted(found.items())
        if 2 * len(pairs) > len(probes)
    ]
    embedded = [(one, None) for one in probes if one.entry.format == "edf"][:3]
    return [side for side in [*sides, SideFiles(None, [], _marks(tree, embedded))] if side.marks]


def _marks(tree: Tree, pairs: Sequence[tuple[Probe, str | None]]) -> list[Mark]:
    marks: list[Mark] = []
    events = EventSettings(file="{record}")
    for one, path in pairs:
        file = tree.file(path) if path else None
        if file and one.entry.format != "wfdb" and not (is_table(file) or format_of(file.name) == "edf"):
            continue
        try:
            if one.is_beats:
                marks += read_marks(one.entry, _DEFAULTS, events, file, None)
                continue
            with open_recording(one.entry, _DEFAULTS) as recording:
                marks += read_marks(one.entry, _DEFAULTS, events, file, recording)
        except (InputError, OSError):
            continue
    return marks
