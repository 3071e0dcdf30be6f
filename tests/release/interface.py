"""Describes the public interface as plain values, so that a release's can be kept and compared with."""

import inspect
import json
from typing import Literal, get_args, get_origin

import numpy as np
import pandas as pd
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

import tfpipe
from tests import simulated
from tfpipe import estimators, tfr
from tfpipe.cli import main
from tfpipe.cli.parser import build_parser


def commands(parser=None):
    """Each command's arguments: their place or flags, default and choices, and whether they are required."""
    found = {}
    actions = (parser or build_parser())._actions
    for action in actions:
        if isinstance(action.choices, dict):
            found |= {name: commands(command) for name, command in action.choices.items()}
            continue
        for name in action.option_strings or [
            f"argument {[a for a in actions if not a.option_strings].index(action)}"
        ]:
            found[name] = {
                "takes": action.nargs,
                "default": action.default,
                "required": action.required,
                "choices": dict.fromkeys(action.choices or ()),
            }
    return found


def parameters(function):
    """Each parameter's place and kind, and its default if it has one."""
    return {
        name: {"kind": own.kind.name}
        | ({"place": place} if own.kind <= own.POSITIONAL_OR_KEYWORD else {})
        | ({} if own.default is own.empty else {"default": repr(own.default)})
        for place, (name, own) in enumerate(inspect.signature(function).parameters.items())
    }


def functions():
    found = {name: getattr(tfpipe, name) for name in tfpipe.__all__ if name != "InputError"}
    found |= {f"estimators.{name}": getattr(estimators, name) for name in estimators.__all__}
    store = inspect.getmodule(tfpipe.open_store).Store
    found |= {"tfr.plan": tfr.plan, "Store.select": store.select, "Store.band_power": store.band_power}
    return {name: parameters(function) for name, function in found.items()}


def members(instance):
    """The public attributes of an object, and the parameters of its methods."""
    found = {}
    for name in dir(instance):
        if not name.startswith("_") or name == "_repr_html_":
            member = inspect.getattr_static(instance, name)
            found[name] = parameters(getattr(instance, name)) if inspect.isfunction(member) else None
    return found


def objects(folder):
    """What the functions return for signals in memory, and the fitted estimators."""
    values, labels, subjects = simulated.planted(subjects=6, each=2)
    methods = {"representation": "stft", "reducer": ["pca", "pls"], "components": 2, "classifier": "ridge"}
    result = tfpipe.compare(values, labels, 128, subjects, methods=methods, out=folder)
    explanation = result.model.explain(values)
    returned = {"Result": result, "FittedModel": result.model, "Explanation": explanation}
    found = {name: members(instance) for name, instance in returned.items()}
    found["Store"] = members(tfpipe.open_store(folder / "store.zarr"))
    found["Result.summary"] = _key_tree(result.summary)
    found["Result.results"] = dict.fromkeys(result.results)
    found["Result.predictions"] = dict.fromkeys(result.predictions)
    found["Explanation.table"] = dict.fromkeys(explanation.table)
    cubes = estimators.TimeFrequency(sample_rate=128).fit_transform(values)
    for name in estimators.__all__:
        takes_signals = name.startswith("TimeFrequency")
        options = {"sample_rate": 128} if takes_signals else {}
        options |= {"methods": methods} if name.endswith("Classifier") else {}
        estimator = getattr(estimators, name)(**options).fit(values if takes_signals else cubes, labels)
        found[f"estimators.{name}"] = {
            member: None for member in members(estimator) if not member.endswith(("_request", "_routing"))
        }
    return found


def flows():
    from tfpipe_flows import studies

    found = {
        name: {"name": flow.name, "parameters": parameters(flow.fn)}
        for name, flow in vars(studies).items()
        if type(flow).__name__ == "Flow"
    }
    return found | {"FlowOptions": parameters(studies.FlowOptions)}


