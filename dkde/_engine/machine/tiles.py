"""Integer multiply-adds on sixteen points at a time, in the widest form that the CPU has.

Coordinates are int16 and travel in *pairs*, two to a 32-bit word. A *row* is sixteen words: one pair for each point.
Every form gives the same int32 sums, which wrap around and so are right whenever the true sum fits.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .compile import CPU_FEATURES
from .simd import I32, I64, Vector, call, literal_intrinsic, pick, spread, vector_at

_ROW, _HALF = ir.VectorType(I32, 16), ir.VectorType(I32, 8)
_SHORTS = ir.VectorType(ir.IntType(16), 32)


def emit_multiply_add(builder: Any, features: set[str], sums: Any, a: Any, b: Any) -> Any:
    """Emit ``sums[i] + a[2i] * b[2i] + a[2i + 1] * b[2i + 1]`` for 16 int32 sums and 32 int16 lanes."""
    if "avx512vnni" in features:
        name = "llvm.x86.avx512.vpdpwssd.512"
        return call(builder, name, _ROW, sums, builder.bitcast(a, _ROW), builder.bitcast(b, _ROW))
    if "avx512bw" in features:
        return builder.add(sums, call(builder, "llvm.x86.avx512.pmaddw.d.512", _ROW, a, b))
    if "avx2" in features:
        halves = ([pick(builder, own, range(start, start + 16)) for own in (a, b)] for start in (0, 16))
        low, high = (call(builder, "llvm.x86.avx2.pmadd.wd", _HALF, *half) for half in halves)
        return builder.add(sums, pick(builder, low, range(16), high))
    if "neon" in features:  # widening products of the even and of the odd lanes become `smlal`
        for lanes in range(0, 32, 2), range(1, 32, 2):
            sums = builder.add(sums, builder.mul(*(builder.sext(pick(builder, own, lanes), _ROW) for own in (a, b))))
        return sums
    products = builder.mul(*(builder.sext(own, ir.VectorType(I32, 32)) for own in (a, b)))
    return builder.add(
        sums, builder.add(pick(builder, products, range(0, 32, 2)), pick(builder, products, range(1, 32, 2)))
    )


@literal_intrinsic
def add_products(_: Any, sums: Any, points: Any, first: Any, query: Any, pair: Any, rows: Any) -> Any:
    """Multiply a register tile: a constant number of rows from ``points[first]``, by the pairs from ``query[pair]``."""
    if not isinstance(rows, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        totals, count = args[0], rows.literal_value
        tile = vector_at(context, builder, points, args[1], args[2], ir.VectorType(I32, 16 * count))
        pairs = vector_at(context, builder, query, args[3], args[4], ir.VectorType(I32, count))
        for row in map(I64, range(count)):
            own = builder.load(builder.gep(builder.bitcast(tile, _SHORTS.as_pointer()), [row]), align=1)
            one = builder.load(builder.gep(builder.bitcast(pairs, I32.as_pointer()), [row]))
            totals = emit_multiply_add(
                builder, CPU_FEATURES, totals, own, builder.bitcast(spread(builder, one, 16), _SHORTS)
            )
        return totals

    return sums(sums, points, types.int64, query, types.int64, rows), emit


@intrinsic
def pair_squares(_: Any, gaps: Any) -> Any:
    """Square int16 lanes and add them up into 16 int32 lanes: lane i takes lanes 2i and 2i + 1 of every 32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = _ROW(None)
        for part in (pick(builder, args[0], range(at, at + 32)) for at in range(0, gaps.lanes, 32)):
            sums = emit_multiply_add(builder, CPU_FEATURES, sums, part, part)
        return sums

    return Vector(types.int32, 16)(gaps), emit


@intrinsic
def load_pairs(_: Any, array: Any, offset: Any, like: Any) -> Any:
    """Read pairs of int16 values and repeat each sixteen times, up to the lanes of `like`: a power of two."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = like.lanes // 32
        first = vector_at(context, builder, array, args[0], args[1], ir.VectorType(ir.IntType(16), 2 * pairs))
        words = (
            builder.load(builder.gep(builder.bitcast(first, I32.as_pointer()), [I64(i)]), align=2) for i in range(pairs)
        )
        parts = [builder.bitcast(spread(builder, word, 16), ir.VectorType(ir.IntType(16), 32)) for word in words]
        while len(parts) > 1:
            parts = [pick(builder, a, range(2 * a.type.count), b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]

    return like(array, types.intp, like), emit
