"""A first study file for a folder, guessed from the names of its files and a sample of their contents.

`probe` finds the recordings, `names` their labels and subjects, `marks` their events and beats, and `signals`
their channels and segments. Each adds to a `Draft`, which is then tried on a few recordings.
"""

import re
import textwrap
from collections import Counter
from contextlib import suppress
from itertools import islice
from statistics import median

import numpy as np

from tfpipe.archive.bids import bids_recordings, is_bids, with_bids_defaults
from tfpipe.archive.cutting import cut
from tfpipe.archive.events import label_segments
from tfpipe.archive.init.draft import Draft, comment, counted
from tfpipe.archive.init.marks import (
    SideFiles,
    holds_labels,
    propose_beats,
    propose_classes,
    propose_events,
    side_files,
    with_marks,
)
from tfpipe.archive.init.names import Naming, guess_naming
from tfpipe.archive.init.probe import SAMPLED_FILES, Probe, parts_of, probe_file, recordings, sample_of
from tfpipe.archive.init.signals import propose_channels, propose_segments
from tfpipe.archive.layout import choose_layout
from tfpipe.archive.listing import PAPERWORK, describe_contents, find
from tfpipe.archive.overview import reading_remarks
from tfpipe.archive.record_info import survey
from tfpipe.core.errors import InputError, reason
from tfpipe.formats import FORMATS, bids
from tfpipe.formats.entries import Entry
from tfpipe.io.files import split_ending
from tfpipe.io.locations import absolute
from tfpipe.io.text import some
from tfpipe.io.tree import Pattern, Tree, list_tree
from tfpipe.segments import SegmentSettings

TRIED_FILES = 6
TRIED_BATCHES = 4


def _try_out(draft: Draft) -> list[str]:
    """Run the draft on a few recordings, and say what it gave."""
    segments = draft.segments
    try:
        archive, notes = with_bids_defaults(draft.archive, segments)
        listing = find(archive)
    except InputError as error:
        return [f"This study does not run yet. {error}"]
    entries = {entry.name: entry for entry in listing.entries}
    infos = {}
    failed = dict(listing.skipped)
    for name in sample_of(list(entries), TRIED_FILES):
        try:
            infos[name] = survey(entries[name], archive, segments)
        except Exception as error:  # format libraries raise every kind for a bad file
            failed[name] = reason(error)
    try:
        layout, misfits = choose_layout(infos, archive.model_copy(update={"classes": {}}), segments)
    except InputError as error:
        cause = next(iter(failed.values())) if failed and not infos else error
        return [f"This study does not run yet. {cause}"]
    failed |= misfits
    labels = list[str | None]()
    dropped = Counter[str]()
    for name in sorted(infos.keys() - failed.keys()):
        try:
            batches = list(islice(cut(entries[name], archive, segments, layout), TRIED_BATCHES))
        except Exception as error:  # as above
            failed[name] = reason(error)
            continue
        starts = np.concatenate([[], *(batch.starts for batch in batches)])
        labels += label_segments(entries[name], infos[name], archive, layout, starts)
        dropped += sum((Counter(batch.dropped) for batch in batches), Counter())
    fitting = {name: info for name, info in infos.items() if name not in failed}
    read, warnings = reading_remarks(fitting, layout, archive, segments)
    named = [label or "no label" for label in labels]
    # Free text inside a recording may name the patient.
    is_private = archive.events and not archive.events.file
    return [
        f"Tried on {len(fitting)} of its {len(entries):,} records, or on their first hours: {len(labels):,} "
        "segments.",
        f"Each has {layout.describe()}.",
        f"{sum(map(bool, labels)):,} have a label." if is_private else f"Their labels: {counted(named)}.",
        *([f"Dropped: {counted(dropped.elements())}."] if dropped else []),
        *(f"Skipped {name}: {why}" for name, why in sorted(failed.items())[:3]),
        *(f"Warning: {text}" for text in (listing.warnings + warnings)[:5]),
        *(f"Note: {text}" for text in (notes + listing.notes + read)[:5]),
    ]


