"""Calling a Python function from a routine, on any thread.

Numba's ``objmode`` would do that too, but it compiles at its first use in each process, and its exceptions pass
through a compiled ``try`` block unseen. Here an exception is kept, and raised again as one of the routine's own.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

# The latest exception on each thread. A `threading.local` would not last on a thread that Python did not start.
_raised: dict[int, BaseException] = {}


def _keep(error: BaseException) -> type[BaseException] | None:
    """Keep an exception for `_RelayedError`. For Ctrl-C, return its class instead, to be left pending on the thread.

    A compiled ``except Exception`` catches everything. A pending interrupt is raised by the next Python code to run.
    """
    if type(error) is KeyboardInterrupt and not error.args:
        return KeyboardInterrupt
    _raised[threading.get_ident()] = error
    return None


class _RelayedError(Exception):
    """Numba makes one of these as the exception leaves compiled code, and making it raises the real one."""

    def __init__(self) -> None:
        raise _raised.pop(threading.get_ident(), None) or RuntimeError("a call from compiled code to dkde failed")


def doubles_at(address: int, count: int) -> np.ndarray:
    """Return the float64 array whose address `call_python` has passed. It lasts only until the call returns."""
    return np.ctypeslib.as_array((ctypes.c_double * count).from_address(address))


def _emit_leave_pending(builder: ir.IRBuilder, python: Any, kind: ir.Value) -> None:
    """Emit code that makes this thread raise an exception when it next runs Python code. A null class does nothing."""
    get = cgutils.get_or_insert_function(builder.module, ir.FunctionType(python.ulong, []), "PyThread_get_thread_ident")
    signature = ir.FunctionType(ir.IntType(32), [python.ulong, python.pyobj])
    leave = cgutils.get_or_insert_function(builder.module, signature, "PyThreadState_SetAsyncExc")
    builder.call(leave, [builder.call(get, []), kind])


def _emit_keep(builder: ir.IRBuilder, python: Any) -> None:
    """Emit code that clears the current Python exception and passes it to `_keep`."""
    places = [cgutils.alloca_once_value(builder, python.get_null_object()) for _ in range(3)]
    python.err_fetch(*places)
    normalise = ir.FunctionType(ir.VoidType(), [place.type for place in places])
    builder.call(cgutils.get_or_insert_function(builder.module, normalise, "PyErr_NormalizeException"), places)
    kind, error, traceback = map(builder.load, places)
    with builder.if_then(cgutils.is_not_null(builder, traceback)):
        python.object_setattr_string(error, "__traceback__", traceback)
    keep = python.unserialize(python.serialize_object(_keep))
    kept = cgutils.alloca_once_value(builder, python.get_null_object())
    with builder.if_then(cgutils.is_not_null(builder, keep)):
        builder.store(python.call_function_objargs(keep, [error]), kept)
    python.err_clear()
    for value in keep, kind, error, traceback:
        python.decref(value)
    pending = builder.load(kept)
    with builder.if_then(builder.icmp_unsigned("!=", pending, python.borrow_none())):
        _emit_leave_pending(builder, python, pending)
    python.decref(pending)


@intrinsic
def call_python(_: object, function: Any, job: Any, number: Any, amount: Any, first: Any, second: Any) -> Any:
    """Call the Python function at an address with two integers, a float and two arrays' addresses, for an integer."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]) -> ir.Value:
        python = context.get_python_api(builder)
        arrays = [context.make_array(first)(context, builder, array) for array in args[4:]]
        addresses = [builder.ptrtoint(array.data, args[0].type) for array in arrays]
        gil = python.gil_ensure()
        # Py_BuildValue's format. It checks each allocation, and "L" is a 64-bit integer.
        layout = context.insert_const_string(builder.module, "LLdLL")
        call = ir.FunctionType(python.pyobj, [python.pyobj, layout.type], var_arg=True)
        returned = builder.call(
            cgutils.get_or_insert_function(builder.module, call, "PyObject_CallFunction"),
            [builder.inttoptr(args[0], python.pyobj), layout, *args[1:4], *addresses],
        )
        failed = cgutils.is_null(builder, returned)
        result = cgutils.alloca_once_value(builder, args[0].type(0))
        with builder.if_else(failed) as (on_failure, on_success):
            with on_failure:
                _emit_keep(builder, python)
            with on_success:
                builder.store(python.long_as_longlong(returned), result)
                python.decref(returned)
        python.gil_release(gil)
        with builder.if_then(failed, likely=False):
            context.call_conv.return_user_exc(builder, _RelayedError, ())
        return builder.load(result)

    return types.int64(types.int64, types.int64, types.int64, types.float64, first, second), emit
