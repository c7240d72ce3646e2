"""`warmup`: compiling everything ahead of time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

from numba import types

from . import jit
from ._api.progress import text_bar
from ._engine.handles.reference import Reference
from ._engine.machine.catalogue import signatures
from ._engine.machine.compile import require_compiler, unannounced
from ._engine.machine.parallel import start_pool

# The usual forms of a point. The functions of `dkde.jit` compile for any other in under a second. To Numba, the rows in
# ``for row in rows`` are not contiguous.
_POINTS = types.float64[::1], types.float64[:], types.float32[::1], types.float64, types.UniTuple(types.float64, 2)


def all_jobs() -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Yield each function that `warmup` compiles, with each of its signatures."""
    yield from signatures()
    handle = Reference._numba_type_
    yield jit.delete, (handle, types.int64)
    for point in _POINTS:
        for function in jit.query, jit.logpdf, jit.gradient:
            yield function, (handle, point)
        for weight in types.Omitted(1.0), types.float64:
            yield jit.insert, (handle, point, weight)
        yield jit.update, (handle, types.int64, point)


def warmup(*, progress: bool = True) -> None:
    """Compile all of dkde's routines for this machine, so that no later call has to stop for that.

    They are cached on disk, where other processes find them. Run this once, or ``dkde --warmup``, when a service or an
    image is set up. It takes one to three minutes, or a few seconds if the cache is already warm. Like any parallel
    work, it starts Numba's threads.

    Parameters
    ----------
    progress : bool, default True
        Show a progress bar on standard error.

    Warns
    -----
    RuntimeWarning
        If no cache folder can be written, so that only this process gains.

    Examples
    --------
    >>> import dkde
    >>> dkde.warmup(progress=False)
    """
    require_compiler()
    start_pool()
    jobs = list(all_jobs())
    with unannounced(), text_bar(progress, len(jobs), "dkde: compiling") as report:
        for routine, signature in jobs:
            routine.compile(signature)
            report(1)
    if jobs[0][0].stats.cache_path is None:
        message = "no cache folder can be written, so other processes will compile again; set NUMBA_CACHE_DIR"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
