from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest

from tfpipe import archive as api
from tfpipe.archive.bids import with_bids_defaults
from tfpipe.archive.cutting import open_stretches
from tfpipe.archive.overview import reading_remarks
from tfpipe.segments import SegmentSettings

Series = namedtuple("Series", "values sample_rate start")


@dataclass
class Study:
    """The archive's functions, called in the order in which a run calls them."""

    archive: api.ArchiveSettings
    segments: SegmentSettings

    @property
    def entries(self):
        return {entry.name: entry for entry in api.find(self.archive).entries}

    def facts(self):
        return {name: api.survey(entry, self.archive, self.segments) for name, entry in self.entries.items()}

    def layout(self):
        return api.choose_layout(self.facts(), self.archive, self.segments)

    def channels(self, name="a"):
        """The name, the rate and the unit of each."""
        return [channel[:3] for channel in self.facts()[name].channels]

    def said(self):
        """All notes and warnings, as one text. Each warning starts with '!'."""
        listing = api.find(self.archive)
        (layout, misfits) = self.layout()
        facts = {name: found for name, found in self.facts().items() if name not in dict(misfits)}
        notes, warnings = reading_remarks(facts, layout, self.archive, self.segments)
        return "\n".join([*listing.notes, *notes, *("!" + text for text in listing.warnings + warnings)])

    def series(self):
        """The one record as a whole, as it is before cutting, with NaN in its gaps."""
        (entry,) = self.entries.values()
        (layout, _) = self.layout()
        with open_stretches(entry, self.archive, self.segments, layout) as (stretches, _):
            rate = stretches[0].sample_rate
            start = stretches[0].start
            offsets = [round((stretch.start - start) * rate) for stretch in stretches]
            values = np.full((len(layout.channels), offsets[-1] + stretches[-1].samples), np.nan)
            for offset, stretch in zip(offsets, stretches, strict=True):
                piece = stretch.read(0, stretch.samples)
                values[:, offset : offset + stretch.samples] = np.where(
                    piece.missing | piece.flat, np.nan, piece.values
                )
        return Series(values, rate, start)

    def cut(self, name):
        """Starts, signals and labels of one record."""
        entry = self.entries[name]
        (layout, _) = self.layout()
        batches = list(api.cut(entry, self.archive, self.segments, layout))
        starts = np.concatenate([batch.starts for batch in batches])
        labels = api.label_segments(entry, self.facts()[name], self.archive, layout, starts)
        return starts, np.concatenate([batch.signals for batch in batches]), labels


@pytest.fixture
def study(tmp_path):
    def make(segments=None, root=tmp_path, **archive):
        segments = SegmentSettings.parse(segments or {})
        settings, _ = with_bids_defaults(api.ArchiveSettings.parse(archive | {"root": str(root)}), segments)
        return Study(settings, segments)

    return make


@pytest.fixture
def write(tmp_path):
    def put(path, content="1\n2\n4\n3\n"):
        target = tmp_path / path
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content if isinstance(content, bytes) else content.encode())
        return target

    return put


@pytest.fixture
def write_edf(tmp_path):
    """Writes noise with pyedflib, and returns the path and what pyedflib reads back."""
    import pyedflib

    def put(path, names=("C3", "C4"), rates=100, seconds=20, unit="uV", notes=(), seed=0):
        target = tmp_path / path
        target.parent.mkdir(parents=True, exist_ok=True)
        bdf = target.suffix == ".bdf"
        rates = np.broadcast_to(rates, len(names)).tolist()
        top = 2**23 if bdf else 2**15
        ranges = {"physical_min": -200.5, "physical_max": 300, "digital_min": -top, "digital_max": top - 1}
        kind = pyedflib.FILETYPE_BDFPLUS if bdf else pyedflib.FILETYPE_EDFPLUS
        with pyedflib.EdfWriter(str(target), len(names), kind) as writer:
            writer.setPatientName("Erika_Mustermann")
            writer.setSignalHeaders(
                [
                    {"label": name, "dimension": unit, "sample_frequency": rate, **ranges}
                    for name, rate in zip(names, rates, strict=True)
                ]
            )
            random = np.random.default_rng(seed)
            writer.writeSamples([random.normal(0, 30, rate * seconds) for rate in rates])
            for note in notes:
                writer.writeAnnotation(*note)
        with pyedflib.EdfReader(str(target)) as reader:
            return target, [reader.readSignal(index) for index in range(len(names))]

    return put
