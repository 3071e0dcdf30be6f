"""The text of the study file."""

import json
import posixpath
from collections import Counter
from collections.abc import Iterable
from statistics import median

import numpy as np

from tfpipe.archive.init.names import MOST_LABELS, Naming, guess_naming
from tfpipe.archive.init.probe import Probe, SideFiles, parts_of, recordings, side_files
from tfpipe.archive.listing import contents
from tfpipe.archive.readers import FORMATS
from tfpipe.errors import InputError
from tfpipe.io.locations import absolute
from tfpipe.io.patterns import Pattern
from tfpipe.io.text import name_key, some
from tfpipe.io.tree import Tree, list_tree
from tfpipe.segments.rr import LONGEST_INTERVAL

PLACEHOLDER_RATE = 250
LONGEST_WHOLE = 2**14  # samples; longer records are cut into windows


def describe_folder(folder: str) -> str:
    """A commented study file for the recordings in a folder, a zip or at a URL."""
    root = absolute(folder)
    tree = list_tree(root).unwrapped()
    problems: list[str] = []
    paths, probes = recordings(tree, problems)
    if not probes:
        suffixes = [suffix for kind in FORMATS.values() for suffix in kind.suffixes]
        cause = problems[0] if problems else f"{contents(tree)} Known types: {' '.join(suffixes)}."
        raise InputError(f"No recording in {folder} can be read. {cause}")
    sides = side_files(tree, paths, probes)
    naming = guess_naming(tree, paths, {*paths, *(path for side in sides for path in side.paths)})
    beats = next((side for side in sides if side.template and _spacing(side) < LONGEST_INTERVAL), None)
    only_beats = beats if not any(one.has_samples for one in probes) else None
    events = None if naming.labels else next((side for side in sides if _holds_labels(side)), None)
    templates = _templates(naming, [only_beats, events])
    rr = probes[0].is_beats or bool(only_beats)
    kinds = Counter(posixpath.splitext(path)[1].lower() for path in paths)
    lines = [
        _comment(f"Recordings: {_counted(kinds.elements())}. {len(probes)} were opened."),
        "# Labels and subjects are guesses: check them before you run this study.",
        "",
        "[archive]",
        _key("root", root),
        *_files(tree, paths, naming, sorted(kinds), sides),
    ]
    segments: list[str] = []
    if not rr:
        lines += _channels(probes, segments)
    if any(one.seconds is None for one in probes):
        lines += [
            "# PLACEHOLDER: these files store no sample rate. This value must be checked, as every time",
            "# and frequency depends on it."
            + (' If the beats are in ms, set unit = "ms" in [archive.beats].' if rr else ""),
            _key("sample_rate", PLACEHOLDER_RATE, "Hz"),
        ]
    lines += _labels(naming, events is not None)
    if only_beats:
        lines += ["", "[archive.beats]", _key("file", templates[0], "the signal files are absent")]
    if events:
        lines += _events(events, templates[1])
    return "\n".join([*lines, "", "[segments]", *_segments(probes, rr, events), *segments, ""])


def _key(name: str, value: object, comment: str = "") -> str:
    line = f"{name} = {json.dumps(value, ensure_ascii=False)}"
    return f"{line:<31} {_comment(comment)}" if comment else line


def _comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def _counted(values: Iterable[str]) -> str:
    return some([f"{value} ({count})" for value, count in sorted(Counter(values).items())], MOST_LABELS)


def _spacing(side: SideFiles) -> float:
    """The usual seconds from one mark to the next."""
    steps = np.diff([mark.onset for mark in side.marks])
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else np.inf


def _holds_labels(side: SideFiles) -> bool:
    return _spacing(side) > LONGEST_INTERVAL and (
        side.template is not None or len({m.label for m in side.marks}) > 1
    )


def _templates(naming: Naming, sides: list[SideFiles | None]) -> list[str | None]:
    """Side files that share only the start of a recording's name need that start as columns."""
    start = [part for part in naming.fields if not part.is_folder][:-1]
    templates = [side.template if side else None for side in sides]
    if any("{stem}" in (template or "") for template in templates):
        for index, part in enumerate(start):
            if part.distinct > 1 and not part.role:
                part.role = f"id{index or ''}"
    stem = naming.pattern(start)[:-1] or "*"
    return [template and template.replace("{stem}", stem) for template in templates]


def _files(
    tree: Tree, paths: list[str], naming: Naming, suffixes: list[str], sides: list[SideFiles]
) -> list[str]:
    patterns = [Pattern(naming.prefix + naming.pattern() + suffix) for suffix in suffixes]
    texts = [pattern.text for pattern in patterns]
    lines = [_key("files", texts[0] if len(texts) == 1 else texts)]
    unwanted = {path for pattern in patterns for path in pattern.among(tree)} - {*paths, naming.table}
    unwanted -= {part for path in paths for part in parts_of(tree, path)}
    endings = sorted({side.template.partition("}")[2] for side in sides if side.template})
    endings = [end for end in endings if any(path.endswith(end) for path in unwanted)]
    endings = [end for end in endings if not any(path.endswith(end) for path in paths)]
    exclude = [f"*{end}" for end in endings] + sorted(
        path for path in unwanted if not path.endswith(tuple(endings))
    )
    if 0 < len(exclude) <= 20:
        lines.append(_key("exclude", exclude, "these seem to be no recordings"))
    return lines


