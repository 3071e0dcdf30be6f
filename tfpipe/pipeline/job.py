"""One run of one study: its options, and the cluster and the locked store that its steps share."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import PurePath
from typing import Any

from tfpipe.archive import Listing, find
from tfpipe.archive.listing import formats_of
from tfpipe.cluster.client import Cluster
from tfpipe.errors import InputError
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute, outermost
from tfpipe.pipeline.options import Options, Place, default_out
from tfpipe.pipeline.settle import settled
from tfpipe.store.lock import TOKEN
from tfpipe.store.writer import Writer, open_writer
from tfpipe.study import Study

Progress = Callable[[str, float, float], None]
RunStep = Callable[..., Any]
"""Runs `function(*arguments)` as one step of a command. A flow passes one that makes a Prefect task of it."""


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
        listing = settled(partial(find, self.study.archive), self.settle)
        if self.study.evaluation.baseline == "subject" and not self.study.archive.events:
            listing.keep_as_context()
        self.cluster.must_have += formats_of(self.study.archive, listing.entries)
        return listing

    @cached_property
    def writer(self) -> Writer:
        """Locks the store until the job ends."""
        writer = self.closing.enter_context(open_writer(self.store))
        self.closing.push(self.cluster)  # the workers stop before the lock is given up
        self.cluster.must_see["the store"] = self.store.path(TOKEN)
        return writer


@contextmanager
def start_job(study: Study, path: Place, options: Options, progress: Progress | None = None) -> Iterator[Job]:
    """A run of `study`, which was read from `path`."""
    out = Folder(absolute(options.out or default_out(path)))
    store = Folder(absolute(options.store)) if options.store else out / "store.zarr"
    for flag, folder in (("--out", out), ("--store", store)):
        place = PurePath(folder.url)
        if folder.local and any(map(os.path.isfile, (place, *place.parents))):
            raise InputError(f"{flag} {folder.url} is a file, or lies under one. Give a folder.")
    with ExitStack() as closing:
        cluster = closing.enter_context(Cluster(options.workers, options.memory_limit, options.scheduler))
        cluster.progress = progress or cluster.progress
        cluster.must_see["the archive"] = outermost(study.archive.root)
        cluster.must_have = study.extensions()
        yield Job(study, PurePath(path).stem, out, store, cluster, options.settle, closing)
