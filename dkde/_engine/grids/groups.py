"""Stamping a Gaussian on a grid of three columns, for several nearby points at once.

One stamp reads and writes a hundred rows of nodes or more, and that is nearly all of its cost. So the points are sorted
by place, and each *group* of neighbours adds up its stamps in registers before it touches a row.
"""

from __future__ import annotations

import math

import numpy as np

from ..machine import simd, vecmath
from ..machine.arrays import on_stack, zeros
from ..machine.compile import entry, helper, inline
from ..sorting import sort_by_key
from .stamps import SPARE, Stamping, nodes_near

# The most points in a group. `_add_group` has a register for each.
GROUP = 8
# Points are sorted by cells, of which each axis has this many.
_CELLS = 64
# A group spans at most this many bandwidths across the rows, and twice as many along them. A wider one would have
# many more rows than each of its points needs.
_WIDEST = 1.5
# Points between the one that is read and the one that is prefetched.
_AHEAD = 16


@inline
def _widest(job: Stamping, axis: int) -> float:
    return _WIDEST * math.sqrt(job.width2) / job.matrix[axis, axis]


@helper
def _sorted_by_cell(job: Stamping, start: int, stop: int) -> np.ndarray:
    """Return the numbers of some points, in an order that goes along the rows."""
    per_cell = on_stack(3, np.float64)
    for axis in range(3):
        length = job.nodes[axis, job.sizes[axis] - 1] - job.nodes[axis, 0]
        per_cell[axis] = min(_CELLS / length, 2 / _widest(job, axis))  # a finer cell would gain nothing
    keys = zeros(stop - start, np.uint32)
    numbers = zeros(stop - start, np.uint32)
    for i in range(start, stop):
        key = 0
        for axis in range(3):
            cell = (job.points[i, axis] - job.nodes[axis, 0]) * per_cell[axis]
            key = key * _CELLS + (int(min(cell, _CELLS - 1.0)) if cell > 0 else 0)
        keys[i - start], numbers[i - start] = key, i
    order = zeros(stop - start, np.uint32)
    sort_by_key(keys, numbers, zeros(_CELLS**3, np.uint32), order)
    return order


@helper
def _gather(job: Stamping, order: np.ndarray, box: np.ndarray) -> int:
    """Return how many of the next points make a group, and write the low and the high corner of their box."""
    widest = _widest(job, 0), _widest(job, 1), 2 * _widest(job, 2)
    for axis in range(3):
        box[axis] = box[3 + axis] = job.points[order[0], axis]
    for count in range(1, min(GROUP, len(order))):
        point = job.points[order[count]]
        simd.prefetch(job.points, np.int64(order[min(count + _AHEAD, len(order) - 1)]) * 3, 0)
        for axis in range(3):
            width = max(point[axis], box[3 + axis]) - min(point[axis], box[axis])
            if width > widest[axis]:
                return count
        for axis in range(3):
            box[axis], box[3 + axis] = min(point[axis], box[axis]), max(point[axis], box[3 + axis])
    return min(GROUP, len(order))


@inline
def _span(job: Stamping, axis: int, box: np.ndarray, reach: float) -> tuple[int, int]:
    """Return a range that holds all the nodes within a length of a box, along one axis."""
    half = (box[3 + axis] - box[axis]) / 2
    return nodes_near(job, axis, box[axis] + half, half + reach / job.matrix[axis, axis])


@inline
def _weight(job: Stamping, i: int) -> float:
    return job.weights[i] if len(job.weights) else 1.0


@helper
def _write_factors(job: Stamping, members: np.ndarray, box: np.ndarray, factors: np.ndarray) -> float:
    """Write each member's factors near a box, and return the heaviest weight. Shares of it go in the last axis."""
    stride = job.nodes.shape[1]
    per_square = -0.5 / job.width2
    heaviest = 0.0
    for i in members:
        heaviest = max(heaviest, _weight(job, i))
    if not heaviest:
        return heaviest
    for axis in range(3):
        first, stop = _span(job, axis, box, math.sqrt(job.reach2))
        for at in range(axis * stride + first, axis * stride + stop, SPARE):
            nodes = simd.load(job.nodes, at, SPARE)
            for g, i in enumerate(members):
                lengths = (nodes - job.points[i, axis]) * job.matrix[axis, axis]
                squares = lengths * lengths
                values = vecmath.exp(simd.convert(squares * per_square, np.float32))
                if axis == 2:  # a tiny factor would only make subnormal products, which are slow
                    values = simd.where(squares <= job.reach2, values * (_weight(job, i) / heaviest), 0.0)
                simd.store(factors[g], at, values)
            for g in range(len(members), GROUP):
                simd.store(factors[g], at, simd.splat(np.float32(0), SPARE))
    return heaviest


@inline
def _plane(factors: np.ndarray, g: int, a: int, line: int) -> simd.Lanes:
    return simd.load(factors, g * factors.shape[1] + line, SPARE) * factors[g, np.uint64(a)]


@helper
def _add_group(job: Stamping, box: np.ndarray, factors: np.ndarray, weight: float, sums: np.ndarray) -> None:
    """Add the products of a group's factors, times a weight, to the nodes within reach of its box."""
    stride = job.nodes.shape[1]
    columns = job.sizes[2] + SPARE
    first_a, stop_a = _span(job, 0, box, math.sqrt(job.reach2))
    first_c, stop_c = _span(job, 2, box, math.sqrt(job.reach2))
    for a in range(first_a, stop_a):
        gap = max(box[0] - job.nodes[0, a], job.nodes[0, a] - box[3], 0.0) * job.matrix[0, 0]
        first_b, stop_b = _span(job, 1, box, math.sqrt(max(job.reach2 - gap * gap, 0.0)))
        for c in range(first_c, stop_c, SPARE):
            line = 2 * stride + c
            p0, p1, p2 = _plane(factors, 0, a, line), _plane(factors, 1, a, line), _plane(factors, 2, a, line)
            p3, p4, p5 = _plane(factors, 3, a, line), _plane(factors, 4, a, line), _plane(factors, 5, a, line)
            p6, p7 = _plane(factors, 6, a, line), _plane(factors, 7, a, line)
            at = (a * job.sizes[1] + first_b) * columns + c
            for node in range(stride + first_b, stride + stop_b):
                b = np.uint64(node)
                even = simd.fma(p2, factors[2, b], p0 * factors[0, b])
                odd = simd.fma(p3, factors[3, b], p1 * factors[1, b])
                even = simd.fma(p6, factors[6, b], simd.fma(p4, factors[4, b], even))
                odd = simd.fma(p7, factors[7, b], simd.fma(p5, factors[5, b], odd))
                row = simd.convert(even + odd, np.float64)
                simd.store(sums, at, simd.fma(row, weight, simd.load(sums, at, SPARE)))
                at += columns


@entry
def stamp_groups(job: Stamping, task: int) -> float:
    """Add one task's share of the points to its own sums, for a Gaussian kernel and a diagonal matrix."""
    count = len(job.points)
    order = _sorted_by_cell(job, count * task // len(job.sums), count * (task + 1) // len(job.sums))
    factors = zeros((GROUP, job.nodes.size), np.float32)
    box = on_stack(6, np.float64)
    done = 0
    while done < len(order):
        members = order[done : done + _gather(job, order[done:], box)]
        heaviest = _write_factors(job, members, box, factors)
        if heaviest:
            _add_group(job, box, factors, heaviest, job.sums[task])
        done += len(members)
    return 0.0
