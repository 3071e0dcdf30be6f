"""Evidence that cannot be physiological: at the mains, beyond the recording's band, or in a reference."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.evaluation.explain.atlas import MAINS_BAND
from tfpipe.evaluation.explain.differences import Differences, Spectra
from tfpipe.evaluation.explain.importance import Importance
from tfpipe.io.text import some
from tfpipe.segments.channels import EARS, derivation_of

SUSPECT_SHARE = 0.2
"""A warning needs this share of the surviving regions' mass, or of the model's importance."""
CLIFF_DB = 18
FLOOR_DB = 35
"""The band ends where the spectrum falls by CLIFF_DB in an octave, to FLOOR_DB below its median level."""


def is_reference(channel: str) -> bool:
    """Whether it holds no scalp signal of its own: an ear or a mastoid, one against the other, or "Ref"."""
    active, reference, is_common = derivation_of(channel)
    is_ear = active in EARS and (is_common or reference in EARS)
    return is_ear or bool(re.fullmatch(r"ref(erence)?\d?|gnd|ground|cms|drl", active))


def band_limit(spectra: Spectra | None) -> float:
    """The frequency above which a filter has left next to nothing in any class. It may be infinite."""
    if spectra is None or np.count_nonzero(spectra.frequency > 0) < 4:
        return np.inf
    frequency = spectra.frequency[spectra.frequency > 0]
    level = np.median(np.nanmax(spectra.mean, axis=0), axis=0)[spectra.frequency > 0]
    nearest_harmonics = [mains * np.maximum(np.rint(frequency / mains), 1) for mains in (50, 60)]
    is_clear = np.abs(frequency - nearest_harmonics).min(axis=0) > 3
    if is_clear.any():  # neither a notch nor a line of the mains counts
        frequency = frequency[is_clear]
        level = level[is_clear]
    octaves = np.arange(np.log2(frequency[0]), np.log2(frequency[-1]), 1 / 8)
    smooth = np.interp(octaves, np.log2(frequency), level)
    for index in range(8, len(octaves)):
        highest = smooth[index:].max()
        if highest < np.median(smooth[:index]) - FLOOR_DB and highest < smooth[index - 8] - CLIFF_DB:
            return float(f"{2 ** octaves[index]:.2g}")
    return np.inf


def valid_points(channels: tuple[str, ...], frequency: Array, limit: float) -> Array:
    """Which (channel, frequency) lie neither in a reference nor above `limit` Hz. All, if none does."""
    valid = ~np.array(list(map(is_reference, channels)))[:, None] & (frequency <= limit)
    return np.asarray(valid | ~valid.any())


def suspect_evidence(
    differences: Differences, importance: Importance | None, limit: float, has_mains: bool
) -> list[str]:
    """Warnings. `has_mains` is false for sounds, whose own band holds 50 and 60 Hz."""
    regions = differences.regions()
    warnings = []
    channels: tuple[str, ...] = ()
    bands = {}
    if importance:
        channels = importance.atlas.channels
        bands = dict(zip(pairwise(importance.atlas.bands), importance.atlas.band_names, strict=True))
    if differences.effects:
        channels = differences.effects[0].channels
    references = [name for name in channels if is_reference(name)]

    def check(
        is_suspect: Callable[[dict[str, Any]], bool], view: str, items: list[str], where: str, remedy: str
    ) -> None:
        """Warn if suspect regions, or the `items` of a `view` of the importance, hold much evidence."""
        suspect = [region for region in regions if is_suspect(region)]
        mass = sum(region["mass"] for region in suspect) / (sum(region["mass"] for region in regions) or 1)
        parts = []
        if suspect and max(regions, key=lambda region: abs(region["effect_size"])) in suspect:
            parts.append("the strongest class difference")
        elif mass >= SUSPECT_SHARE:
            parts.append(f"{mass:.0%} of the class differences")
        if importance and (share := importance.shares(view)["all"].reindex(items).sum()) >= SUSPECT_SHARE:
            parts.append(f"{share:.0%} of what the model uses")
        if parts:
            warnings.append(f"Evidence lies {where}: {' and '.join(parts)}. {remedy}")

    if has_mains:
        check(
            _is_at_mains,
            view="band",
            items=[
                name
                for (low, high), name in bands.items()
                if low >= MAINS_BAND[0] and high <= 1.1 * MAINS_BAND[1]
            ],
            where="at the mains frequency (50 or 60 Hz)",
            remedy="It may be interference that goes with the room or the electrodes. Set `notch` in "
            "[segments], and compare.",
        )
    check(
        lambda region: region["peak_frequency"] > limit,
        view="band",
        items=[name for (low, _), name in bands.items() if low >= 0.9 * limit],
        where=f"above {limit:g} Hz, where the recordings' filter has left next to nothing",
        remedy="It is probably the device's noise or rounding. Lower `resample` in [segments], and compare.",
    )
    if len(references) < len(channels):
        check(
            lambda region: region["channel"] in references,
            view="channel",
            items=references,
            where=f"in a reference channel ({some(references)})",
            remedy="It may be an artefact. Leave it out with `channels` in [archive], and compare.",
        )
    return warnings


def _is_at_mains(region: dict[str, Any]) -> bool:
    is_narrow = region["low"] > 30 and region["high"] < 100
    return bool(is_narrow and MAINS_BAND[0] <= region["peak_frequency"] <= MAINS_BAND[1])
