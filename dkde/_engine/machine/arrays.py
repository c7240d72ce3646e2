"""Scratch arrays inside routines."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from .simd import I64, literal_intrinsic


@literal_intrinsic
def on_stack(_: Any, size: Any, dtype: Any) -> Any:
    """Return scratch of a small constant size, which lasts until the calling routine returns."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    result = types.Array(dtype.dtype, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item, array = context.get_data_type(result.dtype), context.make_array(result)(context, builder)
        data, step = cgutils.alloca_once(builder, item, size.literal_value), I64(context.get_abi_sizeof(item))
        data.align = 64
        populate_array(array, data=data, shape=[args[0]], strides=[step], itemsize=step, meminfo=None)
        return array._getvalue()

    return result(size, dtype), emit


@intrinsic
def zeros(_: Any, shape: Any, dtype: Any) -> Any:
    """Do as ``np.zeros`` does, which takes Numba a tenth of a second to compile for each kind of array."""
    result = types.Array(dtype.dtype, getattr(shape, "count", 1), "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, args[0]) if result.ndim > 1 else [args[0]]
        item, array = context.get_data_type(result.dtype), context.make_array(result)(context, builder)
        sizes = [I64(context.get_abi_sizeof(item))]
        for length in reversed(lengths):
            sizes.insert(0, builder.mul(sizes[0], length))
        meminfo = context.nrt.meminfo_alloc_aligned(builder, sizes[0], 64)
        cgutils.memset(builder, data := context.nrt.meminfo_data(builder, meminfo), sizes[0], 0)
        data = builder.bitcast(data, item.as_pointer())
        populate_array(array, data=data, shape=lengths, strides=sizes[1:], itemsize=sizes[-1], meminfo=meminfo)
        return array._getvalue()

    return result(types.UniTuple(types.int64, result.ndim) if result.ndim > 1 else types.int64, dtype), emit
