"""Adding points to the lattice and taking them out."""

from __future__ import annotations

import numpy as np

from ..machine import simd
from ..machine.compile import entry, helper, inline
from ..machine.state import Doubles, Indices, State
from ..store import Store
from .state import LAST_NODE, QUAD, SIDE, Lattice, Window
from .window import block_hash, blocks_along, factors_of, locate, open_window, quad_at, read_point, table_row


class Spreading(State):
    """Points whose blocks are claimed. Tasks share them by quads, so no two write one node and sums keep their order."""

    lattice: Lattice
    store: Store
    weights: Doubles  # (store capacity,)
    slots: Indices
    tasks: int


class Share(State):
    """One task's part of a `Spreading`."""

    task: int
    window: Window


@helper
def _spread(lattice: Lattice, window: Window, nodes: np.ndarray, weight: float, task: int, tasks: int) -> None:
    """Add a weight times an open window's factors to one task's quads."""
    quads, leading = lattice.quads, window.factors[0]
    if lattice.dims == 1:
        for c in range(quads):
            at = quad_at(window, 0, 0, c)
            simd.store(nodes, at, simd.fma(factors_of(window, 2, c), weight, simd.load(nodes, at, QUAD)))
        return
    for b in range((task - window.firsts[1]) & tasks - 1, quads, tasks):
        rows = factors_of(window, 1, b) * weight
        for c in range(quads):
            plane = simd.outer(rows, factors_of(window, 2, c))
            if lattice.dims == 2:
                at = quad_at(window, 0, b, c)
                simd.store(nodes, at, plane + simd.load(nodes, at, SIDE))
                continue
            for a in range(quads):
                at = quad_at(window, a, b, c)
                for i in range(a * QUAD, a * QUAD + QUAD):
                    simd.store(nodes, at, simd.fma(plane, leading[np.uint64(i)], simd.load(nodes, at, SIDE)))
                    at += SIDE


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


@entry
def claim_blocks(job: Spreading, window: Window) -> None:
    """Claim the blocks of points, or mark them as loose."""
    for slot in job.slots:
        read_point(job.store, slot, window)
        if job.weights[slot] and locate(job.lattice, window, LAST_NODE) and not _claim(job.lattice, window):
            _count_loose(job.lattice, window, slot, 1)


@entry
def spread_share(job: Spreading, share: Share) -> float:
    """Add the points that are not loose. The number of tasks is a power of two, and 1 in one dimension."""
    lattice, window = job.lattice, share.window
    for slot in job.slots:
        read_point(job.store, slot, window)
        if (
            job.weights[slot]
            and not (lattice.loose_total and lattice.loose[slot])
            and locate(lattice, window, LAST_NODE)
        ):
            open_window(lattice, window, np.int64(share.task == 0))
            _spread(lattice, window, lattice.added, job.weights[slot] * lattice.unit, share.task, job.tasks)
    return 0.0


@entry
def exchange(job: Spreading, share: Share, slots: np.ndarray, old_rows: np.ndarray, old_weights: np.ndarray) -> None:
    """Take out what some slots held, and add what they hold now."""
    lattice, window = job.lattice, share.window
    for i in range(len(slots)):
        for j in range(lattice.dims):
            window.point[3 - lattice.dims + j] = old_rows[i, j]
        if old_weights[i] and locate(lattice, window, LAST_NODE):
            if lattice.loose[slots[i]]:
                _count_loose(lattice, window, slots[i], -1)
            else:
                open_window(lattice, window, np.int64(0))
                _spread(lattice, window, lattice.removed, old_weights[i] * lattice.unit, share.task, job.tasks)
                lattice.spent += old_weights[i] * lattice.unit
        job.slots[0] = slots[i]
        claim_blocks(job, window)
        spread_share(job, share)
