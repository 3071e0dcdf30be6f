"""A method with its keys and options, and the methods that [[methods]] tables expand into."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import Any, Literal, Self

from pydantic import InstanceOf, field_validator, model_validator

from tfpipe.core.errors import InputError, suggestion
from tfpipe.core.registry import Choice, Extension, Registry
from tfpipe.core.scale import Scale
from tfpipe.core.settings import Settings, digest
from tfpipe.features.context import ContextKeys
from tfpipe.features.pooling import POOLINGS
from tfpipe.learn.classify import CLASSIFIERS, Classification, ClassifierKeys
from tfpipe.learn.reduce import REDUCERS, Reduction
from tfpipe.learn.relevance import MEASURES, Selection, SelectionKeys
from tfpipe.learn.relevance.measures import Weighting
from tfpipe.tfr import KINDS

ALWAYS = ("representation", "scale", "relevance", "keep", "reducer", "classifier")
"""The keys that results.csv has whether or not the study gives them."""
_REGISTRIES: tuple[Registry[Any], ...] = (MEASURES, POOLINGS, REDUCERS, CLASSIFIERS)
_COLUMNS = """
    representation part weighting scale relevance keep threshold select prune bins reducer tile_edges
    tile_times tile_fractions cells components time_components pls_target basis truncation classifier
    neighbors c alpha gamma emphasis landmarks hidden trees pruning p_enter p_remove max_features
    class_weight standardize context reach across_channels per_cycle most_segments
""".split()  # noqa: SIM905
"""The order of these keys in results.csv, on which a user's script may rely. Others follow them."""
MOST_METHODS = 20_000


def in_column_order(keys: Iterable[str]) -> list[str]:
    return sorted(
        dict.fromkeys(keys), key=lambda key: _COLUMNS.index(key) if key in _COLUMNS else len(_COLUMNS)
    )


def _all_options() -> list[type[Settings]]:
    return [entry.options for registry in _REGISTRIES for entry in registry.values()]


def options_with(key: str) -> list[type[Settings]]:
    """The options classes that have this key."""
    return [options for options in _all_options() if key in options.model_fields]


def method_keys() -> dict[str, Any]:
    """The pydantic field of every key that a method can have."""
    tables: list[type[Settings]] = [*_all_options(), MethodKeys]
    return {key: field for options in tables for key, field in options.model_fields.items()}


class InputKeys(ContextKeys):
    representation: str
    part: Literal["whole", "stationary", "nonstationary"] = "whole"
    weighting: Weighting = "mean"
    scale: Scale = "log"

    @property
    def representations(self) -> list[str]:
        return [name.strip() for name in self.representation.split("+")]


class Inputs(InputKeys):
    """What a method reads of the store. Methods with equal inputs read the same values."""

    pooling: InstanceOf[Choice] | None = None

    @property
    def is_sampled(self) -> bool:
        """Whether methods are fitted to a bounded sample of these, and not by passes over the cubes."""
        return bool(self.pooling or self.across_channels or not self.is_alone)

    @classmethod
    def of(cls, pooling: str | None = None, /, **keys: Any) -> Self:
        return cls(**dict(InputKeys.among(keys)), pooling=POOLINGS.choose(pooling, keys) if pooling else None)


class MethodKeys(ClassifierKeys, SelectionKeys, InputKeys):
    """The keys that every method has."""

    reducer: str = "pca"

    @field_validator("reducer")
    @classmethod
    def _known_reducer(cls, reducer: str) -> str:
        after_pooling = [
            name
            for name, entry in REDUCERS.items()
            if entry.engine.selects == "points" and name != "none" and not entry.pooling
        ]
        poolings = [*POOLINGS, *POOLINGS.aliases]
        names = [*REDUCERS, *poolings, *(f"{first}+{last}" for first in poolings for last in after_pooling)]
        name = "+".join(POOLINGS.spelt(REDUCERS.spelt(part.strip())) for part in reducer.split("+"))
        if name not in names:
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
        if self.pooling and POOLINGS[self.pooling].matrices:
            if len(self.representations) > 1 or self.across_channels or "intervals" in self.contexts:
                raise ValueError(
                    f"{self.reducer} takes whole matrices of one representation, without "
                    '`across_channels` or intervals. Use reducer = "covariance" for those.'
                )
            if REDUCERS[self.projection].pooling and not self.keeps_all:
                raise ValueError(
                    f"{self.reducer} takes whole matrices. Leave out `keep`, `threshold` and `prune`."
                )
        if CLASSIFIERS[self.classifier].needs_power and (self.scale == "log" or self.projection != "none"):
            raise ValueError(
                f'{self.classifier} compares distributions. Set scale = "power" and reducer = "none".'
            )
        return self

    @property
    def pooling(self) -> str | None:
        first = self.reducer.split("+")[0]
        return REDUCERS[first].pooling if first in REDUCERS else first

    @property
    def projection(self) -> str:
        last = self.reducer.split("+")[-1]
        return last if last in REDUCERS else "none"

    @property
    def entries(self) -> list[tuple[Registry[Any], str]]:
        """The registry entries that the method names."""
        names = (self.relevance, self.pooling, self.projection, self.classifier)
        return [
            (registry, name)
            for registry, name in zip(_REGISTRIES, names, strict=True)
            if name and name in registry
        ]


