"""A harmonised model at sites that it has not met: their standards come from their own recordings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tfpipe.archive import Batch
from tfpipe.archive.cutting import take_segments
from tfpipe.core.arrays import Array
from tfpipe.features.harmonising import FEW_RECORDS, RecordMoments, standard_of
from tfpipe.io.text import some
from tfpipe.model.model import Model
from tfpipe.model.scoring import Scorer
from tfpipe.study import Inputs

Moments = dict[Inputs, Array]
"""The mean and the mean square (2, width) of one recording's features."""
FEWEST_RECORDS = 5
"""With fewer, centring would take out the very finding."""


def moments_of(scorer: Scorer, batches: Iterator[Batch]) -> Moments | None:
    """None for a recording that cannot be scored."""
    sums = {inputs: RecordMoments(context.width) for inputs, context in scorer.contexts.items()}

    def take(batch: Batch) -> None:
        for block in scorer.blocks(batch):
            bad = scorer.bad_channels(block)
            for inputs, features in scorer.raw_features(block):
                sums[inputs].add(features, bad)

    if isinstance(take_segments(batches, take), str):
        return None
    moments = {inputs: each.means() for inputs, each in sums.items()}
    return moments if all(np.isfinite(each).all() for each in moments.values()) else None


def with_sites(model: Model, sites: Mapping[str, Sequence[Moments]]) -> tuple[Model, list[str], list[str]]:
    """The model with standards for the new `sites`, from their recordings' moments; notes; and warnings."""
    usage = model.usage
    fewest = min(FEWEST_RECORDS, usage.fewest_site_records)
    enough = {name: records for name, records in sites.items() if len(records) >= fewest}
    members = list(model.members)
    with Scorer(model) as scorer:
        for inputs, (first, *_) in scorer.members.items():
            means = (np.mean([each[inputs] for each in records], axis=0) for records in enough.values())
            added = [standard_of(mean, scorer.contexts[inputs]) for mean in means]
            reference = members[first].reference
            standards = np.array([*reference["sites"], *added])
            members[first] = replace(members[first], reference=reference | {"sites": standards})

    def listed(least: int, most: float) -> str:
        return some(f"{name} ({len(each):,})" for name, each in sites.items() if least <= len(each) < most)

    column = usage.harmonise
    notes = []
    warnings = []
    if enough:
        notes.append(
            f"Features are centred and scaled within each new '{column}', by so many of its own recordings "
            f"and without their labels: {listed(fewest, np.inf)}. A recording's scores therefore depend on "
            "the others, which should be a usual mix of that site's patients."
        )
    if few := listed(fewest, min(FEW_RECORDS, usage.fewest_site_records)):
        warnings.append(
            f"A new '{column}' has too few recordings to be harmonised well: {few}. Give {FEW_RECORDS} or "
            "more."
        )
    if too_few := listed(0, fewest):
        warnings.append(
            f"A new '{column}' has too few recordings to be harmonised: {too_few}. They are scored as if "
            f"from an average site of training, so trust them less. Give {FEW_RECORDS} or more together, or "
            "say which known site they are from."
        )
    usage = usage.model_copy(update={"new_sites": (*usage.new_sites, *enough)})
    return replace(model, members=members, usage=usage), notes, warnings
