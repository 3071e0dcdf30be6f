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
    for name, (command, text) in runs.items():
        study.write_text(text)
        simulated.run(study, scheduler, name, command)
    tfpipe.predict(folder / "default/model.tfpipe", folder / "archive", out=folder / "predict/scores.csv")
    found = {
        name: {path.name: _shape(path) for path in (folder / name).iterdir()} for name in [*runs, "predict"]
    }
    store = tfpipe.open_store(folder / "default/store.zarr")
    cubes = {name: store.select(name) for name in store.representations}
    found["store"] = {name: dict.fromkeys([*cube.coords, *cube.attrs]) for name, cube in cubes.items()}
    return found | {"band_power": dict.fromkeys(store.band_power("cwt", {"alpha": (8, 13)}))}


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
