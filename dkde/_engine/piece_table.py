"""A callable kernel inside compiled code: one polynomial for log K on each piece of t.

The bits of a positive float64 rise with its value. Their top 18 number a *cell*, which spans about 1% of t, and so
seldom holds more than one knot. Finding a piece then takes one look-up and no branch.
"""

from __future__ import annotations

import numpy as np

from .machine import simd, vecmath
from .machine.arrays import on_stack
from .machine.compile import helper
from .machine.state import Doubles, Doubles2, Longs, State, aligned

# The bits of t that place it within its cell.
_CELL_BITS = 46
# Points that are looked up at a time.
_RUN = 256
# A position this near the end of its piece may belong to a later one.
_PIECE_END = 1 - 1e-12


class PieceTable(State):
    """The pieces, and the cells that lead to them."""

    knots: Doubles  # (pieces + 1,) rising values of t from 0; the kernel is zero from the last one on
    # (pieces + 1, 8) six coefficients of log K in the position within a piece, from 0 to 1, then the piece's first
    # knot, and one over its width. The last row gives -inf.
    rows: Doubles2
    first_cell: int  # the one before the second knot's. A lower t is looked up as if it were in this
    # (cells,) added to the bits of a t in the cell, one of these leaves its piece in the top 18 bits: the sum carries
    # at the cell's first knot. Past a second knot, the piece is too low.
    offsets: Longs


def new_piece_table(knots: np.ndarray, coefficients: np.ndarray) -> PieceTable:
    """Lay out (pieces, 6) polynomials between some knots."""
    rows = aligned((len(knots), 8), np.float64)
    rows[:-1] = np.column_stack([coefficients, knots[:-1], 1 / np.maximum(np.diff(knots), 1e-300)])
    rows[-1, 0] = -np.inf
    bits = np.append(knots, np.inf).view(np.int64)
    first_cell = max((int(bits[1]) >> _CELL_BITS) - 1, 0)
    starts = np.arange(first_cell, (int(bits[-2]) >> _CELL_BITS) + 1, dtype=np.int64) << _CELL_BITS
    pieces = bits.searchsorted(starts, "right").astype(np.int64) - 1
    carries = np.maximum(2**_CELL_BITS - (bits[pieces + 1] - starts), 0)
    return PieceTable(knots=knots, rows=rows, first_cell=first_cell, offsets=(pieces << _CELL_BITS) + carries - starts)


@helper
def _find_piece(knots: np.ndarray, t: float) -> int:
    low, high = 0, len(knots)
    while high - low > 1:  # halves the range whatever t is
        middle = (low + high) // 2
        if knots[middle] <= t:
            low = middle
        else:
            high = middle
    return low


@helper
def read_table(table: PieceTable, width2: float, values: np.ndarray, derivatives: np.ndarray, count: int) -> None:
    """Replace squared distances by log kernel values, and write their derivatives unless that array is empty.

    Both arrays are padded to a multiple of 8. Three short loops keep more points in flight than one long one would.
    """
    places = on_stack(_RUN, np.int64)  # of each point's row
    bits = values.view(np.int64)
    lowest = table.first_cell << _CELL_BITS
    for first in range(0, count, _RUN):
        size = min(_RUN, (count - first + 7) // 8 * 8)
        for i in range(0, size, 8):
            t = vecmath.sqrt(simd.load(values, first + i, 8) / width2)
            t = simd.minimum(t, table.knots[len(table.knots) - 1])  # which the padding's NaN becomes too
            simd.store(values, first + i, t)
            simd.store(places, i, simd.maximum(simd.load(bits, first + i, 8), lowest))
        for i in range(0, size, 8):
            t_bits = simd.load(places, i, 8)
            offsets = simd.gather(table.offsets, (t_bits >> _CELL_BITS) - table.first_cell)
            simd.store(places, i, (offsets + t_bits >> _CELL_BITS) * 8)
        for i in range(0, size, 8):
            t = simd.load(values, first + i, 8)
            c0, c1, c2, c3, c4, c5, knots, per_widths = simd.load_columns(table.rows, places, i)
            if simd.bits((t - knots) * per_widths > _PIECE_END):
                for lane in range(i, i + 8):
                    places[lane] = 8 * _find_piece(table.knots, values[first + lane])
                c0, c1, c2, c3, c4, c5, knots, per_widths = simd.load_columns(table.rows, places, i)
            x = (t - knots) * per_widths
            from_4 = simd.fma(c5, x, c4)  # by Horner's rule, whose partial results give the derivative too
            from_3 = simd.fma(from_4, x, c3)
            from_2 = simd.fma(from_3, x, c2)
            from_1 = simd.fma(from_2, x, c1)
            simd.store(values, first + i, simd.fma(from_1, x, c0))
            if len(derivatives):
                slopes = simd.fma(simd.fma(simd.fma(simd.fma(c5, x, from_4), x, from_3), x, from_2), x, from_1)
                simd.store(derivatives, first + i, simd.where(t > 0.0, slopes * per_widths / (t * (2 * width2)), 0.0))
