"""Calling a *routine*, a compiled function, by its address. The caller need not be compiled together with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import typeof, types
from numba.core import callconv, cgutils
from numba.extending import intrinsic

from .fallback import compiler_lock

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

_WORDS = types.int64, types.int64


@cache
def address_of(routine: Any, *signature: Signature, returns: Any = types.float64) -> int:
    """Compile a routine, and return its address: for `call_at`, or for `call_with` if it `returns` an integer."""
    with compiler_lock:
        routine.compile(signature)
        compiled = routine.overloads[signature]
        assert compiled.signature.return_type == returns
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _emit_call(
    context: BaseContext, builder: ir.IRBuilder, returned: Any, address: Any, kinds: Any, values: Any
) -> ir.Value:
    routine = builder.inttoptr(address, context.call_conv.get_function_type(returned[0], kinds).as_pointer())
    status, result = context.call_conv.call_function(builder, routine, returned[0], kinds, values)
    error = builder.select(status.is_user_exc, builder.ptrtoint(status.excinfoptr, address.type), address.type(0))
    return context.make_tuple(builder, returned, [result, error])


@intrinsic
def call_at(_: object, address: Any, first: Any, second: Any) -> Any:
    """Call a routine on two words. Return its float, and a word for `raise_if` that is 0 unless it raised."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        return _emit_call(context, builder, signature.return_type, args[0], _WORDS, args[1:])

    return types.Tuple([types.float64, types.int64])(types.int64, *_WORDS), emit


@intrinsic
def call_with(_: object, address: Any, arguments: Any) -> Any:
    """Like `call_at`, for a routine that returns an integer. The tuple must have the types that it was compiled for."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        values = cgutils.unpack_tuple(builder, args[1])
        return _emit_call(context, builder, signature.return_type, args[0], tuple(arguments), values)

    return types.UniTuple(types.int64, 2)(types.int64, arguments), emit


@intrinsic
def raise_if(_: object, error: Any) -> Any:
    """Raise again what a routine raised under `call_at`, with its own type and message."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> None:
        with builder.if_then(builder.icmp_unsigned("!=", args[0], args[0].type(0)), likely=False):
            if not (hasattr(callconv, "excinfo_ptr_t") and hasattr(context.call_conv, "_get_return_status")):
                context.call_conv.return_user_exc(builder, RuntimeError, ("a compiled routine of dkde failed",))
                return
            details = builder.inttoptr(args[0], callconv.excinfo_ptr_t)
            status = context.call_conv._get_return_status(builder, callconv.RETCODE_USEREXC, details)
            context.call_conv.return_status_propagate(builder, status)

    return types.none(types.int64), emit


def unchecked(routine: Any, *examples: Any) -> Callable[..., Any]:
    """Return a routine for arguments of exactly these types. Numba's own check takes a microsecond for each state."""
    return routine.compile(tuple(map(typeof, examples)))
