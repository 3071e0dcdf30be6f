"""One run of a deployment at a time.

Prefect's own concurrency limit keeps its slot in the database and its lease in memory, so that after a crash
every later run is cancelled. This lock ends with the process that holds it.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from prefect.runtime import deployment

from tfpipe.io.folder import Folder
from tfpipe.store.lock import StoreBusy, locked


@contextmanager
def turn(folder: Folder) -> Iterator[bool]:
    """Whether this run may go ahead. The lock lies in `folder`, where the deployment writes."""
    with ExitStack() as closing:
        try:
            if deployment.id:
                closing.enter_context(locked(folder / ".tfpipe" / deployment.id))
        except StoreBusy:
            is_free = False
        else:
            is_free = True
        yield is_free
