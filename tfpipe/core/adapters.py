"""The options of a user's function or scikit-learn estimator, read from its own parameters."""

import inspect
from collections.abc import Callable, Collection
from typing import Any, ClassVar, Self, cast, get_type_hints

from pydantic import create_model, model_validator

from tfpipe.core.errors import InputError
from tfpipe.core.registry import REGISTRIES
from tfpipe.core.settings import Settings

Scalar = bool | int | float | str | None


class UserOptions(Settings):
    """The base of the options classes that are made here. They are pickled by their entry's name."""

    entry: ClassVar[tuple[str, str]]
    """The registry and the name."""
    parameters: ClassVar[dict[str, str]]
    """The parameter that each key stands for."""

    def arguments(self) -> dict[str, Any]:
        return {self.parameters[key]: value for key, value in self}

    def __reduce__(self) -> tuple[Any, ...]:
        return _options_of, (*self.entry, dict(self))


def _options_of(what: str, name: str, values: dict[str, Any]) -> Settings:
    options: type[Settings] = REGISTRIES[what][name].options
    return options.model_construct(**values)


class EstimatorOptions(UserOptions):
    template: ClassVar[Any]
    modules: ClassVar[set[str]]
    """The modules that define its classes. A model file may hold their types."""

    def estimator(self) -> Any:
        """A new estimator with these parameters. TOML has no None, so "none" stands for it."""
        from sklearn.base import clone

        defaults = self.template.get_params()
        parameters = {name: None if value == "none" else value for name, value in self.arguments().items()}
        # Where the estimator's default is the word "none", it must stay that word.
        changes = {name: value for name, value in parameters.items() if defaults[name] != "none" or value}
        return clone(self.template).set_params(**changes)

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        """scikit-learn would object only in `fit`, when the store has been filled."""
        estimator = self.estimator()
        for part in (estimator, *estimator.get_params().values()):
            if hasattr(part, "_parameter_constraints") and not isinstance(part, type):
                part._validate_params()
        return self


def _is_plain(value: Any) -> bool:
    return isinstance(value, Scalar) or (isinstance(value, tuple) and all(map(_is_plain, value)))


def _annotation(default: Any) -> Any:
    return tuple[Scalar, ...] if isinstance(default, tuple) else Scalar


def _options_class(
    base: Any, what: str, name: str, fields: dict[str, tuple[Any, Any]], taken: Collection[str]
) -> Any:
    """Keys are in small letters. One that is `taken` gets the entry's name in front."""
    keys = {}
    for parameter in fields:
        key = parameter.lower()
        clashes = (
            key in taken or key in keys or hasattr(EstimatorOptions, key) or key.startswith(("_", "model_"))
        )
        keys[f"{name}_{key}" if clashes or key in EstimatorOptions.__class_vars__ else key] = parameter
    definitions: dict[str, Any] = {key: fields[parameter] for key, parameter in keys.items()}
    options = cast(Any, create_model(f"{name}_options", __base__=base, **definitions))
    options.entry = (what, name)
    options.parameters = keys
    return options


def function_options(
    what: str, name: str, function: Callable[..., Any], arguments: int, taken: Collection[str]
) -> type[UserOptions]:
    """The parameters after the first `arguments` become keys, with their annotations and their defaults."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.kind is not p.VAR_KEYWORD]
    if len(parameters) < arguments:
        raise InputError(
            f"the function of the {what} '{name}' must take {arguments} arguments. See its docs."
        )
    hints = get_type_hints(function) if inspect.isfunction(function) else {}
    fields = {
        p.name: (hints.get(p.name, _annotation(p.default)), ... if p.default is p.empty else p.default)
        for p in parameters[arguments:]
        if p.default is p.empty or _is_plain(p.default)
    }
    options: type[UserOptions] = _options_class(UserOptions, what, name, fields, taken)
    return options


def estimator_options(what: str, name: str, estimator: Any, taken: Collection[str]) -> type[EstimatorOptions]:
    """Its parameters of plain values become keys. A `random_state` that is unset becomes 0."""
    from sklearn.base import clone

    template = clone(estimator)
    unseeded = [
        n for n, value in template.get_params().items() if n.endswith("random_state") and value is None
    ]
    values = template.set_params(**dict.fromkeys(unseeded, 0)).get_params()
    fields = {n: (_annotation(value), value) for n, value in values.items() if _is_plain(value)}
    options: type[EstimatorOptions] = _options_class(EstimatorOptions, what, name, fields, taken)
    parts = [template, *(value for value in values.values() if hasattr(value, "get_params"))]
    options.template = template
    options.modules = {type(part).__module__ for part in parts}
    return options
