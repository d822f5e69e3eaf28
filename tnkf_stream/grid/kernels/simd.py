"""Eight float32 lanes as a numba type.

The covariance kernels run on short triangular loops, which the automatic vectoriser handles
poorly. Spelling the lanes out also fixes the order of every sum, so that results do not depend
on the batch size. LLVM maps the lanes to whatever registers the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from tnkf_stream.arrays import Singles

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


def aligned(array: Singles) -> Singles:
    """Return a copy in which no run of lanes straddles two cache lines, which is slower to load.

    >>> aligned(np.ones((3, 8), np.float32)).ctypes.data % 32
    0
    """
    room = np.empty(array.size + LANES, np.float32)
    start = -room.ctypes.data // room.itemsize % LANES
    copy = room[start : start + array.size].reshape(array.shape)
    copy[...] = array
    return copy


class _Lanes(types.Type):  # type: ignore[misc]
    pass


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


register_model(_Lanes)(_LanesModel)
_lanes = _Lanes("float32x8")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


def _is_packed(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), picks)
    return builder.shuffle_vector(first, second, mask)


def _load(_: Any, array: Any, index: Any) -> Any:
    """Read eight values from a flat offset of a contiguous float32 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_lanes(array, types.intp), emit) if _is_packed(array) else None


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write eight values at a flat offset of a contiguous float32 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return (types.void(array, types.intp, _lanes), emit) if _is_packed(array) else None


def _spread(_: Any, value: Any) -> Any:
    """Put one number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), args[0], ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return _lanes(types.float32), emit


def _multiply_add(_: Any, first: Any, second: Any, addend: Any) -> Any:
    """Return `first * second + addend`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v8f32")
        return builder.call(fused, args)

    return _lanes(_lanes, _lanes, _lanes), emit


def _minimum(_: Any, first: Any, second: Any) -> Any:
    """Return the lesser value in each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return _lanes(_lanes, _lanes), emit


def _totals(_: Any, vectors: Any) -> Any:
    """Return the sums of a tuple of eight vectors, one in each lane."""
    neighbours = ([0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15])
    halves = ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        level = cgutils.unpack_tuple(builder, args[0], LANES)
        for sides in (neighbours, neighbours, halves):
            level = [
                builder.fadd(*(_shuffle(builder, first, second, picks) for picks in sides))
                for first, second in zip(level[::2], level[1::2], strict=True)
            ]
        return level[0]

    return _lanes(types.UniTuple(_lanes, LANES)), emit


def _lanes_within(_: Any, vector: Any, bound: Any) -> Any:
    """Return a bit for each lane that is at most the same lane of `bound`, the first lowest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_lanes, _lanes), emit


def _lowest_bit(_: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


load = intrinsic(_load)
store = intrinsic(_store)
spread = intrinsic(_spread)
multiply_add = intrinsic(_multiply_add)
minimum = intrinsic(_minimum)
totals = intrinsic(_totals)
lanes_within = intrinsic(_lanes_within)
lowest_bit = intrinsic(_lowest_bit)
