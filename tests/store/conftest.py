import pytest

from tfpipe.store import layout
from tfpipe.workflow.ingest import computing


@pytest.fixture(autouse=True)
def _small_chunks_and_waves(monkeypatch):
    """So that two dozen tiny records fill several chunk rows, of two slabs each, over several commits."""
    monkeypatch.setattr(layout, "CHUNK_BYTES", 2048)
    monkeypatch.setattr(computing, "WAVE_BYTES", 6000)
