"""The one way in which a command runs, whether the command line, a function or a flow asks for it."""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import wraps
from importlib import import_module
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import tfpipe
from tfpipe.core.errors import InputError, StoreError
from tfpipe.io.files import exists
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute
from tfpipe.report.summary import FolderSummary, Summary
from tfpipe.store.damage import report_damage, verify
from tfpipe.store.layout import DamagedFile
from tfpipe.workflow.log import Progress, RunLog
from tfpipe.workflow.options import Options, PathLike
from tfpipe.workflow.outputs import HISTORY, Table, write_summary

if TYPE_CHECKING:
    from tfpipe.model.model import Model

P = ParamSpec("P")
T = TypeVar("T")
RunStep = Callable[[Callable[[], Any]], Any]
"""Calls a step, which has the name of its function. A flow passes one that makes a Prefect task of it."""


@dataclass(frozen=True)
class CommandResult:
    """A command's summary, and what a program gets without reading a file."""

    summary: Summary
    tables: Mapping[str, Table] = field(default_factory=dict)
    model: "Model | None" = None


class Runner(ExitStack):
    """What the steps of one command share: its options, its cluster and its log. Closing it frees them."""

    def __init__(self, command: str, options: Options, progress: Progress | None, run_step: RunStep) -> None:
        super().__init__()
        self.command = command
        self.options = options
        self.log = RunLog(progress)
        self.cluster = self.enter_context(options.open_cluster())
        self.cluster.progress = self.log.progress
        self.history = f"{HISTORY}/{datetime.now(UTC):%Y-%m-%dT%H%M%S.%f}"[:-3] + f"Z-{command}"
        self.out: Folder | None = None
        self.store: Folder | None = None
        self._run_step = run_step
        self._started = time.monotonic()

    def use_folders(self, out: PathLike) -> tuple[Folder, Folder]:
        """The output folder and the store of a study. The log and the summary then go to the former."""
        self.out = Folder(absolute(out))
        self.store = Folder(absolute(self.options.store)) if self.options.store else self.out / "store.zarr"
        for flag, folder in (("--out", self.out), ("--store", self.store)):
            path = PurePath(folder.url)
            if folder.local and any(map(os.path.isfile, (path, *path.parents))):
                raise InputError(f"{flag} {folder.url} is a file, or lies under one. Give a folder.")
        if not self.options.dry_run:
            self.log.folder = self.out / self.history
        return self.out, self.store

    def step(self, function: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> T:
        """Call `function` as a step: logged and timed, and under Prefect as a task."""
        name = function.__name__.replace("_", " ")
        started = time.monotonic()
        self.log.say(f"Step started: {name}")
        result: T = self._run_step(wraps(function, ("__name__",))(lambda: function(*arguments, **keywords)))
        self.log.say(f"Step finished: {name}, in {time.monotonic() - started:.1f} s")
        return result

    def run(self, file: Any, arguments: dict[str, Any]) -> CommandResult:
        """Do the command's steps, and write its summary, which is the last of its files."""
        steps = getattr(import_module("tfpipe.workflow.commands"), self.command)
        name = absolute(file) if isinstance(file, str | os.PathLike) else "a study in memory"
        self.log.say(f"tfpipe {tfpipe.__version__}: {self.command} {name}")
        try:
            with self:
                result: CommandResult = steps(self, file, **arguments)
                result.summary.seconds = round(time.monotonic() - self._started, 1)
                summary = result.summary.as_written()
                for warning in summary.warnings:
                    self.log.keep(f"Warning: {warning}")
                if self.out and isinstance(summary, FolderSummary) and not summary.dry_run:
                    write_summary(self.out, summary)
                self.log.keep(summary.counts())
                self.options.require_few_skipped(summary)
        except _Checked:
            raise
        except BaseException as error:
            with suppress(OSError, StoreError):
                # A first attempt that is refused leaves nothing behind.
                if self.out and (self.log.begun or exists(self.out.path(HISTORY))):
                    self.log.failed(error)
            raise
        return replace(result, summary=summary)


def directly(step: Callable[[], T]) -> T:
    return step()


def execute(
    command: str,
    file: Any,
    options: Options,
    progress: Progress | None = None,
    run_step: RunStep = directly,
    **arguments: Any,
) -> CommandResult:
    """Run a function of `commands` on `file`, which is a study or a model, and on its other `arguments`."""
    runner = Runner(command, options, progress, run_step)
    with suppress(DamagedFile):
        return runner.run(file, arguments)
    assert runner.store
    report_damage(runner.store, verify(runner.store))  # which ingestion then mends
    return Runner(command, options, progress, run_step).run(file, arguments)


class _Checked(Exception):
    """The command has come to its first step."""


def check(command: str, file: Any, options: Options, **arguments: Any) -> None:
    """Raise what the command would raise before its first step. Nothing is started."""

    def stop(step: object) -> None:
        raise _Checked

    with suppress(_Checked):
        execute(command, file, replace(options, settle=0), run_step=stop, **arguments)
