"""One writer at a time. A writer that dies leaves no lock to clear by hand."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import filelock
import psutil

from tfpipe.core.errors import StoreError
from tfpipe.io.folder import Folder
from tfpipe.io.locations import Unreachable
from tfpipe.store.layout import INTERNAL

TOKEN = f"{INTERNAL}/writer"
LEASE_SECONDS = 60.0


class StoreBusy(StoreError):
    """Another writer has the store. Trying again later may work."""


@dataclass(frozen=True)
class Permit:
    """The right to write. Workers check it, because their tasks may outlive the run that sent them."""

    store: Folder
    token: str

    def check(self) -> None:
        if self.store.read(TOKEN).decode() != self.token:
            raise StoreBusy(f"another run has taken over {self.store.url}. Let it finish.")


@contextmanager
def locked(store: Folder) -> Iterator[Permit]:
    with _file_lock(store) if store.local else _lease(store):
        permit = Permit(store, uuid.uuid4().hex)
        store.write(TOKEN, permit.token.encode(), durable=False)
        yield permit


def _busy(store: Folder, who: str = "") -> StoreBusy:
    return StoreBusy(f"another run{who} is writing to {store.url}. Wait for it to end, or use another store.")


@contextmanager
def _file_lock(store: Folder) -> Iterator[None]:
    """The operating system's lock, which ends with the process."""
    os.makedirs(store.path(INTERNAL), exist_ok=True)
    lock = filelock.FileLock(store.path(f"{INTERNAL}/lock"), timeout=0, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise _busy(store) from None
    try:
        yield
    finally:
        lock.release()


def _pid_space() -> str:
    """Containers may share a host name without seeing each other's processes."""
    try:
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _has_ended(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


@contextmanager
def _lease(store: Folder) -> Iterator[None]:
    """Numbered objects, of which the highest counts. Only one writer can create the next."""
    leases = store / INTERNAL / "leases"
    earlier = sorted(leases.files())
    if earlier:
        try:
            holder = json.loads(leases.read(earlier[-1]))
        except FileNotFoundError:
            raise _busy(store) from None
        gone = holder.get("space") == _pid_space() and _has_ended(holder["pid"])
        if holder["until"] > time.time() and not gone:
            raise _busy(store, f" (process {holder['pid']} on {holder['host']})")
    name = f"{int(earlier[-1]) + 1 if earlier else 0:012d}"

    def declare(seconds: float, mode: str = "overwrite") -> None:
        holder = {"host": socket.gethostname(), "space": _pid_space(), "pid": os.getpid()}
        leases.write(name, json.dumps(holder | {"until": time.time() + seconds}).encode(), mode=mode)

    try:
        declare(LEASE_SECONDS, "create")
    except FileExistsError:
        raise _busy(store) from None
    if max(leases.files()) != name:  # the number was free only because a later holder had cleared it
        raise _busy(store)
    with suppress(PermissionError):  # only the highest counts
        leases.remove(earlier)
    done = threading.Event()

    def renew() -> None:
        while not done.wait(LEASE_SECONDS / 6):
            with suppress(OSError, Unreachable):  # five more tries follow before the lease runs out
                declare(LEASE_SECONDS)

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        done.set()
        renewer.join()
        with suppress(OSError, Unreachable):  # it then runs out by itself
            declare(-LEASE_SECONDS)
