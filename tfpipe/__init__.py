"""Time-frequency features and honest method comparison for archives of biosignals.

The names in `__all__` and the classes of `tfpipe.estimators` are the public interface. They load on first
use, so that importing tfpipe costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tfpipe.core.errors import InputError

if TYPE_CHECKING:
    from tfpipe.api.commands import (
        evaluate,
        export_features,
        features_table,
        ingest,
        predict,
        run,
        simulate,
        stages,
        stationarity,
    )
    from tfpipe.api.comparing import compare
    from tfpipe.api.models import load_model
    from tfpipe.api.plugins import (
        register_classifier,
        register_format,
        register_measure,
        register_pooling,
        register_reducer,
        register_representation,
    )
    from tfpipe.api.results import open_results
    from tfpipe.store.query import open_store
    from tfpipe.tfr import transform

__version__ = "0.3.0"
__all__ = [
    "InputError",
    "compare",
    "evaluate",
    "export_features",
    "features_table",
    "ingest",
    "load_model",
    "open_results",
    "open_store",
    "predict",
    "register_classifier",
    "register_format",
    "register_measure",
    "register_pooling",
    "register_reducer",
    "register_representation",
    "run",
    "simulate",
    "stages",
    "stationarity",
    "transform",
]

_HOMES = {
    "transform": "tfpipe.tfr",
    "open_store": "tfpipe.store.query",
    "compare": "tfpipe.api.comparing",
    "load_model": "tfpipe.api.models",
    "open_results": "tfpipe.api.results",
}


def __getattr__(name: str) -> Any:
    if name in ("estimators", "tfr"):
        return import_module(f"tfpipe.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'tfpipe' has no attribute {name!r}")
    home = "tfpipe.api.plugins" if name.startswith("register_") else _HOMES.get(name, "tfpipe.api.commands")
    return getattr(import_module(home), name)


def __dir__() -> list[str]:
    return __all__