def keys(fields):
    """The default and the choices of each of a table's keys, and the keys of the tables inside it."""
    found = {}
    for name, field in fields.items():
        kinds = list(_within(field.annotation))
        tables = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]
        choices = [str(choice) for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
        found[name] = {"choices": dict.fromkeys(choices)}
        if tables:
            found[name]["keys"] = keys(tables[0].model_fields)
        elif not (field.is_required() or field.default_factory):
            found[name]["default"] = to_jsonable_python(field.default)
    return found


def _within(annotation):
    yield annotation
    for argument in get_args(annotation):
        yield from _within(argument)


WINDOWS = simulated.ARCHIVE + "[segments]\nseconds = 2\n[evaluation]\nfolds = 3\n"
STATIONARITY = simulated.ARCHIVE + simulated.STFT + "[stationarity]\nsurrogates = 19\n"
STAGES = """
[archive]
root = "rr"
files = "{label}/{subject}.rr"
[stages]
protocol = [{ name = "rest", end = 100 }, { name = "effort", start = 100, end = 200 }]
sections = 1
"""
DETECTION = """
[detection]
label = "loud"
[[methods]]
representation = "psd"
reducer = "spectrum"
classifier = "ridge"
[evaluation]
folds = 2
inner_folds = 3
"""


def outputs(folder, scheduler):
    """Run every command on simulated recordings. Returns each file's columns or keys, by command."""
    study, random = simulated.archive(folder), np.random.default_rng(0)
    for number in range(12):
        time = 0.8 * np.arange(280)
        swing = (0.02 + 0.04 * (number % 2) * (time > 100)) * np.sin(0.6 * time)
        intervals = 0.8 + swing + 0.005 * random.standard_normal(len(time))
        simulated.write(folder / "rr" / "ab"[number % 2] / f"{number}.rr", intervals)
    runs = {
        "grid": (tfpipe.run, study.read_text()),
        "default": (tfpipe.run, WINDOWS),
        "ingest": (tfpipe.ingest, WINDOWS),
        "stages": (tfpipe.stages, STAGES),
        "stationarity": (tfpipe.stationarity, STATIONARITY),
    }
    returned = {}
    for name, (command, text) in runs.items():
        study.write_text(text)
        returned[name] = _key_tree(simulated.run(study, scheduler, name, command))
    returned |= _use_the_model(folder, study, scheduler) | _detect(folder, scheduler)
    written = [*runs, "predict", "explain", "features", "detection", "detections"]
    found = {name: {path.name: _shape(path) for path in (folder / name).iterdir()} for name in written}
    found["returned"] = returned
    store = tfpipe.open_store(folder / "default/store.zarr")
    cubes = {name: store.select(name) for name in store.representations}
    found["store"] = {name: dict.fromkeys([*cube.coords, *cube.attrs]) for name, cube in cubes.items()}
    return found | {"band_power": dict.fromkeys(store.band_power("cwt", {"alpha": (8, 13)}))}


def _use_the_model(folder, study, scheduler):
    model, archive = folder / "default/model.tfpipe", folder / "archive"
    study.write_text(WINDOWS)
    scores = tfpipe.predict(model, archive, out=folder / "predict/scores.csv")
    assert main(["explain", str(model), str(archive / "slow"), "--out", str(folder / "explain")]) == 0
    options = {"store": folder / "features/store.zarr", "scheduler": scheduler, "settle": 0}
    table = tfpipe.features_table(study, **options)
    return {
        "predict": _table_keys(scores),
        "features_table": _table_keys(table),
        "export_features": _key_tree(
            tfpipe.export_features(study, folder / "features/records.csv", "record", **options)
        ),
        "dry_run": _key_tree(simulated.run(study, scheduler, "default", dry_run=True)),
    }


def _detect(folder, scheduler):
    study = simulated.nights(folder / "nights", subjects=4, study=simulated.NIGHTS + DETECTION)
    summary = tfpipe.run(study, out=folder / "detection", scheduler=scheduler, settle=0)
    model, out = folder / "detection/model.tfpipe", folder / "detections/scores.csv"
    scores = tfpipe.predict(model, folder / "nights/archive/s00", out=out)
    return {"detection": _key_tree(summary), "detections": _table_keys(scores)}


def _table_keys(table):
    return {"columns": dict.fromkeys(table), "attrs": dict.fromkeys(table.attrs)}


def _shape(path):
    if path.suffix == ".csv":
        return dict.fromkeys(pd.read_csv(path, nrows=0))
    return _key_tree(json.loads(path.read_text())) if path.suffix == ".json" else None


def _key_tree(value):
    if isinstance(value, dict):
        return {key: _key_tree(item) for key, item in value.items()}
    return _key_tree(value[0]) if isinstance(value, list) and value else None


def lost(released, today, path=""):
    """What `released` has, and `today` lacks or has changed. Whatever was only added is no loss."""
    if not isinstance(released, dict):
        same = released == today or (released is None and not path.endswith(("/default", "/takes")))
        return [] if same else [f"{path}: was {released!r}, is {today!r}"]
    if not isinstance(today, dict):
        return [f"{path}: is {today!r}"]
    return [
        loss
        for key, value in released.items()
        for loss in (lost(value, today[key], f"{path}/{key}") if key in today else [f"{path}/{key}: is gone"])
    ]
