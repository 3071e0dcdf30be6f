"""What a run says about how its records were read: their own remarks, and how they differ."""

from collections.abc import Iterable, Mapping

from tfpipe.archive.layout import Layout
from tfpipe.archive.matching import match
from tfpipe.archive.record_info import RecordInfo
from tfpipe.formats.channels import Channel
from tfpipe.formats.remarks import summed_up, warn
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.io.text import name_key, some
from tfpipe.segments import SegmentSettings
from tfpipe.segments.channels import BIPOLAR, NON_SIGNALS, derivation_of


def reading_remarks(
    facts: Mapping[str, RecordInfo], layout: Layout, archive: ArchiveSettings, segments: SegmentSettings
) -> tuple[list[str], list[str]]:
    """Notes and warnings on records that fit the layout."""
    notes = summed_up({name: record.notes for name, record in facts.items() if record.notes})
    warnings = summed_up({name: record.warnings for name, record in facts.items() if record.warnings})
    if layout.kind == "record":
        notes += _lengths(facts, layout)
    if layout.rr:
        return notes, warnings
    shapes: dict[tuple[Channel, ...], list[str]] = {}
    for name, record in sorted(facts.items()):
        shapes.setdefault(record.channels, []).append(name)
    used = {
        shape: [shape[place] for place in match(shape, layout.wanted, archive, segments).sources]
        for shape in shapes
    }
    if not (archive.channels or segments.montage):
        unused = {each for shape in shapes for each in shape if each not in used[shape]}
        if aside := sorted({f"{each.name} ({each.type})" for each in unused if each.type in NON_SIGNALS}):
            notes.append(
                "These channels are no signals, and are left out unless `channels` names them: "
                f"{some(aside, 12)}."
            )
        if extra := sorted({each.name for each in unused if each.is_signal}):
            notes.append(
                f"Some recordings have channels that most lack, which are left out: {some(extra, 12)}."
            )
        if kept := sorted(
            {each.name for own in used.values() for each in own if each.type in NON_SIGNALS and len(own) > 1}
        ):
            warnings.append(
                f"The store keeps channels that are no signals, and may give the label away: {some(kept)}. "
                'Take them out with channels = ["!name"] in [archive].'
            )
    if segments.montage == "bipolar" and (
        lacking := [name for name in BIPOLAR if name not in layout.channels]
    ):
        notes.append(f"The bipolar montage goes without {some(lacking, 18)}, for lack of their electrodes.")
    if not segments.montage:
        pairs = (pair for own in used.values() for pair in zip(own, layout.channels, strict=True))
        if renamed := dict.fromkeys(
            f"{each.name} for {name}" for each, name in pairs if name_key(each.name) != name_key(name)
        ):
            notes.append(f"Some recordings have other names for the same channels: {some(renamed, 8)}.")
        warnings += _mixed_references(shapes, used)
    return notes, warnings


def check_reference(channels: list[Channel], layout: Layout) -> None:
    """For a new recording that a model is to score."""
    trained = {derivation_of(name).reference for name in layout.channels}
    if other := sorted(common_references(channels) - trained):
        warn(f"Its EEG is against {other[0]}, and the model's was not. Train one with a `montage`.")


def common_references(channels: Iterable[Channel]) -> set[str]:
    """The common references of EEG channels."""
    derivations = (derivation_of(each.name) for each in channels if each.type == "eeg")
    return {each.reference for each in derivations if each.is_common}


def _mixed_references(
    shapes: Mapping[tuple[Channel, ...], list[str]], used: Mapping[tuple[Channel, ...], list[Channel]]
) -> list[str]:
    records: dict[str, list[str]] = {}
    for shape, names in shapes.items():
        for reference in sorted(common_references(used[shape])):
            records.setdefault(reference, []).extend(names)
    found = "; ".join(f"{reference} in {some(names, 3)}" for reference, names in records.items())
    return [
        f"The EEG has mixed references: {found}. A classifier may learn the reference. "
        'Set montage = "average" or "bipolar" in [segments] to remove it.'
    ] * (len(records) > 1)


def _lengths(facts: Mapping[str, RecordInfo], layout: Layout) -> list[str]:
    slack = max(0.01 * layout.seconds, 1.5 / layout.sample_rate)
    found = {
        "are cut at the end": [
            name for name, each in facts.items() if each.unbroken > layout.seconds + slack
        ],
        "are padded by reflection": [
            name for name, each in facts.items() if each.unbroken < layout.seconds - slack
        ],
        "give only their longest part without a break": [
            name for name, each in facts.items() if each.seconds > each.unbroken + slack and not each.trials
        ],
    }
    return [
        f"To last {layout.seconds:.4g} s, {len(names):,} records {how}: {some(sorted(names), 3)}."
        for how, names in found.items()
        if names
    ]
