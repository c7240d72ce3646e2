"""Adding each point's kernel to the nodes of a picture that it reaches.

Axes are numbered 0 to 2. With fewer dimensions the first have one node, at 0, and no coordinate in `points`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..kernel import COSINE, EPANECHNIKOV, EXPONENTIAL, GAUSSIAN, TOPHAT
from ..machine import simd, vecmath
from ..machine.arrays import zeros
from ..machine.compile import entry, inline
from ..machine.state import Doubles, Doubles2, Longs, Longs2, State

# Nodes handled together. Rows of nodes and of sums end with this many spare values.
LANES = 4
# A range of nodes is widened by these shares of its half width and of its middle, which covers their rounding.
WIDER, BLUR = 1e-7, 1e-15


class Stamping(State):
    """Points for a picture. A gap from a point to a node has the squared length ``|matrix @ gap|**2``."""

    points: Doubles2
    weights: Doubles  # or empty, for all 1
    code: int  # of a named kernel, whose t**2 is a squared length divided by `width2`
    width2: float
    reach2: float  # a squared length beyond which nodes may be skipped
    matrix: Doubles2  # (3, 3) lower triangular
    nodes: Doubles2  # (3, most + LANES) each axis' coordinates, which never fall
    sizes: Longs  # (3,)
    per_cell: Doubles  # (3,) a value lies in the cell ``(value - first node) * per_cell``, kept inside the table
    before: Longs2  # (3, cells + 1) how many nodes lie in earlier cells
    running: int  # whether to write, for each node, the four steps of a polynomial's running sums
    middle: float  # of the last axis, about which those polynomials are taken
    lanes: Doubles  # (LANES,) their numbers
    sums: Doubles2  # (tasks, sizes[0] * sizes[1] * (sizes[2] + LANES)), and four times that if `running`


@inline
def _coordinate(job: Stamping, i: int, axis: int) -> float:
    column = axis - 3 + job.points.shape[1]
    return job.points[np.uint64(i), np.uint64(column)] if column >= 0 else 0.0


@inline
def _nodes_near(job: Stamping, axis: int, middle: float, half: float) -> tuple[int, int]:
    """Return a range that holds all the nodes within `half` of a value."""
    half = half * (1 + WIDER) + abs(middle) * BLUR
    first, per_cell, last_cell = job.nodes[axis, 0], job.per_cell[axis], job.before.shape[1] - 2.0
    low = min(max((middle - half - first) * per_cell, 0.0), last_cell)
    high = min(max((middle + half - first) * per_cell, -1.0), last_cell)
    return job.before[axis, np.uint64(np.int64(low))], job.before[axis, np.uint64(np.int64(high + 1))]


@inline
def _kernel_values(job: Stamping, squares: Any, per_width2: float) -> Any:
    if job.code == EPANECHNIKOV:
        return simd.maximum(job.width2 - squares, 0.0) * per_width2
    if job.code == TOPHAT:
        return simd.where(squares < job.width2, simd.splat(1.0, LANES), 0.0)
    t = vecmath.sqrt(squares * per_width2)
    if job.code in (GAUSSIAN, EXPONENTIAL):
        return vecmath.exp(squares * (-0.5 * per_width2) if job.code == GAUSSIAN else 0.0 - t)
    height = simd.maximum(job.width2 - squares, 0.0) * per_width2 / (1.0 + t)  # 1 - t, without cancellation
    return vecmath.sin(height * (math.pi / 2)) if job.code == COSINE else height


@inline
def _is_reached(job: Stamping, node: int, z: float, shift: float, square: float) -> bool:
    length = (job.nodes[2, np.uint64(node)] - z) * job.matrix[2, 2] + shift
    return square + length * length < job.width2


@entry
def stamp_points(job: Stamping, task: int) -> float:
    """Add one task's share of the points to its own sums, a row of nodes at a time."""
    matrix, nodes, sums, count, tasks = job.matrix, job.nodes, job.sums[task], len(job.points), len(job.sums)
    per_width2, last_nodes, lanes = 1 / job.width2, nodes[2], simd.load(job.lanes, 0, LANES)
    reach, unit_y, unit_z, dims = math.sqrt(job.reach2), 1 / matrix[1, 1], 1 / matrix[2, 2], job.points.shape[1]
    for i in range(count * task // tasks, count * (task + 1) // tasks):
        weight = job.weights[np.uint64(i)] if len(job.weights) else 1.0
        x, y, z = _coordinate(job, i, 0), _coordinate(job, i, 1), _coordinate(job, i, 2)
        first_a, stop_a = _nodes_near(job, 0, x, reach / matrix[0, 0]) if dims > 2 else (0, 1)
        for a in range(first_a, stop_a if weight else 0):
            gap_x = nodes[0, np.uint64(a)] - x
            square_x, shift_y = (gap_x * matrix[0, 0]) * (gap_x * matrix[0, 0]), gap_x * matrix[1, 0]
            if square_x > job.reach2:
                continue
            half = math.sqrt(job.reach2 - square_x) if dims > 2 else reach
            first_b, stop_b = _nodes_near(job, 1, y - shift_y * unit_y, half * unit_y) if dims > 1 else (0, 1)
            for b in range(first_b, stop_b):
                gap_y = nodes[1, np.uint64(b)] - y
                length = gap_y * matrix[1, 1] + shift_y
                square, shift = square_x + length * length, gap_x * matrix[2, 0] + gap_y * matrix[2, 1]
                if square > job.reach2:
                    continue
                half = math.sqrt(job.reach2 - square) if dims > 1 else reach
                first, stop = _nodes_near(job, 2, z - shift * unit_z, half * unit_z)
                row = (a * job.sizes[1] + b) * (job.sizes[2] + LANES)
                if not job.running:
                    for c in range(first, stop, LANES):
                        lengths = (simd.load(last_nodes, c, LANES) - z) * matrix[2, 2] + shift
                        values = _kernel_values(job, lengths * lengths + square, per_width2)
                        simd.store(sums, row + c, simd.fma(values, weight, simd.load(sums, row + c, LANES)))
                    continue
                while first < stop and not _is_reached(job, first, z, shift, square):
                    first += 1
                while first < stop and not _is_reached(job, stop - 1, z, shift, square):
                    stop -= 1
                if first < stop:  # a count of the points, and the factors of 1, s and s**2 for a node at s
                    centre, bend = (z - job.middle) * matrix[2, 2] - shift, weight * per_width2 * (job.code != TOPHAT)
                    steps = simd.where(lanes < 3, simd.splat(2 * bend * centre, LANES), -bend)
                    steps = simd.where(lanes < 2, weight - bend * (square + centre * centre), steps)
                    steps = simd.where(lanes < 1, 1.0, steps)
                    simd.store(sums, 4 * (row + first), simd.load(sums, 4 * (row + first), 4) + steps)
                    simd.store(sums, 4 * (row + stop), simd.load(sums, 4 * (row + stop), 4) - steps)
    return 0.0


@entry
def stamp_products(job: Stamping, task: int) -> float:
    """Do the same for a Gaussian kernel and a diagonal matrix, where a value is a product of one factor an axis."""
    nodes, sums, count, tasks = job.nodes, job.sums[task], len(job.points), len(job.sums)
    factors, ranges, stride = zeros(nodes.shape, np.float64), zeros((3, 2), np.int64), nodes.shape[1]
    reach, least = math.sqrt(job.reach2), math.exp(-0.5 * job.reach2 / job.width2)
    for axis in range(3):
        factors[axis, 0], ranges[axis, 1] = 1.0, 1
    for i in range(count * task // tasks, count * (task + 1) // tasks):
        weight = job.weights[np.uint64(i)] if len(job.weights) else 1.0
        for axis in range(3 - job.points.shape[1], 3):
            value, scale = _coordinate(job, i, axis), job.matrix[axis, axis]
            ranges[axis, 0], ranges[axis, 1] = _nodes_near(job, axis, value, reach / scale)
            for at in range(axis * stride + ranges[axis, 0], axis * stride + ranges[axis, 1], LANES):
                lengths = (simd.load(nodes, at, LANES) - value) * scale
                values = vecmath.exp(lengths * lengths * (-0.5 / job.width2))
                simd.store(factors, at, simd.where(values >= least, values, 0.0))
        first, stop = ranges[2, 0], ranges[2, 1]
        for a in range(ranges[0, 0], ranges[0, 1]):
            for b in range(ranges[1, 0], ranges[1, 1]):
                factor = factors[0, np.uint64(a)] * factors[1, np.uint64(b)]
                if factor >= least:
                    row, factor = (a * job.sizes[1] + b) * (job.sizes[2] + LANES), factor * weight
                    for c in range(first, stop, LANES):
                        values = simd.load(factors, 2 * stride + c, LANES)
                        simd.store(sums, row + c, simd.fma(values, factor, simd.load(sums, row + c, LANES)))
    return 0.0
