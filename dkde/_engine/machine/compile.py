"""The options that routines are compiled with, and what happens just before one is compiled."""

from __future__ import annotations

import contextlib
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numba
from llvmlite import binding
from numba.core import event

from .fallback import stock
from .folders import is_writable
from .refusal import WouldCompile, is_refusing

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
entries: list[Any] = []


def require_compiler() -> None:
    """Refuse to go on while Numba is switched off. Vectors have no Python form, so no routine can run then."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("dkde needs Numba's compiler, and NUMBA_DISABLE_JIT is set; unset it")


class _NotCompiled:
    """Stands for a routine while Numba is switched off."""

    def __call__(self, *arguments: Any) -> None:
        require_compiler()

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
            beside = os.path.join(os.path.dirname(routine.py_func.__code__.co_filename), "__pycache__")
            # Numba tries its first folder with `tempfile`, which on Windows hangs if that folder is denied.
            if sys.platform != "win32" or is_writable(numba.config.CACHE_DIR or beside):
                routine.enable_caching()


stock.listeners.append(lambda: _use_stock_cache(*entries))


@cache
def announce(message: str) -> None:
    """Tell a person at a terminal or a notebook something, once."""
    with contextlib.suppress(AttributeError, ValueError):  # there may be no stream, or a closed one
        if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
            print(f"dkde: {message}", file=sys.stderr)


class _Announcing(threading.local):
    is_paused = False


_announcing = _Announcing()


@contextlib.contextmanager
def unannounced() -> Iterator[None]:
    """Compile in this thread without saying so, for a caller that shows its own progress."""
    _announcing.is_paused = True
    try:
        yield
    finally:
        _announcing.is_paused = False


class _BeforeCompile(event.Listener):
    """Refuses or announces the compile of a routine that was in no cache, whether dkde's own or Numba's stock one."""

    def on_start(self, started: event.Event) -> None:
        routine = started.data["dispatcher"]
        if routine not in entries:
            return
        if is_refusing():
            raise WouldCompile(can_be_cached=routine.stats.cache_path is not None)
        if not _announcing.is_paused:
            announce("compiling for this machine, which takes up to half a minute and happens once")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _BeforeCompile())


def _cached(routine: Any, function: Callable[..., Any]) -> Any:
    if stock.is_on:
        _use_stock_cache(routine)
    else:
        routine._cache = RoutineCache(function)
    return routine


def entry(function: Callable[..., Any], parallel: bool = False) -> Any:
    """Compile a routine that Python calls, and cache it on disk. It releases the GIL."""
    routine = _cached(_routine(function, nogil=True, parallel=parallel), function)
    entries.append(routine)
    return routine


def public(function: Callable[..., Any]) -> Any:
    """Compile a function that users' own compiled code calls, by Numba's stock pipeline, and cache it on disk."""
    return _cached(numba.njit(function, nogil=True), function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other routines call."""
    return _routine(function, no_cpython_wrapper=True)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper that must vanish into its caller's loop."""
    return _routine(function, no_cpython_wrapper=True, forceinline=True)
