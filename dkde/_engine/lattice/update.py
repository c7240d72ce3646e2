"""Adding points to the lattice and taking them out."""

from __future__ import annotations

import math

import numpy as np

from ..machine import simd
from ..machine.compile import entry, helper, inline
from ..machine.state import Doubles, Doubles2, Doubles3, Indices, Longs2, State
from ..moves import DECLINED, FOLLOWED, Move
from ..store import Store, prefetch_row
from .state import LAST_NODE, MOST_QUADS, QUAD, RUN, SIDE, SPAN, Lattice, Stencil, new_stencil
from .stencil import (
    block_hash,
    blocks_along,
    factor_at,
    locate,
    note_point,
    open_stencil,
    plane_of,
    quad_at,
    read_point,
    table_row,
    write_factors,
)

# Points between the one that is read and the one that is prefetched.
_AHEAD = 16
KEY_BITS = 16
# The total weight, in a lattice's unit, stays within this factor of 1.
WEIGHT_RANGE = 1e100
_BLOCKS_MET = tuple(SPAN**dims for dims in range(4))


class _Spreading(State):
    """Points for one task to add. Tasks that share a lattice take its quads in turn, so each node has one writer."""

    lattice: Lattice
    weights: Doubles  # (store capacity,)
    values: Doubles2  # (slots or more, columns of the lattice), or empty
    slots: Indices
    task: int
    tasks: int  # that share the lattice: a power of two, and 1 in one dimension
    stencil: Stencil


# A job's class fixes the `ndim` of an empty array. So the number of axes is a constant in each routine, which unrolls
# the loops over them and compiles only the code that they need.
class _Line(_Spreading):
    axes: Doubles


class _Plane(_Spreading):
    axes: Doubles2


class _Space(_Spreading):
    axes: Doubles3


Job = _Line | _Plane | _Space


def new_job(
    lattice: Lattice, weights: np.ndarray, values: np.ndarray | None = None, task: int = 0, tasks: int = 1
) -> Job:
    """Return a job with no slots yet."""
    kind = (_Line, _Plane, _Space)[lattice.dims - 1]
    return kind(lattice=lattice, weights=weights, values=values, task=task, tasks=tasks, stencil=new_stencil())


@inline
def _add_rows(nodes: np.ndarray, at: int, rows: tuple[simd.Lanes, ...]) -> None:
    for i in range(QUAD):
        simd.store(nodes, at + i * QUAD, rows[i] + simd.load(nodes, at + i * QUAD, QUAD))


@inline
def _add_two_planes(stencil: Stencil, nodes: np.ndarray, run: int, b: int, c: int, d: int) -> None:
    """Add a run to the quads (b, c) and (b, d) of a plane, once if they are the same. Eight sums fill the pipeline."""
    factors = stencil.factors
    c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = simd.splat(0.0, QUAD)
    for k in range(run):
        left, right = simd.load(factors, factor_at(k, 2, c), QUAD), simd.load(factors, factor_at(k, 2, d), QUAD)
        at = np.uint64(factor_at(k, 1, b))
        w = factors[at]
        x = factors[at + np.uint64(1)]
        y = factors[at + np.uint64(2)]
        z = factors[at + np.uint64(3)]
        c0, c1, c2, c3 = simd.fma(left, w, c0), simd.fma(left, x, c1), simd.fma(left, y, c2), simd.fma(left, z, c3)
        d0, d1, d2, d3 = simd.fma(right, w, d0), simd.fma(right, x, d1), simd.fma(right, y, d2), simd.fma(right, z, d3)
    _add_rows(nodes, quad_at(stencil, 0, b, c), (c0, c1, c2, c3))
    if d != c:
        _add_rows(nodes, quad_at(stencil, 0, b, d), (d0, d1, d2, d3))


@inline
def _scale_factors(job: Job, run: int, column: int) -> None:
    """Multiply a run's factors by its values in one column, in place of those in the column before."""
    stencil = job.stencil
    for k in range(run):
        value = job.values[np.uint64(stencil.slots[k]), np.uint64(column)]
        for quad in range(job.lattice.quads):
            kept = (k * MOST_QUADS + quad) * QUAD
            if column == 0:
                simd.store(stencil.unscaled, kept, simd.load(stencil.factors, factor_at(k, 2, quad), QUAD))
            simd.store(stencil.factors, factor_at(k, 2, quad), simd.load(stencil.unscaled, kept, QUAD) * value)


