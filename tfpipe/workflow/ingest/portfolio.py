"""The representations and the methods of a study: its own, or else the default ones for its signals."""

from dataclasses import dataclass

from tfpipe.archive import Layout
from tfpipe.core.errors import InputError
from tfpipe.features.pooling import PooledPart
from tfpipe.segments.modality import Modality
from tfpipe.study import Method, Representation, Study
from tfpipe.study.defaults import default_methods, default_representations
from tfpipe.study.inputs import MethodInput, method_inputs
from tfpipe.study.methods import expand


@dataclass(frozen=True)
class Portfolio:
    layout: Layout
    representations: dict[str, Representation]
    methods: list[Method]
    """Those that the command works for. There are none if it only fills a store with cubes."""

    @property
    def kinds(self) -> dict[str, str]:
        return {name: representation.kind for name, representation in self.representations.items()}

    def sources(self, method: Method) -> dict[str, MethodInput]:
        axes = {name: self.representations[name].axes(self.layout) for name in method.representations}
        return method_inputs(method.inputs, axes)

    def stored_parts(self) -> dict[str, list[PooledPart]]:
        """By representation: the features that the store must hold for the methods."""
        by_key: dict[str, dict[str, PooledPart]] = {name: {} for name in self.representations}
        for method in {method.inputs: method for method in self.methods}.values():
            for name, source in self.sources(method).items():
                by_key[name] |= {part.key: part for part in source.parts if source.is_stored}
        return {name: list(parts.values()) for name, parts in by_key.items()}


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
    tables = study.methods if with_methods else []
    if with_methods and not tables:
        tables = default_methods(study, layout, modality, list(representations))
    return Portfolio(layout, representations, expand(tables, list(representations)))
