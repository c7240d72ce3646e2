"""Integer multiply-adds on sixteen points at a time, in the widest form that the CPU has.

Coordinates are int16 and travel in *pairs*, two to a 32-bit word. A *row* is sixteen words: one pair for each point.
Every form gives the same int32 sums, which wrap around and so are right whenever the true sum fits.

Byte coordinates travel in *quads*, four to a word, and go through the same steps twice as fast.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from .compile import CPU_FEATURES
from .simd import I32, I64, Vector, call, literal_intrinsic, pick, spread, vector_at

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

_ROW = ir.VectorType(I32, 16)
_HALF = ir.VectorType(I32, 8)
_SHORT = ir.IntType(16)
_SHORTS = ir.VectorType(_SHORT, 32)
_BYTES = ir.VectorType(ir.IntType(8), 64)


def emit_multiply_add(builder: ir.IRBuilder, features: set[str], sums: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
    """Emit ``sums[i] + a[2i] * b[2i] + a[2i + 1] * b[2i + 1]`` for 16 int32 sums and 32 int16 lanes."""
    if "avx512vnni" in features:
        name = "llvm.x86.avx512.vpdpwssd.512"
        return call(builder, name, _ROW, sums, builder.bitcast(a, _ROW), builder.bitcast(b, _ROW))
    if "avx512bw" in features:
        return builder.add(sums, call(builder, "llvm.x86.avx512.pmaddw.d.512", _ROW, a, b))
    if "avx2" in features:
        halves = ([pick(builder, operand, range(start, start + 16)) for operand in (a, b)] for start in (0, 16))
        low, high = (call(builder, "llvm.x86.avx2.pmadd.wd", _HALF, *half) for half in halves)
        return builder.add(sums, pick(builder, low, range(16), high))
    if "neon" in features:  # widening products of the even and of the odd lanes become `smlal`
        for lanes in range(0, 32, 2), range(1, 32, 2):
            widened = [builder.sext(pick(builder, operand, lanes), _ROW) for operand in (a, b)]
            sums = builder.add(sums, builder.mul(*widened))
        return sums
    products = builder.mul(*(builder.sext(operand, ir.VectorType(I32, 32)) for operand in (a, b)))
    even = pick(builder, products, range(0, 32, 2))
    odd = pick(builder, products, range(1, 32, 2))
    return builder.add(sums, builder.add(even, odd))


@literal_intrinsic
def add_products(
    _: object,
    sums: Vector,
    points: types.Array,
    first: types.Integer,
    query: types.Array,
    pair: types.Integer,
    rows: types.IntegerLiteral,
) -> Any:
    """Multiply a register tile: a constant number of rows from ``points[first]``, by the pairs from ``query[pair]``."""
    if not isinstance(rows, types.IntegerLiteral):
        return None

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        totals = args[0]
        count = rows.literal_value
        tile = vector_at(context, builder, points, args[1], args[2], ir.VectorType(I32, 16 * count))
        pairs = vector_at(context, builder, query, args[3], args[4], ir.VectorType(I32, count))
        for row in map(I64, range(count)):
            point_pairs = builder.load(builder.gep(builder.bitcast(tile, _SHORTS.as_pointer()), [row]), align=1)
            one = builder.load(builder.gep(builder.bitcast(pairs, I32.as_pointer()), [row]))
            query_pairs = builder.bitcast(spread(builder, one, 16), _SHORTS)
            totals = emit_multiply_add(builder, CPU_FEATURES, totals, point_pairs, query_pairs)
        return totals

    return sums(sums, points, types.int64, query, types.int64, rows), emit


@intrinsic
def pair_squares(_: object, gaps: Vector) -> Any:
    """Square int16 lanes and add them up into 16 int32 lanes: lane i takes lanes 2i and 2i + 1 of every 32."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        sums = _ROW(None)
        for part in (pick(builder, args[0], range(at, at + 32)) for at in range(0, gaps.lanes, 32)):
            sums = emit_multiply_add(builder, CPU_FEATURES, sums, part, part)
        return sums

    return Vector(types.int32, 16)(gaps), emit


