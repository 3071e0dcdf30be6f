"""What each command does with its flags. Those under `store` are in store.py."""

from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

from tfpipe.cli.terminal import print_summary, print_table, showing_progress
from tfpipe.core.registry import Registry
from tfpipe.features.pooling import POOLINGS
from tfpipe.formats import FORMATS
from tfpipe.io.locations import absolute
from tfpipe.learn.classify import CLASSIFIERS
from tfpipe.learn.reduce import REDUCERS
from tfpipe.learn.relevance import MEASURES
from tfpipe.tfr import KINDS
from tfpipe.workflow.options import SCHEDULED_SETTLE, Options
from tfpipe_flows import server_is_configured


def options_of(given: Namespace) -> Options:
    values = {field.name: getattr(given, field.name, None) for field in fields(Options)}
    return replace(Options(), **{name: value for name, value in values.items() if value is not None})


def _execute(
    command: str, file: str, given: Namespace, options: Options | None = None, **arguments: Any
) -> None:
    """Under Prefect, if the command has a flow, and a flag or a configured server asks for it."""
    options = options or options_of(given)
    has_flow = hasattr(given, "prefect") and not options.dry_run
    with showing_progress() as progress:
        if has_flow and (given.prefect or server_is_configured()):
            from tfpipe_flows.foreground import run_flow

            summary = run_flow(command, file, options, progress, **arguments)
        else:
            from tfpipe.workflow.executor import execute

            summary = execute(command, file, options, progress, **arguments).summary
    print_summary(summary)


def run(given: Namespace) -> None:
    _execute(given.command, given.study, given)


def demo(given: Namespace) -> None:
    """The study is small, so it is done in this process unless a flag asks for workers."""
    from tfpipe.io.folder import Folder
    from tfpipe.workflow.demo import simulate

    study = simulate(Folder(absolute(given.out)))
    print(f"These recordings are simulated, and come from no person. The study file is {study}")
    options = options_of(given)
    has_cluster = options.workers is not None or bool(options.scheduler) or options.dashboard
    _execute("run", study, given, replace(options, settle=0.0, cluster=has_cluster))


def init(given: Namespace) -> None:
    from tfpipe.archive import describe_folder

    print(describe_folder(absolute(given.folder), options_of(given).sample_rate).rstrip())


def predict(given: Namespace) -> None:
    _execute("predict", given.model, given, paths=given.paths, only_new=given.only_new)


def evaluate(given: Namespace) -> None:
    _execute("evaluate", given.model, given, study=given.study, against=given.against)


def explain(given: Namespace) -> None:
    segment = {"record": given.record, "start": given.start, "label": given.label}
    _execute("explain", given.model, given, paths=given.paths, **segment)


def features(given: Namespace) -> None:
    _execute("features", given.study, given, by=given.by, model=given.model)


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
