"""The Prefect server that a schedule needs: the configured one, or else one of tfpipe's own."""

import ctypes
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import httpx
from prefect import get_client
from prefect.settings import get_current_settings, temporary_settings

from tfpipe.core.errors import InputError, reason
from tfpipe.workflow.cluster.local import HOST, free_port

USUAL_PORT = 4200
PARENT_DEATH_SIGNAL = 1


def require_server() -> None:
    """Raise InputError unless the configured server answers, and lets this client in."""
    try:
        with get_client(sync_client=True) as client:
            client.read_flows(limit=1)
    except (httpx.HTTPError, RuntimeError) as error:
        url, cause = get_current_settings().api.url, error.__cause__ or error
        if any(
            isinstance(e, httpx.HTTPStatusError) and e.response.status_code in (401, 403)
            for e in (error, cause)
        ):
            raise InputError(
                f"the Prefect server at {url} refuses this client. "
                "Set PREFECT_API_AUTH_STRING to its user:password, or PREFECT_API_KEY to your key."
            ) from None
        raise InputError(
            f"no Prefect server answers at {url} ({reason(cause)}). "
            "Start it with `prefect server start`, or unset PREFECT_API_URL."
        ) from None


def _ending_with_us() -> Callable[[], object] | None:
    """For `preexec_fn`: on Linux the child is terminated even if this process is killed."""
    return (
        partial(ctypes.CDLL(None).prctl, PARENT_DEATH_SIGNAL, int(signal.SIGTERM))
        if sys.platform == "linux"
        else None
    )


@contextmanager
def own_server() -> Iterator[str]:
    """Run `prefect server start` on loopback, and make it the configured server. Yields its address.

    The embedded server will not do: it has no scheduler.
    """
    port, settings = free_port(USUAL_PORT), get_current_settings()
    address, log = f"http://{HOST}:{port}", settings.home / f"tfpipe-server-{port}.log"
    log.parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "prefect", "server", "start", "--host", HOST, "--port", str(port)]
    with open(log, "wb") as output:
        # In a session of its own, it outlives Ctrl-C for long enough to be told to pause the schedule.
        server = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
            preexec_fn=_ending_with_us(),
        )
    try:
        deadline = time.monotonic() + settings.server.ephemeral.startup_timeout_seconds
        while not _is_up(address):
            if server.poll() is not None or time.monotonic() > deadline:
                raise InputError(f"Prefect's server did not start. See {log}, or set PREFECT_API_URL.")
            time.sleep(0.2)
        with temporary_settings({"api.url": f"{address}/api"}):
            yield address
    finally:
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(30)
        server.kill()


def _is_up(address: str) -> bool:
    try:
        return httpx.get(f"{address}/api/health", trust_env=False).is_success
    except httpx.HTTPError:
        return False
