"""The representations and the methods of a study: its own, or else the default ones for its signals."""

from collections.abc import Collection
from dataclasses import dataclass

from tfpipe.archive import Layout
from tfpipe.core.errors import InputError, suggestion
from tfpipe.features.pooling import PooledPart
from tfpipe.segments.modality import Modality
from tfpipe.study import Method, Representation, Study
from tfpipe.study.defaults import default_methods, default_representations
from tfpipe.study.inputs import MethodInput, method_inputs
from tfpipe.study.methods import expand, representation_named


@dataclass(frozen=True)
class Portfolio:
    layout: Layout
    representations: dict[str, Representation]
    methods: list[Method]
    """Those that the command works for. There are none if it only fills a store with cubes."""
    measured: frozenset[str] = frozenset()
    """The representations whose cubes the command itself reads."""

    @property
    def kinds(self) -> dict[str, str]:
        return {name: representation.kind for name, representation in self.representations.items()}

    def sources(self, method: Method) -> dict[str, MethodInput]:
        axes = {name: self.representations[name].axes(self.layout) for name in method.representations}
        return method_inputs(method.inputs, axes)

    def read_whole(self) -> set[str]:
        """The representations whose features do not suffice."""
        distinct = {method.inputs: method for method in self.methods}.values()
        sources = (item for method in distinct for item in self.sources(method).items())
        return {*self.measured, *(name for name, source in sources if not source.is_stored)}

    def not_kept(self, keep: tuple[str, ...] | None) -> set[str]:
        """The representations that `keep` of [store] leaves out."""
        return (
            set() if keep is None else self.representations.keys() - set(_named(keep, self.representations))
        )

    def stored_parts(self) -> dict[str, list[PooledPart]]:
        """By representation: the features that the store must hold for the methods."""
        by_key: dict[str, dict[str, PooledPart]] = {name: {} for name in self.representations}
        for method in {method.inputs: method for method in self.methods}.values():
            for name, source in self.sources(method).items():
                by_key[name] |= {part.key: part for part in source.parts if source.is_stored}
        return {name: list(parts.values()) for name, parts in by_key.items()}


def _named(keep: tuple[str, ...], names: Collection[str]) -> list[str]:
    spelt = {name.lower(): name for name in names}
    return [spelt.get(name.lower()) or representation_named(name, names) for name in keep]


def representations_of(study: Study, layout: Layout, modality: Modality | None) -> dict[str, Representation]:
    """The study's representations or else the default ones, each checked against the layout."""
    representations = study.declared() or {
        name: Representation.of(name, table)
        for name, table in default_representations(layout, modality).items()
    }
    for name, representation in representations.items():
        try:
            representation.plan(layout)
        except InputError as error:
            raise InputError(f"representations.{name}: {error}") from None
    return representations


def portfolio_of(study: Study, layout: Layout, modality: Modality | None, with_methods: bool) -> Portfolio:
    representations = representations_of(study, layout, modality)
    names = list(representations)
    if not with_methods:
        return Portfolio(layout, representations, [], frozenset(names))
    for name in _named(study.store.keep or (), names):
        if name not in names:
            raise InputError(
                f"store.keep: the study has no representation '{name}'. {suggestion(name, names)}"
            )
    tables = study.methods or default_methods(study, layout, modality, names)
    return Portfolio(layout, representations, expand(tables, names))
