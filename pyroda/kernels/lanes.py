"""Short vectors held in registers, for the Numba kernels.

The loops of a Kalman step are too short for LLVM to vectorise well by itself. These operations
use its portable vector types, and like all Numba indexing they check no bounds.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

LANES = 8
# Callers leave out the first argument, which the type checker cannot know.
intrinsic: Any = extending.intrinsic
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)


def aligned(shape: tuple[int, ...]) -> Any:
    """An empty array that starts on a cache line, so that fewer loads straddle two."""
    size = math.prod(shape)
    if size < 32 * LANES:  # not worth the time that this takes
        return np.empty(shape)
    memory = np.empty(size + LANES)
    start = -(memory.ctypes.data // memory.itemsize) % LANES
    return memory[start : start + size].reshape(shape)


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count, self.vector = count, ir.VectorType(_DOUBLE, count)
        super().__init__(f"Lanes({count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _zeros(count: int) -> Any:
    lanes = _Lanes(count)

    @intrinsic
    def zeros(typing: Any) -> Any:
        return lanes(), lambda *_: ir.Constant(lanes.vector, [0.0] * count)

    return zeros


#: ``wide()`` is ``LANES`` zeros, and ``single()`` one, for rows too short to hold them.
wide, single = _zeros(LANES), _zeros(1)


def _address(context: Any, builder: Any, matrix: Any, place: Any, lanes: _Lanes) -> Any:
    array = context.make_array(matrix)(context, builder, place[0])
    pointer = cgutils.get_item_pointer(context, builder, matrix, array, place[1:3])
    return builder.bitcast(pointer, lanes.vector.as_pointer())


def _is_matrix(matrix: Any) -> bool:
    return (matrix.ndim, matrix.layout, matrix.dtype) == (2, "C", types.float64)


def _repeated(builder: Any, value: Any, count: int) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, count), None)
    first = builder.insert_element(blank, value, ir.IntType(32)(0))
    picks = ir.Constant(ir.VectorType(ir.IntType(32), count), None)
    return builder.shuffle_vector(first, blank, picks)


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any, like: Any) -> Any:
    """``matrix[row, column:]``, as many as ``like`` has."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, matrix, args, like), align=8)

    return (like(matrix, types.intp, types.intp, like), emit) if _is_matrix(matrix) else None


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    """``matrix[row, column:] = lanes``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, matrix, args, lanes), align=8)

    return (types.void(matrix, types.intp, types.intp, lanes), emit) if _is_matrix(matrix) else None


@intrinsic
def fused(typing: Any, factor: Any, lanes: Any, total: Any) -> Any:
    """``factor * lanes + total``, which rounds alike whatever the number of lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(lanes.vector, [lanes.vector] * 3)
        name = f"llvm.fmuladd.v{lanes.count}f64"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [_repeated(builder, args[0], lanes.count), *args[1:]])

    return lanes(types.float64, lanes, lanes), emit


@intrinsic
def between(typing: Any, lanes: Any, start: Any, stop: Any) -> Any:
    """The lanes in ``range(start, stop)``, and zero in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = ir.Constant(ir.VectorType(_INDEX, lanes.count), list(range(lanes.count)))
        low, high = (_repeated(builder, bound, lanes.count) for bound in args[1:])
        inside = builder.and_(
            builder.icmp_signed(">=", places, low), builder.icmp_signed("<", places, high)
        )
        return builder.select(inside, args[0], ir.Constant(lanes.vector, None))

    return lanes(lanes, types.int64, types.int64), emit
