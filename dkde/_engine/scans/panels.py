"""The register-blocked matrix product behind scans, sketches and hashes.

The right-hand matrix is cut into *panels* of shape (dims, lanes), so that one row of a panel fills a few registers.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from ..machine import simd
from ..machine.compile import CPU_FEATURES, entry, helper, inline
from ..machine.state import Doubles, Doubles2, Doubles3, Longs, Singles3, aligned

# Four rows against four 512-bit or two 256-bit registers keep every accumulator in a register.
ROWS = 4
_PANEL_BYTES = 256 if "avx512f" in CPU_FEATURES else 64


def panel_lanes(dtype: DTypeLike) -> int:
    """Return the number of columns in a panel."""
    return _PANEL_BYTES // np.dtype(dtype).itemsize


def to_panels(columns: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Turn (count, dims) vectors into (panels, dims, lanes), padded with zeros."""
    lanes = panel_lanes(dtype)
    (count, dims) = columns.shape
    whole, rest = divmod(count, lanes)
    panels = aligned((whole + bool(rest), dims, lanes), dtype)
    panels[:whole] = columns[: whole * lanes].reshape(whole, lanes, dims).transpose(0, 2, 1)
    panels[whole:, :, :rest] = columns[whole * lanes :].T
    return panels


@entry
def fill_panels(
    queries: Doubles2, numbers: Longs, centre: Doubles, scale: Doubles, panels: Singles3 | Doubles3, halves: Doubles
) -> None:
    """Write some queries, centred and scaled, into the lanes of panels, and half of each one's squared norm."""
    dims, lanes = panels.shape[1:]
    for i in range(len(numbers)):
        query = queries[numbers[i]]
        panel = panels[i // lanes]
        lane = np.uint64(i % lanes)
        norm = 0.0
        for j in range(dims):
            value = (query[j] - centre[j]) * scale[j]
            panel[j, lane] = value
            norm += value * value
        halves[i] = norm / 2


@intrinsic
def panel_zeros(_: Any, array: Any) -> Any:
    """Return one row of a panel, all zero, with the array's dtype."""
    result = simd.Vector(array.dtype, 8 * _PANEL_BYTES // array.dtype.bitwidth)
    return result(types.unliteral(array)), lambda context, *_: context.get_value_type(result)(None)


@inline
def row_products(tile: np.ndarray, i: int, panel: np.ndarray) -> tuple[simd.Lanes, ...]:
    """Return ``tile[i] @ panel`` and the same for the next rows, `ROWS` in all."""
    dims, lanes = panel.shape
    a = b = c = d = panel_zeros(panel)
    for j in range(dims):
        columns = simd.load_like(panel, j * lanes, a)
        a = simd.fma(columns, tile[i, j], a)
        b = simd.fma(columns, tile[i + 1, j], b)
        c = simd.fma(columns, tile[i + 2, j], c)
        d = simd.fma(columns, tile[i + 3, j], d)
    return a, b, c, d


@helper
def multiply(tile: np.ndarray, count: int, panel: np.ndarray, out: np.ndarray, offset: int, stride: int) -> None:
    """Write ``tile[i] @ panel`` at ``out[offset + i * stride]``, for `count` rows rounded up to `ROWS`."""
    for i in range(0, count, ROWS):
        a, b, c, d = row_products(tile, i, panel)
        simd.store(out, offset + i * stride, a)
        simd.store(out, offset + (i + 1) * stride, b)
        simd.store(out, offset + (i + 2) * stride, c)
        simd.store(out, offset + (i + 3) * stride, d)
