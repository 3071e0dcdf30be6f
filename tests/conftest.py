import os
from pathlib import Path

import pytest
from hypothesis import settings

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

PROJECT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    folder = Path(os.environ.get("TFPIPE_DATA", PROJECT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public recordings are absent; set TFPIPE_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def scheduler():
    """The address of a real cluster of two worker processes, which saves each test starting its own."""
    from tfpipe.cluster.client import Cluster

    with Cluster(workers=2, memory_limit="2GB") as cluster:
        yield cluster.client.scheduler.address
