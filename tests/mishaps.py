"""Passing I/O errors, raised where the operating system would raise them."""

import builtins
import errno
import io
import os
from contextlib import ExitStack, contextmanager
from unittest.mock import patch


@contextmanager
def failing(should_fail, number=errno.EIO):
    """Opening, listing, examining or renaming a path fails whenever `should_fail(call's name, path)`."""

    def faulty(function):
        def call(path, *arguments, **options):
            if isinstance(path, str | os.PathLike) and should_fail(function.__name__, os.fspath(path)):
                raise OSError(number, os.strerror(number), os.fspath(path))
            return function(path, *arguments, **options)

        return call

    with ExitStack() as stack:
        for module, name in (
            (builtins, "open"),
            (io, "open"),
            (os, "stat"),
            (os, "scandir"),
            (os, "replace"),
        ):
            stack.enter_context(patch.object(module, name, faulty(getattr(module, name))))
        stack.enter_context(patch("tfpipe.io.faults.RETRY_SECONDS", (0.001,) * 3))
        yield
