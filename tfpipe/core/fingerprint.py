"""The fingerprint of a registered function or estimator. Stored results are reused while it stays the same.

It is "NUMBER-SOURCE" or "NUMBER-SOURCE-STATE": the user's version number, a hash of the source, and a hash of
what the source does not show, such as the values in a closure. Stores and models hold fingerprints, so the
first two parts must never be computed in another way. Global variables count in neither hash.
"""

import ast
import copyreg
import hashlib
import inspect
import re
import sys
import uuid
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial, reduce
from types import CellType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from tfpipe.core.settings import digest

_SCALARS = (type(None), bool, int, float, complex, str)
_PRINTED_ITEMS = 30
"""scikit-learn prints no more of a list or a dict."""


def function_fingerprint(function: Any, version: int, keys: Collection[str] = ()) -> str:
    """`keys` are parameters whose values are hashed with the study, so that their defaults need not be."""
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):  # typed at a prompt, or not a plain function
        source = repr(getattr(getattr(function, "__code__", None), "co_code", ""))
    fingerprint = f"{version}-{digest(source)[:8]}"
    return fingerprint if _source_is_enough(function, keys) else f"{fingerprint}-{_state_hash(function)}"


def estimator_fingerprint(estimator: Any, version: int) -> str:
    """What scikit-learn prints of the estimator counts as its source, if that shows all of it."""
    import sklearn

    module = type(estimator).__module__
    if not _prints_in_full(estimator):
        return f"{version}-{digest(module, type(estimator).__name__)[:8]}-{_state_hash(estimator)}"
    with sklearn.config_context(print_changed_only=True):
        text = re.sub(r" at 0x\w+", "", estimator.__repr__(N_CHAR_MAX=10**6))
    return f"{version}-{digest(module, text)[:8]}"


def same_source(one: str, other: str) -> bool:
    """Whether two fingerprints differ in their state at most."""
    return one.split("-")[:2] == other.split("-")[:2]


def _library_name(value: Any) -> str | None:
    """The full name of a function or class that an installed package, or Python itself, defines."""
    module_name = getattr(value, "__module__", None)
    name = getattr(value, "__qualname__", None)
    if not (isinstance(module_name, str) and isinstance(name, str)):
        return None
    module = sys.modules.get(module_name)
    in_python = module_name.partition(".")[0] in sys.stdlib_module_names
    in_package = re.search(r"(site|dist)-packages", getattr(module, "__file__", None) or "")
    if module_name == "__main__" or not (in_python or in_package):
        return None
    defined = reduce(lambda parent, part: getattr(parent, part, None), name.split("."), module)
    return f"{module_name}.{name}" if defined is value else None


def _prints_in_full(value: Any) -> bool:
    if type(value) in _SCALARS or _library_name(value):
        return True
    if type(value) in (list, tuple, dict):
        items = value.items() if isinstance(value, dict) else value
        return len(value) <= _PRINTED_ITEMS and all(map(_prints_in_full, items))
    if not (hasattr(value, "get_params") and _library_name(type(value))):
        return False
    is_fitted = any(name.endswith("_") for name in vars(value))
    return not is_fitted and all(map(_prints_in_full, value.get_params(deep=False).values()))


def _unwrapped(value: Any) -> Any:
    """The function inside a library's wrapper object, such as that of `numba.njit` or `functools.cache`."""
    if isinstance(value, partial | MethodType | type) or not _library_name(type(value)):
        return value
    return getattr(value, "__dict__", {}).get("__wrapped__", value)


def _source_is_enough(function: Any, keys: Collection[str]) -> bool:
    if _library_name(function):
        return inspect.isfunction(inspect.unwrap(function))
    function = _unwrapped(function)
    if not isinstance(function, FunctionType) or function.__closure__:
        return False
    definition = _definition(function.__code__)
    if definition is None:
        return False
    arguments = definition.args
    expressions = [*arguments.defaults, *filter(None, arguments.kw_defaults)]
    parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    optional = [parameter for parameter in parameters if parameter.default is not parameter.empty]
    return len(optional) == len(expressions) and all(
        parameter.name in keys or _is_spelt_out(parameter.default, expression)
        for parameter, expression in zip(optional, expressions, strict=True)
    )


