"""Real servers as child processes, and a tiny archive to run on them."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

PATIENCE = 300
DEPLOY = Path(__file__).parents[2] / "deploy"
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
STUDY = """\
[archive]
root = "archive"
files = "{label}/*.txt"
sample_rate = 64

[representations.stft]
window_samples = 32
freqs = 12
times = 8

[[methods]]
relevance = "correlation"
keep = [0.3, 1.0]
reducer = ["pca", "pca2d"]
components = 2
classifier = "knn"

[evaluation]
folds = 3
nested = false
"""


def record(folder, name, hertz=9):
    """Four seconds of a faint tone in noise. The file is an hour old, so no run waits for it."""
    noise = np.random.default_rng(list(name.encode())).standard_normal(256)
    path = folder / f"{name}.txt"
    path.parent.mkdir(parents=True, exist_ok=True)
    hidden = path.with_name(f".{path.name}")
    np.savetxt(hidden, noise + 0.5 * np.sin(2 * np.pi * hertz * np.arange(256) / 64), "%.3f")
    os.utime(hidden, (time.time() - 3600,) * 2)
    return hidden.replace(path)


def make_study(folder):
    """Twelve records in two classes. Returns the study file."""
    for label, hertz in {"slow": 6, "fast": 20}.items():
        for number in range(6):
            record(folder / "archive", f"{label}/{number}", hertz)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.5)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def family(pid):
    with suppress(psutil.NoSuchProcess):
        return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return []


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def listening(processes):
    """The addresses that the processes listen on."""
    addresses = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            addresses += [own.laddr for own in process.net_connections() if own.status == "LISTEN"]
    return addresses


class Processes:
    """Starts commands in `folder`, and at the end kills each with its children."""

    def __init__(self, folder, **environment):
        self.folder, self.environment, self.started = folder, environment, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self.started):
            self.kill(process)

    def start(self, *command, **environment):
        log = self.folder / f"process-{len(self.started)}.log"
        with open(log, "wb") as output:
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=self.folder,
                env=os.environ | {name: str(v) for name, v in (self.environment | environment).items()},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                # A shell's background job, such as these tests may be, ignores Ctrl-C and passes that on.
                preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
            )
        process.output = log.read_text
        self.started.append(process)
        return process

    def python(self, module, *arguments, **environment):
        return self.start(sys.executable, "-m", module, *arguments, **environment)

    def finish(self, module, *arguments, status=0, **environment):
        """Run a module to its end. Returns what it printed."""
        process = self.python(module, *arguments, **environment)
        assert process.wait(PATIENCE) == status, process.output()
        return process.output()

    def kill(self, process):
        if process.poll() is None:
            for member in family(process.pid):
                with suppress(psutil.NoSuchProcess):
                    member.kill()
            process.wait()

    def until(self, process, condition):
        """Wait for something that a running process is to bring about."""

        def holds():
            ended, found = process.poll() is not None, condition()
            assert found or not ended, process.output()
            return found

        return wait_for(holds, process.args)

    def scheduler(self, protocol="tcp", **environment):
        """Returns the process and its address."""
        port = free_port()
        flags = ["--port", port, "--protocol", protocol, *LOOPBACK]
        process = self.python("dask", "scheduler", *flags, **environment)
        self.until(process, lambda: listens(port))
        return process, f"{protocol}://127.0.0.1:{port}"

    def worker(self, address, name, *flags, **environment):
        flags += ("--name", name, "--nthreads", 1, "--memory-limit", "2GB", "--local-directory", self.folder)
        process = self.python("dask", "worker", address, *LOOPBACK, *flags, **environment)
        self.until(process, lambda: "Registered to" in process.output())
        return process
