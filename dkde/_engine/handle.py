"""Answering one query from inside a user's compiled code, on any thread."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from . import simd
from .cells import recover as cells_recover
from .cells.state import Walk
from .compile import entry, helper, inline
from .lsh import recover as lsh_recover
from .lsh.state import Probe
from .scan import Scan, scan_rows
from .state import Doubles, Doubles2, Longs, State, state_at
from .store import Store

STALE = "the estimator has changed since this handle was taken; call handle() again"


class Handle(State):
    """What every kind of handle holds."""

    store: Store
    gate: Longs  # the estimator's count of changes, and of queries running through its handles
    changes: int  # the first of these when the handle was taken
    log_normaliser: float  # NaN for a kernel with no finite integral
    origin: Doubles  # with `whitening`, or both empty
    whitening: Doubles2
    scratches: Longs  # addresses of scratch states
    claims: Longs  # positive while the scratch is in use

    @property
    def address(self) -> int:
        # Numba reads this as the handle enters compiled code, where an error is still certain to reach the caller.
        if self.gate[0] != self.changes:
            raise RuntimeError(STALE)
        return super().address


class ScanHandle(Handle):
    scan: Scan


class CellsHandle(Handle):
    scratch: Walk


class TablesHandle(Handle):
    scratch: Probe


@helper
def _enter(handle: Handle, point: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the point in the store's coordinates and a claimed scratch, and hold off changes until `_leave`."""
    if len(point) != handle.store.dims:
        raise ValueError("point has the wrong length; one coordinate for each dimension is accepted")
    row = point
    if len(handle.origin):
        row = np.zeros(len(point))
        for i in range(len(point)):
            for j in range(i + 1):
                row[i] += handle.whitening[i, j] * (point[j] - handle.origin[j])
    simd.fetch_add(handle.gate, 1, 1)
    if simd.fetch_add(handle.gate, 0, 0) != handle.changes:
        simd.fetch_add(handle.gate, 1, -1)
        raise RuntimeError(STALE)
    claim = 0
    while len(handle.claims) and not simd.try_claim(handle.claims, claim):
        claim = (claim + 1) % len(handle.claims)
    return row, claim


@helper
def _leave(handle: Handle, claim: int, log_sum: float) -> float:
    log_mean = log_sum - handle.store.log_total
    if len(handle.claims):
        simd.fetch_add(handle.claims, claim, -1)
    simd.fetch_add(handle.gate, 1, -1)
    if math.isnan(log_mean):
        raise ValueError("point has NaN or inf, or is too far out; only finite numbers are accepted")
    return min(log_mean, 0.0)


@entry
def by_scan(handle: ScanHandle, point: np.ndarray) -> float:
    row, claim = _enter(handle, point)
    return _leave(handle, claim, scan_rows(handle.scan, row, np.int64(-1), np.int64(0), handle.store.used))


@inline
def _load(handle: CellsHandle | TablesHandle, row: np.ndarray, claim: int) -> Any:
    scratch = state_at(handle.scratches[claim], handle.scratch)
    scratch.solo.cursor[0] = 0
    for j in range(len(row)):
        scratch.solo.queries[0, j] = row[j]
    return scratch


@entry
def by_cells(handle: CellsHandle, point: np.ndarray) -> float:
    row, claim = _enter(handle, point)
    scratch = _load(handle, row, claim)
    return _leave(handle, claim, cells_recover.answer(scratch.solo, scratch))


@entry
def by_tables(handle: TablesHandle, point: np.ndarray) -> float:
    row, claim = _enter(handle, point)
    scratch = _load(handle, row, claim)
    return _leave(handle, claim, lsh_recover.answer(scratch.solo, scratch))


@entry
def count_change(gate: np.ndarray, step: int) -> int:
    """Move the count of changes, and return how many queries are still running."""
    simd.fetch_add(gate, 0, step)
    return simd.fetch_add(gate, 1, 0)
