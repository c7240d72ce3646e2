"""JIT options, the on-disk cache, and the rule for when a parallel kernel may run."""

from __future__ import annotations

import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding


def _source_digest() -> str:
    digest = hashlib.sha256(str(numba.config.BOUNDSCHECK).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _cpu_features() -> set[str]:
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    if not numba.config.ENABLE_AVX:
        return set()
    return {name[1:] for name in features.split(",") if name.startswith("+")}


CPU_FEATURES = _cpu_features()
_DIGEST = _source_digest()
# No fastmath: the kernels rely on infinities, and on a bound rounding the same way wherever it is computed.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _cached(function: Callable[..., Any], **options: bool) -> Any:
    # Numba names cache files after the function and misses edits to callees in other files.
    # A digest of the whole engine in the name makes every release compile its own kernels.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(function, cache=True, nogil=True, **options, **_OPTIONS)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(function, nogil=True, **options, **_OPTIONS)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a serial kernel that Python calls. It releases the GIL."""
    return _cached(function)


def parallel_entry(function: Callable[..., Any]) -> Any:
    """Compile a kernel with a ``prange`` loop. Call it only inside `claim_threads`."""
    return _cached(function, parallel=True)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper that must vanish into its caller's loop."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


_pool = threading.Lock()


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


@contextmanager
def claim_threads(wanted: bool = True) -> Iterator[int]:
    """Yield how many threads the caller may use; 1 means that it must call a serial kernel.

    Only one Python thread at a time gets the pool, because Numba's ``workqueue`` layer aborts on a second.
    """
    pool = _pool
    if not wanted or numba.config.NUMBA_NUM_THREADS == 1 or not pool.acquire(blocking=False):
        yield 1
        return
    try:
        yield numba.get_num_threads()
    finally:
        pool.release()
