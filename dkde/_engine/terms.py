"""Per-point quantities for one query: kernel values, and the gradient that they add up to."""

from __future__ import annotations

import math

import numpy as np

from .kernel import Kernel, log_kernel, log_slope
from .machine import simd
from .machine.compile import entry
from .store import STEP, Store, copy_query, read, squared_distances

# A term this far below the log of the sum changes no digit of a gradient.
_NEGLIGIBLE = -60.0


@entry
def distances_to(store: Store, query: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Return the squared distances from a query to slots, padded for `log_kernel`."""
    row, squares = np.zeros((1, len(store.scale))), np.zeros(len(slots) + 8)
    copy_query(store, query, row[0])
    squared_distances(store, row, np.zeros(len(slots), np.uint32), slots, squares)
    return squares


@entry
def log_sum_gradient(
    store: Store, kernel: Kernel, query: np.ndarray, slots: np.ndarray, level: float, log_sum: float
) -> np.ndarray:
    """Return the gradient of the log sum, from the points sampled at a level; at -inf, from all of them."""
    squares, row, out = distances_to(store, query, slots), np.zeros(len(store.scale)), np.zeros(len(store.scale))
    values = squares.copy()
    log_kernel(kernel, values, len(slots))
    copy_query(store, query, row)
    for i in range(len(slots)):
        log_share = max(values[i] + store.log_weights[slots[i]], level) - log_sum
        if log_share > _NEGLIGIBLE:
            pull = 2 * math.exp(log_share) * log_slope(kernel, squares[i])
            for j in range(0, len(row), STEP):
                gap = (simd.load(row, j, STEP) - read(store, slots[i] * store.dims + j)) * simd.load(
                    store.scale, j, STEP
                )
                simd.store(out, j, simd.fma(gap, pull, simd.load(out, j, STEP)))
    for j in range(len(out)):
        out[j] *= store.scale[j]
    return out[: store.dims]
