"""A recording to which a monitor appends. If its old part is the same, only the new windows are cut."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import tfpipe
from tfpipe.archive.cutting import cut
from tfpipe.archive.layout import Layout
from tfpipe.core.arrays import Array
from tfpipe.core.settings import digest
from tfpipe.formats.entries import Entry
from tfpipe.formats.recording import Recording
from tfpipe.formats.settings import ArchiveSettings
from tfpipe.segments import SegmentSettings
from tfpipe.segments.cutting import LEAST_PIECE, Batch


class Resume(NamedTuple):
    """Where cutting can go on, in any recording whose first `frames` have this `fingerprint`.

    Before `start` (seconds) it has so many `segments`, and so many were `dropped`, by reason.
    """

    frames: int
    fingerprint: str
    start: float
    segments: int
    dropped: dict[str, int]

    def encode(self) -> str:
        return json.dumps(self)

    @classmethod
    def decode(cls, text: str) -> "Resume":
        return cls(*json.loads(text))


_BEGINNING = Resume(0, "", -np.inf, 0, {})


class Continuation:
    """Cuts one recording, from `earlier` on if that still holds."""

    def __init__(self, earlier: Resume | None) -> None:
        self._earlier = earlier
        self._frames = 0
        self._fingerprint = ""
        self.kept = _BEGINNING
        """What `batches` leaves out, since an earlier run has cut it."""
        self.resume: Resume | None = None
        """For the next time, once the `batches` have ended. A short recording has none."""

    def batches(
        self, entry: Entry, archive: ArchiveSettings, segments: SegmentSettings, layout: Layout
    ) -> Iterator[Batch]:
        if layout.kind != "window" or layout.rr:  # beats are found, and epochs marked, in the whole recording
            yield from cut(entry, archive, segments, layout)
            return
        count = 0
        dropped = Counter[str]()
        resume = None
        for batch in cut(entry, archive, segments, layout, only=self._is_new, on_open=self._compare):
            if batch.unsettled_from is not None and not resume:
                resume = Resume(
                    frames=self._frames,
                    fingerprint=self._fingerprint,
                    start=batch.unsettled_from,
                    segments=self.kept.segments + count,
                    dropped=dict(dropped + Counter(self.kept.dropped)),
                )
            count += len(batch.starts)
            dropped.update(batch.dropped)
            yield batch
        self.resume = resume if resume and resume.fingerprint and resume.segments else None

    def _is_new(self, starts: Array) -> Array:
        return starts >= self.kept.start

    def _compare(self, recording: Recording) -> None:
        if recording.is_trials or recording.frames * sum(recording.per_frame) <= LEAST_PIECE:
            return
        earlier = self._earlier
        ends = [min(earlier.frames if earlier else 0, recording.frames), recording.frames]
        # Another version may read the same bytes in another way.
        old, self._fingerprint = (digest(tfpipe.__version__, each) for each in recording.fingerprints(ends))
        self._frames = recording.frames
        if earlier and earlier.fingerprint == old:
            self.kept = earlier
