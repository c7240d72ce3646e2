"""Queries and changes from inside your own ``@njit`` functions.

Pass ``kde.handle()`` to your function as an argument. A change takes effect at once, for the handle and for the
estimator, as the method of its name would. The handle that made it stays valid. After any other change, using a handle
raises RuntimeError; take a new one.

Threads and ``prange`` loops may share a handle. Queries then run side by side, and each change runs alone. Numba can
lose an exception raised inside ``prange``, so check points before such a loop.

A loop that makes changes goes back to Python every few hundred of them, and so sees Ctrl-C. If the loop catches errors,
Ctrl-C makes its later changes fail, and is raised when the loop returns.

`dkde.warmup` compiles these functions for a point that is a float, a pair of floats, a float64 array or a contiguous
float32 array. Any other form compiles briefly at its first use. Your own function compiles in each process, unless it
has ``cache=True``.

Examples
--------
>>> import dkde, dkde.jit, numba, numpy as np
>>> @numba.njit
... def keep_novel(handle, candidates):
...     for point in candidates:
...         if dkde.jit.query(handle, point) < 0.1:
...             dkde.jit.insert(handle, point)
>>> kde = dkde.RobustKDE([[0.0, 0.0]], 1.0)
>>> keep_novel(kde.handle(), np.array([[0.1, 0.0], [5.0, 5.0], [5.0, 5.1]]))
>>> kde.points().tolist()
[[0.0, 0.0], [5.0, 5.0]]
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.extending import overload

from ._engine.handles import gate
from ._engine.handles.reference import handle_of
from ._engine.machine.arrays import on_stack, zeros
from ._engine.machine.compile import public

__all__ = ["delete", "gradient", "insert", "logpdf", "query", "update"]

_NEEDS_COMPILER = "dkde.jit needs Numba's compiler; unset NUMBA_DISABLE_JIT"


def _as_array(point: Any) -> np.ndarray:
    raise TypeError(_NEEDS_COMPILER)


@overload(_as_array)
def _compile_as_array(point: Any) -> Any:
    def as_it_is(point: Any) -> np.ndarray:
        return point

    def from_scalar(point: Any) -> np.ndarray:
        row = zeros(1, np.float64)
        row[0] = point
        return row

    def from_sequence(point: Any) -> np.ndarray:
        row = zeros(len(point), np.float64)
        for j in range(len(point)):
            row[j] = point[j]
        return row

    def from_mixed_tuple(point: Any) -> np.ndarray:
        return np.array(point, np.float64)

    if isinstance(point, types.Array) and point.ndim != 1:
        raise TypingError(f"point has {point.ndim} axes; one point, as a 1-d array, a tuple or a number, is accepted")
    if point == types.float64[::1]:
        return as_it_is
    if isinstance(point, types.Tuple):
        return from_mixed_tuple
    return from_scalar if isinstance(point, types.Number) else from_sequence


def _as_id(id: Any) -> int:
    raise TypeError(_NEEDS_COMPILER)


@overload(_as_id)
def _compile_as_id(id: Any) -> Any:
    def widened(id: Any) -> Any:
        return np.int64(id)

    if not isinstance(id, types.Integer):
        raise TypingError(f"id has type {id}; an integer is accepted")
    return widened


@public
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
    row = _as_array(point)
    out = on_stack(1, np.float64)
    gate.ask(handle_of(handle), gate.QUERY, row, out)
    return math.exp(out[0])


@public
def logpdf(handle: Any, point: Any) -> float:
    """Return the log density at one point, like `DynamicKDE.logpdf`. The arguments are those of `query`.

    Examples
    --------
    >>> import dkde, dkde.jit
    >>> round(dkde.jit.logpdf(dkde.DynamicKDE([0.0], 1.0).handle(), 0.0), 4)
    -0.9189
    """
    row = _as_array(point)
    out = on_stack(1, np.float64)
    gate.ask(handle_of(handle), gate.LOGPDF, row, out)
    return out[0]


@public
def gradient(handle: Any, point: Any) -> np.ndarray:
    """Return the gradient of `logpdf` at one point, like `DynamicKDE.gradient`. The arguments are those of `query`.

    Returns
    -------
    ndarray of shape (d,)

    Examples
    --------
    >>> import dkde, dkde.jit
    >>> dkde.jit.gradient(dkde.DynamicKDE([[1.0, 2.0]], 0.5).handle(), (0.0, 0.0))
    array([4., 8.])
    """
    row = _as_array(point)
    out = zeros(len(row), np.float64)
    gate.ask(handle_of(handle), gate.GRADIENT, row, out)
    return out


@public
def insert(handle: Any, point: Any, weight: float = 1.0) -> int:
    """Add one point, like `DynamicKDE.insert`. With a window, the oldest makes room for it.

    Parameters
    ----------
    handle
        From ``kde.handle()``. It stays valid, and other handles become stale.
    point : ndarray of shape (d,), tuple, or a number when d is 1
    weight : float, default 1

    Returns
    -------
    int
        The new id.

    Examples
    --------
    >>> import dkde, dkde.jit
    >>> kde = dkde.DynamicKDE([0.0], 1.0)
    >>> dkde.jit.insert(kde.handle(), 4.0), len(kde)
    (1, 2)
    """
    row = _as_array(point)
    return gate.change(handle_of(handle), gate.INSERT, 0, np.float64(weight), row)


@public
def update(handle: Any, id: int, point: Any) -> None:
    """Replace one point, like `DynamicKDE.update`. It keeps its id and its weight.

    Parameters
    ----------
    handle
        From ``kde.handle()``. It stays valid, and other handles become stale.
    id : int
    point : ndarray of shape (d,), tuple, or a number when d is 1

    Raises
    ------
    KeyError
        If the id is not stored.

    Examples
    --------
    >>> import dkde, dkde.jit
    >>> kde = dkde.DynamicKDE([0.0, 1.0], 1.0)
    >>> dkde.jit.update(kde.handle(), 0, 4.0)
    >>> kde.points().ravel()
    array([4., 1.])
    """
    row = _as_array(point)
    gate.change(handle_of(handle), gate.UPDATE, _as_id(id), 1.0, row)


@public
def delete(handle: Any, id: int) -> None:
    """Remove one point, like `DynamicKDE.delete`. The arguments are those of `update`.

    Examples
    --------
    >>> import dkde, dkde.jit
    >>> kde = dkde.DynamicKDE([0.0, 1.0], 1.0)
    >>> dkde.jit.delete(kde.handle(), 0)
    >>> kde.ids
    array([1])
    """
    number = _as_id(id)
    gate.change(handle_of(handle), gate.DELETE, number, 1.0, on_stack(1, np.float64))
