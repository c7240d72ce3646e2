"""A grid by stamping: each point adds its kernel to the nodes that it reaches, which is exact for a compact kernel."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._engine.grids.groups import stamp_groups
from .._engine.grids.stamps import PRODUCT_ERROR, SPARE, Stamping, stamp_points, stamp_products
from .._engine.kernel import EPANECHNIKOV, GAUSSIAN, TOPHAT
from .._methods import costs, small_jobs
from .._methods.numpy_scanner import numpy_log_kernel
from .._options.kernels import NamedKernel
from .passes import NUMPY_BLOCK, Axis, Sums, Way, blocks, compiled_pass
from .running_sums import rounding_error, running_sums
from .source import Part
from .spans import new_stamping, nodes_in, spans_of

# What running sums charge the budget for small jobs, in values for each span.
_VALUES_A_SPAN = 12
# Fewer points than this make mostly groups of one.
_GROUPED_POINTS = 2**14
# With fewer rows in a stamp than this, sorting costs more than it saves.
_GROUPED_ROWS = 56


def _numpy_stamps(job: Stamping, part: Part, reached: float, size: int) -> np.ndarray:
    """Return the flattened sums of a part's kernels, made in NumPy. Each point reaches about so many nodes."""
    sums = np.zeros(size)
    for points, weights in blocks(part, NUMPY_BLOCK / reached):
        spans = spans_of(job, points, weights)
        nodes, counts = nodes_in(spans.firsts, spans.stops)
        gaps = job.nodes[2].take(nodes) - spans.values.repeat(counts)
        squares = spans.squares.repeat(counts) + np.square(gaps * job.matrix[2, 2] + spans.shifts.repeat(counts))
        values = np.exp(numpy_log_kernel(job.code, squares, job.width2))
        np.add.at(sums, spans.rows.repeat(counts) + nodes, values * spans.weights.repeat(counts))
    return sums


def _is_product(part: Part, kernel: NamedKernel) -> bool:
    """Tell whether a kernel value is a product of one factor for each axis."""
    return kernel.code == GAUSSIAN and part.bandwidth.whitening is None


def _is_grouped(part: Part, kernel: NamedKernel, reached: list[float]) -> bool:
    """Tell whether there are so many points, with so many rows each, that sorting them into groups pays."""
    is_large = len(part.points) >= _GROUPED_POINTS and math.prod(reached[:-1]) >= _GROUPED_ROWS
    return is_large and len(reached) == 3 and _is_product(part, kernel)


def _point_cost(part: Part, kernel: NamedKernel, reached: list[float]) -> float:
    """Price stamping one point in compiled code, if it reaches so many nodes along each axis."""
    rows = math.prod(reached[:-1])
    if _is_product(part, kernel):
        factors = sum(reached) * costs.STAMP_NODE + len(reached) * costs.STAMP_ROW
        node_cost = costs.STAMP_GROUPED if _is_grouped(part, kernel, reached) else costs.STAMP_PRODUCT
        return factors + rows * (SPARE + reached[-1]) * node_cost
    node_cost = costs.STAMP_POLYNOMIAL if kernel.code in (EPANECHNIKOV, TOPHAT) else costs.STAMP_NODE
    return rows * (costs.STAMP_ROW + reached[-1] * node_cost)


def _running_cost(reached: list[float]) -> float:
    """Price putting one point into running sums, if it reaches so many nodes along each axis."""
    return costs.RUNNING_POINT if len(reached) == 1 else math.prod(reached[:-1]) * costs.RUNNING_SPAN


def _sums(
    part: Part, kernel: NamedKernel, axes: list[Axis], absolute: float, reach: float, reached: list[float]
) -> Sums:
    """Return a part's mean kernel values, from running sums, stamps in NumPy or compiled stamps."""
    count = len(part.points)
    rows = math.prod(reached[:-1])
    routine = stamp_products if _is_product(part, kernel) else stamp_points
    if _is_grouped(part, kernel, reached):
        routine = stamp_groups
    cost = _point_cost(part, kernel, reached)
    rounding = rounding_error(part, kernel, axes)
    may_run = rounding <= absolute
    if may_run and _running_cost(reached) < cost:
        in_numpy = True  # the spans are so long that running sums beat even compiled stamps
    else:
        values_a_row = _VALUES_A_SPAN if may_run else 3 * reached[-1]
        in_numpy = small_jobs.is_small_grid(count, count * rows * values_a_row, routine)
    if in_numpy and may_run:  # on a default grid they are 5 to 20 times as fast as NumPy's stamps
        values = running_sums(part, kernel, axes, rows)
        error = rounding
    else:
        job = new_stamping(part, kernel, axes, reach)
        shape = [len(axis.nodes) for axis in axes[:-1]] + [len(axes[-1].nodes) + SPARE]
        if in_numpy:
            with np.errstate(all="ignore"):
                values = _numpy_stamps(job, part, math.prod(reached), math.prod(shape))
        else:
            values = compiled_pass(routine, job, part, cost, math.prod(shape))
        values = values.reshape(shape)[..., :-SPARE]
        error = 0.0 if kernel.bounded else absolute
    values = values / part.total
    for j, axis in enumerate(axes):
        values = axis.fold(values, j)
    return Sums(values, PRODUCT_ERROR * _is_product(part, kernel), error)


def by_stamps(part: Part, kernel: NamedKernel, axes: list[Axis], absolute: float) -> Way:
    """Return the way by stamps to a grid with at most this absolute error, which is 0 only for a compact kernel."""
    reach = kernel.reach(math.inf if kernel.bounded else -math.log(absolute))
    reached = []  # about how many nodes a point reaches along each axis
    for (nodes, _, _), scale in zip(axes, part.bandwidth.to_units.diagonal().tolist(), strict=True):
        length = float(nodes[-1] - nodes[0]) * scale
        reached.append(1 + len(nodes) * (1.0 if length <= 2 * reach else 2 * reach / length))
    point_cost = _point_cost(part, kernel, reached)
    if rounding_error(part, kernel, axes) <= absolute:
        point_cost = min(point_cost, _running_cost(reached))
    cost = len(part.points) * point_cost + math.prod(len(axis.nodes) for axis in axes)
    return Way(cost, partial(_sums, part, kernel, axes, absolute, reach, reached))
