import errno

import pytest
from botocore.exceptions import EndpointConnectionError, ReadTimeoutError

from tfpipe.core.errors import InputError, StoreError, WorkersLost
from tfpipe.store.lock import StoreBusy
from tfpipe.workflow.cluster.client import SchedulerAway
from tfpipe_flows.preflight import is_passing


def caused(error, cause):
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.ESTALE, "Stale file handle"),
        StoreBusy(),
        SchedulerAway(),
        WorkersLost(),
        ReadTimeoutError(endpoint_url=""),
        caused(InputError("cannot be listed"), EndpointConnectionError(endpoint_url="")),
    ],
    ids=repr,
)
def test_passing_faults(error):
    assert is_passing(error)


@pytest.mark.parametrize(
    "error",
    [
        InputError(),
        StoreError(),
        ZeroDivisionError(),
        PermissionError(),
        OSError(errno.ENOSPC, "No space left on device"),
        caused(InputError("cannot be listed"), PermissionError()),
    ],
    ids=repr,
)
def test_lasting_faults(error):
    assert not is_passing(error)
