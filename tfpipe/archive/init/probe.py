"""Which files of a folder are recordings, and what a sample of them holds."""

import posixpath
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from tfpipe.archive.beats import open_beats
from tfpipe.archive.listing import PAPERWORK
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, reason
from tfpipe.formats import FORMATS, format_of
from tfpipe.formats.beat_lists import INTERVAL_NAME
from tfpipe.formats.channels import Channel
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import open_recording
from tfpipe.formats.settings import ArchiveSettings, BeatSettings
from tfpipe.io.files import split_ending
from tfpipe.io.tree import Tree
from tfpipe.segments import SegmentSettings
from tfpipe.segments.heartbeats import plausible

SAMPLED_FILES = 60
SAMPLED_FAMILIES = 30
FEWEST_FRAMES = 32  # fewer rows of numbers are a table about recordings
_DEFAULTS = ArchiveSettings()
_OF_PEOPLE = re.compile(
    rb"(?<![a-z])(age|sex|gender|diagnosis|patient|participant|subject)(?![a-z])", re.IGNORECASE
)


@dataclass
class Probe:
    """One opened file. `frames` counts its samples, or for a list of beats its beats."""

    entry: Entry
    channels: tuple[Channel, ...]
    frames: int
    seconds: float | None
    is_beats: bool = False
    has_samples: bool = True

    def with_rate(self, rate: float | None) -> "Probe":
        """With the sample rate that the user or a table gives, if the file stores none."""
        if self.seconds is not None or not rate:
            return self
        channels = tuple(channel._replace(sample_rate=rate) for channel in self.channels)
        seconds = self.frames * (0.8 if self.is_beats else 1 / rate)
        return replace(self, entry=replace(self.entry, sample_rate=rate), channels=channels, seconds=seconds)


def sample_of(paths: Sequence[str], count: int) -> list[str]:
    """Up to `count` of `paths`, at uneven steps, so that no regular kind of file is missed."""
    chosen = np.random.default_rng(0).permutation(len(paths))[:count]
    return [paths[index] for index in sorted(chosen)]


def parts_of(tree: Tree, path: str) -> list[str]:
    named = FORMATS[format_of(path) or "text"].parts
    return named(tree, path) if named else []


def _bare_entry(tree: Tree, path: str) -> Entry:
    """An entry with only what it takes to open the file."""
    parts = tuple(map(tree.file, parts_of(tree, path)))
    return Entry(
        name=split_ending(path)[0],
        columns={},
        signature="",
        size=0,
        modified=0.0,
        file=tree.file(path),
        format=format_of(path) or "text",
        parts=parts,
    )


def probe_file(tree: Tree, path: str, problems: list[str]) -> Probe | None:
    """None for a file that is no recording. Why a file cannot be read is added to `problems`."""
    try:
        entry = _bare_entry(tree, path)
        kind = entry.format
        with open_recording(entry, _DEFAULTS) as recording:
            if not recording.channels or (kind == "text" and recording.frames < FEWEST_FRAMES):
                return None
            seconds = recording.frames / recording.frame_rate if recording.frame_rate else None
            has_samples = kind != "wfdb" or bool(entry.parts)
            probe = Probe(
                entry, tuple(recording.channels), recording.frames, seconds, has_samples=has_samples
            )
            values = recording.read([0], 0, min(recording.frames, 2000))[0] if kind == "text" else None
    except (InputError, OSError) as error:
        problems.append(f"{path}: {reason(error)}")
        return _probe_beats(tree, path)
    if values is not None and len(probe.channels) <= 2 and (beats := _probe_beats(tree, path, values)):
        return beats
    return probe


def _probe_beats(tree: Tree, path: str, values: Array | None = None) -> Probe | None:
    """A text file as a list of beats, if its numbers are those of a heart."""
    if format_of(path) != "text":
        return None
    are_samples = values is not None and bool((np.diff(values) > 20).all())
    # At any usual rate, sample numbers pass for beats when they are read as 1/300 s.
    archive = (
        ArchiveSettings(sample_rate=300, beats=BeatSettings(unit="samples")) if are_samples else _DEFAULTS
    )
    try:
        entry = _bare_entry(tree, path)
        with open_beats(entry, archive, SegmentSettings(rr=True)) as (_, beats):
            assert beats
    except (InputError, OSError):
        return None
    if len(beats.times) < FEWEST_FRAMES or plausible(beats.intervals, 0.3).mean() < 0.7:
        return None
    # A signal with an offset, such as a converter's counts, looks like intervals in ms: go by the names.
    named = any(map(INTERVAL_NAME.match, re.split(r"[\W_]+", path + " " + str(entry.file.read()[:80]))))
    if values is not None and not (are_samples or named):
        return None
    return Probe(entry, (), len(beats.times), None if are_samples else float(beats.times[-1]), is_beats=True)


