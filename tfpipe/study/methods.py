"""A method, and the grid that a [[methods]] table expands into."""

from functools import cached_property
from itertools import product
from typing import Any, Literal, Self, TypeVar

from pydantic import field_validator, model_validator

from tfpipe.classify import CLASSIFIERS, Classification
from tfpipe.errors import InputError, suggestion
from tfpipe.reduce import POOLINGS, REDUCERS, PoolingOptions, Reduction
from tfpipe.relevance import MEASURES, Selection
from tfpipe.relevance.variability import Weighting
from tfpipe.settings import Settings, digest

S = TypeVar("S", bound=Settings)

MOST_METHODS = 20_000
ALWAYS = ("representation", "scale", "relevance", "keep", "reducer", "classifier")
LIST_VALUED = ("tile_edges",)
"""A flat list is one value of these keys, and a list of lists is an axis."""


class Source(Settings):
    representation: str
    part: Literal["whole", "stationary", "nonstationary"] = "whole"
    weighting: Weighting = "mean"


class Method(Classification, Reduction, Selection, PoolingOptions, Source):
    """One row of the results: a way from stored cubes to class scores."""

    @field_validator("reducer")
    @classmethod
    def _known_reducer(cls, reducer: str) -> str:
        names = [*REDUCERS, *POOLINGS]
        names += [
            f"{p}+{r}" for p in POOLINGS for r in REDUCERS if REDUCERS[r].engine is REDUCERS["pca"].engine
        ]
        if (name := reducer.lower().replace(" ", "")) not in names:
            raise ValueError(f"'{reducer}' is unknown. {suggestion(reducer, names)}")
        return name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.relevance == "none" and not self.keeps_all:
            raise ValueError('`keep`, `threshold` and `prune` need a measure. Add relevance = "uncertainty".')
        if self.select == "points" and REDUCERS[self.projection].engine.selects != "points":
            raise ValueError(
                f'{self.reducer} needs whole rows or columns. Set select to "bands" or "instants".'
            )
        if len(self.representations) > 1 and not self.pooling:
            raise ValueError(
                f"representations combine only after pooling. Choose from: {', '.join(POOLINGS)}."
            )
        if CLASSIFIERS[self.classifier].needs_power and (self.scale == "log" or self.projection != "none"):
            raise ValueError(
                f'{self.classifier} compares distributions. Set scale = "power" and reducer = "none".'
            )
        return self

    @property
    def representations(self) -> list[str]:
        return [name.strip() for name in self.representation.split("+")]

    @property
    def pooling(self) -> str | None:
        first = self.reducer.split("+")[0]
        return first if first in POOLINGS else None

    @property
    def projection(self) -> str:
        last = self.reducer.split("+")[-1]
        return last if last in REDUCERS else "none"

    @cached_property
    def used(self) -> dict[str, Any]:
        """The keys that bear on this method, with their values."""
        keys = {*ALWAYS, "part", "class_weight", "standardize", "threshold", "prune", "select"}
        keys.update(REDUCERS[self.projection].uses, CLASSIFIERS[self.classifier].uses)
        keys.update(POOLINGS[self.pooling].uses if self.pooling else ())
        keys.update(MEASURES[self.relevance].uses if self.relevance in MEASURES else ())
        keys.update(["weighting"] if self.part != "whole" else ())
        return {key: getattr(self, key) for key in KEYS if key in keys}

    def _part(self, kind: type[S], **changes: Any) -> S:
        return kind(**{key: value for key, value in self.used.items() if key in kind.model_fields} | changes)

    @cached_property
    def selection(self) -> Selection:
        select = self.select or REDUCERS[self.projection].engine.selects
        return Selection() if self.keeps_all else self._part(Selection, select=select)

    @cached_property
    def reduction(self) -> Reduction:
        return self._part(Reduction, reducer=self.projection)

    @cached_property
    def classification(self) -> Classification:
        return self._part(Classification)

    @cached_property
    def view(self) -> tuple[Source, PoolingOptions, str | None]:
        """Methods with one view read the same values."""
        return self._part(Source), self._part(PoolingOptions), self.pooling

    @cached_property
    def key(self) -> str:
        """The same for methods that compute the same, such as two measures that both keep everything."""
        return digest(self.view, self.selection, self.reduction, self.classification)

    def describe(self) -> str:
        changed = {
            key: v for key, v in self.used.items() if key not in ALWAYS and key in self.model_fields_set
        }
        selection = [] if self.keeps_all else [f"{self.relevance} {self.keep:.0%}"]
        steps = [self.representation, self.scale, *selection, self.reducer, self.classifier]
        details = ", ".join(f"{key} {value}" for key, value in changed.items() if value is not None)
        return " > ".join(step for step in steps if step != "none") + (f" ({details})" if details else "")


KEYS = list(
    dict.fromkeys(
        key
        for names in (
            Source.model_fields,
            ["scale"],
            Selection.model_fields,
            ["reducer"],
            PoolingOptions.model_fields,
            Reduction.model_fields,
            ["classifier"],
            Classification.model_fields,
        )
        for key in names
    )
)
"""Every key of a method, in the order of the data's way."""


def expand(tables: list[dict[str, Any]], representations: list[str]) -> list[Method]:
    """Every combination of each table's lists. An axis that a method does not use adds no row."""
    methods: dict[str, Method] = {}
    for number, table in enumerate(tables, 1):
        where = "methods" if len(tables) == 1 else f"methods (table {number})"
        given = {"representation": representations} | {key.lower(): value for key, value in table.items()}
        axes = {key: _axis(key, value, where) for key, value in given.items()}
        for count, values in enumerate(product(*axes.values())):
            if count == MOST_METHODS:
                raise InputError(f"{where}: the grid has over {MOST_METHODS:,} methods. Shorten its lists.")
            chosen = dict(zip(axes, values, strict=True))
            if chosen.get("relevance") == "none" and len(axes["relevance"]) > 1:
                chosen = {
                    key: value for key, value in chosen.items() if key not in ("keep", "threshold", "prune")
                }
            method = Method.parse(chosen, where)
            for name in method.representations:
                if name not in representations:
                    raise InputError(
                        f"{where}: there is no [representations.{name}]. {suggestion(name, representations)}"
                    )
            methods.setdefault(digest(method.used), method)
    return list(methods.values())


def _axis(key: str, value: Any, where: str) -> list[Any]:
    if not isinstance(value, list):
        return [value]
    if not value:
        raise InputError(f"{where}.{key} is an empty list. Give it a value or leave it out.")
    return [value] if key in LIST_VALUED and not isinstance(value[0], list) else value
