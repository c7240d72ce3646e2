"""The points as routines see them, and exact distances to them."""

from __future__ import annotations

import numpy as np
from numba.extending import register_jitable

from .machine import simd
from .machine.arrays import on_stack
from .machine.compile import helper, inline
from .machine.state import Amount, Count, Doubles, Longs, Singles, State

# Slots are numbered in 31 bits.
MAX_POINTS = 2**31 - 1
# Rows are read this many values at a time, so vectors of coordinates are padded to a multiple of it.
STEP = 8
# In float32 arithmetic, rows are read this many values at a time. The store ends with this many spare values.
WIDE = 16
# float32 may move a query this many bandwidths, which changes a kernel value by under 1e-4 of itself.
_QUICK_SHIFT = 1e-6
# It may also round t**2 by this many units of 2**-24, which has no larger an effect.
_QUICK_BUDGET = 3200.0
# From this `eps` on, those two errors are negligible.
QUICK_EPS = 0.01
# Cache lines requested ahead of the row being read: enough to cover the latency of main memory.
_LINES_AHEAD = 48
# Rows whose partial sums are added up together, and those sums: they stay in the L1 cache.
_RUN = 128
_PARTIALS = _RUN * STEP


class Store(State):
    """Points in numbered slots. A distance is the norm of ``(row - query) * scale``."""

    dims: int
    used: Count  # every point lies in a slot below this
    single: Singles  # capacity * dims + WIDE finite values, if points are float32; otherwise empty
    double: Doubles  # the same, if points are float64
    log_weights: Doubles  # (capacity,) -inf in a free slot
    ids: Longs  # (capacity,)
    weighted: int  # 0 while every weight is 1
    uniform: Count  # whether every slot below `used` holds a point of weight 1
    log_total: Amount  # log of the sum of the weights
    anchor: Count  # slot of the oldest point with a positive weight
    scale: Doubles  # (padded dims,) 0 in the padding
    limits: Doubles  # (dims,) the largest coordinates whose squared distances cannot overflow