def describe_folder(folder: str, sample_rate: float | None = None) -> str:
    """A commented study file for the recordings in a folder, a zip or at a URL.

    `sample_rate` is in Hz, for files that store none.
    """
    root = absolute(folder)
    tree = list_tree(root).unwrapped()
    problems = list[str]()
    draft = Draft()
    bids_paths = bids_recordings(tree) if is_bids(tree) else []
    if bids_paths:
        paths = bids_paths
        opened = (probe_file(tree, path, problems) for path in sample_of(paths, SAMPLED_FILES))
        probes = list(filter(None, opened))
    else:
        paths, probes = recordings(tree, problems)
    if not probes:
        suffixes = [suffix for kind in FORMATS.values() for suffix in kind.suffixes]
        cause = problems[0] if problems else f"{describe_contents(tree)} Known types: {' '.join(suffixes)}."
        raise InputError(f"No recording in {folder} can be read. {cause}")
    draft.put("archive", "root", root, "a BIDS folder" if bids_paths else "")
    if bids_paths:
        _propose_bids(draft, tree, probes)
    else:
        _propose(draft, tree, paths, probes, sample_rate)
    endings = counted(split_ending(path)[1].lower() for path in paths)
    lines = [
        comment(f"Recordings: {endings}. {len(probes)} were opened."),
        "# Labels and subjects are guesses: check them before you run this study.",
        *draft.lines(),
        "",
    ]
    for text in _try_out(draft):
        lines += map(comment, textwrap.wrap(text, 108, subsequent_indent="  "))
    return "\n".join(lines) + "\n"


def _propose_bids(draft: Draft, tree: Tree, probes: list[Probe]) -> None:
    modality, rates = propose_channels(draft, probes)
    archive, _ = with_bids_defaults(draft.archive, SegmentSettings(seconds=1))
    sidecars = bids.Sidecars(tree)
    tables = {
        probe.entry.name: [table]
        for probe in probes
        if (table := sidecars.find(probe.entry.path, "events.tsv"))
    }
    sides = with_marks(tree, [SideFiles([bids.EVENTS], tables)], probes)
    if sides and sides[0].templates and (archive.events or not archive.columns.label):
        propose_events(draft, sides[0], rr=False)
    elif archive.columns.label:
        draft.put(
            "archive.columns", "label", archive.columns.label, 'or "task", or a column of participants.tsv'
        )
    propose_segments(draft, probes, modality, rates)


def _propose(
    draft: Draft, tree: Tree, paths: list[str], probes: list[Probe], sample_rate: float | None
) -> None:
    sides = side_files(tree, paths, probes)
    beside = {path for side in sides for side_paths in side.paths.values() for path in side_paths}
    naming = guess_naming(tree, paths, {*paths, *beside})
    _fill_templates(naming, sides)
    _propose_files(draft, tree, paths, naming, sides)
    entries: list[Entry] = []
    with suppress(InputError):  # which the trial reports
        entries = find(draft.archive).entries
    rates = {entry.name: entry.sample_rate for entry in entries}
    if any(probe.seconds is None and not rates.get(probe.entry.name) for probe in probes):
        _propose_sample_rate(draft, sample_rate, probes[0].is_beats)
    probes = [probe.with_rate(rates.get(probe.entry.name) or sample_rate) for probe in probes]
    sides = with_marks(tree, sides, probes)
    beats = next((side for side in sides if side.templates and side.has_beats), None)
    is_labelled = any("label" in entry.columns for entry in entries)
    events = None if is_labelled else next(filter(holds_labels, sides), None)
    rr = probes[0].is_beats or bool(beats and not any(probe.has_samples for probe in probes))
    if rr:
        draft.put("segments", "rr", True, "the intervals between heart beats, sampled at 4 Hz")
        if beats and not probes[0].is_beats:
            draft.put("archive.beats", "file", beats.templates[0], "the signal files are absent")
    else:
        modality, channel_rates = propose_channels(draft, probes)
        if beats and not events:
            propose_beats(draft, beats, modality, is_labelled)
    if events:
        propose_events(draft, events, rr)
    if not rr:
        propose_segments(draft, probes, modality, channel_rates)
    elif median(probe.seconds or 0.8 * probe.frames for probe in probes) > 600:
        draft.put("segments", "seconds", 60, "windows")
    _propose_labels(draft, entries)


