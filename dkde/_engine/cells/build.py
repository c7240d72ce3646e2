"""Building `cells`: split the points into shells by boost, then each shell at medians of its sketches."""

from __future__ import annotations

import numpy as np

from .state import BUCKET, BY_BOOST, FILL, LANES, Cells
from .update import fill_buckets

# Each shell holds this many times more points than the next, whose boosts reach further and so need coarser boxes.
_SHELL_RATIO = 4
# Points that choose a node's axis.
_AXIS_SAMPLE = 64
# Buckets filled in one compiled call, so that Ctrl-C is seen.
_BUCKETS_PER_CALL = 1024
# Average points per bucket that the allocation allows for: splits leave buckets about 60% full.
_LOOSE_FILL = 150


def buckets_for(capacity: int) -> int:
    """Return how many buckets to allocate for a store."""
    return capacity // _LOOSE_FILL + 8


def _split(heads: np.ndarray, boosts: np.ndarray, members: np.ndarray, by_boost: bool) -> tuple[int, float, int]:
    """Reorder `members` into a low and a high side. Return the axis, the split value and the low side's size."""
    leaves = -(-len(members) // FILL)
    if by_boost:
        axis, keys = BY_BOOST, boosts[members]
        low = (leaves - max(1, leaves // _SHELL_RATIO)) * FILL
    else:
        axis = int(heads[:, members[:: len(members) // _AXIS_SAMPLE]].astype(np.float32).var(1).argmax())
        keys, low = heads[axis][members].astype(np.int32), leaves // 2 * FILL
        if leaves > 2 * LANES:
            low = round(leaves / 2 / LANES) * LANES * FILL  # whole groups on the low side keep group boxes tight
    order = np.argpartition(keys, low)
    members[:] = members[order]
    return axis, keys[order[low]], low


def plant(cells: Cells, sketches: np.ndarray, boosts: np.ndarray, slots: np.ndarray) -> None:
    """Grow the tree of an empty index, and fill its buckets."""
    heads, members = np.ascontiguousarray(sketches[:, : cells.stage_dims].T), np.arange(len(slots))
    axes, splits, children, parents = cells.axes, cells.splits, cells.children, cells.parents
    varied = len(boosts) > 0 and bool(np.ptp(boosts) > 1)
    ends: list[int] = []
    nodes, stack = 1, [(0, 0, len(slots), varied)]
    while stack:
        node, start, stop, by_boost = stack.pop()
        if stop - start <= (FILL if node else BUCKET):
            children[node, 0], cells.leaves[len(ends)] = len(ends), node
            ends.append(stop)
            continue
        by_boost = by_boost and stop - start > _SHELL_RATIO * FILL
        axes[node], splits[node], low = _split(heads, boosts, members[start:stop], by_boost)
        children[node], parents[nodes : nodes + 2] = (nodes, nodes + 1), node
        stack += (nodes + 1, start + low, stop, by_boost), (nodes, start, start + low, False)
        nodes += 2
    cells.spare_nodes -= nodes
    cells.spare_buckets -= len(ends)
    for first in range(0, len(ends), _BUCKETS_PER_CALL):
        start, run = ends[first - 1] if first else 0, np.array(ends[first : first + _BUCKETS_PER_CALL])
        some = members[start : run[-1]]
        points = sketches.take(some, 0), boosts[some], slots[some]
        fill_buckets(cells, run - start, first, points)
