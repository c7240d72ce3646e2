"""Proposing the points of `cells` that are near a query, for a screen.

Each step opens the nearest buckets that are left, then the nearest of all their blocks, and then takes from each lane
the nearest point of all those blocks. Distances are those of the leading sketch coordinates, and only set the order.
"""

from __future__ import annotations

import numpy as np

from ..machine import simd
from ..machine.arrays import on_stack, zeros
from ..machine.compile import entry, helper
from ..machine.state import Count, Indices, Ints, Shorts2, Singles, State, aligned
from ..screens.near import MOST_STEPS, STEP_POINTS, Near, goes_on, share_of_goal
from ..screens.state import TAKEN, copy_row, take_queries
from ..sketches.sketch import sketch_rows
from .recover import box_gaps
from .sift import add_stage_products, pack_stage
from .state import BOXED, BY_BOOST, LANES, LEAF, Cells, stage_at

# The buckets that a step opens. The first step opens only the one that the query falls in, which is often enough.
_BUCKETS = 4
# The blocks that a step opens. The first step opens half as many.
_BLOCKS = 8
# Branches of the tree that are kept for later. Any more are passed over, which a screen may do.
_BRANCHES = 512


class Frontier(State):
    """One thread's scratch: what a query has seen and not yet opened. An entry that is used up has a gap of inf."""

    index: Cells
    sketches: Shorts2  # (TAKEN, BOXED) of the queries at hand
    words: Ints  # one query's first stage, as `pack_stage` writes it
    branches: Count
    branch_nodes: Ints
    branch_gaps: Singles  # the sum of the squared distances to the splits that were crossed
    buckets: Count
    bucket_numbers: Ints
    block_gaps: Singles  # (buckets * LANES,) squared distances to the boxes of their blocks
    blocks: Count
    block_numbers: Ints
    lane_gaps: Singles  # (blocks * LANES,) squared distances to their points, less the query's squared norm
    slots: Indices  # of one step


def new_frontier(cells: Cells) -> Frontier:
    return Frontier(
        index=cells,
        sketches=aligned((TAKEN, BOXED), np.int16),
        words=aligned(BOXED, np.int32),
        branch_nodes=aligned(_BRANCHES, np.int32),
        branch_gaps=aligned(_BRANCHES + LANES, np.float32),
        bucket_numbers=aligned(MOST_STEPS * _BUCKETS, np.int32),
        block_gaps=aligned((MOST_STEPS * _BUCKETS + 1) * LANES, np.float32),
        block_numbers=aligned(MOST_STEPS * _BLOCKS, np.int32),
        lane_gaps=aligned(MOST_STEPS * _BLOCKS * LANES, np.float32),
        slots=aligned(STEP_POINTS, np.uint32),
    )


@helper
def _nearest(gaps: np.ndarray, count: int) -> int:
    """Return the position of the least of some gaps, or -1 if all are inf. Overwrites the 16 values after them."""
    least = simd.splat(np.float32(np.inf), LANES)
    simd.store(gaps, count, least)
    for i in range(0, count, LANES):
        least = simd.minimum(least, simd.load(gaps, i, LANES))
    gap = -simd.largest(0.0 - least)
    for i in range(0, count if gap < np.inf else 0, LANES):
        lanes = simd.bits(simd.load(gaps, i, LANES) == gap)
        if lanes:
            return i + simd.lowest_bit(lanes)
    return -1


@helper
def _open_bucket(frontier: Frontier, row: int) -> None:
    """Follow the nearest branch down to a bucket, and note how far its blocks are from the query in a row."""
    cells = frontier.index
    branch = _nearest(frontier.branch_gaps, frontier.branches)
    if branch < 0:
        return
    node = np.int64(frontier.branch_nodes[branch])
    gap = frontier.branch_gaps[branch]
    frontier.branch_gaps[branch] = np.inf
    while cells.axes[node] != LEAF:
        axis = cells.axes[node]
        offset = np.float32(0) if axis == BY_BOOST else frontier.sketches[row, axis] - cells.splits[node]
        side = int(offset > 0)
        if frontier.branches < _BRANCHES:
            frontier.branch_nodes[frontier.branches] = cells.children[node, 1 - side]
            frontier.branch_gaps[frontier.branches] = gap + offset * offset
            frontier.branches += 1
        node = np.int64(cells.children[node, side])
    bucket = np.int64(cells.children[node, 0])
    gaps = box_gaps(cells.block_boxes, bucket, cells.box_dims, frontier.sketches, row)
    is_used = simd.load(cells.block_tops, bucket * LANES, LANES) > -np.inf
    simd.store(frontier.block_gaps, frontier.buckets * LANES, simd.where(is_used, gaps, np.inf))
    frontier.bucket_numbers[frontier.buckets] = bucket
    frontier.buckets += 1