def padded(count: int, step: int = STEP) -> int:
    """Round up to a multiple of `step`."""
    return -(-count // step) * step


@register_jitable
def is_mostly_empty(count: int, used: int) -> bool:
    """Tell whether so many points should move to a new store, since scans read the free slots too."""
    return 3 * count + 64 < used


@inline
def read(store: Store, offset: int) -> simd.Lanes:
    """Read `STEP` stored coordinates as float64."""
    if len(store.single):
        return simd.convert(simd.load(store.single, offset, STEP), np.float64)
    return simd.load(store.double, offset, STEP)


@inline
def square(value: float) -> float:
    """Return the square of a value. For ``**``, Numba would compile a general routine."""
    return value * value


@inline
def prefetch_row(store: Store, slot: int) -> None:
    """Start loading the beginning of a row."""
    if len(store.single):
        simd.prefetch(store.single, slot * store.dims, 0)
    else:
        simd.prefetch(store.double, slot * store.dims, 0)


@inline
def _fetch(rows: np.ndarray, first: int, span: int) -> None:
    """Start loading a row, or the beginning of a long one. `span` includes the padding that vector loads read."""
    line = 64 // rows.itemsize
    for j in range(0, min(span, _LINES_AHEAD * line), line):
        simd.prefetch(rows, first + j, 0)
    simd.prefetch(rows, first + span - 1, 0)


@inline
def _square(rows: np.ndarray, row: int, query: np.ndarray, scale: np.ndarray) -> float:
    even = odd = simd.splat(0.0, STEP)
    for j in range(0, len(scale), STEP):
        gap = simd.convert(simd.load(rows, row + j, STEP), np.float64) - simd.load(query, j, STEP)
        gap = gap * simd.load(scale, j, STEP)
        even, odd = odd, simd.fma(gap, gap, even)  # two chains hide the latency of the addition
    return simd.total(even + odd)


@inline
def _measure(rows: np.ndarray, store: Store, query: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
    dims = store.dims
    scale = store.scale
    count = len(slots)
    ahead = 1 + _LINES_AHEAD * 64 // (dims * rows.itemsize + 64)
    for i in range(-ahead, count):
        if i + ahead < count:
            _fetch(rows, slots[np.uint64(i + ahead)] * dims, len(scale))
        if i >= 0:
            out[i] = _square(rows, slots[i] * dims, query, scale)


@helper
def squared_distances(store: Store, query: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
    """Set ``out[i]`` to the squared distance from ``slots[i]`` to a padded row."""
    if len(store.single):
        _measure(store.single, store, query, slots, out)
    else:
        _measure(store.double, store, query, slots, out)


@helper
def narrow_query(store: Store, width2: float, query: np.ndarray, out: np.ndarray) -> None:
    """Round a query to float32 for `quick_distances`. If that moves it, write a NaN, which selects float64."""
    moved = 0.0
    for j in range(store.dims):
        out[j] = query[j]
        moved += square(out[j] - query[j])
    if not moved * square(store.scale[0]) < square(_QUICK_SHIFT) * width2:
        out[0] = np.nan


@inline
def quick_range(store: Store, width2: float) -> float:
    """Return the squared distance below which float32 is exact enough."""
    return _QUICK_BUDGET * width2 / (store.dims / WIDE + 8)


@inline
def _short_squares(store: Store, narrow: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
    """Write eight partial sums for each row of up to `WIDE` values. The loop is short enough to need no prefetch."""
    rows = store.single
    dims = store.dims
    query = simd.load(narrow, 0, WIDE)
    inside = simd.lane_numbers() < dims
    for i in range(len(slots)):
        if dims == STEP:
            half = simd.load(rows, slots[i] * STEP, STEP) - simd.load(narrow, 0, STEP)
            simd.store(out, i * STEP, half * half)
        else:
            gap = simd.where(inside, simd.load(rows, slots[i] * dims, WIDE) - query, 0.0)
            simd.store(out, i * STEP, simd.add_halves(gap * gap))


@inline
def _add_squares(sums: simd.Lanes, rows: np.ndarray, at: int, narrow: np.ndarray, j: int, coming: int) -> simd.Lanes:
    """Add the squared gaps of `WIDE` coordinates from the j-th on, and fetch those of a coming row."""
    simd.prefetch(rows, coming + j, 0)
    gap = simd.load(rows, at, WIDE) - simd.load(narrow, j, WIDE)
    return simd.fma(gap, gap, sums)


@inline
def _long_squares(store: Store, narrow: np.ndarray, slots: np.ndarray, count: int, out: np.ndarray) -> None:
    """Write eight partial sums of squared gaps for each of `count` rows over `WIDE` values, and prefetch later rows."""
    rows = store.single
    dims = store.dims
    whole = len(narrow) - WIDE
    tail = simd.lane_numbers() < dims - whole
    ahead = _rows_ahead(store)
    for i in range(count):
        row = slots[i] * dims
        coming = slots[np.uint64(min(i + ahead, len(slots) - 1))] * dims
        gap = simd.where(tail, simd.load(rows, row + whole, WIDE) - simd.load(narrow, whole, WIDE), 0.0)
        even, odd = gap * gap, simd.zeros_like(gap)  # two chains hide the latency of the addition
        for j in range(0, whole - WIDE, 2 * WIDE):
            odd = _add_squares(odd, rows, row + j, narrow, j, coming)
            even = _add_squares(even, rows, row + j + WIDE, narrow, j + WIDE, coming)
        if whole & WIDE:
            odd = _add_squares(odd, rows, row + whole - WIDE, narrow, whole - WIDE, coming)
        simd.prefetch(rows, coming + whole, 0)
        simd.prefetch(rows, coming + dims - 1, 0)
        simd.store(out, i * STEP, simd.add_halves(even + odd))


@inline
def _rows_ahead(store: Store) -> int:
    return 1 + _LINES_AHEAD * WIDE // (store.dims + WIDE)


@helper
def quick_distances(
    store: Store, farthest: float, query: np.ndarray, narrow: np.ndarray, slots: np.ndarray, out: np.ndarray
) -> None:
    """Set ``out[i]`` to the squared distance from ``slots[i]`` to a query, in float32 where it is below `farthest`.

    `narrow` is padded to a multiple of 16, and `out` to one of 8. What lands in the padding of `out` means nothing.
    """
    partial = on_stack(_PARTIALS, np.float32)
    factor = square(store.scale[0])
    if store.dims > WIDE:
        for slot in slots[: _rows_ahead(store)]:
            _fetch(store.single, slot * store.dims, store.dims)
    for first in range(0, len(slots), _RUN):
        count = min(_RUN, len(slots) - first)
        if store.dims > WIDE:
            _long_squares(store, narrow, slots[first:], count, partial)
        else:
            _short_squares(store, narrow, slots[first : first + count], partial)
        for start in range(0, count, STEP):
            squares = simd.convert(simd.row_totals(partial, start * STEP), np.float64) * factor
            simd.store(out, first + start, squares)
            doubtful = ~simd.bits(squares < farthest) & (1 << min(count - start, STEP)) - 1
            while doubtful:
                i = np.uint64(first + start + simd.lowest_bit(doubtful))
                out[i] = _square(store.single, slots[i] * store.dims, query, store.scale)
                doubtful &= doubtful - 1


@helper
def copy_query(store: Store, query: np.ndarray, out: np.ndarray) -> bool:
    """Copy a query into a padded row. Return whether it is finite and within the store's limits."""
    limits = store.limits
    valid = True
    for j in range(store.dims):
        out[j] = query[j]
        valid &= abs(query[j]) <= limits[j]
    return valid
