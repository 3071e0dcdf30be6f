"""What can be refused before Prefect is asked for anything, and which faults are worth another attempt."""

import errno
from typing import Any

from tfpipe.core.errors import InputError, WorkersLost
from tfpipe.io.locations import is_network_fault
from tfpipe.store.lock import StoreBusy
from tfpipe.workflow import executor
from tfpipe.workflow.cluster.client import SchedulerAway
from tfpipe.workflow.options import Options

LASTING = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.ENAMETOOLONG}


def is_passing(error: BaseException) -> bool:
    """Whether the same run may work a little later, with nothing changed by its user."""
    if isinstance(error, OSError):
        return error.errno not in LASTING and not isinstance(error, PermissionError)
    passing = StoreBusy | SchedulerAway | WorkersLost
    return isinstance(error, passing) or is_network_fault(error) or is_network_fault(error.__cause__)


def check(command: str, file: str, options: Options, **arguments: Any) -> None:
    """Raise InputError for a study, a model or options that cannot work. Nothing is started."""
    try:
        executor.check(command, file, options, **arguments)
    except (InputError, OSError) as error:
        if not is_passing(error):  # those are for the flow's retries
            raise
