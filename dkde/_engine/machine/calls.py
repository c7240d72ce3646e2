"""Calling a *routine*, a compiled function, by its address. The caller need not be compiled together with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import typeof, types
from numba.core import callconv
from numba.extending import intrinsic

from .fallback import compiler_lock

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

_WORDS = types.int64, types.int64


@cache
def address_of(routine: Any, *signature: Signature) -> int:
    """Compile a routine that takes two states or integers and returns a float, and return its address."""
    with compiler_lock:
        routine.compile(signature)
        compiled = routine.overloads[signature]
        assert compiled.signature.return_type == types.float64
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def call_at(_: object, address: Any, first: Any, second: Any) -> Any:
    """Call a routine. Return its result, and a word for `raise_if` that is 0 unless it raised."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        routine = builder.inttoptr(args[0], context.call_conv.get_function_type(types.float64, _WORDS).as_pointer())
        status, result = context.call_conv.call_function(builder, routine, types.float64, _WORDS, args[1:])
        error = builder.select(status.is_user_exc, builder.ptrtoint(status.excinfoptr, args[0].type), args[0].type(0))
        return context.make_tuple(builder, signature.return_type, [result, error])

    return types.Tuple([types.float64, types.int64])(types.int64, *_WORDS), emit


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
