"""The points as kernels see them, and exact distances to them."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import simd
from .compile import helper, inline
from .state import Doubles, Longs, Singles, State

# Rows are read this many values at a time, so vectors of coordinates are padded to a multiple of it.
STEP = 8
# Cache lines requested ahead of the row being read: enough to cover the latency of main memory.
_LINES_AHEAD = 48


class Store(State):
    """Points in numbered slots. A distance is the norm of ``(row - query) * scale``."""

    dims: int
    used: int  # every point lies in a slot below this
    single: Singles  # capacity * dims + STEP finite values, if points are float32; otherwise empty
    double: Doubles  # the same, if points are float64
    log_weights: Doubles  # (capacity,) -inf in a free slot
    ids: Longs  # (capacity,)
    weighted: int  # 0 while every weight is 1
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
def _measure(
    rows: np.ndarray, store: Store, queries: np.ndarray, owners: np.ndarray, slots: np.ndarray, out: np.ndarray
) -> None:
    dims, scale, count = store.dims, store.scale, len(slots)
    width, line = len(scale), 64 // rows.itemsize
    ahead = 1 + _LINES_AHEAD * line // (dims + line)
    for i in range(-ahead, count):
        if i + ahead < count:
            coming = slots[i + ahead] * dims
            for j in range(0, min(dims, _LINES_AHEAD * line), line):
                simd.prefetch(rows, coming + j)
            simd.prefetch(rows, coming + dims - 1)
        if i < 0:
            continue
        row, query, j = slots[i] * dims, owners[i] * width, 0
        even = odd = simd.splat(0.0, STEP)
        while j < width:
            gap = simd.convert(simd.load(rows, row + j, STEP), np.float64) - simd.load(queries, query + j, STEP)
            gap = gap * simd.load(scale, j, STEP)
            even, odd = odd, simd.fma(gap, gap, even)  # two chains hide the latency of the addition
            j += STEP
        out[i] = simd.total(even + odd)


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
def copy_query(store: Store, query: np.ndarray, out: np.ndarray) -> bool:
    """Copy a query into a padded row. Return whether it is finite and within the store's limits."""
    limits, valid = store.limits, True
    for j in range(store.dims):
        out[j] = query[j]
        valid &= abs(query[j]) <= limits[j]
    return valid