class Method(MethodKeys):
    """One row of the results: a way from stored cubes to class scores."""

    options: dict[str, Any]
    """The value of every option of its entries."""
    given: frozenset[str]
    """The keys that the study spelt out."""

    @classmethod
    def parse(cls, given: Any, where: str = "") -> Self:
        """From a flat table. It may hold options of entries that this method does not name."""
        table = {str(key).lower(): value for key, value in given.items()}
        for key in table:
            if key not in MethodKeys.model_fields and not options_with(key):
                raise InputError(f"{where}: unknown key '{key}'. {suggestion(key, method_keys())}")
        common = MethodKeys.among(table, where)
        options = dict[str, Any]()
        for registry, name in common.entries:
            options |= dict(registry.choose(name, table, where).options)
        for key in table.keys() - options.keys() - MethodKeys.model_fields.keys():
            _check_unused(key, table[key], where)
        return cls(**dict(common), options=options, given=frozenset(table))

    @cached_property
    def used(self) -> dict[str, Any]:
        """The keys that bear on this method, with their values."""
        values = {key: getattr(self, key) for key in MethodKeys.model_fields} | self.options
        if self.part == "whole":
            del values["weighting"]
        if "nearby" not in self.contexts:
            del values["reach"]
        for key in {"context", "across_channels", "per_cycle", "most_segments"} - self.given:
            del values[key]
        return {key: values[key] for key in in_column_order(values)}

    @cached_property
    def _spelt_out(self) -> dict[str, Any]:
        """Two entries may have one key, each with a default of its own."""
        return {key: value for key, value in self.used.items() if key in self.given or key in ALWAYS}

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs.of(self.pooling, **self._spelt_out)

    @cached_property
    def selection(self) -> Selection:
        select = self.select or REDUCERS[self.projection].engine.selects
        return Selection() if self.keeps_all else Selection.of(**self._spelt_out | {"select": select})

    @cached_property
    def reduction(self) -> Reduction:
        return REDUCERS[self.projection].options.among(self._spelt_out)

    @cached_property
    def classification(self) -> Classification:
        return Classification.of(**self._spelt_out)

    @cached_property
    def extensions(self) -> list[Extension]:
        return [extension for registry, name in self.entries for extension in registry.extensions_among(name)]

    @cached_property
    def key(self) -> str:
        """The same for methods that compute the same, such as two measures that both keep everything."""
        parts = (self.inputs, self.selection, self.reduction, self.classification)
        return digest(self.projection, parts, [extension.version for extension in self.extensions])

    def describe(self) -> str:
        changed = {key: value for key, value in self._spelt_out.items() if key not in ALWAYS}
        selection = [] if self.keeps_all else [f"{self.relevance} {self.keep:.0%}"]
        steps = [self.representation, self.scale, *selection, self.reducer, self.classifier]
        details = ", ".join(f"{key} {value}" for key, value in changed.items() if value is not None)
        return " > ".join(step for step in steps if step != "none") + (f" ({details})" if details else "")


def _check_unused(key: str, value: Any, where: str) -> None:
    """A value that no entry would take is a mistake, even where this method does not use it."""
    *others, last = options_with(key)
    for options in others:
        with suppress(InputError):
            options.parse({key: value})
            return
    last.parse({key: value}, where)


def expand(tables: list[dict[str, Any]], representations: list[str]) -> list[Method]:
    """Every combination of each table's lists. An axis that a method does not use adds no row."""
    methods: dict[str, Method] = {}
    for number, table in enumerate(tables, 1):
        where = "methods" if len(tables) == 1 else f"methods (table {number})"
        keys = {"representation": representations} | {key.lower(): value for key, value in table.items()}
        axes = {key: _axis(key, value, where) for key, value in keys.items()}
        for count, values in enumerate(product(*axes.values())):
            if count == MOST_METHODS:
                raise InputError(f"{where}: the grid has over {MOST_METHODS:,} methods. Shorten its lists.")
            chosen = dict(zip(axes, values, strict=True))
            if isinstance(chosen["representation"], str):
                chosen["representation"] = _as_declared(chosen["representation"], representations)
            if chosen.get("relevance") == "none" and len(axes["relevance"]) > 1:
                for key in ("keep", "threshold", "prune"):
                    chosen.pop(key, None)
            method = Method.parse(chosen, where)
            for name in method.representations:
                if name not in representations:
                    raise InputError(
                        f"{where}: there is no [representations.{name}]. {suggestion(name, representations)}"
                    )
            methods.setdefault(digest(method.used), method)
    return list(methods.values())


def _as_declared(joined: str, tables: Collection[str]) -> str:
    """Names joined by "+", each spelt as the study's table is."""
    if set(joined.replace(" ", "").split("+")) <= set(tables):
        return joined
    return "+".join(representation_named(name.strip(), tables) for name in joined.split("+"))


def representation_named(name: str, tables: Collection[str]) -> str:
    """The table that `name` means, in any spelling of its kind; or else that kind; or else `name`."""
    if name in tables:
        return name
    kind = KINDS.spelt(name)
    same_kind = (table for table in tables if KINDS.spelt(table) == kind)
    return next(same_kind, kind if kind in KINDS else name)


def _axis(key: str, value: Any, where: str) -> list[Any]:
    if not isinstance(value, list):
        return [value]
    if not value:
        raise InputError(f"{where}.{key} is an empty list. Give it a value or leave it out.")
    fields = method_keys()
    # Where a key's value is itself a list, only a list of lists is an axis.
    takes_list = key in fields and "tuple" in str(fields[key].annotation)
    return [value] if takes_list and not isinstance(value[0], list) else value
