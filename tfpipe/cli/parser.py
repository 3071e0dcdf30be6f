"""The commands and their flags. Each names its handler as `module:function` within this package."""

from argparse import ArgumentParser
from typing import Any

from tfpipe import __version__

STUDY_COMMANDS = {
    "run": "fill the store, compare the methods, and write results, a report and a model",
    "ingest": "fill the store only; needs no labels",
    "stages": "follow heart-rate variability through a staged protocol, and compare groups",
    "stationarity": "split signals into stationary and non-stationary parts, and test both",
}


def _add(commands: Any, name: str, handler: str, purpose: str) -> ArgumentParser:
    command: ArgumentParser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    command.set_defaults(handler=handler)
    return command


def _cluster_flags(command: ArgumentParser) -> None:
    command.add_argument(
        "--workers", type=int, metavar="N", help="local worker processes (default: one per core)"
    )
    command.add_argument("--memory-limit", metavar="SIZE", help="per local worker, such as 2GB")
    command.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's workers")
    command.add_argument("--dashboard", action="store_true", help="serve Dask's dashboard on 127.0.0.1")


def share(text: str) -> float:
    return float(text.rstrip("% ")) / (100 if "%" in text else 1)


def _skipped_flag(command: ArgumentParser) -> None:
    command.add_argument(
        "--max-skipped",
        type=share,
        metavar="SHARE",
        help="fail if more of the records are skipped, as in 0.05",
    )


def _prefect_flag(command: ArgumentParser) -> None:
    command.add_argument("--prefect", action="store_true", help="run as a Prefect flow")


def _study_flags(command: ArgumentParser, has_folder: bool = True) -> None:
    command.add_argument("study", metavar="STUDY", help="a study file (TOML)")
    command.add_argument("--root", metavar="PATH", help="the archive, in place of the study's own root")
    if has_folder:
        command.add_argument("--out", metavar="DIR", help="for the results (default: out/NAME-OF-STUDY)")
    usual = "store.zarr in --out" if has_folder else "out/NAME-OF-STUDY/store.zarr"
    command.add_argument("--store", metavar="PATH", help=f"for the cubes (default: {usual})")
    _settle_flag(command)
    _skipped_flag(command)
    _cluster_flags(command)


def _settle_flag(command: ArgumentParser) -> None:
    command.add_argument(
        "--settle",
        type=float,
        metavar="SECONDS",
        help="watch files newer than this, and skip those still growing",
    )


