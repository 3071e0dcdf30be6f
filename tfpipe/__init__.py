"""Time-frequency features and honest method comparison for archives of biosignals.

The names in `__all__` and the classes of `tfpipe.estimators` are the public interface. They load on first
use, so that importing tfpipe costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tfpipe.errors import InputError

if TYPE_CHECKING:
    from tfpipe.api import ingest, predict, run, stages, stationarity
    from tfpipe.store.query import open_store
    from tfpipe.tfr import transform

__version__ = "0.1.0"
__all__ = ["InputError", "ingest", "open_store", "predict", "run", "stages", "stationarity", "transform"]

_HOMES = {"transform": "tfpipe.tfr", "open_store": "tfpipe.store.query"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'tfpipe' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "tfpipe.api")), name)


def __dir__() -> list[str]:
    return __all__
