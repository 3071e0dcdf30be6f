"""One run of one study: its options, and the cluster and the locked store that its steps share."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property, partial
from pathlib import PurePath

import tfpipe
from tfpipe.archive import Listing, find
from tfpipe.archive.listing import formats_of, settled
from tfpipe.core.errors import InputError, StoreError
from tfpipe.core.settings import digest
from tfpipe.io.files import exists
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute, outermost
from tfpipe.store.catalog import ROOT, Contents, read_state
from tfpipe.store.lock import TOKEN
from tfpipe.store.writer import Writer, open_writer
from tfpipe.study import Study
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.log import Progress, RunLog
from tfpipe.workflow.options import Options, PathLike, default_out

HISTORY = "history"
"""In the output folder: a folder for each run, and the models."""


@dataclass
class Job:
    command: str
    study: Study
    path: str
    """Of the study file."""
    options: Options
    out: Folder
    store: Folder
    history: str
    """This run's own folder, within `out`."""
    cluster: Cluster
    log: RunLog
    closing: ExitStack
    notes: list[str]
    """On what the study left open, and was chosen for it."""
    started: float = field(default_factory=time.monotonic)

    @property
    def name(self) -> str:
        return PurePath(self.path).stem

    @property
    def identity(self) -> str:
        """Tells apart the studies that share a store. The analyses cut a study's records in their own way."""
        return digest(self.path, self.out.url, "run" if self.command == "ingest" else self.command)

    @property
    def layout_key(self) -> str:
        """Stays the same while the study picks, reads and cuts its recordings in the same way."""
        archive = self.study.archive
        return digest(archive.files, archive.exclude, archive.classes, archive.reading(), self.study.segments)

    @cached_property
    def has_run_before(self) -> bool:
        """Whether these settings once worked, so that a class which is missing now is no misspelling."""
        studies = read_state(self.store).studies.values() if self.store.exists(ROOT) else ()
        return any(study.key == self.layout_key for study in studies)

    @cached_property
    def listing(self) -> Listing:
        """The archive's records. One whose file is still growing is left for the next run."""
        listing = settled(
            partial(find, self.study.archive, every_class=not self.has_run_before), self.options.settle
        )
        self.log.say(f"Found {len(listing.entries):,} records in {self.study.archive.root}")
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
        self.log.begin()
        return writer

    @cached_property
    def contents(self) -> Contents:
        """What the store holds. A dry run only looks."""
        return Contents(self.store) if self.options.dry_run else self.writer


@contextmanager
def start_job(
    command: str, study: Study, path: PathLike, options: Options, progress: Progress | None = None
) -> Iterator[Job]:
    """A run of `study`, which was read from `path`."""
    out = Folder(absolute(options.out or default_out(path)))
    store = Folder(absolute(options.store)) if options.store else out / "store.zarr"
    for flag, folder in (("--out", out), ("--store", store)):
        place = PurePath(folder.url)
        if folder.local and any(map(os.path.isfile, (place, *place.parents))):
            raise InputError(f"{flag} {folder.url} is a file, or lies under one. Give a folder.")
    history = f"{HISTORY}/{datetime.now(UTC):%Y-%m-%dT%H%M%S.%f}"[:-3] + f"Z-{command}"
    log = RunLog(None if options.dry_run else out / history, progress)
    log.say(f"tfpipe {tfpipe.__version__}: {command} {absolute(path)}")
    try:
        with ExitStack() as closing:
            cluster = closing.enter_context(options.cluster())
            cluster.progress = log.progress
            cluster.must_see["the archive"] = outermost(study.archive.root)
            cluster.must_have = study.extensions()
            study, notes = study.completed()
            yield Job(
                command, study, absolute(path), options, out, store, history, cluster, log, closing, notes
            )
    except BaseException as error:
        with suppress(OSError, StoreError):
            if log.begun or exists(out.path(HISTORY)):  # a first attempt that is refused leaves nothing
                log.failed(error)
        raise
