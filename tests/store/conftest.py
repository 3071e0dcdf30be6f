import pytest

from tfpipe.store import layout
from tfpipe.workflow.ingest import computing


@pytest.fixture(autouse=True)
def _small_chunks_and_waves(monkeypatch):
    """So that two dozen tiny records fill several shards, of two slabs and two chunk rows each."""
    monkeypatch.setattr(layout, "CHUNK_BYTES", 2048)
    monkeypatch.setattr("tfpipe.store.writer.choose_shard_rows", lambda group: 2)
    monkeypatch.setattr(computing, "WAVE_BYTES", 6000)
