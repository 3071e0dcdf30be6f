"""The representations and the methods of a study: its own, or else the default ones for its signals."""

from dataclasses import dataclass
from functools import partial

from tfpipe.archive import ArchiveSettings, Entry, Layout
from tfpipe.archive.cutting import open_stretches
from tfpipe.core.arrays import Array
from tfpipe.core.errors import InputError, reason
from tfpipe.core.sampling import evenly
from tfpipe.core.settings import digest
from tfpipe.features.pooling import PooledPart
from tfpipe.segments import SegmentSettings
from tfpipe.segments.modality import MOST_CHANNELS, Modality, find_modality, named_modality
from tfpipe.study import Method, Representation, Study
from tfpipe.study.defaults import default_methods, default_representations
from tfpipe.study.inputs import MethodInput, method_inputs
from tfpipe.study.methods import expand
from tfpipe.workflow.job import Job

LOOKED_AT, LOOK_SECONDS = 12, 30
"""The records that tell the modality, and how much of each."""


@dataclass(frozen=True)
class Portfolio:
    layout: Layout
    representations: dict[str, Representation]
    methods: list[Method]
    """Those that the command works for. There are none if it only fills a store with cubes."""

    def sources(self, method: Method) -> dict[str, MethodInput]:
        axes = {name: self.representations[name].axes(self.layout) for name in method.representations}
        return method_inputs(method.inputs, axes)

    def stored_parts(self) -> dict[str, list[PooledPart]]:
        """By representation: the features that the store must hold for the methods."""
        found: dict[str, dict[str, PooledPart]] = {name: {} for name in self.representations}
        for method in {method.inputs: method for method in self.methods}.values():
            for name, source in self.sources(method).items():
                found[name] |= {part.key: part for part in source.parts if source.is_stored}
        return {name: list(parts.values()) for name, parts in found.items()}


def representations_of(study: Study, layout: Layout, modality: Modality | None) -> dict[str, Representation]:
    """The study's representations or else the default ones, each checked against the layout."""
    found = study.declared() or {
        name: Representation.of(name, table)
        for name, table in default_representations(layout, modality).items()
    }
    for name, representation in found.items():
        try:
            representation.plan(layout)
        except InputError as error:
            raise InputError(f"representations.{name}: {error}") from None
    return found


def portfolio_of(study: Study, layout: Layout, modality: Modality | None, with_methods: bool) -> Portfolio:
    representations = representations_of(study, layout, modality)
    tables = study.methods if with_methods else []
    if with_methods and not tables:
        tables = default_methods(study, layout, modality, list(representations))
    return Portfolio(layout, representations, expand(tables, list(representations)))


def modality_of(job: Job, layout: Layout, entries: list[Entry]) -> tuple[Modality | None, list[str]]:
    """What the signals are, where that matters; and a note if it is a guess.

    The store remembers a guess, so that a new recording cannot change the portfolio overnight.
    """
    study = job.study
    if study.archive.modality or study.declared():
        return study.archive.modality, []
    if layout.rr:
        return "rr", []
    evidence, found = "the channels' names", named_modality(layout.channels)
    if found is None:
        key = digest(study.archive.files, study.archive.reading(), study.segments, layout.channels)
        evidence, found = "the signals", job.contents.state.modalities.get(key)
        if found is None:
            few = [entries[place] for place in evenly(len(entries), LOOKED_AT)]
            look = partial(_middles, study.archive, study.segments, layout)
            seen = {entry.name: own for entry, own in job.cluster.each_record(look, few, [1] * len(few))}
            signals = [own for _, own in sorted(seen.items()) if not isinstance(own, str)]
            found = job.cluster.run_all([partial(find_modality, (), signals, layout.sample_rate)])[0]
            if signals and not job.options.dry_run:
                job.writer.commit(modalities={key: found})
    note = f"The modality was found to be {found}, from {evidence}. `modality` in [archive] overrules that."
    return found, [note]


def _middles(
    archive: ArchiveSettings, segments: SegmentSettings, layout: Layout, entries: list[Entry]
) -> list[Array | str]:
    """Some channels (channel, samples) of the middle of each record, or why it cannot be read."""
    found: list[Array | str] = []
    for entry in entries:
        try:
            with open_stretches(entry, archive, segments, layout) as (stretches, _):
                longest = max(stretches, key=lambda stretch: stretch.samples)
                count = min(longest.samples, round(LOOK_SECONDS * layout.sample_rate))
                first = (longest.samples - count) // 2
                found.append(
                    longest.read(first, first + count).values[evenly(len(layout.channels), MOST_CHANNELS)]
                )
        except Exception as error:  # format libraries raise every kind for a bad file
            found.append(reason(error))
    return found
