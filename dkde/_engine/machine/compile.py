"""The options that routines are compiled with."""

from __future__ import annotations

import contextlib
import platform
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding

from .fallback import stock

if not stock.is_on:
    try:
        from .cache import RoutineCache
        from .pipeline import Routine, new_pipeline
    except Exception as error:
        stock.take_over(error)


def _cpu_features() -> set[str]:
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    found = {name[1:] for name in features.split(",") if name.startswith("+")}
    if platform.machine().lower() in ("aarch64", "arm64"):  # LLVM may find no features there, and all have NEON
        return found | {"neon"}
    return found if numba.config.ENABLE_AVX else set()


CPU_FEATURES = _cpu_features()
# No fastmath: the routines rely on infinities, and on a bound rounding the same way wherever it is computed.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_entries: list[Any] = []


class _NotCompiled:
    """Stands for a routine while Numba is switched off. Vectors have no Python form, so it cannot run."""

    def __call__(self, *arguments: Any) -> None:
        raise RuntimeError("dkde needs Numba's compiler, and NUMBA_DISABLE_JIT is set; unset it")

    compile = __call__


def _routine(function: Callable[..., Any], **options: bool) -> Any:
    if numba.config.DISABLE_JIT:
        return _NotCompiled()
    if stock.is_on:
        return numba.njit(function, **options, **_OPTIONS)
    routine = numba.njit(function, **options, **_OPTIONS, pipeline_class=new_pipeline)
    routine.__class__ = Routine
    return routine


def _use_stock_cache(*routines: Any) -> None:
    for routine in routines:
        with contextlib.suppress(RuntimeError, AttributeError):  # no folder is writable, or Numba is switched off
            routine.enable_caching()


stock.listeners.append(lambda: _use_stock_cache(*_entries))


def entry(function: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile a routine that Python calls, and cache it on disk. It releases the GIL."""
    routine = _routine(function, nogil=True, parallel=parallel)
    if stock.is_on:
        _use_stock_cache(routine)
    else:
        routine._cache = RoutineCache(function)
        _entries.append(routine)
    return routine


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other routines call."""
    return _routine(function, no_cpython_wrapper=True)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper that must vanish into its caller's loop."""
    return _routine(function, no_cpython_wrapper=True, forceinline=True)
