"""How the inner loops are compiled. This imports numba: import its users where they are called."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# An unsigned index needs no test for wrapping around, and that test would keep a loop from being vectorised.
index = cast(Callable[[int], int], numba.uintp)


def compiled(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the interpreter's lock."""
    flags = {"contract", "reassoc", "nsz"}
    jit = numba.njit(cache=True, nogil=True, fastmath=flags, error_model="numpy", forceinline=True)
    return cast(Function, jit(function))
