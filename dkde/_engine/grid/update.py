"""Adding points to the lattice and taking them out."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..machine import simd
from ..machine.compile import entry, helper, inline
from ..machine.state import Doubles, Indices, State
from ..store import Store
from .state import LAST_NODE, QUAD, RUN, SIDE, SPAN, Lattice, Window
from .window import (
    block_hash,
    blocks_along,
    factor_at,
    locate,
    open_window,
    quad_at,
    read_point,
    table_row,
    write_factors,
)

# Points between the one that is read and the one that is prefetched.
_AHEAD = 8


class Spreading(State):
    """Points whose blocks are claimed. Tasks share them by quads, so each node has one writer and one order."""

    lattice: Lattice
    store: Store
    weights: Doubles  # (store capacity,)
    slots: Indices
    tasks: int


class Share(State):
    """One task's part of a `Spreading`."""

    task: int
    window: Window


@inline
def _plane(factors: np.ndarray, point: int, b: int, c: int) -> Any:
    return simd.outer(
        simd.load(factors, factor_at(point, 1, b), QUAD), simd.load(factors, factor_at(point, 2, c), QUAD)
    )


@helper
def _spread(lattice: Lattice, window: Window, nodes: np.ndarray, run: int, task: int, tasks: int) -> None:
    """Add the factors of a run of points to one task's quads of the open window."""
    quads, factors, planes = lattice.quads, window.factors, window.planes
    if task == 0:
        for a in range(SPAN if lattice.dims > 2 else 1):
            for start in window.starts[a * SPAN**2 : a * SPAN**2 + SPAN ** min(lattice.dims, 2)]:
                lattice.terms[np.uint64(max(start, 0) >> 4 * lattice.dims)] += 1  # some are stale, which only adds
    if lattice.dims == 1:
        for c in range(quads):
            at, line = quad_at(window, 0, 0, c), simd.splat(0.0, QUAD)
            for k in range(run):
                line = line + simd.load(factors, factor_at(k, 2, c), QUAD)
            simd.store(nodes, at, line + simd.load(nodes, at, QUAD))
        return
    for b in range((task - window.opened[1]) & tasks - 1, quads, tasks):
        for c in range(quads):
            if lattice.dims == 2:
                at, plane = quad_at(window, 0, b, c), simd.splat(0.0, SIDE)
                for k in range(run):
                    plane = plane + _plane(factors, k, b, c)
                simd.store(nodes, at, plane + simd.load(nodes, at, SIDE))
                continue
            for k in range(run):
                simd.store(planes, k * SIDE, _plane(factors, k, b, c))
            for a in range(quads):
                at = quad_at(window, a, b, c)
                for i in range(0, QUAD, 2):  # two planes at a time fill half of the registers
                    even = odd = simd.splat(0.0, SIDE)
                    for k in range(run):
                        plane, own = simd.load(planes, k * SIDE, SIDE), np.uint64(factor_at(k, 0, a) + i)
                        even, odd = (
                            simd.fma(plane, factors[own], even),
                            simd.fma(plane, factors[own + np.uint64(1)], odd),
                        )
                    simd.store(nodes, at, even + simd.load(nodes, at, SIDE))
                    simd.store(nodes, at + SIDE, odd + simd.load(nodes, at + SIDE, SIDE))
                    at += 2 * SIDE


@helper
def _claim(lattice: Lattice, window: Window) -> bool:
    """Make sure that a located window's blocks are stored. Return False if there is no room."""
    table = lattice.table
    for a in blocks_along(lattice, window, 0):
        for b in blocks_along(lattice, window, 1):
            for c in blocks_along(lattice, window, 2):
                row = table_row(table, a, b, c)
                if not table[row, 3]:
                    if lattice.blocks == lattice.most_blocks:
                        return False
                    lattice.blocks += 1
                    table[row, 0], table[row, 1], table[row, 2], table[row, 3] = a, b, c, lattice.blocks
    return True


