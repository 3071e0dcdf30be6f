"""JSON objects whose keys are declared, so that they are typed for us and still plain dicts for programs."""

import inspect
import json
import math
from collections.abc import Mapping
from functools import cache
from typing import Any, Self, dataclass_transform, get_args, get_origin, get_type_hints

import numpy as np


@dataclass_transform(kw_only_default=True)
class Document(dict[str, Any]):
    """A dict whose keys are declared as a dataclass's fields are, and are also its attributes.

    A key that has a default is left out until it is set. Keys that are not declared can only be indexed.
    """

    def __init_subclass__(cls) -> None:
        for key in inspect.get_annotations(cls):
            setattr(cls, key, _attribute(key, cls.__dict__.get(key)))

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """From plain values, such as a file's. The documents inside it get their classes too."""
        document, types = cls(), _declared_types(cls)
        document.update({key: _typed(value, types.get(key)) for key, value in values.items()})
        return document

    def as_written(self) -> Self:
        """A copy with the values that its JSON has."""
        return self.parse(plain(self))


def _attribute(key: str, default: Any) -> property:
    return property(lambda self: self.get(key, default), lambda self, value: self.update({key: value}))


_declared_types = cache(get_type_hints)


def _typed(value: Any, annotation: Any) -> Any:
    """`annotation` may be a document's class, a list of one, or either of those or None."""
    for option in (annotation, *get_args(annotation)):
        if get_origin(option) is list and isinstance(value, list):
            return [_typed(item, get_args(option)[0]) for item in value]
        if isinstance(option, type) and issubclass(option, Document) and isinstance(value, dict):
            return option.parse(value)
    return value


def plain(value: Any) -> Any:
    """As JSON can hold it. NaN becomes None."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def encode_json(values: Mapping[str, Any]) -> bytes:
    return json.dumps(plain(values), indent=2).encode() + b"\n"
