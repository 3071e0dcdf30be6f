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
    infos: Mapping[str, RecordInfo], layout: Layout, archive: ArchiveSettings, segments: SegmentSettings
) -> tuple[list[str], list[str]]:
    """Notes and warnings on records that fit the layout."""
    notes = summed_up({name: record.notes for name, record in infos.items() if record.notes})
    warnings = summed_up({name: record.warnings for name, record in infos.items() if record.warnings})
    if layout.kind == "record":
        notes += _lengths(infos, layout)
    if layout.rr:
        return notes, warnings
    records_with: dict[tuple[Channel, ...], list[str]] = {}
    for name, record in sorted(infos.items()):
        records_with.setdefault(record.channels, []).append(name)
    used = {
        channel_set: [
            channel_set[index] for index in match(channel_set, layout.wanted, archive, segments).sources
        ]
        for channel_set in records_with
    }
    if not (archive.channels or segments.montage):
        unused = {
            channel
            for channel_set in records_with
            for channel in channel_set
            if channel not in used[channel_set]
        }
        if aside := sorted(
            {f"{channel.name} ({channel.type})" for channel in unused if channel.type in NON_SIGNALS}
        ):
            notes.append(
                "These channels are no signals, and are left out unless `channels` names them: "
                f"{some(aside, 12)}."
            )
        if extra := sorted({channel.name for channel in unused if channel.is_signal}):
            notes.append(
                f"Some recordings have channels that most lack, which are left out: {some(extra, 12)}."
            )
        among_others = (channel for channels in used.values() if len(channels) > 1 for channel in channels)
        if kept := sorted({channel.name for channel in among_others if channel.type in NON_SIGNALS}):
            warnings.append(
                f"The store keeps channels that are no signals, and may give the label away: {some(kept)}. "
                'Take them out with channels = ["!name"] in [archive].'
            )
    lacking = [name for name in BIPOLAR if name not in layout.channels]
    if segments.montage == "bipolar" and lacking:
        notes.append(f"The bipolar montage goes without {some(lacking, 18)}, for lack of their electrodes.")
    if not segments.montage:
        pairs = (pair for channels in used.values() for pair in zip(channels, layout.channels, strict=True))
        renamed = dict.fromkeys(
            f"{channel.name} for {name}"
            for channel, name in pairs
            if name_key(channel.name) != name_key(name)
        )
        if renamed:
            notes.append(f"Some recordings have other names for the same channels: {some(renamed, 8)}.")
        warnings += _mixed_references(records_with, used)
    return notes, warnings


def check_reference(channels: list[Channel], layout: Layout) -> None:
    """Warn if a new recording has another EEG reference than those that the model was trained on."""
    trained = {derivation_of(name).reference for name in layout.channels}
    if other := sorted(common_references(channels) - trained):
        warn(f"Its EEG is against {other[0]}, and the model's was not. Train one with a `montage`.")


def common_references(channels: Iterable[Channel]) -> set[str]:
    """The common references of EEG channels."""
    derivations = (derivation_of(channel.name) for channel in channels if channel.type == "eeg")
    return {derivation.reference for derivation in derivations if derivation.is_common}


def _mixed_references(
    records_with: Mapping[tuple[Channel, ...], list[str]], used: Mapping[tuple[Channel, ...], list[Channel]]
) -> list[str]:
    records: dict[str, list[str]] = {}
    for channel_set, names in records_with.items():
        for reference in sorted(common_references(used[channel_set])):
            records.setdefault(reference, []).extend(names)
    if len(records) < 2:
        return []
    described = "; ".join(f"{reference} in {some(names, 3)}" for reference, names in records.items())
    return [
        f"The EEG has mixed references: {described}. A classifier may learn the reference. "
        'Set montage = "average" or "bipolar" in [segments] to remove it.'
    ]


def _lengths(infos: Mapping[str, RecordInfo], layout: Layout) -> list[str]:
    slack = max(0.01 * layout.seconds, 1.5 / layout.sample_rate)
    adjusted = {
        "are cut at the end": [
            name for name, info in infos.items() if info.unbroken > layout.seconds + slack
        ],
        "are padded by reflection": [
            name for name, info in infos.items() if info.unbroken < layout.seconds - slack
        ],
        "give only their longest part without a break": [
            name for name, info in infos.items() if info.seconds > info.unbroken + slack and not info.trials
        ],
    }
    return [
        f"To last {layout.seconds:.4g} s, {len(names):,} records {how}: {some(sorted(names), 3)}."
        for how, names in adjusted.items()
        if names
    ]