@intrinsic
def load_pairs(_: object, array: types.Array, offset: types.Integer, like: Vector) -> Any:
    """Read pairs of int16 values and repeat each sixteen times, up to the lanes of `like`: a power of two."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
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


def emit_byte_step(
    builder: ir.IRBuilder, features: set[str], sums: ir.Value, points: ir.Value, query: ir.Value
) -> ir.Value:
    """Emit the products of 64 bytes from 0 to 127 with 64 from -63 to 63, added to sixteen 32-bit `sums` four apiece.

    A form may keep a sum as two int16 halves that wrap. `emit_byte_total` joins them.
    """
    if "avx512vnni" in features:
        return call(builder, "llvm.x86.avx512.vpdpbusd.512", _ROW, sums, *_as_dot_operands(builder, points, query))
    if "dotprod" in features:
        quarters = [
            call(
                builder,
                "llvm.aarch64.neon.sdot.v4i32.v16i8",
                ir.VectorType(I32, 4),
                pick(builder, sums, range(first, first + 4)),
                *(pick(builder, operand, range(4 * first, 4 * first + 16)) for operand in (points, query)),
            )
            for first in range(0, 16, 4)
        ]
        low, high = (pick(builder, quarters[first], range(8), quarters[first + 1]) for first in (0, 2))
        return pick(builder, low, range(16), high)
    if "avx512bw" in features:
        products = call(builder, "llvm.x86.avx512.pmaddubs.w.512", _SHORTS, points, query)
    elif "avx2" in features:
        halves = (
            [pick(builder, operand, range(first, first + 32)) for operand in (points, query)] for first in (0, 32)
        )
        low, high = (call(builder, "llvm.x86.avx2.pmadd.ub.sw", ir.VectorType(_SHORT, 16), *half) for half in halves)
        products = pick(builder, low, range(32), high)
    else:  # on NEON, these widening products become `smlal`
        even, odd = (
            builder.mul(
                *(builder.sext(pick(builder, operand, range(first, 64, 2)), _SHORTS) for operand in (points, query))
            )
            for first in (0, 1)
        )
        products = builder.add(even, odd)
    return builder.bitcast(builder.add(builder.bitcast(sums, _SHORTS), products), _ROW)


def _as_dot_operands(builder: ir.IRBuilder, *operands: ir.Value) -> list[ir.Value]:
    """From version 22 on, LLVM takes the bytes of `vpdpbusd` as they are, and before that as 32-bit words."""
    return [operand if binding.llvm_version_info[0] >= 22 else builder.bitcast(operand, _ROW) for operand in operands]


def emit_byte_total(builder: ir.IRBuilder, features: set[str], sums: ir.Value) -> ir.Value:
    """Emit sixteen int32 whose low 16 bits are those of the true sums."""
    if features & {"avx512vnni", "dotprod"}:
        return sums
    return builder.add(sums, builder.lshr(sums, _ROW([16] * 16)))


@intrinsic
def add_byte_products(_: object, sums: Vector, row: Any, word: types.Integer) -> Any:
    """Add the products of a row of sixteen points' quads with one query's quad. Only `byte_dots` can read the sums."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        query = spread(builder, builder.extract_element(args[2], I32(0)), 16)
        point_bytes = builder.bitcast(args[1], _BYTES)
        return emit_byte_step(builder, CPU_FEATURES, args[0], point_bytes, builder.bitcast(query, _BYTES))

    return sums(sums, row, word), emit


@intrinsic
def byte_dots(_: object, sums: Vector, offset: types.Integer) -> Any:
    """Return the sums of `add_byte_products` less an offset. They are right if they fit int16."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        totals = builder.sub(emit_byte_total(builder, CPU_FEATURES, args[0]), spread(builder, args[1], 16))
        return builder.ashr(builder.shl(totals, _ROW([16] * 16)), _ROW([16] * 16))

    return sums(sums, types.int32), emit
