"""The first pass of a harmonised model over new recordings, which finds each new site's standard."""

from collections.abc import Iterable, Mapping

from tfpipe.archive import Entry
from tfpipe.core.sampling import evenly
from tfpipe.features.harmonising import MOST_RECORDS
from tfpipe.model.model import UNNAMED, Model
from tfpipe.model.scoring import Scorer
from tfpipe.model.sites import Moments, moments_of, with_sites
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.cluster.inline import on_each


def new_sites(model: Model, entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    """For each site that a harmonised model does not know, the recordings that give its standard."""
    sites: dict[str, list[Entry]] = {}
    for entry in entries if model.usage.harmonise else ():
        if (site := model.site_of(entry)) not in model.usage.sites:
            sites.setdefault(site, []).append(entry)
    return {site: [its[index] for index in evenly(len(its), MOST_RECORDS)] for site, its in sites.items()}


def at_sites(
    model: Model, sites: Mapping[str, list[Entry]], cluster: Cluster
) -> tuple[Model, list[str], list[str]]:
    """The model with the standards of those new `sites`; notes; and warnings."""
    if not sites:
        return model, [], []
    entries = [entry for its_entries in sites.values() for entry in its_entries]
    moments = {}
    results = on_each(cluster, _moments_of_all, entries, [entry.size for entry in entries], model)
    for done, (entry, result) in enumerate(results, 1):
        if isinstance(result, dict):
            moments[entry.name] = result
        cluster.progress("Harmonising", done, len(entries))
    by_site = {site: [moments[e.name] for e in its if e.name in moments] for site, its in sites.items()}
    model, notes, warnings = with_sites(model, by_site)
    if UNNAMED in sites:
        notes.append(
            f"Recordings without a '{model.usage.harmonise}' are taken to be from one new site, called "
            f"{UNNAMED}. A column of that name overrules this, and so does predict's --site."
        )
    return model, notes, warnings


def _moments_of_all(entries: list[Entry], model: Model) -> list[Moments | None]:
    with Scorer(model) as scorer:
        return [moments_of(scorer, model.cut(entry)) for entry in entries]
