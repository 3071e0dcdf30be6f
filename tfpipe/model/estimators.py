"""A user's scikit-learn estimators in a model file. skops stores them, so the file holds no pickle."""

import sys
from importlib import import_module
from typing import Any

from tfpipe.core.registry import REGISTRIES, installed_plugins
from tfpipe.model.unpacking import Refused

PLAIN_VALUES = {"numpy.dtype", "collections.OrderedDict", "collections.defaultdict"}


def encode_estimator(estimator: Any) -> bytes:
    import skops.io

    content: bytes = skops.io.dumps(estimator)
    return content


def decode_estimator(content: bytes) -> Any:
    """Loads only types of scikit-learn, of installed plugins, and of the estimators that are registered."""
    import skops.io

    packages = _trusted_packages()
    named = skops.io.get_untrusted_types(data=content)
    if refused := [name for name in named if name not in PLAIN_VALUES and not _is_from(name, packages)]:
        raise Refused(
            f"it holds the type {refused[0]}, which is from neither scikit-learn nor an installed plugin. "
            "If you trust the model, install the plugin that has that type."
        )
    return skops.io.loads(content, trusted=named)


def _trusted_packages() -> set[str]:
    modules = [plugin.module for plugin in installed_plugins()]
    for registry in REGISTRIES.values():
        modules += [name for entry in registry.values() for name in getattr(entry.options, "modules", ())]
    return {"sklearn", *(module.partition(".")[0] for module in modules)}


def _is_from(name: str, packages: set[str]) -> bool:
    """A trusted module also holds what it has imported, such as `os.system`. That does not count."""
    module, _, attribute = name.rpartition(".")
    if module.partition(".")[0] not in packages or (
        module.endswith("__main__") and module not in sys.modules
    ):
        return False
    try:
        found = getattr(import_module(module), attribute)
    except (ImportError, AttributeError):
        return False
    return str(getattr(found, "__module__", "")).partition(".")[0] in packages
