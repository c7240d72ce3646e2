"""JIT options and the on-disk cache."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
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


def entry(function: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile a kernel that Python calls, and cache it on disk. It releases the GIL."""
    # Numba names cache files after the function and misses edits to callees in other files.
    # A digest of the whole engine in the name makes every release compile its own kernels.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(function, cache=True, nogil=True, parallel=parallel, **_OPTIONS)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(function, nogil=True, parallel=parallel, **_OPTIONS)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper that must vanish into its caller's loop."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def merged(function: Callable[..., Any]) -> Any:
    """Mark a helper to be compiled as part of its one caller. Each level of separate calls is optimised again."""
    return numba.njit(function, inline="always", **_OPTIONS)
