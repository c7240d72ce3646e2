"""The options that routines are compiled with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding

from .cache import RoutineCache
from .pipeline import Pipeline, Routine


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
# No fastmath: the routines rely on infinities, and on a bound rounding the same way wherever it is computed.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": Pipeline}


class _NotCompiled:
    """Stands for a routine while Numba is switched off. Vectors have no Python form, so it cannot run."""

    def __call__(self, *arguments: Any) -> None:
        raise RuntimeError("dkde needs Numba's compiler, and NUMBA_DISABLE_JIT is set; unset it")

    compile = __call__


def _routine(function: Callable[..., Any], **options: bool) -> Any:
    if numba.config.DISABLE_JIT:
        return _NotCompiled()
    routine = numba.njit(function, **options, **_OPTIONS)
    routine.__class__ = Routine
    return routine


def entry(function: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile a routine that Python calls, and cache it on disk. It releases the GIL."""
    routine = _routine(function, nogil=True, parallel=parallel)
    routine._cache = RoutineCache(function)
    return routine


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other routines call."""
    return _routine(function, no_cpython_wrapper=True)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper that must vanish into its caller's loop."""
    return _routine(function, no_cpython_wrapper=True, forceinline=True)