@helper
def _spread(job: Job, nodes: np.ndarray, run: int) -> None:
    """Add a run of points, and their values if the lattice has any, to one task's quads of the open stencil."""
    lattice = job.lattice
    stencil = job.stencil
    dims = job.axes.ndim
    write_factors(lattice, stencil, run)
    if job.task == 0:
        for i in range(_BLOCKS_MET[dims]):
            lattice.terms[np.uint64(max(stencil.starts[i], 0) >> 4 * dims)] += 1  # a stale one only adds
    for number in range(1 + lattice.columns):
        if number:
            _scale_factors(job, run, number - 1)
        _add_factors(job, nodes[number * lattice.stride :], run)


@inline
def _add_factors(job: Job, nodes: np.ndarray, run: int) -> None:
    """Add the factors of a run of points to one task's quads of the open stencil."""
    lattice = job.lattice
    stencil = job.stencil
    task = job.task
    tasks = job.tasks
    dims = job.axes.ndim
    quads = lattice.quads
    factors = stencil.factors
    planes = stencil.planes
    if dims == 1:
        for c in range(quads):
            at = quad_at(stencil, 0, 0, c)
            line = simd.splat(0.0, QUAD)
            for k in range(run):
                line = line + simd.load(factors, factor_at(k, 2, c), QUAD)
            simd.store(nodes, at, line + simd.load(nodes, at, QUAD))
        return
    for b in range((task - stencil.opened[1]) & tasks - 1, quads, tasks):
        if dims == 2:
            for c in range(0, quads, 2):
                _add_two_planes(stencil, nodes, run, b, c, min(c + 1, quads - 1))
            continue
        for c in range(quads):
            for k in range(run):
                simd.store(planes, k * SIDE, plane_of(factors, k, b, c))
            for a in range(quads):
                at = quad_at(stencil, a, b, c)
                for i in range(0, QUAD, 2):  # two planes at a time fill half of the registers
                    even = odd = simd.splat(0.0, SIDE)
                    for k in range(run):
                        plane = simd.load(planes, k * SIDE, SIDE)
                        factor = np.uint64(factor_at(k, 0, a) + i)
                        even = simd.fma(plane, factors[factor], even)
                        odd = simd.fma(plane, factors[factor + np.uint64(1)], odd)
                    simd.store(nodes, at, even + simd.load(nodes, at, SIDE))
                    simd.store(nodes, at + SIDE, odd + simd.load(nodes, at + SIDE, SIDE))
                    at += 2 * SIDE


@helper
def _claim(lattice: Lattice, stencil: Stencil) -> bool:
    """Make sure that a located stencil's blocks are stored. Return False if there is no room."""
    table = lattice.table
    for a in blocks_along(lattice, stencil, 0):
        for b in blocks_along(lattice, stencil, 1):
            for c in blocks_along(lattice, stencil, 2):
                row = table_row(table, a, b, c)
                if not table[row, 3]:
                    if lattice.blocks == lattice.most_blocks:
                        return False
                    lattice.blocks += 1
                    table[row, 0], table[row, 1], table[row, 2], table[row, 3] = a, b, c, lattice.blocks
    return True


@inline
def _count_loose(lattice: Lattice, stencil: Stencil, slot: int, step: int) -> None:
    """Mark or unmark a slot as loose, under the first block of its stencil."""
    firsts = stencil.firsts
    counts = lattice.loose_counts
    counts[block_hash(firsts[0] >> 2, firsts[1] >> 2, firsts[2] >> 2, len(counts))] += step
    lattice.loose[slot] = step > 0
    lattice.loose_total = lattice.loose_total + step


@inline
def _take(store: Store, job: Job, slot: int) -> float:
    """Locate the stencil of a slot's point. Return its weight, or 0 if it is too far out."""
    read_point(store, job.lattice.dims, slot, job.stencil)
    weight = 1.0 if store.uniform else job.weights[slot]  # which saves a cache miss
    return weight if weight and locate(job.lattice, job.stencil, LAST_NODE) else 0.0


