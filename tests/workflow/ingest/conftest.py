from tests.store.conftest import _small_chunks_and_waves  # noqa: F401
