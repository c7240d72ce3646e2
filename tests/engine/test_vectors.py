"""The vector helpers that take another form on each instruction set, against NumPy."""

import numba
import numpy as np
import pytest

from dkde._engine.kernel import TABLE, Kernel, log_kernel
from dkde._engine.machine import simd
from dkde._engine.machine.arrays import on_stack
from dkde._engine.machine.compile import helper
from dkde._engine.piece_table import new_piece_table


@numba.njit
def _packed(values, masks):
    out = np.zeros((len(masks), 2, 16), values.dtype)
    for i, mask in enumerate(masks):
        simd.store_where(out, 32 * i, simd.load(values, 0, 16), mask)
        simd.store_where(out, 32 * i + 16, simd.load(values, 0, 8), mask & 255)
    return out


@pytest.mark.parametrize("dtype", [np.uint32, np.float32, np.float64])
def test_store_where_packs_the_chosen_lanes(dtype, rng):
    values, masks = rng.uniform(1, 1e6, 16).astype(dtype), np.append(np.arange(256), rng.integers(0, 2**16, 500))
    for mask, (wide, narrow) in zip(masks, _packed(values, masks), strict=True):
        chosen = mask >> np.arange(16) & 1 == 1
        np.testing.assert_array_equal(wide[: chosen.sum()], values[chosen])
        np.testing.assert_array_equal(narrow[: chosen[:8].sum()], values[:8][chosen[:8]])


@helper
def _add_up_rows(rows, out):
    halves = on_stack(64, np.float32)
    for i in range(8):
        simd.store(halves, 8 * i, simd.add_halves(simd.load(rows, 16 * i, 16)))
    simd.store(out, 0, simd.row_totals(halves, 0))


def test_row_totals_keep_the_order_of_the_rows(rng):
    rows, out = rng.integers(0, 1000, (8, 16)).astype(np.float32), np.zeros(8, np.float32)
    numba.njit(lambda rows, out: _add_up_rows(rows, out))(rows, out)
    np.testing.assert_array_equal(out, rows.sum(1))


@numba.njit
def _columns(rows, offsets):
    out = np.zeros((8, 8))
    columns = simd.load_columns(rows, offsets, 1)
    for j in range(8):
        simd.store(out, 8 * j, columns[j])
    return out


def test_load_columns_transposes_the_listed_rows(rng):
    rows, listed = rng.random((50, 8)), rng.integers(50, size=9)
    np.testing.assert_array_equal(_columns(rows, 8 * listed), rows[listed[1:]].T)


def test_a_table_finds_the_piece_on_each_side_of_every_knot(rng):
    """Some cells hold no knot, some hold one, and some hold hundreds."""
    crowded = 1 + np.arange(300) * 2.0**-52
    knots = np.unique([0, 1e-200, 0.5, *crowded, *rng.uniform(0, 4, 200), 2.0**500])
    numbers = np.arange(len(knots) - 1.0)
    kernel = Kernel(code=TABLE, width2=1.0, table=new_piece_table(knots, np.outer(numbers, np.eye(6)[0])))
    squares = np.square(
        [*knots, *np.nextafter(knots, 0), *np.nextafter(knots, np.inf), *rng.uniform(0, 5, 500), np.inf]
    )
    logs = np.append(squares, np.full(8, np.nan))
    log_kernel(kernel, logs, len(squares))
    pieces = knots.searchsorted(np.sqrt(squares), "right") - 1
    np.testing.assert_array_equal(logs[:-8], np.append(numbers, -np.inf)[pieces])
