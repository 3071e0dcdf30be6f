"""What the compiled loops are made of: decorators, short real and complex vectors, and lists of arrays.

Some loops are too short for the compiler to vectorise well by itself. `load` reads `lanes` consecutive
values, the four operators work on such vectors (a number counts in every lane), and `store` writes one back.
LLVM maps them onto whatever vector instructions the processor has. Nothing checks bounds: callers pad.
A complex vector holds `LANES` real parts, and then as many imaginary parts.

This module imports numba, so its users are imported where they are called. numba's cache does not notice
changes to this file, or to a subroutine in another file than its caller: delete the *.nbi files in
__pycache__ after making one.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import extending, types
from numpy.typing import ArrayLike, DTypeLike

from tfpipe.core.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])
Ragged = tuple[Array, Array]
"""Flattened arrays end to end, and the bounds between them."""

LANES = 8
PARTS = 2 * LANES
_FUSED = ["contract"]

# An unsigned index saves the test for counting from the end.
index = cast(Callable[[int], int], numba.uintp)


def compiled(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and run without the interpreter's lock."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def subroutine(function: Function) -> Function:
    """A function for compiled callers only. It compiles faster, having no entry from Python."""
    return extending.register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function)


def vectorised(function: Function) -> Function:
    """`compiled`, and free to reorder sums, so that the compiler can vectorise a loop that adds up.

    Callers inline it. Otherwise the process that compiles it and those that load it from disk can run
    different copies, which round differently.
    """
    flags = {"reassoc", "contract"}
    decorate = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=flags, forceinline=True)
    return cast(Function, decorate(function))


@subroutine
def aligned(count: int) -> Array:
    """Float32 values that begin on a cache line."""
    spare = np.empty(count + 16, np.float32)
    skip = (64 - np.intp(spare.ctypes.data) % 64) % 64 // 4
    return spare[skip : skip + count]


def intrinsic(typer: Callable[..., Any]) -> Any:
    """A function that writes its own LLVM instructions, and is told the values of constant arguments."""
    return extending.intrinsic(prefer_literal=True)(typer)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}, {lanes})")


class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))  # type: ignore[no-untyped-call]


extending.register_model(Vector)(_VectorModel)


def _address(context: Any, builder: Any, array: Any, values: Any, vector: Vector) -> Any:
    data = context.make_array(array)(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), context.get_value_type(vector).as_pointer())


@intrinsic
def load(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    """`array.flat[start : start + lanes]` of a C-contiguous array; `lanes` is a constant."""
    if array.layout != "C" or not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, lanes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values, vector), align=1)

    return vector(array, types.intp, lanes), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, vector: Any) -> Any:
    """`array.flat[start : start + lanes] = vector`"""
    if array.layout != "C" or array.dtype != vector.dtype:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values, vector), align=1)

    return types.void(array, types.intp, vector), generate


@intrinsic
def zeros(typing: Any, array: Any, lanes: Any) -> Any:
    """A vector of zeros, of the array's type."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, lanes.literal_value)
    return vector(array, lanes), lambda context, *_: context.get_constant_null(vector)


@intrinsic
def row_sums(typing: Any, array: Any) -> Any:
    """The sums of the first eight runs of eight values in a C-contiguous array, as a vector."""
    vector = Vector(array.dtype, 8)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        starts = [context.get_constant(types.intp, 8 * row) for row in range(8)]
        rows = [
            builder.load(_address(context, builder, array, (values[0], start), vector), align=1)
            for start in starts
        ]
        # Neighbours are added within each half of a vector, which is cheaper than across the halves.
        neighbours = [0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15]
        for masks in (neighbours, neighbours, ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])):
            pairs = zip(rows[::2], rows[1::2], strict=True)
            rows = [builder.fadd(*(_shuffle(builder, *pair, mask) for mask in masks)) for pair in pairs]
        return rows[0]

    return vector(array), generate


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    """Write the instruction that takes these `lanes` of two vectors, counted end to end."""
    mask = ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
    return builder.shuffle_vector(first, second, mask)


def _define_operator(operators: tuple[Any, ...], instruction: str) -> None:
    """Give vectors an arithmetic operator. The left operand may be a number."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first, second = values
            if left != right:
                number = context.cast(builder, first, left, right.dtype)
                first = context.get_constant_null(right)
                for lane in range(right.lanes):
                    first = builder.insert_element(first, number, ir.IntType(32)(lane))
            return getattr(builder, instruction)(first, second, flags=["contract"])

        return right(left, right), generate

    def choose(left: Any, right: Any) -> Any:
        if isinstance(right, Vector) and (left == right or isinstance(left, types.Number)):
            return implementation
        return None

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    # Compiled functions are told apart by name.
    implementation.__qualname__ = f"vector_{instruction}"
    for operation in operators:
        extending.overload(operation)(choose)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul,), "fmul")
_define_operator((operator.truediv,), "fdiv")


def _split(builder: Any, value: Any) -> tuple[Any, Any]:
    return _shuffle(builder, value, value, range(LANES)), _shuffle(builder, value, value, range(LANES, PARTS))


def _dot(builder: Any, combine: Any, left: tuple[Any, Any], right: tuple[Any, Any]) -> Any:
    return combine(
        *(builder.fmul(*pair, flags=_FUSED) for pair in zip(left, right, strict=True)), flags=_FUSED
    )


@intrinsic
def repeated(typing: Any, real: Any, imag: Any) -> Any:
    """One complex number in every lane."""
    vector = Vector(real, PARTS)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        empty = context.get_constant_null(vector)
        lane = context.get_constant(types.int32, 0)
        first, second = (builder.insert_element(empty, value, lane) for value in values)
        return _shuffle(builder, first, second, [0] * LANES + [PARTS] * LANES)

    return vector(real, imag), generate


@intrinsic
def times_i(typing: Any, vector: Any) -> Any:
    """Each complex number times i."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = _split(builder, values[0])
        return _shuffle(builder, builder.fneg(imag), real, range(PARTS))

    return vector(vector), generate


@intrinsic
def product(typing: Any, left: Any, right: Any) -> Any:
    """The complex product, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = (_split(builder, value) for value in values)
        real, imag = (
            _dot(builder, builder.fsub, first, second),
            _dot(builder, builder.fadd, first, second[::-1]),
        )
        return _shuffle(builder, real, imag, range(PARTS))

    return left(left, right), generate


@intrinsic
def inner(typing: Any, left: Any, right: Any) -> Any:
    """The real part of `left` times the conjugate of `right`: a vector of `LANES` real numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _dot(builder, builder.fadd, _split(builder, values[0]), _split(builder, values[1]))

    return Vector(left.dtype, LANES)(left, right), generate


def ragged(arrays: Iterable[ArrayLike], dtype: DTypeLike) -> Ragged:
    flat = [np.asarray(array, dtype).ravel() for array in arrays]
    return np.concatenate(flat), np.cumsum([0, *map(len, flat)])


@subroutine
def item(arrays: Ragged, number: int) -> Array:
    values, bounds = arrays
    return values[bounds[number] : bounds[number + 1]]
