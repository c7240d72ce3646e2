"""A vector type that Numba keeps in registers, with its operators, loads and stores.

LLVM splits a vector to fit the CPU, so the same routines serve AVX-512, AVX2 and NEON. Operators work lane by lane,
and a scalar operand is broadcast. Offsets count elements from the start of a contiguous array of any shape.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .compile import CPU_FEATURES

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

I32 = ir.IntType(32)
I64 = ir.IntType(64)
literal_intrinsic = intrinsic(prefer_literal=True)
# For annotations: a value whose Numba type is `Vector`. It exists only in compiled code, so it has no Python class.
Lanes = Any


class Vector(types.Type):
    """`lanes` values of one scalar type."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"dkde.{dtype}x{lanes}")

    @property
    def floating(self) -> bool:
        return isinstance(self.dtype, types.Float)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes))


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    """Emit a call to an LLVM intrinsic; ``{}`` in its name stands for the last argument's vector type."""
    last = args[-1].type
    if "{}" in name:
        name = name.format(f"v{last.count}{last.element.intrinsic_name}")
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def pick(builder: ir.IRBuilder, first: ir.Value, lanes: Sequence[int], second: ir.Value | None = None) -> ir.Value:
    """Emit a shuffle that takes the listed lanes of `first` followed by `second`."""
    order = ir.VectorType(I32, len(lanes))(list(lanes))
    return builder.shuffle_vector(first, first if second is None else second, order)


def spread(builder: ir.IRBuilder, scalar: ir.Value, lanes: int) -> ir.Value:
    one = builder.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, I32(0))
    return pick(builder, one, [0] * lanes)