def _channels(probes: list[Probe], segments: list[str]) -> list[str]:
    """Lines on channels and rates. What belongs under [segments] is added to `segments`."""
    sets = Counter(frozenset(name_key(channel.name) for channel in one.channels) for one in probes)
    usual = sets.most_common(1)[0][0]
    channels = next(
        one.channels for one in probes if {name_key(channel.name) for channel in one.channels} == usual
    )
    lines = [
        _comment(f"Channels: {some((f'{c.name} ({c.unit})' if c.unit else c.name for c in channels), 24)}")
    ]
    counts = Counter(channel.sample_rate for channel in channels)
    main_rate = max(counts, key=lambda rate: counts[rate] * (rate or 1))
    picked = [channel.name for channel in channels if channel.sample_rate == main_rate]
    shared = [name for name in picked if all(name_key(name) in names for names in sets)]
    if len(picked) < len(channels):
        others = (f"{c.name} at {c.sample_rate:g} Hz" for c in channels if c.sample_rate != main_rate)
        lines.append(_comment(f"To use {some(others)} as well, list them and set `resample` in [segments]."))
    if shared and len(shared) < len(picked):
        lines.append(_comment(f"Some recordings lack {some(name for name in picked if name not in shared)}."))
        picked = shared
    if len(picked) < len(channels):
        lines.append(_key("channels", picked))
    elif len(channels) > 1:
        lines.append("# " + _key("channels", picked[:2], 'names or globs; "!name" takes one out'))
    wanted = set(map(name_key, picked))
    rates = {
        c.sample_rate for one in probes for c in one.channels if c.sample_rate and name_key(c.name) in wanted
    }
    if rates:
        lines.append(f"# Sampled at {some(f'{rate:g}' for rate in sorted(rates))} Hz.")
    if len(rates) > 1:
        segments.append(_key("resample", min(rates), "Hz: the recordings differ in rate"))
    return lines


def _labels(naming: Naming, has_events: bool) -> list[str]:
    lines = []
    if subjects := naming.role("subject"):
        lines.append(f"# {subjects.distinct} subjects: no fold will split one.")
    else:
        lines.append("# If a person has several recordings, put {subject} into `files` or into a table.")
    if naming.labels:
        lines.append(_comment(f"Labels: {_counted(naming.labels)}"))
    elif not has_events:
        lines += [
            "# No labels were found. `tfpipe ingest` needs none. For `tfpipe run`, put {label} into `files`,",
            "# or name a table with the columns record and label.",
            '# table = "labels.csv"',
        ]
    if naming.table:
        lines += [_key("table", naming.table), "", "[archive.columns]"]
        lines += [_key(role, column) for role, column in naming.columns.items()]
        if naming.others:
            lines.append(_comment(f"Other columns that could be the `label`: {some(naming.others, 8)}"))
    if len(labels := sorted(set(naming.labels))) > 2:
        lines += ["", "# To pick and merge labels:", "# [archive.classes]"]
        lines += [_comment(_key("first", labels[:1])), _comment(_key("second", labels[1:3]))]
    return lines


def _events(events: SideFiles, template: str | None) -> list[str]:
    lines = [
        "",
        "[archive.events]",
        _key("file", template) if template else "# The recordings' own annotations.",
    ]
    labels = [mark.label for mark in events.marks]
    if template:
        lines.append(_comment(f"Labels in the first files: {_counted(labels)}"))
    else:  # free text inside a recording may name the patient
        lines.append(f"# {len(set(labels))} different labels in the first files.")
    if len(set(labels)) == 1:
        lines.append(_key("background", "other", "the label of the time between events"))
    lines.append("# Pick and merge them in [archive.classes].")
    return lines


def _segments(probes: list[Probe], rr: bool, events: SideFiles | None) -> list[str]:
    if rr:
        seconds = median(one.seconds or one.frames * 0.8 for one in probes)
        lines = [_key("rr", True, "the intervals between heart beats, sampled at 4 Hz")]
        return [*lines, _key("seconds", 60, "windows")] if events or seconds > 600 else lines
    seconds = median(one.seconds or one.frames / PLACEHOLDER_RATE for one in probes)
    rate = median(max(channel.sample_rate or PLACEHOLDER_RATE for channel in one.channels) for one in probes)
    lines = [f"# A typical recording lasts {seconds:.4g} s."]
    if all(one.entry.format == "text" and len(one.channels) == 1 for one in probes):
        lines.append("# If the files list RR intervals, set rr = true and remove `sample_rate`.")
    if not events and seconds * rate <= LONGEST_WHOLE:
        return [
            *lines,
            "# Each is one segment. For windows:",
            "# " + _key("seconds", max(1, round(seconds / 4))),
        ]
    longest = min(
        LONGEST_WHOLE / rate, seconds / 2, 30 if seconds > 3600 else 10, _spacing(events) if events else 30
    )
    window = next((length for length in (30, 10, 5, 2, 1, 0.5, 0.2) if length <= longest), 0.1)
    return [*lines, _key("seconds", max(window, round(32 / rate)), "windows")]
