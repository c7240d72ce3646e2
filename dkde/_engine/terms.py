"""Per-point quantities for one query: kernel values, and the gradient that they add up to."""

from __future__ import annotations

import math

import numpy as np

from .kernel import Kernel, log_kernel, log_slope
from .machine import simd
from .machine.arrays import zeros
from .machine.compile import entry
from .store import STEP, Store, copy_query, read, squared_distances

# A term this far below the largest changes no digit of a gradient.
_NEGLIGIBLE = -60.0


@entry
def distances_to(store: Store, query: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Return the squared distances from a query to slots, padded for `log_kernel`."""
    row, squares = zeros(len(store.scale), np.float64), zeros(len(slots) + 8, np.float64)
    copy_query(store, query, row)
    squared_distances(store, row, slots, squares)
    return squares


@entry
def log_sum_gradient(store: Store, kernel: Kernel, query: np.ndarray, slots: np.ndarray, level: float) -> np.ndarray:
    """Return the gradient of the log sum, from the points sampled at a level; at -inf, from all of them.

    Shares are taken against the nearest point and normalised here. Beside a huge exponent, weights and the log of a
    count would round away.
    """
    squares = distances_to(store, query, slots)
    row, out = zeros(len(store.scale), np.float64), zeros(len(store.scale), np.float64)
    values, nearest, top, total = squares.copy(), -np.inf, -np.inf, 0.0
    log_kernel(kernel, values, len(slots))
    copy_query(store, query, row)
    for i in range(len(slots)):
        nearest = max(nearest, values[i])
    if nearest == -np.inf:
        return out[: store.dims]
    for i in range(len(slots)):
        values[i] = max(values[i] - nearest + store.log_weights[slots[i]], level - nearest)
        top = max(top, values[i])
    for i in range(len(slots)):
        if values[i] - top > _NEGLIGIBLE:
            share = math.exp(values[i] - top)
            pull, total = 2 * share * log_slope(kernel, squares[i]), total + share
            for j in range(0, len(row), STEP):
                gap = (simd.load(row, j, STEP) - read(store, slots[i] * store.dims + j)) * simd.load(
                    store.scale, j, STEP
                )
                simd.store(out, j, simd.fma(gap, pull, simd.load(out, j, STEP)))
    for j in range(len(out)):
        out[j] = out[j] / total * store.scale[j]
    return out[: store.dims]
