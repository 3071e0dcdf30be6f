"""The commands that run a study or a model."""

from argparse import Namespace
from dataclasses import fields, replace

from tfpipe.cli.terminal import print_left_out, print_summary, print_table, progress_bars
from tfpipe.pipeline.options import Options


def options_of(given: Namespace) -> Options:
    values = {field.name: getattr(given, field.name, None) for field in fields(Options)}
    return replace(Options(), **{name: value for name, value in values.items() if value is not None})


def run(given: Namespace) -> None:
    from tfpipe_flows import server_is_configured

    with progress_bars() as progress:
        if given.prefect or server_is_configured():
            from tfpipe_flows.studies import execute_as_flow

            summary = execute_as_flow(given.command, given.study, options_of(given), progress)
        else:
            from tfpipe.pipeline.commands import execute

            summary = execute(given.command, given.study, options_of(given), progress)
    print_summary(summary)


def demo(given: Namespace) -> None:
    from tfpipe.demo import simulate
    from tfpipe.folder import Folder, absolute

    study = simulate(Folder(absolute(given.out)))
    print(f"These recordings are simulated, and come from no person. The study file is {study}")
    run(Namespace(**vars(given) | {"command": "run", "study": study, "settle": 0.0}))


def init(given: Namespace) -> None:
    from tfpipe.archive import describe_folder
    from tfpipe.folder import absolute

    print(describe_folder(absolute(given.folder)).rstrip())


def predict(given: Namespace) -> None:
    from tfpipe.pipeline.predict import predict

    with progress_bars() as progress:
        found = predict(given.model, given.paths, options_of(given), progress)
    print(
        f"{found.segments['record'].nunique():,} records, {len(found.segments):,} segments ({len(found.skipped)} skipped)"
    )
    print_left_out(found.skipped, found.dropped, found.notes)
    print_table(["label", "segments"], found.segments["label"].value_counts().items())
    print("Wrote " + ", ".join(found.files))
