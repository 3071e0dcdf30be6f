"""Evidence in places where a body puts none: at the mains, beyond the recording's band, or in a reference."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.evaluate.explain.atlas import MAINS_BAND
from tfpipe.evaluate.explain.differences import Differences, Spectra
from tfpipe.evaluate.explain.importance import Importance
from tfpipe.io.text import some
from tfpipe.segments.channels import EARS, derivation_of

SUSPECT_SHARE = 0.2
"""Of the surviving regions' mass, or of the model's importance."""
CLIFF, FLOOR = 18, 35
"""In dB. A band ends where the spectrum falls by the first in an octave, to the second below its usual
level."""


def is_reference(channel: str) -> bool:
    """Whether it holds no scalp signal of its own: an ear or a mastoid, one against the other, or "Ref"."""
    active, reference, is_common = derivation_of(channel)
    is_ear = active in EARS and (is_common or reference in EARS)
    return is_ear or bool(re.fullmatch(r"ref(erence)?\d?|gnd|ground|cms|drl", active))


def band_limit(spectra: Spectra | None) -> float:
    """The frequency above which a filter has left next to nothing in any class. It may be infinite."""
    if spectra is None or (frequency := spectra.frequency[spectra.frequency > 0]).size < 4:
        return np.inf
    level = np.median(np.nanmax(spectra.mean, axis=0), axis=0)[spectra.frequency > 0]
    from_mains = np.min(
        [np.abs(frequency - own * np.maximum(np.rint(frequency / own), 1)) for own in (50, 60)], axis=0
    )
    if (is_clear := from_mains > 3).any():  # neither a notch nor a line of the mains counts
        frequency, level = frequency[is_clear], level[is_clear]
    octaves = np.arange(np.log2(frequency[0]), np.log2(frequency[-1]), 1 / 8)
    smooth = np.interp(octaves, np.log2(frequency), level)
    for place in range(8, len(octaves)):
        here = smooth[place:].max()
        if here < np.median(smooth[:place]) - FLOOR and here < smooth[place - 8] - CLIFF:
            return float(f"{2 ** octaves[place]:.2g}")
    return np.inf


def valid_points(channels: tuple[str, ...], frequency: Array, limit: float) -> Array:
    """Which (channel, frequency) lie neither in a reference nor beyond the band, if there are such."""
    valid = ~np.array(list(map(is_reference, channels)))[:, None] & (frequency <= limit)
    return np.asarray(valid | ~valid.any())


def suspect_evidence(
    differences: Differences, importance: Importance | None, limit: float, has_mains: bool
) -> list[str]:
    """Warnings. `has_mains` is false for sounds, whose own band holds 50 and 60 Hz."""
    regions, warnings = differences.regions(), []
    channels = next(
        (each.channels for each in differences.effects), importance.atlas.channels if importance else ()
    )
    references = [name for name in channels if is_reference(name)]
    bands = (
        list(
            zip(importance.atlas.bands, importance.atlas.bands[1:], importance.atlas.band_names, strict=False)
        )
        if importance
        else []
    )

    def check(
        is_suspect: Callable[[dict[str, Any]], bool], view: str, items: list[str], where: str, remedy: str
    ) -> None:
        own, parts = [region for region in regions if is_suspect(region)], []
        mass = sum(region["mass"] for region in own) / sum(region["mass"] for region in regions) if own else 0
        if own and max(regions, key=lambda region: abs(region["effect_size"])) in own:
            parts.append("the strongest class difference")
        elif mass >= SUSPECT_SHARE:
            parts.append(f"{mass:.0%} of the class differences")
        if importance and (share := importance.shares(view)["all"].reindex(items).sum()) >= SUSPECT_SHARE:
            parts.append(f"{share:.0%} of what the model uses")
        if parts:
            warnings.append(f"Evidence lies {where}: {' and '.join(parts)}. {remedy}")

    if has_mains:
        check(
            lambda region: (
                MAINS_BAND[0] <= region["peak_frequency"] <= MAINS_BAND[1]
                and region["low"] > 30
                and region["high"] < 100
            ),
            "band",
            [name for low, high, name in bands if low >= MAINS_BAND[0] and high <= 1.1 * MAINS_BAND[1]],
            "at the mains frequency (50 or 60 Hz)",
            (
                "It may be interference that goes with the room or the electrodes. Set `notch` in "
                "[segments], and compare."
            ),
        )
    check(
        lambda region: region["peak_frequency"] > limit,
        "band",
        [name for low, _, name in bands if low >= 0.9 * limit],
        f"above {limit:g} Hz, where the recordings' filter has left next to nothing",
        "It is probably the device's noise or rounding. Lower `resample` in [segments], and compare.",
    )
    if len(references) < len(channels):
        check(
            lambda region: region["channel"] in references,
            "channel",
            references,
            f"in a reference channel ({some(references)})",
            "It may be an artefact. Leave it out with `channels` in [archive], and compare.",
        )
    return warnings
