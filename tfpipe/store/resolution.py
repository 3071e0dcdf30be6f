"""Whether a stored representation is fine enough for the power in a band."""

from collections.abc import Mapping

import numpy as np

from tfpipe.core.arrays import Array
from tfpipe.store.layout import Group
from tfpipe.tfr import KINDS, plan

Bands = Mapping[str, tuple[float, float]]
MARGIN = 1 / 8
"""Of a band's width: how far from its edges the test tones lie."""
TOLERANCE = 0.2
"""Of a tone's power: the most that may be counted on the wrong side of an edge."""


def cell_edges(frequency: Array) -> Array:
    """(F + 1,) in Hz. Each frequency stands for the band that reaches half-way to its neighbours."""
    middles = (frequency[1:] + frequency[:-1]) / 2
    return np.asarray(np.r_[max(0, 2 * frequency[0] - middles[0]), middles, 2 * frequency[-1] - middles[-1]])


def is_density(group: Group) -> bool:
    kind = group.attributes["quantity"], group.attributes["rows"]
    return kind == ("power", "frequency") and len(group.frequency) > 1


def unresolved(group: Group, bands: Bands) -> list[str]:
    """The bands for which the group miscounts a tone just inside or outside an edge.

    Tones are put through the estimator itself, so that the window, the grid and its range all count.
    """
    settings, found = group.settings, []
    if settings["kind"] not in KINDS:  # a plugin's, which is not installed here
        return []
    samples, rate = settings["layout"]["samples"], settings["layout"]["sample_rate"]
    transform = plan(settings["kind"], settings["options"], samples, rate)
    edges, time = cell_edges(np.array(group.frequency)), np.arange(samples) / rate
    for name, (low, high) in bands.items():
        margin = MARGIN * (min(high, rate / 2) - low)
        tones = np.array([low + margin, min(high, rate / 2) - margin, low - margin, high + margin])
        possible = (tones > min(margin, rate / samples) / 2) & (tones < rate / 2)
        cubes = transform(np.sqrt(2) * np.sin(2 * np.pi * tones[possible, None] * time + 1))
        power = cubes.mean(axis=-1, dtype=float) @ np.diff(np.clip(edges, low, high))
        if (np.abs(power - np.array([1, 1, 0, 0])[possible]) > TOLERANCE).any():
            found.append(name)
    return found


def coarseness(groups: Mapping[str, Group], name: str, bands: Bands) -> str | None:
    """A warning if the group `name` is too coarse for some of the bands, which names a better one."""
    if not (coarse := unresolved(groups[name], bands)):
        return None
    others = sorted((other for other in groups if other != name), key=lambda other: other != "psd")
    better = next((n for n in others if is_density(groups[n]) and not unresolved(groups[n], bands)), None)
    if better:
        remedy = f"Use '{better}'."
    elif "psd" in others:
        remedy = "Use 'psd', which is as fine as its window and the segments' length allow."
    else:
        remedy = "Ingest the study with a [representations.psd], and a `window_seconds` that is long enough."
    return f"'{name}' is too coarse for {', '.join(coarse)}, so that power may be far off. {remedy}"
