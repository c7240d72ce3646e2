"""Queries from inside your own ``@njit`` functions and ``prange`` loops.

Pass ``kde.handle()`` to your function as an argument. After the estimator changes, passing that handle raises
RuntimeError; take a new one. Numba can lose an exception raised inside ``prange``, so check points before such a loop.

Examples
--------
>>> import dkde, dkde.jit, numba, numpy as np
>>> @numba.njit
... def best(handle, candidates):
...     return np.array([dkde.jit.logpdf(handle, point) for point in candidates]).argmax()
>>> kde = dkde.DynamicKDE([[0.0, 0.0], [0.2, 0.0], [5.0, 5.0]], 1.0)
>>> best(kde.handle(), np.array([[5.0, 5.0], [0.1, 0.0]]))
1
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import overload

from ._engine.handle import log_mean

__all__ = ["logpdf", "query"]


def _log_mean(handle: Any, point: Any) -> float:
    raise TypeError("dkde.jit needs Numba's compiler; unset NUMBA_DISABLE_JIT")


@overload(_log_mean)
def _compile_log_mean(handle: Any, point: Any) -> Any:
    def from_scalar(handle: Any, point: Any) -> float:
        return log_mean(handle, np.full(1, np.float64(point)))

    def from_sequence(handle: Any, point: Any) -> float:
        row = np.empty(len(point))
        for j in range(len(point)):
            row[j] = point[j]
        return log_mean(handle, row)

    return from_scalar if isinstance(point, types.Number) else from_sequence


@njit(nogil=True)
def query(handle: Any, point: Any) -> float:
    """Return the weighted mean kernel value at one point, like `DynamicKDE.query`.

    Parameters
    ----------
    handle
        From ``kde.handle()``.
    point : ndarray of shape (d,), tuple, or a number when d is 1

    Examples
    --------
    >>> import dkde, dkde.jit
    >>> dkde.jit.query(dkde.DynamicKDE([0.0, 4.0], 1.0, kernel="tophat").handle(), 0.5)
    0.5
    """
    return math.exp(_log_mean(handle, point))


@njit(nogil=True)
def logpdf(handle: Any, point: Any) -> float:
    """Return the log density at one point, like `DynamicKDE.logpdf`. The arguments are those of `query`.

    Examples
    --------
    >>> import dkde, dkde.jit
    >>> round(dkde.jit.logpdf(dkde.DynamicKDE([0.0], 1.0).handle(), 0.0), 4)
    -0.9189
    """
    if math.isnan(handle.log_normaliser):
        raise ValueError("kernel falls too slowly to have a finite integral, so it is not a density")
    return _log_mean(handle, point) - handle.log_normaliser
