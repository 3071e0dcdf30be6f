"""One run of one study: its options, and the cluster and the locked store that its stages share."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import PurePath
from typing import Any

from tfpipe.archive import Listing, find
from tfpipe.errors import InputError
from tfpipe.folder import Folder, absolute
from tfpipe.pipeline.cluster import Cluster, outermost
from tfpipe.pipeline.options import Options, default_out
from tfpipe.pipeline.settle import settled
from tfpipe.store.lock import TOKEN
from tfpipe.store.writer import Writer, open_writer
from tfpipe.study import Study, load_study

Progress = Callable[[str, float, float], None]
Stage = Callable[..., Any]
"""Runs `function(*arguments)` as one stage. A flow passes one that makes a Prefect task of it."""


def directly(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


@dataclass
class Job:
    study: Study
    name: str
    out: Folder
    store: Folder
    cluster: Cluster
    settle: float
    closing: ExitStack
    started: float = field(default_factory=time.monotonic)

    @cached_property
    def listing(self) -> Listing:
        """The archive's records. One whose file is still growing is left for the next run."""
        return settled(partial(find, self.study.archive), self.settle)

    @cached_property
    def writer(self) -> Writer:
        """Locks the store until the job ends."""
        writer = self.closing.enter_context(open_writer(self.store))
        self.closing.push(self.cluster)  # the workers stop before the lock is given up
        self.cluster.must_see["the store"] = self.store.path(TOKEN)
        return writer


@contextmanager
def open_job(
    study: str | os.PathLike[str], options: Options, progress: Progress | None = None
) -> Iterator[Job]:
    loaded, name = load_study(study, options.root), PurePath(os.fspath(study)).stem
    out = Folder(absolute(options.out or default_out(study)))
    store = Folder(absolute(options.store)) if options.store else out / "store.zarr"
    for flag, folder in (("--out", out), ("--store", store)):
        path = PurePath(folder.url)
        if folder.local and any(map(os.path.isfile, (path, *path.parents))):
            raise InputError(f"{flag} {folder.url} is a file, or lies under one. Give a folder.")
    with ExitStack() as closing:
        cluster = closing.enter_context(Cluster(options.workers, options.memory_limit, options.scheduler))
        cluster.progress = progress or cluster.progress
        cluster.must_see["the archive"] = outermost(loaded.archive.root)
        yield Job(loaded, name, out, store, cluster, options.settle, closing)
