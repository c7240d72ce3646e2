"""A point's window: where it lies, which blocks it meets, and its Gaussian factors."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..machine import simd, vecmath
from ..machine.compile import helper, inline
from ..store import Store
from .state import MOST_QUADS, QUAD, SPAN, Lattice, Window

# Odd multipliers whose top bits mix a block's coordinates.
_MIX = 0x2545F4914F6CDD1D, 0x1B87359300C9E2D5, 0x61C8864680B583EB


@inline
def block_hash(a: int, b: int, c: int, size: int) -> int:
    """Return a number below `size`, a power of two, for a block's coordinates."""
    return (a * _MIX[0] + b * _MIX[1] + c * _MIX[2]) >> 31 & size - 1


@inline
def table_row(table: np.ndarray, a: int, b: int, c: int) -> Any:
    """Return the row that holds a block, or the free one where it belongs."""
    row = np.uint64(block_hash(a, b, c, len(table)))
    while table[row, 3] and (table[row, 0] != a or table[row, 1] != b or table[row, 2] != c):  # half are free
        row = (row + np.uint64(1)) & np.uint64(len(table) - 1)
    return row


@inline
def read_point(store: Store, slot: int, window: Window) -> None:
    """Copy a stored row into a window."""
    for j in range(store.dims):
        at = np.uint64(slot * store.dims + j)
        window.point[np.uint64(3 - store.dims + j)] = store.single[at] if len(store.single) else store.double[at]


@inline
def locate(lattice: Lattice, window: Window, last_node: float) -> bool:
    """Centre a window on its point, to within two nodes. Return False if the point is NaN or too far out."""
    inside = True
    for axis in range(3 - lattice.dims, 3):
        j = np.uint64(axis)
        node = window.point[j] * lattice.per_spacing[j]
        inside &= abs(node) <= last_node
        window.firsts[j] = np.int64(np.floor((node + 2.5) / QUAD - lattice.quads / 2)) if inside else 0
    return inside


@inline
def quads_along(lattice: Lattice, axis: int) -> int:
    return lattice.quads if axis >= 3 - lattice.dims else 1


@inline
def blocks_along(lattice: Lattice, window: Window, axis: int) -> range:
    """Return the coordinates of the blocks that a window meets along an axis."""
    return range(window.firsts[axis] >> 2, (window.firsts[axis] + quads_along(lattice, axis) - 1 >> 2) + 1)


@helper
def open_window(lattice: Lattice, window: Window) -> None:
    """Find the blocks and quads of a located window."""
    firsts, places, most = window.firsts, window.places, 0
    for a in blocks_along(lattice, window, 0):
        for b in blocks_along(lattice, window, 1):
            for c in blocks_along(lattice, window, 2):
                block = lattice.table[table_row(lattice.table, a, b, c), 3] - 1
                at = ((a - (firsts[0] >> 2)) * SPAN + b - (firsts[1] >> 2)) * SPAN + c - (firsts[2] >> 2)
                window.starts[np.uint64(at)] = block * lattice.size
                if block >= 0:
                    most = max(most, lattice.terms[np.uint64(block)])
    window.terms, between_starts, between_quads = most, 1, QUAD**lattice.dims
    for axis in range(2, 2 - lattice.dims, -1):
        j = np.uint64(axis)
        window.opened[j] = firsts[j]
        for quad in range(lattice.quads):
            own = (firsts[j] & 3) + quad
            places[j, quad], places[j + np.uint64(3), quad] = (own >> 2) * between_starts, (own & 3) * between_quads
        between_starts, between_quads = between_starts * SPAN, between_quads * QUAD


@inline
def factor_at(point: int, axis: int, quad: int) -> int:
    """Return where a quad's factors are in `Window.factors`."""
    return ((point * 3 + axis) * MOST_QUADS + quad) * QUAD


@inline
def write_factors(lattice: Lattice, window: Window, point: int, weight: float) -> None:
    """Work out the factors of a located window, as one point of a run. Those of the last axis carry the weight."""
    out, quads = window.factors, lattice.quads
    for axis in range(2, 2 - lattice.dims, -1):
        j = np.uint64(axis)
        first = (window.firsts[j] * QUAD * lattice.spacings[j] - window.point[j]) * lattice.per_bandwidth[j]
        gaps, jump, curvature = (
            simd.load(lattice.steps, axis * QUAD, QUAD) + first,
            QUAD * lattice.steps[j, 1],
            lattice.curvatures[j],
        )
        # From one quad to the next a factor changes by a ratio, and the ratio by a constant.
        factors, ratios = vecmath.exp(0.0 - gaps * gaps) * weight, vecmath.exp(simd.fma(gaps, -2 * jump, -jump * jump))
        for quad in range(quads):
            simd.store(out, factor_at(point, axis, quad), factors)
            factors, ratios = factors * ratios, ratios * curvature
        weight = 1.0


@inline
def quad_at(window: Window, a: int, b: int, c: int) -> int:
    """Return where the nodes of a window's quad (a, b, c) start; a negative number if its block is not stored."""
    places, i, j, k = window.places, np.uint64(a), np.uint64(b), np.uint64(c)
    start = window.starts[np.uint64(places[0, i] + places[1, j] + places[2, k])]
    return start + places[3, i] + places[4, j] + places[5, k]
