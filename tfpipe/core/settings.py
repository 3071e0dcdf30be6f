"""The base of every table of settings: strict, frozen, and with errors that a user can act on."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from tfpipe.core.errors import InputError, suggestion


class Settings(BaseModel):
    """Keys may come in any letter case. An unknown key is an error that offers the nearest right one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, raw: Any) -> Any:
        if not isinstance(raw, dict):
            return raw
        table = {}
        for key, value in raw.items():
            name = str(key).lower()
            if name not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggestion(name, cls.model_fields)}")
            if name in table:
                raise ValueError(f"'{name}' is given twice. Remove one.")
            if isinstance(value, bool) and "bool" not in str(cls.model_fields[name].annotation):
                raise ValueError(f"'{name}' cannot be {str(value).lower()}. Give it a value or leave it out.")
            table[name] = value
        return table

    @classmethod
    def parse(cls, raw: Any, where: str = "") -> Self:
        """Validate `raw`. Raises InputError, with `where` as the name of the table."""
        try:
            return cls.model_validate(raw)
        except ValidationError as error:
            raise InputError(_explain(error, where)) from None

    @classmethod
    def among(cls, table: Mapping[str, Any], where: str = "") -> Self:
        """As `parse`, for a table that holds the keys of others too."""
        return cls.parse({key: value for key, value in table.items() if key in cls.model_fields}, where)


def one_of(*choices: str | Iterable[str]) -> AfterValidator:
    """Annotates a key whose value is one of some names, or of a registry's, in any letter case."""

    def check(value: str) -> str:
        groups = [[group] if isinstance(group, str) else group for group in choices]
        for group in groups:
            name = getattr(group, "spelt", str.lower)(value)
            if name in group:
                return str(name)
        known = [name for group in groups for name in group]
        raise ValueError(f"'{value}' is unknown. {suggestion(value, known)}")

    return AfterValidator(check)


def _distinct(raw: Any) -> Any:
    values = raw if isinstance(raw, list | tuple) else [raw]
    return [value for index, value in enumerate(values) if value not in values[:index]]


Listed = BeforeValidator(_distinct)
"""Annotates a key that takes one value or a list."""


def _explain(error: ValidationError, where: str) -> str:
    problems = error.errors()
    first = next((problem for problem in problems if problem["type"] == "value_error"), problems[0])
    # pydantic adds the member of a union to the path, as in 'constrained-int' or 'list[str]'.
    keys = [key for key in first["loc"] if isinstance(key, str) and key.isidentifier()]
    path = ".".join(filter(None, [where, *(key for key in keys if key not in ("int", "float", "str"))]))
    if first["type"] == "missing":
        return f"{path} is missing. Add it."
    if first["type"] == "value_error":
        text = first["msg"].removeprefix("Value error, ")
    else:
        text = f"{first['msg'].replace('Input should', 'it must')}, not {first['input']!r}."
    return f"{path}: {text}" if path else text


def _as_json(settings: BaseModel) -> Any:
    """Options count with all their keys, also where a field declares only their base class."""
    return settings.model_dump(mode="json", serialize_as_any=True)


def digest(*parts: Any) -> str:
    """A short, stable key for settings and other values that JSON can hold."""
    text = json.dumps(parts, sort_keys=True, default=_as_json)
    return hashlib.sha256(text.encode()).hexdigest()[:24]
