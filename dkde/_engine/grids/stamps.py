"""Adding each point's kernel to the nodes of a grid that it reaches.

Axes are numbered 0 to 2. With fewer dimensions the first have one node, at 0, and no coordinate in `points`.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernel import COSINE, EPANECHNIKOV, EXPONENTIAL, GAUSSIAN, TOPHAT
from ..machine import simd, vecmath
from ..machine.arrays import on_stack, zeros
from ..machine.compile import entry, inline
from ..machine.state import Doubles, Doubles2, Longs, Longs2, State

# Nodes that most kernels handle together.
_LANES = 8
# Points of a single column whose ranges of nodes are found together.
_BLOCK = 64
# Nodes that `stamp_products` handles together. Rows of nodes and of sums end with this many spare.
SPARE = 16
# A range of nodes is widened by this share of its half width, which covers its rounding.
WIDER = 1e-7
# It is also widened by this share of its middle.
BLUR = 1e-15
# The relative error of a product, whose factors are float32 exponentials of up to 70.
PRODUCT_ERROR = 3e-5


class Stamping(State):
    """Points for a grid. A gap from a point to a node has the squared length ``|matrix @ gap|**2``."""

    points: Doubles2
    weights: Doubles  # or empty, for all 1
    code: int  # of a named kernel, whose t**2 is a squared length divided by `width2`
    width2: float
    reach2: float  # a squared length beyond which nodes may be skipped
    matrix: Doubles2  # (3, 3) lower triangular
    nodes: Doubles2  # (3, most + SPARE) each axis' coordinates, which never fall
    sizes: Longs  # (3,)
    per_bucket: Doubles  # (3,) a value lies in the bucket ``(value - first node) * per_bucket``, or the nearest one
    before: Longs2  # (3, buckets + 1) how many nodes lie in earlier buckets
    sums: Doubles2  # (tasks, sizes[0] * sizes[1] * (sizes[2] + SPARE))


@inline
def _coordinate(job: Stamping, i: int, axis: int) -> float:
    column = axis - 3 + job.points.shape[1]
    return job.points[np.uint64(i), np.uint64(column)] if column >= 0 else 0.0


@inline
def nodes_near(job: Stamping, axis: int, middle: float, half: float) -> tuple[int, int]:
    """Return a range that holds all the nodes within `half` of a value."""
    half = half * (1 + WIDER) + abs(middle) * BLUR
    first = job.nodes[axis, 0]
    per_bucket = job.per_bucket[axis]
    last_bucket = job.before.shape[1] - 2.0
    low = min(max((middle - half - first) * per_bucket, 0.0), last_bucket)
    high = min(max((middle + half - first) * per_bucket, -1.0), last_bucket)
    return job.before[axis, np.uint64(np.int64(low))], job.before[axis, np.uint64(np.int64(high + 1))]


@inline
def _kernel_values(job: Stamping, squares: simd.Lanes, per_width2: float) -> simd.Lanes:
    if job.code == EPANECHNIKOV:
        return simd.maximum(job.width2 - squares, 0.0) * per_width2
    if job.code == TOPHAT:
        return simd.where(squares < job.width2, simd.splat(1.0, _LANES), 0.0)
    t = vecmath.sqrt(squares * per_width2)
    if job.code <= EXPONENTIAL:
        return vecmath.exp(squares * (-0.5 * per_width2) if job.code == GAUSSIAN else 0.0 - t)
    height = simd.maximum(job.width2 - squares, 0.0) * per_width2 / (1.0 + t)  # 1 - t, without cancellation
    return vecmath.sin(height * (math.pi / 2)) if job.code == COSINE else height


@inline
def _add_row(
    job: Stamping,
    sums: np.ndarray,
    row: int,
    span: tuple[int, int],
    z: float,
    shift: float,
    square: float,
    weight: float,
) -> None:
    """Add a point to a span of a row. It is at `z` along that, and the other axes add `shift` and `square`."""
    scale = job.matrix[2, 2]
    per_width2 = 1 / job.width2
    node = span[0]
    last_axis = 2 * job.nodes.shape[1]
    while node < span[1]:
        lengths = simd.fma(simd.load(job.nodes, last_axis + node, _LANES) - z, scale, shift)
        values = _kernel_values(job, lengths * lengths + square, per_width2)
        simd.store(sums, row + node, simd.fma(values, weight, simd.load(sums, row + node, _LANES)))
        node += _LANES


@inline
def _stamp_column(job: Stamping, sums: np.ndarray, start: int, stop: int) -> None:
    """Add some points of a single column, whose grid is one row.

    Finding the ranges of a block of points first makes this two to three times as fast as taking each point in turn,
    where every stamp has to wait for its own look-up.
    """
    half = math.sqrt(job.reach2) / job.matrix[2, 2]
    firsts = on_stack(_BLOCK, np.int64)
    stops = on_stack(_BLOCK, np.int64)
    for block in range(start, stop, _BLOCK):
        count = min(_BLOCK, stop - block)
        for k in range(count):
            firsts[k], stops[k] = nodes_near(job, 2, _coordinate(job, block + k, 2), half)
        for k in range(count):
            weight = job.weights[np.uint64(block + k)] if len(job.weights) else 1.0
            if weight:
                _add_row(job, sums, 0, (firsts[k], stops[k]), _coordinate(job, block + k, 2), 0.0, 0.0, weight)


@entry
def stamp_points(job: Stamping, task: int) -> float:
    """Add one task's share of the points to its own sums, a row of nodes at a time."""
    matrix = job.matrix
    nodes = job.nodes
    sums = job.sums[task]
    count, dims = job.points.shape
    reach = math.sqrt(job.reach2)
    unit_y = 1 / matrix[1, 1]
    unit_z = 1 / matrix[2, 2]
    tasks = len(job.sums)
    start = count * task // tasks
    stop = count * (task + 1) // tasks
    if dims == 1:
        _stamp_column(job, sums, start, stop)
        return 0.0
    span_varies = matrix[2, 0] != 0 or matrix[2, 1] != 0  # otherwise the widest serves each row
    for i in range(start, stop):
        weight = job.weights[np.uint64(i)] if len(job.weights) else 1.0
        z = _coordinate(job, i, 2)
        if not weight:
            continue
        span = nodes_near(job, 2, z, reach * unit_z)
        x, y = _coordinate(job, i, 0), _coordinate(job, i, 1)
        first_a, stop_a = nodes_near(job, 0, x, reach / matrix[0, 0]) if dims > 2 else (0, 1)
        for a in range(first_a, stop_a):
            gap_x = nodes[0, np.uint64(a)] - x
            square_x = (gap_x * matrix[0, 0]) * (gap_x * matrix[0, 0])
            shift_y = gap_x * matrix[1, 0]
            half = math.sqrt(max(job.reach2 - square_x, 0.0))
            first_b, stop_b = nodes_near(job, 1, y - shift_y * unit_y, half * unit_y)
            for b in range(first_b, stop_b):
                gap_y = nodes[1, np.uint64(b)] - y
                length = gap_y * matrix[1, 1] + shift_y
                square = square_x + length * length
                shift = gap_x * matrix[2, 0] + gap_y * matrix[2, 1]
                if span_varies:
                    span = nodes_near(job, 2, z - shift * unit_z, math.sqrt(max(job.reach2 - square, 0.0)) * unit_z)
                _add_row(job, sums, (a * job.sizes[1] + b) * (job.sizes[2] + SPARE), span, z, shift, square, weight)
    return 0.0


