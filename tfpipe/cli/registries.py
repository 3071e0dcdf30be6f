"""tfpipe list."""

from argparse import Namespace
from typing import Any

from tfpipe.archive.readers import FORMATS
from tfpipe.classify import CLASSIFIERS
from tfpipe.cli.terminal import print_table
from tfpipe.core.registry import Registry
from tfpipe.features.pooling import POOLINGS
from tfpipe.reduce import REDUCERS
from tfpipe.relevance import MEASURES
from tfpipe.tfr import KINDS


def _lines(registry: Registry[Any]) -> list[tuple[str, str]]:
    plugins = {
        name: f" (plugin {e.plugin})"
        for name in registry
        if (e := registry.extensions.get(name)) and e.plugin
    }
    lines = [(name, entry.summary + plugins.get(name, "")) for name, entry in registry.items()]
    return lines + [(alias, f"another name for {name}") for alias, name in registry.aliases.items()]


def show(given: Namespace) -> None:
    by_key: dict[str, list[Registry[Any]]] = {
        "format": [FORMATS],
        "kind": [KINDS],
        "relevance": [MEASURES],
        "reducer": [REDUCERS, POOLINGS],
        "classifier": [CLASSIFIERS],
    }
    for number, (key, registries) in enumerate(by_key.items()):
        print(end="\n" if number else "")
        print_table([key, ""], (line for registry in registries for line in _lines(registry)))