@helper
def _open_blocks(frontier: Frontier, most: int) -> None:
    """Note how far the points of the nearest blocks are."""
    cells = frontier.index
    rows = cells.stages[1]
    first = frontier.blocks
    for _ in range(most):
        at = _nearest(frontier.block_gaps, frontier.buckets * LANES)
        if at >= 0:
            frontier.block_gaps[at] = np.inf
            block = frontier.bucket_numbers[at // LANES] * LANES + at % LANES
            frontier.block_numbers[frontier.blocks] = block
            frontier.blocks += 1
            simd.prefetch(cells.boosts, block * LANES, 0)
            simd.prefetch(cells.slots, block * LANES, 0)
            for line in range(rows):
                simd.prefetch(cells.sketches, stage_at(cells, block, 0) + line * LANES, 0)
    for i in range(first, frontier.blocks):
        block = np.int64(frontier.block_numbers[i])
        at = stage_at(cells, block, 0)
        gaps = add_stage_products(simd.load(cells.sketches, at, LANES), cells.sketches, at, frontier.words, 0, rows)
        is_used = simd.load(cells.boosts, block * LANES, LANES) > -np.inf
        simd.store(frontier.lane_gaps, i * LANES, simd.where(is_used, simd.convert(gaps, np.float32), np.inf))


@helper
def _take_points(frontier: Frontier) -> np.ndarray:
    """Return the slot of the nearest point that is left in each lane."""
    least = simd.splat(np.float32(np.inf), LANES)
    owners = simd.splat(np.int32(0), LANES)
    for i in range(frontier.blocks):
        gaps = simd.load(frontier.lane_gaps, i * LANES, LANES)
        owners = simd.where(gaps < least, i, owners)
        least = simd.minimum(gaps, least)
    chosen = on_stack(LANES, np.int32)
    simd.store(chosen, 0, owners)
    lanes = simd.bits(least < np.inf)
    count = 0
    while lanes:
        lane = simd.lowest_bit(lanes)
        frontier.lane_gaps[chosen[lane] * LANES + lane] = np.inf
        frontier.slots[count] = frontier.index.slots[frontier.block_numbers[chosen[lane]] * LANES + lane]
        count += 1
        lanes &= lanes - 1
    return frontier.slots[:count]


@entry
def add_nearby(near: Near, frontier: Frontier) -> float:
    """Screen queries by their near points, until none is left."""
    screen = near.screen
    cells = frontier.index
    rows = zeros((TAKEN, len(screen.store.scale)), np.float64)
    while True:
        queries = take_queries(screen)
        if not len(queries):
            return 0.0
        for row, q in enumerate(queries):
            copy_row(screen, q, rows[row])
        sketch_rows(cells.frame, screen.store, rows[: len(queries)], frontier.sketches)
        for row, q in enumerate(queries):
            pack_stage(cells, frontier.sketches[row], 0, -2, frontier.words, 0, 1)
            frontier.branch_nodes[0], frontier.branch_gaps[0] = 0, 0  # the root
            frontier.branches, frontier.buckets, frontier.blocks = 1, 0, 0
            total = 0.0
            for step in range(near.most_steps):
                for _ in range(_BUCKETS if step else 1):
                    _open_bucket(frontier, row)
                _open_blocks(frontier, _BLOCKS if step else _BLOCKS // 2)
                gain = share_of_goal(screen, q, rows[row], _take_points(frontier))
                total += gain
                if not goes_on(near, q, step + 1, total, gain):
                    break