@entry
def stamp_products(job: Stamping, task: int) -> float:
    """Add one task's share of the points to its own sums, for a Gaussian kernel and a diagonal matrix.

    A kernel value is then a product of one factor for each axis, so it needs no exponential of its own. In three
    dimensions that makes this about four times as fast as `stamp_points`.
    """
    nodes = job.nodes
    sums = job.sums[task]
    count = len(job.points)
    tasks = len(job.sums)
    factors = zeros(nodes.size, np.float64)
    spans = on_stack(6, np.int64)
    stride = nodes.shape[1]
    reach = math.sqrt(job.reach2)
    per_square = -0.5 / job.width2
    rows = job.sizes[1]
    columns = job.sizes[2] + SPARE
    unit_y = 1 / job.matrix[1, 1]
    for axis in range(3):
        factors[axis * stride] = 1.0
        spans[2 * axis] = 0
        spans[2 * axis + 1] = 1
    for i in range(count * task // tasks, count * (task + 1) // tasks):
        weight = job.weights[np.uint64(i)] if len(job.weights) else 1.0
        for axis in range(3 - job.points.shape[1], 3):
            value = _coordinate(job, i, axis)
            scale = job.matrix[axis, axis]
            first, stop = nodes_near(job, axis, value, reach / scale)
            spans[2 * axis], spans[2 * axis + 1] = first, stop
            for at in range(axis * stride + first, axis * stride + stop, SPARE):
                lengths = (simd.load(nodes, at, SPARE) - value) * scale
                exponents = simd.convert(lengths * lengths * per_square, np.float32)
                simd.store(factors, at, simd.convert(vecmath.exp(exponents), np.float64))
        x, y = _coordinate(job, i, 0), _coordinate(job, i, 1)
        for c in range(spans[4], spans[5], SPARE):
            line = simd.load(factors, 2 * stride + c, SPARE) * weight
            for a in range(spans[0], spans[1]):
                length = (nodes[0, np.uint64(a)] - x) * job.matrix[0, 0]
                first_b, stop_b = nodes_near(job, 1, y, math.sqrt(max(job.reach2 - length * length, 0.0)) * unit_y)
                plane = line * factors[np.uint64(a)]
                at = (a * rows + first_b) * columns + c
                for b in range(stride + first_b, stride + stop_b):
                    simd.store(sums, at, simd.fma(plane, factors[np.uint64(b)], simd.load(sums, at, SPARE)))
                    at += columns
    return 0.0