@inline
def _is_open(stencil: Stencil, opened: np.ndarray, dims: int) -> bool:
    firsts = stencil.firsts
    return (firsts[2] == opened[2]) & (dims < 2 or firsts[1] == opened[1]) & (dims < 3 or firsts[0] == opened[0])


@inline
def _require_same_dims(lattice: Lattice, dims: int) -> None:
    """Check a job's constant number of axes against its lattice's. LLVM then takes that as a constant too."""
    if lattice.dims != dims:
        raise RuntimeError("a job is for another number of axes than its lattice; please report this fault of dkde")


@entry
def claim_blocks(store: Store, job: Job, keys: Indices, claimed: Longs2) -> None:
    """Claim the blocks of points, or mark them as loose. Give each slot a key that equal stencils share.

    `claimed` has the last stencil claimed under each key.
    """
    dims = job.axes.ndim
    lattice = job.lattice
    stencil = job.stencil
    bits = KEY_BITS // dims
    _require_same_dims(lattice, dims)
    for slot in job.slots:
        if _take(store, job, slot):
            key = np.uint64(0)
            for axis in range(3 - dims, 3):
                key = key << np.uint64(bits) | np.uint64(stencil.firsts[axis] & (1 << bits) - 1)
            keys[slot] = key
            if not _is_open(stencil, claimed[key], dims):
                if _claim(lattice, stencil):
                    for j in range(3):
                        claimed[key, j] = stencil.firsts[j]
                else:
                    _count_loose(lattice, stencil, slot, 1)


@entry
def spread_share(store: Store, job: Job) -> float:
    """Add the points that are not loose. Their blocks are claimed."""
    dims = job.axes.ndim
    lattice = job.lattice
    stencil = job.stencil
    slots = job.slots
    run = 0
    _require_same_dims(lattice, dims)
    for i in range(len(slots)):
        slot = slots[i]
        prefetch_row(store, slots[np.uint64(min(i + _AHEAD, len(slots) - 1))])
        weight = _take(store, job, slot)
        if weight and not (lattice.loose_total and lattice.loose[slot]):
            same = run > 0 and _is_open(stencil, stencil.opened, dims)
            if run == RUN or (run and not same):
                _spread(job, lattice.added, run)
                run = 0
            if not same:
                open_stencil(lattice, stencil)
            note_point(lattice, stencil, run, weight * lattice.unit)
            if lattice.columns:
                stencil.slots[np.uint64(run)] = slot
                simd.prefetch(job.values, slot * lattice.columns, 0)
            run += 1
    if run:
        _spread(job, lattice.added, run)
    return 0.0


@entry
def exchange(store: Store, job: Job, slots: Indices, old_rows: Doubles2, old_weights: Doubles) -> None:
    """Take out what some slots held, and add what they hold now."""
    lattice = job.lattice
    stencil = job.stencil
    lattice.changes += len(slots)
    for i in range(len(slots)):
        for j in range(lattice.dims):
            stencil.point[3 - lattice.dims + j] = old_rows[i, j]
        if (old_weights[i] or lattice.loose[slots[i]]) and locate(lattice, stencil, LAST_NODE):
            if lattice.loose[slots[i]]:
                _count_loose(lattice, stencil, slots[i], -1)
            else:
                open_stencil(lattice, stencil)
                note_point(lattice, stencil, 0, old_weights[i] * lattice.unit)
                _spread(job, lattice.removed, 1)
                lattice.spent += old_weights[i] * lattice.unit
        job.slots[0] = slots[i]
        if _take(store, job, slots[i]) and not _claim(lattice, stencil):
            _count_loose(lattice, stencil, slots[i], 1)
        spread_share(store, job)


@entry
def move(job: Job, moved: Move, slot: int) -> int:
    """Bring one slot up to date with the store. Decline if the lattice first needs new arrays or another unit."""
    lattice = job.lattice
    store = moved.store
    is_outgrown = len(store.ids) > min(len(lattice.loose), len(job.weights))
    is_in_range = abs(store.log_total + math.log(lattice.unit)) < math.log(WEIGHT_RANGE)
    if is_outgrown or not is_in_range or (moved.old_weights[0] and not len(lattice.removed)):
        return DECLINED
    moved.slots[0] = slot
    exchange(store, job, moved.slots, moved.old_rows, moved.old_weights)
    return FOLLOWED
