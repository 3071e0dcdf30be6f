"""Time-frequency features and honest method comparison for archives of biosignals.

The names in `__all__` and the classes of `tfpipe.estimators` are the public interface. They load on first
use, so that importing tfpipe costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tfpipe.errors import InputError

if TYPE_CHECKING:
    from tfpipe.tfr import transform

__version__ = "0.1.0"
__all__ = ["InputError", "transform"]

_HOMES = {"transform": "tfpipe.tfr"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tfpipe' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