def _is_spelt_out(default: Any, expression: ast.expr) -> bool:
    """Whether a default is written as a constant, or as a library's name such as `np.median`."""
    if not any(isinstance(node, ast.Name) for node in ast.walk(expression)):
        return True
    return bool(_library_name(default)) and ast.unparse(expression).split(".")[-1] == default.__name__


def _definition(code: CodeType) -> ast.FunctionDef | ast.Lambda | None:
    """None if there is no source, or if `inspect` cannot single it out, as with two lambdas on a line."""
    try:
        module = ast.parse("".join(inspect.findsource(code)[0]))
        lines, first_line = inspect.getsourcelines(code)
    except (OSError, SyntaxError):
        return None
    definitions = [
        node
        for node in ast.walk(module)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and getattr(node, "name", "<lambda>") == code.co_name
        and min(part.lineno for part in (node, *getattr(node, "decorator_list", ()))) == code.co_firstlineno
    ]
    if len(definitions) != 1 or (definitions[0].end_lineno or 0) >= first_line + len(lines):
        return None
    return definitions[0]


def _state_hash(value: Any) -> str:
    try:
        return _Hasher().hash(value)[:8]
    except Exception:  # a user's object may raise anything; its results are then never reused
        return uuid.uuid4().hex[:8]


class _Hasher:
    """Hashes objects by their content, so that equal ones get the same hash in every process."""

    def __init__(self) -> None:
        self._visited: dict[int, tuple[Any, str]] = {}
        """By id: the object, which is held so that its id is not used again, and its hash."""

    def hash(self, value: Any) -> str:
        if type(value) in _SCALARS:
            return repr(value)
        if id(value) not in self._visited:
            self._visited[id(value)] = value, "cycle"
            hashes = [self.hash(part) for part in _parts(value)]
            if isinstance(value, set | frozenset):
                hashes.sort()
            self._visited[id(value)] = value, digest(type(value).__name__, hashes)
        return self._visited[id(value)][1]


def _parts(value: Any) -> Collection[Any]:
    """What the behaviour of `value` depends on."""
    if isinstance(value, ModuleType):
        return [value.__name__]
    if name := _library_name(value):
        return [name]
    if isinstance(value, bytes):
        return [hashlib.sha256(value).hexdigest()]
    if type(value) in (list, tuple) or isinstance(value, set | frozenset):
        return list(value)
    if type(value) is dict or isinstance(value, MappingProxyType):
        return list(value.items())
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return [str(value.dtype), value.shape, value.tobytes()]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, CellType):
        with suppress(ValueError):  # the variable has no value yet
            return [value.cell_contents]
        return []
    if isinstance(value, MethodType | staticmethod | classmethod):
        return [value.__func__, getattr(value, "__self__", None)]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, type):
        return _class_parts(value)
    if (function := _unwrapped(value)) is not value:
        return [function]
    return _object_parts(value)


def _function_parts(function: FunctionType) -> list[Any]:
    """Source is preferred to bytecode, which changes with the version of Python."""
    code = function.__code__
    body = inspect.getsource(code) if _definition(code) else code
    return [body, function.__defaults__, function.__kwdefaults__, function.__closure__, vars(function)]


def _class_parts(cls: type) -> list[Any]:
    """Its methods and attributes, without those that Python keeps for itself."""
    members = [
        (name, member)
        for name, member in sorted(vars(cls).items())
        if not name.startswith("__") or isinstance(member, FunctionType)
    ]
    return [cls.__qualname__, cls.__bases__, members]


def _object_parts(value: Any) -> list[Any]:
    """What pickle would save. Of what it cannot, such as a lock, the class and any attributes."""
    reducer = copyreg.dispatch_table.get(type(value))
    try:
        saved = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # each class refuses in its own way
        return [type(value), getattr(value, "__dict__", None)]
    if isinstance(saved, str):
        return [saved]
    return [*saved[:3], *(list(items) for items in saved[3:5] if isinstance(items, Iterator))]
