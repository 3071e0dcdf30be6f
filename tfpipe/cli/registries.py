"""tfpipe list."""

from argparse import Namespace
from typing import Any

from tfpipe.archive.formats import FORMATS
from tfpipe.classify import CLASSIFIERS
from tfpipe.cli.terminal import print_table
from tfpipe.reduce import POOLINGS, REDUCERS
from tfpipe.relevance import MEASURES
from tfpipe.tfr import KINDS


def show(given: Namespace) -> None:
    print_table(["format", ""], ((name, " ".join(entry.suffixes)) for name, entry in FORMATS.items()))
    registries: dict[str, dict[str, Any]] = {
        "kind": KINDS,
        "relevance": MEASURES,
        "reducer": {**REDUCERS, **POOLINGS},
        "classifier": CLASSIFIERS,
    }
    for heading, registry in registries.items():
        print()
        print_table([heading, ""], ((name, entry.summary) for name, entry in registry.items()))
