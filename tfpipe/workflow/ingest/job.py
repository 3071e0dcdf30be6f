"""One study, with the recordings that it takes and the store that it fills."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

from tfpipe.archive import Listing, RecordInfo, choose_layout
from tfpipe.archive.listing import formats_of
from tfpipe.archive.sources import Files, Source
from tfpipe.core.settings import digest
from tfpipe.io.folder import Folder
from tfpipe.io.locations import absolute
from tfpipe.store.catalog import ROOT, Contents, StudyState, read_state
from tfpipe.store.lock import TOKEN
from tfpipe.store.writer import Writer, open_writer
from tfpipe.study import Study
from tfpipe.workflow.cluster.client import Cluster
from tfpipe.workflow.executor import Runner
from tfpipe.workflow.ingest.portfolio import representations_of
from tfpipe.workflow.ingest.workers import survey_records
from tfpipe.workflow.options import default_out

DAY = 86_400
FORGOTTEN_DAYS = 90
"""A study that has not run for so long no longer keeps records in the store."""
TRIED_RECORDS, TRIED_BYTES = 8, 2**26
"""Before a first run: about so many records are looked at, unless they are larger than this together."""


@dataclass(kw_only=True)
class Job:
    runner: Runner
    study: Study
    path: str
    """Of the study file."""
    source: Source
    out: Folder
    store: Folder
    notes: list[str]
    """On what the study left open, and was chosen for it."""

    @property
    def name(self) -> str:
        return PurePath(self.path).stem

    @property
    def cluster(self) -> Cluster:
        return self.runner.cluster

    @property
    def dry_run(self) -> bool:
        return self.runner.options.dry_run

    @property
    def identity(self) -> str:
        """Tells apart the studies that share a store. The analyses cut a study's records in their own way."""
        command = self.runner.command
        return digest(self.path, self.out.url, "run" if command == "ingest" else command)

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
        archive = self.study.archive
        listing = self.source.find(archive, every_class=not self.has_run_before)
        self.runner.log.say(f"Found {len(listing.entries):,} records in {archive.root}")
        if self.study.evaluation.baseline == "subject" and not archive.events:
            listing.keep_as_context()
        self.cluster.must_have += formats_of(archive, listing.entries)
        return listing

    @cached_property
    def writer(self) -> Writer:
        """Locks the store until the command ends."""
        writer = self.runner.enter_context(open_writer(self.store))
        self.runner.push(self.cluster)  # the workers stop before the lock is given up
        self.cluster.must_see["the store"] = self.store.path(TOKEN)
        self.runner.log.begin()
        return writer

    @cached_property
    def contents(self) -> Contents:
        """What the store holds. A dry run only looks."""
        return Contents(self.store) if self.dry_run else self.writer

    def other_studies(self) -> dict[str, StudyState]:
        """Those that share the store and still run, by their identities."""
        return {
            identity: study
            for identity, study in self.contents.state.studies.items()
            if identity != self.identity and study.last_run > time.time() - FORGOTTEN_DAYS * DAY
        }


def open_job(
    runner: Runner,
    study: Study,
    path: str,
    *,
    source: Source | None = None,
    adapt: Callable[[Study], Study] | None = None,
    out: str | None = None,
) -> Job:
    """List the recordings of `study`, which was read from `path`, and refuse what plainly cannot work.

    `adapt` gives the study that a command ingests in its place. `out` overrules that of the options.
    """
    out_folder, store = runner.use_folders(out or runner.options.out or default_out(path))
    source = source or Files(runner.options.settle)
    runner.cluster.must_see |= source.locations(study.archive)
    runner.cluster.must_have = study.extensions()
    study, notes = study.completed()
    job = Job(
        runner=runner,
        study=adapt(study) if adapt else study,
        path=absolute(path),
        source=source,
        out=out_folder,
        store=store,
        notes=notes,
    )
    listing = job.listing
    if not store.exists(ROOT):
        _try_a_few(job.study, listing)
    return job


def _try_a_few(study: Study, listing: Listing) -> None:
    """Fail now if a few records that agree with one another show that the study cannot work."""
    few = listing.entries[:: max(1, len(listing.entries) // TRIED_RECORDS)]
    if not few or sum(entry.size for entry in few) > TRIED_BYTES:
        return
    surveyed = zip(few, survey_records(study.archive, study.segments, few), strict=True)
    infos = {entry.name: RecordInfo.decode(info) for entry, info in surveyed if isinstance(info, bytes)}
    if len(infos) == len(few) and len({(info.channels, info.unbroken) for info in infos.values()}) == 1:
        archive = study.archive.model_copy(update={"classes": {}})  # a rare event need not be among the few
        layout, _ = choose_layout(infos, archive, study.segments)
        representations_of(study, layout, archive.modality)
