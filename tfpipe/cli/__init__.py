"""The command line. Nothing heavy is imported until a command needs it."""

import errno
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from tfpipe.cli.parser import build_parser
from tfpipe.core.errors import InputError, TooManySkipped, WorkersLost
from tfpipe.io.faults import passing_fault


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits 0 when done, 2 if the study or the input cannot be used, 130 after Ctrl-C, and 1 otherwise."""
    given = build_parser().parse_args(arguments)
    module, _, function = given.handler.partition(":")
    try:
        getattr(import_module(f"tfpipe.cli.{module}"), function)(given)
    except InputError as error:
        if isinstance(error, TooManySkipped):
            import_module("tfpipe.cli.terminal").print_summary(error.summary)
        return _fail(str(error), 2)
    except WorkersLost as error:
        return _fail(str(error), 1)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return _fail(f"{error}. What was committed is safe: free some space, and run again.", 1)
        if error.errno in (errno.EACCES, errno.EROFS) or isinstance(error, PermissionError):
            return _fail(f"{error}. Check the permissions, or give another path.", 2)
        if passing_fault(error):
            return _fail(
                f"{error}, again and again. Nothing is lost: check the disk or the mount, and run again.", 1
            )
        raise
    except KeyboardInterrupt:
        exec("")  # or else, if it came while an import was running `exec`, Python would end by the signal
        return _fail("interrupted. Run it again to go on from the last commit.", 130)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"tfpipe: {message}", file=sys.stderr)
    return status
