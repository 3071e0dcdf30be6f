"""What each command does with its flags. Those under `store` are in store.py."""

from argparse import Namespace
from dataclasses import asdict, fields, replace
from typing import Any

from tfpipe.cli.terminal import print_summary, print_table, showing_progress
from tfpipe.core.registry import Registry
from tfpipe.features.pooling import POOLINGS
from tfpipe.formats import FORMATS
from tfpipe.learn.classify import CLASSIFIERS
from tfpipe.learn.reduce import REDUCERS
from tfpipe.learn.relevance import MEASURES
from tfpipe.tfr import KINDS
from tfpipe.workflow.options import SCHEDULED_SETTLE, Options
from tfpipe_flows import server_is_configured


def options_of(given: Namespace) -> Options:
    values = {field.name: getattr(given, field.name, None) for field in fields(Options)}
    return replace(Options(), **{name: value for name, value in values.items() if value is not None})


def run(given: Namespace, is_small: bool = False) -> None:
    """A small study is done in this process, unless a flag asks for workers."""
    options = options_of(given)
    with showing_progress() as progress:
        if (given.prefect or server_is_configured()) and not options.dry_run:
            from tfpipe_flows.foreground import run_flow

            summary = run_flow(given.command, given.study, options, progress)
        else:
            from tfpipe.workflow.executor import execute

            if is_small and options.workers is None and not (options.scheduler or options.dashboard):
                from tfpipe.api import arguments

                options = arguments.options_of(asdict(options) | {"cluster": False})
            summary = execute(given.command, given.study, options, progress)
    print_summary(summary)


def demo(given: Namespace) -> None:
    from tfpipe.io.folder import Folder
    from tfpipe.io.locations import absolute
    from tfpipe.workflow.demo import simulate

    study = simulate(Folder(absolute(given.out)))
    print(f"These recordings are simulated, and come from no person. The study file is {study}")
    run(Namespace(**vars(given) | {"command": "run", "study": study, "settle": 0.0}), is_small=True)


def init(given: Namespace) -> None:
    from tfpipe.archive import describe_folder
    from tfpipe.io.locations import absolute

    print(describe_folder(absolute(given.folder), options_of(given).sample_rate).rstrip())


def predict(given: Namespace) -> None:
    options = options_of(given)
    with showing_progress() as progress:
        if given.prefect or server_is_configured():
            from tfpipe_flows.foreground import run_flow

            more = {"paths": given.paths, "only_new": given.only_new}
            summary = run_flow("predict", given.model, options, progress, **more)
        else:
            from tfpipe.workflow.predict.scoring import predict

            summary = predict(given.model, given.paths, options, progress, only_new=given.only_new).summary()
    print_summary(summary)


def explain(given: Namespace) -> None:
    from tfpipe.workflow.explain import explain

    with showing_progress() as progress:
        chosen = given.record, given.start, given.label
        summary = explain(given.model, given.paths, options_of(given), *chosen, progress)
    print_summary(summary)


def features(given: Namespace) -> None:
    from tfpipe.workflow.features.steps import export_features

    with showing_progress() as progress:
        summary = export_features(given.study, options_of(given), given.by, given.model, progress)
    print_summary(summary)


def serve(given: Namespace) -> None:
    from tfpipe_flows.schedule import serve

    options = options_of(given)
    if given.settle is None:
        options = replace(options, settle=SCHEDULED_SETTLE)
    serve(given.scheduled, given.study, options, given.cron, given.timezone, given.name)


def _lines(registry: Registry[Any]) -> list[tuple[str, str]]:
    plugins = {
        name: f" (plugin {e.plugin})"
        for name in registry
        if (e := registry.extensions.get(name)) and e.plugin
    }
    lines = [(name, entry.summary + plugins.get(name, "")) for name, entry in registry.items()]
    return lines + [(alias, f"another name for {name}") for alias, name in registry.aliases.items()]


def list_registries(given: Namespace) -> None:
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