def _common(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _broadcast(context: BaseContext, builder: ir.IRBuilder, kinds: Any, values: Any) -> list[Any]:
    vector = _common(*kinds)
    return [
        value
        if isinstance(kind, Vector)
        else spread(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _compare(builder: ir.IRBuilder, kind: Vector, symbol: str, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.fcmp_ordered(symbol, a, b) if kind.floating else builder.icmp_signed(symbol, a, b)


def _define_operator(function: Any, on_floats: str, on_integers: str = "") -> None:
    compares = not on_floats.isidentifier()

    @type_callable(function)
    def typing(context: BaseContext) -> Callable[..., Any]:
        def typer(a: Any, b: Any) -> Any:
            kind = _common(a, b)
            return Vector(types.boolean, kind.lanes) if kind is not None and compares else kind

        return typer

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        kind = _common(*signature.args)
        (a, b) = _broadcast(context, builder, signature.args, args)
        if compares:
            return _compare(builder, kind, on_floats, a, b)
        return getattr(builder, on_floats if kind.floating else on_integers)(a, b)

    for operands in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(function, *operands)(emit)


for _row in (
    (operator.add, "fadd", "add"),
    (operator.sub, "fsub", "sub"),
    (operator.mul, "fmul", "mul"),
    (operator.truediv, "fdiv"),
    (operator.and_, "and_", "and_"),
    (operator.xor, "xor", "xor"),
    (operator.rshift, "lshr", "lshr"),
    (operator.lt, "<"),
    (operator.le, "<="),
    (operator.gt, ">"),
    (operator.ge, ">="),
    (operator.eq, "=="),
):
    _define_operator(*_row)


def vector_at(context: BaseContext, builder: ir.IRBuilder, kind: Any, array: Any, offset: Any, vector: Any) -> Any:
    view = context.make_array(kind)(context, builder, array)
    if config.BOUNDSCHECK:
        last = builder.add(offset, I64(vector.count - 1))
        outside = builder.or_(builder.icmp_signed("<", offset, I64(0)), builder.icmp_signed(">=", last, view.nitems))
        with builder.if_then(outside, likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("vector access is out of bounds",))
    return builder.bitcast(builder.gep(view.data, [offset]), vector.as_pointer())


@literal_intrinsic
def load(_: object, array: types.Array, offset: types.Integer, lanes: types.IntegerLiteral) -> Any:
    """Read a constant number of lanes."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    result = Vector(array.dtype, lanes.literal_value)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return builder.load(
            vector_at(context, builder, array, args[0], args[1], context.get_value_type(result)), align=1
        )

    return result(array, types.intp, lanes), emit


@intrinsic
def load_like(_: object, array: types.Array, offset: types.Integer, like: Vector) -> Any:
    """Read as many lanes as `like` has."""
    result = Vector(array.dtype, like.lanes)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return builder.load(
            vector_at(context, builder, array, args[0], args[1], context.get_value_type(result)), align=1
        )

    return result(array, types.intp, like), emit


@intrinsic
def store(_: object, array: types.Array, offset: types.Integer, vector: Vector) -> Any:
    """Write every lane."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> None:
        builder.store(args[2], vector_at(context, builder, array, args[0], args[1], args[2].type), align=1)

    return (types.void(array, types.intp, vector), emit) if array.dtype == vector.dtype else None


def _set_lanes(builder: ir.IRBuilder, mask: ir.Value, words: int) -> ir.Value:
    """Emit a look-up of the eight 32-bit words that the lanes of a mask's set bits are made of, `words` to a lane."""
    name = f"set_lanes_{words}"
    table = builder.module.globals.get(name)
    if table is None:
        rows = (bytes(word for word in range(8) if byte >> word // words & 1).ljust(8, b"\0") for byte in range(256))
        table = cgutils.global_constant(builder.module, name, cgutils.make_bytearray(b"".join(rows)))
    row = builder.gep(builder.bitcast(table, ir.VectorType(ir.IntType(8), 8).as_pointer()), [mask])
    return builder.zext(builder.load(row, align=1), ir.VectorType(I32, 8))


@intrinsic
def store_where(_: object, array: types.Array, offset: types.Integer, vector: Vector, mask: Any) -> Any:
    """Write side by side the lanes that are set in a mask from `bits`. As many as the vector has are overwritten."""
    width = vector.dtype.bitwidth
    lanes = vector.lanes

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> None:
        values = builder.bitcast(args[2], ir.VectorType(ir.IntType(width), lanes))
        target = vector_at(context, builder, array, args[0], args[1], values.type)
        pointer = builder.bitcast(target, values.type.element.as_pointer())
        step = 256 // width if "avx2" in CPU_FEATURES else 1  # lanes that one instruction can pack
        if "avx512vl" in CPU_FEATURES:
            step = min(lanes, 512 // width)
        for first in range(0, lanes, step):
            part_mask = builder.and_(builder.lshr(args[3], I64(first)), I64(2**step - 1))
            part = pick(builder, values, range(first, first + step))
            if "avx512vl" in CPU_FEATURES:
                flags = builder.bitcast(builder.trunc(part_mask, ir.IntType(step)), ir.VectorType(ir.IntType(1), step))
                part = call(builder, f"llvm.x86.avx512.mask.compress.v{step}i{width}", part.type, part, part, flags)
            elif step > 1:
                part = builder.bitcast(part, ir.VectorType(I32, 8))
                order = _set_lanes(builder, part_mask, width // 32)
                part = call(builder, "llvm.x86.avx2.permd", part.type, part, order)
            builder.store(part, builder.bitcast(pointer, part.type.as_pointer()), align=1)
            pointer = builder.gep(pointer, [builder.ctpop(part_mask)])

    has_instruction = width in (32, 64) and lanes in (8, 16)  # LLVM aborts the process on one that does not exist
    if array.dtype != vector.dtype or not has_instruction:
        return None
    return types.void(array, types.intp, vector, types.int64), emit


@literal_intrinsic
def splat(_: object, value: Any, lanes: types.IntegerLiteral) -> Any:
    """Repeat a scalar."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    result = Vector(types.unliteral(value), lanes.literal_value)
    return result(result.dtype, lanes), lambda context, builder, _, args: spread(builder, args[0], result.lanes)


@intrinsic
def outer(_: object, a: Any, b: Any) -> Any:
    """Return the products of every lane of `a` with every lane of `b`, as ``np.outer(a, b).ravel()`` does."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        lanes = range(a.lanes * b.lanes)
        left = pick(builder, args[0], [i // b.lanes for i in lanes])
        right = pick(builder, args[1], [i % b.lanes for i in lanes])
        return builder.fmul(left, right)

    return Vector(a.dtype, a.lanes * b.lanes)(a, b), emit


@intrinsic
def zeros_like(_: object, like: Vector) -> Any:
    """Return a vector of zeros."""
    return like(like), lambda context, builder, signature, args: args[0].type(None)


@intrinsic
def lane_numbers(_: object) -> Any:
    """Return 0, 1, ..., 15."""
    return Vector(types.int32, 16)(), lambda *_: ir.VectorType(I32, 16)(list(range(16)))


@intrinsic
def convert(_: object, vector: Vector, dtype: Any) -> Any:
    """Change the lanes' type, like ``astype``. `dtype` is a NumPy scalar type, or an array's dtype."""
    result = Vector(dtype.dtype, vector.lanes)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        if context.get_value_type(result) == args[0].type:
            return args[0]
        wider = result.dtype.bitwidth > vector.dtype.bitwidth
        if vector.floating:
            name = ("fpext" if wider else "fptrunc") if result.floating else "fptosi"
        else:
            name = "sitofp" if result.floating else "sext" if wider else "trunc"
        return getattr(builder, name)(args[0], context.get_value_type(result))

    return result(vector, dtype), emit


@intrinsic
def where(_: object, mask: Any, a: Any, b: Any) -> Any:
    """Take `a` in the lanes where `mask` holds, and `b` elsewhere."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return builder.select(args[0], *_broadcast(context, builder, (a, b), args[1:]))

    return _common(a, b)(mask, a, b), emit


def _extreme(symbol: str) -> Any:
    @intrinsic
    def extreme(_: object, a: Any, b: Any) -> Any:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            x, y = _broadcast(context, builder, (a, b), args)
            return builder.select(_compare(builder, _common(a, b), symbol, x, y), x, y)

        return _common(a, b)(a, b), emit

    return extreme


minimum, maximum = _extreme("<"), _extreme(">")


@intrinsic
def fma(_: object, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, fused where the CPU can."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        values = _broadcast(context, builder, (a, b, c), args)
        return call(builder, "llvm.fmuladd.{}", values[0].type, *values)

    return _common(a, b, c)(a, b, c), emit


def _reduction(combine: Callable[[Any, Vector, Any, Any], Any]) -> Any:
    @intrinsic
    def reduce(_: object, vector: Vector) -> Any:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            value = args[0]
            while (lanes := value.type.count) > 1:
                low = pick(builder, value, range(lanes // 2))
                high = pick(builder, value, range(lanes // 2, lanes))
                value = combine(builder, vector, low, high)
            return builder.extract_element(value, I32(0))

        return vector.dtype(vector), emit

    return reduce


total = _reduction(lambda builder, kind, a, b: builder.fadd(a, b) if kind.floating else builder.add(a, b))
largest = _reduction(lambda builder, kind, a, b: builder.select(_compare(builder, kind, ">", a, b), a, b))


@intrinsic
def add_halves(_: object, vector: Vector) -> Any:
    """Add the upper half of the float lanes to the lower half."""
    half = vector.lanes // 2

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return builder.fadd(pick(builder, args[0], range(half)), pick(builder, args[0], range(half, 2 * half)))

    return Vector(vector.dtype, half)(vector), emit


@intrinsic
def row_totals(_: object, array: types.Array, offset: types.Integer) -> Any:
    """Add up each row of 8 by 8 float32 values. This costs a third as much as eight calls of `total`."""
    neighbours = [0, 2, 8, 10, 4, 6, 12, 14]  # no lane leaves its half of a register until the last step

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        first = vector_at(context, builder, array, args[0], args[1], ir.VectorType(ir.FloatType(), 64))
        first = builder.bitcast(first, context.get_value_type(signature.return_type).as_pointer())
        rows = [builder.load(builder.gep(first, [I64(i)]), align=1) for i in range(8)]
        for lanes, step in (neighbours, 1), (neighbours, 1), ([0, 1, 2, 3, 8, 9, 10, 11], 4):
            pairs = zip(rows[::2], rows[1::2], strict=True)
            others = [lane + step for lane in lanes]
            rows = [builder.fadd(pick(builder, a, lanes, b), pick(builder, a, others, b)) for a, b in pairs]
        return rows[0]

    return Vector(types.float32, 8)(array, types.intp), emit


@intrinsic
def load_columns(_: object, array: types.Array, offsets: types.Array, first: types.Integer) -> Any:
    """Read rows of 8 values from the 8 int64 offsets at ``offsets[first]``, and return their 8 columns as vectors."""
    column = Vector(array.dtype, 8)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        listed = vector_at(context, builder, offsets, args[1], args[2], ir.VectorType(I64, 8))
        starts = (builder.load(builder.gep(builder.bitcast(listed, I64.as_pointer()), [I64(i)])) for i in range(8))
        kind = context.get_value_type(column)
        rows = [builder.load(vector_at(context, builder, array, args[0], start, kind), align=1) for start in starts]
        for bit in 4, 2, 1:  # swap one bit of the row's number with that bit of the lane's
            low = [8 + lane - bit if lane & bit else lane for lane in range(8)]
            high = [lane + bit for lane in low]
            rows = [pick(builder, rows[i & ~bit], high if i & bit else low, rows[i | bit]) for i in range(8)]
        return context.make_tuple(builder, signature.return_type, rows)

    return types.UniTuple(column, 8)(array, offsets, types.intp), emit


@intrinsic
def bits(_: object, mask: Any) -> Any:
    """Pack a mask into an integer: lane i is bit i."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.lanes)), I64)

    return types.int64(mask), emit


@intrinsic
def gather(_: object, array: types.Array, indices: Vector) -> Any:
    """Read ``array[index]`` for each lane."""
    result = Vector(array.dtype, indices.lanes)

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        values = context.get_value_type(result)(ir.Undefined)
        element = values.type.element
        for lane in map(I32, range(result.lanes)):
            offset = builder.sext(builder.extract_element(args[1], lane), I64)
            one = vector_at(context, builder, array, args[0], offset, ir.VectorType(element, 1))
            values = builder.insert_element(values, builder.load(builder.bitcast(one, element.as_pointer())), lane)
        return values

    return result(array, indices), emit


@intrinsic
def prefetch(_: object, array: types.Array, offset: types.Integer, like: Vector) -> Any:
    """Start loading into the L2 cache the lines that a vector or scalar `like` fills. Any offset is safe."""
    size = like.lanes * like.dtype.bitwidth // 8 if isinstance(like, Vector) else 1

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        first = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        for byte in range(0, size, 64):
            call(builder, "llvm.prefetch.p0", ir.VoidType(), builder.gep(first, [I64(byte)]), I32(0), I32(2), I32(1))

    return types.void(array, types.intp, types.unliteral(like)), emit


@intrinsic
def count_bits(_: object, mask: Any) -> Any:
    """Return the number of set bits."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(_: object, mask: Any) -> Any:
    """Return the position of the lowest set bit."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def highest_bit(_: object, mask: Any) -> Any:
    """Return the position of the highest set bit."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return builder.sub(I64(63), builder.ctlz(args[0], ir.IntType(1)(1)))

    return types.int64(types.int64), emit


@intrinsic
def fetch_add(_: object, array: types.Array, index: types.Integer, amount: types.Integer) -> Any:
    """Add to an int64 element atomically, and return what it held."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        place = vector_at(context, builder, array, args[0], args[1], ir.VectorType(I64, 1))
        pointer = builder.bitcast(place, I64.as_pointer())
        return builder.atomic_rmw("add", pointer, args[2], "seq_cst")

    return types.int64(array, types.intp, types.int64), emit


@intrinsic
def try_claim(_: object, array: types.Array, index: types.Integer) -> Any:
    """Set an int64 element to 1 atomically, and return whether it was 0."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        place = vector_at(context, builder, array, args[0], args[1], ir.VectorType(I64, 1))
        pointer = builder.bitcast(place, I64.as_pointer())
        return builder.icmp_signed("==", builder.atomic_rmw("xchg", pointer, I64(1), "seq_cst"), I64(0))

    return types.boolean(array, types.intp), emit