def _serve_flags(serve: ArgumentParser) -> None:
    _study_flags(serve)
    serve.add_argument("--cron", required=True, metavar="WHEN", help='such as "0 2 * * *": nightly at two')
    serve.add_argument(
        "--timezone", default="UTC", metavar="ZONE", help="such as Europe/Berlin (default: UTC)"
    )
    serve.add_argument(
        "--command",
        dest="scheduled",
        choices=[*STUDY_COMMANDS, "predict"],
        default="run",
        help="default: run. For predict, STUDY is a model, --root the new recordings and --out a CSV file",
    )
    _site_flag(serve)
    serve.add_argument("--name", help="of the Prefect deployment (default: from STUDY and --out)")


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        "tfpipe", description="Time-frequency features and method comparison for archives of biosignals."
    )
    parser.add_argument("--version", action="version", version=f"tfpipe {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    demo = _add(commands, "demo", "commands:demo", "simulate a small archive and run a study of it")
    demo.add_argument("--out", default="demo", metavar="DIR", help="default: demo")
    _cluster_flags(demo)
    _prefect_flag(demo)
    init = _add(commands, "init", "commands:init", "look at an archive and print a study file for it")
    init.add_argument("folder", metavar="FOLDER")
    _rate_flag(init)
    for name, purpose in STUDY_COMMANDS.items():
        command = _add(commands, name, "commands:run", purpose)
        _study_flags(command)
        command.add_argument(
            "--dry-run", action="store_true", help="say what would be computed and removed; change nothing"
        )
        command.add_argument(
            "--accept-changes",
            action="store_true",
            help="replace the model, even if records have gone or the new one is clearly worse",
        )
        _prefect_flag(command)

    features = _add(
        commands, "features", "commands:features", "export named EEG and heart features, with units"
    )
    _study_flags(features, has_folder=False)
    features.add_argument(
        "--out", required=True, metavar="FILE.parquet", help="or FILE.csv, or a folder for Parquet files"
    )
    features.add_argument(
        "--by",
        choices=("segment", "record", "stage"),
        default="segment",
        help="what a row is (default: segment)",
    )
    features.add_argument(
        "--model", metavar="MODEL", help="also export the features that this model.tfpipe uses"
    )

    predict = _add(commands, "predict", "commands:predict", "score new recordings with a saved model")
    _scoring_flags(predict)
    predict.add_argument("--out", required=True, metavar="FILE.csv")
    predict.add_argument(
        "--only-new", action="store_true", help="keep the rows that FILE.csv has for unchanged recordings"
    )
    predict.add_argument(
        "--annotations",
        metavar="FORMAT",
        help="a detector's events for each recording, as SzCORE's tsv, as edf, both (the default) or none",
    )
    _prefect_flag(predict)
    evaluate = _add(
        commands, "evaluate", "commands:evaluate", "test a saved model on another labelled archive"
    )
    evaluate.add_argument("model", metavar="MODEL", help="a model.tfpipe")
    evaluate.add_argument(
        "study", metavar="STUDY", help="a study file, whose [archive] gives recordings and truth"
    )
    evaluate.add_argument("--root", metavar="PATH", help="the archive, in place of the study's own root")
    evaluate.add_argument(
        "--out", metavar="DIR", help="for the results (default: out/NAME-OF-STUDY-evaluation)"
    )
    evaluate.add_argument(
        "--against", metavar="MODEL", help="compare it with this model, on the same subjects"
    )
    _settle_flag(evaluate)
    _skipped_flag(evaluate)
    _cluster_flags(evaluate)
    _prefect_flag(evaluate)
    explain = _add(commands, "explain", "commands:explain", "show what a saved model used for one segment")
    _scoring_flags(explain)
    explain.add_argument("--out", metavar="DIR", help="for its report (default: explanation)")
    explain.add_argument("--record", metavar="NAME", help="the recording, as predict names it")
    explain.add_argument(
        "--start",
        type=float,
        metavar="SECONDS",
        help="a time in the segment (default: the strongest finding)",
    )
    explain.add_argument("--label", metavar="CLASS", help="the class to explain (default: the model's call)")
    _serve_flags(_add(commands, "serve", "commands:serve", "run a command on a schedule, until stopped"))

    _store_commands(commands.add_parser("store", help="look into, query, verify or compact a store"))
    _add(
        commands,
        "list",
        "commands:list_registries",
        "list the formats, representations, measures, reducers and classifiers",
    )
    return parser


def _scoring_flags(command: ArgumentParser) -> None:
    command.add_argument("model", metavar="MODEL", help="a model.tfpipe")
    command.add_argument("paths", nargs="+", metavar="PATH", help="files, folders or zips")
    command.add_argument(
        "--subjects",
        metavar="TABLE",
        help="with the columns record and subject, if the files' names do not tell",
    )
    _site_flag(command)
    _rate_flag(command)
    _skipped_flag(command)
    _cluster_flags(command)


def _site_flag(command: ArgumentParser) -> None:
    command.add_argument("--site", metavar="NAME", help="of all the recordings, for a model that harmonises")


def _rate_flag(command: ArgumentParser) -> None:
    command.add_argument("--sample-rate", type=float, metavar="HZ", help="of files that store no sample rate")


def _store_commands(store: ArgumentParser) -> None:
    actions = store.add_subparsers(dest="action", required=True, metavar="ACTION")
    purposes = {
        "info": "what the store holds",
        "query": "select cubes or band power, and print or export them",
        "verify": "read every chunk; exits 1 if any is missing or damaged",
        "compact": "delete removed recordings and old generations from disk",
    }
    parsers = {name: _add(actions, name, f"store:{name}", purpose) for name, purpose in purposes.items()}
    for action in parsers.values():
        action.add_argument("store", metavar="STORE")
    parsers["info"].add_argument("--json", action="store_true")
    query = parsers["query"]
    query.add_argument("representation", nargs="?", metavar="NAME", help="needed when the store has several")
    for column in ("record", "subject", "label", "channel"):
        query.add_argument(f"--{column}", action="append", help="may be repeated")
    query.add_argument(
        "--where", action="append", metavar="COLUMN=VALUE", help="any column; VALUE may be LOW:HIGH"
    )
    query.add_argument("--frequency", metavar="LOW:HIGH", help="in Hz")
    query.add_argument("--time", metavar="LOW:HIGH", help="in seconds within a segment")
    query.add_argument("--start", metavar="LOW:HIGH", help="of the segment, in seconds within its record")
    query.add_argument("--band", action="append", metavar="NAME=LOW:HIGH", help="give a table of band power")
    query.add_argument("--quality", action="store_true", help="give a table of each channel's quality")
    query.add_argument("--out", metavar="FILE", help="a path or URL: .csv, .parquet or .nc")