def _families(paths: list[str]) -> dict[str, list[str]]:
    """Files whose names differ only in their digits."""
    families: dict[str, list[str]] = {}
    for path in paths:
        families.setdefault(re.sub(r"\d+", "#", posixpath.basename(path).lower()), []).append(path)
    return families


def _tables_among(tree: Tree, paths: list[str]) -> set[str]:
    """Text files that are the only one of their name, and list people, or other files."""
    lone = [
        family[0]
        for family in _families(paths).values()
        if len(family) == 1 and format_of(family[0]) == "text"
    ]
    stems = {split_ending(posixpath.basename(path))[0].encode() for path in tree.paths}
    tables = set()
    for path in lone if len(lone) <= SAMPLED_FAMILIES else ():
        with suppress(InputError, OSError):
            first, *lines = tree.file(path).read(4096).splitlines() or [b""]
            cells = [re.split(rb"[,;\t/]", line.replace(b'"', b"")) for line in lines]
            named = {
                cell
                for row in cells
                for cell in row
                if cell.partition(b".")[0] in stems and not cell[:1].isdigit()
            }
            is_of_people = (
                _OF_PEOPLE.search(first) and len({tuple(row[:1]) for row in cells}) > len(cells) / 2
            )
            if len(named) > 1 or (is_of_people and len(re.split(rb"[,;\t]", first)) == len(cells[0]) > 1):
                tables.add(path)
    return tables


def _without_side_files(tree: Tree, families: dict[str, list[str]]) -> dict[str, list[str]]:
    """A list of events may pass for a signal. It is far smaller, and is named after its recording."""
    common = sorted(families, key=lambda family: -len(families[family]))[:SAMPLED_FAMILIES]
    sizes = {
        family: median(tree.file(path).size for path in sample_of(families[family], 5)) for family in common
    }
    stems = {family: re.sub(r"(?<=#)[_-][^_#-]*$", "", split_ending(family)[0]) for family in common}
    sides = {
        family
        for family in common
        if any(stems[other] in family and 20 * sizes[family] < sizes[other] for other in common)
        and format_of(family) == "text"
    }
    return {family: paths for family, paths in families.items() if family not in sides}


def recordings(tree: Tree, problems: list[str]) -> tuple[list[str], list[Probe]]:
    """The paths that seem to be recordings, and a sample of them opened."""
    known = [
        path for path in tree.paths if format_of(path) and not PAPERWORK.fullmatch(posixpath.basename(path))
    ]
    parts = {path: parts_of(tree, path) for path in known}
    # A header that only wraps one sound file adds nothing, and may name its channel after the site.
    wrappers = [path for path in known if [format_of(part) for part in parts[path]] == ["audio"]]
    if len(wrappers) != sum(map(bool, parts.values())):
        wrappers = []
    owned = set(wrappers) or {part for named in parts.values() for part in named}
    known = [path for path in known if path not in owned]
    known = sorted(set(known) - _tables_among(tree, known))
    binary = [path for path in known if format_of(path) != "text"]
    candidates = binary if 10 * len(binary) >= len(known) else known
    families = _without_side_files(tree, _families(candidates))
    kinds: dict[str, bool | None] = {}
    for family in sorted(families, key=lambda family: -len(families[family]))[:SAMPLED_FAMILIES]:
        opened = (probe_file(tree, path, problems) for path in sample_of(families[family], 3))
        first = next(filter(None, opened), None)
        kinds[family] = first.is_beats if first else None
    votes = Counter(kind for family, kind in kinds.items() if kind is not None for _ in families[family])
    if not votes:
        return [], []
    is_beats = votes.most_common(1)[0][0]
    paths = sorted(
        path for family in families if kinds.get(family, is_beats) == is_beats for path in families[family]
    )
    probes = filter(None, (probe_file(tree, path, problems) for path in sample_of(paths, SAMPLED_FILES)))
    return paths, [probe for probe in probes if probe.is_beats == is_beats]
