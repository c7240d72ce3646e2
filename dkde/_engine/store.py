"""The points as kernels see them, and exact distances to them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .machine import simd
from .machine.compile import helper, inline
from .machine.state import Doubles, Longs, Singles, State

# Slots are numbered in 31 bits.
MAX_POINTS = 2**31 - 1
# Rows are read this many values at a time, so vectors of coordinates are padded to a multiple of it.
STEP = 8
# The same for float32 arithmetic. The store ends with this many spare values.
WIDE = 16
# float32 may move a query this many bandwidths, and round t**2 by this many units of 2**-24. Either
# changes a kernel value by under 1e-4 of itself.
_QUICK_SHIFT, _QUICK_BUDGET = 1e-6, 3200.0
# From this `eps` on, that is negligible.
QUICK_EPS = 0.01
# Cache lines requested ahead of the row being read: enough to cover the latency of main memory.
_LINES_AHEAD = 48


class Store(State):
    """Points in numbered slots. A distance is the norm of ``(row - query) * scale``."""

    dims: int
    used: int  # every point lies in a slot below this
    single: Singles  # capacity * dims + WIDE finite values, if points are float32; otherwise empty
    double: Doubles  # the same, if points are float64
    log_weights: Doubles  # (capacity,) -inf in a free slot
    ids: Longs  # (capacity,)
    weighted: int  # 0 while every weight is 1
    uniform: int  # whether every slot below `used` holds a point of weight 1
    log_total: float  # log of the sum of the weights
    anchor: int  # slot of the oldest point with a positive weight
    scale: Doubles  # (padded dims,) 0 in the padding
    limits: Doubles  # (dims,) the largest coordinates whose squared distances cannot overflow


def padded(count: int, step: int = STEP) -> int:
    """Round up to a multiple of `step`."""
    return -(-count // step) * step


@inline
def read(store: Store, offset: int) -> Any:
    """Read `STEP` stored coordinates as float64."""
    if len(store.single):
        return simd.convert(simd.load(store.single, offset, STEP), np.float64)
    return simd.load(store.double, offset, STEP)


@inline
def _fetch(rows: np.ndarray, first: int, span: int) -> None:
    """Start loading a row, or the beginning of a long one. `span` includes the padding that vector loads read."""
    line = 64 // rows.itemsize
    for j in range(0, min(span, _LINES_AHEAD * line), line):
        simd.prefetch(rows, first + j, 0)
    simd.prefetch(rows, first + span - 1, 0)


@inline
def _square(rows: np.ndarray, row: int, queries: np.ndarray, query: int, scale: np.ndarray) -> float:
    even = odd = simd.splat(0.0, STEP)
    for j in range(0, len(scale), STEP):
        gap = simd.convert(simd.load(rows, row + j, STEP), np.float64) - simd.load(queries, query + j, STEP)
        gap = gap * simd.load(scale, j, STEP)
        even, odd = odd, simd.fma(gap, gap, even)  # two chains hide the latency of the addition
    return simd.total(even + odd)


@inline
def _measure(
    rows: np.ndarray, store: Store, queries: np.ndarray, owners: np.ndarray, slots: np.ndarray, out: np.ndarray
) -> None:
    dims, scale, count = store.dims, store.scale, len(slots)
    ahead = 1 + _LINES_AHEAD * 64 // (dims * rows.itemsize + 64)
    for i in range(min(ahead, count)):
        _fetch(rows, slots[i] * dims, len(scale))
    for i in range(count):
        _fetch(rows, slots[np.uint64(min(i + ahead, count - 1))] * dims, len(scale))
        out[i] = _square(rows, slots[i] * dims, queries, owners[i] * len(scale), scale)


@helper
def squared_distances(
    store: Store, queries: np.ndarray, owners: np.ndarray, slots: np.ndarray, out: np.ndarray
) -> None:
    """Set ``out[i]`` to the squared distance from ``slots[i]`` to the padded row ``queries[owners[i]]``."""
    if len(store.single):
        _measure(store.single, store, queries, owners, slots, out)
    else:
        _measure(store.double, store, queries, owners, slots, out)


@helper
def narrow_query(store: Store, width2: float, query: np.ndarray, out: np.ndarray) -> None:
    """Round a query to float32 for `quick_distances`. If that moves it, write a NaN, which selects float64."""
    moved = 0.0
    for j in range(store.dims):
        out[j] = query[j]
        moved += (out[j] - query[j]) ** 2
    if not moved * store.scale[0] ** 2 < _QUICK_SHIFT**2 * width2:
        out[0] = np.nan


@inline
def quick_range(store: Store, width2: float) -> float:
    """Return the squared distance below which float32 is exact enough."""
    return _QUICK_BUDGET * width2 / (store.dims / WIDE + 8)


@helper
def quick_distances(
    store: Store,
    farthest: float,
    queries: np.ndarray,
    narrow: np.ndarray,
    owners: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
) -> None:
    """Like `squared_distances`, but in float32 for those below `farthest`.

    `out` and the rows of `narrow` are padded to a multiple of 16. What lands in the padding of `out` means nothing.
    """
    rows, dims, scale, count, width = store.single, store.dims, store.scale, len(slots), narrow.shape[1]
    ahead, whole = 1 + 2 * _LINES_AHEAD * WIDE // (dims + WIDE), width - WIDE
    tail, factor = simd.lane_numbers() < dims - whole, scale[0] ** 2
    partial = np.empty((WIDE, WIDE), np.float32)
    for i in range(min(ahead, count)):
        _fetch(rows, slots[i] * dims, width)
    for first in range(0, count, WIDE):
        some = min(WIDE, count - first)
        for lane in range(some):
            at = np.uint64(first + lane)
            row, query = slots[at] * dims, owners[at] * width
            coming = slots[np.uint64(min(first + lane + ahead, count - 1))] * dims
            gap = simd.where(tail, simd.load(rows, row + whole, WIDE) - simd.load(narrow, query + whole, WIDE), 0.0)
            even = gap * gap
            if whole:
                odd = simd.zeros_like(gap)
                for j in range(0, whole, WIDE):
                    simd.prefetch(rows, coming + j, 0)
                    gap = simd.load(rows, row + j, WIDE) - simd.load(narrow, query + j, WIDE)
                    even, odd = odd, simd.fma(gap, gap, even)
                even = even + odd
            simd.prefetch(rows, coming + whole, 0)
            simd.prefetch(rows, coming + width - 1, 0)
            simd.store(partial, lane * WIDE, even)
        squares = simd.convert(simd.row_totals(partial), np.float64) * factor
        simd.store(out, first, squares)
        doubtful = ~simd.bits(squares < farthest) & (1 << some) - 1
        while doubtful:
            i = first + simd.lowest_bit(doubtful)
            out[i] = _square(rows, slots[i] * dims, queries, owners[i] * len(scale), scale)
            doubtful &= doubtful - 1


@helper
def copy_query(store: Store, query: np.ndarray, out: np.ndarray) -> bool:
    """Copy a query into a padded row. Return whether it is finite and within the store's limits."""
    limits, valid = store.limits, True
    for j in range(store.dims):
        out[j] = query[j]
        valid &= abs(query[j]) <= limits[j]
    return valid
