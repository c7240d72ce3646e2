"""The one parallel loop, and the rule for when it may run.

It calls serial kernels through their addresses, so each kernel is compiled once for both uses.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from numba import prange, types
from numba.extending import intrinsic

from .compile import entry
from .state import State

_pool = threading.Lock()


@intrinsic
def _call_kernel(_: Any, address: Any, shared: Any, own: Any) -> Any:
    """Call a kernel that takes two words and returns a float. Return whether it raised."""
    words = (types.int64, types.int64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kernel = builder.inttoptr(args[0], context.call_conv.get_function_type(types.float64, words).as_pointer())
        status, _ = context.call_conv.call_function(builder, kernel, types.float64, words, args[1:])
        return status.is_error

    return types.boolean(types.int64, *words), emit


@partial(entry, parallel=True)
def _run_in_parallel(address: int, shared: int, owns: np.ndarray) -> None:
    for task in prange(len(owns)):
        owns[task] = _call_kernel(address, shared, owns[task])


@cache
def _address(kernel: Any, *signature: Any) -> int:
    kernel.compile(signature)
    compiled = kernel.overloads[signature]
    assert compiled.signature.return_type == types.float64
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def thread_count(wanted: bool = True) -> int:
    """Return how many tasks to cut some work into."""
    return numba.get_num_threads() if wanted and not _pool.locked() else 1


def run(kernel: Any, shared: State, owns: Sequence[Any]) -> None:
    """Call ``kernel(shared, own)`` for each of `owns`, which are task numbers or states. A kernel returns a float.

    Only one Python thread at a time gets Numba's pool, because its ``workqueue`` layer aborts on a second. The others
    run their tasks in turn.
    """
    if len(owns) == 1 or _pool.locked():
        for own in owns:
            kernel(shared, own)
        return
    address = _address(kernel, shared._numba_type_, getattr(owns[0], "_numba_type_", types.int64))
    words = np.array([getattr(own, "address", own) for own in owns], np.int64)
    with _pool:
        _run_in_parallel(address, shared.address, words)
    if words.any():
        raise MemoryError("a kernel could not allocate its scratch, or failed a bounds check")


def _after_fork() -> None:
    global _pool
    _pool = threading.Lock()
    try:
        numba.threading_layer()
    except ValueError:  # the parent never started its pool
        return
    _pool.acquire()  # GNU OpenMP kills a child that uses the parent's pool, so the child keeps it claimed


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