def _propose_sample_rate(draft: Draft, sample_rate: float | None, is_beats: bool) -> None:
    if sample_rate:
        value = int(sample_rate) if sample_rate % 1 == 0 else sample_rate
        draft.put("archive", "sample_rate", value, "Hz, as given")
        return
    draft.say("archive", "These files store no sample rate, and the study cannot run without one.")
    draft.say("archive", "Run `tfpipe init` again with --sample-rate HZ, or fill in the next line.")
    draft.say("archive", "sample_rate =")
    if is_beats:
        draft.say("archive", 'If the beats are in milliseconds, set unit = "ms" in [archive.beats] instead.')


def _fill_templates(naming: Naming, sides: list[SideFiles]) -> None:
    """Side files that share only the start of a recording's name need that start as columns."""
    start = [part for part in naming.fields if not part.is_folder][:-1]
    if any("{stem}" in template for side in sides for template in side.templates):
        for index, part in enumerate(start):
            if part.distinct > 1 and not part.role:
                is_person = part.distinct == len(part.values) and not (
                    naming.role("subject") or "subject" in naming.columns
                )
                part.role = "subject" if is_person else f"id{index or ''}"
    for side in sides:
        side.templates = [
            template.replace("{stem}", naming.pattern(start)[:-1] or "*") for template in side.templates
        ]


def _propose_files(
    draft: Draft, tree: Tree, paths: list[str], naming: Naming, sides: list[SideFiles]
) -> None:
    """`files`, `exclude` and `table`."""
    stem = naming.prefix + naming.pattern()
    stems = [f"{stem}[{naming.visits}]", stem] if naming.visits else [stem]
    endings = sorted({split_ending(path)[1].lower() for path in paths})
    texts = [stem + ending for ending in endings for stem in stems]
    wanted = {*paths, naming.table, *(part for path in paths for part in parts_of(tree, path))}
    unwanted = {path for text in texts for path in Pattern(text).among(tree)} - wanted
    unwanted = {path for path in unwanted if not PAPERWORK.fullmatch(path.rpartition("/")[2])}
    shared = naming.shared_start()
    if (
        unwanted
        and shared
        and not any(path.rpartition("/")[2].lower().startswith(shared.lower()) for path in unwanted)
    ):
        texts = ["".join(text.rpartition("/")[:2]) + shared + text.rpartition("/")[2] for text in texts]
        unwanted = set()
    why = "01a and 01b are taken for one person" if naming.visits else ""
    draft.put("archive", "files", texts[0] if len(texts) == 1 else texts, why)
    exclude: list[str] = []
    for template in (template for side in sides for template in side.templates):
        glob = Pattern("**/" + re.sub(r"\{.*?\}", "*", template.rpartition("/")[2]))
        taken = {path for path in unwanted if glob.match(path) is not None}
        if taken and all(glob.match(path) is None for path in paths):
            exclude.append(glob.text.removeprefix("**/"))
            unwanted -= taken
    exclude += sorted(unwanted)
    if 0 < len(exclude) <= 20:
        draft.put("archive", "exclude", exclude, "these seem to be no recordings")
    if naming.table:
        draft.put("archive", "table", naming.table)
        for role, column in naming.columns.items():
            draft.put("archive.columns", role, column)
        if naming.others:
            draft.say("archive.columns", f"Other columns that could be the `label`: {some(naming.others, 8)}")


def _propose_labels(draft: Draft, entries: list[Entry]) -> None:
    if subjects := {entry.columns["subject"] for entry in entries if "subject" in entry.columns}:
        draft.say("archive", f"{len(subjects)} subjects: no fold will split one.")
    else:
        draft.say(
            "archive", "If a person has several recordings, put {subject} into `files` or into a table."
        )
    labelled = [entry for entry in entries if "label" in entry.columns]
    if labelled:
        draft.say("archive", f"Labels: {counted(entry.columns['label'] for entry in labelled)}")
        people = {(entry.columns["label"], entry.columns.get("subject", entry.name)) for entry in labelled}
        propose_classes(draft, Counter(label for label, _ in sorted(people)))
    elif "archive.events" not in draft.values:
        draft.say(
            "archive",
            "No labels were found. `tfpipe ingest` needs none. For `tfpipe run`, put {label} into `files`,",
        )
        draft.say("archive", "or name a `table` with the columns record and label.")