@inline
def _count_loose(lattice: Lattice, window: Window, slot: int, step: int) -> None:
    """Mark or unmark a slot as loose, under the first block of its window."""
    firsts, counts = window.firsts, lattice.loose_counts
    counts[block_hash(firsts[0] >> 2, firsts[1] >> 2, firsts[2] >> 2, len(counts))] += step
    lattice.loose[slot], lattice.loose_total = step > 0, lattice.loose_total + step


@inline
def _weight(job: Spreading, slot: int) -> float:
    return 1.0 if job.store.uniform else job.weights[slot]  # which saves a cache miss


@inline
def _is_open(window: Window, opened: np.ndarray) -> bool:
    return (window.firsts[0] == opened[0]) & (window.firsts[1] == opened[1]) & (window.firsts[2] == opened[2])


@entry
def claim_blocks(job: Spreading, window: Window, keys: np.ndarray, claimed: np.ndarray) -> None:
    """Claim the blocks of points, or mark them as loose. Give each slot a 16-bit key that equal windows share.

    `claimed` has the last window claimed under each key.
    """
    lattice, firsts, bits = job.lattice, window.firsts, 16 // job.lattice.dims
    for slot in job.slots:
        read_point(job.store, slot, window)
        if _weight(job, slot) and locate(lattice, window, LAST_NODE):
            keys[slot] = ((firsts[0] & 63) << bits | firsts[1] & (1 << bits) - 1) << bits | firsts[2] & (1 << bits) - 1
            if not _is_open(window, claimed[keys[slot]]):
                if _claim(lattice, window):
                    for j in range(3):
                        claimed[keys[slot], j] = firsts[j]
                else:
                    _count_loose(lattice, window, slot, 1)


@entry
def spread_share(job: Spreading, share: Share) -> float:
    """Add the points that are not loose. The number of tasks is a power of two, and 1 in one dimension."""
    lattice, window, store, slots, run = job.lattice, share.window, job.store, job.slots, 0
    for i in range(len(slots)):
        slot, coming = slots[i], slots[np.uint64(min(i + _AHEAD, len(slots) - 1))] * store.dims
        simd.prefetch(store.single, coming, 0) if len(store.single) else simd.prefetch(store.double, coming, 0)
        read_point(store, slot, window)
        if (
            _weight(job, slot)
            and not (lattice.loose_total and lattice.loose[slot])
            and locate(lattice, window, LAST_NODE)
        ):
            if run == RUN or (run and not _is_open(window, window.opened)):
                _spread(lattice, window, lattice.added, run, share.task, job.tasks)
                run = 0
            if not run:
                open_window(lattice, window)
            write_factors(lattice, window, run, _weight(job, slot) * lattice.unit)
            run += 1
    if run:
        _spread(lattice, window, lattice.added, run, share.task, job.tasks)
    return 0.0


@entry
def exchange(job: Spreading, share: Share, slots: np.ndarray, old_rows: np.ndarray, old_weights: np.ndarray) -> None:
    """Take out what some slots held, and add what they hold now."""
    lattice, window = job.lattice, share.window
    for i in range(len(slots)):
        for j in range(lattice.dims):
            window.point[3 - lattice.dims + j] = old_rows[i, j]
        if (old_weights[i] or lattice.loose[slots[i]]) and locate(lattice, window, LAST_NODE):
            if lattice.loose[slots[i]]:
                _count_loose(lattice, window, slots[i], -1)
            else:
                open_window(lattice, window)
                write_factors(lattice, window, 0, old_weights[i] * lattice.unit)
                _spread(lattice, window, lattice.removed, 1, share.task, job.tasks)
                lattice.spent += old_weights[i] * lattice.unit
        job.slots[0] = slots[i]
        read_point(job.store, slots[i], window)
        if job.weights[slots[i]] and locate(lattice, window, LAST_NODE) and not _claim(lattice, window):
            _count_loose(lattice, window, slots[i], 1)
        spread_share(job, share)
